"""What an instrument does to the sky: its gains, polarisation angles, bands and beams."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...sky.tracers import Tracer
from .terms import Parameter, Params, column

# BICEP/Keck's bands, each of which has an error in its centre.
_BICEP_GHZ = (95, 150, 220)


class Instrument:
    """The errors of some maps. Each method takes parameters with the defaults filled in.

    Attributes
    ----------
    parameters
        All that it accepts.
    """

    def __init__(self, tracers: Mapping[str, Tracer], letters: str, *, shifts: bool) -> None:
        self._tracers = tracers
        self._letters = letters
        self._gains = [f"cal_{name}" for name in tracers]
        self._angles = [f"angle_{name}" for name in tracers if "E" in letters]
        self._modes = {
            f"beam_{name}_{number}": (index, mode)
            for index, (name, tracer) in enumerate(tracers.items())
            if tracer.beam_modes is not None
            for number, mode in enumerate(tracer.beam_modes, 1)
        }
        self._shifts = {
            f"gamma_{ghz}": np.array([ghz in _numbers(name) for name in tracers])
            for ghz in _BICEP_GHZ
            if shifts
        }
        if shifts:
            self._shifts["gamma_corr"] = np.any(list(self._shifts.values()), axis=0)

        ones = ["A_planck", *self._gains]
        turns = ["birefringence"] * ("E" in letters)
        names = ["A_planck", *turns, *self._gains, *self._angles, *self._modes, *self._shifts]
        self.parameters = {
            name: Parameter(float(name in ones), instrument_label(name)) for name in names
        }

    def gains(self, params: Params) -> Array:
        """Return the factor by which each map holds the sky, shape (..., maps)."""
        gains = _side_by_side(params, self._gains) if self._gains else np.ones(1)
        return gains / column(params, "A_planck")

    def mixing(self, params: Params, *, cmb: bool) -> Array:
        """Return the matrix from the sky's fields to each map's, (..., maps, letters, letters)."""
        size = len(self._letters)
        gains = self.gains(params)[..., None, None]
        if "E" not in self._letters:
            return gains
        degrees = _side_by_side(params, self._angles) if self._angles else np.zeros(1)
        if cmb:
            degrees = degrees + column(params, "birefringence")
        # E + iB turns as Q + iU does.
        turn = np.exp(2j * np.radians(degrees))
        rotation = np.zeros((*turn.shape, size, size))
        rotation[..., 0, 0] = 1
        rotation[..., -2, -2] = turn.real
        rotation[..., -2, -1] = -turn.imag
        rotation[..., -1, -2] = turn.imag
        rotation[..., -1, -1] = turn.real
        return gains * rotation

    def beams(self, params: Params, lmax: int) -> Array | None:
        """Return each true beam over the one assumed, shape (..., maps, l); None if all are 1."""
        if not (used := [name for name in self._modes if np.any(params[name])]):
            return None
        modes = np.zeros((len(used), len(self._tracers), lmax + 1))
        for row, name in enumerate(used):
            index, mode = self._modes[name]
            if len(mode) <= lmax:
                raise InputError(
                    f"the beam's error mode for {name} ends at l = {len(mode) - 1}, but is needed "
                    f"up to {lmax}. Give a longer one, from l = 0."
                )
            modes[row, index] = mode[: lmax + 1]
        return 1 + np.tensordot(_side_by_side(params, used), modes, axes=1)

    def stretch(self, params: Params) -> Array | None:
        """Return each true band centre over the one assumed, (..., maps); None if all are 1."""
        if not (used := [name for name in self._shifts if np.any(params[name])]):
            return None
        if idle := [name for name in used if not self._shifts[name].any()]:
            raise InputError(
                f"{idle[0]} moves the bands of maps with 95, 150 or 220 in their names, but would "
                f"move none of {', '.join(self._tracers)}. Rename the map, or fix it at 0."
            )
        return 1 + _side_by_side(params, used) @ np.array([self._shifts[name] for name in used])

    def tells_maps_apart(self, params: Params, free: Collection[str]) -> bool:
        """Tell whether the maps differ, or may, by more than one fixed factor each."""
        if set(free) & {*self._gains, *self._angles, *self._modes}:
            return True
        angles = {float(params[name]) for name in self._angles}
        return len(angles) > 1 or any(params[name] for name in self._modes)


def instrument_label(name: str) -> str:
    """Return the LaTeX label of any instrument's parameter."""
    plain = {"A_planck": r"y_\mathrm{cal}", "birefringence": r"\beta"}
    symbols = {"cal": "c", "angle": r"\psi", "beam": "b", "gamma": r"\gamma"}
    start, _, rest = name.partition("_")
    return plain.get(name) or symbols[start] + r"_\mathrm{" + rest.replace("_", ",") + "}"


def _side_by_side(params: Params, names: list[str]) -> Array:
    values = np.broadcast_arrays(*(params[name] for name in names))
    return np.stack(values, axis=-1, dtype=float)


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in re.findall("[0-9]+", name)]
