"""A map as read from a file, and other files brought to its pixels."""

from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from .._types import Array
from ..errors import InputError
from ..sky.car import CarGrid
from ..sky.sphere import Sphere
from .conventions.pixels import Pixels, read_pixels
from .formats.columns import Choice, Columns
from .formats.fits import FRAME_KEYS, card
from .formats.parts import Hdu


@dataclass(frozen=True, kw_only=True)
class SkyMap:
    """A map as read from a file. It can stand wherever an array can.

    Attributes
    ----------
    maps
        In uK, RING order and the COSMO convention, NaN where the file has no value. Shape
        (npix,) for T, (2, npix) for QU, (3, npix) for TQU; a CAR map has (rows, columns) in
        place of npix.
    nside, car
        The Nside of a HEALPix map and the grid of a CAR map; each None for any other.
    frame
        None for a file that does not state it.
    directions, rms
        A table's unit vectors, shape (npix, 3), and its sigma column in uK.
    ordering, convention, scale
        How the file itself had the map; `scale` is the uK in one of its units.
    """

    maps: Array
    nside: int | None
    car: CarGrid | None = None
    frame: str | None = None
    directions: Array | None = None
    rms: Array | None = None
    ordering: str = "RING"
    convention: str = "COSMO"
    scale: float = 1.0

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.maps, dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.maps)

    @property
    def wcs(self) -> Any:
        """The Astropy WCS of a CAR map; None for any other."""
        return self.car.wcs if self.car else None

    @property
    def sphere(self) -> Sphere:
        """Where the pixels lie."""
        if self.directions is not None:
            return Sphere.from_directions(self.directions)
        return self.car.sphere if self.car else Sphere.from_nside(self.nside or 0)

    @property
    def rows(self) -> Array:
        """The maps with shape (fields, npix), whatever their pixels."""
        return np.reshape(self.maps, (-1, self.sphere.npix))


class FileOptions(TypedDict, total=False):
    """What a user may say of any file of pixels. Each key is as for `read_map`."""

    hdu: Hdu | None
    columns: Choice | None
    ordering: str | None
    frame: str | None
    override_header: bool


def read_beside(
    source: Columns, chosen: list[int], like: SkyMap | None, options: FileOptions
) -> Pixels:
    """Read the `chosen` columns of a file that goes with the map `like`, on their own pixels."""
    frame = options.get("frame")
    pixels = read_pixels(
        source,
        chosen,
        ordering=options.get("ordering"),
        frame=frame,
        override_header=options.get("override_header", False),
        beside_nested=like is not None and like.ordering == "NESTED",
    )
    if like is None or pixels.car is None:
        return pixels
    if like.car is None:
        raise InputError(f"{source.path} is CAR, but the map is not. Give it on the map's pixels.")
    # pixell calls every longitude RA, so two images whose axes are named alike share a frame.
    same_axes = pixels.car.wcs.wcs.ctype[0] == like.car.wcs.wcs.ctype[0]
    if same_axes and not (frame or card(source.header, *FRAME_KEYS)):
        return replace(pixels, frame=like.frame)
    return pixels


def onto_car(pixels: Pixels, values: Array, like: SkyMap, name: object) -> Array:
    """Return a file's `values` on the grid of a CAR map, NaN where the file does not reach."""
    assert like.car is not None
    if pixels.car is None:
        raise InputError(f"{name} is HEALPix, but the map is CAR. Give it on the map's grid.")
    index = like.car.places_in(pixels.car)
    if index is None:
        raise InputError(
            f"the pixels of {name} ({pixels.car}) do not line up with the map's ({like.car}). "
            "It may cover more sky or less, but needs the same pixel size and centres."
        )
    if (index < 0).all():
        raise InputError(f"{name} covers none of the map. Check the path.")
    return np.where(index < 0, np.nan, values[..., index])
