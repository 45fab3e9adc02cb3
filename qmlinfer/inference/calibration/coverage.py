"""What a calibration found: how posteriors of many simulated skies lie about the truth."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, StrPath
from ..._version import __version__
from ...display import Table, Tabular
from ...errors import InputError
from ...storage import write_text
from ..records import read_json

FORMAT_VERSION = 1
LEVELS = (0.68, 0.95)
_RECORDS = ("truth", "labels", "settings", "warnings")


class Estimates(NamedTuple):
    """What one likelihood quotes for each sky.

    `mean` and `sigma` have shape (skies, parameters), and the 68% and 95% `intervals`
    (skies, 2, parameters, 2). `effective`, shape (skies,), counts the points behind each.
    """

    mean: Array
    sigma: Array
    intervals: Array
    effective: Array


class Measured(NamedTuple):
    """A value with its standard error, from the finite number of skies."""

    value: float
    error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Tabular):
    """The result of `calibrate`.

    Attributes
    ----------
    truth, labels
        The free parameters' values in the simulations, and their LaTeX, by name.
    estimates
        By likelihood, each sky's posterior `mean`, `sigma` and `intervals`.
    settings, warnings
        How it was made, and what to doubt.
    """

    truth: dict[str, float]
    labels: dict[str, str]
    estimates: dict[str, Estimates]
    settings: dict[str, Any]
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<Calibration of {', '.join(self.estimates)} on {self.skies} skies>"

    @property
    def skies(self) -> int:
        return len(next(iter(self.estimates.values())).mean)

    def statistics(self, likelihood: str, name: str) -> dict[str, Measured]:
        """Return, for one likelihood and parameter, each (value, error) of:

        - ``sigma``: the quoted error, as an rms over skies;
        - ``bias``: the mean of (posterior mean - truth), over ``sigma``;
        - ``scatter``: the standard deviation of the posterior means, over ``sigma``;
        - ``coverage68``, ``coverage95``: the share of intervals that hold the truth.
        """
        if likelihood not in self.estimates or name not in self.truth:
            raise InputError(
                f"the calibration has no {likelihood!r} for {name!r}: it has "
                f"{', '.join(self.estimates)} for {', '.join(self.truth)}."
            )
        found = self.estimates[likelihood]
        axis = list(self.truth).index(name)
        n = self.skies
        miss = found.mean[:, axis] - self.truth[name]
        terms = np.array([miss, miss**2, found.sigma[:, axis] ** 2])
        total = terms.sum(axis=1, keepdims=True)
        # Column 0 is from all the skies, and the rest are its jackknife.
        first, second, variance = np.hstack([total / n, (total - terms) / (n - 1)])
        columns = {
            "sigma": np.sqrt(variance),
            "bias": first / np.sqrt(variance),
            "scatter": np.sqrt(np.maximum(second - first**2, 0) * n / (n - 1) / variance),
        }
        result = {
            key: Measured(float(values[0]), float(np.sqrt(n - 1) * values[1:].std()))
            for key, values in columns.items()
        }
        for level, (low, high) in zip(
            LEVELS, found.intervals[:, :, axis].transpose(1, 2, 0), strict=True
        ):
            hits = int(np.sum((low <= self.truth[name]) & (self.truth[name] <= high)))
            share = (hits + 1) / (n + 2)  # so that no hits, or no misses, still has an error
            error = float(np.sqrt(share * (1 - share) / n))
            result[f"coverage{100 * level:.0f}"] = Measured(hits / n, error)
        return result

    def rows(self) -> list[list[str]]:
        """Return the statistics as text: a header, and a row for each parameter and likelihood."""
        header = ["parameter", "likelihood", "quoted error", "bias / error", "scatter / error"]
        rows = [[*header, "68% coverage", "95% coverage"]]
        for name, truth in self.truth.items():
            for likelihood in self.estimates:
                sigma, bias, scatter, *coverage = self.statistics(likelihood, name).values()
                cells = [f"{name} = {truth:g}", likelihood, f"{sigma.value:#.3g}"]
                cells += ["{:+.2f} +- {:.2f}".format(*bias), "{:.2f} +- {:.2f}".format(*scatter)]
                rows.append(cells + [f"{100 * c:.1f} +- {100 * e:.1f}" for c, e in coverage])
        return rows

    def summary(self) -> str:
        """Return the statistics as a table."""
        return self._table().text()

    def _table(self) -> Table:
        header, *rows = self.rows()
        return Table(f"Calibration on {self.skies} skies", header, rows)

    def save(self, path: StrPath) -> None:
        """Write versioned JSON, atomically: the statistics, and each sky's estimates."""
        statistics = {
            likelihood: {
                name: {k: v._asdict() for k, v in self.statistics(likelihood, name).items()}
                for name in self.truth
            }
            for likelihood in self.estimates
        }
        record = {
            "kind": "calibration",
            "format_version": FORMAT_VERSION,
            "qmlinfer_version": __version__,
            "skies": self.skies,
            **{key: getattr(self, key) for key in _RECORDS},
            "statistics": statistics,
            "estimates": {
                likelihood: {key: array.tolist() for key, array in found._asdict().items()}
                for likelihood, found in self.estimates.items()
            },
        }
        write_text(path, json.dumps(record, indent=1, allow_nan=False) + "\n")


def load_calibration(path: StrPath) -> Calibration:
    """Read a file written by `Calibration.save`."""
    with read_json(Path(path), "calibration", FORMAT_VERSION) as record:
        estimates = {
            likelihood: Estimates(**{k: np.array(v, dtype=float) for k, v in found.items()})
            for likelihood, found in record["estimates"].items()
        }
        return Calibration(estimates=estimates, **{key: record[key] for key in _RECORDS})
