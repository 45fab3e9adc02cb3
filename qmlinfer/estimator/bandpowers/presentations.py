"""The linear combinations of y that Section V A of Tegmark (1997) proposes to plot.

Most functions take ``root``, the response of whitened data to one spectrum, shape (modes,
multipoles), so that F = root^T root. They return the rows that combine the whitened data into
points. Orthonormal rows give uncorrelated points, however badly F is conditioned.
"""

import numpy as np
import scipy.linalg

from ..._types import Array
from ...errors import InputError
from ...linalg import square

# Deconvolution that multiplies an error bar by more than this has no useful result.
_MAX_INFLATION = 100.0


def combined_covariance(weights: Array, covariance: Array) -> Array:
    """Return ``weights @ covariance @ weights.T``, through a root so that its rank is kept."""
    used = weights.any(axis=0)
    weights = weights[:, used]
    covariance = covariance[np.ix_(used, used)]
    sigma = np.sqrt(np.diag(covariance))
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance / sigma[:, None] / sigma)
    root = (weights * sigma)[:, order - 1] @ np.triu(factor[:rank]).T
    return square(root)


def square_root(root: Array) -> Array:
    """F^-1/2 y: symmetric windows, narrower than the raw ones."""
    left, _, right = np.linalg.svd(root, full_matrices=False)
    return (left @ right).T


def lower_cholesky(root: Array) -> Array:
    """M^-1 y with F = M M^T and M lower triangular: side lobes at higher l only."""
    modes, multipoles = root.shape
    if modes < multipoles:
        raise InputError(
            f"F has no Cholesky factor: this sky measures only {modes} combinations of its "
            f"{multipoles} multipoles. Use method 'sqrt' with bands (width or edges), or 'pca'."
        )
    return np.linalg.qr(root)[0].T


def upper_cholesky(root: Array) -> Array:
    """M^-1 y with F = M M^T and M upper triangular: side lobes at lower l only."""
    return lower_cholesky(root[:, ::-1])[::-1]


def eigenmodes(root: Array, matrix: Array | None) -> Array:
    """X^T y with U X = F X Lambda, by rising Lambda. U = I, the principal components, if None."""
    left, values, right = np.linalg.svd(root, full_matrices=False)
    if matrix is None:
        return left.T
    basis = right.T / values
    return (left @ np.linalg.eigh(basis.T @ matrix @ basis)[1]).T


def deconvolution(root: Array, bands: Array, step: int = 1) -> Array:
    """F^-1 y, for a spectrum that is flat within each of `bands`, shape (bands, multipoles).

    `step` is the width in l of what is here called a multipole.
    """
    if (inverse := _stable_inverse(root @ bands.T)) is not None:
        return inverse
    multipoles = np.arange(root.shape[1])
    width = int(len(multipoles) / len(bands)) + 1
    while width < len(multipoles):
        if _stable_inverse(np.add.reduceat(root, multipoles[::width], axis=1)) is not None:
            break
        width += 1 + width // 3
    raise InputError(
        f"F is nearly singular: this sky is too small to tell {len(bands)} bands apart, and "
        f"deconvolving them would multiply the errors by more than {_MAX_INFLATION:.0f}. Use "
        f"bands of width {width * step} or more (width or edges), or method 'sqrt'."
    )


def _stable_inverse(design: Array) -> Array | None:
    """Return the least-squares inverse, or None if the columns are nearly dependent."""
    if design.shape[0] < design.shape[1]:
        return None
    norm = np.linalg.norm(design, axis=0)
    rotation, triangle = np.linalg.qr(design / norm)
    if np.abs(np.diag(triangle)).min() < 1 / _MAX_INFLATION:
        return None
    inverse = scipy.linalg.solve_triangular(triangle, rotation.T)
    stable = np.linalg.norm(inverse, axis=1).max() <= _MAX_INFLATION
    return inverse / norm[:, None] if stable else None
