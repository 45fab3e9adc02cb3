"""Maps, with all that is needed to interpret them."""

import copy
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..errors import InputError, warn
from . import beams
from .healpix import UNSEEN, nside_of
from .noise import Noise, as_floats, blind_pixels, broadcast, noise_from_matrix, noise_matrix
from .spectra import HARMONIC_FIELDS
from .sphere import Sphere


class Observation:
    """Maps of the sky, with their mask, noise and beam.

    Parameters
    ----------
    maps
        In uK and RING order: shape (npix,) for T, (2, npix) for QU or (3, npix) for TQU.
        Pixels that are UNSEEN or not finite join the mask, with a warning.
    noise
        A `WhiteNoise`, `StokesNoise` or `DenseNoise`.
    mask
        True where observed; broadcasts against `maps`, so T and P may each have their own.
    beam
        b_l from l = 0: shape (l,), or (2, l) for T and P. One that ends in zero stays zero.
    pixel_window
        True for that of the map's Nside, False for none, an Nside, or an array shaped as `beam`.
    directions
        Unit vectors, shape (npix, 3), for pixels that are not a HEALPix map.
    templates
        Maps, shape (n, *maps.shape), whose amplitudes are unknown and are removed exactly.
    convention
        "COSMO" (HEALPix) or "IAU", whose U is flipped here in maps, templates and noise.

    Attributes
    ----------
    maps, mask
        Shape (stokes, npix), in the COSMO convention; `maps` is zero where masked.
    stokes, fields
        "T", "QU" or "TQU", and the harmonic fields "T", "EB" or "TEB" that they measure.
    nside
        None for arbitrary directions.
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
        templates: ArrayLike | None = None,
        convention: Literal["COSMO", "IAU"] = "COSMO",
    ) -> None:
        values = np.atleast_2d(as_floats(maps, "maps"))
        if values.ndim != 2 or len(values) > 3:
            raise InputError(
                f"maps has shape {values.shape}; give (npix,) for T, (2, npix) for QU or "
                "(3, npix) for TQU."
            )
        self.stokes = ("T", "QU", "TQU")[len(values) - 1]
        self.fields = HARMONIC_FIELDS[self.stokes]
        self.sphere = _sphere(values.shape[1], directions)
        self.nside = self.sphere.nside

        if convention not in ("COSMO", "IAU"):
            raise InputError(f"convention must be 'COSMO' or 'IAU', not {convention!r}.")
        signs = np.array([-1.0 if s == "U" and convention == "IAU" else 1.0 for s in self.stokes])

        given = _as_mask(mask, values.shape)
        self.mask = given & _is_valid(values)
        if dropped := int(given.sum() - self.mask.sum()):
            warn(f"{dropped} values outside the mask are UNSEEN or not finite, and join the mask.")
        if (blind := self.mask & blind_pixels(noise, self.mask)).any():
            warn(f"{blind.sum()} values have an infinite or huge noise rms, and join the mask.")
            self.mask &= ~blind
        for name, row in zip(self.stokes, self.mask, strict=True):
            if not row.any():
                raise InputError(f"the mask leaves no pixel of {name}; true (or 1) means observed.")

        self.maps = np.where(self.mask, values, 0.0) * signs[:, None]
        self.covariance = noise_matrix(noise, given, self.mask, signs)
        none = np.empty((0, *values.shape))
        absent = templates is None or (isinstance(templates, list | tuple) and not templates)
        self.templates = self.stack(none if absent else templates, "templates")
        self.templates *= signs[:, None]
        self.beam = None if beam is None else _as_window(beam, "beam")
        self.pixel_window = _pixel_window(pixel_window, self.nside)
        self.draws = frozenset[float]()  # the first number of each draw of added noise

    def __repr__(self) -> str:
        grid = f"Nside {self.nside}" if self.nside else f"{self.sphere.npix} directions"
        return f"<Observation of {self.stokes}, {grid}, {self.mask.mean():.0%} observed>"

    @property
    def noise(self) -> Noise:
        """The noise model, over `mask` and in the COSMO convention."""
        return noise_from_matrix(self.covariance)

    def transfer(self, lmax: int) -> Array:
        """Return the beam times the pixel window, shape (lmax + 1, fields)."""
        polarized = [field != "T" for field in self.fields]
        windows = {"beam": self.beam, "pixel window": self.pixel_window}
        transfer = np.ones((lmax + 1, len(polarized)))
        for name, window in windows.items():
            if isinstance(window, int):
                transfer *= np.transpose([beams.pixel_window(window, lmax, p) for p in polarized])
            elif window is not None:
                rows = window[np.array(polarized, dtype=int)]
                if (short := lmax + 1 - rows.shape[1]) > 0 and rows[:, -1].any():
                    raise InputError(
                        f"the {name} ends at l = {rows.shape[1] - 1}, but is needed up to "
                        f"lmax_signal = {lmax}. Give a longer one, or lower lmax_signal."
                    )
                transfer *= np.pad(rows, ((0, 0), (0, max(short, 0))))[:, : lmax + 1].T
        return transfer

    def with_maps(self, maps: ArrayLike) -> "Observation":
        """Return the same experiment with other maps (COSMO convention)."""
        stack = self.stack(maps, "maps")
        if len(stack) != 1:
            raise InputError(f"maps must have shape {self.maps.shape}, not {stack.shape}.")
        other = copy.copy(self)
        other.maps = stack[0]
        return other

    def stack(self, maps: ArrayLike | None, name: str) -> Array:
        """Return one or more sets of maps with shape (n, stokes, npix), zero where masked."""
        values, shape = as_floats(maps, name), self.mask.shape
        if self.stokes == "T" and values.ndim <= 2 and values.shape[-1:] == shape[1:]:
            values = values[..., None, :]
        if values.shape[-2:] != shape or values.ndim > 3:
            raise InputError(f"{name} must have shape (n, *{shape}), not {values.shape}.")
        if (bad := self.mask & ~_is_valid(values)).any():
            raise InputError(
                f"{name} has {bad.sum()} UNSEEN or non-finite values outside the mask."
            )
        return np.where(self.mask, values, 0.0).reshape(-1, *shape)


def _is_valid(values: Array) -> Array:
    # UNSEEN stays huge after rounding to single precision or a change of unit.
    return np.abs(values) < 1e-10 * abs(UNSEEN)


def _as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    values: Array = np.ma.asarray(True if mask is None else mask).filled(0)
    if values.dtype != bool and (odd := (values != 0) & (values != 1)).any():
        raise InputError(
            f"the mask must hold only 0 and 1, but has {values[odd][0]}. The estimator does its "
            "own apodisation: choose a threshold, as in mask > 0.9."
        )
    return broadcast(values.astype(bool), shape, "the mask")


def _sphere(npix: int, directions: ArrayLike | None) -> Sphere:
    if directions is None:
        return Sphere.from_nside(nside_of(npix))
    vectors = as_floats(directions, "directions")
    if vectors.shape != (npix, 3):
        raise InputError(f"directions must have shape ({npix}, 3), not {vectors.shape}.")
    return Sphere.from_directions(vectors)


def _as_window(window: ArrayLike, name: str) -> Array:
    """Return a beam or pixel window as its T and P rows."""
    rows = np.atleast_2d(as_floats(window, name))
    if rows.ndim == 2 and len(rows) > 4 and rows.shape[1] in (2, 3, 4):
        rows = rows[:, :2].T  # columns T, E..., as healpy gives them
    if rows.ndim != 2 or len(rows) > 2 or rows.shape[1] < 3:
        raise InputError(
            f"{name} must run from l = 0, with shape (l,), or (2, l) for T and P, not "
            f"{np.shape(window)}."
        )
    if (bad := np.argwhere(~np.isfinite(rows))).size:
        raise InputError(f"{name} is not finite at l = {bad[0, 1]}.")
    if np.array_equal(rows[0], np.arange(rows.shape[1]) + rows[0, 0]):
        raise InputError(f"{name} holds multipoles. Give b_l alone, from l = 0, or use read_beam.")
    return np.broadcast_to(rows, (2, rows.shape[1])).copy()


def _pixel_window(window: bool | int | ArrayLike, nside: int | None) -> int | Array | None:
    if isinstance(window, bool | np.bool_):
        if window and nside is None:
            warn(
                "arbitrary directions have no pixel window of their own, so none is applied. "
                "Set pixel_window to False, or to the Nside of the pixels."
            )
        return nside if window else None
    if window is not None and np.ndim(window):
        return _as_window(window, "pixel_window")
    if not isinstance(window, int | np.integer) or window < 2:
        raise InputError(
            f"pixel_window must be True, False, an Nside from 2 up or an array, not {window!r}."
        )
    return int(window)
