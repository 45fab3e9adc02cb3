"""Lensed spectra from CAMB."""

from .derived import DERIVED
from .theory import CAMB

__all__ = ["CAMB", "DERIVED"]
