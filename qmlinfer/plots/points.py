"""The band powers that a figure shows of a compression."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..errors import QMLWarning
from ..estimator.bandpowers.banding import band_powers, is_projected
from ..estimator.bandpowers.grouping import merged, nearest_edges
from ..estimator.bandpowers.points import BandPowers, in_quantity
from ..estimator.result import Compression
from ..sky.spectra import dl_factor, kind_of, stack_spectra

AXIS_LABELS = {
    "D": r"$D_\ell^{{{}}}$ [μK²]",
    "C": r"$C_\ell^{{{}}}$ [μK²]",
    "deltaT": r"$\delta T^{{\,{}}}$ [μK]",
}
MULTIPOLE = r"Multipole $\ell$"


def plotted_points(data: Compression | BandPowers, **options: Any) -> BandPowers:
    """Return band powers as they are, or those to draw for a compression.

    These are square-root band powers, in bands wide enough to be legible and uncorrelated.
    The `options` are the `spectra` and `mixing` of `band_powers`.
    """
    if isinstance(data, BandPowers):
        return data
    count = data.lmax - data.lmin + 1
    small_panels = len(data.tracers) > 2 and options.get("mixing") is None
    most = 48 if len(names_of(data)) == 1 else 32
    if small_panels:
        most = 12
    widest = -(-count // most)
    narrowest = 1
    tried = np.zeros(0)
    while narrowest < count:
        edges = nearest_edges(_edges(data.lmin, data.lmax, narrowest, widest), data)
        if not np.array_equal(edges, tried):
            rows = merged(data, edges) if small_panels else data  # much the quicker
            with warnings.catch_warnings(action="error", category=QMLWarning), suppress(QMLWarning):
                points = band_powers(rows, edges=edges, **options)
                if not _has_wild_windows(points, data):
                    return points
        tried = edges
        narrowest *= 2  # a small sky has left the points correlated, or their windows wild
    return band_powers(data, width=count, **options)


def _has_wild_windows(points: BandPowers, data: Compression) -> bool:
    """Tell whether freeing narrow bands of many other spectra has left strong negative lobes."""
    fragile = len(data.tracers) > 1 or is_projected(data)
    return fragile and bool(np.quantile(np.abs(points.windows).sum(axis=1), 0.9) > 1.3)


def names_of(data: Compression | BandPowers) -> list[str]:
    """Return the spectra that are measured, such as "BB:f090:f150"."""
    names = data.spectra if isinstance(data, BandPowers) else (name for name, _ in data.rows)
    return list(dict.fromkeys(names))


def kinds_of(data: Compression | BandPowers) -> list[str]:
    """Return the kinds of spectrum that are measured, such as "BB"."""
    return list(dict.fromkeys(map(kind_of, names_of(data))))


def theory_curves(points: BandPowers, spectra: Spectra, ell: Array) -> dict[str, Array]:
    """Return each of a theory's spectra at these multipoles, in the quantity of the points."""
    names = list(points.leak)
    power = stack_spectra(spectra, names, ell[-1])[:, ell]
    if points.quantity != "C":
        power = power * dl_factor(ell)
    return dict(zip(names, in_quantity(power, points.quantity), strict=True))


def _edges(lmin: int, lmax: int, narrowest: int, widest: int) -> list[int]:
    """Return bands that widen with l, the last of which takes in any small remainder."""
    edges = [lmin]
    while edges[-1] + 1.5 * (step := max(min(edges[-1] // 3, widest), narrowest)) <= lmax + 1:
        edges.append(edges[-1] + step)
    return [*edges, lmax + 1]
