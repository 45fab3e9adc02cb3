"""The spectra of every pair of maps, over the components of a model."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._types import Array, Spectra
from ..errors import InputError
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression
from ..sky.spectra import kind_of, maps_of
from .canvas import COLOURS, PAGE, Figure, new_figure, plain, style
from .points import AXIS_LABELS, MULTIPOLE, kinds_of, plotted_points, theory_curves

# A panel's least width in inches, and the most decades of a logarithmic one below its points.
_PANEL = 0.8
_DECADES = 1.5


@style()
def pairs(
    data: Compression | BandPowers,
    spectra: Spectra | None = None,
    *,
    components: Mapping[str, Spectra] | None = None,
    kind: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw one kind of spectrum for every pair of maps, in a triangle of panels.

    Parameters
    ----------
    data, spectra, label
        As for `spectrum`.
    components
        The C_l of each part of the theory by name, as `SkyModel.components` gives them.
    kind
        By default "BB" if it is measured, or else the first. TT, EE and BB have logarithmic
        axes, on which negative values are open points and dotted lines.
    """
    kinds = kinds_of(data)
    kind = kind or ("BB" if "BB" in kinds else kinds[0])
    if kind not in kinds or not data.tracers:
        raise InputError(f"there is no {kind} of named maps to draw: the data are {data!r}.")
    points = plotted_points(data, spectra=kind)
    if spectra is None and isinstance(data, Compression):
        spectra = data.fiducial
        label = label or "Fiducial"
    names = [name for name in points.spectra if kind_of(name) == kind]
    ell = np.arange(points.bands.min(), points.bands.max() + 1)
    theories = [
        (plain(name), colour, theory_curves(points, part, ell))
        for (name, part), colour in zip((components or {}).items(), cycle(COLOURS[1:]))
    ]
    if spectra is not None:
        theories.append((plain(label or "Theory"), "k", theory_curves(points, spectra, ell)))

    figure, axes = _panels(names, list(points.tracers))
    for name, ax in zip(names, axes, strict=True):
        lines = [(text, colour, curves[name]) for text, colour, curves in theories]
        _draw_panel(ax, points, name, ell, lines)
    handles, labels = axes[0].get_legend_handles_labels()
    quantity = AXIS_LABELS[points.quantity].format(kind)
    figure.legend(handles, labels, loc="upper center", ncols=6, title=quantity)
    figure.supxlabel(MULTIPOLE, y=0.005, fontsize=10)
    return figure


def _panels(names: list[str], maps: list[str]) -> tuple[Figure, list[Axes]]:
    """Return a figure and each spectrum's axes: its first map is the column, its second the row."""
    columns, rows = ([m for m in maps if any(maps_of(n)[i] == m for n in names)] for i in (0, 1))
    each = min(max(PAGE / len(columns), _PANEL), 3.6)
    width = max(each * len(columns), 5) + 0.8
    height = 0.75 * each * len(rows) + 1.3
    figure = new_figure(width, height)
    figure.set_layout_engine("none")  # it would take a minute over a hundred panels
    margins = {"left": 0.7 / width, "right": 0.99, "bottom": 0.7 / height, "top": 1 - 0.6 / height}
    grid = figure.add_gridspec(
        len(rows), len(columns), wspace=0.3 / each + 0.08, hspace=0.1, **margins
    )
    axes = []
    for name in names:
        first, second = maps_of(name)
        ax = figure.add_subplot(grid[rows.index(second), columns.index(first)])
        ax.tick_params(labelsize=8 if each > 1.1 else 6, length=2, pad=2)
        ax.tick_params(labelbottom=second == rows[-1])
        ax.set_xlabel(first if second == rows[-1] else "")
        ax.set_ylabel(second if first == columns[0] else "")
        axes.append(ax)
    return figure, axes


def _draw_panel(
    ax: Axes, points: BandPowers, name: str, ell: Array, lines: list[tuple[str, str, Array]]
) -> None:
    own = points.spectrum == name
    values = points.values[own]
    low, high = points.interval[:, own]
    logarithmic = name[0] == name[1]

    def placed(values: Array) -> Array:
        # Logarithmic axes of matplotlib's own are ten times slower to draw.
        return np.log10(np.maximum(values, 1e-300)) if logarithmic else values

    for text, colour, curve in lines:
        ax.plot(ell, placed(curve), color=colour, linewidth=0.9, label=text)
        if logarithmic and (curve < 0).any():
            ax.plot(ell, placed(-curve), ":", color=colour, linewidth=0.9)
    flipped = logarithmic & (values < 0)
    low, high = np.where(flipped, [-high, -low], [low, high])
    centre = placed(np.where(flipped, -values, values))
    x = points.ell[own]
    ax.vlines(x, placed(low), placed(high), color=COLOURS[0], linewidth=0.7)
    dots: dict[str, Any] = {
        "color": COLOURS[0],
        "markersize": 2.4,
        "markeredgewidth": 0.6,
        "zorder": 3,
    }
    ax.plot(x[~flipped], centre[~flipped], "o", label="Band powers", **dots)
    ax.plot(x[flipped], centre[flipped], "o", markerfacecolor="w", **dots)

    # Errors explode beyond the beam, so the worst points do not set the scale.
    errors = points.errors[own]
    good = (errors <= 10 * np.quantile(errors, 0.25)) | (np.abs(values) > 3 * errors)
    sizes = np.concatenate([high[good], *(np.abs(curve) for _, _, curve in lines)])
    if logarithmic:
        least = placed(np.maximum(np.abs(values), errors)[good].min())
        faintest = min((placed(np.median(np.abs(curve))) for _, _, curve in lines), default=least)
        top = placed(sizes.max()) + 0.3
        bottom = min(np.clip(faintest, least - _DECADES, least) - 0.3, np.floor(top) - 1)
        ax.set_ylim(float(bottom), float(top))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"$10^{{{round(y)}}}$"))
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    else:
        reach = 1.1 * max(sizes.max(), -low[good].min())
        ax.set_ylim(-reach, reach)
        ax.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    ax.set_xlim(ell[0] - 1, ell[-1] + 1)
    ax.xaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
