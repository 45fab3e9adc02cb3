"""Bands of multipoles, and the weights with which a row of y sums them."""

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..errors import InputError
from ..sky.arrays import as_floats


def band_limits(bands: ArrayLike | None, lmin: int, lmax: int) -> Array:
    """Return the first and last multipole of each band, shape (bands, 2), from a width or edges."""
    found = as_floats(1 if bands is None else bands, "bands")
    whole = np.isfinite(found).all() and np.all(found % 1 == 0)
    if whole and found.ndim == 0 and found >= 1:
        found = np.r_[lmin : lmax + 1 : int(found), lmax + 1]
    if not (whole and found.ndim == 1 and found.size > 1 and np.all(found[1:] > found[:-1])):
        raise InputError(
            f"bands is {bands!r:.60}, but must be a width, or rising whole numbers: [2, 10, 31] "
            "gives the bands l = 2..9 and 10..30."
        )
    edges = found.astype(int)
    if edges[0] < lmin or edges[-1] > lmax + 1:
        raise InputError(
            f"the bands cover l = {edges[0]}..{edges[-1] - 1}, beyond lmin = {lmin} and "
            f"lmax = {lmax}. Change one or the other."
        )
    return np.column_stack([edges[:-1], edges[1:] - 1])


def band_weights(limits: Array, lmax: int) -> Array:
    """Return each band's weights on l = 0..lmax: the C_l of a level D_l, with a mean of one."""
    ell = np.arange(lmax + 1)
    first, last = limits.T[:, :, None]
    weights = ((first <= ell) & (ell <= last)) / np.maximum(ell * (ell + 1.0), 1)
    return weights / weights.sum(axis=1, keepdims=True) * (last - first + 1)
