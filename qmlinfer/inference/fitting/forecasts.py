"""Parameter errors without data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._types import Array
from ...display import Table, Tabular
from ...errors import warn
from ...parallel import Executor
from ..joint import Joint, skies_of
from ..likelihoods.base import ChiSquared
from ..model import Model
from ..records import Limits, with_error
from ..terms import Term, as_terms, estimators_of, with_compressions
from .covariance import parameter_covariance, prior_terms
from .derivatives import Derivatives, noise_doubts
from .diagnosis import degeneracies
from .fiducials import along, directions_for


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast(Tabular):
    """The Gaussian errors that an experiment would give.

    Attributes
    ----------
    names, labels, ranges
        The free parameters, their LaTeX labels in the same order, and their priors' limits.
    centre
        Their assumed values, shape (ndim,).
    fisher
        J^T F J, of the data alone.
    covariance
        Its inverse, once the Gaussian priors are added. The priors' edges play no part.
    """

    names: list[str]
    labels: list[str]
    ranges: Limits
    centre: Array
    fisher: Array
    covariance: Array

    @property
    def sigma(self) -> dict[str, float]:
        """The marginal error of each parameter."""
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def summary(self) -> str:
        """Return a table of the errors."""
        return self._table().text()

    def _table(self) -> Table:
        values = map(with_error, self.centre, self.sigma.values())
        return Table("Forecast", ["parameter", "forecast"], [*zip(self.names, values, strict=True)])

    def to_getdist(self, label: str | None = None) -> Any:
        """Return a ``getdist.gaussian_mixtures.GaussianND``, which GetDist draws as ellipses."""
        from getdist.gaussian_mixtures import GaussianND

        # Without the priors' limits, over which GetDist refuses to marginalise a Gaussian.
        options = {"names": self.names, "labels": self.labels, "label": label or ""}
        return GaussianND(self.centre, self.covariance, **options)


def forecast(
    data: Any,
    model: Model,
    *,
    at: Mapping[str, float] | None = None,
    select: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Forecast:
    """Forecast the parameters' errors. The values of the map play no part.

    Their Fisher matrix is J^T F J, where J holds the derivatives of the spectra and F is the
    spectra's own Fisher matrix (Tegmark 1997, equations 5 and 6).

    Parameters
    ----------
    data
        A compression whose fiducial is the sky to assume, or an estimator, which is then
        compressed at the theory. F is response^T covariance^-1 response. In a list (see `Term`),
        published band powers and functions add their curvature at the true parameters.
    model
        The theory and priors.
    at
        The true parameters, if not the model's reference values.
    select
        The rows to use, as arguments of `Compression.select`.
    executor
        Shares out the calls of a slow theory.
    """
    point = model.vector(at)
    params = model.params(point)
    terms = as_terms(data, select)
    skies_of(terms, model)  # refuses a misplaced parameter before the work
    source = Derivatives(model, max(term.reach for term in terms), executor)
    cmb = source.spectra(source.value(point))
    made = [
        each.compress(
            model.seen(cmb, params, each), **along(directions_for(each, model, at, terms))
        )
        for each in estimators_of(terms)
    ]
    joint = Joint(with_compressions(terms, made), model, choose=_expected, forecast=True)
    local = source.at(point, source.objective(joint))
    jacobian = local.jacobian
    for doubt in [*noise_doubts(local.blurred), *degeneracies(model, point, jacobian)]:
        warn(doubt)
    result = Forecast(
        names=model.names,
        labels=[model.label(name) for name in model.names],
        ranges=model.ranges,
        centre=point,
        fisher=jacobian.T @ jacobian,
        covariance=parameter_covariance(jacobian, prior_terms(model, point)[1]),
    )
    for name, (low, high) in model.ranges.items():
        if result.sigma[name] > (high - low) / 2:
            warn(
                f"the experiment would hardly constrain {name}: its error of "
                f"{result.sigma[name]:.2g} fills its prior, and inflates the errors of whatever "
                "it is degenerate with. Fix it, or give it a Gaussian prior."
            )
    return result


def _expected(term: Term) -> Any:
    """Return a likelihood with the term's Fisher matrix, and that no map's values can change."""
    if term.chosen is None:
        return term.likelihood()
    simulated = term.chosen.settings.get("simulations")
    return ChiSquared(replace(term.chosen, settings={}) if simulated else term.chosen)
