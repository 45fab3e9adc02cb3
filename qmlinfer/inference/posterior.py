"""The log posterior as a plain function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..parallel import Executor
from ..sky.arrays import as_floats
from ..theory.base import Prediction
from .joint import Joint
from .model import Model


class Posterior:
    """ln(likelihood x prior), to hand to any sampler or optimiser.

    Call it with a vector of the parameters in the order of `names`, or with many, shape
    (..., ndim). It is -inf outside the prior, and where the theory rejects the point.

    Parameters
    ----------
    likelihood
        A likelihood, a compression for its chi-squared, or a list of them (see `Term`).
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
        likelihood: Any,
        model: Model,
        *,
        executor: Executor | None = None,
    ) -> None:
        self.joint = (
            likelihood if isinstance(likelihood, Joint) else Joint(likelihood, model, executor)
        )
        members = [part.likelihood for part in self.joint.parts]
        self.likelihood = members[0] if len(members) == 1 else members
        self.model = model
        self.names = model.names
        self.rejected = 0
        self.predict: Callable[[Array], Prediction] = partial(
            model.predict, lmax=self.joint.lmax, executor=executor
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
            allowed = points.reshape(len(total), -1)[inside]
            prediction = self.predict(allowed)
            values = self.joint(allowed, prediction)
            possible = np.isfinite(values)
            self.rejected += int(np.sum(~possible))
            total[inside] += values
            for name, value in prediction.derived.items():
                column = np.full(len(total), np.nan)
                column[inside[possible]] = value[possible]
                derived[name] = column.reshape(shape)[()]
        return total.reshape(shape)[()], derived
