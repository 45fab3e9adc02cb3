"""FITS files, opened only after their headers have been checked against their size."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from .files import is_gzipped, open_bytes, require_room

_BLOCK, _CARD = 2880, 80
_MAX_HEADER_BLOCKS = 500
_MAX_HDUS = 100
_MAX_DEFLATION = 1032
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|TFIELDS) *= *([-+]?\d+)")


@contextmanager
def open_fits(path: Path) -> Iterator[list[Any]]:
    """Yield the header-data units that hold data, with the primary header's cards inherited."""
    count = _check_sizes(path)
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            with path.open("rb") as file, fits.open(file) as everything:
                hdus = [everything[index] for index in range(count)]
                for hdu in hdus[1:]:
                    _check_row_width(hdu, path)
                    for key in ("ORDERING", "NSIDE", "COORDSYS", "POLCCONV", "BUNIT"):
                        if key in hdus[0].header:
                            hdu.header.setdefault(key, hdus[0].header[key])
                if not (hdus := [hdu for hdu in hdus if hdu.size]):
                    raise InputError(f"{path} has a FITS header but no data. Copy it again.")
                yield hdus
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, AttributeError, fits.VerifyError) as error:
        raise InputError(f"{path} is a damaged FITS file ({error}). Copy it again.") from error


def card(header: Any, *keys: str) -> str | None:
    """Return the text of the first of `keys` that says something."""
    for key in keys:
        text = str(header.get(key) or "").strip()
        if text.lower() not in ("", "unknown", "none", "n/a"):
            return text
    return None


def _check_row_width(hdu: Any, path: Path) -> None:
    if hdu.header.get("XTENSION") == "BINTABLE" and not hdu.is_image:
        claimed, width = hdu.columns.dtype.itemsize, hdu.header["NAXIS1"]
        if claimed != width:
            raise InputError(
                f"{path} is damaged: its columns claim {claimed} bytes a row, but NAXIS1 = "
                f"{width}. Copy it again."
            )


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
    return _MAX_HDUS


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
