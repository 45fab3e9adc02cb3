"""A list of likelihoods as a least-squares problem in the theory's outputs."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...theory.microwave.terms import Params
from ..joint import Joint, Part
from ..likelihoods.base import ChiSquared

_SHORT = 1 / 16  # of a change, over which the residuals are taken to be straight
_STEP = 1e-3  # for a function's curvature, in the priors' widths
_FLATTEST = 1e-8  # curvature of a function, in the same units


class Objective:
    """-2 ln L of a state: a vector of the CMB's spectra and of every parameter.

    It is cheap beside the theory, so it is differentiated along the theory's own derivatives.
    `unpack` turns states, shape (n, size), into spectra and parameters by name.
    """

    def __init__(self, joint: Joint, unpack: Callable[[Array], tuple[Spectra, Params]]) -> None:
        self._model = joint.model
        self._unpack = unpack
        self._squares = [part for part in joint.parts if part.term.form != "function"]
        self._functions = [part for part in joint.parts if part.term.form == "function"]

    def residuals(self, state: Array) -> Array:
        """Return the whitened residuals of all terms but the functions."""
        at = self._unpack(state[None])
        return np.concatenate([[], *(part.residuals(*at)[0] for part in self._squares)])

    def penalty(self, states: Array) -> Array:
        """Return the functions' -2 ln L for states of shape (n, size)."""
        at = self._unpack(states)
        values = (-2 * part.log_likelihood(*at) for part in self._functions)
        return sum(values, np.zeros(len(states)))

    def require_possible(self, state: Array) -> None:
        """Refuse to start from a state whose likelihood is zero."""
        cmb, params = self._unpack(state[None])
        for part in (*self._squares, *self._functions):
            if not np.isfinite(part.log_likelihood(cmb, params)).all():
                where = ", ".join(f"{name} = {params[name][0]:g}" for name in self._model.names)
                raise InputError(
                    f"the likelihood {part.term.name} is zero at {where}. Start elsewhere."
                )

    def response(self, state: Array, slopes: Array, steps: Array | float = 1.0) -> Array:
        """Return the fall in the residuals along each of `slopes`, shape (dof, n).

        A slope times its step must be a small change in the state.
        """
        blocks = [self._response(part, state, slopes, steps) for part in self._squares]
        return np.concatenate([np.empty((0, len(slopes))), *blocks])

    def size(self, state: Array, change: Array) -> float:
        """Return a small change in the state, in sigma."""
        return float(np.linalg.norm(self.response(state, change[None])))

    def linearised(self, state: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        """Return r and J such that -2 ln L is a constant plus |r - J step|^2, nearby."""
        residuals = self.residuals(state)
        jacobian = self.response(state, slopes, steps)
        if not self._functions:
            return residuals, jacobian
        widths = self._model.widths
        slope, curvature = self._parabola(state, slopes)
        values, axes = np.linalg.eigh(curvature)
        root = np.sqrt(np.maximum(values, _FLATTEST))
        rows = root[:, None] * axes.T / widths
        return np.r_[residuals, -slope @ axes / root], np.vstack([jacobian, rows])

    def _response(self, part: Part, state: Array, slopes: Array, steps: Array | float) -> Array:
        likelihood = part.likelihood
        if part.plain and isinstance(likelihood, ChiSquared) and not likelihood.simulations:
            return likelihood.design @ likelihood.compression.vector(self._unpack(slopes)[0]).T
        lengths = _SHORT * np.reshape(steps, (-1, 1))
        states = np.vstack([state - lengths * slopes, state + lengths * slopes, state])
        *sides, centre = np.split(
            part.residuals(*self._unpack(states)), [len(slopes), 2 * len(slopes)]
        )
        # Where the likelihood is zero on one side, the other gives the slope.
        possible = np.isfinite(sides).all(axis=-1, keepdims=True)
        behind, ahead = np.where(possible, sides, centre)
        return ((behind - ahead) / lengths / np.maximum(possible.sum(axis=0), 1)).T

    def _parabola(self, state: Array, slopes: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of the functions' -ln L, in priors' widths."""
        model = self._model
        ndim = len(slopes)
        point = state[-ndim:]
        low, high = model.bounds
        margin = 1.01 * _STEP * model.widths
        inwards = (np.clip(point, low + margin, high - margin) - point) / model.widths

        def at(offsets: Array) -> Array:
            values = self.penalty(state + (inwards + _STEP * offsets) * model.widths @ slopes) / 2
            if not np.isfinite(values).all():
                raise InputError(
                    f"a function's likelihood is zero right beside {model.params(point)}, so the "
                    "fit cannot follow its slope. Put sharp limits in the priors."
                )
            return values

        axes = np.eye(ndim)
        centre = at(np.zeros((1, ndim)))[0]
        ahead = at(axes)
        behind = at(-axes)
        bends = ahead + behind - 2 * centre
        curvature = np.diag(bends)
        for i, j in combinations(range(ndim), 2):
            diagonal = at(np.outer([1, -1], axes[i] + axes[j])).sum() - 2 * centre
            curvature[i, j] = curvature[j, i] = (diagonal - bends[i] - bends[j]) / 2
        curvature /= _STEP**2
        return (ahead - behind) / (2 * _STEP) - curvature @ inwards, curvature
