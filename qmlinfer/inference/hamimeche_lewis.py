"""The likelihood of Hamimeche and Lewis (2008), with offsets for a cut sky."""

from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..estimator.result import Compression
from .likelihood import Likelihood
from .power_matrices import PowerMatrices, matrix_power


class HamimecheLewis(Likelihood):
    """A likelihood with the skew of few modes, from a compression alone.

    At each multipole the estimated and the predicted matrices of total power, E and C, give
    X = F^1/2 g(C^-1/2 E C^-1/2) F^1/2, where F is the fiducial's and
    g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)). Then -2 ln L is the chi-squared of X. It is exact
    for one map of the full sky with even noise, and is the plain chi-squared to first order.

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
        estimate = self._matrices.from_y(compression.y)
        values, vectors = np.linalg.eigh(estimate)
        self._shift = (vectors * -2 * np.minimum(values, 0)[:, None]) @ vectors.mT
        self._estimate = estimate + self._shift
        self._root = matrix_power(self._matrices.fiducial + self._shift, 0.5)

    def __call__(self, spectra: Spectra) -> Any:
        c = self.compression.vector(spectra)
        finite: Any = np.isfinite(c).all(axis=-1, keepdims=True)
        total = self._matrices.from_spectra(np.where(finite, c, 0)) + self._shift
        values, vectors = np.linalg.eigh(total)
        possible = np.all(finite[..., None] & (values > 0), axis=(-2, -1))
        whitener = vectors / np.sqrt(np.where(values > 0, values, 1))[..., None, :]
        ratios, turn = np.linalg.eigh(whitener.mT @ self._estimate @ whitener)
        axes = self._root @ vectors @ turn
        chi2 = self._matrices.chi2((axes * _g(ratios)[..., None, :]) @ axes.mT)
        return np.where(possible, -chi2 / 2, -np.inf)[()]


def _g(x: Array) -> Array:
    x = np.maximum(x, 1e-300)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0))
