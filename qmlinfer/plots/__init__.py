"""Figures and the report.

Each function returns a matplotlib figure that pyplot does not track; `save` writes one.
"""

from .calibration import coverage
from .canvas import save, style
from .contours import triangle
from .convergence import rounds, traces
from .pairs import pairs
from .points import plotted_points
from .power import correlations, spectrum, windows
from .report import write_report
from .sky import cleaned_map, filtered_maps, maps

__all__ = [
    "cleaned_map",
    "correlations",
    "coverage",
    "filtered_maps",
    "maps",
    "pairs",
    "plotted_points",
    "rounds",
    "save",
    "spectrum",
    "style",
    "traces",
    "triangle",
    "windows",
    "write_report",
]
