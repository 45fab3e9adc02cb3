"""Gauss-Newton minimisation of the chi-squared, within the priors."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..._types import Array
from ..joint import Joint
from .covariance import prior_terms
from .derivatives import Derivatives

_MOST_STEPS = 100
_FIRST_RADIUS = 4.0  # of the trust region, in the priors' widths


class Minimum(NamedTuple):
    """The best `point`, reached by a last small linear step from the `anchor`.

    `state` is the theory there (see `Derivatives`).
    `jacobian`, shape (dof, ndim), holds the derivatives of the whitened mean of y. Those in the
    `blurred` parameters are spoilt by the theory's noise.
    """

    point: Array
    anchor: Array
    state: Array
    jacobian: Array
    converged: bool
    blurred: list[str]


def minimise(joint: Joint, source: Derivatives, start: Array, *, far: bool) -> Minimum:
    """Minimise chi^2 plus the Gaussian priors' terms, in a box-shaped trust region.

    chi^2 is minus twice the exponent of Tegmark 1997, equation 54. Once whitened it is a sum of
    squares, so each step solves a linear least-squares problem.

    If the start may be `far` from the minimum, a slow theory begins with rough derivatives.
    """
    model = source.model
    low, high = model.bounds
    objective = source.objective(joint)

    def cost(point: Array, state: Array) -> float:
        residuals = np.r_[objective.residuals(state), prior_terms(model, point)[0]]
        return float(residuals @ residuals + objective.penalty(state[None])[0])

    def advance(point: Array, design: Array, residual: Array, reach: Array) -> Array:
        """Return the minimum of the linear problem within `reach` of the point."""
        scale = np.linalg.norm(design, axis=0)
        box = np.maximum(low - point, -reach) * scale, np.minimum(high - point, reach) * scale
        step = lsq_linear(design / scale, residual, box, method="bvls").x / scale
        return np.clip(point + step, low, high)

    point = start
    radius = _FIRST_RADIUS
    rough = far and model.slow
    for steps_left in reversed(range(_MOST_STEPS)):
        local = source.at(point, objective, rough=rough)
        design = np.vstack([local.jacobian, np.diag(prior_terms(model, point)[1])])
        residual = np.r_[local.residuals, prior_terms(model, point)[0]]
        target = advance(point, design, residual, np.full(len(point), np.inf))
        distance = np.linalg.norm(design @ (target - point))  # in sigma
        # Noise of n sigma in the theory is about 3 n in a difference of chi^2, and hides any
        # smaller fall.
        hidden = min(np.sqrt(6 * local.noise), 1)
        enough = max(0.1 if model.slow else 1e-4, hidden)
        # The last step is taken on trust, so it must be short also where the data say nothing.
        short = np.maximum(0.1 * model.widths, local.steps if local.noise else 0)
        arrived = distance < enough and np.all(np.abs(target - point) < short)
        if rough and distance < 1:
            rough = False
            continue
        if arrived or not steps_left:
            break

        gain = 0.0  # the fall in chi^2 over that foreseen
        while gain <= 0 and radius > 1e-12:
            trial = advance(point, design, residual, radius * model.widths)
            change = design @ (trial - point)
            if np.linalg.norm(change) < enough / 10:
                break
            if (values := source.values([trial])[0]) is not None:
                fall = np.nan_to_num(cost(point, local.state) - cost(trial, values), neginf=-1)
                gain = fall / max(change @ (2 * residual - change), 1e-300)
            length = np.max(np.abs(trial - point) / model.widths)
            radius = length / 3 if gain < 0.25 else max(radius, 2 * length * (gain > 0.7))
        if gain > 0:
            point = trial
            rough = rough and bool(distance > 10)
        elif rough:
            radius = _FIRST_RADIUS
            rough = False
        else:
            break  # what is left is hidden by the theory's numerical noise, or forbidden by it

    best = target if arrived else point
    state = local.state + (best - point) @ local.slopes
    # If short steps gain nothing the slope is nil, however far a flat direction seems to lead.
    near = advance(point, design, residual, 0.1 * model.widths) - point
    converged = bool(arrived or np.linalg.norm(design @ near) < 0.3)
    return Minimum(best, point, state, local.jacobian, converged, local.blurred)
