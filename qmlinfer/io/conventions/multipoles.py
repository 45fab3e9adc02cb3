"""The multipole column of a spectrum or a beam."""

import re

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..formats.columns import Columns, is_map

_NAMES = r"L|ELL?S?|\u2113|MULTIPOLE.*"


def multipole_column(source: Columns) -> int | None:
    """Return the column of multipoles: the one so named, else a first one that counts upwards."""
    if is_map(source.header):
        raise InputError(f"{source.path} is a map, not a function of l. Check the path.")
    named = source.matching(_NAMES)
    if named or len(source.names) == 1:
        return named[0] if named else None
    first = source.read(0)
    return 0 if len(first) > 1 and (np.diff(first) >= 1).mean() > 0.9 else None


def first_multipole(source: Columns, column: int | None, lmin: int | None) -> int | None:
    """Return the multipole of the first row, if the file or `lmin` tells it."""
    if column is None:
        # HEALPix's own files always start at zero.
        return 0 if lmin is None and source.format == "FITS" else lmin
    ell = source.read(column)
    if ell[0] not in (0, 1, 2):
        raise InputError(
            f"{source.path} starts at l = {ell[0]:g}. Give every multipole from l = 0, 1 or 2."
        )
    if (bad := np.flatnonzero(ell != ell[0] + np.arange(len(ell)))).size:
        raise InputError(
            f"{source.path} goes from l = {ell[bad[0] - 1]:g} to l = {ell[bad[0]]:g}. Give every "
            "multipole once, in rising order: binned values cannot be used."
        )
    if lmin is not None and lmin != ell[0]:
        raise InputError(f"{source.path} starts at l = {ell[0]:g}, not {lmin}. Remove `lmin`.")
    return int(ell[0])


def from_zero(source: Columns, column: int, first: int | None, fill: float) -> Array:
    """Return a column indexed by l, with `fill` below its first multipole."""
    if first is None:
        raise InputError(
            f"{source.path} has no column of multipoles. Set `lmin` to that of its first row."
        )
    values = np.concatenate([np.full(first, fill), source.read(column)])
    if len(values) < 3:
        raise InputError(f"{source.path} ends before l = 2. Check the path.")
    values[:2][~np.isfinite(values[:2])] = fill  # dividing by l (l + 1) leaves these behind
    if (bad := np.flatnonzero(~(np.abs(values) < 1e29))).size:
        raise InputError(
            f"{source.path} has {values[bad[0]]} at l = {bad[0]} in column "
            f"{source.label(column)}. Give a finite value there."
        )
    return values


def mentions(text: str, pattern: str) -> bool:
    """Tell whether a header has `pattern` in it, case, spaces and LaTeX aside."""
    return re.search(pattern, re.sub(r"[ \t{}$\\*]", "", text), re.IGNORECASE) is not None
