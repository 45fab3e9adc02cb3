"""Beam transfer functions from text tables and FITS files."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from .conventions.multipoles import (
    first_multipole,
    from_zero,
    functions_of_l,
    mentions,
    multipole_column,
    value_columns,
)
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu, only_part
from .record import note

_T = r"(?:BL?|BEAM)?(?:TT?|I)|TEMPERATURE|INTBEAM|TT2TT"
_P = r"(?:BL?|BEAM)?(?:EE?|P|POL)|POLARI[SZ]ATION|GRADIENT|POLBEAM|EE2EE"
_SQUARED = r"BL?2|WL|TT2TT|EE2EE|BB2BB"
# A beam that has fallen to this is taken to stay at zero beyond the end of its file.
_VANISHED = 1e-6


def read_beam(
    path: StrPath,
    *,
    lmax: int | None = None,
    columns: Choice | None = None,
    squared: bool | None = None,
    lmin: int | None = None,
    hdu: Hdu | None = None,
) -> Array:
    """Read b_l from l = 0: shape (L,), or (2, L) if the file has a polarisation beam too.

    Parameters
    ----------
    lmax
        How far it is needed. A file that ends sooner is refused, unless it has reached zero.
    columns
        The column of the beam, or those of the T and P beams, by name or by number from 0.
    squared
        Whether the file holds the window function b_l^2.
    lmin
        The multipole of the first row, for a file with no column of multipoles.
    hdu
        The FITS extension or the .npz array, by number or name, if the file has several beams.
    """
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = _beam_part(functions_of_l(tables), columns)
        ell = multipole_column(source)
        chosen = _beam_columns(source, ell) if columns is None else source.choose(columns)
        if len(chosen) not in (1, 2) or ell in chosen:
            raise InputError(
                f"`columns: {columns}` must be one or two of the beam's columns in {path}, which "
                f"has {source.listing}. Numbers count from 0."
            )
        if columns is not None and len(chosen) == 2 and chosen[0] != chosen[1]:
            uses = {"the T beam": chosen[0], "the P beam": chosen[1]}
            source.doubt(uses, {"the T beam": _T, "the P beam": _P})
        first = first_multipole(source, ell, lmin)
        if first is None and abs(source.read(chosen[0])[0] - 1) < 1e-9:
            first = 0
        beam = np.stack([from_zero(source, index, first, 1.0) for index in chosen])
    if squared is None and (
        set(source.matching(_SQUARED)) & set(chosen) or mentions(source.text, r"b_?(el)?l\^?2")
    ):
        raise InputError(
            f"{path} may hold the square of the beam. Set `squared: true` if it holds b_l^2, "
            "or `squared: false` if it holds b_l."
        )
    _check_values(beam, source)
    if squared:
        beam = np.sqrt(np.maximum(beam, 0))

    last = beam.shape[1] - 1
    facts = [f"b_l from column {' and '.join(map(source.label, chosen))}", f"l = {first}..{last}"]
    if (zero := np.flatnonzero(beam[0, 2:] <= 0)).size:
        facts.append(f"reaches zero at l = {zero[0] + 2}")
    if lmax is not None and last < lmax:
        if np.abs(beam[:, -1]).max() > _VANISHED:
            raise InputError(
                f"{path} ends at l = {last}, where the beam is still {beam[0, -1]:.3g}, but is "
                f"needed up to lmax_signal = {lmax}. Give a longer beam, or lower `lmax_signal`."
            )
        beam = np.pad(beam, ((0, 0), (0, lmax - last)))
        facts.append("zero beyond its end")
    note("beam", source.origin, *facts, "square root taken" if squared else "", path=path)
    return beam[0] if len(beam) == 1 else beam


def _beam_part(tables: Sequence[Columns], choice: Choice | None) -> Columns:
    # Planck's window matrices have an extension for each spectrum: TT_2_TT is in one, and EE_2_EE
    # in the next.
    windows = [table for table in tables if table.matching("[TEB]{2}2[TEB]{2}")]
    if len(windows) > 1 and len({table.length for table in windows}) == 1:
        columns = [column for table in windows for column in table.arrays]
        name = ", ".join(table.title for table in windows)
        return replace(windows[0], arrays=columns, number=None, name=name)
    return only_part(tables, lambda table: choice is None or table.has(choice))


def _beam_columns(source: Columns, ell: int | None) -> list[int]:
    if (temperature := source.named(f"{_T}|NOMINAL")) is not None:
        polarisation = source.named(_P)
        return [temperature] if polarisation is None else [temperature, polarisation]
    rest = value_columns(source, ell)
    if len(rest) > 1:
        # A column of errors, as in WMAP's files, is nowhere near 1.
        rest = [i for i in rest if 0.5 < np.nan_to_num(source.read(i)[:10]).max() < 1.5]
    if len(rest) != 1:
        raise InputError(
            f"cannot tell which column of {source.path} is the beam: it has {source.listing}. "
            "Set `columns` to it, or to the T and P beams, by name or by number from 0."
        )
    return rest


def _check_values(beam: Array, source: Columns) -> None:
    peak = beam[:, 2:].max()
    low = beam.min()
    if not 0 < peak < 5 or low < -0.2:
        raise InputError(
            f"{source.path} does not look like a beam: from l = 2 its values run from {low:.4g} "
            f"to {peak:.4g}. Give b_l normalised to 1 at low l; check the path and `columns`."
        )
    if not 0.8 < peak < 1.2:
        warn(f"the beam in {source.path} peaks at {peak:.3g}, not near 1. Check its normalisation.")
