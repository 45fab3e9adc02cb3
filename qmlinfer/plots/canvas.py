"""One look for every figure, without touching pyplot or the user's settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib.figure
import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler

from .._types import StrPath
from ..errors import InputError
from ..storage import atomic_path

#: The width in inches of a journal's page.
PAGE = 7.2
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

_RC: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Serif"],
    "font.size": 10,
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.7,
    "axes.titlesize": 10,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "xtick.top": True,
    "ytick.right": True,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.labelsize": 9 for axis in "xy"},
    "savefig.dpi": 180,
    "pdf.fonttype": 42,
}


@contextmanager
def style() -> Iterator[None]:
    """Draw in the style of qmlinfer's figures, and restore matplotlib's settings afterwards."""
    with matplotlib.style.context(["default", _RC]):
        yield


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not know of, but that a notebook still shows."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


@style()
def png_bytes(figure: matplotlib.figure.Figure) -> bytes:
    """Return the contents of the figure's PNG file."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


@style()
def save(figure: matplotlib.figure.Figure, path: StrPath) -> None:
    """Write a figure atomically, in the format of the path's suffix: .png, .pdf, .svg, ..."""
    if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot tell the format of the figure {path}: end it in .png or .pdf.")
    with atomic_path(path) as scratch:
        figure.savefig(scratch)


def plain(text: str) -> str:
    """Return users' text so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def math(label: str, name: str) -> str:
    """Return a LaTeX label for an axis, or the plain name if matplotlib cannot typeset it."""
    try:
        MathTextParser("path").parse(f"${label}$")
    except ValueError:
        return plain(name)
    return f"${label}$"
