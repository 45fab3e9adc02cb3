"""The best fit, and the loop that makes it the fiducial."""

import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..._types import Array, Spectra
from ...errors import InputError, QMLWarning, warn
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...parallel import Executor
from ...sky.spectra import SPECTRA, stack_spectra
from ...storage import fingerprint
from ..model import Model
from .fitter import Fitter, physical
from .result import Fit, Round

logger = logging.getLogger(__name__)

# Low, because the chi-squared of few modes has a longer tail than its namesake.
_POOR_FIT = 1e-4


def fit(
    data: Compression | Estimator,
    model: Model,
    *,
    start: Mapping[str, float] | None = None,
    fiducial: Spectra | None = None,
    compression: Compression | None = None,
    select: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    max_rounds: int = 20,
    resume: Fit | None = None,
    on_round: Callable[[Fit], None] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Find the parameters that minimise the chi-squared plus the Gaussian priors' terms.

    The chi-squared is that of y about its mean, with the covariance held at the fiducial
    (Tegmark 1997, equations 52 to 54). The theory's accuracy is raised until its error is under
    0.1 sigma, and any sizeable part of the priors that it rejects draws a warning.

    Parameters
    ----------
    data
        A compression is fitted once. An estimator is compressed, fitted and compressed again at
        the best fit, until that is the fiducial.
    model
        The theory and priors.
    start
        Where to begin, if not at the model's reference values.
    fiducial, compression
        The spectra that weight the first round, by default the theory's at `start`; or that
        round's compression, if the estimator has already made it.
    select
        The rows to fit, as arguments of `Compression.select`: ``{"spectra": ["EE"], "lmax": 30}``.
    tolerance, max_rounds
        The drift from fiducial to best fit, in sigma, that ends the rounds (by default the
        estimator's own), and how many there may be.
    resume, on_round
        `on_round` receives each round's fit. To go on from a saved one, give it as `resume`, and
        its `unselected` compression (or the following round's) as `compression`.
    executor
        Shares out the calls of a slow theory.
    """
    if not isinstance(data, Compression | Estimator):
        raise InputError(f"fit needs a Compression or an Estimator, not a {type(data).__name__}.")
    if isinstance(data, Compression):
        if fiducial is not None or compression is not None:
            raise InputError("a compression's fiducial is fixed: fit an Estimator to change it.")
        compression = data
        tolerance = np.inf
        max_rounds = 1
    elif tolerance is None:
        tolerance = data.tolerance
    if not (tolerance > 0 and max_rounds >= 1):
        raise InputError(f"tolerance = {tolerance} and max_rounds = {max_rounds} must be positive.")
    if compression is not None and isinstance(data, Estimator):
        _require_same_multipoles(compression, data)

    point = model.vector(start)
    lmax = data.lmax_signal
    identity = model.identity(lmax) | {"selection": fingerprint(_listed(select or {}))}
    fitter = Fitter(model, lmax, executor, select, identity, tolerance, max_rounds)
    rounds: list[Round] = []
    result = None
    if resume is not None:
        if changed := [key for key in identity if resume.identity.get(key) != identity[key]]:
            raise InputError(f"the fit to resume had other {' and '.join(changed)}: start afresh.")
        if compression is None:
            raise InputError("to resume a fit, give its last compression too.")
        rounds = resume.rounds
        fitter.adopt(resume.accuracy)
        if resume.identity["data"] == fingerprint(compression.y):
            settled = resume.converged and rounds[-1].drift <= tolerance
            chosen = compression.select(**select) if select else compression
            result = replace(resume, compression=chosen, unselected=compression, converged=settled)
            if fitter.is_last(rounds) and fitter.unchecked:
                # This is no new round, which would make `on_round` discard what rests on the fit.
                result = fitter.review_saved(result)

    while result is None or not fitter.is_last(rounds):
        if isinstance(data, Estimator) and result is not None:
            compression = _compress_quietly(data, _next_fiducial(result))
        elif isinstance(data, Estimator) and compression is None:
            if fiducial is None:
                fiducial = physical(model.spectra(model.params(point), lmax), lmax)
            compression = _compress_quietly(data, fiducial)
        assert compression is not None
        result = fitter.round(compression, point, rounds)
        rounds = result.rounds
        values = ", ".join(f"{name} = {value:.5g}" for name, value in result.best_fit.items())
        message = "Round %d: %s; chi^2 = %.1f; %.3g sigma from the fiducial"
        logger.info(message, len(rounds), values, result.chi2, rounds[-1].drift)
        if on_round:
            on_round(result)

    if result.accuracy and result.accuracy.error is not None:
        logger.info("At level %d of accuracy, %s", result.accuracy.level, result.accuracy)
    unreported = result.unselected.warnings if isinstance(data, Estimator) else []
    for doubt in [*unreported, *result.doubts]:
        warn(doubt)
    if rounds[-1].drift > tolerance:
        warn(
            f"the fiducial did not converge: after {len(rounds)} round(s) the best fit is "
            f"{rounds[-1].drift:.3g} sigma from it, above the tolerance of {tolerance:g}. Allow "
            "more rounds, or start nearer."
        )
    elif not result.converged:
        warn(
            f"the fit did not converge: it stopped at {result.best_fit}, short of the minimum. "
            "Start nearer, or keep the priors to where the theory is smooth and defined."
        )
    if result.dof > 0 and (chance := chdtrc(result.dof, result.chi2)) < _POOR_FIT:
        warn(
            f"the fit is poor: chi^2 = {result.chi2:.1f} for {result.dof} degrees of freedom has "
            f"a chance of {chance:.1g}. Check the beam, noise, theory, priors and `ref` values."
        )
    return result


def _compress_quietly(estimator: Estimator, fiducial: Spectra) -> Compression:
    """Compress, logging rather than raising the doubts that a better fiducial may remove."""
    with warnings.catch_warnings(record=True, action="always", category=QMLWarning) as caught:
        compression = estimator.compress(fiducial)
    for each in caught:
        if str(each.message) in compression.warnings:
            logger.debug("At this fiducial, %s", each.message)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return compression


def _next_fiducial(result: Fit) -> dict[str, Array]:
    """Return the best fit, or a step towards it if the rounds have been swinging to and fro."""
    points = np.array([list(one.best_fit.values()) for one in result.rounds])
    moves = np.diff(points, axis=0) / list(result.sigma.values())
    swings = np.sum(moves[1:] * moves[:-1], axis=1) < -0.5 * np.sum(moves[:-1] ** 2, axis=1)
    share = 1 / (1 + swings.sum())
    lmax = result.compression.lmax_signal
    old = stack_spectra(result.compression.fiducial, SPECTRA, lmax)
    new = stack_spectra(physical(result.spectra, lmax), SPECTRA, lmax)
    return dict(zip(SPECTRA, share * new + (1 - share) * old, strict=True))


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
