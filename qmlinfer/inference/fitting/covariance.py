"""The parameters' Fisher errors, from the data and the Gaussian priors."""

import numpy as np

from ..._types import Array
from ..model import Model
from ..priors import Normal

# A flat prior counts as a Gaussian this many times wider, so that errors are always finite.
_FLAT = 1e5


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


def parameter_covariance(jacobian: Array, weights: Array) -> Array:
    """Return the inverse of ``jacobian.T @ jacobian + diag(weights**2)``, without forming it.

    With the Jacobian of the whitened mean of y, the first term is the parameters' Fisher matrix
    (Tegmark 1997, equation 5). The second is the Gaussian priors'.
    """
    design = np.vstack([jacobian, np.diag(weights)])
    scale = np.linalg.norm(design, axis=0)
    root = np.linalg.inv(np.linalg.qr(design / scale, mode="r")) / scale[:, None]
    return root @ root.T


def within_priors(model: Model, covariance: Array) -> Array:
    """Return the covariance with no direction wider than the priors."""
    scale = np.outer(model.widths, model.widths)
    variances, axes = np.linalg.eigh(covariance / scale)
    variances = np.maximum(variances, 1e-15 * variances.max())
    return (axes * np.minimum(variances, 1)) @ axes.T * scale
