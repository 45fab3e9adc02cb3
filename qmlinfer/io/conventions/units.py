"""Temperature units, however they are spelt."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ...sky.arrays import as_number

if TYPE_CHECKING:
    from ...sky.tracers import Bandpass

T_CMB = 2.7255  # K

# A FITS header is ASCII, so a micro sign in one reaches us as question marks.
_PREFIXES = {"": 1e6, "m|milli": 1e3, r"u|mu|micro|\?\??": 1.0, "n|nano": 1e-3}
_INTENSITIES = {"mjy/sr": 1.0, "kjy/sr": 1e-3, "jy/sr": 1e-6, "millijy/sr": 1e-9}
_POWER = re.compile(r"(?:\^|\*\*)?(-?[12])")
_IN_TEXT = re.compile(
    r"(?<![a-zA-Z])((?:[munµμ]|mu ?|micro-?|milli-?)K|(?<=[\[(])K|(?<=in )K|(?<=[=:] )K|K(?=\^2|_)"
    r"|(?<=[\[(])(?i:[muµμ]k|muk))"
    r"(_?(?:CMB|RJ))?(?![a-zA-Z])"
)
# A power of ten before a unit, as in "10^-3 mK".
_MULTIPLE = re.compile(r"(?<![\w.])(?:10(?:\^|\*\*)|1[eE])\{?[-+]?\d+\}? ?\Z")


class Band(NamedTuple):
    """A bandpass, and the frequency at which a map in MJy/sr is quoted, if it is as Planck's."""

    bandpass: "Bandpass"
    nominal_ghz: float | None = None


@dataclass(frozen=True)
class Unit:
    """`scale` times uK (of a `kind` "CMB" or "RJ") or MJy/sr, raised to `power`."""

    scale: float
    kind: str
    power: int = field(default=1, compare=False)
    text: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def in_microkelvin(self, frequency_ghz: float | Band | None = None) -> float:
        """Return the thermodynamic uK in one of this unit, its power aside."""
        if self.kind == "CMB":
            return self.scale
        if frequency_ghz is None:
            raise InputError(
                f"{self.text} is not a thermodynamic temperature. Set `frequency_ghz` to convert "
                "it at one frequency, or give its `bandpass`."
            )
        if isinstance(frequency_ghz, Band):
            bandpass, nominal = frequency_ghz
            unit = "uK_RJ" if self.kind == "RJ" else "MJy/sr"
            return self.scale * bandpass.to_uk_cmb(unit, nominal_ghz=nominal)
        from scipy.constants import c, h, k

        nu = as_number(frequency_ghz, "frequency_ghz", "GHz") * 1e9
        x = h * nu / (k * T_CMB)
        antenna = 1.0 if self.kind == "RJ" else 1e-20 * c**2 / (2 * k * nu**2) * 1e6
        return float(self.scale * antenna * np.expm1(x) ** 2 / (x**2 * np.exp(x)))


def parse_unit(text: str) -> Unit | None:
    """Return the unit that `text` spells, or None if it is not a temperature or an intensity."""
    word = re.sub(r"[µμ]", "u", text.replace("²", "^2"))
    word = word.replace("mJy", "milliJy").lower()  # in lower case, "mjy" is MJy
    word = re.sub(r"mathrm|\\rm|[\s_,()\[\]{}$\\]|-(?=[a-z])", "", word)
    if word == "dimensionless":
        return Unit(T_CMB * 1e6, "CMB", text=text)
    word = word.replace("sr-1", "/sr").replace("sr^-1", "/sr")
    power = int(found[1]) if (found := _POWER.search(word)) else 1
    word = _POWER.sub("", word, count=1)
    if word.startswith("/"):  # what is left of 1/K^2
        power = -2 if "2" in word else -1
        word = _POWER.sub("", word[1:])
    if word in _INTENSITIES:
        return Unit(_INTENSITIES[word], "MJy/sr", power, text)
    for prefix, scale in _PREFIXES.items():
        kinds = r"(?:t?cmb|thermo(?:dynamic)?|(rj|rayleighjeans|ant(?:enna)?|b|brightness))?"
        if found := re.fullmatch(rf"(?:{prefix})k(?:elvin)?{kinds}(?:temperature)?", word):
            return Unit(scale, "RJ" if found[1] else "CMB", power, text)
    return None


def unit_in_text(text: str) -> str | None:
    """Return the unit that a table's header mentions, if it mentions just one.

    A power of ten before it is kept, so that the unit is refused rather than misread.
    """
    found = {}
    for match in _IN_TEXT.finditer(text):
        multiple = _MULTIPLE.search(text[: match.start()][-20:])
        spelling = multiple[0] + match[0] if multiple else match[0]
        found[parse_unit(spelling)] = spelling
    if not found and "dimensionless" in text.lower():
        return "dimensionless"
    return next(iter(found.values())) if len(found) == 1 else None
