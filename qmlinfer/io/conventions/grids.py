"""Moving values between HEALPix orderings, resolutions and frames."""

import math
from typing import Any

import ducc0
import numpy as np

from ..._types import Array

_CHUNK = 2**20
_SAMPLE = 50_000
# HEALPix lists a pixel's neighbours as SW, W, NW, N, NE, E, SE, S.
_SIDES = [0, 2]
_EAST = [5]


def grid(nside: int, ordering: str = "RING") -> Any:
    """Return ducc0's description of a HEALPix grid."""
    return ducc0.healpix.Healpix_Base(nside, ordering[:4])


def healpix_nside(npix: int) -> int | None:
    """Return the Nside that has `npix` pixels, if there is one."""
    nside = math.isqrt(npix // 12)
    return nside if nside and 12 * nside**2 == npix else None


def can_nest(nside: int) -> bool:
    """Tell whether the NESTED ordering exists at `nside`: it needs a power of two."""
    return nside & (nside - 1) == 0


def nested_index(nside: int) -> Array:
    """Return the NESTED number of each RING pixel."""
    return grid(nside, "NESTED").ring2nest(np.arange(12 * nside**2))


def rotation(source: str, target: str) -> Array:
    """Return the matrix that takes vectors from one frame to another (J2000)."""

    def about(axis: int, degrees: float) -> Array:
        cos = np.cos(np.radians(degrees))
        sin = np.sin(np.radians(degrees))
        return np.roll([[1, 0, 0], [0, cos, sin], [0, -sin, cos]], axis, axis=(0, 1))

    # The Galactic pole is at (192.859, 27.128), and the celestial pole at longitude 122.932.
    galactic = about(2, 180 - 122.93192) @ about(1, 90 - 27.12825) @ about(2, 192.85948)
    from_equatorial = {
        "equatorial": np.eye(3),
        "ecliptic": about(0, 23.439291),
        "galactic": galactic,
    }
    return from_equatorial[target] @ from_equatorial[source].T


def average_onto(values: Array, nside: int, turn: Array | None = None) -> Array:
    """Return the mean of a RING map over each pixel of another `nside`.

    `turn` takes directions from the frame of the result to that of `values`.
    """
    source = math.isqrt(len(values) // 12)
    if source == nside and turn is None:
        return values
    fine = max(source, nside if turn is None else 4 * nside)
    total, count = np.zeros((2, 12 * nside**2))
    for start in range(0, 12 * fine**2, _CHUNK):
        vectors = grid(fine).pix2vec(np.arange(start, min(start + _CHUNK, 12 * fine**2)))
        pixels = grid(nside).vec2pix(vectors)
        np.add.at(total, pixels, look_up(values, vectors if turn is None else vectors @ turn.T))
        np.add.at(count, pixels, 1.0)
    return total / count


def look_up(values: Array, directions: Array) -> Array:
    """Return the values of a RING map in `directions`, shape (n, 3)."""
    # ducc0 fails on a longitude that is a rounding error below zero, as a CAR column's may be.
    directions = np.where(np.abs(directions) < 1e-14, 0.0, directions)
    return values[grid(math.isqrt(len(values) // 12)).vec2pix(directions)]


def smoother_ordering(values: Array) -> str | None:
    """Return the ordering in which neighbouring pixels are plainly more alike, if either.

    Steps across the pixels' sides do not tell alone: a band of latitude in RING order, misread as
    NESTED, is a compact patch with a shorter edge. So the steps along the rings count as much.
    """
    nside = math.isqrt(len(values) // 12)
    if nside < 4 or not can_nest(nside):
        return None
    sample = np.random.default_rng(0).integers(len(values), size=_SAMPLE)
    pixels = np.arange(len(values)) if len(values) < _SAMPLE else sample
    levels = np.sort(values[pixels][np.isfinite(values[pixels])])

    def ranks(index: Array) -> Array:
        # Ranks keep a few bright pixels from deciding.
        found = np.where(index < 0, np.nan, values[index])
        rank = np.searchsorted(levels, found, "left") + np.searchsorted(levels, found, "right")
        return np.where(np.isfinite(found), rank, np.nan)

    own = ranks(pixels)[:, None]
    ring = (ranks(grid(nside).neighbors(pixels)[:, _SIDES + _EAST]) - own) ** 2
    nested = (ranks(grid(nside, "NESTED").neighbors(pixels)[:, _SIDES + _EAST]) - own) ** 2
    across = _ratio(ring[:, :-1], nested[:, :-1])
    along = _ratio(ring[:, -1], nested[:, -1])
    if along > 0.8 and (across > 1.4 or across * along > 3):
        return "NESTED"
    return "RING" if across * along < 1 / 2 else None


def _ratio(first: Array, second: Array) -> float:
    """Return the ratio of two mean squared steps, drawn towards 1 if a few steps decide it."""
    first = first[np.isfinite(first)]
    second = second[np.isfinite(second)]
    both = np.concatenate([first, second])
    if min(len(first), len(second)) < 50 or not both.any():
        return 1.0
    few_steps = 10 * np.sum(both**2) / np.sum(both) / len(both)
    return float((first.mean() + few_steps) / (second.mean() + few_steps))
