"""The plate carree (CAR) grid: rows of equal steps in latitude, and columns in longitude."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .beams import window_of_pairs
from .sphere import Sphere


@dataclass(frozen=True, eq=False)
class CarGrid:
    """The pixels of a CAR map, row by row as its array holds them.

    Attributes
    ----------
    wcs
        Its Astropy WCS.
    latitude, longitude
        The centre of each row and of each column, in degrees.
    step
        From one row and from one column to the next, in degrees. Either may be negative.
    """

    wcs: Any
    latitude: Array
    longitude: Array
    step: tuple[float, float]

    @classmethod
    def from_wcs(cls, wcs: Any, shape: tuple[int, ...]) -> "CarGrid":
        """Return the grid of an array whose last two axes are its rows and columns."""
        if len(shape) < 2 or not hasattr(wcs, "celestial"):
            raise InputError("a CAR map has shape (..., rows, columns), and an Astropy WCS.")
        wcs = wcs.celestial if wcs.naxis > 2 else wcs
        _require_car(wcs)
        across, down = np.diag(wcs.pixel_scale_matrix).tolist()
        rows, columns = shape[-2:]
        longitude = wcs.wcs.crval[0] + across * (np.arange(columns) + 1 - wcs.wcs.crpix[0])
        latitude = down * (np.arange(rows) + 1 - wcs.wcs.crpix[1])
        around = 360 / abs(across)
        if abs(around - round(around)) > 1e-3:
            raise InputError(
                f"the CAR columns are {abs(across):.9g} degrees wide, which does not divide the "
                "circle, as ring transforms need. Reproject the map onto such a grid."
            )
        if columns > round(around) or np.abs(latitude).max() > 90 + 1e-6:
            raise InputError(
                f"the CAR grid of {rows} x {columns} pixels runs past a pole, or around the sky "
                "more than once. Check its WCS, or crop it."
            )
        return cls(wcs, latitude.clip(-90, 90), longitude, (down, across))

    def __str__(self) -> str:
        return f"CAR {self.shape[0]} x {self.shape[1]} of {60 * abs(self.step[0]):.3g} arcmin"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @cached_property
    def sphere(self) -> Sphere:
        """The pixels, on whole rings of which a patch fills a part."""
        rows, columns = self.shape
        around = round(360 / abs(self.step[1]))
        along = int(np.sign(self.step[1])) * np.arange(columns) % around
        places = (around * np.arange(rows)[:, None] + along).ravel()
        edges = np.radians(self.latitude + np.outer([0.5, -0.5], [abs(self.step[0])]))
        top, bottom = np.sin(edges.clip(-np.pi / 2, np.pi / 2))
        theta = np.radians(90 - self.latitude)
        phi0 = np.full(rows, np.radians(self.longitude[0]) % (2 * np.pi))
        area = (top - bottom) * 2 * np.pi / around
        return Sphere(theta, phi0, np.full(rows, around), None, area, places)

    def same_as(self, other: "CarGrid") -> bool:
        """Tell whether two grids have the same pixels, to a thousandth of one."""
        if self.shape != other.shape:
            return False
        turn = (self.longitude - other.longitude + 180) % 360 - 180
        offset = np.r_[self.latitude - other.latitude, turn]
        return bool(np.abs(offset).max() < 1e-3 * abs(self.step[0]))

    def places_in(self, other: "CarGrid") -> Array | None:
        """Return the number in `other` of each of these pixels, or -1 where it has none.

        The result is None if the grids differ in the size or the centres of their pixels.
        """
        row = (self.latitude - other.latitude[0]) / other.step[0]
        column = (self.longitude - other.longitude[0]) / other.step[1]
        both = np.r_[row, column]
        same_size = np.allclose(np.abs(self.step), np.abs(other.step), rtol=1e-5, atol=0)
        if not same_size or np.abs(both - both.round()).max() > 1e-2:
            return None
        row = row.round().astype(int)[:, None]
        column = column.round().astype(int) % round(360 / abs(other.step[1]))
        inside = (row >= 0) & (row < other.shape[0]) & (column < other.shape[1])
        return np.where(inside, row * other.shape[1] + column, -1).ravel()

    def flatten(self, values: Any, name: str) -> Any:
        """Return an array over the grid with one axis of pixels, and any other as it is."""
        if isinstance(values, list | tuple):
            flat = [self.flatten(item, name) for item in values]
            return self.flatten(np.array(flat), name) if np.shape(flat)[-2:] == self.shape else flat
        if np.shape(values)[-2:] != self.shape:
            return values
        if hasattr(values, "wcs"):
            if not self.same_as(CarGrid.from_wcs(values.wcs, values.shape)):
                raise InputError(f"{name} and the map lie on different CAR grids. Crop them alike.")
            values = np.asarray(values)
        return values.reshape(*values.shape[:-2], -1)

    def spread(self, values: Any, name: str) -> Any:
        """Do as `flatten`, for an array that may also hold one value for a whole row or column."""
        values = self.flatten(values, name)
        shape = np.shape(values)
        per_stokes = len(shape) == 2 and shape[0] <= 3 and shape[1] == 1
        if len(shape) < 2 or per_stokes or isinstance(values, list):
            return values
        if shape[-2] not in (1, self.shape[0]) or shape[-1] not in (1, self.shape[1]):
            return values
        row, column = np.indices(self.shape).reshape(2, -1)
        return values[..., row % shape[-2], column % shape[-1]]

    def window(self, lmax: int, observed: Array) -> Array:
        """Return the pixel window of T and P, shape (2, lmax + 1), over the `observed` pixels.

        CAR pixels narrow towards the poles, so this is their mean, as HEALPix's window is.
        """
        height, width = np.radians(np.abs(self.step))
        area = (self.sphere.area * observed).reshape(self.shape).sum(axis=1)
        zone = np.arange(len(area)) * 64 // len(area)  # rows that are alike enough to share
        share = np.bincount(zone, area)
        squeeze = np.bincount(zone, area * np.cos(np.radians(self.latitude)) ** 2)[share > 0]
        share = share[share > 0]

        # Along each side, the distance between two points of a pixel has a triangular density.
        nodes, weights = np.polynomial.legendre.leggauss(6 + int(lmax * max(height, width)))
        apart = (nodes + 1) / 2
        weights = weights * (1 - apart)
        north = np.sin(height * apart / 2)[:, None] ** 2
        east = (squeeze / share)[:, None, None] * np.sin(width * apart / 2) ** 2
        cosine = (1 - 2 * (north + east)).ravel()
        weight = (share[:, None, None] * np.outer(weights, weights)).ravel() / share.sum()
        return np.array([window_of_pairs(cosine, weight, lmax, p) for p in (False, True)])


def _require_car(wcs: Any) -> None:
    names = [str(name) for name in wcs.wcs.ctype]
    projection = names[0][5:8] if names else ""
    if len(names) != 2 or projection != "CAR":
        raise InputError(
            f"the map's projection is {projection or 'not stated'} ({', '.join(names)}), but only "
            "HEALPix and CAR are read. Reproject it."
        )
    scale = wcs.pixel_scale_matrix
    if names[0].startswith("DEC") or names[0][1:4] == "LAT" or scale[0, 1] or scale[1, 0]:
        raise InputError("the CAR map is rotated or transposed: its rows must be of one latitude.")
    if wcs.wcs.crval[1] != 0:
        raise InputError(
            f"the CAR map's reference point is at latitude {wcs.wcs.crval[1]:g}, not 0, so its "
            "rows are not rings of one latitude. Reproject it with CRVAL2 = 0."
        )
    if np.nan_to_num(wcs.wcs.lonpole) % 360 or wcs.wcs.latpole < 0:
        raise InputError(
            f"the CAR map is rotated, by LONPOLE = {wcs.wcs.lonpole:g} and LATPOLE = "
            f"{wcs.wcs.latpole:g}. Reproject it with 0 and 90."
        )
