"""Band powers, their windows and their correlations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from .._types import Spectra
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression
from ..sky.spectra import dl_factor, kind_of, maps_of
from .canvas import COLOURS, PAGE, Figure, new_figure, plain, style
from .pairs import pairs
from .points import AXIS_LABELS, MULTIPOLE, names_of, plotted_points, theory_curves

#: More spectra than this do not get a full panel each.
PANELS = 6


@style()
def spectrum(
    data: Compression | BandPowers, spectra: Spectra | None = None, *, label: str | None = None
) -> Figure:
    """Draw band powers over a theory, with a panel for each spectrum.

    More than six spectra, of several maps, are drawn as `pairs` draws them.

    Parameters
    ----------
    data
        Band powers, or a compression, which is shown as uncorrelated band powers.
    spectra, label
        The theory's C_l, from l = 0, and its name. For a compression the default is its
        fiducial. The residuals compare each point with the theory seen through its window.
    """
    if len(names_of(data)) > PANELS:
        return pairs(data, spectra, label=label)
    points = plotted_points(data)
    if spectra is None and isinstance(data, Compression):
        spectra = data.fiducial
        label = label or "Fiducial"
    ratios = [1.0] if spectra is None else [3.2, 1.0]
    figure, cells = _grid(len(points.spectra), single=4.4, each=2.7)
    for name, cell in zip(points.spectra, cells, strict=True):
        inner = cell.subgridspec(len(ratios), 1, height_ratios=ratios, hspace=0)
        axes = inner.subplots(sharex=True, squeeze=False)[:, 0]
        if spectra is not None:
            _draw_theory(axes[0], axes[1], points, name, spectra, plain(label or "Theory"))
        _draw_points(axes[0], points, name)
        _multipole_axis(axes[-1], points)
        if points.bands.max() > 100 * points.bands.min():
            _widen_low_multipoles(axes[-1], points.bands.max())
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3)
    return figure


def _draw_points(ax: Axes, points: BandPowers, name: str) -> None:
    """Draw one spectrum's points, over any theory that is already there."""
    own = points.spectrum == name
    values = points.values[own]
    interval = points.interval[:, own]
    errors = points.errors[own]
    theory = np.concatenate([[0.0], *(np.asarray(line.get_ydata()) for line in ax.lines)])
    # Errors explode beyond the beam. Those points are drawn faint, and do not set the scale.
    signal = np.abs(np.r_[theory, values[np.abs(values) > 4 * errors]]).max()
    level = errors * dl_factor(points.ell[own]) ** (points.quantity == "C")
    good = (errors <= signal) | (level <= 3 * np.quantile(level, 0.25))
    for part, alpha, label in [(good, 1.0, "Band powers"), (~good, 0.25, None)]:
        ax.errorbar(
            points.ell[own][part],
            values[part],
            yerr=np.abs(interval - values)[:, part],
            xerr=points.ell_width[own][part],
            fmt="o",
            color=COLOURS[0],
            alpha=alpha,
            markersize=2.8,
            elinewidth=0.8,
            label=label,
            zorder=3,
        )
    shown = np.r_[theory, interval[:, good].ravel()]
    ax.set_ylim(shown.min() - 0.06 * np.ptp(shown), shown.max() + 0.06 * np.ptp(shown))
    ax.axhline(0, color="0.6", linewidth=0.5)
    _label(ax, AXIS_LABELS[points.quantity], name)


def _draw_theory(
    ax: Axes, below: Axes, points: BandPowers, name: str, spectra: Spectra, label: str
) -> None:
    own = points.spectrum == name
    ell = np.arange(points.bands[own].min(), points.bands[own].max() + 1)
    ax.plot(ell, theory_curves(points, spectra, ell)[name], color=COLOURS[1], label=label)
    seen = points.predict(spectra)[own]
    ax.plot(points.ell[own], seen, "_", color="k", markersize=5, label="Through the windows")

    residual = points.residuals(spectra)[own]
    below.axhspan(-1, 1, color="0.9", linewidth=0)
    below.axhline(0, color=COLOURS[1], linewidth=0.8)
    below.plot(points.ell[own], residual, "o", markersize=2.8)
    reach = max(3.4, 1.2 * np.abs(residual).max())
    below.set(ylim=(-reach, reach), ylabel=r"$\Delta/\sigma$")
    below.yaxis.set_major_locator(MaxNLocator(4, symmetric=True, steps=[1, 2, 5]))


