"""Triangle plots, drawn by GetDist."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from textwrap import fill
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from .._types import Array
from ..errors import InputError
from ..inference.fitting.forecasts import Forecast
from ..inference.sampling.chain import Chain
from .canvas import COLOURS, Figure, math, plain, style

Result = Chain | Forecast


def triangle(
    results: Result | Sequence[Result],
    *,
    params: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    truth: Mapping[str, float] | None = None,
) -> Figure:
    """Draw the 68% and 95% regions of each pair of parameters, and each one's distribution.

    Parameters
    ----------
    results
        A chain or a forecast, or several to overlay. Forecasts beside a chain are not filled.
    params
        The names to draw, derived ones too. The default is every free parameter.
    labels
        A name for each result, for the legend.
    truth
        Values to mark with dashed lines.
    """
    results = [results] if isinstance(results, Result) else list(results)
    names = _checked_names(results, params)
    if labels is not None and (isinstance(labels, str) or len(labels) != len(results)):
        raise InputError(f"labels is {labels!r}, but must list {len(results)}: one a result.")
    if labels is None and len(results) > 1:
        labels = [f"{type(result).__name__} {i}" for i, result in enumerate(results, 1)]
    chains = [isinstance(result, Chain) for result in results]
    truth = dict(truth or {})
    limits = {name: _limits(results, name, truth.get(name)) for name in names}
    legend = [plain(fill(label, max(20, 9 * len(names)))) for label in labels or []]

    with _getdist() as plots, style():
        size = {1: 3.4, 2: 2.2, 3: 1.8}.get(len(names), 1.4)
        plotter = plots.GetDistPlotter.get_subplot_plotter(subplot_size=size, scaling=False)
        plotter.settings.rc_sizes(axes_fontsize=9, lab_fontsize=12, legend_fontsize=11)
        plotter.settings.legend_frame = plotter.settings.figure_legend_frame = False
        plotter.settings.linewidth = 1.2
        plotter.settings.alpha_filled_add = 0.7
        roots = [_distribution(result) for result in results]
        known = {p.name: p for root in roots[::-1] for p in root.paramNames.names}
        colours = [COLOURS[i % len(COLOURS)] for i in range(len(results))]
        plotter.triangle_plot(
            roots,
            [known[name] for name in names],
            filled=chains if any(chains) else True,
            contour_colors=colours,
            line_args=[{"color": colour} for colour in colours],
            legend_labels=legend if len(names) > 1 else [],
            legend_loc="upper right",
            param_limits={name: list(ends) for name, ends in limits.items() if ends is not None},
            markers=truth,
            marker_args={"color": "0.25", "lw": 0.8},
        )
        if len(names) == 1:
            ax = plotter.subplots[0, 0]
            ax.set_ylim(0, 1.08 + 0.1 * len(legend))
            if legend:
                plotter.add_legend(legend, "upper right", ax=ax, fontsize=9)
    return plotter.fig


def _checked_names(results: list[Result], params: Sequence[str] | None) -> list[str]:
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError(f"a triangle plot needs chains or forecasts, not {results!r:.80}.")
    # GetDist passes over a chain that lacks a parameter, but not over a forecast.
    forecasts = [result for result in results if isinstance(result, Forecast)]
    every = dict.fromkeys(name for result in results for name in result.names)
    known = [name for name in every if all(name in each.names for each in forecasts)]
    if params is None:
        free = {n for r in results for n in r.names if n not in getattr(r, "derived", ())}
        params = [name for name in known if name in free]
    params = [params] if isinstance(params, str) else list(params)
    if not params or not set(params) <= set(known):
        raise InputError(f"cannot draw the parameters {params}: choose from {known}.")
    return params


def _distribution(result: Result) -> Any:
    """Return GetDist's form of a result, without the labels that cannot be typeset."""
    pairs = zip(result.labels, result.names, strict=True)
    labels = [label if math(label, name) == f"${label}$" else "" for label, name in pairs]
    result = _without_repeats(result) if isinstance(result, Chain) else result
    return replace(result, labels=labels).to_getdist()


def _without_repeats(chain: Chain) -> Chain:
    """Merge the repeats of a sample, which GetDist would take for fine structure to be resolved."""
    _, first, group = np.unique(chain.samples, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rows = first[order]
    return replace(
        chain,
        samples=chain.samples[rows],
        weights=np.bincount(group.ravel(), chain.weights)[order],
        log_posterior=chain.log_posterior[rows],
        ensemble=chain.ensemble[rows],
    )


def _limits(results: list[Result], name: str, truth: float | None) -> Array | None:
    """Return an axis's range, if GetDist's own would cross a prior's edge or miss the truth."""
    results = [result for result in results if name in result.names]
    ranges = [result.ranges.get(name, (-np.inf, np.inf)) for result in results]
    centres = [
        r.mean[name] if isinstance(r, Chain) else r.centre[r.names.index(name)] for r in results
    ]
    reach = np.outer([-4, 4], [result.sigma[name] for result in results]) + centres
    span = np.array([reach.min(), reach.max()])
    allowed = np.clip(span, np.min(ranges), np.max(ranges))
    margin = np.ptp(allowed) / 10
    if truth is not None and not span[0] + 2 * margin < truth < span[1] - 2 * margin:
        return np.array([min(allowed[0], truth - margin), max(allowed[1], truth + margin)])
    crossed = any(isinstance(result, Forecast) for result in results) and (allowed != span).any()
    return allowed if crossed else None


@contextmanager
def _getdist() -> Iterator[Any]:
    """Yield ``getdist.plots``, kept from switching the backend, opening windows and printing."""
    backend = matplotlib.rcParams._get("backend")  # plain indexing would choose one
    from getdist import chains, plots

    if isinstance(backend, str) and backend != matplotlib.get_backend():
        matplotlib.use(backend, force=False)

    def figure(**options: Any) -> Any:
        return FigureCanvasAgg(Figure(**options)).figure

    with (
        patch.object(plots, "plt", SimpleNamespace(figure=figure)),
        patch.object(chains, "print_load_details", False),
    ):
        yield plots
