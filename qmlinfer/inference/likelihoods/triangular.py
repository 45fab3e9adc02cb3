"""Cholesky factors of many small matrices at once.

LAPACK takes them one by one, and gives up on all if one is not positive. Here the matrices' axes
come first, so that each step works on a row of all of them.
"""

import numpy as np

from ..._types import Array


def cholesky(matrices: Array) -> Array:
    """Factor a stack, shape (..., n, n). One that is not positive gets NaN, and spares the rest."""
    source = _axes_first(matrices)
    root = np.zeros(source.shape)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for j in range(len(root)):
            rest = source[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j])
            root[j:, j] = rest / np.sqrt(rest[0])
    return _axes_last(root)


def solve_lower(left: Array, right: Array) -> Array:
    """Return left^-1 right, for stacks of lower triangular matrices."""
    right = _axes_first(np.broadcast_to(right, left.shape))
    left = _axes_first(left)
    result = np.zeros(left.shape)
    for i in range(len(left)):
        known = np.einsum("k...,kj...->j...", left[i, :i], result[:i, : i + 1])
        result[i, : i + 1] = (right[i, : i + 1] - known) / left[i, i]
    return _axes_last(result)


def _axes_first(matrices: Array) -> Array:
    return matrices.transpose(-2, -1, *range(matrices.ndim - 2))


def _axes_last(matrices: Array) -> Array:
    return matrices.transpose(*range(2, matrices.ndim), 0, 1)
