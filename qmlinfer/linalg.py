"""Symmetric matrices: products and Cholesky factors that are safe at any size.

OpenBLAS's threaded syrk, which its potrf and numpy's ``a @ a.T`` also call, writes past its
buffer on large matrices: from about 16000 rows with two threads and AVX-512, in version 0.3.30.
So those are done in panels, with gemm.
"""

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ._types import Array

_SAFE = 10_000
_PANEL = 512


def square(root: Array) -> Array:
    """Return root root^T."""
    return root @ (root if len(root) <= _SAFE else root.copy(order="K")).T


def add_square(matrix: Array, root: Array, scale: float = 1.0) -> Array:
    """Add scale * root root^T, in place, to the lower triangle of a Fortran-ordered matrix."""
    if len(matrix) <= _SAFE:
        flip = not root.flags.f_contiguous
        source = root.T if flip else root
        return blas.dsyrk(scale, source, 1.0, matrix, trans=flip, lower=True, overwrite_c=True)
    for start in range(0, len(matrix), _PANEL):
        _add_to_panel(matrix[start:, start : start + _PANEL], root[start:], scale)
    return matrix


def potrf(matrix: Array) -> tuple[Array, int]:
    """Factor, in place, the lower triangle of a Fortran-ordered matrix, and leave the rest.

    Also return the row, counted from 1, at which it stops being positive definite, or 0.
    """
    if len(matrix) <= _SAFE:
        return lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    for start in range(0, len(matrix), _PANEL):
        panel = matrix[start:, start : start + _PANEL]
        _add_to_panel(panel, matrix[start:, :start], -1.0)
        panel[:_PANEL], failed = lapack.dpotrf(panel[:_PANEL], lower=True, clean=False)
        if failed:
            return matrix, start + failed
        if len(panel) > _PANEL:
            corner, below = np.vsplit(panel, [_PANEL])
            below[:] = blas.dtrsm(1.0, corner, below, side=1, lower=True, trans_a=1)
    return matrix, 0


def lower_factor(matrix: Array) -> Array:
    """Return the L of a positive definite L L^T, as a new array."""
    factor, failed = potrf(np.triu(matrix).T)
    if failed:
        raise np.linalg.LinAlgError(f"the matrix is not positive definite from row {failed - 1}.")
    return factor


def inverse_factor(covariance: Array, *, asymmetry: float, least_pivot: float) -> Array | None:
    """Return L^-1 for a covariance L L^T, or None if it is not symmetric and positive definite.

    The two limits say what is put down to rounding, in the matrix of correlations.
    """
    if np.any(np.diag(covariance) <= 0):
        return None
    sigma = np.sqrt(np.diag(covariance))
    correlation = covariance / sigma / sigma[:, None]
    if np.abs(correlation - correlation.T).max() > asymmetry:
        return None
    try:
        factor = lower_factor((correlation + correlation.T) / 2)
    except np.linalg.LinAlgError:
        return None
    if np.diag(factor).min() < least_pivot:
        return None
    return solve_triangular(factor, np.diag(1 / sigma), lower=True)


def symmetrize(matrix: Array) -> Array:
    """Copy the upper triangle onto the lower one, in place."""
    for start in range(0, len(matrix), 128):
        span = slice(start, start + 128)
        matrix[span, :start] = matrix[:start, span].T
        matrix[span, span] = np.triu(matrix[span, span]) + np.triu(matrix[span, span], 1).T
    return matrix


def _add_to_panel(panel: Array, root: Array, scale: float) -> None:
    """Add the first columns of scale * root root^T, on and below the diagonal."""
    width = panel.shape[1]
    product = (scale * root[:width]) @ root.T
    product[:, :width] = np.triu(product[:, :width])
    panel += product.T
