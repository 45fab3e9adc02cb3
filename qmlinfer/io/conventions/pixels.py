"""The maps of any file, with NaN for missing pixels: full-sky RING order, or a CAR grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from ...sky.car import CarGrid
from ...sky.healpix import nside_of
from ..formats.columns import Columns
from ..formats.files import require_room
from ..formats.fits import FRAME_KEYS, card, number_card
from ..formats.images import is_projected
from ..formats.parts import Part
from .grids import can_nest, healpix_nside, nested_index, smoother_ordering
from .marks import settle
from .projections import read_grid, stated_frame

MAX_NSIDE = 8192

# UNSEEN is -1.6375e30, and is often rounded or rescaled along with its map.
_SENTINEL = 1e17
_INDEX = "PIXEL|PIX|IPIX|PIXELS"
# HEALPix writes this many values a row, and pads the last row.
_ROW = 1024


@dataclass(frozen=True)
class Pixels:
    """Values, shape (columns, npix), in RING order or on a `car` grid; and how a file had them."""

    values: Array
    nside: int | None
    ordering: str
    frame: str | None
    summary: str
    car: CarGrid | None = None


def is_value(values: Array) -> Array:
    """Tell which numbers are data, and not NaN, infinity or UNSEEN."""
    return np.abs(values) < _SENTINEL


def parts_with_maps(tables: Sequence[Columns]) -> list[Columns]:
    """Return the parts of a file that may hold maps; or all, if none seems to."""
    return [table for table in tables if is_map(table) or has_pixels(table)] or list(tables)


def is_map(source: Columns) -> bool:
    """Tell whether a header announces a map: HEALPix, or an image with a projection."""
    if is_projected(source):
        return True
    if re.search("BEAM|WINDOW", source.name, re.IGNORECASE) or source.matching(".*BEAM.*"):
        return False
    if card(source.header, "PIXTYPE", "INDXSCHM"):
        return True
    # ORDERING may be inherited, by every table of the file.
    return card(source.header, "ORDERING") is not None and has_pixels(source)


def has_pixels(source: Columns) -> bool:
    """Tell whether the columns have a value for each HEALPix pixel, or a list of pixels."""
    return healpix_nside(source.length) is not None or index_column(source) is not None


def index_column(source: Columns) -> int | None:
    """Return the column of pixel numbers, if this is a partial-sky file."""
    scheme = _word(source, "INDXSCHM")
    named = source.matching(_INDEX if scheme == "IMPLICIT" else f"{_INDEX}|INDEX")
    if named:
        return named[0]
    partial = _word(source, "OBJECT") == "PARTIAL" or number_card(source.header, "GRAIN") == 1
    implied = not scheme and partial and len(source.names) > 1
    return 0 if scheme == "EXPLICIT" or implied else None


def data_columns(source: Columns) -> Columns:
    """Return the columns that hold values: as in healpy, pixel numbers are not counted."""
    index = index_column(source)
    kept = [column for i, column in enumerate(source.arrays) if i != index]
    if all(column.flaw for column in kept):
        no_values = f"{source.path} holds pixel numbers but no values. Check the path."
        raise InputError(kept[0].flaw if kept else no_values)
    return replace(source, arrays=kept)


def full_sky(source: Columns, column: int) -> Array:
    """Return one of the `data_columns` over the whole sky, in the file's own ordering."""
    _check_scheme(source)
    values = data_columns(source).read(column)
    values[~is_value(values)] = np.nan
    if (bad := number_card(source.header, "BAD_DATA")) is not None:
        values[np.isclose(values, bad, rtol=1e-6, atol=0)] = np.nan
    if is_projected(source):
        return values
    if (index := index_column(source)) is not None:
        return _scatter(source, source.read(index), values)
    if not all(map(source.counts, source.matching("UNNAMED0"))):
        raise InputError(
            f"the rows of {source.path} are out of order, by its unnamed first column. If that is "
            "the pixel number, name it PIXEL."
        )
    nside = stated_nside(source)
    if nside is None and healpix_nside(len(values)) is None:
        raise InputError(
            f"{source.path} is not a HEALPix map: it has {len(values)} values a column, not 12 "
            "Nside^2. Check the path; a partial sky needs a FITS file with a PIXEL column."
        )
    if nside is None or len(values) == 12 * nside**2:
        return values
    return _from_range(source, values, nside)


def read_pixels(
    source: Columns,
    chosen: list[int],
    *,
    ordering: str | None,
    frame: str | None,
    override_header: bool,
    beside_nested: bool = False,
) -> Pixels:
    """Read the `chosen` of a file's `data_columns`.

    A file with no header is RING, unless it looks NESTED or goes with a map that is.
    """
    if is_projected(source):
        if ordering is not None:
            raise InputError(f"{source.path} is an image, not HEALPix. Remove `ordering`.")
        return _read_image(source, chosen, frame, override_header)
    path = source.path
    header = source.header
    found = settle("ordering", path, card(header, "ORDERING"), ordering, override_header)
    columns = [full_sky(source, index) for index in chosen]
    if len(lengths := {len(column) for column in columns}) > 1:
        raise InputError(f"{path} has columns of {sorted(lengths)} pixels. Check `columns`.")
    values = np.stack(columns)
    del columns
    nside = nside_of(values.shape[1])

    looks = None if ordering else smoother_ordering(values[0])
    if found is None and (source.format == "FITS" or beside_nested or looks == "NESTED"):
        hint = f", and looks {looks}" if looks else ", and the map is NESTED" * beside_nested
        raise InputError(
            f"{path} does not state its pixel ORDERING{hint}. "
            "Set `ordering: ring` or `ordering: nested`."
        )
    if found and looks and found != looks:
        warn(
            f"{path} says it is {found}, but is much smoother as {looks}. If its header is wrong, "
            f"set `ordering: {looks.lower()}` and `override_header: true`."
        )
    if found == "NESTED":
        if not can_nest(nside):
            raise InputError(f"{path} cannot be NESTED at Nside {nside}. Set `ordering: ring`.")
        values = values[:, nested_index(nside)]

    frame = settle("frame", path, card(header, *FRAME_KEYS), frame, override_header)
    facts = [
        source.origin,
        f"column{'s' * (len(chosen) > 1)} {', '.join(map(data_columns(source).label, chosen))}",
        f"Nside {nside}",
        found or "RING (the default)",
        f"{frame or 'no stated'} frame",
    ]
    if source.length < values.shape[1]:
        facts.append(f"partial sky of {source.length} pixels")
    if missing := int(np.isnan(values).any(axis=0).sum()):
        facts.append(f"{missing} pixels without a value")
    return Pixels(values, nside, found or "RING", frame, "; ".join(filter(None, facts)))


