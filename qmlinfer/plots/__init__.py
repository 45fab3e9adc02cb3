"""Figures and the report.

Each function returns a matplotlib figure that pyplot does not track; `save` writes one.
"""

from .canvas import save, style
from .power import correlations, spectrum, windows
from .sky import filtered_maps, maps

__all__ = ["correlations", "filtered_maps", "maps", "save", "spectrum", "style", "windows"]
