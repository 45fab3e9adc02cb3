"""Where to call the true theory: to build a surrogate, to check it, and to refine it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...theory.base import Prediction
from ...theory.surrogate import Basis, Surrogate, terms
from ..joint import Joint
from ..model import Model
from ..posterior import Posterior
from .ensembles import draw_within_priors

# Nodes reach this much further than the posterior, so that its tails are interpolated too.
_REACH = 1.25
_POOL = 4000
_MOST_NOISE = 0.5  # in chi^2: a larger error is never put down to the theory


class Check(NamedTuple):
    """A surrogate's errors in chi^2 at `points`: their rms over the posterior, and the worst.

    The worst includes the chain's outskirts, and is infinite if the theory rejects a sample.
    The rms is of the `typical` points. `noise` is the theory's own, if it has been measured.
    """

    points: Array
    typical: Array
    rms: float
    worst: float
    noise: float = 0.0

    def passes(self, tolerance: float) -> bool:
        # No smooth function follows noise, and one fitted to noisy nodes takes on some itself.
        allowed = np.hypot(tolerance, 2 * self.noise)
        return self.rms < allowed and self.worst < np.hypot(10 * tolerance, 10 * self.noise)

    def __str__(self) -> str:
        if np.isinf(self.worst):
            return "the theory rejects points that the surrogate allows"
        text = f"the surrogate's error in chi^2 is {self.rms:.2g} rms, {self.worst:.2g} at worst"
        return f"{text}, and the theory's own noise is {self.noise:.2g}" if self.noise else text


def first_nodes(model: Model, centre: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """Return the nodes of a first surrogate, about a Gaussian that resembles the posterior."""
    degree, most = (3, 40) if model.slow else (4, 300)
    ndim = len(model.columns)
    count = max(2 * terms(ndim, 2), min(2 * terms(ndim, degree), most))
    pool = draw_within_priors(model, centre, _REACH**2 * covariance, max(_POOL, 4 * count), rng)
    if (allowed := model.allows(pool)).sum() > count:
        pool = pool[allowed]
    slow = pool[:, model.columns] if model.fast else pool
    return _choose(pool, Basis(slow, np.ones(len(pool)), 2).leverage(slow), count, rng)


def paired(model: Model, nodes: Array, covariance: Array, lmax: int) -> Array:
    """Move up to half of the nodes so that each differs from another only in cheap parameters.

    Those move along with the rest, as the `covariance` has it, so the nodes still cover it.
    """
    cheap = model.cheap(lmax)
    costly = [i for i in model.columns if model.names[i] not in cheap]
    if not (cheap and costly):
        return nodes
    kept = max(len(nodes) - len(nodes) // 2, 2 * terms(len(costly), 2))
    twins = nodes[kept:]
    places = nodes[: len(twins), costly]
    slopes = np.linalg.solve(covariance[np.ix_(costly, costly)], covariance[costly])
    moved = twins + (places - twins[:, costly]) @ slopes
    moved[:, costly] = places  # to the last bit
    possible = np.isfinite(model.log_prior(moved)) & model.allows(moved)
    return np.vstack([nodes[:kept], np.where(possible[:, None], moved, twins)])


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
    joint: Joint, model: Model, nodes: Array, known: Prediction, likely: Array | None
) -> tuple[Surrogate, Posterior] | None:
    """Return a surrogate and the posterior that uses it, or None if too few nodes are valid.

    With fast parameters the nodes are too few to show where the spectra go, so `likely` points do.
    """
    if model.fast:  # a node serves every value of those, whatever the likelihood at its own
        chi2 = np.where(known.valid, 0.0, np.inf)
    else:
        chi2 = -2 * (joint(nodes, known) + model.log_prior(nodes))
    valid = np.isfinite(chi2)
    ndim = len(model.columns)
    if valid.sum() < 1.2 * terms(ndim, 2):
        return None
    used = joint.spectra
    spectra = {name: cl[valid] for name, cl in known.spectra.items() if name in used}
    derived = {name: value[valid] for name, value in known.derived.items()}
    # Errors grow far from the peak, where they matter least.
    weights = (1 + (chi2[valid] - chi2[valid].min()) / (4 * ndim + 12)) ** -1.5
    accepted = Prediction(spectra, derived, valid[valid])
    surrogate = Surrogate(nodes[valid], accepted, weights, model.columns)
    near = (nodes[valid], accepted) if likely is None else (likely, surrogate(likely))
    posterior = Posterior(joint.near(*near), model)
    # A polynomial has no edge, so it is told of those that the theory can state.
    posterior.predict = lambda points: surrogate(points)._replace(valid=model.allows(points))
    return surrogate, posterior


def likely_points(
    model: Model, centre: Array, covariance: Array, rng: np.random.Generator
) -> Array:
    """Return points whose spectra span those that a chain will try."""
    return draw_within_priors(model, centre, 4 * covariance, 20 * len(centre), rng)


def strays(surrogate: Surrogate, samples: Array) -> bool:
    """Return whether much of a chain has left the nodes far behind."""
    return bool(np.mean(surrogate.leverage(samples[:: len(samples) // _POOL + 1]) > 30) > 0.1)


def check(
    joint: Joint,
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
    samples = rows[:, : len(model.names)]
    floor = rows[:, len(model.names)].min()
    count = min(16 if model.slow else 100, len(samples))
    typical = rng.choice(samples, count, replace=False)
    distinct = np.unique(samples, axis=0)
    outermost = distinct[np.argsort(-surrogate.leverage(distinct))[: count // 4]]
    gaps = np.sum(((distinct[:, None] - forbidden[:count]) / samples.std(axis=0)) ** 2, axis=-1)
    within = np.vstack([typical, outermost, distinct[np.argmin(gaps, axis=0)]])
    points = np.vstack([within, *_beyond(model, distinct)])

    values = np.array(_both(joint, posterior, truth, points)) + model.log_prior(points)
    # Beyond the chain it is enough that both agree that the posterior is negligible.
    values[:, len(within) :] = np.maximum(values[:, len(within) :], floor)
    errors = 2 * np.abs(values[0] - values[1])
    rms = np.sqrt(np.mean(errors[:count] ** 2))
    return Check(np.unique(points, axis=0), typical, float(rms), float(errors.max()))


def with_noise(
    failed: Check,
    joint: Joint,
    posterior: Posterior,
    truth: Callable[[Array], Prediction],
) -> Check:
    """Return a check with the theory's noise in chi^2, if noise could be why it `failed`.

    Over a short line the surrogate's own error is straight, so any bend in the error is noise.
    """
    if not (failed.rms < _MOST_NOISE and np.isfinite(failed.worst)):
        return failed
    starts = failed.typical[: len(failed.typical) // 2]
    ends = failed.typical[::-1][: len(starts)]
    points = np.vstack([starts + share * (ends - starts) for share in (0, 0.1, 0.2)])
    true, quick = _both(joint, posterior, truth, points)
    if not np.isfinite([true, quick]).all():
        return failed
    bends = np.array([1, -2, 1]) @ (2 * (true - quick)).reshape(3, -1)
    # The median leaves out a line that crosses a true kink. It is 0.67 of the rms of noise.
    return failed._replace(noise=float(np.median(np.abs(bends)) / 0.67 / np.sqrt(6)))


def _both(
    joint: Joint, posterior: Posterior, truth: Callable[[Array], Prediction], points: Array
) -> tuple[Array, Array]:
    """Return the true ln L, and the surrogate's."""
    return joint(points, truth(points)), posterior.joint(points, posterior.predict(points))


def _beyond(model: Model, samples: Array) -> Iterator[Array]:
    """Yield a point past each end of each parameter's samples, unless they reach the prior's."""
    mean = samples.mean(axis=0)
    sigma = samples.std(axis=0)
    for i in model.columns:
        order = np.argsort(samples[:, i])
        for ends, edge in zip((order[:20], order[:-21:-1]), model.bounds[:, i], strict=True):
            last = samples[ends[0], i]
            ridge = samples[ends].mean(axis=0) - mean
            if abs(edge - last) > 0.1 * sigma[i] and ridge[i]:
                stretch = (abs(last - mean[i]) + sigma[i] / 2) / abs(ridge[i])
                yield np.clip(mean + stretch * ridge, *model.bounds)
