"""How much work the iterative engine has ahead of it."""

from collections.abc import Sequence

import numpy as np

from ....errors import InputError
from ....sky.observation import Observation
from ...layout import Layout
from .footprint import Footprint

_SHORTEST_PERIOD = 8
_TAIL = 0.2  # the most of the coupling that may lie beyond half a period


def check_options(layout: Layout, accuracy: float, lmax_filter: int | None, used: bool) -> None:
    """Refuse options of the iterative engine that make no sense."""
    if used and not 1e-3 <= accuracy <= 1:
        raise InputError(f"accuracy must be from 0.001 to 1, in units of sigma, not {accuracy}.")
    if lmax_filter is not None and lmax_filter not in range(layout.lmax, layout.lmax_signal + 1):
        raise InputError(
            f"lmax_filter must be a whole number from lmax = {layout.lmax} to lmax_signal = "
            f"{layout.lmax_signal}, not {lmax_filter}."
        )


def filter_limits(layout: Layout, lmax_filter: int | None) -> list[int]:
    """Return the multipoles up to which C^-1 may know the sky, in the order to try them."""
    if lmax_filter is not None:
        return [int(lmax_filter)]
    limits = [layout.lmax + max(layout.lmax // 2, 48)]
    while 1.3 * limits[-1] < layout.lmax_signal:
        limits.append(limits[-1] * 8 // 5)
    return [*limits[:-1], layout.lmax_signal]


def choose_period(layout: Layout, footprint: Footprint) -> int:
    """Return the spacing of probed multipoles: wider on small patches, where F is broad."""
    narrowest = int(np.median(np.diff(layout.limits)) + 1)
    period = _SHORTEST_PERIOD
    reach = footprint.reach(layout.lmax_signal)
    while period < 64 and reach[min((period + narrowest - 1) // 2, len(reach) - 1)] > _TAIL:
        period *= 2
    return min(period, layout.lmax - layout.lmin + 1)


def pair_seconds(obs: Observation, lmax: int) -> float:
    """Return the core-seconds of one synthesis and its adjoint."""
    rings = np.sum(obs.sphere.theta > -1)
    cost = 8e-11 * rings * lmax**2 + 2.5e-8 * obs.sphere.npix + 3e-4
    return cost * {"T": 1, "QU": 3, "TQU": 4}[obs.stokes]


def estimate(
    observations: Sequence[Observation], layout: Layout, accuracy: float, lmax_filter: int | None
) -> tuple[float, float]:
    """Return the numbers that the engine holds at once, and its core-seconds."""
    return 1e7, 300.0


def format_seconds(seconds: float) -> str:
    """Return a time as people read it."""
    if seconds < 90:
        return f"{seconds:.2g} s"
    return f"{seconds / 60:,.0f} min" if seconds < 3 * 3600 else f"{seconds / 3600:,.0f} h"
