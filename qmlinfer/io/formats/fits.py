"""FITS files, opened only after their headers have been checked against their size."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from .files import is_gzipped, open_bytes, require_room
from .parts import Part, Stored

_BLOCK = 2880
_CARD = 80
_MAX_HEADER_BLOCKS = 500
_MAX_HDUS = 2000
_MAX_DEFLATION = 1032
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|TFIELDS) *= *([-+]?\d+)")

FRAME_KEYS = ("COORDSYS", "COORD", "SKYCOORD")
CONVENTION_KEYS = ("POLCCONV", "POLCONV", "POL_CONV")
# What an extension takes from the primary header, unless it has a synonym of its own.
_INHERITED = [
    FRAME_KEYS,
    CONVENTION_KEYS,
    *((key,) for key in ("ORDERING", "NSIDE", "BAD_DATA", "POLAR", "TEMPTYPE")),
]
_TABLES = ("BINTABLE", "A3DTABLE", "TABLE")
_UNIT_KEYS = ("BUNIT", "TUNIT", "UNITS", "UNIT")


@contextmanager
def open_fits(path: Path) -> Iterator[list[Part]]:
    """Yield the header-data units that hold data, with the primary header's cards inherited."""
    count = _check_sizes(path)
    from astropy.io import fits

    with _blaming_the_file(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        with path.open("rb") as file, fits.open(file, do_not_scale_image_data=True) as everything:
            hdus = [everything[number] for number in range(count)]
            for hdu in hdus[1:]:
                _inherit(hdu.header, hdus[0])
            parts = [_part(path, number, hdu) for number, hdu in enumerate(hdus) if _has_data(hdu)]
            if not parts:
                raise InputError(f"{path} has a FITS header but no data. Copy it again.")
            yield parts


def card(header: Any, *keys: str) -> str | None:
    """Return the text of the first of `keys` that says something."""
    for key in keys:
        text = str(header.get(key) or "").strip()
        if text.lower() not in ("", "unknown", "none", "n/a"):
            return text
    return None


def number_card(header: Any, key: str) -> float | None:
    """Return the number in a card, even if it was written as text."""
    try:
        number = float(str(header.get(key)).upper().replace("D", "E"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


@contextmanager
def _blaming_the_file(path: Path) -> Iterator[None]:
    from astropy.io.fits import VerifyError

    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError, VerifyError) as error:
        raise InputError(f"{path} is a damaged FITS file ({error}). Copy it again.") from error


def _inherit(header: Any, primary: Any) -> None:
    if header.get("INHERIT") is False:
        return
    # The unit of an image in the primary HDU is that image's own.
    for synonyms in _INHERITED + [_UNIT_KEYS] * (not primary.size):
        if card(header, *synonyms) is None:
            header.update({key: primary.header[key] for key in synonyms if key in primary.header})


def _has_data(hdu: Any) -> bool:
    return bool(hdu.size) and (hdu.is_image or hdu.header.get("XTENSION") in _TABLES)


def _part(path: Path, number: int, hdu: Any) -> Part:
    header = hdu.header.copy()
    verify = cache(partial(_check_sum, path, number, hdu))
    arrays = [_image(path, hdu, verify)] if hdu.is_image else _table(path, hdu, header, verify)
    return Part(
        path=path,
        format="FITS",
        arrays=arrays,
        number=number,
        name=card(header, "EXTNAME") or ("" if number else "PRIMARY"),
        header=header,
        is_table=not hdu.is_image,
    )


def _check_sum(path: Path, number: int, hdu: Any) -> None:
    if "DATASUM" in hdu.header and not hasattr(hdu, "tile_shape") and not hdu.verify_datasum():
        warn(
            f"the data in HDU {number} of {path} do not match their checksum (DATASUM). Unless "
            "they were edited on purpose, copy the file again."
        )


def _image(path: Path, hdu: Any, verify: Callable[[], None]) -> Stored:
    scaling = [number_card(hdu.header, key) for key in ("BLANK", "BSCALE", "BZERO")]

    def load() -> Array:
        require_room(path, 8 * math.prod(hdu.shape))
        verify()
        return _physical(np.asarray(hdu.data), *scaling)

    return Stored("", card(hdu.header, *_UNIT_KEYS), hdu.shape, load)


def _table(path: Path, hdu: Any, header: Any, verify: Callable[[], None]) -> list[Stored]:
    """Return the columns. Astropy is asked only for the stored values, under names of our own.

    It refuses names that are repeated or missing, and scales a column's null value with the rest.
    """
    is_binary = header["XTENSION"] != "TABLE"
    numbers = range(1, header["TFIELDS"] + 1)
    for n in numbers:
        hdu.header[f"TTYPE{n}"] = f"C{n}"
        for key in ("TSCAL", "TZERO", "TDIM", "TNULL" if is_binary else "TDISP"):
            hdu.header.remove(f"{key}{n}", ignore_missing=True)
    if is_binary and (claimed := hdu.columns.dtype.itemsize) != header["NAXIS1"]:
        raise InputError(
            f"{path} is damaged: its columns claim {claimed} bytes a row, but NAXIS1 = "
            f"{header['NAXIS1']}. Copy it again."
        )
    return [_column(path, hdu, header, n, verify) for n in numbers]


def _column(path: Path, hdu: Any, header: Any, n: int, verify: Callable[[], None]) -> Stored:
    name = card(header, f"TTYPE{n}") or ""
    form = str(header[f"TFORM{n}"]).strip().upper()
    repeat, varying, code = re.findall(r"(\d*)([PQ]?)([A-Z])", form)[0]
    scaling = [number_card(header, f"{key}{n}") for key in ("TNULL", "TSCAL", "TZERO")]
    rows = header["NAXIS2"]
    room = int(repeat or 1)
    cell = [int(side) for side in re.findall(r"\d+", card(header, f"TDIM{n}") or "")[::-1]]
    shape = (rows, *(cell or [room]))

    def load() -> Array:
        verify()
        stored = hdu.data.field(n - 1)
        if varying:
            return _physical(np.concatenate([np.ravel(row) for row in stored]), *scaling)
        if header["XTENSION"] == "TABLE":
            text = np.char.strip(np.asarray(hdu.data)[f"C{n}"].astype(str))
            null = str(header.get(f"TNULL{n}", "")).strip()
            return _physical(np.where(text == null, np.nan, stored), None, *scaling[1:])
        used = np.reshape(np.asarray(stored), (rows, -1))[:, : math.prod(shape[1:])]
        return _physical(used.reshape(shape), *scaling)

    flaw = None
    if code in "ACM" or not room:
        flaw = f"{path}: column {name or n - 1} holds no real numbers. Set `columns`."
    elif varying:
        shape = (sum(np.size(row) for row in hdu.data.field(n - 1)),)
    elif math.prod(cell) > room:
        flaw = (
            f"{path} has TDIM{n} = {header[f'TDIM{n}']}, more than TFORM{n} = {form}. Correct it."
        )
    return Stored(name, card(header, f"TUNIT{n}", *_UNIT_KEYS), shape, load, flaw)


def _physical(stored: Array, null: float | None, scale: float | None, zero: float | None) -> Array:
    """Return zero + scale * stored. The null value is a stored integer, so it is found first."""
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = np.array(stored, dtype=float)
    if null is not None and stored.dtype.kind in "iu":
        values[values == null] = np.nan
    if scale not in (None, 1):
        values *= scale
    if zero:
        values += zero
    return values


def _check_sizes(path: Path) -> int:
    """Return the number of header-data units, having seen that all their data are there."""
    with open_bytes(path) as file:
        room = path.stat().st_size * (_MAX_DEFLATION if is_gzipped(path) else 1)
        for count in range(_MAX_HDUS):
            start = file.read(_BLOCK)
            if count and not start.startswith(b"XTENSION"):
                return count
            size = _data_size(start, file, path)
            end = file.tell() + size
            if end <= room and is_gzipped(path):
                require_room(path, size)
            if end > room or file.seek(end - 1) < end - 1 or not file.read(1):
                raise InputError(
                    f"{path} is truncated, or its header is wrong: the header claims {size:,} "
                    f"bytes of data, and the file has {path.stat().st_size:,}. Copy it again."
                )
            file.read(-size % _BLOCK)
    raise InputError(f"{path} has {_MAX_HDUS} extensions or more. Save the one you need apart.")


def _data_size(block: bytes, file: IO[bytes], path: Path) -> int:
    """Read a header to its end, from its first block, and return the bytes that it announces."""
    sizes: dict[bytes, int] = {}
    for _ in range(_MAX_HEADER_BLOCKS):
        cards = [block[start : start + _CARD] for start in range(0, len(block), _CARD)]
        sizes.update((m[1], int(m[2])) for m in map(_SIZE_CARD.match, cards) if m)
        if len(block) == _BLOCK and any(text.rstrip(b" \0") == b"END" for text in cards):
            break
        block = file.read(_BLOCK)
    else:
        raise InputError(f"{path} is truncated or damaged: its header has no end. Copy it again.")
    bits = abs(sizes.pop(b"BITPIX", 8))
    for key, value in sizes.items():
        if value < 0 or (key in (b"NAXIS", b"TFIELDS") and value > 999):
            raise InputError(f"{path} is damaged: it has {key.decode()} = {value}. Copy it again.")
    axes = [sizes.get(b"NAXIS%d" % (axis + 1), 0) for axis in range(sizes.get(b"NAXIS", 0))]
    return bits // 8 * (math.prod(axes) + sizes.get(b"PCOUNT", 0)) if axes else 0
