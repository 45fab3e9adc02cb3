"""A user's function as a foreground."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...sky.arrays import as_floats, as_number
from ...sky.spectra import SPECTRA, spectra_of
from .foregrounds import Foreground
from .terms import Parameter, Params

# Stands in for the argument whose result is not wanted.
_ANY = np.array([100.0])


class Custom(Foreground):
    """A function ``f(ghz, ell, amplitude, index=-3)`` that returns ``(sed, {"TT": dl})``.

    Its arguments after the first two are its parameters. `sed` is the brightness in uK_RJ at each
    frequency, and `dl` is D_l at each multipole where that brightness is 1. It is called for one
    point at a time.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__).strip("<>")
        arguments = list(inspect.signature(function).parameters.values())
        if len(arguments) < 2 or any(
            a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments
        ):
            raise InputError(
                f"the foreground {self.name} must take frequencies, multipoles, and then each of "
                f"its parameters by name, as in {self.name}(ghz, ell, amplitude, index=-3)."
            )
        self._parameters = {
            each.name: Parameter(
                None if each.default is each.empty else as_number(each.default, each.name),
                r"\mathrm{" + each.name.replace("_", r"\_") + "}",
            )
            for each in arguments[2:]
        }

    def parameters(self, letters: str) -> dict[str, Parameter]:
        return self._parameters

    def radiance(self, ghz: Array, params: Params, letter: str) -> Array:
        values = [params[name] for name in self._parameters]
        batch = np.broadcast_shapes(ghz.shape[:-1], *map(np.shape, values))
        ghz = np.broadcast_to(ghz, (*batch, ghz.shape[-1]))
        seds = np.empty(ghz.shape)
        for index, point in self._points(params, batch):
            sed, _ = self._call(ghz[index].copy(), _ANY.copy(), point)
            seds[index] = self._checked(sed, "brightness", ghz.shape[-1])
        return seds * ghz**2

    def power(self, ell: Array, params: Params, letters: str) -> dict[str, Array]:
        batch = np.broadcast_shapes(*(np.shape(params[name]) for name in self._parameters))
        power = {kind: np.zeros((*batch, len(ell))) for kind in spectra_of(letters)}
        for index, point in self._points(params, batch):
            _, spectra = self._call(_ANY.copy(), ell.copy(), point)
            for kind in power.keys() & spectra.keys():
                power[kind][index] = self._checked(spectra[kind], kind, len(ell))
        return power

    def _points(self, params: Params, batch: tuple[int, ...]) -> list[tuple[Any, dict[str, float]]]:
        """Return the index and the parameters of each point of a batch."""
        values = {name: np.broadcast_to(params[name], batch) for name in self._parameters}
        return [
            (index, {name: float(value[index]) for name, value in values.items()})
            for index in np.ndindex(batch)
        ]

    def _call(self, ghz: Array, ell: Array, point: Params) -> tuple[Any, Mapping[str, Any]]:
        match self.function(ghz, ell, **point):
            case (sed, Mapping() as spectra) if set(spectra) <= set(SPECTRA):
                return sed, spectra
        raise InputError(
            f"the foreground {self.name} must return its brightness at each frequency and its D_l "
            f"by name, as in (sed, {{'TT': dl}}). The names are {', '.join(SPECTRA)}."
        )

    def _checked(self, values: Any, what: str, length: int) -> Array:
        values = as_floats(values, f"the {what} of {self.name}")
        if values.shape not in ((), (length,)):
            raise InputError(
                f"the {what} of the foreground {self.name} has shape {values.shape}, not "
                f"({length},). Compute it from the frequencies or multipoles that it is given."
            )
        return values
