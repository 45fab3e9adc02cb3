"""From parameters to spectra."""
