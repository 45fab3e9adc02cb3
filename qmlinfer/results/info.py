"""What qmlinfer makes of a file."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, QMLWarning
from ..io.bandpasses import read_bandpass
from ..io.beams import read_beam
from ..io.conventions.grids import healpix_nside
from ..io.conventions.multipoles import multipole_column, value_columns
from ..io.conventions.pixels import data_columns, index_column, is_map, read_pixels
from ..io.conventions.stokes import stokes_columns
from ..io.conventions.terms import WORDS, named_terms
from ..io.formats.columns import Columns, open_columns
from ..io.formats.files import locate
from ..io.formats.fits import card
from ..io.formats.images import is_projected
from ..io.formats.parts import Hdu
from ..io.maps import is_direction_table, read_map
from ..io.masks import read_mask
from ..io.record import recording
from ..io.spectra import read_spectra
from ..sky.spectra import dl_factor
from .inventories import describe_matrix, describe_published
from .summaries import describe_result


def describe(path: StrPath, hdu: Hdu | None = None) -> str:
    """Say what an input file or a saved result holds, and what it leaves unsaid.

    A file that is ambiguous is described, with the setting it needs; a damaged one is refused.
    `hdu` chooses one FITS extension, or one array of a .npz file.
    """
    path = locate(path)
    if lines := describe_published(path) or describe_result(path) or describe_matrix(path) or []:
        if hdu is not None:
            raise InputError(f"{path} is described as a whole. Leave out `hdu`.")
        return "\n  ".join([str(path), *lines])
    with open_columns(path, hdu) as tables, warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", QMLWarning)
        if len(tables) == 1:
            lines = _part(tables[0])
        else:
            lines = [f"{len(tables)} parts, of which `hdu` chooses one"]
            for table in tables:
                lines += [table.origin, *(f"  {line}" for line in _part_or_flaw(table))]
    lines += dict.fromkeys(f"warning: {doubt.message}" for doubt in doubts)
    return "\n  ".join([str(path), *lines])


def _part(source: Columns) -> list[str]:
    if is_map(source):
        return _pixels(source)
    if _is_bandpass(source):
        return _bandpass(source)
    if is_direction_table(source) and multipole_column(source) is None:
        return _directions(source)
    return _pixels(source) if _is_bare_map(source) else _function_of_l(source)


def _part_or_flaw(source: Columns) -> list[str]:
    try:
        return _part(source)
    except InputError as error:
        return [f"needs: {str(error).replace(str(source.path), 'the file')}"]


def _is_bare_map(source: Columns) -> bool:
    if source.format == "text" or source.matching(".*BEAM.*") or card(source.header, "MAX-LPOL"):
        return False
    if index_column(source) is not None and card(source.header, "NSIDE"):
        return True
    return healpix_nside(source.length) is not None and multipole_column(source) is None


def _attempt(reader: Callable[..., Any], source: Columns, **options: Any) -> tuple[Any, list[str]]:
    """Return what a reader gives and its notes; or None, and what it asks for."""
    path = source.path
    with recording() as record:
        try:
            result = reader(path, hdu=source.number, **options)
        except InputError as error:
            return None, [f"needs: {str(error).replace(str(path), 'the file')}"]
    return result, [line.replace(f" {path}", "") for line in record.notes]


def _statistics(values: Array) -> str:
    if not (seen := values[np.isfinite(values)]).size:
        return "no values"
    return (
        f"from {seen.min():.4g} to {seen.max():.4g}, mean {seen.mean():.4g}, rms {seen.std():.4g}"
    )


def _pixels(source: Columns) -> list[str]:
    """Describe a HEALPix or CAR file: a map, a mask, hits or other weights."""
    data = data_columns(source)
    ordering = None if is_projected(source) else "ring"
    lines = []
    is_mask = True
    is_positive = True
    for index in data.candidates:
        unit = data.units[index]
        pixels = read_pixels(source, [index], ordering=ordering, frame=None, override_header=True)
        values = pixels.values[0]
        missing = f", {count} missing" if (count := np.isnan(values).sum()) else ""
        name = f"{'plane' if pixels.car else 'column'} {data.label(index)}"
        lines.append(f"{name} [{unit or 'no unit'}]: {_statistics(values)}{missing}")
        in_range = not ((values < 0) | (values > 1) & (values != 255)).any()
        is_mask &= bool(in_range and np.isin(values, (0, 1, 255)).mean() > 0.2)
        is_positive &= not (values < 0).any()

    stated = card(source.header, "ORDERING") or "not stated"
    layout = f"Nside {pixels.nside}, {len(values)} pixels, ordering {stated}"
    facts = f"({source.format}): {pixels.car or layout}, frame {pixels.frame or 'not stated'}"
    grid = "CAR" if pixels.car else "HEALPix"
    if is_positive and _are_weights(data, is_mask):
        area = (
            pixels.car.sphere.area if pixels.car else np.full(len(values), 4 * np.pi / len(values))
        )
        return [f"{grid} hits or weights {facts}", *lines, _footprint(values, area)]
    if is_mask:
        return [f"{grid} mask {facts}", *lines, *_attempt(read_mask, source)[1]]
    if pixels.car and named_terms(data, "ivar", "QU"):
        return [f"CAR matrix in each pixel, for `ivar` or `variance` {facts}", *lines]
    fields = next((f for f in ("TQU", "QU") if _has(data, f)), "T")
    return [f"{grid} map {facts}", *lines, *_attempt(read_map, source, fields=fields)[1]]


def _are_weights(data: Columns, is_mask: bool) -> bool:
    """Tell whether columns with no negative value are hits: by their names, or the file's."""
    pattern = f".*(?:{WORDS['hits']}|{WORDS['ivar']}).*"
    if data.matching(pattern) == data.candidates:
        return True
    if re.search("HITS|IVAR", data.path.name.upper()) and "MASK" not in data.path.name.upper():
        return True
    is_bare = len(data.candidates) == 1 and not any(data.units)
    return is_bare and not is_mask and bool(np.mean(data.read(data.candidates[0]) == 0) > 0.05)


