"""The log posterior as a plain function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..estimator.result import Compression
from ..parallel import Executor
from ..sky.arrays import as_floats
from ..theory.base import Prediction
from .likelihoods.base import Likelihood, as_likelihood, require_overlap
from .model import Model


class Posterior:
    """ln(likelihood x prior), to hand to any sampler or optimiser.

    Call it with a vector of the parameters in the order of `names`, or with many, shape
    (..., ndim). It is -inf outside the prior, and where the theory rejects the point.

    Parameters
    ----------
    likelihood
        A likelihood, or a compression for its chi-squared.
    model
        The theory and priors.
    executor
        Shares out the points of one call, if the theory is slow.

    Attributes
    ----------
    rejected
        How many points inside the prior the theory or the likelihood has rejected.
    """

    def __init__(
        self,
        likelihood: Likelihood | Compression,
        model: Model,
        *,
        executor: Executor | None = None,
    ) -> None:
        self.likelihood = as_likelihood(likelihood)
        self.model = model
        self.names = model.names
        self.rejected = 0
        self.predict: Callable[[Array], Prediction] = partial(
            model.predict, lmax=self.likelihood.lmax, executor=executor
        )

    def __call__(self, points: ArrayLike) -> Any:
        return self.with_derived(points)[0]

    def with_derived(self, points: ArrayLike) -> tuple[Any, dict[str, Array]]:
        """Return the log posterior and the derived parameters, which are NaN where it is -inf."""
        points = as_floats(points, "the points")
        shape = points.shape[:-1]
        total = self.model.log_prior(points).ravel()
        inside = np.flatnonzero(np.isfinite(total))
        derived = {}
        if inside.size:
            prediction = self.predict(points.reshape(len(total), -1)[inside])
            values = log_likelihood(self.likelihood, prediction)
            possible = np.isfinite(values)
            self.rejected += int(np.sum(~possible))
            total[inside] += values
            for name, value in prediction.derived.items():
                column = np.full(len(total), np.nan)
                column[inside[possible]] = value[possible]
                derived[name] = column.reshape(shape)[()]
        return total.reshape(shape)[()], derived


def log_likelihood(likelihood: Likelihood, prediction: Prediction) -> Array:
    """Return ln L at each point of a prediction: -inf if it was rejected, and never NaN."""
    spectra, _, valid = prediction
    values = np.full(len(valid), -np.inf)
    if valid.any():
        require_overlap(likelihood.compression, spectra)
        kept = spectra if valid.all() else {name: cl[valid] for name, cl in spectra.items()}
        values[valid] = likelihood(kept)
    return np.where(np.isfinite(values), values, -np.inf)
