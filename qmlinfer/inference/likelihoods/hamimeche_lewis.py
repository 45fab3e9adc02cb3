"""The likelihood of Hamimeche and Lewis (2008), with offsets for a cut sky."""

import copy
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...estimator.result import Compression
from .base import Likelihood
from .power_matrices import PowerMatrices

_TINY = 1e-13  # keeps the logarithm of an estimate of zero finite


class HamimecheLewis(Likelihood):
    """A likelihood with the skew of few modes, from a compression alone.

    At each multipole the estimated and the predicted matrices of total power have Cholesky
    factors E and C. The symmetric X has the elements of C^-1 E off its diagonal, and on it g of
    their squares, where g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)). Then -2 ln L is the chi-squared
    of X, scaled to the fiducial. It is exact for one map of the full sky with even noise, and is
    the plain chi-squared to first order. Symmetric roots give the same on the full sky, but a bias
    where a mask leaves T, E and B unequal numbers of modes.

    The total is signal plus an offset: the noise bias or, for cross-spectra, the noise that their
    covariance implies. Where an estimate is negative even so, the offset is raised by twice as
    much. Spectra whose total is not positive have ln L = -inf.

    Parameters
    ----------
    compression
        Any selection of multipoles will do, and any spectra that fill whole matrices: TE needs
        TT and EE beside it, and two of TE, TB and EB need all six.
    """

    def __init__(self, compression: Compression) -> None:
        super().__init__(compression)
        self._matrices = PowerMatrices(compression)
        self._set_estimate()

    def with_y(self, y: Array) -> "HamimecheLewis":
        """Return the likelihood of another map's y, sharing this one's matrices."""
        other = copy.copy(self)
        other.compression = self.compression.with_y(y)
        other._set_estimate()
        return other

    def _set_estimate(self) -> None:
        estimate = self._matrices.from_y(self.compression.y)
        values, vectors = np.linalg.eigh(estimate)
        self._shift = (vectors * -2 * np.minimum(values, 0)[:, None]) @ vectors.mT
        self._estimate = _cholesky(estimate + self._shift + _TINY * np.eye(values.shape[-1]))
        self._root = _cholesky(self._matrices.fiducial + self._shift)

    def __call__(self, spectra: Spectra) -> Any:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            total = self._matrices.from_spectra(self.compression.vector(spectra)) + self._shift
            ratio = _solve_lower(_cholesky(total), self._estimate)
            x, fields = ratio + ratio.mT, np.arange(ratio.shape[-1])
            x[..., fields, fields] = _g(ratio[..., fields, fields] ** 2)
            chi2 = self._matrices.chi2(self._root @ x @ self._root.mT)
        return np.where(np.isfinite(chi2), -chi2 / 2, -np.inf)[()]


def _g(x: Array) -> Array:
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0))


def _cholesky(matrices: Array) -> Array:
    """Factor a stack of small matrices. One that is not positive gets NaN, and spares the rest."""
    root = np.zeros_like(matrices)
    for i, j in zip(*np.tril_indices(matrices.shape[-1]), strict=True):
        rest = matrices[..., i, j] - sum(root[..., i, k] * root[..., j, k] for k in range(j))
        root[..., i, j] = np.sqrt(rest) if i == j else rest / root[..., j, j]
    return root


def _solve_lower(left: Array, right: Array) -> Array:
    """Return left^-1 right, for stacks of small lower triangular matrices."""
    result = np.zeros_like(left)
    for i, j in zip(*np.tril_indices(left.shape[-1]), strict=True):
        known = sum(left[..., i, k] * result[..., k, j] for k in range(j, i))
        result[..., i, j] = (right[..., i, j] - known) / left[..., i, i]
    return result
