"""Choosing the theory's numerical accuracy, so that the data cannot tell its error."""

import logging
import math
from collections.abc import Callable

import numpy as np

from ..._types import Array, Spectra
from ...sky.spectra import SPECTRA, stack_spectra
from ..accuracy import Accuracy
from ..joint import Joint
from ..likelihoods.base import ChiSquared
from ..model import Model
from .covariance import prior_terms
from .derivatives import Derivatives
from .least_squares import Minimum

logger = logging.getLogger(__name__)

GOAL = 0.1  # sigma
_ENOUGH = 0.9 * GOAL  # for the error at the anchor
_NEAR = 2.0  # sigma: within this of its anchor, a theory is as accurate as there


def choose_accuracy(
    joint: Joint,
    source: Derivatives,
    found: Minimum,
    current: Accuracy,
    *,
    keep: bool = False,
) -> Accuracy:
    """Return the `current` accuracy with its error at a minimum, or a better one if it needs that.

    The theory is called only if the error that it admits to could matter. To learn the error
    and change nothing, `keep` the current accuracy.
    """
    model = source.model
    theory = model.theory
    lmax = source.lmax
    point = found.anchor
    params = model.theory_params(point)
    state = source.value(point)
    objective = source.objective(joint)
    design = np.vstack([found.jacobian, np.diag(prior_terms(model, point)[1])])

    def size(error: Spectra) -> float:
        return objective.size(state, source.pack(error, np.zeros_like(point)))

    def bound(level: int, *, anchored: bool) -> float:
        fractions = theory.error_bound(level, lmax, anchored=anchored)
        return _feared(size, source.spectra(state), lmax, fractions)

    def whitened(result: dict[str, Array]) -> Array:
        return objective.residuals(source.pack(result, point))

    if current.error is not None and current.anchor:
        offset = point - np.array([current.anchor[name] for name in model.names])
        if np.linalg.norm(design @ offset) < _NEAR:
            return current
    error = bound(current.level, anchored=False)
    if error < GOAL and not theory.held_back(current.level, lmax):
        return Accuracy(current.level, current.anchor, error)

    level = max(current.level, 1)
    # A level that is too rough serves only to measure the next, which may be known to suffice.
    if level < theory.finest and bound(level, anchored=True) > _ENOUGH:
        level += bound(level + 1, anchored=True) < GOAL / 2
    yardstick = whitened(theory.yardstick(params, lmax, level))
    floor = bound(level, anchored=True)
    while floor > _ENOUGH and level < theory.finest:
        level += 1
        logger.info("These data may need a more accurate theory: trying level %d", level)
        finer = whitened(theory.yardstick(params, lmax, level))
        # Each level at least halves the error, so what is left is below what was mended.
        floor = min(bound(level, anchored=True), _bias(design, finer - yardstick))
        yardstick = finer

    error = math.hypot(floor, np.linalg.norm(objective.residuals(state) - yardstick))
    if error < GOAL or keep:
        return Accuracy(current.level, current.anchor, error)
    anchor = model.params(point)
    better = whitened(theory.anchored(level, model.for_theory(anchor)).compute(params, lmax))
    return Accuracy(level, anchor, math.hypot(floor, np.linalg.norm(better - yardstick)))


def accuracy_doubts(source: Derivatives, accuracy: Accuracy | None) -> list[str]:
    """Return a message if the theory could not be made accurate enough."""
    if accuracy is None or accuracy.error is None or accuracy.error < GOAL:
        return []
    cure = "It is at its highest level: fit fewer multipoles, or raise its accuracy settings."
    if accuracy.level == 0:
        cure = "The fit is of format 1, and was kept. Start afresh, and better will be chosen."
    elif settings := source.model.theory.held_back(accuracy.level, source.lmax):
        cure = f"Remove {' and '.join(settings)} from its settings, and better will be chosen."
    return [f"the theory's numerical error may reach {accuracy.error:.2g} sigma. {cure}"]


def feared_error(likelihood: ChiSquared, model: Model) -> float:
    """Return the error in sigma that the theory admits to anywhere, without calling it."""
    theory = model.theory
    compression = likelihood.compression

    def size(error: Spectra) -> float:
        return float(np.linalg.norm(likelihood.design @ compression.vector(error)))

    fractions = theory.error_bound(theory.level, likelihood.lmax, anchored=False)
    return _feared(size, compression.fiducial, likelihood.lmax, fractions)


def _feared(size: Callable[[Spectra], float], cmb: Spectra, lmax: int, fractions: Spectra) -> float:
    """Return the `size` in sigma of these fractional errors, independent between spectra."""
    power = dict(zip(SPECTRA, np.abs(stack_spectra(cmb, SPECTRA, lmax)), strict=True))
    sizes = []
    for name, fraction in fractions.items():
        scale = np.sqrt(power[2 * name[0]] * power[2 * name[1]])  # for TE, sqrt(TT EE)
        sizes.append(size({name: fraction * scale}))
    return math.hypot(*sizes)


def _bias(design: Array, change: Array) -> float:
    """Return the most that a change in the whitened mean of y moves any parameter, in sigma."""
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    return float(np.linalg.norm(change @ basis[: len(change)]))
