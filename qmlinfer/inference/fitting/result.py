"""The result of a fit, and its file."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array, StrPath
from ...display import Table, Tabular
from ...estimator.result import Compression
from ...storage import write_text
from ..accuracy import Accuracy, stored_accuracy
from ..records import limits_from_json, limits_to_json, read_json, with_error
from ..terms import Term, estimators_of

FORMAT_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class Round:
    """One compression and fit.

    `drift` is the distance in sigma from the fiducial spectra to the best fit's. The theory was
    last differentiated at `anchor`, where the next round starts.
    """

    best_fit: dict[str, float]
    chi2: float
    drift: float
    anchor: list[float]


@dataclass(frozen=True, kw_only=True)
class Score:
    """How one likelihood of a list fares at the best fit.

    `dof` counts its data, with nothing taken off for the parameters. A function has none, and its
    `chi2` is -2 ln L. `drift` is as for a `Round`, if it is a chi-squared.
    """

    name: str
    kind: str
    chi2: float
    dof: int | None
    drift: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Tabular):
    """The best-fitting parameters and their Fisher errors.

    Attributes
    ----------
    covariance
        Of the free parameters, with the Gaussian priors but regardless of any prior's edges.
    dof
        The independent combinations of y, less the free parameters.
    converged
        Whether the minimum was found and, if the fiducial was iterated, it settled there.
    rounds
        Each round's `best_fit`, `chi2` and `drift`.
    spectra
        The best fit's C_l: the CMB's under plain names, and those of the first likelihood's pairs
        of maps, where they differ.
    terms
        Each likelihood's `name`, `kind`, `chi2` and `dof`.
    likelihoods
        The list that was fitted, with each estimator's last compression: give it to `sample`.
    modes
        Roughly how many modes of the sky lie behind each parameter.
    labels, ranges
        The LaTeX label and the prior's limits of each parameter.
    compression, unselected
        The last compression of the first estimator, or else the first that was given: the rows
        that were fitted, and all of them. A file holds neither, nor the `likelihoods`.
    identity
        Digests of what was fitted.
    accuracy
        The theory's level of accuracy and its `error` in sigma; None if the theory is exact.
    doubts
        What is amiss with the theory: its error, its noise, or regions that it rejects.
    """

    covariance: Array
    dof: int
    converged: bool
    rounds: list[Round]
    spectra: dict[str, Array]
    modes: dict[str, float]
    labels: dict[str, str]
    ranges: dict[str, tuple[float, float]]
    identity: dict[str, str]
    accuracy: Accuracy | None = None
    doubts: list[str] = field(default_factory=list)
    terms: list[Score] = field(default_factory=list)
    likelihoods: list[Term] = field(default_factory=list)
    compression: Compression = field(default=None)  # type: ignore[assignment]
    unselected: Compression = field(default=None)  # type: ignore[assignment]

    def __repr__(self) -> str:
        values = (f"{n} = {with_error(x, self.sigma[n])}" for n, x in self.best_fit.items())
        return f"<Fit: {', '.join(values)}>"

    @property
    def best_fit(self) -> dict[str, float]:
        return self.rounds[-1].best_fit

    @property
    def compressions(self) -> list[Compression]:
        """Each estimator's last compression, with all its rows."""
        made = {term.estimator: term.whole for term in self.likelihoods if term.whole}
        return [made[each] for each in estimators_of(self.likelihoods)]

    @property
    def names(self) -> list[str]:
        return list(self.best_fit)

    @property
    def sigma(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def chi2(self) -> float:
        """The chi-squared of the data alone, without the priors."""
        return self.rounds[-1].chi2

    @property
    def iterations(self) -> int:
        """The number of rounds."""
        return len(self.rounds)

    def summary(self) -> str:
        """Return a table of the best fit, and its chi-squared."""
        return self._table().text()

    def _table(self) -> Table:
        rows = [[name, with_error(x, self.sigma[name])] for name, x in self.best_fit.items()]
        doubt = "" if self.converged else "; NOT CONVERGED"
        footer = f"chi^2 = {self.chi2:.1f} for {self.dof} degrees of freedom{doubt}"
        if self.accuracy and self.accuracy.error is not None:
            footer += f"; {self.accuracy}"
        for each in self.terms if len(self.terms) > 1 else ():
            count = "" if each.dof is None else f" for {each.dof}"
            footer += f"\n  {each.name}: {each.chi2:.1f}{count}"
        return Table("Fit", ["parameter", "best fit"], rows, footer.splitlines())

    def save(self, path: StrPath) -> None:
        """Write a versioned JSON file, atomically."""
        plain = "best_fit sigma chi2 dof iterations converged modes labels identity doubts"
        record: dict[str, Any] = {
            "kind": "fit",
            "format_version": FORMAT_VERSION,
            **{key: getattr(self, key) for key in plain.split()},
            "accuracy": self.accuracy and asdict(self.accuracy),
            "ranges": limits_to_json(self.ranges),
            "covariance": self.covariance.tolist(),
            "rounds": [asdict(one) for one in self.rounds],
            "terms": [asdict(each) for each in self.terms],
            "spectra": {name: cl.tolist() for name, cl in self.spectra.items()},
        }
        # One key a line keeps the long spectra out of a reader's way.
        lines = [f'  "{key}": {json.dumps(value)}' for key, value in record.items()]
        write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load_fit(path: StrPath) -> Fit:
    """Read a fit written by `Fit.save`. Its `compression` is None."""
    with read_json(Path(path), "fit", FORMAT_VERSION) as record:
        result = Fit(
            **{key: record[key] for key in ("dof", "converged", "modes", "labels", "identity")},
            covariance=np.array(record["covariance"], dtype=float),
            rounds=[Round(**one) for one in record["rounds"]],
            spectra={name: np.array(cl, dtype=float) for name, cl in record["spectra"].items()},
            ranges=limits_from_json(record["ranges"]),
            accuracy=stored_accuracy(record),
            terms=[Score(**each) for each in record.get("terms", [])],
            doubts=list(record.get("doubts", [])),
        )
        if result.covariance.shape != (len(result.names),) * 2:
            raise ValueError("the covariance does not match the parameters")
        return result
