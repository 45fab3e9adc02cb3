"""Sky maps in and out: HEALPix FITS, .npy, and tables of x y z T sigma."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, StrPath
from ..errors import InputError
from ..sky.healpix import UNSEEN
from ..sky.spectra import HARMONIC_FIELDS
from ..storage import atomic_path
from .conventions.grids import healpix_nside
from .conventions.marks import parse_mark, settle
from .conventions.pixels import data_columns, read_pixels
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.fits import card
from .record import note

UNNAMED = r"(?:COL(?:UMN)?|FIELD|UNKNOWN|MAP)?\d*"
STOKES_NAMES = {
    "T": r"[IT](?:STOKES|MAP)?|STOKESI|TEMP(?:ERATURE)?|SIGNAL|INTENSITY",
    "Q": r"Q(?:STOKES|MAP|POLARI[SZ]ATION)?|STOKESQ",
    "U": r"U(?:STOKES|MAP|POLARI[SZ]ATION)?|STOKESU",
}
_FRAME_LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


@dataclass(frozen=True, kw_only=True)
class SkyMap:
    """A map as read from a file. It can stand wherever an array can.

    Attributes
    ----------
    maps
        In uK, RING order and the COSMO convention, NaN where the file has no value. Shape
        (npix,) for T, (2, npix) for QU, (3, npix) for TQU.
    nside, frame
        None for a table, and for a file that does not state its frame.
    directions, rms
        A table's unit vectors, shape (npix, 3), and its sigma column in uK.
    ordering, convention, scale
        How the file itself had the map; `scale` is the uK in one of its units.
    """

    maps: Array
    nside: int | None
    frame: str | None = None
    directions: Array | None = None
    rms: Array | None = None
    ordering: str = "RING"
    convention: str = "COSMO"
    scale: float = 1.0

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.maps, dtype=dtype, copy=copy)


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
    override_header: bool = False,
) -> SkyMap:
    """Read a HEALPix map (FITS or .npy), or a text table with columns x y z T sigma.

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
    frequency_ghz
        The frequency at which to convert a map in K_RJ or MJy/sr.
    override_header
        Believe the arguments where the header disagrees. Otherwise that is an error.
    """
    if fields not in HARMONIC_FIELDS:
        raise InputError(f"`fields` must be T, QU or TQU, not {fields!r}.")
    path = locate(path)
    with open_columns(path, pixels=True) as source:
        if is_direction_table(source):
            if fields != "T":
                raise InputError(f"{path} is a table of temperatures. Set `fields: T`.")
            return _read_table(source, unit, columns, frame, frequency_ghz, override_header)
        data = data_columns(source)
        chosen = stokes_columns(data, fields, columns)
        pixels = read_pixels(
            source, chosen, ordering=ordering, frame=frame, override_header=override_header
        )
        scales, units = _scales(data, chosen, unit, frequency_ghz, override_header)
        stated = read_convention(source, convention, override_header) if "U" in fields else None
    maps = pixels.values
    maps *= scales[:, None]
    if stated == "IAU":
        maps[-1] *= -1
    signs = {"IAU": "IAU convention, so U is negated", "COSMO": "COSMO convention"}
    sign = signs.get(stated or "", "COSMO convention (the default)") if "U" in fields else ""
    note("map", pixels.summary, units, sign, path=path)
    return SkyMap(
        maps=maps[0] if fields == "T" else maps,
        nside=pixels.nside,
        frame=pixels.frame,
        ordering=pixels.ordering,
        convention=stated or "COSMO",
        scale=float(scales[0]),
    )


def write_map(
    path: StrPath, maps: ArrayLike, *, unit: str = "uK", frame: str | None = None
) -> None:
    """Write RING maps as a HEALPix FITS file, atomically.

    Parameters
    ----------
    maps
        Shape (npix,) for T, (2, npix) for QU, (3, npix) for TQU, in the COSMO convention.
        NaN is written as UNSEEN.
    unit, frame
        What the header should say. The values are not converted.
    """
    from astropy.io import fits

    rows = np.atleast_2d(np.asarray(maps, dtype=float))
    if rows.ndim != 2 or len(rows) > 3 or (nside := healpix_nside(rows.shape[1])) is None:
        raise InputError(
            f"cannot write an array of shape {np.shape(maps)} to {path}: HEALPix maps have shape "
            "(npix,), (2, npix) or (3, npix), with npix = 12 Nside^2."
        )
    unit = unit.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(f"{name}_STOKES", "D", unit, array=np.where(np.isnan(row), UNSEEN, row))
            for name, row in zip(("I", "QU", "IQU")[len(rows) - 1], rows, strict=True)
        ]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, INDXSCHM="IMPLICIT")
    table.header.update(FIRSTPIX=0, LASTPIX=rows.shape[1] - 1, OBJECT="FULLSKY")
    table.header.update(POLCCONV="COSMO", BAD_DATA=UNSEEN)
    if frame is not None:
        table.header["COORDSYS"] = _FRAME_LETTERS[parse_mark("frame", frame)]
    with atomic_path(path) as scratch:
        table.writeto(scratch)


def read_convention(source: Columns, given: str | None, override_header: bool) -> str | None:
    """Return "COSMO" or "IAU", if the file or the user says which."""
    marked = card(source.header, "POLCCONV", "POLCONV", "POL_CONV")
    return settle("convention", source.path, marked, given, override_header)


def stokes_columns(data: Columns, fields: str, choice: Choice | None) -> list[int]:
    """Return the column of each field: as chosen, by name, or by position if they are unnamed."""
    if choice is not None:
        chosen = data.choose(choice)
        if len(chosen) != len(fields) or len(set(chosen)) != len(fields):
            raise InputError(
                f"`fields: {fields}` needs {len(fields)} different `columns` of {data.path}, "
                f"not {choice!r}."
            )
        return chosen
    named = [data.matching(STOKES_NAMES[field]) for field in fields]
    if all(len(found) == 1 for found in named):
        return [found[0] for found in named]
    count = len(data.names)
    if count == len(fields) == 1 and not data.matching("|".join(STOKES_NAMES.values())):
        return [0]
    if len(data.matching(UNNAMED)) == count and count in (len(fields), 3):
        return [(fields if count < 3 else "TQU").index(field) for field in fields]
    raise InputError(
        f"cannot tell which columns of {data.path} hold {fields}: it has {data.listing}. "
        "Check `fields`, or set `columns` to their names or to their numbers from 0."
    )


def is_direction_table(source: Columns) -> bool:
    """Tell whether a file lists directions, and so is no HEALPix map."""
    if all(source.matching(axis) for axis in "XYZ"):
        return True
    return source.format == "text" and len(source.names) > 3


def _scales(
    data: Columns, chosen: list[int], unit: str | None, frequency: float | None, override: bool
) -> tuple[Array, str]:
    """Return the uK in one unit of each chosen column, and a note that says so."""
    units = [settle("unit", data.path, data.units[index], unit, override) for index in chosen]
    for index, found in zip(chosen, units, strict=True):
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
    try:
        scales = np.array([found.in_microkelvin(frequency) for found in units])
    except InputError as error:
        raise InputError(f"{data.path}: {error}") from None
    return scales, f"unit {', '.join(dict.fromkeys(map(str, units)))}"


def _read_table(
    source: Columns,
    unit: str | None,
    choice: Choice | None,
    frame: str | None,
    frequency: float | None,
    override: bool,
) -> SkyMap:
    path, count = source.path, len(source.names)
    patterns = ("X", "Y", "Z", STOKES_NAMES["T"], r"SIG(?:MA)?T?|RMS|ERR(?:OR)?|NOISE")
    named = [found[0] for found in map(source.matching, patterns) if found]
    if choice is not None:
        chosen = source.choose(choice)
    elif len(named) == 5 or len(named) == count:
        chosen = named
    else:
        chosen = list(range(5)) if count == 5 and named == list(range(len(named))) else []
    if len(chosen) not in (4, 5):
        raise InputError(
            f"cannot tell which columns of {path} are x, y, z, T and sigma: it has "
            f"{source.listing}. Set `columns` to them (sigma is optional), by name or number."
        )
    values = np.stack([source.read(index) for index in chosen])
    length = np.linalg.norm(values[:3], axis=0)
    if (bad := np.flatnonzero(~(np.abs(length - 1) < 2e-3))).size:
        raise InputError(
            f"{path}: x, y, z in row {bad[0] + 1} of the data have length {length[bad[0]]:.4g}, "
            "not 1. Give unit vectors, or set `columns` to those of x, y, z, T and sigma."
        )
    scales, units = _scales(source, chosen[3:], unit, frequency, override)
    temperature, *rms = np.where(np.abs(values[3:]) < 1e17, values[3:], np.nan) * scales[:, None]
    labels = ", ".join(map(source.label, chosen))
    note("map", f"table of {len(length)} directions", f"columns {labels}", units, path=path)
    return SkyMap(
        maps=temperature,
        nside=None,
        frame=settle("frame", path, card(source.header, "COORDSYS"), frame, override),
        directions=(values[:3] / length).T,
        rms=rms[0] if rms else None,
        scale=float(scales[0]),
    )
