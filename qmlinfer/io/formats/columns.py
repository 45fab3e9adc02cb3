"""Columns of numbers from FITS, NumPy or text files, behind one interface."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from ..conventions.grids import healpix_nside
from ..conventions.units import unit_in_text
from .arrays import npy_part, npz_parts
from .files import file_format
from .fits import number_card, open_fits
from .images import is_projected, planes
from .parts import Hdu, Part, Stored, chosen_part
from .tables import bracket_after, read_table

#: Columns by name, or by number from 0.
Choice = str | int | Sequence[str | int]
#: Names that say nothing, in the form that `Columns.matching` compares.
UNNAMED = r"(?:COL(?:UMN)?|FIELD|UNKNOWN|MAP|ARR|F|V(?=\d))?\d{0,2}"

# The most columns that an array is taken to have, so that its longer side is its rows.
_FEW = 11


@dataclass(frozen=True, kw_only=True)
class Columns(Part):
    """A part of an open file, each of whose arrays is one column. A name may be ""."""

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.arrays]

    @property
    def units(self) -> list[str | None]:
        """The unit that the file states for each column."""
        return [column.unit for column in self.arrays]

    @property
    def length(self) -> int:
        """The number of values in a column."""
        return max(math.prod(self.arrays[index].shape) for index in self.candidates or [0])

    @cached_property
    def candidates(self) -> list[int]:
        """The columns that may hold the data: not words, and not the numbers of the rows."""
        numeric = [index for index, column in enumerate(self.arrays) if not column.flaw]
        if len(numeric) < 2:
            return numeric
        spare = self.matching(r"UNNAMED0\d?")
        labels = self.matching("INDEX|IDX|ID|ROW(?:NO|NUMBER)?|NO|LEVEL0")
        spare += [index for index in labels if self.counts(index) and self.read(index)[0] < 2]
        return [index for index in numeric if index not in spare] or numeric

    def read(self, index: int) -> Array:
        """Return a column as a new, flat array of float64."""
        column = self.arrays[index]
        if column.flaw:
            raise InputError(column.flaw)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            return np.array(column.load(), dtype=float, order="C").ravel()

    def counts(self, index: int) -> bool:
        """Tell whether a column holds whole numbers that rise by one a row."""
        values = self.read(index)
        whole = len(values) > 2 and values[0] == np.round(values[0])
        return bool(whole and np.array_equal(values, values[0] + np.arange(len(values))))

    def label(self, index: int) -> str:
        """Name a column for the user."""
        return self.names[index][:20] or str(index)

    @property
    def listing(self) -> str:
        """All the columns, for a message."""
        return ", ".join(map(self.label, range(min(len(self.names), 20))))

    @property
    def origin(self) -> str:
        """Which part of its file this is, for a note; nothing if there can be only one."""
        return f"hdu {self.title}" if self.title else ""

    def matching(self, pattern: str) -> list[int]:
        """Return the columns of numbers whose name, in capitals and unpunctuated, fits."""
        return [
            index
            for index, column in enumerate(self.arrays)
            if re.fullmatch(pattern, plain(column.name)) and not column.flaw
        ]

    def named(self, pattern: str) -> int | None:
        """Return the column whose name fits, if any. Refuse several, unless they are equal."""
        found = self.matching(pattern)
        for column in self.arrays:
            if not found and column.flaw and re.fullmatch(pattern, plain(column.name)):
                raise InputError(column.flaw)
        for other in found[1:]:
            if not np.array_equal(self.read(found[0]), self.read(other), equal_nan=True):
                raise self._twice(found[0], other)
        return found[0] if found else None

    def choose(self, choice: Choice) -> list[int]:
        """Return the numbers of the columns that the user chose."""
        names = [name.upper() for name in self.names]
        found = []
        for item in as_list(choice):
            if isinstance(item, str) and item.upper() in names:
                first, *others = (i for i, name in enumerate(names) if name == item.upper())
                if others:
                    raise self._twice(first, others[0])
                found.append(first)
            elif not isinstance(item, str) and 0 <= item < len(names):
                found.append(int(item))
            else:
                near = difflib.get_close_matches(str(item).upper(), names, n=1)
                raise InputError(
                    f"{self.path} has no column {item!r}: it has {self.listing}. Set `columns` "
                    f"to names, or to numbers from 0.{f' Did you mean {near[0]}?' if near else ''}"
                )
        return found

    def has(self, choice: Choice) -> bool:
        """Tell whether all the columns that the user chose are here."""
        names = [name.upper() for name in self.names]
        return all(
            item.upper() in names if isinstance(item, str) else item < len(names)
            for item in as_list(choice)
        )

    def contradictions(self, uses: Mapping[str, int], patterns: Mapping[str, str]) -> str:
        """Say which columns are used for one thing but named, by `patterns`, as another."""
        known = self.matching("|".join(patterns.values()))
        return ", and ".join(
            f"column {index}, named {self.label(index)}, as {use}"
            for use, index in uses.items()
            if index in known and index not in self.matching(patterns[use])
        )

    def doubt(self, uses: Mapping[str, int], patterns: Mapping[str, str]) -> None:
        """Warn of any `contradictions` in the user's choice of columns."""
        if found := self.contradictions(uses, patterns):
            warn(f"`columns` reads {found}, against the header of {self.path}. Check `columns`.")

    def _twice(self, first: int, second: int) -> InputError:
        return InputError(
            f"columns {first} and {second} of {self.path}, {self.label(first)} and "
            f"{self.label(second)}, may each be meant. Set `columns`, by numbers from 0."
        )


