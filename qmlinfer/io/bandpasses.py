"""Bandpasses from tables of frequency and response."""

import re

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from ..sky.tracers import Bandpass
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu, only_part
from .record import note

_FREQUENCY = r"(?:FREQ|NU|WAVENUMBER|GHZ).*"
_RESPONSE = r"(?:TRANS|RESP|BANDPASS|PASSBAND|WEIGHT).*"
# The GHz in each unit. Planck's HFI gives wavenumbers.
_UNITS = {"ghz": 1.0, "hz": 1e-9, "mhz": 1e-3, "thz": 1e3, "cm-1": 29.9792458}
_UNIT = r"(?<![a-z])(?:[gmt]?hz|cm\^?-1|1/cm)(?![a-z])"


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
        ghz = source.read(chosen[0]) * _UNITS[_unit(source, chosen[0])]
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


def _unit(source: Columns, column: int) -> str:
    """Return the unit that the file gives to a column of frequencies."""
    stated = f"{source.names[column]} {source.units[column] or ''}"
    # The reader of tables strips a name of its brackets, so look for them in the header.
    if name := source.names[column]:
        stated += " ".join(re.findall(rf"{re.escape(name)}\s*([\[(].*?[\])])", source.text))
    if found := re.search(_UNIT, stated.lower()):
        return "cm-1" if "cm" in found[0] else found[0]
    return "cm-1" if "wavenumber" in stated.lower() else "ghz"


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
