"""How the fiducial and the chain settled."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..inference.fitting.result import Fit
from ..inference.sampling.chain import Chain
from .canvas import COLOURS, PAGE, Figure, math, new_figure, style

# A trace is averaged in this many stretches, which keeps it legible however long the chain.
_STRETCHES = 60


@style()
def rounds(fit: Fit) -> Figure:
    """Draw each round's best fit, and its distance from that round's fiducial."""
    figure = new_figure(PAGE, 2.8)
    left, right = figure.subplots(1, 2)
    count = np.arange(1, len(fit.rounds) + 1)
    for i, (name, sigma) in enumerate(fit.sigma.items()):
        shifts = [(one.best_fit[name] - fit.best_fit[name]) / sigma for one in fit.rounds]
        marker = "os^v"[i // len(COLOURS) % 4]
        left.plot(count, shifts, marker=marker, label=math(fit.labels[name], name))
    left.set_ylabel(r"Best fit less the last [$\sigma$]")
    figure.legend(loc="outside upper center", ncols=7)
    right.semilogy(count, [max(one.drift, 1e-8) for one in fit.rounds], "o-", color="k")
    right.set_ylabel(r"Drift from the fiducial [$\sigma$]")
    for ax in (left, right):
        ax.set(xlabel="Round", xlim=(0.6, count[-1] + 0.4))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


@style()
def traces(chain: Chain) -> Figure:
    """Draw each ensemble's mean and standard deviation along the chain, for each parameter."""
    series = {
        math(label, name): chain[name]
        for name, label in zip(chain.names, chain.labels, strict=True)
        if name not in chain.derived
    } | {r"$\ln P$": chain.log_posterior}
    figure = new_figure(PAGE, 0.6 + 1.05 * len(series))
    axes = figure.subplots(len(series), sharex=True)
    for i, ensemble in enumerate(np.unique(chain.ensemble)):
        rows = np.flatnonzero((chain.ensemble == ensemble) & (chain.weights > 0))
        count = min(_STRETCHES, len(rows))
        weights = chain.weights[rows]
        stretch = np.arange(len(rows)) * count // len(rows)
        colour = COLOURS[i % len(COLOURS)]
        place = (np.arange(count) + 0.5) / count
        total = np.bincount(stretch, weights)
        for ax, values in zip(axes, series.values(), strict=True):
            mean = np.bincount(stretch, weights * values[rows]) / total
            rms = np.sqrt(
                np.bincount(stretch, weights * (values[rows] - mean[stretch]) ** 2) / total
            )
            ax.fill_between(place, mean - rms, mean + rms, color=colour, alpha=0.12, linewidth=0)
            ax.plot(place, mean, color=colour, linewidth=0.9)
    for ax, label in zip(axes, series, strict=True):
        ax.set_ylabel(label)
    axes[-1].set(xlim=(0, 1), xlabel="Share of the chain after burn-in")
    figure.align_ylabels()
    return figure
