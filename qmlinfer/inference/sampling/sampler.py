"""Posterior samples from emcee, on a checked surrogate if the theory is slow."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._types import ProgressChoice, StrPath
from ...errors import InputError, warn
from ...estimator.result import digest_of
from ...parallel import Executor
from ...progress import quiet, reported
from ...theory.surrogate import WORTH_A_SURROGATE
from ..fitting.covariance import within_priors
from ..fitting.fitter import data_digest
from ..fitting.numerics import GOAL, feared_error
from ..fitting.rejections import rejected_regions
from ..fitting.result import Fit
from ..fitting.rounds import fit, selection_digest
from ..fitting.validity import chi_squared_doubts
from ..joint import Joint
from ..likelihoods.base import ChiSquared
from ..model import Model
from ..terms import as_terms
from . import training
from .chain import Chain
from .checkpoint import Attempt, Checkpoint, State
from .run import Run, Settings

logger = logging.getLogger(__name__)


@reported
def sample(
    likelihood: Any,
    model: Model,
    *,
    seed: int,
    start: Fit | Mapping[str, float] | None = None,
    ensembles: int = 4,
    walkers: int | None = None,
    autocorrelations: float = 50,
    r_minus_1: float = 0.01,
    max_steps: int = 10_000,
    surrogate: bool | None = None,
    tolerance: float = 0.1,
    checkpoint: StrPath | None = None,
    checkpoint_seconds: float = 30,
    executor: Executor | None = None,
    progress: ProgressChoice = None,
) -> Chain:
    """Sample the posterior with emcee (Foreman-Mackey et al. 2013) until it has converged.

    Parameters
    ----------
    likelihood
        A likelihood, a compression for its chi-squared, or a list of them (see `Term`), such as a
        fit's `likelihoods`. Estimators in a list are fitted first, unless they have a compression.
    model
        The theory and priors.
    seed
        The same seed gives the same chain, whatever the executor.
    start
        A fit of this model, about which the walkers start. Otherwise the chi-squared is fitted
        first, from these values or the model's reference.
    ensembles, walkers
        The number of independent ensembles, and of walkers in each: by default 32, or 4 for each
        parameter if that is more (2 for each, with foreground or instrument parameters).
    autocorrelations, r_minus_1, max_steps
        The first quarter of the steps is dropped. The chain has converged when the rest is so
        many autocorrelation times long, and R-1 between the ensembles is below `r_minus_1`. At
        `max_steps` it stops regardless, with a warning.
    surrogate, tolerance
        Whether to sample a polynomial fitted to the theory; by default, if the theory is slow.
        It is refined, or given up, unless its rms error in chi^2 is below `tolerance`.
    checkpoint, checkpoint_seconds
        An HDF5 file to save the run to, this often and on Ctrl-C. If it exists the run resumes,
        and ends as an unbroken one would. Only `max_steps` may have changed.
    executor, progress
        Shares out a slow theory's calls; is False for no bar, or ``progress(label, done, total)``.
    """
    terms = as_terms(likelihood)
    ndim = len(model.vector())
    walkers = max(32, (2 if model.fast else 4) * ndim) if walkers is None else walkers
    for name, value, least in [
        ("seed", seed, 0),
        ("ensembles", ensembles, 1),
        ("walkers", walkers, max(2 * ndim, 4)),
        ("max_steps", max_steps, 10),
    ]:
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    if not (0 < autocorrelations < math.inf and r_minus_1 > 0 and tolerance > 0):
        raise InputError(
            f"autocorrelations = {autocorrelations}, r_minus_1 = {r_minus_1} and tolerance = "
            f"{tolerance} must all be positive."
        )
    if surrogate not in (None, True, False):
        raise InputError(f"surrogate must be True, False or None, not {surrogate!r}.")

    settings = Settings(
        int(seed),
        int(ensembles),
        int(walkers),
        float(autocorrelations),
        float(r_minus_1),
        surrogate,
        float(tolerance),
    )
    if isinstance(likelihood, list | tuple) and any(t.estimator and not t.whole for t in terms):
        values = start.best_fit if isinstance(start, Fit) else start
        start = fit(terms, model, start=values, executor=executor)
        terms = start.likelihoods
    joint = Joint(terms, model, executor)
    identity = joint.identity() | model.identity(joint.lmax) | vars(settings)
    file = Checkpoint(checkpoint, checkpoint_seconds)
    if state := file.resume(identity):
        logger.info("Resuming from %s at step %d", file.path, len(state.attempt.steps))
        _review_old_accuracy(state, joint, model, start)
    else:
        state = _begin(joint, model, settings, identity, start, executor)
        file.save(state)
    model = model.at_accuracy(state.accuracy)
    report = progress or quiet
    try:
        return Run(joint, model, settings, max_steps, state, file, executor, report).finish()
    finally:
        file.save(state)


def _begin(
    joint: Joint,
    model: Model,
    settings: Settings,
    identity: dict[str, Any],
    start: Fit | Mapping[str, float] | None,
    executor: Executor | None,
) -> State:
    def fitted(values: Mapping[str, float] | None) -> Fit:
        alone = joint.terms[0].chosen if len(joint.terms) == 1 else None
        return fit(alone or joint.terms, model, start=values, tolerance=np.inf, executor=executor)

    if not isinstance(start, Fit):
        start = fitted(start)
    if start.names != model.names:
        raise InputError(f"start is a fit of {start.names}, but the model has {model.names}.")
    ours = all(start.identity.get(key) == identity[key] for key in ("parameters", "theory"))
    if model.accuracy and not (ours and _accurate_for(start, joint)):
        start = fitted(start.best_fit)
        ours = True
    centre = model.vector(start.best_fit)
    covariance = within_priors(model, start.covariance)
    accuracy = start.accuracy if model.accuracy else None

    nodes = None
    wanted = settings.surrogate
    wanted = model.theory.seconds > WORTH_A_SURROGATE if wanted is None else wanted
    if wanted and model.columns:
        rng = np.random.default_rng(settings.key())
        nodes = training.first_nodes(model, centre, covariance, rng)
    doubts = chi_squared_doubts(start) if any(t.form == "chi2" for t in joint.terms) else []
    doubts += start.doubts if ours else rejected_regions(model, centre, covariance, joint.lmax)
    return State(identity, centre, covariance, doubts, Attempt(nodes), accuracy=accuracy)


def _accurate_for(start: Fit, joint: Joint) -> bool:
    """Return whether a fit has found its theory's error for the data of this likelihood."""
    if start.accuracy is None or start.accuracy.error is None:
        return False
    if len(joint.terms) == 1 and (alone := joint.terms[0].chosen):
        fitted = [start.identity["data"], start.compression and digest_of(start.compression)]
        return digest_of(alone) in fitted
    digests = data_digest(joint.terms), selection_digest(joint.terms, joint.model)
    return digests == (start.identity["data"], start.identity["selection"])


def _review_old_accuracy(
    state: State, joint: Joint, model: Model, start: Fit | Mapping[str, float] | None
) -> None:
    """Warn if a checkpoint of format 1, whose theory was never checked, may be too rough."""
    if model.accuracy is None or state.accuracy is None:
        state.accuracy = None
    elif state.accuracy.error is None:
        known = start.accuracy if isinstance(start, Fit) else None
        rough = model.at_accuracy(state.accuracy)
        if known and known.level == state.accuracy.level and known.error is not None:
            state.accuracy = known
        elif (only := joint.terms[0].chosen) and feared_error(ChiSquared(only), rough) > GOAL:
            warn(
                "the checkpoint was begun with a rough theory, which it keeps, and whose error may "
                f"exceed {GOAL} sigma for these data. Delete it to sample with an accurate one."
            )
