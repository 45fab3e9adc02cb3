"""Users' arrays as plain numbers, with the meaning of any mask or unit that they carry."""

from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError


def as_floats(values: Any, name: str, unit: str | None = None) -> Array:
    """Return real numbers as an array, with NaN for the hidden ones of a masked array.

    An Astropy quantity is converted to `unit`. With no `unit` it must be a pure number, and with
    "any" its own unit does not matter.
    """
    if isinstance(values, list | tuple) and any(map(_carries_more, values)):
        values = [as_floats(item, name, unit) for item in values]
    try:
        if not np.iscomplexobj(values):
            factor = _conversion(values, name, unit)
            hidden = np.ma.getmask(values)
            plain = np.asarray(getattr(values, "unmasked", values), dtype=float)
            plain = np.where(hidden, np.nan, plain) if np.any(hidden) else plain
            return plain if factor == 1 else plain * factor
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of real numbers, not {values!r:.60}.")


def as_number(value: Any, name: str, unit: str | None = None) -> float:
    """Return one real number, converted to `unit` if it has its own."""
    array = as_floats(value, name, unit)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def broadcast(values: Array, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast `values` against maps of `shape` (stokes, npix)."""
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, which does not broadcast against maps of shape "
            f"{shape}. Give one value for each pixel, at the map's Nside, or shape "
            f"({shape[0]}, 1) for one value for each Stokes parameter."
        ) from None


def _carries_more(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_carries_more, values))
    return hasattr(values, "unit") or hasattr(values, "mask")


def _conversion(values: Any, name: str, unit: str | None) -> float:
    """Return the factor from the unit that `values` carry to `unit`."""
    own = getattr(values, "unit", None) or getattr(getattr(values, "data", None), "unit", None)
    if own is None or unit == "any" or not hasattr(own, "to"):
        return 1.0
    # PySM's K_CMB is a unit of its own, which Astropy will not turn into kelvin.
    plain = str(own).replace("K_CMB", "K")
    from astropy import units

    try:
        return float(units.Unit(plain).to(unit or ""))
    except ValueError:
        wanted = f"{unit}, or a multiple of it" if unit else "pure numbers"
        raise InputError(f"{name} has the unit {own}, but must be in {wanted}.") from None
