"""Which extension of a file, and which of its columns, hold T, Q and U."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from ..formats.columns import UNNAMED, Choice, Columns, plain
from ..formats.fits import CONVENTION_KEYS, FRAME_KEYS, card
from ..formats.images import is_projected, stokes_axes
from ..formats.parts import Stored, only_part
from .grids import healpix_nside
from .marks import settle
from .pixels import data_columns, full_sky, index_column, is_value, parts_with_maps, stated_nside
from .projections import grid_cards
from .units import Unit

STOKES_NAMES = {
    "T": r"[IT](?:STOKES|MAP)?|STOKESI|TEMP(?:ERATURE)?|SIGNAL|INTENSITY",
    "Q": r"Q(?:STOKES|MAP|POLARI[SZ]ATION)?|STOKESQ",
    "U": r"U(?:STOKES|MAP|POLARI[SZ]ATION)?|STOKESU",
}
_ANY_STOKES = "|".join(STOKES_NAMES.values())
# Columns that go with a map, and are not one.
_ANCILLARY = r".*(?:HITS?|NOBS|COV|MASK|BEAM|WEIGHTS?|SERROR|VARIANCE|RMS).*|[ITQUS]{2}|M\d\d"
_SHARED_KEYS = [("ORDERING",), ("NSIDE",), FRAME_KEYS, CONVENTION_KEYS, ("TEMPTYPE",)]


def map_part(
    tables: Sequence[Columns], fields: str, choice: Choice | None, *tests: Callable[[Columns], Any]
) -> Columns:
    """Return the part of a file that holds the maps, by the `tests` of its `data_columns`."""
    maps = parts_with_maps(tables)
    if choice is not None:
        tests = (lambda data: data.has(choice), *tests)
    if (letters := _stokes_of_extensions(maps, fields)) is not None:
        return _joined(maps, letters)
    return only_part(maps, *(lambda table, test=test: test(data_columns(table)) for test in tests))


def may_hold(fields: str, data: Columns) -> bool:
    """Tell whether some columns may be the maps: their names say so, or say nothing else."""
    if all(data.matching(STOKES_NAMES[field]) for field in fields):
        return True
    others = set(_not_ancillary(data)) - set(data.matching(_ANY_STOKES))
    return len(others) >= len(fields)


def stokes_columns(
    data: Columns,
    fields: str,
    choice: Choice | None,
    look_right: Callable[[list[Array]], bool] | None = None,
) -> list[int]:
    """Return the column of each field: as chosen, by name, or by position if they are unnamed.

    Some of three unnamed columns are taken only if the three `look_right` as T, Q and U.
    """
    if choice is not None:
        chosen = data.choose(choice)
        if len(chosen) != len(fields) or len(set(chosen)) != len(fields):
            raise InputError(
                f"`fields: {fields}` needs {len(fields)} different `columns` of {data.path}, "
                f"not {choice!r}."
            )
        # To ask for one column by its name is to know what it is called.
        if len(fields) > 1 or not np.issubdtype(np.asarray(choice).dtype, np.str_):
            data.doubt(dict(zip(fields, chosen, strict=True)), STOKES_NAMES)
        return chosen
    named = [data.matching(STOKES_NAMES[field]) for field in fields]
    if all(len(found) == 1 for found in named):
        return [found[0] for found in named]
    rest = _not_ancillary(data) or data.candidates
    if len(rest) > 1 and rest[0] in data.matching(UNNAMED) and data.counts(rest[0]):
        rest = rest[1:]  # the numbers of the rows
    if len(rest) == len(fields) == 1 and not data.matching(_ANY_STOKES):
        return rest
    if set(rest) <= set(data.matching(UNNAMED)) and len(rest) in (len(fields), 3):
        values = [data.read(index) for index in rest]
        if len(rest) > len(fields):
            is_settled = (look_right or _look_like_a_sky)(values)
        else:
            is_settled = look_right is not None or all(map(_changes_sign, values[-2:]))
        if is_settled and (look_right or not any(map(_is_latitude, values))):
            held = fields if len(rest) == len(fields) else "TQU"
            return [rest[held.index(field)] for field in fields]
    raise InputError(
        f"cannot tell which columns of {data.path} hold {fields}: it has {data.listing}. "
        "Check `fields`, or set `columns` to their names or to their numbers from 0."
    )


def read_convention(source: Columns, given: str | None, override_header: bool) -> str | None:
    """Return "COSMO" or "IAU", if the file or the user says which."""
    marked = card(source.header, *CONVENTION_KEYS)
    if is_projected(source) and not given and source.matching(f"{STOKES_NAMES['U']}|QU"):
        if stokes_axes(source) and not marked:
            warn(
                f"{source.path} has a STOKES axis but no POLCCONV, so it is taken to be IAU, as "
                "FITS and pixell take it. Set `convention` to say which."
            )
            return "IAU"
        if not stokes_axes(source) and (marked or "").upper() == "IAU":
            warn(
                f"{source.path} has POLCCONV = IAU, so U is negated. pixell would not do that, as "
                "there is no STOKES axis. Set `convention` to say which."
            )
    return settle("convention", source.path, marked, given, override_header)


def stokes_signs(fields: str, convention: str) -> Array:
    """Return the factor that takes each field to the COSMO convention."""
    return np.array([-1.0 if field == "U" and convention == "IAU" else 1.0 for field in fields])


def column_unit(data: Columns, index: int, given: str | None, override_header: bool) -> Unit | None:
    """Return the unit of a column. HEALPix's TEMPTYPE says which kind of kelvin it is."""
    unit = settle("unit", data.path, data.units[index], given, override_header)
    antenna = (card(data.header, "TEMPTYPE") or "").upper().startswith("ANT")
    if unit is None or unit.kind != "CMB" or not antenna or (given and override_header):
        return unit
    if re.search("cmb|thermo", unit.text, re.IGNORECASE):
        raise InputError(
            f"{data.path} has TEMPTYPE = ANTENNA, but its unit is {unit}. Set `unit` to the "
            "right one, and `override_header: true`."
        )
    return replace(unit, kind="RJ", text=f"{unit} (TEMPTYPE = ANTENNA)")


