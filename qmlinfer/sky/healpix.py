"""The HEALPix grid, in RING order."""

import math
from typing import Any

import ducc0
import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_number

UNSEEN = -1.6375e30


def _grid(nside: int) -> Any:
    if nside < 1 or nside != int(nside):
        raise InputError(f"Nside must be a positive whole number, not {nside}.")
    return ducc0.healpix.Healpix_Base(int(nside), "RING")


def nside_of(npix: int) -> int:
    """Return the Nside of a full-sky map with `npix` pixels."""
    nside = math.isqrt(npix // 12)
    if nside == 0 or 12 * nside**2 != npix:
        raise InputError(
            f"a map of {npix} pixels is not a full-sky HEALPix map (12 Nside^2 pixels). "
            "Give the whole sky with a mask, or the pixels' `directions`."
        )
    return nside


def rings(nside: int) -> dict[str, Array]:
    """Return the rings of pixels as ducc0 describes them: theta, nphi, phi0 and ringstart."""
    return dict(_grid(nside).sht_info())


def pixel_directions(nside: int) -> Array:
    """Return the unit vector of each pixel's centre, shape (npix, 3)."""
    return _grid(nside).pix2vec(np.arange(12 * nside**2))


def galactic_cut(nside: int, degrees: float) -> Array:
    """Return the mask that is true more than `degrees` from the map's equator."""
    degrees = as_number(degrees, "the Galactic cut", "deg")
    if not 0 <= degrees < 90:
        raise InputError(f"a Galactic cut must be from 0 to 90 degrees, not {degrees}.")
    grid = rings(nside)
    latitude = np.abs(90 - np.degrees(grid["theta"]))
    return np.repeat((latitude > degrees + 1e-9) | (degrees == 0), grid["nphi"].astype(int))


def face_directions(x: Array, y: Array, *, polar: bool) -> Array:
    """Return unit vectors, shape (..., 3), of points in [0, 1]^2 on a base pixel.

    The eight polar base pixels are congruent, and so are the four equatorial ones.
    """
    height = x + y - (0 if polar else 1)  # in units of the cap's edge, where z = 2/3
    width = np.minimum(2 - height, 1)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(phi), radius * np.sin(phi), z], axis=-1)
