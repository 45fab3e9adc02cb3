"""The likelihood of Hamimeche and Lewis (2008), with offsets for a cut sky."""

import copy
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...estimator.result import Compression
from .base import Likelihood
from .finite import rescaled, sellentin_heavens
from .power_matrices import PowerMatrices
from .triangular import cholesky, solve_lower

_TINY = 1e-13  # keeps the logarithm of an estimate of zero finite


class HamimecheLewis(Likelihood):
    """A likelihood with the skew of few modes, from a compression alone.

    In each multipole or band the estimated and the predicted matrices of total power have Cholesky
    factors E and C. The symmetric X has the elements of C^-1 E off its diagonal, and on it g of
    their squares, where g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)). Then -2 ln L is the chi-squared
    of X, scaled to the fiducial. It is exact for maps of the full sky with even noise, and is
    the plain chi-squared to first order. Symmetric roots give the same on the full sky, but a bias
    where a mask leaves T, E and B unequal numbers of modes.

    The total is signal plus an offset: the noise bias or, for cross-spectra, the noise that their
    covariance implies. Where an estimate is negative even so, the offset is raised by twice as
    much. Spectra whose total is not positive have ln L = -inf. A covariance from simulations gets
    the allowance of Sellentin and Heavens (2016).

    Parameters
    ----------
    compression
        Any selection of multipoles will do, and any spectra that fill whole matrices: TE needs
        TT and EE beside it, and two of TE, TB and EB need all six. Cross-spectra of named maps need
        their auto-spectra too.
    """

    def __init__(self, compression: Compression) -> None:
        super().__init__(compression)
        self._matrices = PowerMatrices(compression)
        self._windows = self._matrices.windows
        self._simulations = compression.settings.get("simulations")
        self._set_estimate()

    def with_y(self, y: Array) -> "HamimecheLewis":
        """Return the likelihood of another map's y, sharing this one's matrices."""
        other = copy.copy(self)
        other.compression = self.compression.with_y(y)
        other._set_estimate()
        return other

    def near(self, spectra: Spectra) -> "HamimecheLewis":
        """Return a copy that is quicker for blends of a stack of spectra, and right for any."""
        other = copy.copy(self)
        other._windows = self._windows.near(self.compression.vector(spectra))
        return other

    def _set_estimate(self) -> None:
        estimate = self._matrices.from_y(self.compression.y)
        values, vectors = np.linalg.eigh(estimate)
        self._shift = (vectors * -2 * np.minimum(values, 0)[:, None]) @ vectors.mT
        self._estimate = cholesky(estimate + self._shift + _TINY * np.eye(values.shape[-1]))
        self._root = cholesky(self._matrices.fiducial + self._shift)

    def __call__(self, spectra: Spectra) -> Any:
        chi2 = np.sum(self._deviations(spectra) ** 2, axis=-1)
        return -sellentin_heavens(chi2, self._simulations) / 2

    def residuals(self, spectra: Spectra) -> Array:
        """Return r, shape (..., dof), such that -2 ln L = |r|^2. Where L = 0 they are infinite."""
        return rescaled(self._matrices.independent(self._deviations(spectra)), self._simulations)

    def _deviations(self, spectra: Spectra) -> Array:
        """Return the elements of X in units of their errors."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            points = self._windows(self.compression.vector(spectra))
            total = self._matrices.from_points(points) + self._shift
            ratio = solve_lower(cholesky(total), self._estimate)
            fields = np.arange(ratio.shape[-1])
            x = np.add(ratio, ratio.mT, order="C")
            x[..., fields, fields] = g_transform(ratio[..., fields, fields] ** 2)
            deviations = self._matrices.in_sigma(self._root @ x @ self._root.mT)
            possible = np.isfinite(np.sum(deviations**2, axis=-1, keepdims=True))
        return np.where(possible, deviations, np.inf)


def g_transform(x: Array) -> Array:
    """Return g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)), for a measured over a predicted power."""
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0))
