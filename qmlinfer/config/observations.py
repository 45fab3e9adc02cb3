"""From a config's `data` to observations."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, Spectra
from ..errors import InputError, warn
from ..io.beams import read_beam
from ..io.conventions.marks import parse_mark
from ..io.maps import SkyMap, read_map
from ..io.masks import latitude_cut, read_mask
from ..io.record import note, recording
from ..io.templates import read_template
from ..resources import require_memory
from ..sky.beams import gaussian_beam
from ..sky.channels import combine
from ..sky.downgrading import downgrade
from ..sky.observation import Observation
from ..sky.simulation import draw_alm, observe
from .channel import Channel, PixelFile
from .models import simulated_spectra
from .noise import added_rms, own_noise
from .schema import Config
from .section import blaming

# Independent streams of random numbers from one seed.
_SKY, _NOISE, _ADDED = range(3)
_MAP_KEYS = ("fields", "unit", "convention", "frequency_ghz", *PixelFile.model_fields)


@dataclass(frozen=True)
class Inputs:
    """What a config's `data` describes.

    Attributes
    ----------
    observation, cross
        The channels combined and None; or the two channels of a cross-spectrum.
    frame
        The frame of the maps, if it is stated.
    notes, hashes
        How each input was understood, and the SHA-256 of each file by its path.
    """

    observation: Observation
    cross: Observation | None
    frame: str | None
    notes: list[str]
    hashes: dict[str, str]


def load_observations(config: Config, spectra: Spectra | None = None) -> Inputs:
    """Read or simulate every channel of a config.

    A simulated sky has these `spectra`: by default, the theory's at `simulate.params`.
    """
    if not config.data:
        raise InputError("`data` is missing. Add it, with a `map` or `simulate`.")
    keys = [f"data.{i}" for i in range(len(config.data))] if config.data[1:] else ["data"]
    channels, frames = [], []
    with recording() as record:
        for number, (key, channel) in enumerate(zip(keys, config.data, strict=True)):
            start = len(record.notes)
            with blaming(key):
                sky = _sky(channel)
                _check_lmax(config, channel, sky)
            if channel.simulate and spectra is None:
                spectra = simulated_spectra(config)
            channels.append(_channel(config, number, key, sky, spectra))
            frames.append(sky.frame)
            if len(keys) > 1:
                record.notes[start:] = [f"{key} {line}" for line in record.notes[start:]]
    if len({frame or "galactic" for frame in frames}) > 1:
        listed = ", ".join(frame or "not stated" for frame in frames)
        raise InputError(
            f"data: the channels' frames differ ({listed}). Rotate the maps to one frame, or "
            "set `frame` where it is not stated."
        )
    frame = next(filter(None, frames), None)
    if config.channels == "cross":
        return Inputs(channels[0], channels[1], frame, record.notes, record.hashes())
    with blaming("data"):
        return Inputs(combine(channels), None, frame, record.notes, record.hashes())


def _sky(channel: Channel) -> SkyMap:
    """Return the channel's map; for a simulation, an empty one."""
    if channel.map is not None:
        options = channel.options()
        return read_map(channel.map, **{key: options[key] for key in _MAP_KEYS if key in options})
    assert channel.simulate is not None
    nside = channel.simulate.nside
    shape = (len(channel.fields), 12 * nside**2)
    require_memory(100 * shape[0] * shape[1], f"a sky of Nside {nside}", "Lower `simulate.nside`.")
    frame = channel.frame and parse_mark("frame", channel.frame)
    return SkyMap(maps=np.zeros(shape), nside=nside, frame=frame)


def _check_lmax(config: Config, channel: Channel, sky: SkyMap) -> None:
    """Refuse a wild multipole before any theory or beam is computed up to it."""
    nside = channel.downgrade.nside if channel.downgrade else sky.nside
    if nside is not None and config.lmax_signal > 8 * nside:
        raise InputError(
            f"a map of Nside {nside} has no information at l = {config.lmax_signal}. Keep "
            f"`estimator.lmax` and `lmax_signal` to about 3 Nside - 1 = {3 * nside - 1}."
        )


