"""Where to call the true theory: to build a surrogate, to check it, and to refine it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...theory.base import Prediction
from ...theory.surrogate import Basis, Surrogate, terms
from ..likelihoods.base import Likelihood
from ..model import Model
from ..posterior import Posterior, log_likelihood
from .ensembles import draw_within_priors

# Nodes reach this much further than the posterior, so that its tails are interpolated too.
_REACH = 1.25
_POOL = 4000


class Check(NamedTuple):
    """A surrogate's errors in chi^2 at `points`: their rms over the posterior, and the worst.

    The worst includes the chain's outskirts, and is infinite if the theory rejects a sample.
    """

    points: Array
    rms: float
    worst: float

    def passes(self, tolerance: float) -> bool:
        return self.rms < tolerance and self.worst < 10 * tolerance

    def __str__(self) -> str:
        if np.isinf(self.worst):
            return "the theory rejects points that the surrogate allows"
        return f"the surrogate's error in chi^2 is {self.rms:.2g} rms, {self.worst:.2g} at worst"


def first_nodes(model: Model, centre: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """Return the nodes of a first surrogate, about a Gaussian that resembles the posterior."""
    degree, most = (3, 40) if model.slow else (4, 300)
    ndim = len(centre)
    count = max(2 * terms(ndim, 2), min(2 * terms(ndim, degree), most))
    pool = draw_within_priors(model, centre, _REACH**2 * covariance, max(_POOL, 4 * count), rng)
    return _choose(pool, Basis(pool, np.ones(len(pool)), 2).leverage(pool), count, rng)


def more_nodes(
    model: Model, samples: Array, surrogate: Surrogate, count: int, rng: np.random.Generator
) -> Array:
    """Return nodes where a chain's `samples` lie, above all where the surrogate has few."""
    pool = rng.choice(samples, max(_POOL, 4 * count))
    wider = samples.mean(axis=0) + _REACH * (pool - samples.mean(axis=0))
    pool = np.unique(np.where(np.isfinite(model.log_prior(wider))[:, None], wider, pool), axis=0)
    return _choose(pool, np.minimum(surrogate.leverage(pool), 5), count, rng)


def _choose(pool: Array, leverage: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw nodes in proportion to their leverage, which makes few of them go far."""
    return rng.choice(pool, min(count, len(pool)), replace=False, p=leverage / leverage.sum())


def train(
    likelihood: Likelihood, model: Model, nodes: Array, known: Prediction
) -> tuple[Surrogate, Posterior] | None:
    """Return a surrogate and the posterior that uses it, or None if too few nodes are valid."""
    chi2 = -2 * (log_likelihood(likelihood, known) + model.log_prior(nodes))
    valid, ndim = np.isfinite(chi2), nodes.shape[1]
    if valid.sum() < 1.2 * terms(ndim, 2):
        return None
    used = likelihood.compression.spectra
    spectra = {name: cl[valid] for name, cl in known.spectra.items() if name in used}
    derived = {name: value[valid] for name, value in known.derived.items()}
    # Errors grow far from the peak, where they matter least.
    weights = (1 + (chi2[valid] - chi2[valid].min()) / (4 * ndim + 12)) ** -1.5
    surrogate = Surrogate(nodes[valid], Prediction(spectra, derived, valid[valid]), weights)
    posterior = Posterior(likelihood.near(spectra), model)
    posterior.predict = surrogate
    return surrogate, posterior


def strays(surrogate: Surrogate, samples: Array) -> bool:
    """Return whether much of a chain has left the nodes far behind."""
    return bool(np.mean(surrogate.leverage(samples[:: len(samples) // _POOL + 1]) > 30) > 0.1)


def check(
    likelihood: Likelihood,
    posterior: Posterior,
    surrogate: Surrogate,
    rows: Array,
    forbidden: Array,
    truth: Callable[[Array], Prediction],
    rng: np.random.Generator,
) -> Check:
    """Compare the surrogate's `posterior` with the `truth` at fresh points of its own chain.

    The chain's `rows` hold the parameters and then the log posterior. Besides random samples, the
    points are those furthest from the nodes, those nearest to nodes that the theory has
    `forbidden`, and some just beyond the chain, where the surrogate may have cut off a tail.
    """
    model = posterior.model
    samples, floor = rows[:, : len(model.names)], rows[:, len(model.names)].min()
    count = min(16 if model.slow else 100, len(samples))
    typical = rng.choice(samples, count, replace=False)
    distinct = np.unique(samples, axis=0)
    outermost = distinct[np.argsort(-surrogate.leverage(distinct))[: count // 4]]
    gaps = np.sum(((distinct[:, None] - forbidden[:count]) / samples.std(axis=0)) ** 2, axis=-1)
    within = np.vstack([typical, outermost, distinct[np.argmin(gaps, axis=0)]])
    points = np.vstack([within, *_beyond(model, distinct)])

    pairs = (likelihood, truth(points)), (posterior.likelihood, surrogate(points))
    values = np.array([log_likelihood(*pair) for pair in pairs]) + model.log_prior(points)
    # Beyond the chain it is enough that both agree that the posterior is negligible.
    values[:, len(within) :] = np.maximum(values[:, len(within) :], floor)
    errors = 2 * np.abs(values[0] - values[1])
    rms = np.sqrt(np.mean(errors[:count] ** 2))
    return Check(np.unique(points, axis=0), float(rms), float(errors.max()))


def _beyond(model: Model, samples: Array) -> Iterator[Array]:
    """Yield a point past each end of each parameter's samples, unless they reach the prior's."""
    mean, sigma = samples.mean(axis=0), samples.std(axis=0)
    for i, order in enumerate(np.argsort(samples, axis=0).T):
        for ends, edge in zip((order[:20], order[:-21:-1]), model.bounds[:, i], strict=True):
            last, ridge = samples[ends[0], i], samples[ends].mean(axis=0) - mean
            if abs(edge - last) > 0.1 * sigma[i] and ridge[i]:
                stretch = (abs(last - mean[i]) + sigma[i] / 2) / abs(ridge[i])
                yield np.clip(mean + stretch * ridge, *model.bounds)
