"""Power spectra from CAMB, CLASS, Planck and WMAP tables and healpy's FITS files."""

import re
from collections.abc import Sequence

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..sky.spectra import SPECTRA, dl_factor
from .conventions.marks import parse_mark
from .conventions.multipoles import (
    first_multipole,
    from_zero,
    functions_of_l,
    mentions,
    multipole_column,
    value_columns,
)
from .conventions.units import parse_unit
from .formats.columns import Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu, only_part
from .record import note

_PREFIX = r"(?:[CD](?:L|ELL)?)?"
_HEALPY = {"TT": "TEMPERATURE", "EE": "GRADIENT", "BB": "CURL", "TE": "GT", "TB": "CT", "EB": "CG"}
_NAMES = {
    name: f"{_PREFIX}{word}{_PREFIX}(?:(?:M?U)?K2)?|{word}POWER.*"
    for name in (*SPECTRA, "PP", "TP", "EP")
    for word in [f"(?:{name}|{name[::-1]})"]
}
_QUANTITIES = {"dl": "D_l", "dell": "D_l", "cl": "C_l", "cell": "C_l"}
# A header's way to say that the values lack the factor of D_l, as in "not multiplied by l(l+1)".
_LACKS_FACTOR = re.compile(
    r"\b(?:no|not|without|multiply)(?: (?:the|a|factors?|of|multiplied|scaled|by))* (?:el)?l ?\(",
    re.IGNORECASE,
)
# The D_l in uK^2, at l = 2..40, that a file with no stated unit may have.
_PLAUSIBLE = {"TT": (1.0, 1e6), "EE": (1e-5, 1e3), "BB": (1e-7, 1e3)}


def read_spectra(
    path: StrPath,
    *,
    lmax: int | None = None,
    columns: Sequence[str] | None = None,
    quantity: str | None = None,
    unit: str | None = None,
    lmin: int | None = None,
    hdu: Hdu | None = None,
    override_header: bool = False,
) -> dict[str, Array]:
    """Read spectra as C_l in uK^2 from l = 0, by name ("TT", "EE", ...).

    Parameters
    ----------
    lmax
        How far they are needed. A file that ends sooner is refused.
    columns
        The name of each column in turn, such as ``["l", "TT", "TE", "EE"]``; "-" skips one.
    quantity, unit
        "Cl" or "Dl"; "uK", "mK" or "K" (squared), or "dimensionless". They overrule the header.
    lmin
        The multipole of the first row, for a file with no column of multipoles.
    hdu
        The FITS extension or the .npz array, by number or name, if the file has several.
    override_header
        Believe `columns` where the header names them otherwise. Without it that is an error.
    """
    path = locate(path)
    with open_columns(path, hdu) as tables:
        source = only_part(functions_of_l(tables))
        ell = multipole_column(source)
        if columns is None:
            chosen = _by_name(source, ell)
        else:
            ell, chosen = _as_listed(source, columns, ell)
            if not override_header:
                _require_names_agree(source, chosen)
        first = first_multipole(source, ell, lmin)
        if first is None and not any(source.read(i)[:2].any() for i in chosen.values()):
            first = 0  # Two leading zeros can only be the monopole and the dipole.
        spectra = {name: from_zero(source, i, first, 0.0) for name, i in chosen.items()}

    scale, unit_note = _unit(source, list(chosen.values()), unit)
    quantity, quantity_note = _quantity(source, spectra, scale or 1.0, quantity)
    for cl in spectra.values():
        cl *= (scale or 1.0) ** 2
        if quantity == "D_l":
            cl[0] = 0
            cl[1:] /= dl_factor(np.arange(1, len(cl)))
    if "?" in spectra:
        spectra = _as_temperature(source, spectra["?"])
    if scale is None:
        _check_microkelvin(source, spectra)

    last = len(next(iter(spectra.values()))) - 1
    if lmax is not None and last < lmax:
        raise InputError(
            f"{path} ends at l = {last}, but is needed up to lmax_signal = {lmax}. "
            "Give a longer spectrum, or lower `lmax_signal`."
        )
    facts = [source.origin, " ".join(spectra), f"l = {first}..{last}", quantity_note, unit_note]
    note("spectra", *facts, path=path)
    return {name: spectra[name] for name in SPECTRA if name in spectra}


