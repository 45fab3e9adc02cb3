"""What a named map measures of the sky: its band of frequencies, and the errors of its beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from .._types import Array
from ..errors import InputError
from .arrays import as_floats, as_number

T_CMB = 2.7255
#: h / k, which turns a frequency into a temperature.
KELVIN_PER_GHZ = 1e9 * constants.h / constants.k
# The radiance 2 k nu^2 T / c^2 of 1 uK_RJ at 1 GHz, in MJy/sr.
_MJY_PER_UK_RJ = 2 * constants.k * 1e18 / constants.c**2 * 1e-6 / 1e-20


def cmb_radiance(ghz: Array) -> Array:
    """Return the spectral radiance of 1 uK_CMB, in units in which 1 uK_RJ has ghz^2."""
    u = KELVIN_PER_GHZ * ghz / T_CMB
    return (ghz * u / np.expm1(-u)) ** 2 * np.exp(-u)


@dataclass(frozen=True, eq=False)
class Bandpass:
    """The response of a map to spectral radiance.

    Parameters
    ----------
    ghz
        Rising frequencies, or a single one.
    response
        The response at each, in any normalisation; by default flat.
    """

    ghz: Any
    response: Any = 1.0

    def __post_init__(self) -> None:
        ghz = np.atleast_1d(as_floats(self.ghz, "the frequencies", "GHz"))
        response = as_floats(self.response, "the bandpass", "any")
        if ghz.ndim != 1 or not ghz.size or response.shape not in ((), ghz.shape):
            raise InputError(
                f"a bandpass needs one response for each frequency, not shapes {response.shape} "
                f"and {ghz.shape}."
            )
        if not (np.isfinite(ghz).all() and ghz[0] > 0 and np.all(np.diff(ghz) > 0)):
            raise InputError("the frequencies of a bandpass must be positive and rising, in GHz.")
        vars(self).update(ghz=ghz, response=response * np.ones_like(ghz))
        if not (np.isfinite(response).all() and self._areas.sum() > 0):
            raise InputError("the response of a bandpass must be finite, with a positive integral.")

    @property
    def weights(self) -> Array:
        """The weight of each frequency in an integral over the band. They sum to one."""
        return self._areas / self._areas.sum()

    @property
    def centre(self) -> float:
        """The mean frequency, in GHz."""
        return float(self.weights @ self.ghz)

    def to_uk_cmb(self, unit: str, *, nominal_ghz: float | None = None) -> float:
        """Return the factor that turns a map made with this band into uK_CMB.

        Parameters
        ----------
        unit
            "uK_RJ" or "MJy/sr". The map is taken to be calibrated on a source whose spectrum is
            flat in that unit.
        nominal_ghz
            For a map in MJy/sr that is calibrated as IRAS's and Planck's are: on a source with
            constant nu I_nu, and quoted at this frequency.
        """
        if unit not in ("uK_RJ", "MJy/sr"):
            raise InputError(f"a bandpass converts from uK_RJ or MJy/sr, not from {unit!r}.")
        radiance = self.ghz**2 if unit == "uK_RJ" else np.ones_like(self.ghz) / _MJY_PER_UK_RJ
        if nominal_ghz is not None:
            if unit != "MJy/sr":
                raise InputError("`nominal_ghz` is for maps in MJy/sr: leave it out.")
            radiance = radiance * as_number(nominal_ghz, "nominal_ghz", "GHz") / self.ghz
        return float(self.weights @ radiance / (self.weights @ cmb_radiance(self.ghz)))

    @property
    def _areas(self) -> Array:
        return self.response * (np.gradient(self.ghz) if len(self.ghz) > 1 else 1.0)


@dataclass(frozen=True, eq=False)
class Tracer:
    """All that a model of the sky needs to know of a map.

    Attributes
    ----------
    bandpass
        None if the map's frequency is not known.
    beam_modes
        Relative errors of b_l at one sigma, from l = 0, shape (modes, l); or None.
    """

    bandpass: Bandpass | None = None
    beam_modes: Array | None = None

    def __post_init__(self) -> None:
        if self.beam_modes is None:
            return
        modes = np.atleast_2d(as_floats(self.beam_modes, "the beam's error modes"))
        if modes.ndim != 2 or not np.isfinite(modes).all():
            raise InputError("the beam's error modes must be finite, with shape (modes, l).")
        vars(self).update(beam_modes=modes)

    def describe(self) -> list[Any]:
        """Return its values, in a form that can be fingerprinted."""
        return [self.bandpass and vars(self.bandpass), self.beam_modes]
