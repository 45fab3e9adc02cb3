"""Pictures of maps."""

from collections.abc import Mapping

import ducc0
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._types import Array
from ..errors import InputError
from ..sky.observation import Observation
from .canvas import PAGE, Figure, new_figure, style

# The points across a picture, and the radius in degrees of the largest patch shown close up.
_POINTS = 900
_PATCH = 50
_MASKED = "0.72"


@style()
def maps(obs: Observation, panels: Mapping[str, ArrayLike] | None = None) -> Figure:
    """Draw the maps of `obs`, or `panels` (title to maps of the same shape), grey where masked.

    The sky is in Mollweide's projection with longitude rising to the left; a small patch is
    shown close up. In a title, ``{}`` stands for T, Q or U.
    """
    panels = {"{} [μK]": obs.maps} if panels is None else panels
    stacks = {title: _shaped(obs, values, title) for title, values in panels.items()}
    pixel, radius = _picture(obs)
    count = len(stacks) * len(obs.stokes)
    columns = 2 if count % 2 == 0 else len(obs.stokes)
    each = min(PAGE / columns, 3.6 if radius else 5.4)
    figure = new_figure(each * columns, (each * (1.0 if radius else 0.5) + 0.75) * count / columns)
    axes = iter(figure.subplots(count // columns, columns, squeeze=False).flat)
    for s, name in enumerate(obs.stokes):
        for title, stack in stacks.items():
            shown = np.ma.masked_array(stack[s][pixel], (pixel < 0) | ~obs.mask[s][pixel])
            _draw(next(axes), shown, radius, title.replace("{}", name))
    return figure


def filtered_maps(obs: Observation, filtered: ArrayLike, noise: ArrayLike | None = None) -> Figure:
    """Draw z = C^-1 x and, if given, its noise map: see `Estimator.filtered_map`."""
    panels = {r"Filtered {}, $\mathbf{C}^{-1}\mathbf{x}$ [1/μK]": filtered}
    if noise is not None:
        panels["Its standard deviation [1/μK]"] = noise
    return maps(obs, panels)


def _shaped(obs: Observation, values: ArrayLike, title: str) -> Array:
    stack = np.atleast_2d(np.asarray(values, dtype=float))
    if stack.shape != obs.maps.shape:
        raise InputError(f"{title!r} has shape {stack.shape}, not the maps' {obs.maps.shape}.")
    return stack


def _draw(ax: Axes, shown: Array, radius: float | None, title: str) -> None:
    values = np.ma.masked_invalid(shown).compressed()
    low, middle, high = np.quantile(values, [0.002, 0.5, 0.998]) if values.size else (0, 0, 0)
    if signed := low <= 0:
        reach = max(middle - low, high - middle) or 1.0
        low, high = middle - reach, middle + reach  # about the median, in case of a monopole
    if radius is None:
        extent = (-2.0, 2.0, -1.0, 1.0)
        ax.add_patch(Ellipse((0, 0), 4, 2, fc=_MASKED, ec="k", lw=0.8, zorder=-1, clip_on=False))
        ax.set_axis_off()
    else:
        extent = (-radius, radius, -radius, radius)
        ax.set(facecolor=_MASKED, xlabel="Degrees from the centre")
    image = ax.imshow(
        shown,
        origin="lower",
        extent=extent,
        cmap="RdBu_r" if signed else "viridis",
        vmin=low,
        vmax=high,
        interpolation="nearest",
    )
    bar = ax.figure.colorbar(image, ax=ax, location="bottom", shrink=0.7, aspect=28, pad=0.04)
    bar.ax.locator_params(nbins=5)
    ax.set_title(title)


def _picture(obs: Observation) -> tuple[Array, float | None]:
    """Return the pixel under each point of the picture, -1 for none, and a close-up's radius."""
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
    vectors, inside = _close_up(centre, reach) if close else _mollweide()
    pixel = np.full(inside.shape, -1)
    if obs.nside:
        pixel[inside] = grid.vec2pix(vectors[inside])
    else:
        nearest = tree.query(vectors[inside], distance_upper_bound=0.8 * spacing)[1]
        pixel[inside] = np.append(seen, -1)[nearest]
    return pixel, float(np.degrees(reach)) if close else None


def _mollweide() -> tuple[Array, Array]:
    """Return the direction of each point of the picture, and whether it is on the sky."""
    x, y = np.meshgrid(_centres(_POINTS), _centres(_POINTS // 2))
    angle = np.arcsin(y)
    z, phi = (2 * angle + np.sin(2 * angle)) / np.pi, -np.pi * x / np.cos(angle)
    ring = np.sqrt(1 - z**2)
    return np.stack([ring * np.cos(phi), ring * np.sin(phi), z], axis=-1), x**2 + y**2 < 1


def _close_up(centre: Array, reach: float) -> tuple[Array, Array]:
    """As `_mollweide`, for the equidistant projection about `centre`, with north up."""
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    x, y = (reach * axis[..., None] for axis in np.meshgrid(*[_centres(_POINTS * 2 // 3)] * 2))
    angle = np.hypot(x, y)
    offset = (y * np.cross(centre, east) - x * east) * np.sinc(angle / np.pi)
    return np.cos(angle) * centre + offset, np.ones(angle.shape[:2], dtype=bool)


def _centres(count: int) -> Array:
    return (2 * np.arange(count) + 1) / count - 1
