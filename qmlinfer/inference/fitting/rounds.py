"""The best fit, and the loop that makes it the fiducial."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import ProgressChoice, Spectra
from ...errors import InputError, warn
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...parallel import Executor
from ...progress import quiet, reported
from ...storage import fingerprint
from ..joint import identity_of, skies_of
from ..model import Model
from ..terms import Term, as_terms, estimators_of, with_compressions
from .diagnosis import decorrelation_advice, poor_fits
from .fiducials import first_compression, next_fiducial
from .fitter import Fitter, data_digest, held_data
from .result import Fit, Round

logger = logging.getLogger(__name__)


@reported
def fit(
    data: Any,
    model: Model,
    *,
    start: Mapping[str, float] | None = None,
    fiducial: Spectra | None = None,
    compression: Compression | Sequence[Compression | None] | None = None,
    select: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    max_rounds: int = 20,
    resume: Fit | None = None,
    on_round: Callable[[Fit], None] | None = None,
    executor: Executor | None = None,
    progress: ProgressChoice = None,
) -> Fit:
    """Find the parameters that minimise the chi-squared plus the Gaussian priors' terms.

    The chi-squared is that of y about its mean, with the covariance held at the fiducial
    (Tegmark 1997, equations 52 to 54). The theory's accuracy is raised until its error is under
    0.1 sigma, and any sizeable part of the priors that it rejects draws a warning.

    Parameters
    ----------
    data
        A compression is fitted once. An estimator is compressed, fitted and compressed again at
        the best fit, until that is the fiducial. A list of these and of other likelihoods (see
        `Term`) is fitted together.
    model
        The theory and priors.
    start
        Where to begin, if not at the model's reference values.
    fiducial, compression
        The spectra that weight the first round, by default the theory's at `start`; or that
        round's compression, if the estimator has already made it. With several estimators,
        give a list with a compression, or None, for each.
    select
        The rows to fit, as arguments of `Compression.select`: ``{"spectra": ["EE"], "lmax": 30}``.
    tolerance, max_rounds
        The drift from fiducial to best fit, in sigma, that ends the rounds (by default the
        estimator's own), and how many there may be.
    resume, on_round
        `on_round` receives each round's fit. To go on from a saved one, give it as `resume`, and
        its `unselected` compression (or the following round's) as `compression`; with several
        estimators, its `compressions`.
    executor
        Shares out the calls of a slow theory.
    progress
        False for no bar, or a function to call in its place: ``progress(label, done, total)``.
    """
    terms = as_terms(data, select)
    estimators = estimators_of(terms)
    if not estimators:
        if fiducial is not None or compression is not None:
            raise InputError("a compression's fiducial is fixed: fit an Estimator to change it.")
        tolerance = np.inf
        max_rounds = 1
    elif tolerance is None:
        tolerance = max(estimator.tolerance for estimator in estimators)
    if not (tolerance > 0 and max_rounds >= 1):
        raise InputError(f"tolerance = {tolerance} and max_rounds = {max_rounds} must be positive.")
    made = _given_compressions(terms, compression)
    skies_of(terms, model)  # refuses a misplaced parameter before the work

    point = model.vector(start)
    lmax = max(term.reach for term in terms)
    selection = fingerprint(_listed(select)) if select else selection_digest(terms, model)
    identity = model.identity(lmax) | {"selection": selection}
    fitter = Fitter(model, lmax, executor, identity, tolerance, max_rounds)
    rounds: list[Round] = []
    result = None
    if resume is not None:
        keys = dict.fromkeys([*identity, "foregrounds"])
        if changed := [key for key in keys if resume.identity.get(key) != identity.get(key)]:
            raise InputError(f"the fit to resume had other {' and '.join(changed)}: start afresh.")
        if len(made) < len(estimators):
            raise InputError("to resume a fit, give its last compression too.")
        rounds = resume.rounds
        fitter.adopt(resume.accuracy)
        terms = with_compressions(terms, [made[each] for each in estimators])
        if resume.identity["data"] == data_digest(terms):
            settled = resume.converged and rounds[-1].drift <= tolerance
            result = replace(resume, converged=settled, **held_data(terms))
            if fitter.is_last(rounds) and fitter.unchecked:
                # This is no new round, which would make `on_round` discard what rests on the fit.
                result = fitter.review_saved(result)

    report = progress or quiet
    while result is None or not fitter.is_last(rounds):
        report("Rounds of the fit", len(rounds), len(rounds) + 1)
        for each in estimators:
            if result is not None and not _has_settled(result, each, tolerance):
                spectra = next_fiducial(result, model, made[each])
                best = result.best_fit
                made[each] = first_compression(each, model, best, fiducial=spectra, terms=terms)
            elif each not in made:
                first = model.params(point)
                made[each] = first_compression(each, model, first, fiducial=fiducial, terms=terms)
        terms = with_compressions(terms, [made[each] for each in estimators])
        result = fitter.round(terms, point, rounds)
        rounds = result.rounds
        values = ", ".join(f"{name} = {value:.5g}" for name, value in result.best_fit.items())
        message = "Round %d: %s; chi^2 = %.1f; %.3g sigma from the fiducial"
        logger.info(message, len(rounds), values, result.chi2, rounds[-1].drift)
        if on_round:
            on_round(result)
    report("Rounds of the fit", len(rounds), len(rounds))

    if result.accuracy and result.accuracy.error is not None:
        logger.info("At level %d of accuracy, %s", result.accuracy.level, result.accuracy)
    unreported = [doubt for each in result.compressions for doubt in each.warnings]
    for doubt in [*unreported, *result.doubts]:
        warn(doubt)
    poor = poor_fits(result, model)
    if rounds[-1].drift > tolerance:
        advice = decorrelation_advice(model) if poor else ""
        warn(
            f"the fiducial did not converge: after {len(rounds)} round(s) the best fit is "
            f"{rounds[-1].drift:.3g} sigma from it, above the tolerance of {tolerance:g}. Allow "
            f"more rounds, or start nearer.{advice}"
        )
    elif not result.converged:
        warn(
            f"the fit did not converge: it stopped at {result.best_fit}, short of the minimum. "
            "Start nearer, or keep the priors to where the theory is smooth and defined."
        )
    for doubt in poor:
        warn(doubt)
    return result


def selection_digest(terms: list[Term], model: Model) -> str:
    """Return a digest of which likelihoods and rows are fitted. `data_digest` covers the y."""
    if len(terms) == 1 and (terms[0].estimator or terms[0].form == "chi2"):
        return fingerprint(_listed(terms[0].selection))
    lmax = max(term.reach for term in terms)
    others = [identity_of(t, model, lmax) for t in terms if not (t.estimator or t.whole)]
    return fingerprint([[term.form, _listed(term.selection)] for term in terms], others)


def _has_settled(result: Fit, estimator: Estimator, tolerance: float) -> bool:
    """Tell whether one of several estimators is within its share of the tolerance."""
    count = len(estimators_of(result.likelihoods))
    pairs = zip(result.terms, result.likelihoods, strict=False)
    squares = sum(score.drift**2 for score, term in pairs if term.estimator is estimator)
    return count > 1 and count * squares < tolerance**2


def _given_compressions(terms: list[Term], given: Any) -> dict[Estimator, Compression]:
    """Return the first compression of each estimator that has one."""
    made = {t.estimator: t.compression for t in terms if t.estimator and t.compression}
    if given is not None:
        estimators = estimators_of(terms)
        given = given if isinstance(given, list | tuple) else [given]
        if len(given) != len(estimators):
            raise InputError(
                f"there are {len(estimators)} estimators, but {len(given)} compression(s). Give a "
                "list with one, or None, for each."
            )
        made |= {key: each for key, each in zip(estimators, given, strict=True) if each}
    for estimator, compression in made.items():
        _require_same_multipoles(compression, estimator)
    return made


def _listed(value: Any) -> Any:
    """Return a selection in the plain types of JSON."""
    if isinstance(value, Mapping):
        return {key: _listed(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return sorted(value)
    return value


def _require_same_multipoles(compression: Compression, estimator: Estimator) -> None:
    for key in ("lmin", "lmax", "lmax_signal"):
        if getattr(compression, key) != getattr(estimator, key):
            raise InputError(
                f"the compression has {key} = {getattr(compression, key)}, but the estimator has "
                f"{getattr(estimator, key)}. Give one that this estimator made, with all its rows."
            )
