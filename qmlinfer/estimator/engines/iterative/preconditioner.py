"""An approximate inverse of K = I + root^T R^T N^-1 R root that knows the mask.

Where the sky is seen, K is about 1 + signal-to-noise, and its diagonal serves. Inside the mask
it is 1, and those modes are what make conjugate gradients slow. They are spanned by Gaussian
blobs on the sky, in sizes that double. Each blob is weighted by the inverse of its own element
of K, which is 1 until its skirt reaches observed sky. The lowest multipoles are solved exactly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import ducc0
import numpy as np
from scipy.linalg import blas, lapack

from ...._types import Array
from ....sky.modes import mix_fields, per_mode
from ....sky.sphere import Sphere, gauss_legendre, zonal_profile, zonal_spectrum
from ..base import cholesky
from .system import System

_EXACT_MODES = 2500
_ALL_EXACT = 5000  # a problem of no more modes is solved whole
# A blob's harmonics are a Kaiser window, which is exp(-l^2 / 2 s^2) made to end with the least
# ringing. These numbers were tuned on Planck's mask.
_FINEST = 0.45  # s of the finest blobs, over the last l with a signal-to-noise of 4
_REACH = 3.3  # the l at which a blob's harmonics are cut, over s
_OVERLAP = 0.3  # the weight of the exact block, whose modes the other parts cover too
_PEAK = 0.8  # the largest amplitude of a blob in any mode


class _Level(NamedTuple):
    """Blobs of one size in one component: their amplitudes (all, modes), centres and weights.

    Far inside the mask every blob has the same weight, so only the rings nearer than that need
    transforms, for the `deficit` there.
    """

    shape: Array
    far: float
    grid: Sphere
    deficit: Array


class Preconditioner:
    """The sum of a diagonal, an exact block at low l, and the blobs of every size.

    Attributes
    ----------
    cliff
        The most by which the signal-to-noise falls within a tenth in l. Where the sky ends far
        above the noise, the mask holds modes that no blob spans, and they are this much slower.
    """

    def __init__(self, system: System) -> None:
        multipoles, _, amplitudes = system.root.shape
        whole = amplitudes * multipoles**2 <= _ALL_EXACT
        exact_lmax = min(math.isqrt(_EXACT_MODES // amplitudes) - 2, system.lmax // 3)
        exact_lmax = system.lmax if whole else max(exact_lmax, 2)
        self._exact = _exact_inverse(system, exact_lmax)
        self._diagonal = np.zeros_like(system.jacobi) if whole else system.jacobi
        self._levels: list[_Level] = []
        self.cliff = 0.0
        if whole:
            return
        self._exact *= _OVERLAP

        ell = np.arange(exact_lmax + 1, multipoles)
        for outputs, ratio, directions in _components(system):
            later = np.pad(ratio, (0, multipoles))[ell + ell // 10 + 1]
            cliff = float(np.max(ratio[ell] / (1 + later)))
            self.cliff = max(self.cliff, cliff)
            finest = _FINEST * np.flatnonzero(ratio > 4).max(initial=0)
            count = max(math.ceil(math.log2(max(finest, 1) / max(exact_lmax / 2.5, 2))), 0)
            scales = finest / 2.0 ** np.arange(count)
            for scale in np.append(np.sqrt(2) * finest, scales) if cliff > 50 else scales:
                direction = directions[min(int(scale) + 2, system.lmax)]
                self._levels.append(_level(system, outputs, direction, scale))

    def __call__(self, residual: Array) -> Array:
        result = mix_fields(self._diagonal, residual)
        low = slice(len(self._exact) // len(residual))
        exact = blas.dsymv(1.0, self._exact, residual[:, low].T.ravel(), lower=True)
        result[:, low] += exact.reshape(-1, len(residual)).T
        for shape, far, grid, deficit in self._levels:
            modes = shape.shape[1]
            overlap = np.einsum("fi,fi->i", shape, residual[:, :modes])
            blobs = grid.synthesis(overlap[None])
            blobs *= deficit
            overlap *= far
            overlap -= grid.adjoint(blobs, math.isqrt(modes) - 1)[0]
            result[:, :modes] += shape * overlap
        return result


def _exact_inverse(system: System, lmax: int) -> Array:
    """Return the lower triangle of the inverse of K's block up to `lmax`."""
    size = system.root.shape[2] * (lmax + 1) ** 2
    block = np.eye(size)
    for channel, span in zip(system.channels, system.spans, strict=True):
        root = system.root[: lmax + 1, span]
        matrix = channel.rough_information(lmax)
        for _ in range(2):
            matrix = mix_fields(root.mT, matrix.mT).transpose(3, 2, 0, 1)
        block += matrix.reshape(size, size)
    return lapack.dpotri(cholesky(block.T), lower=True, overwrite_c=True)[0]