def _as_listed(
    source: Columns, columns: Sequence[str], ell: int | None
) -> tuple[int | None, dict[str, int]]:
    names = [{"ELL": "L"}.get(name.upper(), name.upper()) for name in columns]
    if len(names) < len(source.names):
        # The multipoles, row numbers and words need not be listed.
        values = value_columns(source, ell)
        for index in range(len(source.names)):
            is_listed = index in values or names[index : index + 1] == ["-"]
            if index == ell:
                is_listed = "L" in names
            if not is_listed and index <= len(names):
                names.insert(index, "L" if index == ell else "-")
    used = [name for name in names if name in SPECTRA]
    known = {*SPECTRA, "L", "-", "PP", "TP", "EP"}
    if (
        not used
        or len(set(used)) < len(used)
        or set(names) - known
        or len(names) > len(source.names)
    ):
        raise InputError(
            f"`columns: {list(columns)}` does not fit {source.path}, which has "
            f"{len(source.names)}. Name them in turn: l, {', '.join(SPECTRA)}, or '-' to skip one."
        )
    return names.index("L") if "L" in names else None, {name: names.index(name) for name in used}


def _require_names_agree(source: Columns, chosen: dict[str, int]) -> None:
    if found := source.contradictions(chosen, _NAMES):
        raise InputError(
            f"`columns` reads {found}, against the header of {source.path}. Remove `columns` to "
            "go by the names, or set `override_header: true` if the header is wrong."
        )
    # healpy names its columns by their place, whatever they hold, and TB and EB either way round.
    source.doubt(chosen, _HEALPY | dict.fromkeys(("TB", "EB"), "CT|CG"))


def _by_name(source: Columns, ell: int | None) -> dict[str, int]:
    """Find each spectrum's column. A lone spectrum that has no name is returned as "?"."""
    chosen = {}
    for name in SPECTRA:
        pattern = f"{_NAMES[name]}|{_HEALPY[name]}"
        if len(source.matching(pattern)) > 1:
            raise InputError(f"{source.path} has {name} twice. Name each column in `columns`.")
        if (found := source.named(pattern)) is not None:
            chosen[name] = found
    if any(source.read(index).any() for index in source.matching("CT|CG")):
        raise InputError(
            f"{source.path} has TB and EB, whose columns healpy's anafast and HEALPix order "
            "differently under the same names. Set `columns: [TT, EE, BB, TE, EB, TB]` (healpy) "
            "or `columns: [TT, EE, BB, TE, TB, EB]`."
        )
    if chosen:
        return chosen
    rest = value_columns(source, ell)
    if len(lone := rest if len(rest) == 1 else source.matching("[CD](?:L|ELL)")) == 1:
        # Planck's published spectra are named only by their files.
        pattern = rf"(?<![A-Za-z])({'|'.join(SPECTRA)})(?![A-Za-z])"
        names = set(re.findall(pattern, source.text) or re.findall(pattern, source.path.name))
        return {names.pop() if len(names) == 1 else "?": lone[0]}
    raise InputError(
        f"cannot tell which spectrum is in which column of {source.path}: it has "
        f"{source.listing}. Name them in turn, as in `columns: [l, TT, EE, BB, TE]` (CAMB) or "
        "`columns: [l, TT, TE, EE, BB]` (Planck)."
    )


def _unit(source: Columns, chosen: list[int], given: str | None) -> tuple[float | None, str]:
    """Return the uK in the unit whose square the file is in, if that is stated."""
    marked = {source.units[index] for index in chosen} - {None}
    if given is None and not marked:
        return None, "uK^2 (judged by the values)"
    units = {parse_mark("unit", given)} if given else {parse_unit(str(text)) for text in marked}
    if len(units) > 1 or (unit := units.pop()) is None or unit.kind != "CMB":
        raise InputError(
            f"{source.path} is in {given or ', '.join(sorted(map(str, marked)))}, not in one "
            "thermodynamic unit. Set `unit` to uK, mK, K or dimensionless."
        )
    if given and any(parse_unit(str(text)) not in (None, unit) for text in marked):
        stated = ", ".join(sorted(map(str, marked)))
        warn(f"{source.path} is read in {given}, as `unit` says, but its header says {stated}.")
    return unit.scale, f"unit {unit}"


