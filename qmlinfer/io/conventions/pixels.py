"""HEALPix columns of any file, brought to full-sky RING order with NaN for missing pixels."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from ..formats.columns import Columns
from ..formats.files import require_room
from ..formats.fits import card
from .grids import can_nest, healpix_nside, nested_index, smoother_ordering
from .marks import settle

MAX_NSIDE = 8192

# UNSEEN is -1.6375e30, and is often rounded or rescaled along with its map.
_SENTINEL = 1e17
_INDEX = "PIXEL|PIX|IPIX|PIXELS|INDEX"


@dataclass(frozen=True)
class Pixels:
    """Values of shape (columns, npix) in RING order, and how the file had them."""

    values: Array
    nside: int
    ordering: str
    frame: str | None
    summary: str


def index_column(source: Columns) -> int | None:
    """Return the column of pixel numbers, if this is a partial-sky file."""
    named = source.matching(_INDEX)
    explicit = (card(source.header, "INDXSCHM") or "").upper() == "EXPLICIT"
    return named[0] if named else 0 if explicit else None


def data_columns(source: Columns) -> Columns:
    """Return the columns that hold values: as in healpy, pixel numbers are not counted."""
    keep = [i for i in range(len(source.names)) if i != index_column(source)]
    if not keep:
        raise InputError(f"{source.path} holds pixel numbers but no values. Check the path.")
    return replace(
        source,
        names=[source.names[i] for i in keep],
        units=[source.units[i] for i in keep],
        read=lambda i: source.read(keep[i]),
    )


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
    path, header, data = source.path, source.header, data_columns(source)
    values = np.stack([data.read(index) for index in chosen])
    values[~(np.abs(values) < _SENTINEL)] = np.nan
    if isinstance(bad := header.get("BAD_DATA"), int | float) and bad:
        values[np.isclose(values, bad, rtol=1e-6, atol=0)] = np.nan

    listed = values.shape[1]
    if (index := index_column(source)) is not None:
        values = _scatter(source, source.read(index), values)
    nside = _nside(source, values.shape[1])

    found = settle("ordering", path, card(header, "ORDERING"), ordering, override_header)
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

    frame = settle("frame", path, card(header, "COORDSYS", "COORD"), frame, override_header)
    facts = [
        f"column{'s' * (len(chosen) > 1)} {', '.join(map(data.label, chosen))}",
        f"Nside {nside}",
        found or "RING (the default)",
        f"{frame or 'no stated'} frame",
    ]
    if index is not None:
        facts.append(f"partial sky of {listed} pixels")
    if missing := int(np.isnan(values).any(axis=0).sum()):
        facts.append(f"{missing} pixels without a value")
    return Pixels(values, nside, found or "RING", frame, "; ".join(facts))


def _stated_nside(source: Columns) -> int | None:
    if (text := card(source.header, "NSIDE")) is None:
        return None
    text = text.removesuffix(".0")
    if not text.isdigit() or not 1 <= int(text) <= MAX_NSIDE:
        raise InputError(
            f"{source.path} claims NSIDE = {text}; the limit is {MAX_NSIDE}. Correct its header."
        )
    return int(text)


def _nside(source: Columns, npix: int) -> int:
    nside, stated = healpix_nside(npix), _stated_nside(source)
    if stated and nside != stated:
        raise InputError(
            f"{source.path} claims NSIDE = {stated}, which has {12 * stated**2} pixels, but holds "
            f"{npix}. Correct its header, or copy it again."
        )
    if nside is None:
        raise InputError(
            f"{source.path} is not a HEALPix map: it has {npix} values a column, not 12 Nside^2. "
            "Check the path; a partial sky needs a FITS file with a PIXEL column."
        )
    return nside


def _scatter(source: Columns, index: Array, values: Array) -> Array:
    """Spread the values of a partial sky over the whole sphere."""
    if (nside := _stated_nside(source)) is None:
        raise InputError(
            f"{source.path} lists pixel numbers but no NSIDE. Save it as FITS with that keyword."
        )
    npix = 12 * nside**2
    if (bad := index[~((index >= 0) & (index < npix) & (index == np.round(index)))]).size:
        raise InputError(
            f"{source.path} lists pixel {bad[0]:g}, but NSIDE = {nside} has pixels 0 to "
            f"{npix - 1}. Correct the file."
        )
    unique, counts = np.unique(index, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{source.path} lists pixel {unique[counts.argmax()]:.0f} more than once. "
            "Correct the file."
        )
    require_room(source.path, 8 * npix * (2 * len(values) + 2))
    full = np.full((len(values), npix), np.nan)
    full[:, index.astype(np.int64)] = values
    return full
