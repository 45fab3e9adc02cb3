"""From a channel's `noise` section to its covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from .._types import Array
from ..errors import InputError
from ..io.conventions.grids import rotation
from ..io.conventions.marks import parse_mark
from ..io.conventions.units import Band
from ..io.covariances import holds_stokes_columns, read_covariance
from ..io.hits import read_relative_hits
from ..io.noise import read_noise_map
from ..io.record import note
from ..io.skymap import SkyMap
from ..sky.noise import DenseNoise, RedNoise, StokesNoise, WhiteNoise
from .channel import Channel
from .parts import Noise, PixelFile

_FILE_KEYS = ("hdu", "ordering", "frame", "convention", "override_header", "unit")


@dataclass(frozen=True)
class Covariance:
    """Noise in uK^2 over `mask`, shape (fields, npix).

    `values` holds variances (fields, npix), blocks (fields, fields, npix) or a `dense` matrix.
    The noise is infinite in any `modes`, shape (n, fields, npix), which become templates.
    """

    mask: Array
    values: Array
    dense: bool = False
    modes: Array | None = None

    def templates(self) -> Array:
        return np.empty((0, *self.mask.shape)) if self.modes is None else self.modes

    def blocks(self) -> Array:
        if self.values.ndim == 3:
            return self.values
        return np.eye(len(self.mask))[:, :, None] * np.where(self.mask, self.values, 0)

    def matrix(self) -> Array:
        if self.dense:
            return self.values
        field, pixel = np.nonzero(self.mask)
        same = pixel[:, None] == pixel
        return np.where(same, self.blocks()[field[:, None], field, pixel], 0)

    def scaled(self, factors: Array) -> "Covariance":
        """Return the noise, which must not be dense, with each field's rms times its factor."""
        squares = np.outer(factors, factors) if self.values.ndim == 3 else factors**2
        return replace(self, values=self.values * squares[..., None])

    def model(self, extra_rms: Array) -> WhiteNoise | StokesNoise | DenseNoise:
        """Return the noise model, with white noise of `extra_rms` in each field added."""
        if self.dense:
            return DenseNoise(self.values + np.diag(np.repeat(extra_rms**2, self.mask.sum(axis=1))))
        if self.values.ndim == 3:
            return StokesNoise(self.values + np.diag(extra_rms**2)[:, :, None])
        return WhiteNoise(np.sqrt(np.where(self.mask, self.values, 0) + extra_rms[:, None] ** 2))


def noise_model(channel: Channel, own: Covariance, added: Array) -> Any:
    """Return a channel's whole noise: its `own`, any knee, and white noise of `added` rms."""
    white = own.model(added)
    knee, slope = (_of_t_and_p(channel, key) for key in ("knee", "slope"))
    has_knee = knee[[int(field != "T") for field in channel.fields]] > 0
    if not has_knee.any():
        return white
    if not isinstance(white, WhiteNoise):
        raise InputError(
            "`knee` needs noise that is independent between T, Q and U, and between pixels. Set "
            "`columns` to the diagonal terms alone, or remove `knee` and `slope`."
        )
    if added[has_knee].any():
        raise InputError("`add_rms` is white, so it cannot join noise with a `knee`. Remove one.")
    shapes = {"T": 0, "QU": 1}.items()
    facts = [f"{f}: knee {knee[i]:g}, slope {slope[i]:g}" for f, i in shapes if f in channel.fields]
    note("red noise", *facts)
    return RedNoise(white.rms, knee, slope)


def _of_t_and_p(channel: Channel, key: str) -> Array:
    """Return the knee or the slope of T and of P; zero where none is given."""
    found = np.zeros(2)
    whole = channel.noise
    for index, part in enumerate((whole.T, whole.P) if whole else ()):
        values = np.atleast_1d(getattr(part, key, None) or getattr(whole, key) or 0)
        if len(values) not in (1, 2) or (len(values) == 2 and getattr(part, key, None)):
            raise InputError(f"`{key}` must be one number or, outside T and P, a list of theirs.")
        found[index] = np.resize(values, 2)[index]
    return found


def own_noise(channel: Channel, sky: SkyMap, mask: Array, band: float | Band | None) -> Covariance:
    """Return the noise that the map came with. Pixels that it has no value for leave the mask."""
    parts = []
    for fields, noise in channel.parts(channel.noise):
        start = channel.fields.index(fields)
        rows = slice(start, start + len(fields))
        like = replace(sky, maps=sky.rows[rows])
        part = _part(noise, fields, like, mask[rows], channel, band)
        if noise is not None and noise.scale is not None:
            part = part.scaled(_levels(noise.scale, fields, "scale"))
        parts.append(part)
    if len(parts) == 1:
        return parts[0]
    mask = np.concatenate([part.mask for part in parts])
    if any(part.dense for part in parts):
        matrix = scipy.linalg.block_diag(*(part.matrix() for part in parts))
        of_t = np.pad(parts[0].templates(), ((0, 0), (0, 2), (0, 0)))
        of_p = np.pad(parts[1].templates(), ((0, 0), (1, 0), (0, 0)))
        return Covariance(mask, matrix, dense=True, modes=np.concatenate([of_t, of_p]))
    if all(part.values.ndim == 2 for part in parts):
        return Covariance(mask, np.concatenate([part.values for part in parts]))
    blocks = np.zeros((3, *mask.shape))
    blocks[:1, :1], blocks[1:, 1:] = (part.blocks() for part in parts)
    return Covariance(mask, blocks)


