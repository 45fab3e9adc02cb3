"""Weighted samples of a posterior, and the constraints they give."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from ..._types import Array
from ...display import Table, Tabular
from ...theory.base import require_known
from ...theory.surrogate import Surrogate
from ..records import Limits, limits_to_json, rounded, with_error


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain(Tabular):
    """Samples of a posterior, after burn-in and thinning. ``chain["ns"]`` is one column.

    Attributes
    ----------
    names, labels, derived
        The free and then the derived parameters, their LaTeX labels, and the derived names alone.
    samples
        Shape (n, len(names)).
    weights, log_posterior, ensemble
        For each sample: its weight, its ln(likelihood x prior), and its ensemble's index.
    ranges
        The limits of each free parameter's prior.
    diagnostics
        How the run went, in the plain types of JSON.
    surrogate
        If one was sampled: a quick function from free parameters, shape (n, ndim), to the
        spectra and derived parameters. Files do not hold it.
    """

    names: list[str]
    labels: list[str]
    samples: Array
    weights: Array
    log_posterior: Array
    ensemble: Array
    derived: list[str] = field(default_factory=list)
    ranges: Limits = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    surrogate: Surrogate | None = None

    def __repr__(self) -> str:
        return f"<Chain of {len(self.samples)} samples of {', '.join(self.names)}>"

    def __getitem__(self, name: str) -> Array:
        require_known([name], self.names, "the chain")
        return self.samples[:, self.names.index(name)]

    @property
    def points(self) -> Array:
        """The free parameters of each sample, shape (n, ndim)."""
        return self.samples[:, [name not in self.derived for name in self.names]]

    @property
    def converged(self) -> bool | None:
        """Whether the stopping rule was met; None if that is not known."""
        return self.diagnostics.get("converged")

    @property
    def tau(self) -> dict[str, float]:
        """The autocorrelation time of each free parameter, in steps."""
        return self.diagnostics.get("tau", {})

    @property
    def r_minus_1(self) -> float | None:
        """Gelman and Rubin's R-1 between the ensembles, in the worst direction."""
        return self.diagnostics.get("r_minus_1")

    @property
    def mean(self) -> dict[str, float]:
        """The posterior mean of each parameter."""
        return self._named(np.average(self.samples, axis=0, weights=self.weights))

    @property
    def covariance(self) -> Array:
        """The posterior covariance, in the order of `names`."""
        return np.atleast_2d(np.cov(self.samples.T, aweights=self.weights, ddof=0))

    @property
    def sigma(self) -> dict[str, float]:
        """The posterior standard deviation of each parameter."""
        return self._named(np.sqrt(np.diag(self.covariance)))

    def interval(self, name: str, level: float = 0.95) -> tuple[float | None, float | None]:
        """Return a credible interval with equal tails, or a one-sided limit.

        A side on which the posterior is cut off by the prior's edge is None.
        """
        values = self[name]
        low, high = self.ranges.get(name, (-math.inf, math.inf))
        width = self.sigma[name] / 3
        bins = ((values - values.min()) / (width or 1)).astype(int).clip(max=1000)
        peak = np.bincount(bins, self.weights).max()
        edges = (
            self.weights @ (values < low + width / 2),
            self.weights @ (values > high - width / 2),
        )
        # GetDist's rule: cut off means higher there than a Gaussian is at its own interval's end.
        cut_off = math.exp(-(NormalDist().inv_cdf((1 + level) / 2) ** 2) / 2)
        has_lower, has_upper = (2 * mass < cut_off * peak for mass in edges)
        tail = (1 - level) / (2 if has_lower and has_upper else 1)
        ends = np.quantile(values, [tail, 1 - tail], weights=self.weights, method="inverted_cdf")
        return float(ends[0]) if has_lower else None, float(ends[1]) if has_upper else None

    def constraints(self) -> list[list[str]]:
        """Return for each parameter its name, "mean +- sigma", and its 68% and 95% limits."""
        mean = self.mean
        sigma = self.sigma
        return [
            [name + "*" * (name in self.derived), with_error(mean[name], sigma[name])]
            + [_limits(self.interval(name, level), sigma[name]) for level in (0.68, 0.95)]
            for name in self.names
        ]

    def summary(self) -> str:
        """Return the constraints as a table. Derived parameters are starred."""
        return self._table().text()

    def _table(self) -> Table:
        header = ["parameter", "mean +- sigma", "68%", "95%"]
        doubts = ["NOT CONVERGED: do not quote these numbers."] * (self.converged is False)
        return Table(f"Chain of {len(self.samples)} samples", header, self.constraints(), doubts)

    def to_getdist(self, label: str | None = None) -> Any:
        """Return a ``getdist.MCSamples``, with a chain for each ensemble."""
        from getdist import MCSamples

        groups = [self.ensemble == index for index in np.unique(self.ensemble)]
        return MCSamples(
            samples=[self.samples[rows] for rows in groups],
            weights=[self.weights[rows] for rows in groups],
            loglikes=[-self.log_posterior[rows] for rows in groups],
            names=[name + "*" * (name in self.derived) for name in self.names],
            labels=self.labels,
            ranges=limits_to_json(self.ranges),
            label=label,
            ignore_rows=0,
        )

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))


def _limits(interval: tuple[float | None, float | None], sigma: float) -> str:
    low, high = (None if end is None else rounded(end, sigma) for end in interval)
    if low and high:
        return f"{low} to {high}"
    return f"> {low}" if low else f"< {high}" if high else "set by the prior"
