"""Bandpasses from tables of frequency and response."""

import re

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from ..sky.tracers import Bandpass
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu, only_part
from .formats.tables import bracket_after
from .record import note

_FREQUENCY = r"(?:FREQ|NU|WAVENUMBER|GHZ).*"
_RESPONSE = r"(?:TRANS|RESP|BANDPASS|PASSBAND|WEIGHT).*"
# The GHz in each unit. Planck's HFI gives wavenumbers.
_UNITS = {"ghz": 1.0, "hz": 1e-9, "mhz": 1e-3, "thz": 1e3, "cm-1": 29.9792458}
_UNIT = r"(?<![a-z])(?:[gmt]?hz|cm[ ^*{]*-1|1/cm|icm)(?![a-z])"
# In cm-1 or THz, the centre of any CMB channel is a number below this.
_LOW = 40


def read_bandpass(
    path: StrPath, *, columns: Choice | None = None, hdu: Hdu | None = None
) -> Bandpass:
    """Read a table of frequencies and of the response to spectral radiance at each.

    Frequencies are in GHz, unless the file gives their column another unit.

    Parameters
    ----------
    columns
        Those of the frequency and the response, by name or by number from 0.
    hdu
        The FITS extension or the .npz array, by number or name, if the file has several.
    """
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = only_part(tables)
        chosen = _columns(source) if columns is None else source.choose(columns)
        if len(set(chosen)) != 2 or len(chosen) != 2:
            raise InputError(
                f"cannot tell which columns of {path} are the frequency and the response: it has "
                f"{source.listing}. Set `columns` to those two, by name or by number from 0."
            )
        unit = _unit(source, chosen[0])
        ghz = source.read(chosen[0]) * _UNITS[unit or "ghz"]
        response = source.read(chosen[1])
    if ghz[0] > ghz[-1]:
        ghz = ghz[::-1]
        response = response[::-1]
    # A spectrometer's table may start at zero, where no sky has any radiance.
    start = int(ghz[0] == 0)
    try:
        bandpass = Bandpass(ghz[start:], response[start:])
    except InputError as error:
        raise InputError(f"{path}: {error} Check the file, and `columns`.") from None
    if unit is None and bandpass.centre < _LOW:
        _require_no_other_unit(source)
    _check(bandpass, response, source)
    span = f"{ghz[0]:.4g} to {ghz[-1]:.4g} GHz, centred on {bandpass.centre:.4g}"
    note("bandpass", span, "response to spectral radiance", path=path)
    return bandpass


def _columns(source: Columns) -> list[int]:
    frequency = source.matching(_FREQUENCY)
    response = source.matching(_RESPONSE)
    if len(frequency) == len(response) == 1:
        return frequency + response
    return source.candidates


def _unit(source: Columns, column: int) -> str | None:
    """Return the unit that the file gives to a column of frequencies, if any."""
    name = source.names[column]
    stated = f"{name} {source.units[column] or ''} {bracket_after(name, source.text)}"
    return next(iter(_units_in(stated)), None)


def _units_in(text: str) -> list[str]:
    """Return the units of frequency that a text mentions, as keys of `_UNITS`."""
    found = re.findall(_UNIT, text.lower())
    units = ["cm-1" if "cm" in each else each for each in found]
    return units + ["cm-1"] * ("wavenumber" in text.lower())


def _require_no_other_unit(source: Columns) -> None:
    """Refuse to take frequencies as GHz if the header hints at a larger unit."""
    if {"cm-1", "thz"} & set(_units_in(source.text)):
        raise InputError(
            f"the header of {source.path} mentions wavenumbers or THz, but gives the frequencies' "
            "column no unit. Name the columns in its last line, as in '# freq[cm-1] response'."
        )


def _check(bandpass: Bandpass, response: Array, source: Columns) -> None:
    if not 0.1 < bandpass.centre < 1e4:
        raise InputError(
            f"the band in {source.path} is centred on {bandpass.centre:.3g} GHz. Give its "
            "frequencies in GHz, in the first column."
        )
    if -np.min(response) > np.max(response):
        raise InputError(
            f"the response in {source.path} falls to {np.min(response):.3g}. Give it on a linear "
            "scale, not in decibels."
        )