def _footprint(hits: Array, area: Array) -> str:
    hits = np.nan_to_num(hits)
    seen, deep = (area[hits > share * hits.max()].sum() / (4 * np.pi) for share in (0, 0.01))
    return f"above zero on {seen:.1%} of the sky, and above 1% of the peak on {deep:.1%}"


def _is_bandpass(source: Columns) -> bool:
    """Tell a table over frequency, by its names or by steps that are no multipoles."""
    if source.matching("(?:FREQ|WAVENUMBER|GHZ).*|NU(?:GHZ)?"):
        return True
    if len(source.candidates) != 2 or source.matching("LS?|ELL?S?|MULTIPOLE.*"):
        return False
    first, second = map(source.read, source.candidates)
    is_band = first[0] > 2 and second.argmax() > 0 and second[-1] < 0.5 * second.max() <= 1
    return bool(is_band and np.all(np.diff(first) > 0))


def _bandpass(source: Columns) -> list[str]:
    band, lines = _attempt(read_bandpass, source)
    if band is not None:
        lines.append(f"1 uK_RJ is {band.to_uk_cmb('uK_RJ'):.5g} uK_CMB")
    return [f"bandpass ({source.format}): columns {source.listing}, {source.length} rows", *lines]


def _has(data: Columns, fields: str) -> bool:
    try:
        return bool(stokes_columns(data, fields, None))
    except InputError:
        return False


def _directions(source: Columns) -> list[str]:
    sky, lines = _attempt(read_map, source)
    if sky is not None:
        lines.append(f"T in uK: {_statistics(sky.maps)}")
        if sky.rms is not None:
            lines.append(f"sigma in uK: {_statistics(sky.rms)}")
    return [f"table of directions ({source.format}): columns {source.listing}", *lines]


def _function_of_l(source: Columns) -> list[str]:
    ell = multipole_column(source)
    start = source.read((value_columns(source, ell) or source.candidates)[0])[:5]
    is_beam = start[2:].min(initial=1) > 0.8 and np.nanmax(start) < 1.2
    title = f"({source.format}): columns {source.listing}, {source.length} rows"
    if is_beam:
        beam, lines = _attempt(read_beam, source)
        if beam is not None and (below := np.flatnonzero(np.atleast_2d(beam)[0, 2:] < 0.5)).size:
            lines.append(f"falls below 1/2 at l = {below[0] + 2}")
        return [f"beam or window {title}", *lines]
    spectra, lines = _attempt(read_spectra, source)
    for name, cl in (spectra or {}).items():
        points = [f"{cl[l] * dl_factor(l):.4g} at l = {l}" for l in (2, 10, 220) if l < len(cl)]
        lines.append(f"{name}: D_l in uK^2 is {', '.join(points)}")
    return [f"{'spectra' if spectra else 'table'} {title}", *lines]