def _changes_sign(values: Array) -> bool:
    """Tell whether a column can be Q or U: it has both signs, or is left empty."""
    seen = values[is_value(values)]
    return not seen.any() or bool(seen.min() < 0 < seen.max())


def _is_latitude(values: Array) -> bool:
    """Tell whether a column has one value for each ring of pixels."""
    nside = healpix_nside(len(values))
    return nside is not None and len(np.unique(values)) == 4 * nside - 1


def _look_like_a_sky(columns: list[Array]) -> bool:
    """Tell T, Q and U from three frequencies, or from two coordinates and a map."""
    values = np.array(columns)
    values = values[:, is_value(values).all(axis=0)]
    if not values[1:].any():
        return True
    t, q, u = values.std(axis=1)
    if not (all(map(_changes_sign, values[1:])) and q < 3 * u and u < 3 * q):
        return False
    stands_out = t > 2 * max(q, u) or 1.2 * t < min(q, u) < max(q, u) < 1.2 * min(q, u)
    return bool(stands_out and abs(np.corrcoef(values[1:])[0, 1]) < 0.8)


def _stokes_of_extensions(tables: Sequence[Columns], fields: str) -> str | None:
    """Return the Stokes parameter of each extension, if each has one of its own."""
    if len(tables) < 2 or any(table.format != "FITS" for table in tables):
        return None
    letters = ""
    for table in tables:
        data = data_columns(table)
        if len(data.matching(_ANY_STOKES)) > 1 or _signal(data) is None:
            return None
        for name in (table.name, data.names[_signal(data) or 0]):
            found = [s for s, pattern in STOKES_NAMES.items() if re.fullmatch(pattern, plain(name))]
            if found:
                letters += found[0]
                break
    if len(set(letters)) == len(tables):
        return letters
    # HEALPix writes a polarised cut sky as three extensions alike, in the order T, Q, U.
    is_cut_sky = all(index_column(table) == 0 and table.matching("SIGNAL") for table in tables)
    is_polarised = "Q" in fields or tables[0].header.get("POLAR") in (True, "T")
    return "TQU" if len(tables) == 3 and is_cut_sky and is_polarised else None


def _not_ancillary(data: Columns) -> list[int]:
    ancillary = data.matching(_ANCILLARY)
    return [index for index in data.candidates if index not in ancillary]


def _signal(data: Columns) -> int | None:
    """Return the one column that is a map of the sky."""
    found = _not_ancillary(data)
    return found[0] if len(found) == 1 else None


def _joined(tables: Sequence[Columns], letters: str) -> Columns:
    """Return extensions as one full-sky table, with columns such as Q_STOKES and Q_SERROR."""
    header = grid_cards(tables[0]) if is_projected(tables[0]) else {}
    if header and any(grid_cards(table) != header for table in tables):
        raise InputError(
            f"the extensions of {tables[0].path} lie on different grids, so they are not one "
            "map's T, Q and U. Set `hdu` to one of them."
        )
    for synonyms in _SHARED_KEYS:
        if len(found := {card(table.header, *synonyms) for table in tables} - {None}) > 1:
            raise InputError(
                f"the extensions of {tables[0].path} differ in {synonyms[0]}, so they are not "
                "one map's T, Q and U. Set `hdu` to one of them."
            )
        header[synonyms[0]] = next(iter(found), None)
    columns = []
    for table, letter in zip(tables, letters.replace("T", "I"), strict=True):
        data = data_columns(table)
        nside = stated_nside(table)
        shape = (12 * nside**2 if nside else data.length,)
        for index in data.candidates:
            name = f"{letter}_{'STOKES' if index == _signal(data) else data.names[index]}"
            columns.append(Stored(name, data.units[index], shape, partial(full_sky, table, index)))
    name = ", ".join(table.title for table in tables)
    return replace(tables[0], arrays=columns, number=None, name=name, header=header)
