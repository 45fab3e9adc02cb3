"""Beams and pixel windows."""

from functools import lru_cache

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_number
from .healpix import face_directions
from .wigner import wigner_d


def gaussian_beam(fwhm_arcmin: float, lmax: int, polarized: bool = False) -> Array:
    """Return the b_l of a Gaussian beam from l = 0, for temperature or for polarisation."""
    fwhm_arcmin = as_number(fwhm_arcmin, "fwhm_arcmin", "arcmin")
    if not 0 <= fwhm_arcmin < np.inf:
        raise InputError(f"a beam's FWHM must be zero or more arcminutes, not {fwhm_arcmin}.")
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * sigma**2 * np.maximum(ell * (ell + 1) - 4 * polarized, 0))


def pixel_window(nside: int, lmax: int, polarized: bool = False) -> Array:
    """Return the HEALPix pixel window from l = 0, for temperature or for polarisation.

    Its square is the mean of P_l(cos gamma), or of the spin-2 d^l_22(gamma), over the pairs of
    points that share a pixel. Nothing is downloaded.
    """
    if nside < 1 or lmax < 0 or not isinstance(nside + lmax, int | np.integer):
        raise InputError(f"Nside = {nside} and lmax = {lmax} must be positive whole numbers.")
    order = int(np.clip(2 + np.ceil(lmax / nside), 6, 16))  # quadrature points along a side
    return window_of_pairs(*_separations(int(nside), order), lmax, polarized)


def window_of_pairs(cosine: Array, weight: Array, lmax: int, polarized: bool) -> Array:
    """Return the window of pixels in which pairs of points have this distribution of cos(gamma)."""
    spin = 2 * polarized
    square = [d @ weight for d in wigner_d(cosine, spin, spin, lmax)]
    return np.sqrt(np.maximum(square, 0))


@lru_cache(maxsize=8)
def _separations(nside: int, order: int) -> tuple[Array, Array]:
    """Return the distribution of cos(gamma) inside pixels, as nodes and weights."""
    # Pixel shapes vary smoothly, so a sample of them serves for a large Nside. The two sides
    # differ so that the sample does not line up with the creases along a face's diagonals.
    nodes, weights = np.polynomial.legendre.leggauss(order)
    x, y = (
        (np.arange(n)[:, None] + 0.5) / n + nodes / (2 * nside)
        for n in ((nside, nside) if nside <= 32 else (32, 31))
    )
    x, y = np.broadcast_arrays(x[:, None, :, None], y[None, :, None, :])
    weights = np.outer(weights, weights).ravel() / 4
    bins = 2048
    largest = min(2.5 / nside, 2.0) ** 2
    total = np.zeros(bins + 1)
    moment = np.zeros(bins + 1)
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        for points in face_directions(x, y, polar=polar).reshape(len(x), -1, order**2, 3):
            chord2 = np.maximum(2 - 2 * points @ points.transpose(0, 2, 1), 0).ravel()
            pair = np.tile(share * np.outer(weights, weights).ravel(), len(points))
            index = np.minimum(chord2 * (bins / largest), bins).astype(int)
            total += np.bincount(index, pair, bins + 1)
            moment += np.bincount(index, pair * chord2, bins + 1)
    used = total > 0
    return 1 - moment[used] / total[used] / 2, total[used] / total.sum()
