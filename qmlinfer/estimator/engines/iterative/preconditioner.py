"""An approximate inverse of K = I + S^1/2 Y^T N^-1 Y S^1/2 that knows the mask.

Where the sky is seen, K is about 1 + signal-to-noise, and its diagonal serves. Inside the mask
it is 1, and those modes are what make conjugate gradients slow. They are spanned by Gaussian
blobs on the sky, in sizes that double. Each blob is weighted by the inverse of its own element
of K, which is 1 until its skirt reaches observed sky. The lowest multipoles are solved exactly.
"""

import math
from typing import NamedTuple

import ducc0
import numpy as np
from scipy.linalg import blas, lapack

from ...._types import Array
from ....sky.modes import mix_fields, per_mode
from ....sky.sphere import Sphere, zonal_profile, zonal_spectrum
from ..base import cholesky
from ..channel import Channel
from ..harmonic import signal_to_noise_matrix

_EXACT_MODES = 2500
_ALL_EXACT = 5000  # a problem of no more modes is solved whole
# A blob's harmonics are a Kaiser window, which is exp(-l^2 / 2 s^2) made to end with the least
# ringing. These numbers were tuned on Planck's mask.
_FINEST = 0.45  # s of the finest blobs, over the last l with a signal-to-noise of 4
_REACH = 3.3  # the l at which a blob's harmonics are cut, over s
_PEAK = 0.7  # the largest amplitude of a blob in any mode


class _Level(NamedTuple):
    """Blobs of one size in one field: their amplitudes (fields, modes), centres and weights."""

    shape: Array
    grid: Sphere
    weight: Array


class Preconditioner:
    """The sum of a diagonal, an exact block at low l, and the blobs of every size.

    Attributes
    ----------
    cliff
        The most by which the signal-to-noise falls within a tenth in l. Where the sky ends far
        above the noise, the mask holds modes that no blob spans, and they are this much slower.
    """

    def __init__(self, channel: Channel, root: Array) -> None:
        fields, depth = channel.fields, channel.noise_power * channel.mask.mean(axis=1)
        whole = fields * len(root) ** 2 <= _ALL_EXACT
        exact_lmax = min(math.isqrt(_EXACT_MODES // fields) - 2, channel.lmax // 3)
        exact_lmax = channel.lmax if whole else exact_lmax
        block = signal_to_noise_matrix(channel, root[: exact_lmax + 1], exact_lmax)[0].T
        block[np.diag_indices_from(block)] += 1
        self._exact = lapack.dpotri(cholesky(block), lower=True, overwrite_c=True)[0]
        self._diagonal, self._levels, self.cliff = np.zeros_like(root), list[_Level](), 0.0
        if whole:
            return
        self._diagonal = np.linalg.inv(np.eye(fields) + root.mT @ (root / depth[:, None]))

        # Blobs are Wiener filtered, so that they ask for no power where the sky has none.
        wiener = self._diagonal @ root.mT / depth
        ratio = np.sum(root**2, axis=2) / depth
        ell = np.arange(exact_lmax + 1, len(root))
        later = np.pad(ratio, ((0, len(root)), (0, 0)))[ell + ell // 10 + 1]
        cliffs = np.max(ratio[ell] / (1 + later), axis=0)
        self.cliff = float(cliffs.max())
        for field in range(fields):
            scale = _FINEST * np.flatnonzero(ratio[:, field] > 4).max(initial=0)
            count = max(math.ceil(math.log2(max(scale, 1) / max(exact_lmax / 2.5, 2))), 0)
            scales = scale / 2.0 ** np.arange(count)
            if cliffs[field] > 50:
                scales = np.append(np.sqrt(2) * scale, scales)
            self._levels += _levels(channel, field, scales, root, wiener[:, :, field], depth[field])

    def __call__(self, residual: Array, threads: int | None = None) -> Array:
        result = mix_fields(self._diagonal, residual)
        low = slice(len(self._exact) // len(residual))
        exact = blas.dsymv(1.0, self._exact, residual[:, low].T.ravel(), lower=True)
        result[:, low] += exact.reshape(-1, len(residual)).T
        for shape, grid, weight in self._levels:
            modes = shape.shape[1]
            overlap = grid.synthesis(
                np.einsum("fi,fi->i", shape, residual[:, :modes])[None], threads
            )
            overlap *= weight
            result[:, :modes] += shape * grid.adjoint(overlap, math.isqrt(modes) - 1, threads)
        return result


def _levels(
    channel: Channel, field: int, scales: Array, root: Array, wiener: Array, depth: float
) -> list[_Level]:
    """Return the blobs of one field that lie wholly or partly inside the mask."""
    if not len(scales):
        return []
    spin = 0 if channel.obs.fields[field] == "T" else 2
    noise_weight = channel.weight.diagonal()[slice(-2, None) if spin else slice(1)].mean(axis=0)
    limits = np.minimum(_REACH * scales, channel.lmax).astype(int).tolist()
    weight_alm = channel.sphere.adjoint(noise_weight[None], 2 * limits[0])

    levels = []
    for scale, lmax in zip(scales, limits, strict=True):
        ell = np.arange(lmax + 1.0)
        # E and B are second derivatives of a potential, and it is that which must be compact.
        derivative = np.sqrt(np.maximum((ell - 1) * ell * (ell + 1) * (ell + 2), 0)) if spin else 1
        blob = derivative * np.i0((lmax / scale) ** 2 * np.sqrt(1 - (ell / (lmax + 1)) ** 2))
        shape = wiener[: lmax + 1] * blob[:, None]
        shape *= _PEAK / np.linalg.norm(shape, axis=1).max()

        sky = np.sum(root[: lmax + 1, field] * shape, axis=1)
        prior = (2 * ell + 1) @ np.sum(shape**2, axis=1) / (4 * np.pi)
        skirt = zonal_spectrum(zonal_profile(sky, 2 * lmax + 1, spin) ** 2) / prior
        grid, area = _grid(lmax)
        seen = grid.synthesis(per_mode(skirt) * weight_alm[:, : len(skirt) ** 2])
        # The diagonal already covers a blob that lies in sky of the usual depth.
        weight = np.maximum(1 / (1 + np.maximum(seen, 0)) - 1 / (1 + skirt[0] / depth), 0)
        levels.append(_Level(per_mode(shape.T), grid, weight * area))
    return levels


def _grid(lmax: int) -> tuple[Sphere, Array]:
    """Return the coarsest equiangular grid that holds `lmax`, and the area of its pixels."""
    rings = ducc0.fft.good_size(lmax + 1)
    nphi = ducc0.fft.good_size(2 * rings, True)
    grid = Sphere((np.arange(rings) + 0.5) * np.pi / rings, np.zeros(rings), np.full(rings, nphi))
    return grid, np.repeat(ducc0.sht.get_gridweights("F1", rings) / nphi, nphi)
