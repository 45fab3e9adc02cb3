"""Likelihoods that are of no maps: a user's function, and a correlated Gaussian prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array, Spectra
from ...errors import InputError
from ...linalg import inverse_factor
from ...sky.arrays import as_floats, as_number
from ...storage import fingerprint
from ...theory.base import require_known
from ...theory.microwave.terms import Params


class GaussianPrior:
    """A Gaussian in several parameters, sampled or derived, as a member of a list of likelihoods.

    Parameters
    ----------
    mean
        The centre of each parameter, by name.
    covariance
        Their covariance, in the same order.
    """

    def __init__(self, mean: Mapping[str, float], covariance: ArrayLike) -> None:
        if not isinstance(mean, Mapping) or not mean:
            raise InputError(f"a prior's mean is given by name, as in {{'H0': 73}}, not {mean!r}.")
        self.mean = {name: as_number(value, name) for name, value in mean.items()}
        self.covariance = np.atleast_2d(as_floats(covariance, "the prior's covariance"))
        self.dof = len(mean)
        finite = np.isfinite([*self.covariance.flat, *self.mean.values()]).all()
        if self.covariance.shape != (self.dof, self.dof) or not finite:
            raise InputError(
                f"the prior on {', '.join(mean)} needs a finite mean, and a finite covariance of "
                f"shape {(self.dof, self.dof)}. This one has shape {self.covariance.shape}."
            )
        whitener = inverse_factor(self.covariance, asymmetry=1e-6, least_pivot=1e-6)
        if whitener is None:
            raise InputError(
                f"the covariance of the prior on {', '.join(mean)} is not symmetric and positive "
                "definite. Give variances on its diagonal, and correlations between -1 and 1."
            )
        self._whitener = whitener

    def __call__(self, spectra: Spectra, params: Params) -> Any:
        """Return ln L up to a constant. The spectra play no part."""
        return -np.sum(self.residuals(spectra, params) ** 2, axis=-1) / 2

    def residuals(self, spectra: Spectra, params: Params) -> Array:
        """Return r, shape (..., dof), such that -2 ln L = |r|^2."""
        require_known(self.mean, params, "the model")
        offsets = np.broadcast_arrays(*(mean - params[name] for name, mean in self.mean.items()))
        return np.stack(offsets, axis=-1) @ self._whitener.T

    def identity(self) -> dict[str, str]:
        """Return digests that change if the prior does."""
        return {"data": fingerprint([*self.mean.items()], self.covariance), "likelihood": "prior"}


class OwnLikelihood:
    """A user's ``function(spectra, params)``, which returns ln L at one point, or None for zero."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function = function
        self._name = name

    def __call__(self, spectra: Spectra, params: Params) -> Array:
        """Return ln L for spectra of shape (n, l), and parameters of shape (n,)."""
        values = np.empty(len(next(iter(spectra.values()))))
        for i in range(len(values)):
            point = _Parameters({name: float(value[i]) for name, value in params.items()})
            result = self.function({name: np.array(cl[i]) for name, cl in spectra.items()}, point)
            values[i] = -np.inf if result is None else self._checked(result)
        return values

    def _checked(self, result: Any) -> float:
        value = as_floats(result, f"the likelihood {self._name}")
        if value.size != 1:
            raise InputError(
                f"the likelihood {self._name} must return one number, ln L, not shape "
                f"{value.shape}. Add up its terms."
            )
        return float(value.item())


class _Parameters(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise InputError(
            f"a likelihood asks for {name!r}, but the model has only {', '.join(self)}. Give it a "
            "prior or a value, and list it in `nuisance` if it is not the theory's."
        )
