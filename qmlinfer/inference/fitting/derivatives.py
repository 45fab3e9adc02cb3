"""Spectra and their derivatives, from as few calls of the theory as possible."""

import logging
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...parallel import Executor
from ...sky.spectra import SPECTRA, stack_spectra
from ...theory.base import Theory
from ..joint import Joint
from ..model import Model
from .covariance import parameter_covariance, prior_terms
from .objective import Objective
from .rejections import cause

logger = logging.getLogger(__name__)

_MULTIPLES = np.array([1, -1, 2, -2, 3, -3, 4, -4])  # of a step, in the order of their use
# The noise allowed in a derivative, as a share of the part that no other parameter can mimic.
# It adds its square to the Fisher matrix, so errors come out about 1% small.
_NOISE = 0.15


class Stencil(NamedTuple):
    """A step in one parameter, and how many points besides the centre give the derivative."""

    step: float
    points: int


class Difference(NamedTuple):
    """The polynomial through a stencil's spectra.

    Attributes
    ----------
    slope
        Its derivative at the centre.
    ripple
        Its highest term, scaled so that if it is all noise it is that of one call of the theory.
    gain
        The noise of the slope over that of one call.
    """

    stencil: Stencil
    slope: Array
    ripple: Array
    gain: float


class Linearised(NamedTuple):
    """The theory about a point.

    Attributes
    ----------
    state, slopes
        The state (see `Derivatives`), and its derivatives along a first axis of length ndim.
    residuals, jacobian
        The whitened residuals, and the derivatives of the whitened mean, shape (dof, ndim).
    steps, noise
        The step in each parameter, and the theory's noise in sigma if any step had to allow for it.
    blurred
        The parameters whose derivatives are noisy at every step.
    """

    state: Array
    slopes: Array
    residuals: Array
    jacobian: Array
    steps: Array
    noise: float
    blurred: list[str]


