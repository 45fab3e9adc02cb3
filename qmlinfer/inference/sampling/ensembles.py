"""Independent ensembles of emcee walkers, and how well they have mixed."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import emcee
import numpy as np
from emcee.autocorr import integrated_time

from ..._types import Array
from ...errors import InputError
from ..model import Model
from ..posterior import Posterior
from .checkpoint import Step
from .moves import StudentMove


def draw_within_priors(
    model: Model, centre: Array, covariance: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return points, shape (count, ndim), from a Gaussian cut at the priors' edges."""
    sigma = np.sqrt(np.diag(covariance))
    found = np.empty((0, len(centre)))
    correlation = covariance / sigma[:, None] / sigma
    batch = np.zeros(len(centre))
    for _ in range(50):
        points = centre + sigma * rng.multivariate_normal(batch, correlation, 8 * count)
        found = np.vstack([found, points[np.isfinite(model.log_prior(points))]])
        if len(found) >= count:
            return found[:count]
    # In a corner of the priors nearly all of the Gaussian can lie outside.
    low, high = np.clip(centre + np.outer([-1, 1], sigma), *model.bounds)
    return np.vstack([found, rng.uniform(low, high, (count - len(found), len(centre)))])


class _Offer(NamedTuple):
    """New `points` for some `walkers`, each taken if its log posterior is above its `bar`."""

    walkers: Array
    points: Array
    bar: Array


class Ensembles:
    """Takes steps. Each depends only on the earlier ones and the `key`.

    The moves are emcee's, but all the ensembles share each call of the posterior, as most of a
    quick one's cost is in the call.
    """

    def __init__(self, posterior: Posterior, count: int, walkers: int, key: list[int]) -> None:
        self.posterior = posterior
        self._shape = (count, walkers)
        self._key = key
        self._ndim = len(posterior.names)
        self._randoms = [np.random.RandomState() for _ in range(count)]
        # Differential evolution mixes several times faster than the stretch move, which is kept
        # for curved posteriors. emcee's snooker move is left out, as it narrows the posterior.
        moves = [(emcee.moves.DEMove(sigma=0.2), 0.9), (emcee.moves.StretchMove(), 0.1)]
        model = posterior.model
        # Foregrounds bring many dimensions, which a random walk is slow to cross.
        if model.fast:
            leap = StudentMove(model.bounds[0] >= 0)
            moves = [(leap, 0.75), *((move, share / 4) for move, share in moves)]
        self._moves = [move for move, _ in moves]
        self._shares = [share for _, share in moves]
        self.derived: list[str] = []

    def first(self, centre: Array, covariance: Array) -> Step:
        """Scatter the walkers, each ensemble about a centre of its own, so that R-1 can fail."""
        rng = np.random.default_rng(self._key)
        before = self.posterior.rejected
        count, walkers = self._shape

        def draw(n: int, spread: float) -> Array:
            return draw_within_priors(self.posterior.model, centre, spread**2 * covariance, n, rng)

        points = (np.repeat(draw(count, 2), walkers, axis=0) + draw(count * walkers, 2)) / 2
        values = self._evaluate(points)
        for attempt in range(100):
            if not (bad := ~np.isfinite(values[:, 0])).any():
                rows = np.hstack([points, values]).reshape(count, walkers, -1)
                return Step(rows, self.posterior.rejected - before)
            points[bad] = draw(bad.sum(), 0.95**attempt)
            fresh = self._evaluate(points[bad])
            values = np.pad(values, [(0, 0), (0, fresh.shape[1] - values.shape[1])])
            values[bad] = fresh
        raise InputError(
            f"the posterior is zero nearly everywhere about {self.posterior.model.params(centre)}, "
            "so the walkers cannot start. Check that the theory and the likelihood accept it."
        )

    def advance(self, steps: list[Step]) -> Step:
        """Return the step that follows these."""
        before = self.posterior.rejected
        walkers = steps[-1].walkers.copy()
        rows = walkers.reshape(-1, walkers.shape[-1])
        each = (self._offers(steps, index, walkers[index]) for index in range(len(walkers)))
        for turn in zip_longest(*each):
            offers = [offer for offer in turn if offer is not None]
            moving, points, bar = map(np.concatenate, zip(*offers, strict=True))
            values = self._evaluate(points)
            taken = values[:, 0] > bar
            rows[moving[taken]] = np.hstack([points, values])[taken]
        return Step(walkers, self.posterior.rejected - before)

    def _offers(self, steps: list[Step], index: int, rows: Array) -> Iterator[_Offer]:
        """Yield the offers of one ensemble's step. Its `rows` must be updated after each."""
        random = self._randoms[index]
        random.seed([*self._key, index, len(steps)])
        move = self._moves[random.choice(len(self._moves), p=self._shares)]
        points = rows[:, : self._ndim]
        walkers = np.arange(len(rows))

        def offer(moving: Array, proposed: Array, log_ratio: Array) -> _Offer:
            # The rule of Metropolis and Hastings.
            bar = rows[moving, self._ndim] - log_ratio + np.log(random.rand(len(moving)))
            return _Offer(index * len(rows) + moving, proposed, bar)

        if isinstance(move, StudentMove):
            move.learn(steps, index)
            yield offer(walkers, *move.get_proposal(points, random))
            return
        # Each half moves by the places of the other, which stands still meanwhile.
        move.setup(points)
        first = random.permutation(walkers % 2) == 0
        for half in (first, ~first):
            yield offer(walkers[half], *move.get_proposal(points[half], [points[~half]], random))

    def _evaluate(self, points: Array) -> Array:
        values, derived = self.posterior.with_derived(points)
        self.derived = list(derived) or self.derived
        missing = np.full(len(points), np.nan)
        return np.column_stack([values, *(derived.get(name, missing) for name in self.derived)])


class Mixing(NamedTuple):
    """The autocorrelation times in steps, Gelman and Rubin's R-1, and the acceptance rate."""

    tau: Array
    r_minus_1: float
    acceptance: float


def measure_mixing(chain: Array) -> Mixing:
    """Judge a chain of shape (steps, ensembles, walkers, ndim)."""
    steps, count, _, ndim = chain.shape
    chain = (chain - chain.mean(axis=(0, 1, 2))) / chain.std(axis=(0, 1, 2))
    walkers = chain.reshape(steps, -1, ndim)
    with np.errstate(invalid="ignore"):
        tau = np.nan_to_num(integrated_time(walkers, tol=0), nan=steps)  # NaN: one never moved
    # emcee takes each walker's mean off, and so cannot see walkers that stay apart.
    tau = np.maximum(tau, steps * walkers.mean(axis=0).var(axis=0))

    groups = chain.swapaxes(0, 1) if count > 1 else np.array_split(chain, 2)
    flat = [group.reshape(-1, ndim) for group in groups]
    within = np.mean([np.cov(group.T) for group in flat], axis=0).reshape(ndim, ndim)
    between = np.cov([group.mean(axis=0) for group in flat], rowvar=False).reshape(ndim, ndim)
    spread = np.linalg.eigvals(np.linalg.solve(within, between)).real.max()
    moved = np.any(walkers[1:] != walkers[:-1], axis=-1).mean()
    return Mixing(np.maximum(tau, 1), float(spread), float(moved))
