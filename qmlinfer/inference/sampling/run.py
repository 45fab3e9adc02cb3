"""One run of the sampler: surrogates, steps and the stopping rule."""

import logging
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array, Progress
from ...errors import warn
from ...parallel import Executor
from ...theory.base import Prediction
from ...theory.surrogate import Surrogate
from ..joint import Joint
from ..model import Model
from ..posterior import Posterior
from . import training
from .chain import Chain
from .checkpoint import Attempt, Checkpoint, State
from .ensembles import Ensembles, Mixing, measure_mixing

logger = logging.getLogger(__name__)

_MOST_SURROGATES = 6


@dataclass(frozen=True)
class Settings:
    """The options of `sample` that shape the chain, and so may not change when it resumes."""

    seed: int
    ensembles: int
    walkers: int
    autocorrelations: float
    r_minus_1: float
    surrogate: bool | None
    tolerance: float

    def key(self, *purpose: int) -> list[int]:
        """Return the seed of one use of random numbers."""
        return np.random.SeedSequence(self.seed, spawn_key=purpose).generate_state(4).tolist()


@dataclass
class Run:
    """Carries `state` on from wherever it stands."""

    joint: Joint
    model: Model
    settings: Settings
    max_steps: int
    state: State
    file: Checkpoint
    executor: Executor | None
    progress: Progress

    def finish(self) -> Chain:
        """Sample on better and better surrogates, until one passes or the theory is used."""
        first = self.state.attempt
        if first.nodes is not None and not self.state.calls:
            covariance = self.state.covariance
            first.nodes = training.paired(self.model, first.nodes, covariance, self.joint.lmax)
        while (nodes := self.state.attempt.nodes) is not None:
            if chain := self._try_surrogate(nodes):
                return chain
        if failures := self.state.attempt.failures:
            warn(
                f"{failures[-1]}, so the theory itself is sampled, which is far slower. To keep "
                "the surrogate, narrow the priors or raise its tolerance."
            )
        joint = self.joint
        if (likely := self._likely()) is not None and not (self.model.slow and self.model.columns):
            joint = joint.near(likely, self.model.predict(likely, joint.lmax))
        *_, mixing = self._walk(Posterior(joint, self.model, executor=self.executor))
        return self._chain(mixing, None, None)

    def _likely(self) -> Array | None:
        """Return points about the fit, if there are fast parameters."""
        if not self.model.fast:
            return None
        rng = np.random.default_rng(self.settings.key(0))
        return training.likely_points(self.model, self.state.centre, self.state.covariance, rng)

    def _try_surrogate(self, nodes: Array) -> Chain | None:
        """Return the chain on the surrogate through `nodes`, or set up the next attempt."""
        attempt = self.state.attempt
        ndim = nodes.shape[1]
        known = self._truth(nodes, "Building the surrogate")
        if not (trained := training.train(self.joint, self.model, nodes, known, self._likely())):
            self._retry("the theory rejects most of the surrogate's nodes", None)
            return None
        surrogate, posterior = trained
        extra = len(nodes) // 2
        truth = partial(self._truth, label="Checking the surrogate")
        for mixing in self._walk(posterior):
            count = len(attempt.steps)
            converged = self._converged(mixing)
            rows = self._kept(mixing)[..., : ndim + 1].reshape(-1, ndim + 1)
            samples = rows[:, :ndim]
            rng = np.random.default_rng(self.settings.key(len(attempt.failures), count))
            # Only a review may end an attempt, so that raising max_steps changes nothing earlier.
            review = count == _next_review(count)
            ends = converged or count >= self.max_steps
            if review and training.strays(surrogate, samples):
                reason = "the chain strays far from the surrogate's nodes"
                break
            # A poor surrogate can trap walkers in false peaks, and the chain would never end.
            stuck = _is_milestone(count) and mixing.tau.max() > 10 * (ndim + 1)
            if not (ends or stuck):
                continue
            check = training.check(
                self.joint, posterior, surrogate, rows, nodes[~known.valid], truth, rng
            )
            # Only once more nodes have failed to help is the theory itself suspected.
            if attempt.failures and not check.passes(self.settings.tolerance):
                check = training.with_noise(check, self.joint, posterior, truth)
            if review and (converged or stuck) and not check.passes(self.settings.tolerance):
                reason = str(check)
                nodes = np.vstack([nodes, check.points])
                extra = 0 if np.isinf(check.worst) else extra  # no polynomial has an edge
                break
            if ends:
                logger.info("At %d fresh points %s", len(check.points), check)
                return self._chain(mixing, surrogate, check)

        if extra and len(attempt.failures) + 1 < _MOST_SURROGATES:
            more = training.more_nodes(self.model, samples, surrogate, extra, rng)
            logger.info("Refining to %d nodes, as %s", len(nodes) + len(more), reason)
            self._retry(reason, np.vstack([nodes, more]))
        else:
            self._retry(reason, None)
        return None

    def _retry(self, reason: str, nodes: Array | None) -> None:
        self.state.attempt = Attempt(nodes, [*self.state.attempt.failures, reason])

    def _truth(self, points: Array, label: str) -> Prediction:
        """Return the true theory, computing only what no earlier call or run has."""
        calls = self.state.calls
        new = {point.tobytes(): point for point in points if point.tobytes() not in calls}
        results = self.model.evaluate(np.array(list(new.values())), self.joint.lmax, self.executor)
        for done, (key, result) in enumerate(zip(new, results, strict=True), 1):
            calls[key] = result
            self.file.save_if_due(self.state)
            self.progress(label, done, len(new))
        return self.model.gather([calls[point.tobytes()] for point in points])

    def _walk(self, posterior: Posterior) -> Iterator[Mixing]:
        """Step until convergence or `max_steps`, yielding at each review and at the end."""
        attempt = self.state.attempt
        settings = self.settings
        ndim = len(self.model.names)
        key = settings.key(len(attempt.failures), 0)
        steps = attempt.steps
        ensembles = Ensembles(posterior, settings.ensembles, settings.walkers, key)
        if not steps:
            first = ensembles.first(self.state.centre, self.state.covariance)
            attempt.derived = ensembles.derived
            steps.append(first)
        ensembles.derived = attempt.derived
        expected = 10 * settings.autocorrelations
        while True:
            count = len(steps)
            if count == _next_review(count) or count >= self.max_steps:
                mixing = measure_mixing(self._kept(None)[..., :ndim])
                if ends := count >= self.max_steps or self._converged(mixing):
                    self.progress("Sampling", count, count)
                yield mixing
                if ends:
                    return
                expected = settings.autocorrelations * mixing.tau.max() * 4 / 3
            total = _next_review(max(int(expected), count + 1))
            self.progress("Sampling", count, min(total, self.max_steps))
            steps.append(ensembles.advance(steps))
            self.file.save_if_due(self.state)

    def _kept(self, mixing: Mixing | None) -> Array:
        """Return the steps after the burn-in, thinned if their `mixing` is known."""
        steps = self.state.attempt.steps
        thin = 1 if mixing is None else max(int(mixing.tau.min() / 2), 1)
        return np.array([step.walkers for step in steps[len(steps) // 4 :: thin]])

    def _length(self, mixing: Mixing) -> float:
        """Return the length of the kept chain in autocorrelation times."""
        count = len(self.state.attempt.steps)
        return float((count - count // 4) / mixing.tau.max())

    def _converged(self, mixing: Mixing) -> bool:
        long_enough = self._length(mixing) >= self.settings.autocorrelations
        return long_enough and mixing.r_minus_1 < self.settings.r_minus_1

    def _chain(
        self, mixing: Mixing, surrogate: Surrogate | None, check: training.Check | None
    ) -> Chain:
        attempt = self.state.attempt
        settings = self.settings
        model = self.model
        count = len(attempt.steps)
        converged = self._converged(mixing)
        doubts = []
        if not converged:
            doubts.append(
                f"the chain has not converged in {count} steps: it is {self._length(mixing):.1f} "
                f"autocorrelation times long ({settings.autocorrelations:g} wanted), with R-1 = "
                f"{mixing.r_minus_1:.2g} ({settings.r_minus_1:g} wanted). Raise max_steps."
            )
        if check and not check.passes(settings.tolerance):
            converged = False
            doubts.append(f"{check}, and the run ended before it was refined. Raise max_steps.")
        elif check and check.rms > 3 * settings.tolerance:
            doubts.append(f"{check}. Raise the theory's accuracy, to make it smoother.")
        for doubt in (doubts := doubts + self.state.doubts):
            warn(doubt)

        calls = self.state.calls.values()
        rejected = sum(step.rejected for step in attempt.steps) + sum(not each for each in calls)
        if rejected:
            logger.info("%d points were rejected, and given zero probability", rejected)
        diagnostics = {
            "converged": converged,
            "tau": model.params(mixing.tau),
            "r_minus_1": mixing.r_minus_1,
            "effective_samples": self._length(mixing) * settings.ensembles * settings.walkers,
            "acceptance": mixing.acceptance,
            "steps": count,
            "burn_in": count // 4,
            **{key: getattr(settings, key) for key in ("ensembles", "walkers", "seed")},
            "likelihood": self.joint.label,
            "rejected": rejected,
            "accuracy": self.state.accuracy and asdict(self.state.accuracy),
            "surrogate": None,
            "surrogate_failures": attempt.failures,
            "warnings": doubts,
        }
        if surrogate and check and attempt.nodes is not None:
            diagnostics["surrogate"] = {
                "nodes": len(attempt.nodes),
                "degree": surrogate.degree,
                "checked": len(check.points),
                "chi2_error_rms": check.rms if math.isfinite(check.rms) else None,
                "chi2_noise": check.noise,
                "chi2_error_max": check.worst if math.isfinite(check.worst) else None,
            }
        return _assemble(self._kept(mixing), model, attempt.derived, diagnostics, surrogate)


def _next_review(steps: int) -> int:
    """Return the first length from `steps` on at which convergence is judged.

    The lengths are fixed, so that a run stops at the same step however it was interrupted.
    """
    review = 100
    while review < steps:
        review += max(50, review // 8)
    return review


def _is_milestone(steps: int) -> bool:
    """Return whether this is the first review from 256, 512, 1024... steps on."""
    return steps >= 256 and steps == _next_review(2 ** (steps.bit_length() - 1))


def _assemble(
    kept: Array,
    model: Model,
    derived: list[str],
    diagnostics: dict[str, Any],
    surrogate: Surrogate | None,
) -> Chain:
    rows = kept.swapaxes(0, 1).reshape(-1, kept.shape[-1])
    ndim = len(model.names)
    extra = rows[:, ndim + 1 :]
    varies = np.ptp(extra, axis=0) > 1e-8 * np.abs(extra).max(axis=0)
    derived = [name for name, keep in zip(derived, varies, strict=True) if keep]
    return Chain(
        names=model.names + derived,
        labels=[model.label(name) for name in model.names + derived],
        derived=derived,
        samples=np.hstack([rows[:, :ndim], extra[:, varies]]),
        weights=np.ones(len(rows)),
        log_posterior=rows[:, ndim],
        ensemble=np.repeat(np.arange(kept.shape[1]), len(rows) // kept.shape[1]),
        ranges=model.ranges,
        diagnostics=diagnostics,
        surrogate=surrogate,
    )
