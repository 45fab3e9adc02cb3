"""Noise maps: rms, variance, hits, and the covariance of I, Q and U in each pixel."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Literal

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from .conventions.grids import average_onto
from .conventions.pixels import data_columns, read_pixels
from .conventions.stokes import column_unit, map_part, read_convention, stokes_columns
from .conventions.units import Unit
from .formats.columns import Choice, Columns, open_columns
from .formats.files import locate
from .formats.parts import Hdu
from .maps import SkyMap
from .masks import common_frame
from .record import note

Kind = Literal["rms", "variance", "hits"]
#: A map for each pair of fields.
Terms = dict[tuple[int, int], Array]

_WORDS = {
    "rms": "(?:RMS|SIGMA|SIG(?!NAL)|STD|S?ERR(?:OR)?)",
    "variance": "(?:COV|VAR|VARIANCE)",
    "hits": "(?:N?HITS?|NOBS|COUNTS?)",
}
_LETTERS = {"T": "[IT]", "Q": "Q", "U": "U"}
# Relative to a pixel's largest weight, one that single precision cannot tell from zero.
_LEAST_WEIGHT = 1e-6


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
    hdu: Hdu | None = None,
) -> Array:
    """Return the noise of the map `like` in uK^2, with NaN where there is no data.

    The shape is (fields, npix), or (fields, fields, npix) if the file has terms such as QU_COV,
    or weights such as WMAP's QU among its hits.
    Values outside `mask`, shape (fields, npix), are not judged.
    `sigma0` is in uK, for each field.
    """
    path = locate(path)
    if like.nside is None:
        raise InputError(f"{path} cannot serve a table of directions. Give it a sigma column.")
    with open_columns(path, hdu) as tables:
        source = _noise_part(tables, kind, fields, columns)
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
            terms[a, b] = values
            continue
        found = column_unit(data, index, unit, override_header)
        # `unit` confirms a doubtful power, but does not turn a weight into a variance.
        if found and (not unit or found.power < 0):
            _check_power(found, kind, data, index)
        units.add(str(found or "uK (the default)"))
        terms[a, b] = values**2 if kind == "rms" else values
        if found:
            terms[a, b] *= microkelvin(found, path, frequency_ghz) ** 2
        elif a == b:
            require_microkelvin(terms[a, b], like, path)
    if kind == "hits":
        assert sigma0 is not None
        terms = {(a, b): sigma0[a] * sigma0[b] * term for (a, b), term in _inverted(terms).items()}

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
    if unit.power < 0:
        raise InputError(
            f"column {data.label(index)} of {data.path} is in {unit}, so it is a weight and no "
            f"{kind}. Give it as `hits`, with `sigma0: 1` and the `unit` of the map."
        )
    power = 1 if kind == "rms" else 2
    if unit.power != power and not (
        unit.power > 0 and index in data.matching(f".*{_WORDS[kind]}.*")
    ):
        raise InputError(
            f"column {data.label(index)} of {data.path} is in {unit}, which is not the unit of "
            f"{'an' if kind == 'rms' else 'a'} {kind}. Choose between `rms` and `variance`, or "
            "set `unit` to confirm it."
        )


def _inverted(weights: Terms) -> Terms:
    """Invert the matrix of weights in each pixel. One that is singular gives NaN: no data."""
    count = max(a for a, _ in weights) + 1
    coupled = sorted({field for a, b in weights if a != b for field in (a, b)})
    terms = {
        (a, a): 1 / np.where(weights[a, a] > 0, weights[a, a], np.nan)
        for a in range(count)
        if a not in coupled
    }
    if coupled:
        zero = np.zeros_like(weights[0, 0])
        rows = [[weights.get((min(a, b), max(a, b)), zero) for b in coupled] for a in coupled]
        blocks: Array = np.nan_to_num(np.transpose(rows))
        spectrum = np.linalg.eigvalsh(blocks)
        seen = spectrum[:, 0] > _LEAST_WEIGHT * np.abs(spectrum[:, -1])
        blocks[seen] = np.linalg.inv(blocks[seen])
        blocks[~seen] = np.nan
        for (i, a), (j, b) in combinations_with_replacement(enumerate(coupled), 2):
            terms[a, b] = blocks[:, i, j]
    return terms


def _noise_part(
    tables: Sequence[Columns], kind: Kind, fields: str, choice: Choice | None
) -> Columns:
    """Return the part of a file that has the noise."""
    seen: list[Array] = []

    def has_each_term(data: Columns) -> bool:
        return bool(_named_terms(data, kind, fields))

    def is_named(data: Columns) -> bool:
        return has_each_term(data) or bool(data.matching(_common_name(kind)))

    def is_new(data: Columns) -> bool:
        # WMAP repeats N_OBS in its second table.
        if not (is_named(data) if choice is None else data.has(choice)):
            return True
        chosen = [*_noise_columns(data, kind, fields, None).values()] if choice is None else choice
        values = np.concatenate([data.read(index) for index in data.choose(chosen)])
        repeated = any(np.array_equal(values, other, equal_nan=True) for other in seen)
        seen.append(values)
        return not repeated

    if choice is not None:
        return map_part(tables, fields, choice, is_new)
    tests = [is_named] if fields == "T" else [is_named, has_each_term]
    return map_part(tables, fields, choice, *tests, is_new)


def _common_name(kind: Kind) -> str:
    """Return the pattern of a name for the noise of every field."""
    return f"(?:NOISE)?{_WORDS[kind]}(?:NOISE|MAP)?"


def _term_name(kind: Kind, pair: str) -> str:
    """Return the pattern of a name for the noise of one pair of fields, such as "QU"."""
    first, second = (_LETTERS[field] for field in pair)
    term = f"{first}{second}?" if first == second else f"(?:{first}{second}|{second}{first})"
    bare = "" if kind == "rms" else f"|{first}{second}"
    return f"{term}(?:STOKES)?{_WORDS[kind]}|{_WORDS[kind]}{term}{bare}"


def _pairs(kind: Kind, fields: str) -> list[tuple[int, int]]:
    """Return the terms that this kind of file can have: an rms has no cross terms."""
    pairs = combinations_with_replacement(range(len(fields)), 2)
    return [(a, b) for a, b in pairs if a == b or kind != "rms"]


def _named_terms(data: Columns, kind: Kind, fields: str) -> dict[tuple[int, int], int]:
    """Return the column of each term by its name; nothing unless each field has its own."""
    # A bare QQ beside N_OBS is one of WMAP's weights.
    if kind == "variance" and data.matching("QQ") and data.matching("NOBS"):
        return {}
    pairs = _pairs(kind, fields)
    found = {(a, b): data.named(_term_name(kind, fields[a] + fields[b])) for a, b in pairs}
    if kind == "hits" and data.matching("II|QQ") and data.matching("N?HITS?"):
        return {}  # These are variances beside their hits.
    if kind == "hits" and fields == "TQU" and found[0, 0] is None:
        found[0, 0] = data.named(_common_name(kind))
    if any(found[a, a] is None for a in range(len(fields))):
        return {}
    return {pair: index for pair, index in found.items() if index is not None}


def _noise_columns(
    data: Columns, kind: Kind, fields: str, choice: Choice | None
) -> dict[tuple[int, int], int]:
    """Return the column of each term (a, b) of the covariance between fields, or of the weight."""
    if choice is not None:
        return _chosen_terms(data, kind, fields, choice)
    if named := _named_terms(data, kind, fields):
        return named
    diagonal = [(a, a) for a in range(len(fields))]
    if (common := data.named(_common_name(kind))) is not None:
        return dict.fromkeys(diagonal, common)
    weights = "" if kind == "hits" else "|WEIGHT|INV"
    if data.matching(f".*(?:{'|'.join(_WORDS.values())}{weights}).*"):
        raise InputError(
            f"{data.path} has no columns named as the {kind} of {fields}: it has {data.listing}. "
            "Choose between `rms`, `variance` and `hits`, or set `columns`."
        )
    if len(data.candidates) == 1:
        return dict.fromkeys(diagonal, data.candidates[0])
    return dict(zip(diagonal, stokes_columns(data, fields, None, _look_like_noise), strict=True))


def _chosen_terms(
    data: Columns, kind: Kind, fields: str, choice: Choice
) -> dict[tuple[int, int], int]:
    chosen = data.choose(choice)
    pairs = _pairs(kind, fields)
    if len(chosen) != len(pairs):
        pairs = [(a, b) for a, b in pairs if a == b]
    if len(chosen) not in (1, len(pairs)):
        raise InputError(
            f"`columns: {choice}` does not fit the {kind} of {fields}. Give one column of "
            f"{data.path}, or one for each field."
        )
    terms = dict(zip(pairs, chosen * len(pairs), strict=False))
    data.doubt({kind: chosen[0]}, {key: f".*{word}.*" for key, word in _WORDS.items()})
    if len(set(chosen)) == len(pairs):
        uses = {fields[a] + fields[b]: index for (a, b), index in terms.items()}
        every = ("TT", "TQ", "TU", "QQ", "QU", "UU")
        data.doubt(uses, {pair: _term_name(kind, pair) for pair in every})
    return terms


def _look_like_noise(columns: list[Array]) -> bool:
    """Tell whether three columns can be the noise of T, Q and U: alike, and Q and U more so."""
    seen = [column[(column > 0) & (column < np.inf)] for column in columns]
    if not all(map(len, seen)):
        return False
    t, q, u = map(np.median, seen)
    return bool(0.7 < q / u < 1.4 and 0.2 < t / q < 2.5)
