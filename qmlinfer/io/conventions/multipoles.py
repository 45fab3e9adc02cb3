"""The multipole column of a spectrum or a beam."""

import re
from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..formats.columns import Columns
from ..formats.fits import number_card
from .pixels import is_map

_NAMES = r"LS?|ELL?S?|\u2113|MULTIPOLE.*"


def functions_of_l(tables: Sequence[Columns]) -> list[Columns]:
    """Return the parts of a file that are not maps."""
    if not (found := [table for table in tables if not is_map(table)]):
        raise InputError(f"{tables[0].path} is a map, not a function of l. Check the path.")
    return found


def multipole_column(source: Columns) -> int | None:
    """Return the column of multipoles: the one so named, else one whose values show it."""
    named = source.named(_NAMES)
    if named is not None or len(source.names) == 1:
        return named
    counting = [index for index in source.candidates if source.counts(index)]
    if len({source.read(index)[0] for index in counting}) > 1:
        # Row numbers come first, and start at 0 or 1.
        if counting != [0, 1] or source.read(0)[0] > 1:
            raise InputError(
                f"columns {counting[0]} and {counting[-1]} of {source.path} may each be the "
                "multipole. Name them in a header line, with l for the multipole."
            )
        return 1
    if counting:
        return counting[0]
    for index in source.matching("UNNAMED0"):
        if source.read(index)[0] > 1:
            return index  # A saved index that starts so late is not the numbers of the rows.
    first = source.read(source.candidates[0])
    rises = len(first) > 1 and (np.diff(first) >= 1).mean() > 0.9
    return source.candidates[0] if rises and len(source.candidates) > 1 else None


def value_columns(source: Columns, ell: int | None) -> list[int]:
    """Return the columns that may hold a function of l."""
    return [index for index in source.candidates if index != ell and not source.counts(index)]


def first_multipole(source: Columns, column: int | None, lmin: int | None) -> int | None:
    """Return the multipole of the first row, if the file or `lmin` tells it."""
    if column is None:
        if lmin is None and any(source.read(i)[0] == 1 for i in source.matching("UNNAMED0")):
            raise InputError(
                f"the unnamed first column of {source.path} may be l or the row's number. Set "
                "`lmin` to the multipole of its first row."
            )
        stated = number_card(source.header, "LMIN")
        if stated is not None:
            if stated not in (0, 1, 2) or lmin not in (None, stated):
                raise InputError(
                    f"{source.path} has LMIN = {stated:g}. Give every multipole from l = 0, 1 or "
                    "2, and no other `lmin`."
                )
            return int(stated)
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