def _quantity(
    source: Columns, spectra: dict[str, Array], scale: float, given: str | None
) -> tuple[str, str]:
    """Return "C_l" or "D_l", from the user, the header or the shape of TT, and a note."""
    tt = spectra.get("TT", spectra.get("?"))
    looks = None if tt is None else _looks_like_the_cmb(tt * scale**2)
    marked = _marked_quantity(source)
    if given is not None:
        if (found := _QUANTITIES.get(given.lower().replace("_", ""))) is None:
            raise InputError(f"`quantity` must be Cl or Dl, not {given!r}.")
        if looks and looks != found:
            warn(f"{source.path} is read as {found}, as `quantity` says, but looks like {looks}.")
        elif marked and marked != found and not looks:
            warn(f"{source.path} is read as {found}, as `quantity` says, but is marked {marked}.")
        return found, found
    if marked and looks and marked != looks:
        raise InputError(
            f"{source.path} is marked as {marked}, but its TT looks like the CMB's {looks}. "
            "Set `quantity: Dl` or `quantity: Cl`."
        )
    if marked:
        return marked, marked
    if looks:
        return looks, f"{looks} (judged by the shape of TT)"
    raise InputError(
        f"{source.path} does not say whether it holds C_l or D_l = l(l+1) C_l / 2 pi, and its "
        "values do not show it. Set `quantity: Cl` or `quantity: Dl`, and `unit` unless it is uK."
    )


def _marked_quantity(source: Columns) -> str | None:
    for letter in "DC":
        if source.matching(f"(?:[TEB]{{2}})?{letter}(?:L|ELL)(?:[TEB]{{2}})?|{letter}[TEB]{{2}}"):
            return f"{letter}_l"
    if mentions(_LACKS_FACTOR.sub("", source.text), r"l\((?:el)?l\+1\)[^\n]{0,12}2(?:pi|π)"):
        return "D_l"
    found = set(re.findall(r"(?<![A-Za-z])([CD])_?\\?(?:l|ell)(?![a-z])", source.text))
    if len(found) == 1:
        return f"{found.pop()}_l"
    return "C_l" if source.format == "FITS" and source.matching("TEMPERATURE") else None


def _looks_like_the_cmb(tt: Array) -> str | None:
    """Return the reading of `tt` that puts D_l on the CMB's plateau, near 1000 uK^2, if any."""
    values = tt[2:41]
    if len(values) < 7:
        return None
    ell = np.arange(2, 2 + len(values))
    low = ell < ell[-1] ** 0.6
    high = ell > ell[-1] / 2
    for quantity, dl in (("D_l", values), ("C_l", values * dl_factor(ell))):
        start = dl[low].mean()
        end = dl[high].mean()
        if min(start, end) > 100 and max(start, end) < 1e4 and 0.4 < end / start < 3:
            return quantity
    return None


def _level(cl: Array) -> float:
    return float(np.mean(np.abs(cl[2:41]) * dl_factor(np.arange(len(cl))[2:41])))


def _check_microkelvin(source: Columns, spectra: dict[str, Array]) -> None:
    for name, (low, high) in _PLAUSIBLE.items():
        cl = spectra.get(name)
        if cl is not None and (level := _level(cl)):
            if low < level < high:
                return
            raise InputError(
                f"{source.path} states no unit, and D_l = {level:.3g} at low l is not a likely "
                f"{name} in uK^2. Set `unit` to uK, mK, K or dimensionless."
            )


def _as_temperature(source: Columns, cl: Array) -> dict[str, Array]:
    if _level(cl) < 30 or np.mean(cl[2:41] > 0) < 0.9:
        raise InputError(
            f"{source.path} does not name its spectrum, which does not look like TT in uK^2. "
            "Name it, as in `columns: [l, EE]`, or set `unit`."
        )
    return {"TT": cl}
