"""What a user's files hold, as far as their headers, names and values tell."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from .._types import Array
from ..errors import InputError
from ..io.conventions.grids import smoother_ordering
from ..io.conventions.pixels import data_columns, is_value, parts_with_maps, read_pixels
from ..io.conventions.stokes import column_unit, map_part, may_hold, stokes_columns
from ..io.conventions.terms import WORDS, Kind, mistakes_ivar, named_terms
from ..io.conventions.units import Unit
from ..io.formats.columns import Columns, open_columns
from ..io.formats.files import locate
from ..io.formats.fits import CONVENTION_KEYS, card, number_card
from ..io.formats.images import is_projected
from ..io.maps import read_map
from ..io.record import recording
from ..results.info import describe

#: The kinds of noise map, from the most telling to the least.
NOISE_KINDS: tuple[Kind, ...] = ("variance", "ivar", "rms", "hits")

# The role of a file, by the start of what `qmlinfer info` says of it.
_ROLES = {
    r"\w+ map |table of directions": "map",
    r"\w+ mask ": "mask",
    r"\w+ hits or weights": "hits",
    r"CAR matrix": "matrix",
    r"beam or window": "beam",
    r"bandpass": "bandpass",
}
_FIELDS = ("TQU", "QU", "T")
_NUMBER = r"(?<![\d.])(\d+(?:[.p]\d+)?)"


@dataclass(eq=False)
class Survey:
    """One file. Whatever it does not state is None.

    Attributes
    ----------
    given, path, needs_hdu
        The name as it was typed, the file, and whether several of its parts may be the one.
    role
        "map", "mask", "beam", "bandpass", "matrix", one of `NOISE_KINDS`, or "other".
    fields, columns
        The Stokes parameters, if the columns' names tell them; and those names.
    grid, nside, is_table
        The pixels in words; their Nside, or that of HEALPix pixels of the same area; and whether
        they are only a list of directions.
    needs_ordering, looks
        Whether a HEALPix file omits its ordering, and the one in which it is smoother.
    sky_share, missing, zeros
        The share of the sphere that has values, or for a mask or hits that is observed; the count
        of pixels with no value; and the share of the others that are exactly zero.
    noise, noise_unit
        The kind of noise columns that stand beside a map, and their unit.
    words
        The parts of the file's name.
    frequency, fwhm
        In GHz and arcmin, each with where it was found.
    """

    given: str
    path: Path
    role: str
    needs_hdu: bool = False
    fields: str | None = None
    columns: str = ""
    unit: Unit | None = None
    rms: float = 0.0
    grid: str = ""
    nside: float = 0.0
    is_table: bool = False
    needs_ordering: bool = False
    looks: str | None = None
    frame: str | None = None
    convention: str | None = None
    sky_share: float = 1.0
    missing: int = 0
    zeros: float = 0.0
    noise: str | None = None
    noise_unit: Unit | None = None
    frequency: tuple[float, str] | None = None
    fwhm: tuple[float, str] | None = None
    words: list[str] = field(default_factory=list)


def survey(given: str) -> Survey:
    """Look through a file. One that is missing or damaged is refused."""
    path = locate(given)
    found = Survey(given, path, "other")
    stem = re.sub(r"(\.[A-Za-z]\w*)+$", "", path.name)
    found.words = re.findall("[A-Za-z0-9]+", stem)
    summary = describe(path).splitlines()[1].strip()
    if re.match(r"\d+ parts", summary):
        with open_columns(path, None) as tables:
            parts = parts_with_maps(tables)
        summary = describe(path, parts[0].number).splitlines()[1].strip()
    found.role = next((role for key, role in _ROLES.items() if re.match(key, summary)), "other")
    if found.role == "beam" and re.search("pixel_?win|pixwin", stem, re.IGNORECASE):
        found.role = "other"
    if found.role in ("other", "beam", "bandpass"):
        return found
    with open_columns(path, None) as tables, recording():
        source = _part(found, tables)
        found.is_table = summary.startswith("table")
        (_look_at_table if found.is_table else _look_at_pixels)(found, source)
        found.frequency = _frequency(source, stem)
        found.fwhm = _fwhm(source, stem)
    return found


def _part(found: Survey, tables: Sequence[Columns]) -> Columns:
    """Return the part that a reader would take; or the first, if the user has to choose."""
    for fields in _FIELDS if len(tables) > 1 else ():
        with suppress(InputError):
            source = map_part(tables, fields, None, partial(may_hold, fields))
            stokes_columns(data_columns(source), fields, None)
            return source
    parts = parts_with_maps(tables)
    found.needs_hdu = len(parts) > 1
    return parts[0]


def _look_at_table(found: Survey, source: Columns) -> None:
    for unit in (None, "uK"):
        with suppress(InputError):
            sky = read_map(found.path, hdu=source.number, unit=unit)
            break
    else:
        found.role = "other"  # some other table of many columns
        return
    if unit is None:
        found.unit = Unit(sky.scale, "CMB", text="as the table states")
    found.fields = "T"
    found.grid = f"a table of {sky.maps.size} directions"
    found.rms = float(np.nanstd(sky.maps)) / sky.scale
    found.noise = None if sky.rms is None else "sigma"
    # A sample of the directions is enough to find how far apart neighbours are.
    assert sky.directions is not None
    cosines = np.sort(sky.directions[:: 1 + sky.maps.size // 30] @ sky.directions.T)
    spacing = np.median(np.arccos(cosines[:, -2:][:, 0].clip(-1, 1)))
    found.nside = max(round(np.sqrt(np.pi / 3) / max(spacing, 1e-4)), 1)
    found.sky_share = min(sky.maps.size / (12 * found.nside**2), 1)


def _look_at_pixels(found: Survey, source: Columns) -> None:
    data = data_columns(source)
    found.role = _noise_role(found, data) or found.role
    found.columns = data.listing
    found.fields, chosen = _stokes(data) if found.role == "map" else (None, data.candidates[:1])
    found.unit = _unit(data, chosen[0])
    found.convention = card(source.header, *CONVENTION_KEYS)
    found.needs_ordering = not (is_projected(source) or card(source.header, "ORDERING"))
    ordering = "ring" if found.needs_ordering else None
    pixels = read_pixels(source, chosen[:1], ordering=ordering, frame=None, override_header=False)
    values = pixels.values[0]
    found.looks = smoother_ordering(values) if found.needs_ordering else None
    found.frame = pixels.frame
    found.grid = str(pixels.car or f"Nside {pixels.nside}")
    area = pixels.car.sphere.area if pixels.car else np.full(len(values), 4 * np.pi / len(values))
    found.nside = pixels.nside or float(np.sqrt(np.pi / 3 / area.max()))
    found.sky_share = float(area[_observed(values, found.role)].sum() / (4 * np.pi))
    seen = values[np.isfinite(values)]
    if not seen.size:
        raise InputError(f"{found.path} has no pixel with a value. Check the path.")
    found.missing = values.size - seen.size
    found.zeros = float(np.mean(seen == 0))
    found.rms = float(seen.std())
    for kind in NOISE_KINDS if found.fields else ():
        named = [*named_terms(data, kind, found.fields or "T").values()]
        if columns := named or data.matching(WORDS[kind]):
            found.noise = kind
            found.noise_unit = _unit(data, columns[0])
            break


def _observed(values: Array, role: str) -> Array:
    if role == "mask":
        return values >= 0.5
    return values > 0.01 * np.nanmax(values) if role in ("hits", "ivar") else np.isfinite(values)


def _noise_role(found: Survey, data: Columns) -> str | None:
    """Return the kind of a file of noise alone, by its columns' names or else by its own."""
    for kind in ("ivar", "variance", "rms", "hits"):
        is_named = data.matching(f".*{WORDS[kind]}.*") == data.candidates
        if is_named and not mistakes_ivar(data, kind):
            return kind
    first = data.read(data.candidates[0])
    is_signed = np.any(first[is_value(first)] < 0)
    if found.role == "mask" or is_signed:
        return None
    words = [word.upper() for word in found.words]
    return next((k for k in NOISE_KINDS if any(re.fullmatch(WORDS[k], w) for w in words)), None)


