"""How far a likelihood can be trusted, from simulated skies."""
