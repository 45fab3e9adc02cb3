"""The allowance for a covariance from a finite number of simulations.

It is that of Sellentin and Heavens (2016), who marginalise over the true covariance.
"""

from typing import Any

import numpy as np

from ..._types import Array


def sellentin_heavens(chi2: Any, simulations: int | None) -> Any:
    """Return -2 ln L = N ln(1 + chi^2 / (N - 1)) for N simulations, or chi^2 itself for None."""
    return chi2 if simulations is None else simulations * np.log1p(chi2 / (simulations - 1))


def rescaled(residuals: Array, simulations: int | None) -> Array:
    """Scale whitened residuals, shape (..., dof), so that their squares sum to that -2 ln L."""
    if simulations is None:
        return residuals
    chi2 = np.sum(residuals**2, axis=-1, keepdims=True)
    chi2 = np.where((chi2 > 0) & (chi2 < np.inf), chi2, 1)
    return residuals * np.sqrt(sellentin_heavens(chi2, simulations) / chi2)
