"""Beams and pixel windows."""

from functools import lru_cache

import numpy as np

from .._types import Array
from ..errors import InputError
from .healpix import face_directions


def gaussian_beam(fwhm_arcmin: float, lmax: int, polarized: bool = False) -> Array:
    """Return the b_l of a Gaussian beam from l = 0, for temperature or for polarisation."""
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
    x, weight = _separations(int(nside), order)
    spin = 2 * polarized
    square = np.zeros(lmax + 1)
    if lmax >= spin:
        square[spin:] = _jacobi_sums(x, weight * ((1 + x) / 2) ** spin, 2 * spin, lmax - spin)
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
    bins, largest = 2048, min(2.5 / nside, 2.0) ** 2
    total, moment = np.zeros(bins + 1), np.zeros(bins + 1)
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        for points in face_directions(x, y, polar=polar).reshape(len(x), -1, order**2, 3):
            chord2 = np.maximum(2 - 2 * points @ points.transpose(0, 2, 1), 0).ravel()
            pair = np.tile(share * np.outer(weights, weights).ravel(), len(points))
            index = np.minimum(chord2 * (bins / largest), bins).astype(int)
            total += np.bincount(index, pair, bins + 1)
            moment += np.bincount(index, pair * chord2, bins + 1)
    used = total > 0
    return 1 - moment[used] / total[used] / 2, total[used] / total.sum()


def _jacobi_sums(x: Array, weight: Array, beta: int, degree: int) -> Array:
    """Return the weighted sums of the Jacobi polynomials P_n^(0, beta)(x) for n = 0..degree."""
    sums = [weight.sum()]
    older, old = np.ones_like(x), 1 + (beta + 2) * (x - 1) / 2
    for n in range(2, degree + 2):
        sums.append(old @ weight)
        c = 2 * n + beta
        new = (c - 1) * (c * (c - 2) * x - beta**2) * old - 2 * (n - 1) * (n + beta - 1) * c * older
        older, old = old, new / (2 * n * (n + beta) * (c - 2))
    return np.array(sums)
