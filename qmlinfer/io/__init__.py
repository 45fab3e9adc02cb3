"""Readers of users' inputs: maps, masks, noise, beams and spectra."""
