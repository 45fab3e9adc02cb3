"""Tables in l that go with a beam: a filter's transfer function, and the beam's error modes."""

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from ..sky.spectra import HARMONIC_FIELDS
from .conventions.multipoles import (
    first_multipole,
    from_zero,
    functions_of_l,
    multipole_column,
    value_columns,
)
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu, only_part
from .record import note

_NAMES = {name: f"(?:TF?|FL?)?{name}" for name in ("TT", "EE", "BB")}


def read_transfer_function(
    path: StrPath,
    fields: str,
    *,
    columns: Choice | None = None,
    lmin: int | None = None,
    hdu: Hdu | None = None,
) -> Array | dict[str, Array]:
    """Read the share of the sky's power that a filter leaves, from l = 0.

    Columns named TT, EE and BB serve those spectra, and a lone column serves all. Chosen
    `columns` are one for all, or one for each of those three that the `fields` measure.
    """
    path = locate(path)
    needed = [2 * letter for letter in HARMONIC_FIELDS[fields]]
    with open_columns(path, hdu) as tables:
        source = only_part(functions_of_l(tables))
        named = [source.named(_NAMES[name]) for name in needed] if columns is None else []
        found = [index for index in named if index is not None]
        chosen = found if len(found) == len(needed) else _chosen(source, columns)
        names_others = columns is None and source.matching("|".join(_NAMES.values()))
        if columns is not None and len(chosen) == len(needed):
            source.doubt(dict(zip(needed, chosen, strict=True)), _NAMES)
        elif len(found) < len(needed) and (len(chosen) > 1 or names_others):
            raise InputError(
                f"cannot tell which columns of {path} are the transfer function: it has "
                f"{source.listing}. Set `columns` to one for all, or those of {', '.join(needed)}."
            )
        rows = _from_zero(source, chosen, lmin)
    if not 0 < rows.max() < 2 or rows.min() < 0:
        raise InputError(
            f"{path} does not look like a transfer function: its values run from {rows.min():.4g} "
            f"to {rows.max():.4g}, not from 0 to about 1. Check the path and `columns`."
        )
    labels = ", ".join(map(source.label, chosen))
    note("transfer function", f"share of the power, from columns {labels}", path=path)
    return rows[0] if len(rows) == 1 else dict(zip(needed, rows, strict=True))


def read_beam_modes(
    path: StrPath,
    *,
    lmax: int,
    columns: Choice | None = None,
    lmin: int | None = None,
    hdu: Hdu | None = None,
) -> Array:
    """Read relative errors of b_l at one sigma, a mode in each column; shape (modes, lmax + 1)."""
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = only_part(functions_of_l(tables))
        modes = _from_zero(source, _chosen(source, columns), lmin)
    if modes.shape[1] <= lmax:
        raise InputError(
            f"{path} ends at l = {modes.shape[1] - 1}, but is needed up to lmax_signal = {lmax}. "
            "Give longer modes, or lower `lmax_signal`."
        )
    if (largest := np.abs(modes[:, 2:10]).max()) > 0.5:
        raise InputError(
            f"{path} reaches {largest:.3g} below l = 10, so is no relative error of a beam. If one "
            "column is the beam itself, set `columns` to the others, each divided by it."
        )
    note("beam modes", f"{len(modes)} relative errors of b_l", path=path)
    return modes[:, : lmax + 1]


def _chosen(source: Columns, choice: Choice | None) -> list[int]:
    ell = multipole_column(source)
    chosen = value_columns(source, ell) if choice is None else source.choose(choice)
    if not chosen or ell in chosen:
        raise InputError(
            f"{source.path} has {source.listing}, and needs values beside the multipoles. Check "
            "`columns`, which count from 0."
        )
    return chosen


def _from_zero(source: Columns, chosen: list[int], lmin: int | None) -> Array:
    """Return the columns from l = 0. Multipoles below the first row take its value."""
    first = first_multipole(source, multipole_column(source), lmin)
    return np.stack([from_zero(source, i, first, source.read(i)[0]) for i in chosen])
