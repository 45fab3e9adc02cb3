"""From one channel of a config's `data` to an observation, with nothing slow done yet."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..io.bandpasses import read_bandpass
from ..io.beams import read_beam
from ..io.conventions.marks import parse_mark
from ..io.conventions.units import Band
from ..io.maps import read_blank, read_map
from ..io.masks import latitude_cut, read_mask
from ..io.observation_matrices import read_observation_matrix
from ..io.record import note
from ..io.responses import read_beam_modes, read_transfer_function
from ..io.skymap import SkyMap
from ..io.templates import read_template
from ..resources import require_memory
from ..sky.beams import gaussian_beam
from ..sky.observation import Observation
from ..sky.tracers import Bandpass
from .additions import Addition, read_addition
from .channel import Channel
from .noise import added_rms, noise_model, own_noise
from .parts import PixelFile
from .schema import Config
from .section import blaming

_MAP_KEYS = ("fields", "unit", "convention", "frequency_ghz", *PixelFile.model_fields)


@dataclass(frozen=True)
class Reading:
    """A channel as its files give it.

    Attributes
    ----------
    key, channel
        Where it is in the config, and what that says.
    observation
        Before any downgrade; with maps of zeros if they are to be simulated.
    additions
        The maps to add to its simulated sky.
    """

    key: str
    channel: Channel
    observation: Observation
    frame: str | None
    additions: list[Addition]


def read_channel(config: Config, channel: Channel, key: str, rng: np.random.Generator) -> Reading:
    """Read a channel's files. `rng` draws any regularising noise."""
    with blaming(f"{key}.bandpass"):
        band = _band(channel)
    with blaming(key):
        sky = _sky(channel, band)
        _check_lmax(config, channel, sky)
    maps = sky.rows
    with blaming(f"{key}.mask"):
        given = _mask(channel, sky)
    # Noise that a matrix filters is needed on every pixel that the matrix draws on.
    needed = np.ones_like(given) if channel.filters_noise else given
    with blaming(f"{key}.noise"):
        noise = own_noise(channel, sky, needed, band or channel.frequency_ghz)
        extra = added_rms(channel)
    mask = given & noise.mask
    if lost := int(given.sum() - mask.sum()):
        warn(f"{key}.noise: {lost} values outside the mask have no hits or no noise, and join it.")
    if channel.map is not None:
        _check_zeros(maps, mask, key)
    response = _response(channel, key, sky, config.lmax_signal)
    with blaming(f"{key}.templates"):
        templates = np.concatenate([_templates(channel, sky), noise.templates()])

    added = np.zeros(len(maps)) if extra is None else extra
    if extra is not None:
        note("added noise", f"{', '.join(f'{rms:g}' for rms in extra)} uK a pixel, from the seed")
    if channel.downgrade:
        # The noise is added afterwards. A trace of it stands in for a map that has none.
        added = 1e-6 * added
    elif extra is not None:
        maps = maps + added[:, None] * rng.standard_normal(maps.shape)
    with blaming(f"{key}.noise"):
        model = noise_model(channel, noise, added)

    with blaming(key):
        obs = Observation(
            maps.reshape(-1, *sky.car.shape) if sky.car else maps,
            mask=mask,
            noise=model,
            directions=sky.directions,
            wcs=sky.wcs,
            templates=templates,
            frequency_ghz=channel.frequency_ghz,
            bandpass=band.bandpass if band else None,
            **response,
        )
    with blaming(f"{key}.simulate.add"):
        sections = channel.simulate.add if channel.simulate else []
        additions = [read_addition(each, sky, obs) for each in sections]
    return Reading(key, channel, obs, sky.frame, additions)


def read_like_map(channel: Channel, path: StrPath) -> SkyMap:
    """Read another file, such as a simulation, with the options of the channel's map."""
    return _read_map(channel, path, _band(channel))


def _read_map(channel: Channel, path: StrPath, band: Band | None) -> SkyMap:
    options = {key: value for key, value in channel.options().items() if key in _MAP_KEYS}
    return read_map(path, **options, **(band._asdict() if band else {}))


def _band(channel: Channel) -> Band | None:
    if (section := channel.bandpass) is None:
        return None
    bandpass: Bandpass = read_bandpass(section.file, **section.options("file", "nominal_ghz"))
    return Band(bandpass, section.nominal_ghz)


def _sky(channel: Channel, band: Band | None) -> SkyMap:
    """Return the channel's map; for a simulation, an empty one."""
    if channel.map is not None:
        return _read_map(channel, channel.map, band)
    assert channel.simulate is not None
    count = len(channel.fields)
    if like := channel.simulate.like:
        blank = read_blank(like.file, frame=channel.frame, **like.options("file"))
        return replace(blank, maps=np.tile(blank.maps, (count, 1)))
    nside = channel.simulate.nside
    assert nside is not None
    require_memory(1200 * count * nside**2, f"a sky of Nside {nside}", "Lower `simulate.nside`.")
    frame = channel.frame and parse_mark("frame", channel.frame)
    return SkyMap(maps=np.zeros((count, 12 * nside**2)), nside=nside, frame=frame)


