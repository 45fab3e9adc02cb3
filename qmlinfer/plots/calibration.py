"""How well posteriors find the truth of simulated skies."""

import numpy as np
from matplotlib.axes import Axes

from ..inference.calibration.coverage import LEVELS, Calibration
from .canvas import COLOURS, PAGE, Figure, math, new_figure, style

_NAMES = {"chi2": r"$\chi^2$", "hamimeche_lewis": "Hamimeche-Lewis", "exact": "Exact"}
_LINES = ("-", "--", ":")
_ACROSS = 3
_REACH = 4.0


@style()
def coverage(result: Calibration) -> Figure:
    """Draw, for each parameter, the skies' errors in units of their sigma, and the coverage."""
    columns = min(len(result.truth), _ACROSS)
    rows = -(-len(result.truth) // _ACROSS)
    figure = new_figure(PAGE * (columns + 1) / (_ACROSS + 1), 3.9 * rows + 0.4)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[1.3, 1] * rows)
    for index, (name, truth) in enumerate(result.truth.items()):
        row, column = divmod(index, _ACROSS)
        top, bottom = (figure.add_subplot(grid[2 * row + i, column]) for i in (0, 1))
        top.set_title(f"{math(result.labels[name], name)} = {truth:g}")
        _draw_pulls(top, result, index, truth)
        _draw_coverage(bottom, result, name)
        if column == 0:
            top.set_ylabel(f"Skies (of {result.skies})")
            bottom.set_ylabel("Coverage $-$ nominal [%]")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2 if columns == 1 else 4)
    return figure


def _draw_pulls(axes: Axes, result: Calibration, index: int, truth: float) -> None:
    edges = np.linspace(-_REACH, _REACH, 21)
    x = np.linspace(-_REACH, _REACH, 200)
    height = result.skies * (edges[1] - edges[0]) / np.sqrt(2 * np.pi)
    axes.fill_between(x, height * np.exp(-(x**2) / 2), color="0.88", lw=0, label="Unit Gaussian")
    for i, (likelihood, found) in enumerate(result.estimates.items()):
        pulls = (found.mean[:, index] - truth) / np.maximum(found.sigma[:, index], 1e-300)
        counts = np.histogram(pulls.clip(-_REACH, _REACH), edges)[0]
        axes.stairs(counts, edges, color=COLOURS[i], ls=_LINES[i], lw=1.2, label=_NAMES[likelihood])
    axes.set(xlim=(-_REACH, _REACH), ylim=(0, None), xlabel=r"(mean $-$ truth) / $\sigma$")


def _draw_coverage(axes: Axes, result: Calibration, name: str) -> None:
    axes.axhline(0, color="0.5", lw=0.7)
    for i, likelihood in enumerate(result.estimates):
        found = result.statistics(likelihood, name)
        value, error = np.transpose([found["coverage68"], found["coverage95"]])
        x = np.arange(2) + 0.18 * (i - (len(result.estimates) - 1) / 2)
        axes.errorbar(x, 100 * (value - LEVELS), 100 * error, fmt="os^"[i], color=COLOURS[i])
    axes.set_xticks([0, 1], ["68% interval", "95% interval"])
    axes.set_xlim(-0.5, 1.5)
