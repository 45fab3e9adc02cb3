"""Foregrounds that are power laws in l, in the model of BICEP/Keck (arXiv:2110.00483)."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...sky.tracers import KELVIN_PER_GHZ, cmb_radiance
from .terms import Parameter, Params, column

PIVOT_L = 80
# How the loss of correlation between frequencies grows with l.
_DECORRELATION_POWERS = {"flat": 0, "lin": 1, "quad": 2}


class Foreground(ABC):
    """A component of the sky, with a spectrum in frequency and spectra in l."""

    name: str

    @abstractmethod
    def parameters(self, letters: str) -> dict[str, Parameter]:
        """Return its parameters, for maps of these fields."""

    @abstractmethod
    def radiance(self, ghz: Array, params: Params, letter: str) -> Array:
        """Return the radiance of a unit of its T, E or B. A source of 1 uK_RJ has ghz^2."""

    @abstractmethod
    def power(self, ell: Array, params: Params, letters: str) -> dict[str, Array]:
        """Return its D_l in that unit, by kind ("BB"), at multipoles of 2 or more."""

    def coherence(self, ghz: Array, other: Array, ell: Array, params: Params) -> Array | None:
        """Return the correlation of pairs of frequencies, (..., pairs, l); None if it is whole."""
        return None

    def describe(self, params: Params) -> list[Any]:
        """Return its name and some of its values, in single precision to forgive rounding."""
        own = self.parameters("TEB")
        params = {name: params.get(name, each.default or 0.0) for name, each in own.items()}
        letter = "B" if f"BB{self.name}" in own else "T"
        values = self.power(np.geomspace(2, 2048, 11), params, "TEB")
        values["sed"] = self.radiance(np.geomspace(10, 1000, 21), params, letter)
        return [self.name, {name: each.astype(np.float32) for name, each in values.items()}]


@dataclass(frozen=True)
class PowerLaw(Foreground):
    """A foreground whose amplitude is its D_l at l = 80 and `pivot_ghz`, in uK_CMB^2.

    Attributes
    ----------
    beta
        The default index in frequency: of T_RJ or, with a `temperature`, of the emissivity.
    alpha
        The default index of D_l; None for shot noise, whose C_l is constant.
    temperature
        The default temperature of a grey body, in K.
    ee_to_bb
        The default ratio of its EE to its BB; None if it is not polarised.
    decorrelation_ghz, decorrelation_form
        The frequencies whose correlation at l = 80 is ``delta_NAME``, and its form in l.
    """

    name: str = field()
    pivot_ghz: float
    beta: float
    alpha: float | None
    temperature: float | None = None
    ee_to_bb: float | None = None
    decorrelation_ghz: tuple[float, float] | None = None
    decorrelation_form: str = "lin"

    def __post_init__(self) -> None:
        if self.decorrelation_form not in _DECORRELATION_POWERS:
            raise InputError(
                f"the decorrelation of {self.name} must be flat, lin or quad in l, not "
                f"{self.decorrelation_form!r}."
            )

    def following(self, conventions: Mapping[str, Any]) -> "PowerLaw":
        """Return a copy with a data set's own pivots, given under CosmoMC's keys."""
        keys = {
            "pivot_ghz": f"fpivot_{self.name}",
            "decorrelation_ghz": f"fpivot_{self.name}_decorr",
            "decorrelation_form": f"lform_{self.name}_decorr",
        }
        changes = {name: conventions[key] for name, key in keys.items() if key in conventions}
        return replace(self, **changes)

    def prefixes(self, letters: str) -> list[str]:
        """Return the spectra by which its parameters are named: "TT", "BB", both or neither."""
        polarised = "B" in letters and self.ee_to_bb is not None
        return ["TT"] * ("T" in letters) + ["BB"] * polarised

    def parameters(self, letters: str) -> dict[str, Parameter]:
        name = self.name
        roman = rf"\mathrm{{{name}}}"
        prefixes = self.prefixes(letters)
        found = {}
        for prefix in prefixes:
            tag = f"_{{{prefix[0]},{roman}}}"
            found[f"{prefix}{name}"] = Parameter(None, f"A{tag}")
            found[f"{prefix}beta{name}"] = Parameter(self.beta, rf"\beta{tag}")
            if self.alpha is not None:
                found[f"{prefix}alpha{name}"] = Parameter(self.alpha, rf"\alpha{tag}")
            if self.temperature is not None:
                found[f"{prefix}T{name}"] = Parameter(self.temperature, f"T{tag}")
        if "BB" in prefixes:
            found[f"EEtoBB_{name}"] = Parameter(self.ee_to_bb, f"(EE/BB)_{{{roman}}}")
        if len(prefixes) == 2:
            found[f"TE{name}corr"] = Parameter(0.0, rf"\epsilon_{{TE,{roman}}}")
        if prefixes and self.decorrelation_ghz:
            found[f"delta_{name}"] = Parameter(1.0, rf"\Delta_{{{roman}}}")
        return found

    def radiance(self, ghz: Array, params: Params, letter: str) -> Array:
        prefix = prefix_of(letter)
        pivot = np.array([self.pivot_ghz])
        index = 2 + column(params, f"{prefix}beta{self.name}")
        shape = np.exp(index * np.log(ghz / pivot))
        if self.temperature is not None:
            kelvin = column(params, f"{prefix}T{self.name}")
            shape = shape * (_planck(ghz, kelvin) / _planck(pivot, kelvin))
        return shape * cmb_radiance(pivot)

    def power(self, ell: Array, params: Params, letters: str) -> dict[str, Array]:
        power = {}
        for prefix in self.prefixes(letters):
            if self.alpha is None:
                shape = ell * (ell + 1) / (PIVOT_L * (PIVOT_L + 1))
            else:
                shape = (ell / PIVOT_L) ** column(params, f"{prefix}alpha{self.name}")
            power[prefix] = column(params, f"{prefix}{self.name}") * shape
        if "BB" in power:
            power["EE"] = power["BB"] * column(params, f"EEtoBB_{self.name}")
        if "BB" in power and "TT" in power:
            correlation = column(params, f"TE{self.name}corr")
            power["TE"] = correlation * geometric_mean(power["TT"], power["EE"])
        return power

    def coherence(self, ghz: Array, other: Array, ell: Array, params: Params) -> Array | None:
        if self.decorrelation_ghz is None:
            return None
        delta = column(params, f"delta_{self.name}")[..., None]
        if np.all(delta == 1):
            return None
        low, high = self.decorrelation_ghz
        distance = (np.log(ghz / other) / np.log(high / low)) ** 2
        growth = (ell / PIVOT_L) ** _DECORRELATION_POWERS[self.decorrelation_form]
        # Above 1, which no sky has, it is continued as the mirror image of the loss below 1.
        loss = 1 - np.maximum(1 - np.abs(delta - 1), 0) ** (distance[..., None] * growth)
        return 1 + np.sign(delta - 1) * loss


BUILT_IN = {
    each.name: each
    for each in (
        PowerLaw("dust", 353, 1.59, -0.42, 19.6, ee_to_bb=2, decorrelation_ghz=(217, 353)),
        PowerLaw("sync", 23, -3.1, -0.6, ee_to_bb=2, decorrelation_ghz=(22, 33)),
        PowerLaw("freefree", 23, -2.14, -0.3),
        PowerLaw("sources", 150, -2.7, None, ee_to_bb=1),
    )
}


def prefix_of(letter: str) -> str:
    """Return the start of the parameters' names for a field. E shares those of B."""
    return "TT" if letter == "T" else "BB"


def correlations(first: Foreground, second: Foreground, letters: str) -> dict[str, str]:
    """Return the parameter that correlates two diffuse foregrounds, for each kind of spectrum."""
    if not (isinstance(first, PowerLaw) and isinstance(second, PowerLaw)):
        return {}
    if first.alpha is None or second.alpha is None:
        return {}
    shared = set(first.prefixes(letters)) & set(second.prefixes(letters))
    return {
        2 * letter: f"{prefix_of(letter)}{first.name}{second.name}corr"
        for letter in letters
        if prefix_of(letter) in shared
    }


def geometric_mean(first: Array, second: Array) -> Array:
    """Return the largest cross-spectrum of two powers. A negative power correlates with none."""
    return np.sqrt(np.maximum(first, 0) * np.maximum(second, 0))


def _planck(ghz: Array, kelvin: Array) -> Array:
    """Return a black body's radiance over ghz^2, but for a constant."""
    x = KELVIN_PER_GHZ * ghz / kelvin
    return ghz * np.exp(-x) / -np.expm1(-x)
