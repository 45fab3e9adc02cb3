"""What a named map measures of the sky: its band of frequencies, and the errors of its beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_floats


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
        if ghz.ndim != 1 or response.shape not in ((), ghz.shape):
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
