"""A quick stand-in for a costly likelihood, among spectra like those of a stack.

It is Hamimeche-Lewis plus the difference between the two, which is small and smooth. A Gaussian
process interpolates that difference from a few exact values, and says where it cannot be trusted.
"""

import logging
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from ..._types import Array, Spectra
from ...sky.spectra import Fields, stack_spectra
from .base import Likelihood
from .hamimeche_lewis import HamimecheLewis
from .triangular import cholesky

logger = logging.getLogger(__name__)

#: The error allowed in chi^2 at the peak. It grows as the inverse root of the likelihood.
TOLERANCE = 0.03
_LEAST_NODES = 12
_MOST_NODES = 150
_BLENDS = 1000  # among which nodes are chosen
_JITTER = 1e-10  # of the kernel, which keeps close nodes apart
_OUT_OF_SPAN = 1e-3  # the rms fraction of a spectrum that a blend of the stack may miss
_REACH = 10  # the length of a blend's coefficients


class Interpolated(Likelihood):
    """The `exact` likelihood, interpolated from the `nodes` wherever that is good to TOLERANCE.

    Attributes
    ----------
    error
        The rms error in chi^2 at each node when it is left out, relative to the peak's allowance.
    """

    def __init__(
        self, exact: Likelihood, rough: HamimecheLewis, stack: Array, nodes: Array
    ) -> None:
        super().__init__(exact.compression)
        self.exact = exact
        self.nodes = nodes
        self._rough = rough
        self._span = _Span(self.compression.sky_fields, stack)
        residuals = rough.residuals(_named(exact, nodes))
        chi2 = -2 * exact(_named(exact, nodes))
        self._least = chi2.min()
        differences = chi2 - np.sum(residuals**2, axis=1)
        self._process = _Process(self._coordinates(nodes, residuals), differences)
        self.error = float(np.sqrt(np.mean((self._process.misses * self._weight(chi2)) ** 2)))

    def __call__(self, spectra: Spectra) -> Any:
        stacked = stack_spectra(spectra, self.compression.spectra, self.lmax)
        points = stacked.reshape(-1, *stacked.shape[-2:])
        values, errors = self.estimate(points)
        doubtful = ~(errors < TOLERANCE)
        if doubtful.any():
            values[doubtful] = self.exact(_named(self, points[doubtful]))
        return values.reshape(stacked.shape[:-2])[()]

    def identity(self) -> dict[str, str]:
        return self.exact.identity()

    def estimate(self, points: Array) -> tuple[Array, Array]:
        """Return ln L for spectra of shape (n, spectra, l), and the weighted errors of chi^2."""
        residuals = self._rough.residuals(_named(self, points))
        chi2 = np.sum(residuals**2, axis=1)
        known = np.isfinite(chi2)
        coordinates = self._coordinates(points, residuals)
        difference, sigma = self._process(np.where(known[:, None], coordinates, 0))
        chi2 += difference
        sigma = np.maximum(sigma, TOLERANCE * self._span.distance(points))
        errors = np.where(known, sigma * self._weight(chi2 - 3 * sigma), np.inf)
        possible = _are_skies(self.compression.sky_fields.matrices(points[..., 2:]))
        return np.where(possible, -chi2 / 2, -np.inf), np.where(possible, errors, 0)

    def _coordinates(self, points: Array, residuals: Array) -> Array:
        """Return the residuals, and the spectra at the multipoles that have no row."""
        ell = np.arange(self.lmax + 1)
        unseen = (ell >= 2) & ((ell < self.compression.lmin) | (ell > self.compression.lmax))
        others = (points / self._span.scale)[..., unseen]
        return np.hstack([residuals, others.reshape(len(points), -1)])

    def _weight(self, chi2: Array) -> Array:
        return np.exp(-np.clip(chi2 - self._least, 0, 400) / 4)


