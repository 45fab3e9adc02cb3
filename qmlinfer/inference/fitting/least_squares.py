"""Gauss-Newton minimisation of the chi-squared, within the priors."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..._types import Array
from ..likelihoods.base import ChiSquared, require_overlap
from ..model import Model
from ..priors import Normal
from .derivatives import Derivatives

# A flat prior counts as a Gaussian this many times wider, so that errors are always finite.
_FLAT = 1e5
_MOST_STEPS = 100


class Minimum(NamedTuple):
    """The best `point`, reached by a last small linear step from the `anchor`.

    `jacobian`, shape (dof, ndim), holds the derivatives of the whitened mean of y.
    """

    point: Array
    anchor: Array
    spectra: dict[str, Array]
    jacobian: Array
    converged: bool


def prior_terms(model: Model, point: Array) -> tuple[Array, Array]:
    """Return the priors as further data: their whitened residuals at `point`, and 1 / sigma."""
    rows = [
        ((prior.loc - x) / prior.scale, 1 / prior.scale)
        if isinstance(prior, Normal)
        else (0.0, 1 / (_FLAT * prior.width))
        for x, prior in zip(point, model.priors.values(), strict=True)
    ]
    residuals, weights = np.array(rows).T
    return residuals, weights


def whitened_jacobian(likelihood: ChiSquared, source: Derivatives, slopes: Array) -> Array:
    """Return the derivatives of the whitened mean of y, shape (dof, ndim)."""
    require_overlap(likelihood.compression, source.spectra(slopes))
    return likelihood.design @ likelihood.compression.vector(source.spectra(slopes)).T


def parameter_covariance(jacobian: Array, weights: Array) -> Array:
    """Return the inverse of ``jacobian.T @ jacobian + diag(weights**2)``, without forming it."""
    design = np.vstack([jacobian, np.diag(weights)])
    scale = np.linalg.norm(design, axis=0)
    root = np.linalg.inv(np.linalg.qr(design / scale, mode="r")) / scale[:, None]
    return root @ root.T


def minimise(likelihood: ChiSquared, source: Derivatives, start: Array, *, far: bool) -> Minimum:
    """Minimise chi^2 plus the Gaussian priors' terms, in a box-shaped trust region.

    If the start may be `far` from the minimum, a slow theory begins with rough derivatives.
    """
    model, (low, high) = source.model, source.model.bounds

    def residuals(point: Array, stacked: Array) -> Array:
        mean = likelihood.design @ likelihood.compression.vector(source.spectra(stacked))
        return np.r_[likelihood.data - mean, prior_terms(model, point)[0]]

    def advance(point: Array, design: Array, residual: Array, reach: Array) -> Array:
        scale = np.linalg.norm(design, axis=0)
        box = np.maximum(low - point, -reach) * scale, np.minimum(high - point, reach) * scale
        step = lsq_linear(design / scale, residual, box, method="bvls").x / scale
        return np.clip(point + step, low, high)

    point, radius, rough = start, 4.0, far and model.slow
    for steps_left in reversed(range(_MOST_STEPS)):
        stacked, slopes = source.at(point, rough=rough)
        jacobian = whitened_jacobian(likelihood, source, slopes)
        design = np.vstack([jacobian, np.diag(prior_terms(model, point)[1])])
        residual = residuals(point, stacked)
        target = advance(point, design, residual, np.full(len(point), np.inf))
        distance = np.linalg.norm(design @ (target - point))  # in sigma
        # The last step is taken on trust, so it must be short also where the data say nothing.
        enough = 0.1 if model.slow else 1e-4
        arrived = distance < enough and np.all(np.abs(target - point) < 0.1 * model.widths)
        if rough and distance < 1:
            rough = False
            continue
        if arrived or not steps_left:
            break

        gain = 0.0
        while gain <= 0 and radius > 1e-12:
            trial = advance(point, design, residual, radius * model.widths)
            change = design @ (trial - point)
            if np.linalg.norm(change) < enough / 10:
                break
            if (values := source.values([trial])[0]) is not None:
                fall = residual @ residual - np.sum(residuals(trial, values) ** 2)
                gain = fall / max(change @ (2 * residual - change), 1e-300)
            length = np.max(np.abs(trial - point) / model.widths)
            radius = length / 3 if gain < 0.25 else max(radius, 2 * length * (gain > 0.7))
        if gain > 0:
            point, rough = trial, rough and bool(distance > 10)
        elif rough:
            radius, rough = 4.0, False
        else:
            break  # what is left is hidden by the theory's numerical noise, or forbidden by it

    best = target if arrived else point
    spectra = source.spectra(stacked + np.tensordot(best - point, slopes, 1))
    # If short steps gain nothing the slope is nil, however far a flat direction seems to lead.
    near = advance(point, design, residual, 0.1 * model.widths) - point
    return Minimum(best, point, spectra, jacobian, bool(np.linalg.norm(design @ near) < 0.3))