def _components(system: System) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the independent parts of T, of E and of B: the brightest, the next, and so on.

    Each has the outputs that it shows in, its signal-to-noise at each l, and its direction there.
    """
    fields = system.channels[0].fields
    for field in range(fields):
        outputs = np.arange(field, len(system.typical), fields)
        values, vectors = np.linalg.eigh(system.typical[np.ix_(outputs, outputs)])
        half = vectors * np.sqrt(np.maximum(values, 0))
        cov = system.cov[: system.lmax + 1, outputs[:, None], outputs]
        ratios, modes = np.linalg.eigh(half.T @ cov @ half)
        for ratio, direction in zip(ratios.T, (cov @ half @ modes).transpose(2, 0, 1), strict=True):
            yield outputs, ratio, direction


def _level(system: System, outputs: Array, direction: Array, scale: float) -> _Level:
    """Return the blobs of one size and direction that lie wholly or partly inside the mask."""
    spin = 0 if system.channels[0].letters[outputs[0]] == "T" else 2
    lmax = int(min(_REACH * scale, system.lmax))
    ell = np.arange(lmax + 1.0)
    # E and B are second derivatives of a potential, and it is that which must be compact.
    derivative = np.sqrt(np.maximum((ell - 1) * ell * (ell + 1) * (ell + 2), 0)) if spin else 1
    blob = derivative * np.i0((lmax / scale) ** 2 * np.sqrt(1 - (ell / (lmax + 1)) ** 2))

    # Blobs are Wiener filtered, so that they ask for no power where the sky has none.
    root = system.root[: lmax + 1]
    wiener = system.jacobi[: lmax + 1] @ root.mT @ system.typical[:, outputs] @ direction
    shape = wiener * blob[:, None]
    shape *= _PEAK / np.linalg.norm(shape, axis=1).max()

    # A blob's element of K is its square, summed over the sky with the depth of each output.
    profiles = np.einsum("loa,la->ol", root[:, outputs], shape)
    typical = system.typical[np.ix_(outputs, outputs)]
    powers = (profiles * (2 * ell + 1)) @ profiles.T / ((2 * ell + 1) @ np.sum(shape**2, axis=1))
    usual = np.sum(typical * powers)
    shares = np.diag(typical * powers) / np.trace(typical * powers)
    seen = np.zeros((1, (2 * lmax + 1) ** 2))
    owners = [(c, own) for c in system.channels for own in range(outputs[0], c.outputs, c.fields)]
    for (channel, own), profile, share in zip(owners, profiles, shares, strict=True):
        if share > 1e-6:
            skirt = zonal_spectrum(zonal_profile(profile, 2 * lmax + 1, spin) ** 2)
            skirt *= share * usual / (skirt[0] * channel.typical[own, own])
            seen += per_mode(skirt) * channel.depth_alm(own, 2 * lmax)

    theta, area = gauss_legendre(lmax + 1)
    around = ducc0.fft.good_size(2 * lmax + 1, True)
    element = 1 + np.maximum(_grid(theta, around).synthesis(seen), 0).reshape(len(theta), around)
    # The diagonal already covers a blob that lies in sky of the usual depth.
    far = 1 - 1 / (1 + usual)
    deficit = np.minimum(1 - 1 / element, far)
    near = deficit.max(axis=1) >= 0.1 * deficit.max()
    deficit = deficit[near] * area[near, None] / around
    return _Level(per_mode(shape.T), far, _grid(theta[near], around), deficit.ravel())


def _grid(theta: Array, around: int) -> Sphere:
    return Sphere(theta, np.zeros(len(theta)), np.full(len(theta), around))
