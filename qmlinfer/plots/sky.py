"""Pictures of maps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ducc0
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._types import Array
from ..errors import InputError
from ..sky.arrays import as_floats
from ..sky.car import CarGrid
from ..sky.observation import Observation
from .canvas import PAGE, Figure, new_figure, style

# The points across a picture, and the radius in degrees of the largest patch shown close up.
_POINTS = 900
_PATCH = 50
_MASKED = "0.72"


Observations = Observation | Mapping[str, Observation]


class _Picture(NamedTuple):
    """The pixel under each point of a picture, -1 for none, with north up and east to the left.

    `extent` is left, right, bottom and top in degrees, or None for Mollweide's projection.
    """

    pixel: Array
    extent: tuple[float, float, float, float] | None = None
    labels: tuple[str, str] = ("", "")


@style()
def maps(obs: Observations, panels: Mapping[str, Any] | None = None) -> Figure:
    """Draw the maps of `obs`, or `panels` (title to maps of the same shape), grey where masked.

    The sky is in Mollweide's projection with longitude rising to the left; a small patch is
    shown close up, and a CAR map on its own grid. In a title, ``{}`` stands for T, Q or U. For
    observations by name, each panel holds maps by name.
    """
    named = isinstance(obs, Mapping)
    observations = obs if isinstance(obs, Mapping) else {"": obs}
    drawings = []
    for name, each in observations.items():
        picture = _picture(each, _POINTS if len(observations) < 3 else _POINTS // 2)
        own = {"{} [μK]": each.maps}
        if panels is not None:
            own = {
                title: _of(values, name) if named else values for title, values in panels.items()
            }
        stacks = {title: _shaped(each, values, title) for title, values in own.items()}
        for s, stokes in enumerate(each.stokes):
            hidden = (picture.pixel < 0) | ~each.mask[s][picture.pixel]
            for title, stack in stacks.items():
                shown = np.ma.masked_array(stack[s][picture.pixel], hidden)
                drawings.append((shown, picture, f"{name}: " * named + title.replace("{}", stokes)))

    count = len(drawings)
    columns = min(count, 3) if count % 2 else 2 if count <= 8 else 4
    rows = -(-count // columns)
    shape = np.clip(max(len(shown) / shown.shape[1] for shown, _, _ in drawings), 0.25, 1)
    width = min(max(PAGE / columns, 2.4), 3.6 if shape == 1 else 5.4)
    labelled = any(picture.extent for _, picture, _ in drawings)
    figure = new_figure(width * columns, (width * shape + 0.75 + 0.2 * labelled) * rows)
    for i, drawing in enumerate(drawings, 1):
        _draw(figure.add_subplot(rows, columns, i), *drawing)
    return figure


def filtered_maps(obs: Observations, filtered: Any, noise: Any = None) -> Figure:
    """Draw z = C^-1 x and, if given, its noise map: see `Estimator.filtered_map`."""
    panels = {r"Filtered {}, $\mathbf{C}^{-1}\mathbf{x}$ [1/μK]": filtered}
    if noise is not None:
        panels["Its standard deviation [1/μK]"] = noise
    return maps(obs, panels)


def cleaned_map(obs: Observation, cleaned: ArrayLike) -> Figure:
    """Draw the result of `qmlinfer.cleaned_map` beside the map `obs` whose pixels it has."""
    cleaned = _shaped(obs, cleaned, "the cleaned map", "uK")
    return maps(obs, {"Observed {} [μK]": obs.maps, "Cleaned {} [μK]": cleaned})


def _of(values: Any, name: str) -> Any:
    if not isinstance(values, Mapping) or name not in values:
        raise InputError(f"for observations by name, give maps by name: there is none for {name}.")
    return values[name]


def _shaped(obs: Observation, values: ArrayLike, title: str, unit: str = "any") -> Array:
    flat = obs.car.flatten(values, title) if obs.car else values
    stack = np.atleast_2d(as_floats(flat, title, unit))
    if stack.shape != obs.maps.shape:
        raise InputError(f"{title!r} has shape {stack.shape}, not the maps' {obs.maps.shape}.")
    return stack


def _draw(ax: Axes, shown: Array, picture: _Picture, title: str) -> None:
    values = np.ma.masked_invalid(shown).compressed()
    low, middle, high = np.quantile(values, [0.002, 0.5, 0.998]) if values.size else (0, 0, 0)
    if signed := low <= 0:
        reach = max(middle - low, high - middle) or 1.0
        low, high = middle - reach, middle + reach  # about the median, in case of a monopole
    if picture.extent is None:
        ax.add_patch(Ellipse((0, 0), 4, 2, fc=_MASKED, ec="k", lw=0.8, zorder=-1, clip_on=False))
        ax.set_axis_off()
    else:
        ax.set(facecolor=_MASKED, xlabel=picture.labels[0], ylabel=picture.labels[1])
    if picture.labels[1]:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x % 360:g}"))
    image = ax.imshow(
        shown,
        origin="lower",
        extent=picture.extent or (-2.0, 2.0, -1.0, 1.0),
        cmap="RdBu_r" if signed else "viridis",
        vmin=low,
        vmax=high,
        interpolation="nearest",
    )
    bar = ax.figure.colorbar(image, ax=ax, location="bottom", shrink=0.7, aspect=28, pad=0.04)
    bar.ax.locator_params(nbins=5)
    ax.set_title(title)


def _picture(obs: Observation, points: int) -> _Picture:
    """Return the view that suits an observation, about so many `points` across."""
    if obs.car:
        return _own_grid(obs.car, points)
    seen = np.flatnonzero(obs.mask.any(axis=0))
    if obs.nside:
        grid = ducc0.healpix.Healpix_Base(obs.nside, "RING")
        sample = grid.pix2vec(seen[:: 1 + len(seen) // 50_000])
        spacing = 1 / obs.nside
    else:
        sample = obs.sphere.directions[seen]
        tree = KDTree(sample)
        spacing = min(np.quantile(tree.query(sample, k=2)[0][:, 1], 0.9), 0.5)

    centre = sample.mean(axis=0)
    centre /= np.linalg.norm(centre) or 1.0
    reach = np.arccos(np.clip((sample @ centre).min(), -1, 1)) + spacing
    close = reach < np.radians(_PATCH)
    vectors, inside = _close_up(centre, reach, points) if close else _mollweide(points)
    pixel = np.full(inside.shape, -1)
    if obs.nside:
        pixel[inside] = grid.vec2pix(vectors[inside])
    else:
        nearest = tree.query(vectors[inside], distance_upper_bound=0.8 * spacing)[1]
        pixel[inside] = np.append(seen, -1)[nearest]
    if not close:
        return _Picture(pixel)
    radius = float(np.degrees(reach))
    return _Picture(pixel, (-radius, radius, -radius, radius), ("Degrees from the centre", ""))


def _own_grid(grid: CarGrid, points: int) -> _Picture:
    stride = 1 + max(grid.shape) // (2 * points)
    rows = np.argsort(grid.latitude)[::stride]
    columns = np.argsort(-grid.longitude)[::stride]
    height, width = np.abs(grid.step) / 2
    east_to_west = grid.longitude.max() + width, grid.longitude.min() - width
    south_to_north = grid.latitude.min() - height, grid.latitude.max() + height
    pixel = grid.shape[1] * rows[:, None] + columns
    return _Picture(pixel, (*east_to_west, *south_to_north), ("Longitude [°]", "Latitude [°]"))


def _mollweide(points: int) -> tuple[Array, Array]:
    """Return the direction of each point of the picture, and whether it is on the sky."""
    x, y = np.meshgrid(_centres(points), _centres(points // 2))
    angle = np.arcsin(y)
    z = (2 * angle + np.sin(2 * angle)) / np.pi
    phi = -np.pi * x / np.cos(angle)
    ring = np.sqrt(1 - z**2)
    return np.stack([ring * np.cos(phi), ring * np.sin(phi), z], axis=-1), x**2 + y**2 < 1


def _close_up(centre: Array, reach: float, points: int) -> tuple[Array, Array]:
    """As `_mollweide`, for the equidistant projection about `centre`, with north up."""
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    x, y = (reach * axis[..., None] for axis in np.meshgrid(*[_centres(points * 2 // 3)] * 2))
    angle = np.hypot(x, y)
    offset = (y * np.cross(centre, east) - x * east) * np.sinc(angle / np.pi)
    return np.cos(angle) * centre + offset, np.ones(angle.shape[:2], dtype=bool)


def _centres(count: int) -> Array:
    return (2 * np.arange(count) + 1) / count - 1
