"""What a file says of itself (ordering, frame, convention, unit), set against the user's word."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import InputError
from .units import parse_unit


def _spellings(**names: str) -> Callable[[str], str | None]:
    table = {word: name for name, words in names.items() for word in words.split()}
    return lambda text: table.get(text.strip().lower())


_PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "ordering": (_spellings(RING="ring", NESTED="nested nest"), "ring or nested"),
    "frame": (
        _spellings(
            galactic="g gal galactic",
            ecliptic="e ecl ecliptic",
            equatorial="c q equ equatorial celestial icrs fk5 j2000",
        ),
        "galactic, ecliptic or equatorial",
    ),
    "convention": (_spellings(COSMO="cosmo healpix", IAU="iau"), "COSMO or IAU"),
    "unit": (parse_unit, "K, mK or uK"),
}


def parse_mark(key: str, text: str) -> Any:
    """Return the standard form of the user's value for `key`."""
    parse, choices = _PARSERS[key]
    if (value := parse(str(text))) is None:
        raise InputError(f"{text!r} is not a known {key}. Set `{key}` to {choices}.")
    return value


def settle(key: str, path: Path, marked: str | None, given: str | None, override: bool) -> Any:
    """Return the value of `key` on which the file and the user agree; None if neither says."""
    parse, choices = _PARSERS[key]
    wanted = None if given is None else parse_mark(key, given)
    if marked is None or (override and wanted is not None):
        return wanted
    if (found := parse(marked)) is None:
        raise InputError(
            f"{path} has the {key} {marked!r}, which is not {choices}. If it is one of them, "
            f"set `{key}` and `override_header: true`; if not, convert the file."
        )
    if wanted is not None and wanted != found:
        raise InputError(
            f"{path} has the {key} {marked!r} in its header, which conflicts with `{key}: "
            f"{given}`. Remove `{key}`, or set `override_header: true` if the header is wrong."
        )
    return found
