"""Columns of numbers from FITS, .npy or text, behind one interface."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..conventions.units import unit_in_text
from .files import file_format, read_npy
from .fits import card, open_fits
from .tables import read_table

#: Columns by name, or by number from 0.
Choice = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Columns:
    """An open file. ``read(i)`` returns column i, flat, as float64; a name may be ""."""

    path: Path
    format: str
    names: list[str]
    units: list[str | None]
    read: Callable[[int], Array]
    header: Any = field(default_factory=dict)
    text: str = ""

    def label(self, index: int) -> str:
        """Name a column for the user."""
        return self.names[index][:20] or str(index)

    @property
    def listing(self) -> str:
        """All the columns, for a message."""
        return ", ".join(map(self.label, range(min(len(self.names), 20))))

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose name, in capitals and without punctuation, fits `pattern`."""
        plain = [re.sub(r"[\W_]", "", name).upper() for name in self.names]
        return [index for index, name in enumerate(plain) if re.fullmatch(pattern, name)]

    def choose(self, choice: Choice) -> list[int]:
        """Return the numbers of the columns that the user chose."""
        names = [name.upper() for name in self.names]
        found = []
        for item in [choice] if isinstance(choice, str | int) else choice:
            if isinstance(item, str) and item.upper() in names:
                found.append(names.index(item.upper()))
            elif not isinstance(item, str) and 0 <= item < len(names):
                found.append(int(item))
            else:
                near = difflib.get_close_matches(str(item).upper(), names, n=1)
                raise InputError(
                    f"{self.path} has no column {item!r}: it has {self.listing}. Set `columns` "
                    f"to names, or to numbers from 0.{f' Did you mean {near[0]}?' if near else ''}"
                )
        return found


@contextmanager
def open_columns(path: Path, *, pixels: bool) -> Iterator[Columns]:
    """Yield a file's columns. Of a FITS file's tables, prefer a map if `pixels`, else another."""
    match file_format(path):
        case "FITS":
            with open_fits(path) as hdus:
                hdu = next((hdu for hdu in hdus if is_map(hdu.header) == pixels), hdus[0])
                if hdu.is_image:
                    yield _from_array(path, "FITS", hdu.data, hdu.header)
                else:
                    yield _from_table(path, hdu)
        case "npy":
            yield _from_array(path, "npy", read_npy(path), {})
        case "HDF5":
            raise InputError(f"{path} is an HDF5 file. Give a FITS, .npy or text file here.")
        case _:
            table = read_table(path)
            units = [unit_in_text(table.header)] * len(table.names)
            yield Columns(
                path, "text", table.names, units, table.values.__getitem__, {}, table.header
            )


def is_map(header: Any) -> bool:
    """Tell whether a FITS header announces a HEALPix map."""
    if re.search("BEAM|WINDOW", card(header, "EXTNAME") or "", re.IGNORECASE):
        return False
    return card(header, "PIXTYPE", "ORDERING", "INDXSCHM") is not None


def _from_table(path: Path, hdu: Any) -> Columns:
    def read(index: int) -> Array:
        values = np.asarray(hdu.data.field(index))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{path}: column {index} holds no real numbers. Set `columns`.")
        values = _as_float(values).ravel()
        if isinstance(null := hdu.header.get(f"TNULL{index + 1}"), int):
            values[values == null] = np.nan
        return values

    numbers = range(1, len(hdu.columns) + 1)
    names = [card(hdu.header, f"TTYPE{n}") or "" for n in numbers]
    units = [card(hdu.header, f"TUNIT{n}", "BUNIT", "TUNIT", "UNITS", "UNIT") for n in numbers]
    return Columns(path, "FITS", names, units, read, hdu.header)


def _from_array(path: Path, format: str, array: Array, header: Any) -> Columns:
    rows = np.atleast_2d(array.squeeze())
    if rows.ndim != 2 or min(rows.shape) > 11:
        raise InputError(
            f"{path} holds an array of shape {array.shape}. A HEALPix map, spectrum or beam has "
            "shape (n,), or (columns, n) with a few columns."
        )
    rows = rows.T if len(rows) > rows.shape[1] else rows
    units = [card(header, "BUNIT")] * len(rows)
    return Columns(path, format, [""] * len(rows), units, lambda i: _as_float(rows[i]), header)


def _as_float(values: Array) -> Array:
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return np.array(values, dtype=float, order="C")