def added_rms(channel: Channel) -> Array | None:
    """Return the regularising noise of each field, if any is asked for."""
    if channel.noise is None:
        return None
    parts = channel.parts(channel.noise)
    if channel.noise.add_rms is not None:
        parts = [(channel.fields, channel.noise)]
    if all(part.add_rms is None for _, part in parts):
        return None
    return np.concatenate([_levels(part.add_rms or 0, fields, "add_rms") for fields, part in parts])


def _levels(value: float | list[float], fields: str, key: str) -> Array:
    """Return one number for each field, from one for all, one each, or those of T and P."""
    levels = np.atleast_1d(np.asarray(value, dtype=float))
    if len(levels) == 2 and fields == "TQU":
        return levels[[0, 1, 1]]
    if len(levels) not in (1, len(fields)):
        raise InputError(
            f"`{key}: {value}` does not fit the fields {fields}. Give one number, or one for each."
        )
    return np.resize(levels, len(fields))


def _part(
    noise: Noise | None, fields: str, sky: SkyMap, mask: Array, channel: Channel, band: Any
) -> Covariance:
    if noise is None or noise.kind is None:
        if sky.rms is not None:
            note("noise", "the table's sigma column")
            if (bad := np.flatnonzero((sky.rms < 0) & mask[0])).size:
                raise InputError(
                    f"the table's sigma is negative in row {bad[0] + 1} of its data. Correct it."
                )
            return Covariance(mask & np.isfinite(sky.rms), sky.rms[None] ** 2)
        if added_rms(channel) is None:
            raise InputError(
                "it is missing. Give the map's noise, as in `noise: {rms: 30}` in uK, or for a "
                "map with next to none, regularising noise such as `noise: {add_rms: 1}`."
            )
        return Covariance(mask, np.zeros(mask.shape))

    kind = noise.kind
    value = getattr(noise, noise.kind)
    if not isinstance(value, str):
        variances = _from_levels(noise, fields, sky, band)
        return Covariance(mask & np.isfinite(variances), variances)
    options: dict[str, Any] = {key: getattr(noise, key) for key in _FILE_KEYS}
    options["frequency_ghz"] = band
    if kind == "covariance" and not noise.columns and not holds_stokes_columns(value, noise.hdu):
        options.update(inverse=noise.inverse, dtype=noise.dtype)
        found = read_covariance(value, sky, mask, fields, **options)
        return Covariance(found.mask, found.values, dense=True, modes=found.modes)
    if noise.inverse:
        raise InputError(f"`inverse` needs a dense matrix, and {value} is a map. Invert it first.")
    if noise.sigma0 is not None:
        options["sigma0"] = _levels(noise.sigma0, fields, "sigma0") * _microkelvin(noise, band)
    options["scaled"] = noise.scale is not None
    of_map: Any = "variance" if kind == "covariance" else kind
    values = read_noise_map(value, of_map, sky, mask, fields, columns=noise.columns, **options)
    if values.ndim == 2:
        return Covariance(mask & np.isfinite(values), values)
    covered = mask & np.isfinite(np.einsum("aap->ap", values))
    # A cross term matters only where both of its fields are observed.
    both = covered[:, None] & covered
    covered &= (np.isfinite(values) | ~both).all(axis=1)
    return Covariance(covered, np.where(covered[:, None] & covered, values, 0))


def _microkelvin(noise: Noise, band: float | Band | None) -> float:
    return parse_mark("unit", noise.unit or "uK").in_microkelvin(band)


def _from_levels(noise: Noise, fields: str, sky: SkyMap, band: float | Band | None) -> Array:
    """Return the variances of noise given as a number, shape (fields, npix)."""
    assert noise.kind is not None
    levels = _levels(getattr(noise, noise.kind), fields, noise.kind)
    rms = (np.sqrt(levels) if noise.kind == "variance" else levels) * _microkelvin(noise, band)
    sphere = sky.sphere
    pattern = np.ones(sphere.npix)
    facts = []
    if noise.uneven is not None:
        # A satellite's scans cross at the ecliptic poles, where its maps are deepest.
        height = sphere.directions @ rotation(sky.frame or "galactic", "ecliptic")[2]
        pattern = noise.uneven ** (-2 * height**2)
        pattern /= np.average(pattern, weights=sphere.area if sky.car else None)
        facts.append(f"{noise.uneven:g} times lower at the ecliptic poles than on the ecliptic")
    if noise.hits is not None:
        options: dict[str, Any] = {key: getattr(noise, key) for key in PixelFile.model_fields}
        pattern = 1 / read_relative_hits(noise.hits, sky, noise.depth or "peak", **options)
    unit = "uK a pixel"
    if noise.kind == "uk_arcmin":
        if sky.directions is not None:
            raise InputError("`uk_arcmin` needs pixels of known area, not a table. Give `rms`.")
        if sky.car or noise.hits:
            pattern /= sphere.area * (60 * np.degrees(1)) ** 2
            unit = "uK arcmin"
        else:
            rms = rms / (60 * np.degrees(np.sqrt(4 * np.pi / sphere.npix)))
    note(f"noise of {fields}", f"white, {', '.join(f'{r:.4g}' for r in rms)} {unit}", *facts)
    return rms[:, None] ** 2 * pattern
