"""The plumbing beneath the readers: FITS, text, YAML and NumPy files as columns and arrays."""
