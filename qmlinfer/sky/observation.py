"""Maps, with all that is needed to interpret them."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..errors import InputError, warn
from . import windows
from .arrays import as_floats, broadcast
from .car import CarGrid
from .filtering import Filtering
from .healpix import UNSEEN, nside_of
from .noise import (
    DenseNoise,
    Noise,
    RedNoise,
    StokesNoise,
    blind_pixels,
    noise_from_matrix,
    noise_matrix,
)
from .spectra import HARMONIC_FIELDS
from .sphere import Sphere
from .tracers import Bandpass, Tracer


class Observation:
    """Maps of the sky, with their mask, noise and beam.

    Parameters
    ----------
    maps
        In uK and RING order: shape (npix,) for T, (2, npix) for QU or (3, npix) for TQU. CAR maps
        have (rows, columns) in place of npix. Pixels that are UNSEEN or not finite join the
        mask, with a warning.
    noise
        A `WhiteNoise`, `RedNoise`, `StokesNoise` or `DenseNoise`.
    mask
        True where observed; broadcasts against `maps`, so T and P may each have their own.
    beam
        b_l from l = 0: shape (l,), or (2, l) for T and P. One that ends in zero stays zero.
    pixel_window
        True for that of the map's own pixels, False for none, an Nside, or an array as `beam`.
    directions
        Unit vectors, shape (npix, 3), for pixels that are not on a grid.
    wcs
        The Astropy WCS of a CAR map. A pixell map brings its own.
    templates
        Maps, shape ``(n, *maps.shape)``, whose amplitudes are unknown and are removed exactly.
    convention
        "COSMO" (HEALPix) or "IAU", whose U is flipped here in maps, templates, noise and matrix.
    observation_matrix
        The filter in ``map = matrix @ sky + noise``: sparse or dense, over all the pixels of T,
        then Q, then U. The mask applies afterwards.
    filtered_noise
        True if that matrix acted on the noise too, so that `noise` is that before filtering.
    transfer_function
        The share of the sky's power that filtering leaves, from l = 0, where no matrix is known:
        an array as `beam`, or one for each of "TT", "EE" and "BB".
    frequency_ghz, bandpass
        One or the other, for a model with foregrounds.
    beam_modes
        Relative errors of b_l at one sigma, from l = 0; shape (modes, l).

    Attributes
    ----------
    maps, mask
        Shape (stokes, npix), in the COSMO convention; `maps` is zero where masked.
    stokes, fields
        "T", "QU" or "TQU", and the harmonic fields "T", "EB" or "TEB" that they measure.
    nside, car
        The Nside of a HEALPix map and the grid of a CAR map; each None for any other.
    """

    def __init__(
        self,
        maps: ArrayLike,
        *,
        noise: Noise,
        mask: ArrayLike | None = None,
        beam: ArrayLike | None = None,
        pixel_window: bool | int | ArrayLike = True,
        directions: ArrayLike | None = None,
        wcs: Any = None,
        templates: ArrayLike | None = None,
        convention: Literal["COSMO", "IAU"] = "COSMO",
        observation_matrix: Any = None,
        filtered_noise: bool = False,
        transfer_function: ArrayLike | Mapping[str, ArrayLike] | None = None,
        frequency_ghz: float | None = None,
        bandpass: Bandpass | None = None,
        beam_modes: ArrayLike | None = None,
    ) -> None:
        first = maps[0] if isinstance(maps, list | tuple) and maps else maps
        wcs = getattr(first, "wcs", None) if wcs is None else wcs
        self.car = None if wcs is None else CarGrid.from_wcs(wcs, np.shape(maps))
        values = np.atleast_2d(self._floats(maps, "maps", "uK"))
        if values.ndim != 2 or len(values) > 3:
            raise InputError(
                f"maps has shape {values.shape}; give (npix,) for T, (2, npix) for QU or "
                "(3, npix) for TQU. A CAR map needs its `wcs`."
            )
        self.stokes = ("T", "QU", "TQU")[len(values) - 1]
        self.fields = HARMONIC_FIELDS[self.stokes]
        self.sphere = _sphere(values.shape[1], directions, self.car)
        self.nside = self.sphere.nside

        if convention not in ("COSMO", "IAU"):
            raise InputError(f"convention must be 'COSMO' or 'IAU', not {convention!r}.")
        signs = np.array([-1.0 if s == "U" and convention == "IAU" else 1.0 for s in self.stokes])

        noise = self._flat_noise(noise)
        given = _as_mask(self.per_pixel(mask, "the mask"), values.shape)
        self.mask = self._usable(given, values, noise)
        self.maps = np.where(self.mask, values, 0.0)
        self.maps *= signs[:, None]
        self.covariance = noise_matrix(noise, given, self.mask, signs)
        self.red = replace(noise, rms=1.0) if isinstance(noise, RedNoise) else None
        if self.red and self.sphere.ring_area is None:
            raise InputError("red noise needs pixels of known area, not arbitrary directions.")
        if filtered_noise and observation_matrix is None:
            raise InputError("filtered_noise needs the observation_matrix that acted on the noise.")
        self.filtering = None
        if observation_matrix is not None:
            raw = noise if filtered_noise else None
            self.filtering = Filtering.from_matrix(observation_matrix, self.mask, signs, raw)

        absent = templates is None or (isinstance(templates, list | tuple) and not templates)
        none = np.empty((0, *values.shape))
        self.templates = self.stack(none if absent else templates, "templates", unit="any")
        self.templates *= signs[:, None]
        self.beam = None if beam is None else windows.as_window(beam, "beam")
        self.pixel_window = windows.as_pixel_window(pixel_window, self.nside or self.car)
        self.transfer_function = windows.as_transfer_function(transfer_function, self.fields)
        if self.filtering and self.transfer_function is not None:
            raise InputError("observation_matrix and transfer_function both filter: keep one.")
        self.tracer = _tracer(frequency_ghz, bandpass, beam_modes)
        self.draws = frozenset[float]()  # the first number of each draw of added noise

    def __repr__(self) -> str:
        grid = f"Nside {self.nside}" if self.nside else self.car or f"{self.sphere.npix} directions"
        return f"<Observation of {self.stokes}, {grid}, {self.sky_fraction.mean():.0%} observed>"

    @property
    def noise(self) -> Noise:
        """The noise model, over `mask` and in the COSMO convention."""
        if self.red:
            return replace(self.red, rms=np.sqrt(self.covariance.diagonal()))
        return noise_from_matrix(self.covariance)

    @property
    def sky_fraction(self) -> Array:
        """The share of the sphere that each Stokes map covers."""
        area = self.sphere.area
        return np.array([area.sum(where=row) for row in self.mask]) / (4 * np.pi)

    @property
    def tables(self) -> list[Array]:
        """The windows that were given as tables in l, and so end somewhere."""
        given = self.beam, self.pixel_window, self.transfer_function
        return [window for window in given if isinstance(window, np.ndarray)]

    def transfer(self, lmax: int) -> Array:
        """Return the beam times the pixel window and any filter's, shape (lmax + 1, fields)."""
        letters = self.fields
        pixel = self.pixel_window
        if isinstance(pixel, CarGrid):
            pixel = pixel.window(lmax, np.any(self.mask, axis=0))
        transfer = windows.for_fields(self.beam, "beam", letters, lmax)
        transfer *= windows.for_fields(pixel, "pixel window", letters, lmax)
        power = windows.for_fields(self.transfer_function, "transfer function", letters, lmax)
        return transfer * np.sqrt(power)

    def require_plain(self, job: str) -> None:
        """Refuse a job that knows nothing of red noise and observation matrices."""
        if self.red or self.filtering:
            what = "red noise" if self.red else "an observation matrix"
            raise InputError(
                f"{job} cannot carry {what}. Give the maps to the estimator as they are: it takes "
                "several at once, and sharp ones too."
            )

    def with_maps(self, maps: ArrayLike) -> "Observation":
        """Return the same experiment with other maps (COSMO convention)."""
        stack = self.stack(maps, "maps")
        if len(stack) != 1:
            raise InputError(f"maps must have shape {self.maps.shape}, not {stack.shape}.")
        other = copy.copy(self)
        other.maps = stack[0]
        return other

    def stack(self, maps: ArrayLike | None, name: str, unit: str = "uK") -> Array:
        """Return one or more sets of maps with shape (n, stokes, npix), zero where masked."""
        values = self._floats(maps, name, unit)
        shape = self.mask.shape
        if self.stokes == "T" and values.ndim <= 2 and values.shape[-1:] == shape[1:]:
            values = values[..., None, :]
        if values.shape[-2:] != shape or values.ndim > 3:
            raise InputError(f"{name} must have shape (n, *{shape}), not {values.shape}.")
        if (bad := self.mask & ~_is_valid(values)).any():
            raise InputError(
                f"{name} has {bad.sum()} UNSEEN or non-finite values outside the mask."
            )
        return np.where(self.mask, values, 0.0).reshape(-1, *shape)

    def per_pixel(self, values: Any, name: str) -> Any:
        """Convert an array from the shape in which the maps were given to that held here."""
        return values if self.car is None else self.car.spread(values, name)

    def _flat(self, values: Any, name: str) -> Any:
        """Return an array over a CAR grid with one axis of pixels, and any other as it is."""
        return values if self.car is None else self.car.flatten(values, name)

    def _floats(self, values: Any, name: str, unit: str) -> Array:
        return as_floats(self._flat(values, name), name, unit)

    def _flat_noise(self, noise: Noise) -> Noise:
        if self.car is None or isinstance(noise, DenseNoise) or not isinstance(noise, Noise):
            return noise
        if isinstance(noise, StokesNoise):
            return StokesNoise(self._flat(noise.cov, "the noise covariance"))
        return replace(noise, rms=self.per_pixel(noise.rms, "the noise rms"))

    def _usable(self, given: Array, values: Array, noise: Noise) -> Array:
        """Return the mask, less the pixels that have no value or no weight."""
        mask = given & _is_valid(values)
        if dropped := int(given.sum() - mask.sum()):
            warn(f"{dropped} values outside the mask are UNSEEN or not finite, and join the mask.")
        if (blind := mask & blind_pixels(noise, mask)).any():
            warn(f"{blind.sum()} values have an infinite or huge noise rms, and join the mask.")
            mask &= ~blind
        for name, row in zip(self.stokes, mask, strict=True):
            if not row.any():
                raise InputError(f"the mask leaves no pixel of {name}; true (or 1) means observed.")
        return mask