class Derivatives:
    """A model's states: vectors of the six spectra, the derived parameters and the free ones.

    The theory is computed once for each value of its own parameters.

    Attributes
    ----------
    names
        The spectra that the theory gives; the others are zero.
    """

    def __init__(self, model: Model, lmax: int, executor: Executor | None) -> None:
        self.model = model
        self.lmax = lmax
        self.executor = executor
        self.names: list[str] = []
        self._derived: list[str] = []
        self._known: dict[bytes, Array | None] = {}

    def values(self, points: Iterable[Array]) -> list[Array | None]:
        """Return the state at each point, or None where the theory rejects it."""
        keyed = [(point[self.model.columns].tobytes(), point) for point in points]
        if new := {key: point for key, point in keyed if key not in self._known}:
            wanted = np.array(list(new.values()))
            spectra, derived, valid = self.model.predict(wanted, self.lmax, self.executor)
            self.names = self.names or list(spectra)
            self._derived = self._derived or list(derived)
            outputs = spectra | derived
            for i, key in enumerate(new):
                result = {name: value[i] for name, value in outputs.items()}
                self._known[key] = self._outputs(result) if valid[i] else None
        found = ((self._known[key], point) for key, point in keyed)
        return [None if each is None else np.concatenate([each, point]) for each, point in found]

    def value(self, point: Array) -> Array:
        """Return the state at a point that the theory must not reject."""
        if (stacked := self.values([point])[0]) is None:
            self.model.spectra(self.model.params(point), self.lmax)  # raises, with the reason
            raise InputError(f"the theory sometimes rejects {self.model.params(point)}.")
        return stacked

    def pack(self, result: Mapping[str, Any], point: Array) -> Array:
        """Return a result of the theory as a state. What it lacks is zero."""
        return np.concatenate([self._outputs(result), point])

    def _outputs(self, result: Mapping[str, Any]) -> Array:
        spectra = {name: result[name] for name in self.names if name in result}
        derived = [result.get(name, 0.0) for name in self._derived]
        return np.concatenate([stack_spectra(spectra, SPECTRA, self.lmax).ravel(), derived])

    def spectra(self, states: Array) -> dict[str, Array]:
        """Return the named spectra in states of shape (..., size)."""
        length = self.lmax + 1
        starts = {name: SPECTRA.index(name) * length for name in self.names}
        return {name: states[..., start : start + length] for name, start in starts.items()}

    def unpack(self, states: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the spectra and all the parameters in states of shape (n, size)."""
        ndim = len(self.model.names)
        derived = states[:, len(SPECTRA) * (self.lmax + 1) : -ndim].T
        params = self.model.by_name(states[:, -ndim:])
        return self.spectra(states), params | dict(zip(self._derived, derived, strict=True))

    def objective(self, joint: Joint) -> Objective:
        """Return some likelihoods as a function of the state."""
        return Objective(joint, self.unpack)

    def at(self, point: Array, objective: Objective, *, rough: bool = False) -> Linearised:
        """Return the spectra and their derivatives, with steps that stand above the theory's noise.

        They are of second order, also at a prior's edge; if `rough`, of first at half the cost.
        """
        model = self.model
        low, high = model.bounds
        usual = map(model.theory.step, model.names, point, model.widths)
        steps = np.array(list(usual))
        for i in map(model.names.index, model.fast):
            steps[i] = Theory.step(model.theory, model.names[i], point[i], model.widths[i])
        steps = np.minimum(steps, (high - low) / 5)
        stencils = {i: Stencil(step, 1 if rough else 2) for i, step in enumerate(steps)}
        found = self._differences(point, stencils)
        state = self.value(point)
        objective.require_possible(state)
        blurred = [] if rough else self._outgrow_noise(point, objective, found)

        slopes = np.array([each.slope for each in found.values()])
        used = np.array([each.stencil.step for each in found.values()])
        noisy = [i for i in found if used[i] > steps[i] or i in blurred]
        noise = max((objective.size(state, found[i].ripple) for i in noisy), default=0.0)
        for i in noisy:
            logger.debug("The theory's noise needs a step of %.2g in %s", used[i], model.names[i])
        residuals, jacobian = objective.linearised(state, slopes, used)
        names = [model.names[i] for i in blurred]
        return Linearised(state, slopes, residuals, jacobian, used, noise, names)

    def _outgrow_noise(
        self, point: Array, objective: Objective, found: dict[int, Difference]
    ) -> list[int]:
        """Lengthen the steps in `found` to beat the theory's noise; return those still noisy."""
        model = self.model
        low, high = model.bounds
        longest = np.minimum(model.widths, (high - low) / 5)
        weights = prior_terms(model, point)[1]
        state = self.value(point)

        def slope_noise(difference: Difference) -> float:
            """Return the most noise there can be in a slope, in sigma for a unit parameter."""
            if not difference.slope[: -len(point)].any():  # the step may be lost in rounding
                return np.inf
            return objective.size(state, difference.ripple) * difference.gain

        while True:
            # Noise makes the errors look small, so they are worked out afresh each time.
            slopes = np.array([each.slope for each in found.values()])
            steps = np.array([each.stencil.step for each in found.values()])
            jacobian = objective.linearised(state, slopes, steps)[1]
            sigma = np.sqrt(np.diag(parameter_covariance(jacobian, weights)))
            sigma = np.minimum(sigma, model.widths)
            noise = {i: slope_noise(found[i]) for i in model.columns}
            excess = {i: noise[i] * sigma[i] / _NOISE for i in noise}
            wanted = {i: _next_stencil(found[i].stencil, excess[i], longest[i]) for i in noise}
            wanted = {i: new for i, new in wanted.items() if new != found[i].stencil}
            if not wanted:
                return [i for i in excess if 2 < excess[i] < np.inf]
            for i, new in self._differences(point, wanted).items():
                # A longer step tames noise, but only shows more of a true curve.
                tamed = slope_noise(new) <= 0.8 * noise[i]
                if tamed or new.stencil.step == found[i].stencil.step:
                    found[i] = new
                else:
                    longest[i] = new.stencil.step / 2

    def _differences(self, point: Array, stencils: Mapping[int, Stencil]) -> dict[int, Difference]:
        """Return the difference in each parameter that has a stencil, by its index."""
        low, high = self.model.bounds
        choices = {}
        for i, stencil in stencils.items():
            near = point + np.outer(_MULTIPLES * stencil.step, np.eye(len(point))[i])
            choices[i] = near[(low[i] <= near[:, i]) & (near[:, i] <= high[i])]
        # One batch keeps all the workers busy.
        self.values([point, *(p for i in stencils for p in choices[i][: stencils[i].points])])
        return {i: self._difference(point, i, stencils[i], choices[i]) for i in stencils}

    def _difference(self, point: Array, i: int, stencil: Stencil, choices: Array) -> Difference:
        centre = self.value(point)
        accepted = (p for p in choices if self.values([p])[0] is not None)
        used = list(islice(accepted, stencil.points))
        if not used:
            raise InputError(
                f"the theory rejects every step in {self.model.names[i]} away from "
                f"{self.model.params(point)} ({cause(self.model, choices[0], self.lmax)}). "
                "Start elsewhere, or narrow the prior."
            )
        offsets = np.array([0, *(p[i] - point[i] for p in used)]) / stencil.step
        changes = np.array([self.value(p) - centre for p in used])
        # Row k turns the values into the polynomial's coefficient of offset^k.
        weights = np.linalg.inv(np.vander(offsets, increasing=True))
        slope = np.tensordot(weights[1, 1:], changes, 1) / stencil.step
        ripple = np.tensordot(weights[-1, 1:], changes, 1) / np.linalg.norm(weights[-1])
        gain = float(np.linalg.norm(weights[1])) / stencil.step
        # Two points show no noise.
        return Difference(stencil, slope, ripple * (len(used) > 1), gain)


def noise_doubts(blurred: list[str]) -> list[str]:
    """Return a message for each parameter whose derivative no step could free from noise."""
    return [
        f"the theory is not smooth in {name}, and its noise may make the Fisher errors too small. "
        "Raise the theory's accuracy, or take the errors from a chain."
        for name in blurred
    ]


def _next_stencil(stencil: Stencil, excess: float, longest: float) -> Stencil:
    """Return what to try next, for a slope that may have `excess` times too much noise."""
    if not excess > 1:
        return stencil
    if stencil.points < 4:  # three points cannot tell noise from curvature, but five can
        return Stencil(stencil.step, 4)
    # Powers of two let later rounds find the same points, already computed.
    factor = 2 ** np.ceil(np.log2(min(excess, 8)))
    if np.isinf(excess):  # a step that was lost in rounding must become many times the rounding
        factor = 128
    return Stencil(max(min(factor * stencil.step, longest), stencil.step), 4)
