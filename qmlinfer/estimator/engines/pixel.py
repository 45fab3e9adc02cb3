"""The pixel engine: exact, and the cheaper one where pixels are fewer than modes.

It removes modes with the pseudo-inverse of the paper's Appendix, P (P C P + eta Z Z^T)^-1 P,
where P projects them out.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from ..._types import Array
from ...linalg import add_square
from ...sky.matrices import gather, scatter
from ...sky.modes import mix_fields, per_mode
from ...sky.spectra import root_from_cov
from .base import Filter, Filtered, cholesky
from .channel import Channel
from .coupling import Coupling, ExactEngine


class PixelEngine(ExactEngine):
    def __init__(self, channels: Sequence[Channel], lmax: int) -> None:
        super().__init__(channels, lmax)
        self._harmonics: dict[Channel, Array] = {}

    def prepare(self, channel: Channel, maps: Array) -> Array:
        return channel.project(maps)

    def filter(self, channel: Channel, cov: Array) -> "PixelFilter":
        if channel not in self._harmonics:
            self._harmonics[channel] = _projected_harmonics(channel)
        return PixelFilter(channel, self._harmonics[channel], cov, self.lmax)


class PixelFilter(Filter):
    """C^-1 through a Cholesky factorisation of C."""

    def __init__(self, channel: Channel, harmonics: Array, cov: Array, lmax: int) -> None:
        self.channel, self._harmonics, self._lmax = channel, harmonics, lmax
        root = root_from_cov(channel.observed_cov(cov))
        by_pixel = harmonics.reshape(len(harmonics), channel.fields, -1, order="F")
        signal = mix_fields(root.mT, by_pixel).reshape(harmonics.shape, order="F")
        self._factor = cholesky(add_square(_projected_noise(channel), signal))

    def apply(self, data: Array) -> Filtered:
        z = lapack.dpotrs(self._factor, data.T, lower=True)[0]
        alm = blas.dgemm(1.0, self._harmonics, z, trans_a=1).T
        alm = alm.reshape(len(data), -1, self.channel.fields).mT
        return Filtered(alm * per_mode(self.channel.transfer.T), np.einsum("np,pn->n", data, z))

    def filtered_maps(self, maps: Array) -> Array:
        z = lapack.dpotrs(self._factor, self.channel.project(maps).T, lower=True)[0]
        return scatter(z.T, self.channel.mask)

    def log_det(self) -> float:
        return 2 * float(np.log(np.diag(self._factor)).sum())

    def diagonal(self) -> Array:
        """Return the diagonal of C^-1, as maps."""
        whitener = np.tril(lapack.dtrtri(self._factor, lower=True)[0])
        whitener -= (whitener @ self.channel.removed.T) @ self.channel.removed
        return scatter(np.einsum("ij,ij->j", whitener, whitener), self.channel.mask)

    def coupling(self) -> Coupling:
        """Return V."""
        white = blas.dtrsm(1.0, self._factor, self._harmonics, lower=True)
        del self._factor
        low, high = np.hsplit(white, [self.channel.fields * (self._lmax + 1) ** 2])
        upper = add_square(np.zeros((low.shape[1],) * 2, order="F"), low.T).T
        link = blas.dgemm(1.0, high, low, trans_a=1).T if high.size else upper[:, :0]
        basis = self.channel.transfer[:, :, None] * np.eye(self.channel.fields)
        return Coupling.symmetric(upper, link, basis, basis)


def _projected_harmonics(channel: Channel) -> Array:
    """Return P Y in Fortran order, shape (observed, modes * fields)."""
    harmonics = channel.sphere.harmonics(channel.mask, channel.lmax)
    harmonics, z = harmonics.reshape(-1, harmonics.shape[-1]).T, channel.removed.T
    if not z.size:
        return harmonics
    overlap = blas.dgemm(1.0, z, harmonics, trans_a=1)
    return blas.dgemm(-1.0, z, overlap, 1.0, harmonics, overwrite_c=True)


def _projected_noise(channel: Channel) -> Array:
    """Return the lower triangle of P N P + eta Z Z^T in Fortran order."""
    noise, z = channel.obs.covariance, channel.removed
    matrix = noise.dense().T
    if not z.size:
        return matrix
    eta = np.diag(matrix).mean()  # any value serves; a typical one keeps the matrix well scaled
    nz = gather(noise.apply(scatter(z, channel.mask)), channel.mask)
    half = nz - (nz @ z.T + eta * np.eye(len(z))) @ z / 2
    return blas.dsyr2k(-1.0, z.T, half.T, 1.0, matrix, lower=True, overwrite_c=True)
