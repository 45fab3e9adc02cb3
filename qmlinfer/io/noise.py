"""Noise maps: rms, variance, hits, and the covariance of I, Q and U in each pixel."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Literal

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from .conventions.grids import average_onto
from .conventions.marks import settle
from .conventions.pixels import data_columns, read_pixels
from .conventions.units import Unit
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .maps import SkyMap, read_convention, stokes_columns
from .masks import common_frame
from .record import note

Kind = Literal["rms", "variance", "hits"]

_WORDS = {
    "rms": "(?:RMS|SIGMA|SIG(?!NAL)|STD|S?ERR(?:OR)?)",
    "variance": "(?:COV|VAR|VARIANCE)",
    "hits": "(?:N?HITS?|NOBS|COUNTS?)",
}
_LETTERS = {"T": "[IT]", "Q": "Q", "U": "U"}


def read_noise_map(
    path: StrPath,
    kind: Kind,
    like: SkyMap,
    mask: Array,
    fields: str,
    *,
    sigma0: Array | None = None,
    unit: str | None = None,
    columns: Choice | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    convention: str | None = None,
    frequency_ghz: float | None = None,
    override_header: bool = False,
) -> Array:
    """Return the noise of the map `like` in uK^2, with NaN where there is no data.

    The shape is (fields, npix), or (fields, fields, npix) if the file has terms such as QU_COV.
    Values outside `mask`, shape (fields, npix), are not judged.
    `sigma0` is in uK, for each field.
    """
    path = locate(path)
    if like.nside is None:
        raise InputError(f"{path} cannot serve a table of directions. Give it a sigma column.")
    with open_columns(path, pixels=True) as source:
        data = data_columns(source)
        chosen = _noise_columns(data, kind, fields, columns)
        pixels = read_pixels(
            source,
            list(chosen.values()),
            ordering=ordering,
            frame=frame,
            override_header=override_header,
            beside_nested=like.ordering == "NESTED",
        )
        convention = read_convention(source, convention, override_header) or like.convention
    require_same_frame(pixels.frame, like, path)

    terms, units = {}, set()
    for ((a, b), index), values in zip(chosen.items(), pixels.values, strict=True):
        if a == b:
            negative = (average_onto(values < 0, like.nside) > 0) & mask[a]
            if negative.any():
                raise InputError(
                    f"{path} has negative {kind} in {negative.sum()} observed pixels, the first "
                    f"being RING pixel {negative.argmax()}. Check `columns`, or mask them."
                )
        if kind == "hits":
            assert sigma0 is not None
            terms[a, b] = sigma0[a] ** 2 / np.where(values > 0, values, np.nan)
            continue
        found = settle("unit", path, data.units[index], unit, override_header)
        if found and not unit:
            _check_power(found, kind, data, index)
        units.add(str(found or "uK (the default)"))
        terms[a, b] = values**2 if kind == "rms" else values
        if found:
            terms[a, b] *= microkelvin(found, path, frequency_ghz) ** 2
        elif a == b:
            require_microkelvin(terms[a, b], like, path)

    ratio = like.nside / pixels.nside
    if ratio != 1:
        terms = {key: average_onto(term, like.nside) * ratio**2 for key, term in terms.items()}
        if np.any(like.maps):
            warn(
                f"{path} has Nside {pixels.nside} and the map Nside {like.nside}. It is taken as "
                "white noise in its own pixels, so the rms is multiplied by "
                f"{ratio:g}. If it was only resampled, give it at the map's Nside."
            )
    scale = f"sigma0 {sigma0} uK" if kind == "hits" else f"unit {', '.join(sorted(units))}"
    regraded = f"regraded to Nside {like.nside}" if ratio != 1 else ""
    note(f"noise {kind}", pixels.summary, scale, regraded, path=path)

    if len(terms) == len(fields):
        return np.stack(list(terms.values()))
    cov = np.zeros((len(fields), *mask.shape))
    signs = stokes_signs(fields, convention)
    for (a, b), term in terms.items():
        cov[a, b] = cov[b, a] = signs[a] * signs[b] * term
    return cov


def stokes_signs(fields: str, convention: str) -> Array:
    """Return the factor that takes each field to the COSMO convention."""
    return np.array([-1.0 if field == "U" and convention == "IAU" else 1.0 for field in fields])


def require_same_frame(frame: str | None, like: SkyMap, path: Path) -> None:
    """Refuse a file, other than a mask, that is in another frame than its map."""
    own, target = common_frame(frame, like, str(path))
    if own != target:
        raise InputError(
            f"{path} is in the {own} frame and the map in the {target} frame. Give one in the "
            "map's frame, or set `frame` and `override_header: true` if its header is wrong."
        )


def microkelvin(unit: Unit, path: Path, frequency_ghz: float | None) -> float:
    """Return the uK in a file's unit."""
    try:
        return unit.in_microkelvin(frequency_ghz)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_microkelvin(variance: Array, like: SkyMap, path: Path) -> None:
    """Refuse noise with no unit if the map's own unit is as likely as the default, uK."""
    if like.scale == 1 or not (seen := variance[variance > 0]).size:
        return
    if np.sqrt(np.median(seen)) * like.scale < 3 * np.nanquantile(np.abs(like.maps), 0.75):
        raise InputError(
            f"{path} does not state its unit, and the map is not in uK. Set the noise's own "
            "`unit` to K, mK or uK."
        )


