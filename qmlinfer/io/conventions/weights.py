"""An inverse noise matrix as a covariance, and the modes in which the noise is infinite.

A weight matrix W with null vectors Z is the limit of N^-1 for N = W^+ + s Z Z^T as s grows. The
estimator gives templates infinite noise in just that way, so it is handed N at any s, with Z as
templates. In that form, masking a pixel is dropping its row from both: the rows of W itself cannot
be dropped, as that would take the masked pixels' noise to be known.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._types import Array
from ...errors import InputError, warn
from ...linalg import potrf

# Eigenvalues, relative to the largest, that are the rounding of a zero.
_SINGLE = 4 * float(np.finfo(np.float32).eps)
_DOUBLE = 1e-11
# An eigenvalue or an asymmetry beyond this is no rounding, even in six digits of text.
_WRONG = 1e-5


class Inverse(NamedTuple):
    """Noise over the rows `seen`, in units of each row's `sigma`.

    `null` has an orthonormal column for each mode of infinite noise, good to about `accuracy`.
    """

    seen: Array
    sigma: Array
    cov: Array
    null: Array
    accuracy: float

    def cut(self, rows: Array, exact: Array) -> tuple[Array, Array]:
        """Return the covariance of some `rows`, and their modes of infinite noise, one a row.

        A mode that is within rounding of a sum of the modes `exact` is returned as that sum.
        """
        kept = (np.cumsum(self.seen) - 1)[rows]
        sigma = self.sigma[kept]
        cov = self.cov[np.ix_(kept, kept)]
        cov *= sigma
        cov *= sigma[:, None]
        if not self.null.size or not len(kept):
            return cov, np.empty((0, len(kept)))
        # A mode that lay wholly in the other rows leaves only its rounding in these.
        modes, sizes, _ = scipy.linalg.svd(self.null[kept], full_matrices=False)
        modes = modes[:, sizes > self.accuracy]
        if modes.size and exact.any():
            modes = _snapped(modes, scipy.linalg.orth((exact / sigma).T), self.accuracy)
        return cov, modes.T * sigma


def invert(matrix: Array, path: Path) -> Inverse:
    """Invert a weight matrix, which may be singular, over the rows that have any weight."""
    diagonal = np.abs(np.diagonal(matrix).astype(float))
    typical = np.median(diagonal[diagonal > 0]) if (diagonal > 0).any() else 0
    seen = ~(diagonal <= _DOUBLE * typical)
    weight = np.asarray(matrix[np.ix_(seen, seen)], dtype=float)
    with np.errstate(over="ignore", invalid="ignore"):
        # The values show their precision, whatever type they were last saved in.
        precision = _SINGLE if np.array_equal(weight, weight.astype(np.float32)) else _DOUBLE
        # Rounding is relative to each element, so it is even once the diagonal is 1.
        sigma = diagonal[seen] ** -0.5
        weight *= sigma
        weight *= sigma[:, None]
        is_symmetric = (np.abs(weight - weight.T) <= _WRONG).all()
    if not seen.any() or not is_symmetric:
        raise InputError(
            f"the inverse covariance {path} is empty, not finite or not symmetric. Correct it."
        )
    weight = np.add(weight, weight.T, order="F")
    weight /= 2
    null, rounding = _null_space(weight, precision, path)
    if null.size:
        weight += null @ null.T.copy()
    factor, failed = potrf(weight)
    if failed:
        raise _indefinite(path)
    cov = scipy.linalg.cho_solve((factor, True), np.eye(len(factor)), overwrite_b=True)
    return Inverse(seen, sigma, cov, null, 0.1 * rounding**0.5)


def _null_space(weight: Array, precision: float, path: Path) -> tuple[Array, float]:
    """Return the eigenvectors whose eigenvalues are rounding, and its relative size."""
    largest = _largest_eigenvalue(weight)
    shifted = weight.copy(order="F")
    shifted[np.diag_indices(len(weight))] -= precision * largest
    if not potrf(shifted)[1]:
        return np.empty((len(weight), 0)), precision
    del shifted
    values, vectors = scipy.linalg.eigh(weight, subset_by_value=(-np.inf, 100 * _WRONG * largest))
    values /= largest
    if (lowest := values.min(initial=0)) < -_WRONG:
        raise _indefinite(path)
    # A negative eigenvalue is all rounding, and so shows how far that can go the other way.
    rounding = max(precision, -5 * lowest)
    is_null = values <= rounding
    if (values[~is_null] < 10 * rounding).any():
        warn(
            f"the inverse covariance {path} has weights close to its rounding error, "
            f"{rounding:.1g} of the largest, so its rank is in doubt. The {is_null.sum()} modes "
            "below that are removed. If they are measured, give the matrix in double precision."
        )
    return vectors[:, is_null], rounding


def _largest_eigenvalue(matrix: Array) -> float:
    """Return its size roughly, by power iteration."""
    vector = np.random.default_rng(0).standard_normal(len(matrix))
    for _ in range(20):
        vector = matrix @ (vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def _snapped(modes: Array, exact: Array, accuracy: float) -> Array:
    """Return the span of `modes`, moved into that of `exact` where the two nearly meet.

    A rounded monopole beside the estimator's own would count as a second mode to remove.
    """
    outside = modes - exact @ (exact.T @ modes)
    _, sines, turn = scipy.linalg.svd(outside, full_matrices=False)
    return modes @ turn.T - (outside @ turn.T) * (sines < accuracy)


def _indefinite(path: Path) -> InputError:
    return InputError(
        f"the inverse covariance {path} is not positive definite, nor merely singular: it gives "
        "some modes a negative weight, beyond any rounding. Check `dtype`, or correct the file."
    )