def _check_lmax(config: Config, channel: Channel, sky: SkyMap) -> None:
    """Refuse a wild multipole before any theory or beam is computed up to it."""
    nside = channel.downgrade.nside if channel.downgrade else sky.nside
    if nside is not None and config.lmax_signal > 8 * nside:
        raise InputError(
            f"a map of Nside {nside} has no information at l = {config.lmax_signal}. Keep "
            f"`estimator.lmax` and `lmax_signal` to about 3 Nside - 1 = {3 * nside - 1}."
        )
    if sky.car and config.lmax_signal > 3 * (nyquist := 180 / np.abs(sky.car.step).min()):
        raise InputError(
            f"a map of {sky.car} has no information at l = {config.lmax_signal}. Keep "
            f"`estimator.lmax` and `lmax_signal` to about {nyquist:.0f}."
        )


def _mask(channel: Channel, sky: SkyMap) -> Array:
    rows = []
    for fields, mask in channel.parts(channel.mask):
        cut = np.ones(sky.sphere.npix, dtype=bool)
        if mask and mask.galactic_cut_deg is not None:
            cut = latitude_cut(sky, mask.galactic_cut_deg)
        kept = dict.fromkeys(("T" if field == "T" else "P" for field in fields), cut)
        if mask and mask.file is not None:
            options = mask.options("file", "galactic_cut_deg")
            for field in kept:
                kept[field] = cut & read_mask(mask.file, like=sky, field=field, **options).ravel()
        rows += [kept["T" if field == "T" else "P"] for field in fields]
    return np.stack(rows)


def _check_zeros(maps: Array, mask: Array, key: str) -> None:
    share = ((maps == 0) & mask).sum() / max(mask.sum(), 1)
    if share > 0.01:
        warn(
            f"{key}: {share:.0%} of the observed values are exactly zero. If they mark unobserved "
            "pixels, give a `mask` that removes them."
        )


def _response(channel: Channel, key: str, sky: SkyMap, lmax_signal: int) -> dict[str, Any]:
    """Return the arguments of `Observation` that say what becomes of the sky."""
    window = channel.pixel_window
    found: dict[str, Any] = {"pixel_window": window if isinstance(window, bool) else window.nside}
    with blaming(f"{key}.beam"):
        found["beam"] = _beam(channel, lmax_signal)
    if channel.beam and (modes := channel.beam.modes):
        with blaming(f"{key}.beam.modes"):
            options = modes.options("file")
            found["beam_modes"] = read_beam_modes(modes.file, lmax=lmax_signal, **options)
    if table := channel.transfer_function:
        with blaming(f"{key}.transfer_function"):
            options = table.options("file")
            found["transfer_function"] = read_transfer_function(
                table.file, channel.fields, **options
            )
    if matrix := channel.observation_matrix:
        options = {"nside": sky.nside} if sky.nside else {"npix": sky.sphere.npix}
        if sky.convention == "IAU":  # it was made with the map, and so shares its signs
            options["convention"] = "IAU"
        options |= matrix.options("file", "filtered_noise")
        with blaming(f"{key}.observation_matrix"):
            values = read_observation_matrix(matrix.file, fields=channel.fields, **options)
        found.update(observation_matrix=values, filtered_noise=channel.filters_noise)
    return found


def _beam(channel: Channel, lmax_signal: int) -> Array | None:
    """Return the T and P beams, at least as far as the estimator and any downgrade need."""
    if channel.beam is None:
        note("beam", "none")
        return None
    lmax = max(lmax_signal, 3 * channel.downgrade.nside - 1 if channel.downgrade else 0)
    beams = []
    for fields, beam in channel.parts(channel.beam):
        if beam.file is not None:
            options = beam.options("file", "modes")
            beams.append(np.atleast_2d(read_beam(beam.file, lmax=lmax, **options)))
        else:
            note(f"beam of {fields}", f"Gaussian, FWHM {beam.fwhm_arcmin:g} arcmin")
            both = [gaussian_beam(beam.fwhm_arcmin, lmax, p) for p in (False, True)]
            beams.append(np.array(both))
    length = min(rows.shape[1] for rows in beams)
    return np.array([beams[0][0, :length], beams[-1][-1, :length]])


def _templates(channel: Channel, sky: SkyMap) -> Array:
    stack = np.zeros((len(channel.templates), *sky.rows.shape))
    for rows, template in zip(stack, channel.templates, strict=True):
        fields = template.fields or channel.fields
        start = channel.fields.index(fields)
        options = template.options("file", "fields")
        rows[start : start + len(fields)] = read_template(template.file, sky, fields, **options)
    return stack
