"""From y and F to parameters."""