@style()
def windows(data: Compression | BandPowers, *, count: int = 6) -> Figure:
    """Draw `count` window functions of each spectrum, spread over its points.

    Of the many spectra of several maps, the first of each kind is drawn.
    """
    points = plotted_points(data)
    names = list(points.spectra)
    if len(names) > PANELS:
        kinds = [kind_of(name) for name in names]
        names = [names[kinds.index(kind)] for kind in dict.fromkeys(kinds)]
    figure, cells = _grid(len(names), single=2.8, each=1.9)
    ell = np.arange(2, points.windows.shape[1])
    for name, cell in zip(names, cells, strict=True):
        ax = figure.add_subplot(cell)
        own = np.flatnonzero(points.spectrum == name)
        targets = np.linspace(points.ell[own].min(), points.ell[own].max(), 2 * count + 1)[1::2]
        for i in own[np.unique(np.abs(points.ell[own] - targets[:, None]).argmin(axis=1))]:
            (line,) = ax.step(ell, points.windows[i, 2:], where="mid", linewidth=0.9)
            ax.fill_between(
                ell, points.windows[i, 2:], step="mid", color=line.get_color(), alpha=0.25, lw=0
            )
        _label(ax, r"$W_\ell^{{{}}}$", name)
        _multipole_axis(ax, points)
    return figure


@style()
def correlations(data: Compression | BandPowers) -> Figure:
    """Draw the correlation matrix of band powers, or of a compression's own y."""
    if isinstance(data, BandPowers):
        matrix = data.correlation
        names = data.spectrum
        ell = np.round(data.ell).astype(int)
    else:
        sigma = np.sqrt(np.diag(data.covariance))
        sigma = np.where(sigma > 0, sigma, np.inf)
        matrix = data.covariance / sigma[:, None] / sigma
        ell = data.ell
        names = np.array([name for name, _ in data.rows])
    matrix = np.ma.masked_array(matrix, np.eye(len(matrix), dtype=bool))
    reach = max(np.abs(matrix.filled(0)).max(), 0.05)
    figure = new_figure(4.9, 4.0)
    ax = figure.add_subplot(facecolor="0.35")
    image = ax.imshow(matrix, origin="lower", cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(image, label="Correlation, off the diagonal")
    single = len(set(names)) == 1
    if len(set(names)) > 2 * PANELS:
        names = np.array([kind_of(name) for name in names])
    starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
    if single:
        round_ = MaxNLocator(6, integer=True, steps=[1, 2, 5]).tick_values(ell.min(), ell.max())
        ticks = np.unique(np.abs(ell - np.array(round_)[:, None]).argmin(axis=1))
        labels = ell[ticks].astype(str)
        ax.set(xlabel=MULTIPOLE, ylabel=MULTIPOLE)
    else:
        ticks = (starts + np.r_[starts[1:], len(names)] - 1) / 2
        labels = names[starts]
        for start in starts[1:]:
            ax.axhline(start - 0.5, color="0.5", linewidth=0.4)
            ax.axvline(start - 0.5, color="0.5", linewidth=0.4)
        ax.tick_params(length=0)
    ax.set_xticks(ticks, labels, rotation=90 * (":" in labels[0]))
    ax.set_yticks(ticks, labels)
    return figure


def _label(ax: Axes, template: str, name: str) -> None:
    """Label the vertical axis with a spectrum's kind, and with its maps if it names them."""
    lines = [" \N{MULTIPLICATION SIGN} ".join(maps_of(name)), template.format(kind_of(name))]
    ax.set_ylabel("\n".join(filter(None, lines)))


def _grid(count: int, *, single: float, each: float) -> tuple[Figure, list[SubplotSpec]]:
    """Return a figure with a cell for each spectrum: auto-spectra left, cross-spectra right."""
    columns = 1 if count < 4 else 2
    rows = -(-count // columns)
    figure = new_figure(PAGE, single if count == 1 else each * rows)
    grid = figure.add_gridspec(rows, columns)
    return figure, [grid[i % rows, i // rows] for i in range(count)]


def _multipole_axis(ax: Axes, points: BandPowers) -> None:
    low = points.bands.min()
    high = points.bands.max()
    margin = 1 + 0.01 * (high - low)
    ax.set(xlim=(low - margin, high + margin), xlabel=MULTIPOLE)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _widen_low_multipoles(ax: Axes, lmax: int) -> None:
    """Space the multipoles as their square roots."""
    ax.set_xscale("function", functions=(lambda l: np.sqrt(np.abs(l)), np.square))
    ax.set_xticks([2, 10, 30, 100, 200, 400, 700, 1000, 1500, *range(2000, lmax + 1, 1000)])
    ax.set_xlim(1, 1.02 * lmax)