def _channel(config: Config, number: int, key: str, sky: SkyMap, cl: Spectra | None) -> Observation:
    channel = config.data[number]
    maps = np.atleast_2d(sky.maps)
    with blaming(f"{key}.mask"):
        given = _mask(channel, sky)
    with blaming(f"{key}.noise"):
        noise, extra = own_noise(channel, sky, given), added_rms(channel)
    if lost := int(given.sum() - noise.mask.sum()):
        warn(f"{key}.noise: {lost} values outside the mask have no hits or no noise, and join it.")
    if channel.map is not None:
        _check_zeros(maps, noise.mask, key)
    with blaming(f"{key}.beam"):
        beam = _beam(channel, config.lmax_signal)
    with blaming(f"{key}.templates"):
        templates = np.concatenate([_templates(channel, sky), noise.templates()])

    rng = np.random.default_rng([config.seed, _ADDED, number])
    added = np.zeros(len(maps)) if extra is None else extra
    if extra is not None:
        note("added noise", f"{', '.join(f'{rms:g}' for rms in extra)} uK a pixel, from the seed")
    if channel.downgrade:
        # The noise is added afterwards. A trace of it stands in for a map that has none.
        added = 1e-6 * added
    elif extra is not None:
        maps = maps + added[:, None] * rng.standard_normal(maps.shape)

    window = channel.pixel_window
    with blaming(key):
        obs = Observation(
            maps,
            mask=noise.mask,
            noise=noise.model(added),
            beam=beam,
            pixel_window=window if isinstance(window, bool) else window.nside,
            directions=sky.directions,
            templates=templates,
        )
        if channel.simulate:
            assert cl is not None
            obs = _simulated(config, number, obs, cl)
    if channel.downgrade:
        with blaming(f"{key}.downgrade"):
            rms = None if extra is None else extra[:, None]
            obs = downgrade(obs, **channel.downgrade.options(), add_rms=rms, rng=rng)
        note("downgraded", f"Nside {obs.nside}", f"{channel.downgrade.fwhm_arcmin:g} arcmin beam")
    counts = ", ".join(f"{n} of {s}" for s, n in zip(obs.stokes, obs.mask.sum(axis=1), strict=True))
    nside = obs.pixel_window
    note(
        "observed pixels", counts, f"pixel window of Nside {nside}" if nside else "no pixel window"
    )
    return obs


def _mask(channel: Channel, sky: SkyMap) -> Array:
    rows = []
    for fields, mask in channel.parts(channel.mask):
        cut = np.ones(np.shape(sky.maps)[-1], dtype=bool)
        if mask and mask.galactic_cut_deg is not None:
            cut = latitude_cut(sky, mask.galactic_cut_deg)
        kept = dict.fromkeys(("T" if field == "T" else "P" for field in fields), cut)
        if mask and mask.file is not None:
            options = mask.options("file", "galactic_cut_deg")
            kept = {f: cut & read_mask(mask.file, like=sky, field=f, **options) for f in kept}
        rows += [kept["T" if field == "T" else "P"] for field in fields]
    return np.stack(rows)


def _check_zeros(maps: Array, mask: Array, key: str) -> None:
    share = ((maps == 0) & mask).sum() / max(mask.sum(), 1)
    if share > 0.01:
        warn(
            f"{key}: {share:.0%} of the observed values are exactly zero. If they mark unobserved "
            "pixels, give a `mask` that removes them."
        )


def _beam(channel: Channel, lmax_signal: int) -> Array | None:
    """Return the T and P beams, at least as far as the estimator and any downgrade need."""
    if channel.beam is None:
        note("beam", "none")
        return None
    lmax = max(lmax_signal, 3 * channel.downgrade.nside - 1 if channel.downgrade else 0)
    beams = []
    for fields, beam in channel.parts(channel.beam):
        if beam.file is not None:
            beams.append(np.atleast_2d(read_beam(beam.file, lmax=lmax, **beam.options("file"))))
        else:
            note(f"beam of {fields}", f"Gaussian, FWHM {beam.fwhm_arcmin:g} arcmin")
            both = [gaussian_beam(beam.fwhm_arcmin, lmax, p) for p in (False, True)]
            beams.append(np.array(both))
    length = min(rows.shape[1] for rows in beams)
    return np.array([beams[0][0, :length], beams[-1][-1, :length]])


def _templates(channel: Channel, sky: SkyMap) -> Array:
    stack = np.zeros((len(channel.templates), *np.atleast_2d(sky.maps).shape))
    for rows, template in zip(stack, channel.templates, strict=True):
        fields = template.fields or channel.fields
        start = channel.fields.index(fields)
        options = template.options("file", "fields")
        rows[start : start + len(fields)] = read_template(template.file, sky, fields, **options)
    return stack


def _simulated(config: Config, number: int, obs: Observation, spectra: Spectra) -> Observation:
    seeds = (c.simulate.seed for c in config.data if c.simulate and c.simulate.seed is not None)
    seed = next(seeds, config.seed)
    alm = draw_alm(spectra, obs.fields, config.lmax_signal, np.random.default_rng([seed, _SKY]))
    note("simulated sky", f"Nside {obs.nside}", f"l <= {config.lmax_signal}", f"seed {seed}")
    return obs.with_maps(observe(obs, alm, np.random.default_rng([seed, _NOISE, number])))