def _stokes(data: Columns) -> tuple[str | None, list[int]]:
    for fields in _FIELDS:
        with suppress(InputError):
            return fields, stokes_columns(data, fields, None)
    return None, data.candidates[:1]


def _unit(data: Columns, index: int) -> Unit | None:
    try:
        return column_unit(data, index, None, override_header=False)
    except InputError:
        return None


def _frequency(source: Columns, stem: str) -> tuple[float, str] | None:
    stated = card(source.header, "FREQ", "FREQUENC") or ""
    # A bare number that could be no CMB channel's GHz may be in MHz or Hz.
    match = re.fullmatch(r"(\d+\.?\d*) *(?:GHz)?", stated, re.IGNORECASE)
    if match and 1 <= float(match[1]) < 1000:
        return float(match[1]), "the header"
    return _in_name(stem, rf"{_NUMBER}_?GHz|(?<![a-z0-9])f(\d{{3}})(?!\d)")


def _fwhm(source: Columns, stem: str) -> tuple[float, str] | None:
    # FWHM cards have no agreed unit, but BMAJ is in degrees.
    if degrees := number_card(source.header, "BMAJ"):
        return 60 * degrees, "the header's BMAJ"
    return _in_name(stem, rf"{_NUMBER}_?a(?:rc)?min")


def _in_name(stem: str, pattern: str) -> tuple[float, str] | None:
    """Return the number that a file's name has in this pattern, if it has just one."""
    texts = {match[match.lastindex or 0] for match in re.finditer(pattern, stem, re.IGNORECASE)}
    if len(texts) != 1:
        return None
    return float(texts.pop().lower().replace("p", ".")), "the file's name"