def interpolate(exact: Likelihood, spectra: Spectra) -> Likelihood:
    """Return a stand-in for `exact` near a stack, or itself if none passes the check."""
    data = exact.compression
    rough = HamimecheLewis(data)
    stack = stack_spectra(spectra, data.spectra, exact.lmax)

    def usable(points: Array) -> Array:
        skies = _are_skies(data.sky_fields.matrices(points[..., 2:]))
        return points[skies & np.isfinite(rough(_named(exact, points)))]

    stack = usable(stack.reshape(-1, *stack.shape[-2:]))
    if len(stack) < 2:
        return exact
    rough = rough.near(_named(exact, stack))
    # A sampler also tries points between and beyond those of the stack.
    rng = np.random.default_rng(0)
    starts, ends = stack[rng.integers(len(stack), size=(2, _BLENDS))]
    blends = starts + rng.uniform(-0.5, 1.5, (_BLENDS, 1, 1)) * (ends - starts)
    pool = np.concatenate([stack, usable(blends)])
    used = np.arange(len(pool)) < np.clip(len(stack), _LEAST_NODES, 40)
    while True:
        quick = Interpolated(exact, rough, stack, pool[used])
        errors = np.where(used, 0, quick.estimate(pool)[1])
        done = max(quick.error, errors.max()) < TOLERANCE / 2
        if done or used.sum() >= _MOST_NODES or not errors.any():
            break
        used[errors.argmax()] = True
    if not quick.error < TOLERANCE:
        logger.info("The exact likelihood cannot be interpolated: each point is a factorisation")
        return exact
    message = "Interpolating the exact likelihood from %d values, to %.2g in chi^2"
    logger.info(message, len(quick.nodes), quick.error)
    return quick


class _Process:
    """A Gaussian process through `values` at `nodes`, with the likeliest scale and height.

    Attributes
    ----------
    misses
        The error at each node of the process through all the others.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes = nodes
        self._level = values.mean()
        values = values - self._level
        distances = cdist(nodes, nodes, "sqeuclidean")
        lengths = max(distances.mean(), 1e-12) * 2.0 ** np.arange(-2, 12)
        trials = [self._trial(distances / length, values) for length in lengths]
        best = np.argmin([cost for cost, _ in trials])
        self._length = lengths[best]
        self._whitener = trials[best][1]
        self._white = self._whitener @ values
        inverse = self._whitener.T @ self._whitener
        self.misses = inverse @ values / np.diag(inverse)
        # The height with which the errors that it quotes are those of the nodes left out.
        self._height = np.sqrt(np.mean(self.misses**2 * np.diag(inverse)))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the values at these points, and their errors."""
        white = _kernel(cdist(points, self._nodes, "sqeuclidean") / self._length) @ self._whitener.T
        variance = np.maximum(_kernel(np.zeros(1)) - np.sum(white**2, axis=1), _JITTER)
        return self._level + white @ self._white, self._height * np.sqrt(variance)

    @staticmethod
    def _trial(distances: Array, values: Array) -> tuple[float, Array]:
        """Return -2 ln of the values' probability, and the inverse root of their kernel."""
        identity = np.eye(len(values))
        root = np.linalg.cholesky(_kernel(distances) + _JITTER * identity)
        whitener = solve_triangular(root, identity, lower=True)
        height = np.sum((whitener @ values) ** 2) + 1e-300
        return len(values) * np.log(height) + 2 * np.log(np.diag(root)).sum(), whitener


def _kernel(squared_distances: Array) -> Array:
    """An unknown constant plus a smooth function."""
    return 1 + np.exp(-squared_distances / 2)


class _Span:
    """The blends of a `stack` of spectra. Hamimeche-Lewis may not see what others change."""

    def __init__(self, fields: Fields, stack: Array) -> None:
        sigma = np.sqrt(np.einsum("laa->al", fields.matrices(np.abs(stack).max(axis=0))))
        a, b = fields.pairs
        self.scale = np.maximum(sigma[a] * sigma[b], 1e-30)
        _, lengths, self._basis = np.linalg.svd(self._scaled(stack), full_matrices=False)
        self._floor = _OUT_OF_SPAN**2 * self.scale.size
        self._variances = (_REACH * lengths) ** 2 + self._floor

    def distance(self, points: Array) -> Array:
        """Return a distance from the stack that is below 1 for moderate blends of it."""
        scaled = self._scaled(points)
        inside = scaled @ self._basis.T
        outside = np.sum((scaled - inside @ self._basis) ** 2, axis=1)
        return np.sqrt(np.sum(inside**2 / self._variances, axis=1) + outside / self._floor)

    def _scaled(self, points: Array) -> Array:
        return (points / self.scale).reshape(len(points), -1)


def _named(likelihood: Likelihood, points: Array) -> dict[str, Array]:
    return dict(zip(likelihood.compression.spectra, points.swapaxes(0, 1), strict=True))


def _are_skies(cov: Array) -> Array:
    """Tell which covariances, shape (n, l, fields, fields), are positive but for rounding."""
    slack = np.eye(cov.shape[-1]) * (1e-10 * np.abs(cov) + 1e-160)
    return np.isfinite(cholesky(cov + slack).sum(axis=(1, 2, 3)))
