"""Where the constant-covariance chi-squared is a poor guide."""

import numpy as np

from ..._types import Array
from ...errors import warn
from ...estimator.result import Compression
from .result import Fit

# With n modes, the mean of the true posterior lies about sqrt(8 / n) sigma from the Gaussian's.
_FEW_MODES = 100
_CURE = "Use the exact or the Hamimeche-Lewis likelihood, or calibrate the fit on simulations."


def effective_modes(skew: Array) -> Array:
    """Return roughly how many modes of the sky lie behind each parameter.

    This is the n for which measuring the variance of n Gaussian numbers is equally skewed.
    """
    return np.maximum(skew, 1e-6) ** -2


def skewness(compression: Compression, jacobian: Array, covariance: Array) -> Array:
    """Return what one chi-squared adds to each parameter's skew.

    `jacobian` holds the derivatives of the whitened mean of y, shape (dof, ndim).
    """
    ell = compression.ell
    noise = compression.covariance
    shifts = jacobian @ covariance / np.sqrt(np.diag(covariance))  # one sigma in each parameter
    weights = compression.whitener.T @ shifts
    information = np.zeros((ell.max() + 1, len(covariance)))
    np.add.at(information, ell, weights * (noise @ weights))

    # A cut sky shares a multipole's modes with its neighbours, as their correlations show.
    names = np.array([name for name, _ in compression.rows])
    sigma = np.sqrt(np.maximum(np.diag(noise), 1e-290))
    shared = np.ones(len(information))
    np.maximum.at(shared, ell, (noise * (names[:, None] == names)) @ (1 / sigma) / sigma)
    modes = 2 * np.arange(len(shared)) + 1
    first, last = compression.bands.T
    modes[ell] = (last + 1) ** 2 - first**2
    return np.sum(np.abs(information) ** 1.5 / np.sqrt(modes / shared)[:, None], axis=0)


def chi_squared_doubts(fit: Fit) -> list[str]:
    """Return a message for each parameter whose chi-squared posterior should not be trusted."""
    doubts = []
    drift = max([fit.rounds[-1].drift, *(each.drift for each in fit.terms)])
    only_chi2 = all(each.kind == "chi2" for each in fit.terms)
    # One sigma changes the power in n modes, and with it the errors, by a share sqrt(2 / n).
    if drift > max(0.5, 0.1 * np.sqrt(min(fit.modes.values()) / 2)):
        doubts.append(
            f"the best fit lies {drift:.1f} sigma from the fiducial spectra, which set the errors. "
            "Compress again at the best fit: run `qmlinfer fit`, or fit an Estimator."
        )
    for name, value in fit.best_fit.items():
        low, high = fit.ranges[name]
        sigma = fit.sigma[name]
        reasons = []
        if sigma > (high - low) / 2:
            doubts.append(
                f"the data hardly constrain {name}: its error of {sigma:.2g} fills its prior, "
                f"{low:g} to {high:g}, which therefore shapes the result. Fix it, or give it a "
                "Gaussian prior from other data."
            )
            continue
        if fit.modes[name] < _FEW_MODES:
            reasons.append(f"only about {fit.modes[name]:.0f} modes of the sky measure it")
        edge = low if value - low < high - value else high
        # In a list, another likelihood may be what measures it.
        if abs(value - edge) < 2 * sigma and (only_chi2 or fit.modes[name] < 100 * _FEW_MODES):
            distance = abs(value - edge) / sigma
            reasons.append(f"it lies {distance:.1f} sigma from its prior's edge at {edge:g}")
        if reasons:
            doubts.append(
                f"the chi-squared is a poor guide to {name}: {', and '.join(reasons)}. {_CURE}"
            )
    return doubts


def check_chi_squared(fit: Fit) -> list[str]:
    """Warn of each parameter for which the chi-squared is a poor guide, and return the messages.

    That is so when under 100 modes measure it, or it lies within 2 sigma of its prior's edge.
    A fiducial so far from the best fit that the errors are wrong is reported too.
    """
    doubts = chi_squared_doubts(fit)
    for doubt in doubts:
        warn(doubt)
    return doubts