def plain(name: str) -> str:
    """Return a name in capitals and without punctuation."""
    return re.sub(r"[\W_]", "", name).upper()


def as_list(choice: Choice) -> list[str | int]:
    """Return one chosen column, or several, as a list."""
    return [choice] if isinstance(choice, str | int | np.integer) else list(choice)


@contextmanager
def open_parts(path: Path, hdu: Hdu | None = None) -> Iterator[list[Part]]:
    """Yield the parts of a file that hold data, or the one that `hdu` chooses."""
    match file_format(path):
        case "FITS":
            with open_fits(path) as parts:
                yield parts if hdu is None else [chosen_part(parts, hdu)]
        case "npz":
            yield npz_parts(path, hdu)
        case "HDF5":
            raise InputError(f"{path} is an HDF5 file. Give a FITS, NumPy or text file here.")
        case other:
            part = npy_part(path) if other == "npy" else _text_part(path)
            yield [part if hdu is None else chosen_part([part], hdu)]


@contextmanager
def open_columns(path: Path, hdu: Hdu | None = None) -> Iterator[list[Columns]]:
    """Yield the columns of each part of a file that has any, or of the one that `hdu` chooses."""
    with open_parts(path, hdu) as parts:
        tables = [as_columns(part) for part in parts]
        usable = [table for table in tables if not all(column.flaw for column in table.arrays)]
        if not usable:
            raise InputError(str(tables[0].arrays[0].flaw))
        yield usable


def as_columns(part: Part) -> Columns:
    """Return a part with each of its arrays laid out as one or more columns."""
    columns = [column for stored in part.arrays for column in _lay_out(part, stored)]
    return replace(Columns(**vars(part)), arrays=columns)


def _text_part(path: Path) -> Part:
    table = read_table(path, allow_words=True)
    common = unit_in_text(table.header)
    columns = []
    for index, (name, values) in enumerate(zip(table.names, table.values, strict=True)):
        unit = common or unit_in_text(bracket_after(name, table.header))
        columns.append(Stored(name, unit, values.shape, values.view, table.words.get(index)))
    return Part(path=path, format="text", arrays=columns, text=table.header)


def _lay_out(part: Part, stored: Stored) -> list[Stored]:
    """Return an array as one column, or as the few that lie side by side in it."""
    if is_projected(part):
        return planes(part, stored)
    shape = [side for side in stored.shape if side != 1]
    if stored.flaw or len(shape) < 2 or _is_wrapped(part, stored, shape):
        return [stored]
    if len(shape) > 2 or min(shape) > _FEW:
        flaw = (
            f"{part.path} holds an array of shape {stored.shape}. A HEALPix map, spectrum or beam "
            "has shape (n,), or (columns, n) with a few columns; a CAR map needs a FITS WCS."
        )
        return [replace(stored, flaw=flaw)]
    axis = int(shape[0] > shape[1])

    def take(index: int) -> Array:
        return stored.load().reshape(shape).take(index, axis)

    return [Stored("", stored.unit, (max(shape),), partial(take, i)) for i in range(min(shape))]


def _is_wrapped(part: Part, stored: Stored, shape: list[int]) -> bool:
    """Tell whether one column runs on from row to row, as in HEALPix's rows of 1024 values."""
    nside = number_card(part.header, "NSIDE")
    if nside and part.format == "FITS" and math.prod(shape) == 12 * nside**2:
        return True
    if not part.is_table or stored.shape[0] == 1:
        return False
    rows = shape[0]
    width = math.prod(shape[1:])
    a_map_a_row = width == 12 * nside**2 if nside else healpix_nside(width) is not None
    return not (width <= _FEW < rows or (rows <= _FEW and a_map_a_row))
