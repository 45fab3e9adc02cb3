"""The Hauser-Peebles estimator: a straight expansion of the cut map in spherical harmonics."""

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from .._version import __version__
from ..errors import InputError, warn
from ..linalg import square
from ..resources import require_memory
from ..sky.arrays import as_floats, broadcast
from ..sky.gram import gram_matrix
from ..sky.matrices import BlockMatrix, DenseMatrix, PixelMatrix, gather, scatter
from ..sky.modes import cross_power, mix_fields
from ..sky.observation import Observation
from ..sky.spectra import cov_from_spectra, spectra_of
from . import checks
from .engines.channel import Channel
from .engines.harmonic.coupling import Coupling, couple, spectrum_sums
from .result import Compression


def hauser_peebles(
    obs: Observation,
    fiducial: Spectra,
    *,
    lmax: int,
    lmin: int = 2,
    lmax_signal: int | None = None,
    remove_below: int = 2,
    weights: ArrayLike = 1.0,
) -> Compression:
    """Compress maps with the Hauser-Peebles (pseudo-C_l) estimator, y_l = x^T W P^l W x / 2.

    Its response and covariance are exact (Tegmark 1997, section IV D), so band powers, fits and
    forecasts work on the result. It is not lossless: see `information_loss`.

    Parameters
    ----------
    fiducial
        The C_l (uK^2, from l = 0) for the covariance. They do not weight the map.
    lmin, lmax, lmax_signal, remove_below
        As for `Estimator`.
    weights
        W, the weight of each pixel; broadcasts against the maps. With 1 / rms^2 this is the limit
        of the optimal estimator at zero signal-to-noise.
    """
    lmax_signal = lmax if lmax_signal is None else lmax_signal
    checks.check_options([obs], lmin, lmax, lmax_signal, remove_below)
    obs.require_plain("hauser_peebles")
    fields = obs.fields
    names = spectra_of(fields)
    low = len(fields) * (lmax + 1) ** 2
    size = len(fields) * (lmax_signal + 1) ** 2
    require_memory(
        8 * (size**2 + 4 * low * size), "the Hauser-Peebles covariance", "Lower lmax_signal."
    )
    cov = cov_from_spectra(fiducial, fields, lmax_signal, min(remove_below, 2))
    channel = Channel(obs, lmax_signal, remove_below, crop=False)
    weighting = _Weighting(channel, obs.per_pixel(weights, "weights"))

    # With A = Y^T W Y, the weighted harmonics have the covariance V = A S A + Y^T W N W Y.
    a = weighting.signal_matrix()[:low]
    by_field = a.reshape(low, -1, len(fields)).mT
    v = a @ mix_fields(channel.observed_cov(cov), by_field).mT.reshape(a.shape).T
    v += weighting.noise_matrix(lmax)
    beam = channel.transfer[:, :, None] * np.eye(len(fields))
    window = Coupling(a[:, :low], a[:, low:], beam, beam)
    scatter_ = Coupling(v, v[:, :0], beam, beam)

    rows = [(name, l) for name in names for l in range(lmin, lmax + 1)]
    spectra = {s: cov[:, fields.index(s[0]), fields.index(s[1])].copy() for s in names}
    # The window of equation (16), the bias of (14) and the covariance of (20), for E = W P W / 2.
    response = couple(window, window, fields)[:, lmin:, :, 2:].reshape(len(rows), -1)
    mean = spectrum_sums(scatter_.trace(), fields)[:, lmin:].ravel()
    covariance = couple(scatter_, scatter_, fields)[:, lmin:, :, lmin:].reshape(len(rows), -1)
    bias = mean - response @ np.concatenate([cl[2:] for cl in spectra.values()])
    alm = mix_fields(beam[: lmax + 1], obs.sphere.adjoint(weighting.apply(obs.maps), lmax))
    doubts = checks.check_lmax_signal([channel], fiducial)
    for doubt in doubts:
        warn(doubt)
    return Compression(
        y=spectrum_sums(cross_power(alm, alm), fields)[:, lmin:].ravel() - bias,
        response=response,
        covariance=covariance,
        noise_bias=bias,
        rows=rows,
        spectra=names,
        lmax_signal=int(lmax_signal),
        fiducial=spectra,
        settings={
            "engine": "hauser_peebles",
            "fields": obs.stokes,
            "nside": obs.nside,
            "cross": False,
            "lmin": int(lmin),
            "lmax": int(lmax),
            "lmax_signal": int(lmax_signal),
            "remove_below": int(remove_below),
        },
        provenance={"versions": {"qmlinfer": __version__}, "hashes": [dict(channel.hashes)]},
        warnings=doubts,
    )


class _Weighting:
    """W = diag(w) - R^T R: pixel weights that are blind to the removed Z of equation (56)."""

    def __init__(self, channel: Channel, weights: ArrayLike) -> None:
        self.channel = channel
        self.sphere = channel.sphere
        self.mask = channel.mask
        w = broadcast(as_floats(weights, "weights", "any"), self.mask.shape, "weights")
        self.w = np.where(self.mask, w, 0.0)
        if not (np.isfinite(self.w).all() and self.w.min() >= 0 and self.w.any()):
            raise InputError(
                "weights must be finite, not negative and not all zero on the observed pixels, "
                f"but run from {self.w.min()} to {self.w.max()}."
            )
        root = np.sqrt(gather(self.w, self.mask))
        _, values, basis = np.linalg.svd(channel.removed * root, full_matrices=False)
        self.r = scatter(basis[values > 1e-12 * values.max(initial=0)] * root, self.mask)

    def apply(self, maps: Array) -> Array:
        """Return W x."""
        maps = scatter(self.channel.project(maps), self.mask)  # a huge monopole costs no digits
        return self.w * maps - np.tensordot(np.tensordot(self.r, maps), self.r, axes=1)

    def signal_matrix(self) -> Array:
        """Return Y^T W Y."""
        lmax = self.channel.lmax
        matrix = gram_matrix(self.sphere, BlockMatrix.from_diagonal(self.mask, self.w), lmax)
        removed = self._harmonics(self.r, lmax)
        matrix -= square(removed.T)
        return matrix

    def noise_matrix(self, lmax: int) -> Array:
        """Return Y^T W N W Y."""
        noise = self.channel.obs.covariance
        nr = noise.apply(self.r)
        removed = self._harmonics(self.r, lmax)
        rnr = np.tensordot(self.r, nr, axes=((1, 2), (1, 2)))
        half = removed.T @ (self._harmonics(self.w * nr, lmax) - rnr @ removed / 2)
        return gram_matrix(self.sphere, self._sandwich(noise), lmax) - half - half.T

    def _sandwich(self, noise: PixelMatrix) -> PixelMatrix:
        if isinstance(noise, DenseMatrix):
            w = gather(self.w, self.mask)
            return DenseMatrix(self.mask, w[:, None] * noise.values * w)
        entries = {(s, t): self.w[s] * n * self.w[t] for (s, t), n in noise.entries.items()}
        return BlockMatrix(self.mask, entries)

    def _harmonics(self, maps: Array, lmax: int) -> Array:
        """Return Y^T of each map, ordered as the rows of a Gram matrix."""
        alm = self.sphere.adjoint(maps, lmax)
        return alm.mT.reshape(len(alm), alm.shape[1] * alm.shape[2])