def stated_nside(source: Part) -> int | None:
    """Return the Nside in a header, if there is one."""
    if (text := card(source.header, "NSIDE")) is None:
        return None
    text = text.removesuffix(".0")
    if not text.isdigit() or not 1 <= int(text) <= MAX_NSIDE:
        raise InputError(
            f"{source.path} claims NSIDE = {text}; the limit is {MAX_NSIDE}. Correct its header."
        )
    return int(text)


def _read_image(source: Columns, chosen: list[int], frame: str | None, override: bool) -> Pixels:
    grid = read_grid(source)
    values = np.stack([full_sky(source, index) for index in chosen])
    frame = settle("frame", source.path, stated_frame(source), frame, override)
    facts = [
        source.origin,
        f"plane{'s' * (len(chosen) > 1)} {', '.join(map(source.label, chosen))}",
        str(grid),
        f"{frame or 'no stated'} frame",
    ]
    if missing := int(np.isnan(values).any(axis=0).sum()):
        facts.append(f"{missing} pixels without a value")
    return Pixels(values, None, "RING", frame, "; ".join(filter(None, facts)), grid)


def _word(source: Columns, key: str) -> str:
    return (card(source.header, key) or "").upper()


def _check_scheme(source: Columns) -> None:
    """Refuse the layouts whose rows are not single pixels of one HEALPix map."""
    known = {"PIXTYPE": ["HEALPIX"], "INDXSCHM": ["IMPLICIT", "EXPLICIT"], "GRAIN": ["1"]}
    for key, words in known.items():
        if (word := _word(source, key)) not in ("", "0", *words):
            raise InputError(
                f"{source.path} has {key} = {word}, and only {' or '.join(words)} can be read. "
                "Write it again as a plain HEALPix map."
            )


def _from_range(source: Columns, values: Array, nside: int) -> Array:
    """Return the whole sky from the pixels FIRSTPIX to LASTPIX, which may end in padding."""
    npix = 12 * nside**2
    first = number_card(source.header, "FIRSTPIX") or 0
    last = number_card(source.header, "LASTPIX") or npix - 1
    count = int(last - first + 1)
    if count == npix:
        first = 0  # Some writers count from 1.
    padding = values[count:]
    is_padded = 0 < len(padding) < _ROW and len(values) % _ROW == 0
    is_padded = is_padded and not np.nan_to_num(padding).any()
    # All of another Nside's pixels are a wrong NSIDE, unless the header says that they are a part.
    is_other = healpix_nside(len(values)) and not first and _word(source, "OBJECT") != "PARTIAL"
    if is_other or not (len(values) == count or is_padded) or not 0 <= first <= npix - count:
        span = f", and FIRSTPIX to LASTPIX are {count}" if count != npix else ""
        partial = _word(source, "OBJECT") == "PARTIAL"
        raise InputError(
            f"{source.path} claims NSIDE = {nside}, which has {npix} pixels{span}, but holds "
            f"{len(values)}{' and no column of pixel numbers' * partial}. Correct its header, or "
            "copy it again."
        )
    return _scatter(source, first + np.arange(count), values[:count])


def _scatter(source: Columns, index: Array, values: Array) -> Array:
    """Spread the values of a partial sky over the whole sphere."""
    if len(index) != len(values):
        raise InputError(
            f"{source.path} lists {len(index)} pixels, but has {len(values)} values in a column. "
            "Correct the file."
        )
    listed = int(number_card(source.header, "OBS_NPIX") or len(index))
    if 0 < len(index) - listed < _ROW and not (index[listed:] > 0).any():
        index = index[:listed]
        values = values[:listed]
    is_whole = index.max() == len(index) - 1
    nside = stated_nside(source) or (healpix_nside(len(index)) if is_whole else None)
    if nside is None:
        raise InputError(
            f"{source.path} lists pixel numbers but no NSIDE. Save it as FITS with that keyword."
        )
    npix = 12 * nside**2
    if (bad := index[~((index >= 0) & (index < npix) & (index == np.round(index)))]).size:
        unnamed = not source.matching(f"{_INDEX}|INDEX")
        cause = " Its INDXSCHM or OBJECT makes its first column the pixel numbers." * unnamed
        raise InputError(
            f"{source.path} lists pixel {bad[0]:g}, but NSIDE = {nside} has pixels 0 to "
            f"{npix - 1}.{cause} Correct the file."
        )
    unique, counts = np.unique(index, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{source.path} lists pixel {unique[counts.argmax()]:.0f} more than once. "
            "Correct the file."
        )
    require_room(source.path, 32 * npix)
    full = np.full(npix, np.nan)
    full[index.astype(np.int64)] = values
    return full
