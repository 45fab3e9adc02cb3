"""From spectra to a likelihood."""
