"""Independent ensembles of emcee walkers, and how well they have mixed."""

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


class Ensembles:
    """Takes steps. Each depends only on the earlier ones and the `key`."""

    def __init__(self, posterior: Posterior, count: int, walkers: int, key: list[int]) -> None:
        self.posterior = posterior
        self._shape = (count, walkers)
        self._key = key
        self._ndim = len(posterior.names)
        self._random = np.random.RandomState()
        # Differential evolution mixes several times faster than the stretch move, which is kept
        # for curved posteriors. emcee's snooker move is left out, as it narrows the posterior.
        moves = [(emcee.moves.DEMove(sigma=0.2), 0.9), (emcee.moves.StretchMove(), 0.1)]
        model = posterior.model
        # Foregrounds bring many dimensions, which a random walk is slow to cross.
        self._leap = StudentMove(model.bounds[0] >= 0) if model.fast else None
        if self._leap:
            moves = [(self._leap, 0.75), *((move, share / 4) for move, share in moves)]
        self._sampler = emcee.EnsembleSampler(
            walkers, self._ndim, self._evaluate, moves=moves, vectorize=True
        )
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
        number = len(steps)
        rows = []
        before = self.posterior.rejected
        ndim = self._ndim
        for index, walkers in enumerate(steps[-1].walkers):
            if self._leap:
                self._leap.learn(steps, index)
            self._random.seed([*self._key, index, number])
            derived = walkers[:, ndim + 1 :]
            state = emcee.State(
                np.ascontiguousarray(walkers[:, :ndim]),
                log_prob=walkers[:, ndim],
                blobs=derived.squeeze() if derived.size else None,
                random_state=self._random.get_state(),
            )
            with np.errstate(invalid="ignore"):
                (state,) = self._sampler.sample(state, store=False, skip_initial_state_check=True)
            blobs = [] if state.blobs is None else [state.blobs]
            rows.append(np.column_stack([state.coords, state.log_prob, *blobs]))
        return Step(np.array(rows), self.posterior.rejected - before)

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
