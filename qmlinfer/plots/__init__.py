"""Figures and the report.

Each function returns a matplotlib figure that pyplot does not track; `save` writes one.
"""

from .calibration import coverage
from .canvas import save, style
from .contours import triangle
from .convergence import rounds, traces
from .power import correlations, plotted_points, spectrum, windows
from .report import write_report
from .sky import filtered_maps, maps

__all__ = [
    "correlations",
    "coverage",
    "filtered_maps",
    "maps",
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