def _is_valid(values: Array) -> Array:
    # UNSEEN stays huge after rounding to single precision or a change of unit.
    return np.abs(values) < 1e-10 * abs(UNSEEN)


def _as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    values: Array = np.ma.asarray(True if mask is None else mask).filled(0)
    if hasattr(mask, "unit") or hasattr(mask, "unmasked"):
        values = np.nan_to_num(as_floats(mask, "the mask"))
    if values.dtype != bool and (odd := (values != 0) & (values != 1)).any():
        raise InputError(
            f"the mask must hold only 0 and 1, but has {values[odd][0]}. The estimator does its "
            "own apodisation: choose a threshold, as in mask > 0.9."
        )
    return broadcast(values.astype(bool), shape, "the mask")


def _sphere(npix: int, directions: ArrayLike | None, car: CarGrid | None) -> Sphere:
    if directions is None:
        return Sphere.from_nside(nside_of(npix)) if car is None else car.sphere
    if car is not None:
        raise InputError("`directions` and `wcs` both place the pixels: keep one.")
    vectors = as_floats(directions, "directions")
    if vectors.shape != (npix, 3):
        raise InputError(f"directions must have shape ({npix}, 3), not {vectors.shape}.")
    return Sphere.from_directions(vectors)


def _tracer(ghz: float | None, bandpass: Bandpass | None, modes: ArrayLike | None) -> Tracer:
    if ghz is not None and bandpass is not None:
        raise InputError("give frequency_ghz or bandpass, not both.")
    if not isinstance(bandpass, Bandpass | None):
        raise InputError(f"bandpass must be Bandpass(ghz, response), not {bandpass!r:.60}.")
    errors = None if modes is None else as_floats(modes, "beam_modes")
    return Tracer(bandpass if ghz is None else Bandpass(ghz), errors)
