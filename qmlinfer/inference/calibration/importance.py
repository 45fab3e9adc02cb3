"""Many posteriors from one set of points, by adaptive importance sampling."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp
from scipy.stats import chi2, multivariate_t, norm, qmc

from ..._types import Array
from ...errors import InputError

_TAILS = 5  # degrees of freedom of the Student-t proposals
_COMPONENTS = 16


class SharedPoints:
    """Points drawn where they are needed, and the weights that each posterior gives them.

    Every point is weighted against the mixture of all proposals so far, so none is wasted.

    Parameters
    ----------
    log_prior
        From points, shape (n, ndim), to shape (n,).
    log_likelihoods
        From points within the prior to shape (posteriors, n).
    centre, covariance
        A typical posterior.
    """

    def __init__(
        self,
        log_prior: Callable[[Array], Array],
        log_likelihoods: Callable[[Array], Array],
        centre: Array,
        covariance: Array,
        rng: np.random.Generator,
    ) -> None:
        self._log_prior = log_prior
        self._log_likelihoods = log_likelihoods
        self._rng = rng
        self._typical = covariance
        self._proposals: list[tuple[Array, Array, int]] = []
        self._log_posteriors: list[Array] = []
        self.points = np.empty((0, len(centre)))
        # The posteriors scatter by their own width, and each reaches as far again.
        self._add([(centre, 3 * covariance)], 512 if len(centre) == 1 else 1024)

    def refine(self, effective: float, max_points: int) -> None:
        """Add points until every posterior has so many `effective` ones, or they run out."""
        while (room := max_points - len(self.points)) >= _COMPONENTS:
            sizes = self.effective_sizes
            if not (poor := np.argsort(sizes)[: np.sum(sizes < effective)]).size:
                return
            chosen = poor[:: -(-len(poor) // _COMPONENTS)]
            count = min(room, 64 * len(chosen), max(len(self.points) // 2, 128))
            self._add([self._fitted(self.weights[i], sizes[i]) for i in chosen], count)

    def line_edges(self, bounds: Array, max_points: int) -> None:
        """Add points along those of the prior's `bounds`, shape (2, ndim), that posteriors reach.

        The height there decides if a limit is one-sided, and its noise is common to all of them.
        """
        pooled = self.weights.mean(axis=0)
        widths = np.sqrt(np.diag(self._typical)) / 4
        strips = np.hstack([np.abs(self.points - edge) < widths for edge in bounds]).T * pooled
        shares = [strip / strip.sum() for strip in strips if strip.sum() > 1e-3]
        count = min(max_points - len(self.points), 512 * len(shares))
        if count >= len(shares) > 0:
            self._add([self._fitted(each, 1 / np.sum(each**2)) for each in shares], count)

    @property
    def effective_sizes(self) -> Array:
        """Kish's effective number of points for each posterior; 0 if it is zero at them all."""
        squares = np.sum(self.weights**2, axis=1)
        return 1 / np.where(squares > 0, squares, np.inf)

    def weights_under(self, log_likelihoods: Callable[[Array], Array], indices: Array) -> Array:
        """Return the weights that other likelihoods would give some points, the rest unchanged."""
        points = self.points[indices]
        log_posteriors = log_likelihoods(points) + self._log_prior(points)
        return np.exp(np.minimum(log_posteriors - self._log_density[indices] - self._log_total, 0))

    def _fitted(self, weights: Array, size: float) -> tuple[Array, Array]:
        """Return a proposal for one posterior, leaning on the typical one if it has few points."""
        if not size:
            return self._proposals[0][0], 9 * self._typical
        centre = weights @ self.points
        trust = size / (size + 2 * self.points.shape[1])
        own = (self.points - centre).T * weights @ (self.points - centre)
        # Dividing by the number of proposals lets a posterior narrower than typical be found.
        doubt = (1 - trust) / np.sqrt(len(self._log_posteriors))
        return centre, trust * own + doubt * self._typical

    def _add(self, components: list[tuple[Array, Array]], count: int) -> None:
        new = np.vstack([self._draw(*each, count // len(components)) for each in components])
        self._log_posteriors.append(self._log_likelihoods(new) + self._log_prior(new))
        self.points = np.vstack([self.points, new])
        densities = [
            np.log(drawn) + _log_student(self.points, centre, shape)
            for centre, shape, drawn in self._proposals
        ]
        self._log_density = logsumexp(densities, axis=0)
        log_weights = np.hstack(self._log_posteriors) - self._log_density
        total = logsumexp(log_weights, axis=1, keepdims=True)
        self._log_total = np.where(np.isfinite(total), total, 0)
        self.weights = np.exp(log_weights - self._log_total)

    def _draw(self, centre: Array, shape: Array, count: int) -> Array:
        """Return `count` quasi-random points within the prior, and record the proposal."""
        sobol = qmc.Sobol(len(centre) + 1, seed=self._rng)
        unit = sobol.random_base2(int(np.log2(count)) + 7).clip(1e-12, 1 - 1e-12)
        for tried in 2 * count, len(unit):
            stretch = np.sqrt(_TAILS / chi2.ppf(unit[:tried, -1:], _TAILS))
            points = centre + stretch * norm.ppf(unit[:tried, :-1]) @ np.linalg.cholesky(shape).T
            inside = np.flatnonzero(np.isfinite(self._log_prior(points)))[:count]
            if len(inside) == count:
                break
        if not inside.size:
            raise InputError("no point near the truth is within the priors: widen them.")
        self._proposals.append((centre, shape, inside[-1] + 1))
        return points[inside]


def _log_student(points: Array, centre: Array, shape: Array) -> Array:
    scale = np.sqrt(np.diag(shape))  # SciPy takes parameters of very unlike sizes for singular
    student = multivariate_t(shape=shape / scale[:, None] / scale, df=_TAILS)
    return student.logpdf((points - centre) / scale) - np.log(scale).sum()
