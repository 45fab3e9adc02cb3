"""Beams, pixel windows and transfer functions as users give them, and as each field sees them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..errors import InputError, warn
from .arrays import as_floats
from .beams import pixel_window


def as_window(window: ArrayLike, name: str) -> Array:
    """Return a beam or pixel window as its T and P rows."""
    rows = np.atleast_2d(as_floats(window, name))
    if rows.ndim == 2 and len(rows) > 4 and rows.shape[1] in (2, 3, 4):
        rows = rows[:, :2].T  # columns T, E..., as healpy gives them
    if rows.ndim != 2 or len(rows) > 2 or rows.shape[1] < 3:
        raise InputError(
            f"{name} must run from l = 0, with shape (l,), or (2, l) for T and P, not "
            f"{np.shape(window)}."
        )
    if (bad := np.argwhere(~np.isfinite(rows))).size:
        raise InputError(f"{name} is not finite at l = {bad[0, 1]}.")
    if np.array_equal(rows[0], np.arange(rows.shape[1]) + rows[0, 0]):
        raise InputError(f"{name} holds multipoles. Give b_l alone, from l = 0, or use read_beam.")
    return np.broadcast_to(rows, (2, rows.shape[1])).copy()


def as_pixel_window(window: bool | int | ArrayLike, own: Any) -> Any:
    """Return None, an Nside, a table, or for True the map's `own` grid."""
    if isinstance(window, bool | np.bool_):
        if window and own is None:
            warn(
                "arbitrary directions have no pixel window of their own, so none is applied. "
                "Set pixel_window to False, or to the Nside of the pixels."
            )
        return own if window else None
    if window is not None and np.ndim(window):
        return as_window(window, "pixel_window")
    if not isinstance(window, int | np.integer) or window < 2:
        raise InputError(
            f"pixel_window must be True, False, an Nside from 2 up or an array, not {window!r}."
        )
    return int(window)


def as_transfer_function(
    function: ArrayLike | Mapping[str, ArrayLike] | None, letters: str
) -> Array | None:
    """Return the share of the power that a filter leaves: rows T and P, or T, E and B."""
    if function is None:
        return None
    if not isinstance(function, Mapping):
        rows = as_window(function, "transfer_function")
    else:
        needed = [2 * letter for letter in letters]
        if not set(needed) <= set(function) <= {"TT", "EE", "BB"}:
            raise InputError(
                f"transfer_function has {', '.join(function)}, but needs {', '.join(needed)}. "
                "Those of cross-spectra are the geometric means."
            )
        tables = {name: as_window(function[name], "transfer_function")[0] for name in needed}
        length = min(map(len, tables.values()))
        rows = np.array([tables.get(2 * f, np.zeros(length))[:length] for f in "TEB"])
    if (bad := np.argwhere(rows < 0)).size:
        raise InputError(f"transfer_function is negative at l = {bad[0, 1]}: it scales power.")
    return rows


def for_fields(window: int | Array | None, name: str, letters: str, lmax: int) -> Array:
    """Return a window for each of these harmonic fields, shape (lmax + 1, fields)."""
    if window is None:
        return np.ones((lmax + 1, len(letters)))
    if isinstance(window, int):
        return np.transpose([pixel_window(window, lmax, letter != "T") for letter in letters])
    rows = window[[min("TEB".index(letter), len(window) - 1) for letter in letters]]
    short = lmax + 1 - rows.shape[1]
    if short > 0 and rows[:, -1].any():
        raise InputError(
            f"the {name} ends at l = {rows.shape[1] - 1}, but is needed up to "
            f"lmax_signal = {lmax}. Give a longer one, or lower lmax_signal."
        )
    return np.pad(rows, ((0, 0), (0, max(short, 0))))[:, : lmax + 1].T
