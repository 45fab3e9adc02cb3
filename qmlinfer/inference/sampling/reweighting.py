"""A finished chain, turned into that of another likelihood by importance weights."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array, ProgressChoice, StrPath
from ...errors import ConvergenceError, InputError, warn
from ...estimator.result import Compression
from ...parallel import Executor
from ...progress import reported
from ...storage import fingerprint
from ...theory.base import Prediction
from ..accuracy import Accuracy
from ..joint import Joint
from ..ledger import Ledger
from ..model import Model
from .chain import Chain

logger = logging.getLogger(__name__)

_CHUNK = 16
_FEWEST = 100  # effective samples
_HEAVY = 0.4  # tail index; from 1/2 on the weights have no variance, and its estimate is rough
_CURE = "Reweight a chain of the Hamimeche-Lewis likelihood, or sample the new one directly."


@reported
def reweight(
    chain: Chain,
    likelihood: Any,
    model: Model,
    *,
    samples: int = 2000,
    seed: int = 0,
    checkpoint: StrPath | None = None,
    executor: Executor | None = None,
    progress: ProgressChoice = None,
) -> Chain:
    """Return part of a chain, weighted to follow another likelihood of the same data.

    The result's ``diagnostics["effective_samples"]`` is its effective sample size. Below 100 it
    warns and is marked as not converged. It also warns if the weights have a heavy tail, the
    sign that the new posterior reaches where the chain did not go.

    Parameters
    ----------
    chain, model
        A finished chain and its model. A surrogate in the chain stands in for the theory, if it
        agrees with it under the new likelihood.
    likelihood
        The new one, usually an `ExactLikelihood`; or the whole new list of them.
    samples, seed
        The chain is thinned at random to so many, since each costs one call of the likelihood.
    checkpoint
        A folder that keeps finished samples. The same call then does only what remains.
    executor, progress
        Shares out the samples; is False for no bar, or ``progress(label, done, total)``.
    """
    _check(chain, likelihood, model, samples)
    joint = Joint(likelihood, model)
    identity: dict[str, Any] = joint.identity() | model.identity(joint.lmax) if checkpoint else {}
    identity |= {"chain": fingerprint(chain.samples), "samples": int(samples), "seed": int(seed)}
    ledger = Ledger(checkpoint, "reweighting", identity)
    if accuracy := chain.diagnostics.get("accuracy"):
        model = model.at_accuracy(Accuracy(**accuracy))
    count = min(samples, len(chain.samples))
    rows = np.sort(np.random.default_rng(seed).choice(len(chain.samples), count, replace=False))
    points = chain.points[rows]
    holds = ledger.kept("surrogate", lambda: _surrogate_holds(chain, joint, model, executor))
    predict = (
        chain.surrogate if holds and chain.surrogate else partial(model.predict, lmax=joint.lmax)
    )

    def task(chunk: Array) -> Array:
        return joint(chunk, predict(chunk))

    parts = []
    chunks = np.array_split(points, -(-count // _CHUNK))
    for part in ledger.map("samples", task, chunks, executor or Executor()):
        parts.append(part)
        if progress:
            progress("Reweighting", sum(map(len, parts)), count)
    log_posterior = np.concatenate(parts) + model.log_prior(points)
    kept = np.isfinite(log_posterior) & (chain.weights[rows] > 0)
    if not kept.any():
        raise ConvergenceError(f"the new likelihood is zero at every sample of the chain. {_CURE}")
    rows = rows[kept]
    log_posterior = log_posterior[kept]
    ratios = log_posterior - chain.log_posterior[rows]
    weights = chain.weights[rows] * np.exp(ratios - ratios.max())

    efficiency = float(weights.sum() ** 2 / np.sum(weights**2) / count)
    effective = efficiency * _independent(chain, count)
    tail = _tail_index(ratios)
    logger.info("Reweighting %d samples leaves %.0f effective ones", count, effective)
    doubts = _doubts(effective, efficiency, tail, count)
    for doubt in doubts:
        warn(doubt)
    earlier = chain.diagnostics.get("warnings", [])
    diagnostics = chain.diagnostics | {
        "converged": chain.converged if effective >= _FEWEST else False,
        "effective_samples": effective,
        "likelihood": joint.label,
        "reweighting": {
            "from": chain.diagnostics.get("likelihood"),
            "samples": count,
            "efficiency": efficiency,
            "tail_index": tail,
        },
        "warnings": [*earlier, *doubts],
    }
    return replace(
        chain,
        samples=chain.samples[rows],
        weights=weights / weights.mean(),
        log_posterior=log_posterior,
        ensemble=chain.ensemble[rows],
        ranges=model.ranges,
        diagnostics=diagnostics,
    )


def _check(chain: Chain, likelihood: Any, model: Model, samples: int) -> None:
    if isinstance(likelihood, Compression | str):
        raise InputError(
            f"reweight needs a likelihood, such as ExactLikelihood(estimator, compression), not a "
            f"{type(likelihood).__name__}."
        )
    if not isinstance(samples, int | np.integer) or samples < 2:
        raise InputError(f"samples must be a whole number from 2 up, not {samples!r}.")
    if (free := [name for name in chain.names if name not in chain.derived]) != model.names:
        raise InputError(f"the chain samples {free}, but the model has {model.names}.")
    for name, (low, high) in model.ranges.items():
        start, end = chain.ranges.get(name, (low, high))
        if low < start or high > end:
            raise InputError(
                f"the chain holds {name} only from {start:g} to {end:g}, but the model allows "
                f"{low:g} to {high:g}. Weights cannot widen a prior: sample again."
            )


def _surrogate_holds(chain: Chain, joint: Joint, model: Model, executor: Executor | None) -> bool:
    """Return whether the chain has a surrogate that gives this model's ln L, at a few samples."""
    if chain.surrogate is None:
        return False
    points = chain.points[np.linspace(0, len(chain.samples) - 1, 6).astype(int)]
    quick: Prediction = chain.surrogate(points)
    true = model.predict(points, joint.lmax, executor)
    if all(cl.shape[-1] > joint.lmax for cl in quick.spectra.values()):
        first, second = (joint(points, each) for each in (quick, true))
        if np.allclose(first, second, rtol=0, atol=0.15):
            return True
    logger.info("The chain's surrogate does not serve this likelihood, so the theory is used")
    return False


def _independent(chain: Chain, count: int) -> float:
    """Return what `count` of the chain's samples are worth, given their autocorrelation."""
    total = len(chain.samples)
    whole = min(chain.diagnostics.get("effective_samples", total), total)
    return float(1 / (1 / count + 1 / whole - 1 / total))


def _tail_index(log_ratios: Array) -> float:
    """Return Hill's k of the largest weights."""
    top = np.sort(log_ratios)[-int(np.sqrt(len(log_ratios))) - 1 :]
    return float(np.sum(top - top[0]) / max(len(top) - 1, 1))


def _doubts(effective: float, efficiency: float, tail: float, count: int) -> list[str]:
    if effective < _FEWEST:
        cure = "Use more samples, of a longer chain if need be." if efficiency > 0.3 else _CURE
        return [f"reweighting leaves only {effective:.0f} effective samples of {count}. {cure}"]
    if tail > _HEAVY:
        return [
            f"the weights have a heavy tail (index {tail:.2f}): the new posterior reaches beyond "
            f"the chain, so its errors and limits may come out too tight. {_CURE}"
        ]
    return []
