"""Coefficients of the real spherical harmonics.

They are arrays of shape (..., fields, modes), in which (l, m) has the index l^2 + l + m. The
harmonic with m > 0 goes as sqrt(2) cos(m phi), and that with m < 0 as sqrt(2) sin(|m| phi).
"""

import math
from functools import lru_cache

import numpy as np

from .._types import Array

# With more pairs of fields than this, a matrix product for each l beats a pass for each pair.
_FEW = 5


def lmax_of(alm: Array) -> int:
    """Return the highest multipole of a set of coefficients."""
    return math.isqrt(alm.shape[-1]) - 1


def mode_ell(lmax: int) -> Array:
    """Return the l of each mode."""
    return per_mode(np.arange(lmax + 1))


def mode_m(lmax: int) -> Array:
    """Return the m of each mode."""
    ell = mode_ell(lmax)
    return np.arange(len(ell)) - ell * (ell + 1)


def per_mode(values: Array) -> Array:
    """Repeat values given for each l, along the last axis, for each of its 2l + 1 modes."""
    return np.repeat(values, 2 * np.arange(values.shape[-1]) + 1, axis=-1)


def sum_over_m(values: Array) -> Array:
    """Sum values given for each mode, along the last axis, within each l."""
    return np.add.reduceat(values, np.arange(lmax_of(values) + 1) ** 2, axis=-1)


def mix_fields(matrices: Array, alm: Array) -> Array:
    """Multiply the fields of each mode by its multipole's matrix, shape (l, new fields, fields)."""
    mixed = np.empty_like(alm, shape=(*alm.shape[:-2], matrices.shape[1], alm.shape[-1]))
    entries = np.argwhere(np.any(matrices, axis=0))
    if len(entries) > _FEW:
        for l, matrix in enumerate(matrices):
            modes = slice(l**2, (l + 1) ** 2)
            np.matmul(matrix, alm[..., modes], out=mixed[..., modes])
        mixed[..., len(matrices) ** 2 :] = 0
        return mixed
    mixed.fill(0)
    for a, b in entries:
        mixed[..., a, :] += per_mode(matrices[:, a, b]) * alm[..., b, :]
    return mixed


def cross_power(left: Array, right: Array) -> Array:
    """Return the sum over m of each product of fields, shape (..., l, fields, fields)."""
    if left.shape[-2] * right.shape[-2] <= _FEW:
        return np.moveaxis(sum_over_m(left[..., :, None, :] * right[..., None, :, :]), -1, -3)
    spans = (slice(l**2, (l + 1) ** 2) for l in range(lmax_of(left) + 1))
    return np.stack([left[..., modes] @ right[..., modes].mT for modes in spans], axis=-3)


def to_complex(alm: Array) -> Array:
    """Return the complex a_lm with m >= 0, in HEALPix's order."""
    lmax = lmax_of(alm)
    packed = np.take(alm, _packing(lmax)[0], axis=-1).view(complex)
    packed[..., : lmax + 1].imag = 0
    packed[..., lmax + 1 :].view(float)[...] *= math.sqrt(0.5)
    return np.conjugate(packed, out=packed)


def from_complex(alm: Array, lmax: int) -> Array:
    """Return the real coefficients of complex a_lm in HEALPix's order."""
    packed = np.conjugate(alm)
    packed[..., lmax + 1 :].view(float)[...] *= math.sqrt(2)
    return np.take(packed.view(float), _packing(lmax)[1], axis=-1)


@lru_cache(maxsize=128)  # the blobs of many maps come in dozens of sizes
def _packing(lmax: int) -> tuple[Array, Array]:
    """Return the indices that take real coefficients to (real, imaginary) pairs, and back."""
    ell = mode_ell(lmax)
    m = mode_m(lmax)
    back = 2 * (np.abs(m) * (2 * lmax + 1 - np.abs(m)) // 2 + ell) + (m < 0)
    forth = np.zeros((lmax + 1) * (lmax + 2), dtype=np.intp)
    forth[back] = np.arange(len(back))
    return forth, back
