"""Best fits and Fisher errors."""
