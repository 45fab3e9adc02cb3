"""The harmonic engine: exact, at a cost set by the number of modes and not of pixels."""
