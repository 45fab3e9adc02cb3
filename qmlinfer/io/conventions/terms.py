"""Which extension of a noise file, and which of its columns, hold each term of the noise."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..formats.columns import Choice, Columns
from .stokes import map_part, stokes_columns

Kind = Literal["rms", "variance", "hits", "ivar"]

WORDS = {
    "rms": "(?:RMS|SIGMA|SIG(?!NAL)|STD|S?ERR(?:OR)?)",
    "variance": "(?:COV|VAR|VARIANCE)",
    "hits": "(?:N?HITS?|NOBS|COUNTS?)",
    "ivar": "(?:IVAR|INVVAR(?:IANCE)?|WEIGHTS?|INVCOV)",
}
_LETTERS = {"T": "[IT]", "Q": "Q", "U": "U"}


def noise_part(
    tables: Sequence[Columns], kind: Kind, fields: str, choice: Choice | None
) -> Columns:
    """Return the part of a file that has the noise."""
    seen: list[Array] = []

    def has_each_term(data: Columns) -> bool:
        return bool(named_terms(data, kind, fields))

    def is_named(data: Columns) -> bool:
        return has_each_term(data) or bool(data.matching(_common_name(kind)))

    def is_new(data: Columns) -> bool:
        # WMAP repeats N_OBS in its second table.
        if not (is_named(data) if choice is None else data.has(choice)):
            return True
        chosen = [*noise_columns(data, kind, fields, None).values()] if choice is None else choice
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
    return f"(?:NOISE)?{WORDS[kind]}(?:NOISE|MAP)?"


def _term_name(kind: Kind, pair: str) -> str:
    """Return the pattern of a name for the noise of one pair of fields, such as "QU"."""
    first, second = (_LETTERS[field] for field in pair)
    term = f"{first}{second}?" if first == second else f"(?:{first}{second}|{second}{first})"
    bare = "" if kind == "rms" else f"|{first}{second}"
    return f"{term}(?:STOKES)?{WORDS[kind]}|{WORDS[kind]}{term}{bare}"


def _pairs(kind: Kind, fields: str) -> list[tuple[int, int]]:
    """Return the terms that this kind of file can have: an rms has no cross terms."""
    pairs = combinations_with_replacement(range(len(fields)), 2)
    return [(a, b) for a, b in pairs if a == b or kind != "rms"]


def mistakes_ivar(data: Columns, kind: Kind) -> bool:
    """Tell whether `kind` would take IVAR for the variance of I, or I_VAR for an inverse."""
    found = data.matching("IVAR(?:IANCE)?")
    if not found or kind not in ("variance", "ivar"):
        return False
    is_one_word = data.names[found[0]].upper().startswith("IVAR")
    is_inverse = is_one_word and not data.matching("QVAR(?:IANCE)?")
    return is_inverse != (kind == "ivar")


def named_terms(data: Columns, kind: Kind, fields: str) -> dict[tuple[int, int], int]:
    """Return the column of each term by its name; nothing unless each field has its own."""
    # A bare QQ beside N_OBS is one of WMAP's weights.
    if kind == "variance" and data.matching("QQ") and data.matching("NOBS"):
        return {}
    if kind == "variance" and "T" in fields and mistakes_ivar(data, kind):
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


def noise_columns(
    data: Columns, kind: Kind, fields: str, choice: Choice | None
) -> dict[tuple[int, int], int]:
    """Return the column of each term (a, b) of the covariance between fields, or of the weight."""
    if choice is not None:
        return _chosen_terms(data, kind, fields, choice)
    if named := named_terms(data, kind, fields):
        return named
    diagonal = [(a, a) for a in range(len(fields))]
    common = data.named(_common_name(kind))
    if common is not None and not (kind == "ivar" and mistakes_ivar(data, kind)):
        return dict.fromkeys(diagonal, common)
    others = [word for key, word in WORDS.items() if key != "ivar"]
    weights = "" if kind == "hits" else "|WEIGHT|INV"
    if data.matching(f".*(?:{'|'.join(others)}{weights}).*"):
        raise InputError(
            f"{data.path} has no columns named as the {kind} of {fields}: it has {data.listing}. "
            "Choose between `rms`, `variance`, `ivar` and `hits`, or set `columns`."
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
    kinds = [key for key in WORDS if key != "ivar" or kind == "ivar"]
    data.doubt({kind: chosen[0]}, {key: f".*{WORDS[key]}.*" for key in kinds})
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
