"""Foreground maps that are added to a simulated sky, before its beam and pixel window."""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Array
from ..errors import InputError
from ..io.conventions.grids import rotation
from ..io.maps import read_map
from ..io.masks import common_frame
from ..io.record import note
from ..io.skymap import SkyMap
from ..sky.modes import from_complex, to_complex
from ..sky.observation import Observation
from ..sky.tracers import KELVIN_PER_GHZ, Bandpass, cmb_radiance
from .channel import Added

# A sum over pixels is only roughly an integral. So many corrections mend that, as in HEALPix.
_CORRECTIONS = 3


@dataclass(frozen=True)
class Addition:
    """A `sky`, its `factor` in a channel, and the matrix that turns it to the channel's frame."""

    sky: SkyMap
    factor: float
    turn: Array | None

    def alm(self, lmax: int) -> Array:
        """Return its harmonics, shape (fields, modes): zero beyond what its pixels resolve."""
        sky = self.sky
        sphere = sky.sphere
        resolved = int(180 / np.abs(sky.car.step).max()) if sky.car else 3 * (sky.nside or 0)
        top = min(lmax, resolved - 1)
        alm = sphere.adjoint(sphere.area * sky.rows, top)
        for _ in range(_CORRECTIONS):
            alm += sphere.adjoint(sphere.area * (sky.rows - sphere.synthesis(alm)), top)
        if self.turn is not None:
            angles = Rotation.from_matrix(self.turn).as_euler("zyz")
            turned = [ducc0.sht.rotate_alm(field, top, *angles) for field in to_complex(alm)]
            alm = from_complex(np.array(turned), top)
        return self.factor * np.pad(alm, ((0, 0), (0, (lmax + 1) ** 2 - alm.shape[1])))


def read_addition(section: Added, like: SkyMap, obs: Observation) -> Addition:
    """Read a map to add to the sky of `obs`, whose frame is that of `like`."""
    options = section.options("file", "scale", "beta", "temperature")
    sky = read_map(section.file, fields=obs.stokes, **options)
    if sky.directions is not None or not np.isfinite(sky.maps).all():
        raise InputError(
            f"{section.file} must be a HEALPix or CAR map with a value in every pixel, since the "
            "beam spreads it. Fill its gaps."
        )
    own, target = common_frame(sky.frame, like, section.file)
    factor = _in_band(section, obs.tracer.bandpass)
    factor *= 1 if section.scale is None else section.scale
    turned = f"rotated from the {own} to the {target} frame" if own != target else ""
    note("added to the sky", f"that map in uK_CMB times {factor:.4g}", turned, "before the beam")
    return Addition(sky, factor, rotation(own, target) if turned else None)


def _in_band(section: Added, band: Bandpass | None) -> float:
    """Return the uK_CMB in the channel's `band` for each uK_CMB at the file's own frequency."""
    pivot = section.frequency_ghz
    if section.beta is None:
        if pivot and band and section.scale is None and abs(band.centre / pivot - 1) > 0.01:
            raise InputError(
                f"{section.file} is at {pivot:g} GHz, and the channel at {band.centre:.4g}. Give "
                "its spectral index `beta`, or a `scale`."
            )
        return 1.0
    if band is None:
        raise InputError("`beta` needs the channel's `frequency_ghz` or `bandpass`. Add one.")
    ghz = np.r_[pivot, band.ghz]
    radiance = ghz ** (2 + section.beta)
    if section.temperature:
        radiance *= ghz / np.expm1(KELVIN_PER_GHZ * ghz / section.temperature)
    source, cmb = (band.weights @ each[1:] / each[0] for each in (radiance, cmb_radiance(ghz)))
    return float(source / cmb)