def _check_power(unit: Unit, kind: Kind, data: Columns, index: int) -> None:
    power = 1 if kind == "rms" else 2
    if unit.power != power and not (
        unit.power > 0 and index in data.matching(f".*{_WORDS[kind]}.*")
    ):
        raise InputError(
            f"column {data.label(index)} of {data.path} is in {unit}, which is not the unit of "
            f"{'an' if kind == 'rms' else 'a'} {kind}. Choose between `rms` and `variance`, or "
            "set `unit` to confirm it."
        )


def _noise_columns(
    data: Columns, kind: Kind, fields: str, choice: Choice | None
) -> dict[tuple[int, int], int]:
    """Return the column of each term (a, b) of the covariance between fields."""
    pairs = list(combinations_with_replacement(range(len(fields)), 2))
    diagonal = [(a, a) for a in range(len(fields))]
    if choice is not None:
        chosen = data.choose(choice)
        if kind == "variance" and len(chosen) == len(pairs):
            return dict(zip(pairs, chosen, strict=True))
        if len(chosen) not in (1, len(fields)):
            raise InputError(
                f"`columns: {choice}` does not fit the {kind} of {fields}. Give one column of "
                f"{data.path}, or one for each field."
            )
        return dict(zip(diagonal, chosen * len(fields), strict=False))

    word, named = _WORDS[kind], {}
    for a, b in pairs if kind == "variance" else diagonal:
        first, second = _LETTERS[fields[a]], _LETTERS[fields[b]]
        term = f"{first}{second}?" if a == b else f"(?:{first}{second}|{second}{first})"
        bare = f"|{first}{second}" if kind == "variance" else ""
        if found := data.matching(f"{term}(?:STOKES)?{word}|{word}{term}{bare}"):
            named[a, b] = found[0]
    if all(pair in named for pair in diagonal):
        return named
    if len(common := data.matching(f"(?:NOISE)?{word}(?:NOISE|MAP)?")) == 1:
        return dict.fromkeys(diagonal, common[0])
    if data.matching(f".*(?:{'|'.join(_WORDS.values())}).*"):
        raise InputError(
            f"{data.path} has no columns named as the {kind} of {fields}: it has {data.listing}. "
            "Choose between `rms`, `variance` and `hits`, or set `columns`."
        )
    if len(data.names) == 1:
        return dict.fromkeys(diagonal, 0)
    return dict(zip(diagonal, stokes_columns(data, fields, None), strict=True))
