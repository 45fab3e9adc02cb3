"""The outcome of null tests, and the maps that it blames."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...display import Table, Tabular

# Maps that agree draw a warning this often.
_FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class NullTests(Tabular):
    """Tests of each map against all the others, as `null_tests` returns them.

    Attributes
    ----------
    maps, tests
        The names of the rows and the columns of the arrays below.
    sigma
        Each test's result in standard deviations; NaN where these maps allow no such test.
    probability
        The chance of a result as extreme, if all is well.
    explained, margin
        How much of chi-squared a fault in each map would explain, and the least difference in
        that which tells two maps apart.
    """

    maps: tuple[str, ...]
    tests: tuple[str, ...]
    sigma: Array
    probability: Array
    explained: Array
    margin: float

    def __repr__(self) -> str:
        verdict = f"{' or '.join(self.suspects)} fails" if self.suspects else "passed"
        return f"<NullTests of {', '.join(self.maps)}: {verdict}>"

    @property
    def overall(self) -> float:
        """At most the chance that some test is as extreme as the worst, if all is well."""
        found = self.probability[np.isfinite(self.probability)]
        return float(min(found.min(initial=1) * max(len(found), 1), 1))

    @property
    def suspects(self) -> list[str]:
        """The map whose fault best explains a failure, and any that would do as well.

        A faulty map spoils the tests of the others too, since they are compared with it.
        """
        if self.overall >= _FALSE_ALARM:
            return []
        least = self.explained.max() - self.margin
        return [self.maps[i] for i in np.argsort(-self.explained) if self.explained[i] >= least]

    @property
    def warnings(self) -> list[str]:
        """A warning that names the suspects, or none."""
        if not (suspects := self.suspects):
            return []
        row = self.maps.index(suspects[0])
        order = np.argsort(self.probability[row])[: np.isfinite(self.sigma[row]).sum()]
        failures = ", ".join(f"{self.tests[i]} {self.sigma[row, i]:+.1f} sigma" for i in order)
        return [
            f"the map {' or '.join(suspects)} disagrees with the others in the null tests "
            f"({failures}). Check its unit and calibration, beam, pixel ordering, noise and "
            "frequency, or leave it out. A foreground that the model lacks, or one that "
            "decorrelates between frequencies, can do the same."
        ]

    def table(self) -> list[list[str]]:
        """Return a header and a row for each map, as text."""
        rows = [["map", *self.tests]]
        for name, sigmas, chances in zip(self.maps, self.sigma, self.probability, strict=True):
            pairs = zip(sigmas, chances, strict=True)
            rows.append([name, *("-" if np.isnan(s) else f"{s:+.1f} ({p:.2g})" for s, p in pairs)])
        return rows

    def summary(self) -> str:
        """Return a table of each test in sigma, with its probability in brackets."""
        return self._table().text()

    def _table(self) -> Table:
        header, *rows = self.table()
        return Table("Null tests, in sigma (and probability)", header, rows, [self.verdict()])

    def verdict(self) -> str:
        """Return the outcome in a sentence."""
        if np.isnan(self.sigma).all():
            return "These spectra allow no null test: add a map, or keep the maps' own spectra."
        blame = f" Suspect: {' or '.join(self.suspects)}." if self.suspects else ""
        return f"The chance of so extreme a worst test is at most {self.overall:.2g}.{blame}"
