"""Which spectra or maps drive a poor fit."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._types import Spectra
from ...sky.spectra import kind_of, maps_of
from ..bandpowers.grouping import band_response, nearest_edges
from ..result import Compression, whitening_matrix

# Each spectrum is freed in so many bands, and is blamed if luck would do as well this rarely.
_BANDS = 6
_CHANCE = 0.01


class Misfit(NamedTuple):
    """By how much chi-squared would fall if `part` of the spectra had `dof` free band powers."""

    part: str
    chi2: float
    dof: int

    def __str__(self) -> str:
        return f"{self.part} (chi^2 = {self.chi2:.0f} for {self.dof} degrees of freedom)"


def misfits(compression: Compression, spectra: Spectra) -> list[Misfit]:
    """Return the parts of the spectra that the data reject, the best explanation first.

    A part is one spectrum, all those of one map, or one kind ("BB") of a sky that all maps share.
    The list is empty if none stands out, as when the errors are too small throughout.
    """
    even = np.linspace(compression.lmin, compression.lmax + 1, _BANDS + 1)
    edges = nearest_edges(even, compression)
    response = band_response(compression, np.column_stack([edges[:-1], edges[1:] - 1]))
    design = np.tensordot(compression.whitener, response, 1)
    residual = compression.whitener @ (compression.y - compression.mean(spectra))

    names = compression.spectra
    kinds = np.array([kind_of(name) for name in names])
    measured = np.isin(kinds, [kind_of(name) for name, _ in compression.rows])
    parts = {names[i]: design[:, i] for i in np.flatnonzero(measured)}
    if len(maps := compression.sky_fields.maps) > 1:
        for kind in dict.fromkeys(kinds[measured]):
            parts[f"{kind} of all the maps"] = design[:, kinds == kind].sum(axis=1)
        for each in maps:
            own = measured & [each in maps_of(name) for name in names]
            parts[f"the map {each}"] = design[:, own].reshape(len(design), -1)

    found = []
    for part, columns in parts.items():
        white = whitening_matrix(columns.T @ columns) @ (residual @ columns)
        if len(white) and stats.chi2.sf(white @ white, len(white)) < _CHANCE / len(parts):
            found.append(Misfit(part, float(white @ white), len(white)))
    # A larger part always explains more, so it must pay for its freedom.
    return sorted(found, key=lambda each: 3 * each.dof - each.chi2)
