"""Sky maps in and out: HEALPix and CAR FITS, NumPy files, and tables of x y z T sigma."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, StrPath
from ..errors import InputError
from ..sky.arrays import as_floats
from ..sky.car import CarGrid
from ..sky.healpix import UNSEEN
from ..sky.spectra import HARMONIC_FIELDS
from ..sky.tracers import Bandpass
from ..storage import atomic_path
from .conventions.grids import healpix_nside
from .conventions.marks import parse_mark, settle
from .conventions.pixels import data_columns, is_value, parts_with_maps, read_pixels
from .conventions.projections import as_image
from .conventions.stokes import (
    STOKES_NAMES,
    column_unit,
    map_part,
    may_hold,
    read_convention,
    stokes_columns,
    stokes_signs,
)
from .conventions.units import Band, parse_unit
from .formats.columns import UNNAMED, Choice, Columns, as_list, open_columns
from .formats.files import locate
from .formats.fits import FRAME_KEYS, card
from .formats.images import is_projected
from .formats.parts import Hdu
from .noise import microkelvin
from .record import note
from .skymap import SkyMap

_TABLE_NAMES = {
    "x": "X",
    "y": "Y",
    "z": "Z",
    "T": STOKES_NAMES["T"],
    "sigma": r"SIG(?:MA)?T?|RMS|ERR(?:OR)?|NOISE",
}
_T_OR_SIGMA = "|".join(_TABLE_NAMES[name] for name in ("T", "sigma"))
_KELVINS = {1e6: "K", 1e3: "mK", 1.0: "uK", 1e-3: "nK"}
_FRAME_LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


def read_map(
    path: StrPath,
    *,
    fields: str = "T",
    unit: str | None = None,
    columns: Choice | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    convention: str | None = None,
    frequency_ghz: float | None = None,
    bandpass: Bandpass | None = None,
    nominal_ghz: float | None = None,
    override_header: bool = False,
    hdu: Hdu | None = None,
) -> SkyMap:
    """Read a HEALPix map (FITS, NumPy or text), a CAR map (FITS), or a table of x y z T sigma.

    Parameters
    ----------
    path
        A file, or a name such as ``"public:planck/map_smica_nside_16.fits"``.
    fields
        "T", "QU" or "TQU".
    unit, ordering, frame, convention
        For a file that does not state them: "K", "mK" or "uK"; "ring" or "nested"; "galactic",
        "ecliptic" or "equatorial"; "COSMO" or "IAU".
    columns
        One for each field, by name or by number from 0. By default they are found by name.
    frequency_ghz, bandpass, nominal_ghz
        The frequency or else the band at which to convert a map in K_RJ or MJy/sr: see
        `Bandpass.to_uk_cmb`.
    override_header
        Believe the arguments where the header disagrees. Otherwise that is an error.
    hdu
        The FITS extension or the .npz array, by number or name, if several may be the map.
    """
    if fields not in HARMONIC_FIELDS:
        raise InputError(f"`fields` must be T, QU or TQU, not {fields!r}.")
    if not isinstance(bandpass, Bandpass | None):
        raise InputError("`bandpass` must be a Bandpass: read its file with read_bandpass.")
    if (frequency_ghz if bandpass else nominal_ghz) is not None:
        raise InputError("give either `frequency_ghz`, or `bandpass` with any `nominal_ghz`.")
    band = Band(bandpass, nominal_ghz) if bandpass else frequency_ghz
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = map_part(tables, fields, columns, partial(may_hold, fields))
        lists_directions = fields == "T" and columns is not None and len(as_list(columns)) > 3
        if lists_directions or is_direction_table(source):
            if fields != "T":
                raise InputError(f"{path} is a table of temperatures. Set `fields: T`.")
            return _read_table(source, unit, columns, frame, band, override_header)
        data = data_columns(source)
        chosen = stokes_columns(data, fields, columns)
        pixels = read_pixels(
            source, chosen, ordering=ordering, frame=frame, override_header=override_header
        )
        scales, units = _scales(data, chosen, unit, band, override_header)
        stated = read_convention(source, convention, override_header) if "U" in fields else None
    maps = pixels.values
    maps *= (scales * stokes_signs(fields, stated or "COSMO"))[:, None]
    signs = {"IAU": "IAU convention, so U is negated", "COSMO": "COSMO convention"}
    sign = signs.get(stated or "", "COSMO convention (the default)") if "U" in fields else ""
    note("map", pixels.summary, units, sign, path=path)
    if pixels.car:
        maps = maps.reshape(-1, *pixels.car.shape)
    return SkyMap(
        maps=maps[0] if fields == "T" else maps,
        nside=pixels.nside,
        car=pixels.car,
        frame=pixels.frame,
        ordering=pixels.ordering,
        convention=stated or "COSMO",
        scale=float(scales[0]),
    )


def read_blank(
    path: StrPath,
    *,
    frame: str | None = None,
    override_header: bool = False,
    hdu: Hdu | None = None,
) -> SkyMap:
    """Return a map of zeros, shape (npix,), on the pixels of any HEALPix or CAR file."""
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = parts_with_maps(tables)[0]
        first = data_columns(source).candidates[:1]
        ordering = None if is_projected(source) or card(source.header, "ORDERING") else "ring"
        pixels = read_pixels(
            source, first, ordering=ordering, frame=frame, override_header=override_header
        )
    note("pixels of", pixels.summary, path=path)
    zeros = np.zeros(pixels.values.shape[1])
    return SkyMap(maps=zeros, nside=pixels.nside, car=pixels.car, frame=pixels.frame)


def write_map(
    path: StrPath, maps: ArrayLike, *, unit: str = "uK", frame: str | None = None, wcs: Any = None
) -> None:
    """Write RING maps as a HEALPix FITS file, or CAR maps as pixell does, atomically.

    Parameters
    ----------
    maps
        Shape (npix,) for T, (2, npix) for QU, (3, npix) for TQU, in the COSMO convention.
        NaN, and what a masked array hides, are written as UNSEEN.
    unit, frame
        What the header should say. Plain values are not converted. An Astropy quantity is, and
        so is a map from `read_map`, which also brings its own frame.
    wcs
        That of CAR maps, which have (rows, columns) in place of npix, and keep their NaN.
        A map from pixell or `read_map` brings its own.
    """
    unit = unit.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    wcs = getattr(maps, "wcs", None) if wcs is None else wcs
    if isinstance(maps, SkyMap):
        from astropy.units import Quantity

        frame = frame or maps.frame
        maps = Quantity(maps.maps, "uK" if unit else "")
    values = as_floats(maps, "maps", _as_astropy_spells(unit))
    if wcs is None:
        hdu = _as_table(np.atleast_2d(values), unit, path)
    else:
        grid = CarGrid.from_wcs(wcs, values.shape)
        if values.shape[:-2] not in ((), (1,), (2,), (3,)):
            raise InputError(f"cannot write shape {values.shape} to {path}: give T, QU or TQU.")
        hdu = as_image(values.reshape(-1, grid.sphere.npix), grid, unit)
    if frame is not None:
        hdu.header["COORDSYS"] = _FRAME_LETTERS[parse_mark("frame", frame)]
    with atomic_path(path) as scratch:
        hdu.writeto(scratch)


def _as_table(rows: Array, unit: str, path: StrPath) -> Any:
    from astropy.io import fits

    if rows.ndim != 2 or len(rows) > 3 or (nside := healpix_nside(rows.shape[1])) is None:
        raise InputError(
            f"cannot write an array of shape {rows.shape} to {path}: HEALPix maps have shape "
            "(npix,), (2, npix) or (3, npix), with npix = 12 Nside^2. CAR maps need their `wcs`."
        )
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(f"{name}_STOKES", "D", unit, array=np.where(np.isnan(row), UNSEEN, row))
            for name, row in zip(("I", "QU", "IQU")[len(rows) - 1], rows, strict=True)
        ]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
    table.header.update(FIRSTPIX=0, LASTPIX=rows.shape[1] - 1, OBJECT="FULLSKY")
    table.header.update(POLCCONV="COSMO", BAD_DATA=UNSEEN)
    return table


def is_direction_table(source: Columns) -> bool:
    """Tell whether a file lists directions, and so is no HEALPix map."""
    if is_projected(source):
        return False
    if all(source.matching(axis) for axis in "XYZ"):
        return True
    rest = _after_row_numbers(source)
    if len(rest) < 4 or source.matching(STOKES_NAMES["Q"]):
        return False
    if source.format == "text":
        return True
    is_unnamed = set(rest) <= set(source.matching(UNNAMED))
    return is_unnamed and bool(_are_unit_vectors([source.read(i) for i in rest[:3]]).mean() > 0.9)


def _as_astropy_spells(unit: str) -> str:
    found = parse_unit(unit)
    if found is None or found.kind != "CMB" or found.scale not in _KELVINS:
        return unit
    return _KELVINS[found.scale] + ("" if found.power == 1 else f"^{found.power}")


def _after_row_numbers(source: Columns) -> list[int]:
    rest = source.candidates
    is_numbered = len(rest) > 3 and rest[0] in source.matching(UNNAMED) and source.counts(rest[0])
    return rest[1:] if is_numbered else rest


def _are_unit_vectors(xyz: Any) -> Array:
    with np.errstate(over="ignore"):
        return np.abs(np.linalg.norm(xyz, axis=0) - 1) < 2e-3


def _scales(
    data: Columns,
    chosen: list[int],
    unit: str | None,
    frequency: float | Band | None,
    override: bool,
) -> tuple[Array, str]:
    """Return the uK in one unit of each chosen column, and a note that says so."""
    units = []
    for index in chosen:
        found = column_unit(data, index, unit, override)
        if found is None:
            raise InputError(
                f"{data.path} does not state the unit of column {data.label(index)}. "
                "Set `unit` to K, mK or uK."
            )
        if found.power != 1:
            raise InputError(
                f"column {data.label(index)} of {data.path} is in {found}, so it is no "
                "temperature. Set `columns` to the map's own."
            )
        units.append(found)
    scales = np.array([microkelvin(found, data.path, frequency) for found in units])
    return scales, f"unit {', '.join(dict.fromkeys(map(str, units)))}"


def _read_table(
    source: Columns,
    unit: str | None,
    choice: Choice | None,
    frame: str | None,
    frequency: float | Band | None,
    override: bool,
) -> SkyMap:
    path = source.path
    chosen = _table_columns(source, choice)
    values = np.stack([source.read(index) for index in chosen])
    length = np.linalg.norm(values[:3], axis=0)
    if (bad := np.flatnonzero(~_are_unit_vectors(values[:3]))).size:
        raise InputError(
            f"{path}: x, y, z in row {bad[0] + 1} of the data have length {length[bad[0]]:.4g}, "
            "not 1. Give unit vectors, or set `columns` to those of x, y, z, T and sigma."
        )
    if choice is None and len(chosen) == 5 and not source.matching(_T_OR_SIGMA):
        _require_sigma_last(source, *values[3:])
    scales, units = _scales(source, chosen[3:], unit, frequency, override)
    temperature, *rms = np.where(is_value(values[3:]), values[3:], np.nan) * scales[:, None]
    labels = ", ".join(map(source.label, chosen))
    note("map", f"table of {len(length)} directions", f"columns {labels}", units, path=path)
    return SkyMap(
        maps=temperature,
        nside=None,
        frame=settle("frame", path, card(source.header, *FRAME_KEYS), frame, override),
        directions=(values[:3] / length).T,
        rms=rms[0] if rms else None,
        scale=float(scales[0]),
    )


def _table_columns(source: Columns, choice: Choice | None) -> list[int]:
    """Return the columns of x, y, z, T and, if it is there, sigma."""
    if choice is not None:
        chosen = source.choose(choice)
        source.doubt(dict(zip(_TABLE_NAMES, chosen, strict=False)), _TABLE_NAMES)
    else:
        rest = _after_row_numbers(source)
        named = [source.named(pattern) for pattern in _TABLE_NAMES.values()]
        chosen = [index for index in named if index is not None]
        if None in named[:4] or len(chosen) not in (5, len(rest)):
            in_place = len(rest) == 5 and all(
                found in (None, index) for found, index in zip(named, rest, strict=True)
            )
            chosen = rest if in_place else []
    if len(chosen) not in (4, 5):
        raise _which_columns(source, f"it has {source.listing}")
    return chosen


def _require_sigma_last(source: Columns, fourth: Array, fifth: Array) -> None:
    """Refuse two unnamed columns unless the first can only be T, and the second its sigma."""
    fourth = fourth[is_value(fourth)]
    fifth = fifth[is_value(fifth)]
    if (fifth < 0).sum() > 0.01 * len(fifth):
        raise _which_columns(source, "the last has negative values, and so is no sigma")
    if not (fourth < 0).any() and len(np.unique(fifth)) > 1:
        raise _which_columns(source, "the last two have no names, and either may be sigma")


def _which_columns(source: Columns, reason: str) -> InputError:
    return InputError(
        f"cannot tell which columns of {source.path} are x, y, z, T and sigma: {reason}. "
        "Set `columns` to them (sigma is optional), by name or number."
    )
