"""From a config's `data` to observations: first the files, then simulating and downgrading."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..errors import InputError, warn
from ..io.record import note, recording
from ..sky.channels import combine
from ..sky.downgrading import downgrade
from ..sky.observation import Observation
from ..sky.simulation import draw_alm, observe
from ..sky.spectra import Fields, maps_of
from ..sky.tracers import Tracer
from .models import simulated_spectra
from .noise import added_rms
from .outlines import downgraded_outline
from .reading import Reading, read_channel
from .schema import Config
from .section import blaming

# Independent streams of random numbers from one seed.
_SKY, _NOISE, _ADDED = range(3)


@dataclass(frozen=True)
class Inputs:
    """What a config's `data` describes.

    Attributes
    ----------
    channels, names
        The maps that the estimator sees, after any combining; and their names, if they have any.
    frame
        The frame of the maps, if it is stated.
    notes, hashes
        How each input was understood, and the SHA-256 of each file by its path.
    """

    channels: list[Observation]
    names: tuple[str, ...] = ()
    frame: str | None = None
    notes: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)

    @property
    def observation(self) -> Observation:
        """The first map."""
        return self.channels[0]

    @property
    def cross(self) -> Observation | None:
        """The second of a pair with no names."""
        return self.channels[1] if len(self.channels) == 2 and not self.names else None

    @property
    def maps(self) -> Observation | dict[str, Observation]:
        """The estimator's first argument: the maps by name, or else the first."""
        return dict(zip(self.names, self.channels, strict=False)) or self.observation


@dataclass(frozen=True)
class Experiment:
    """A config's channels as read from their files. No theory or fill has been computed."""

    config: Config
    readings: list[Reading]
    notes: list[str]
    hashes: dict[str, str]

    @property
    def as_read(self) -> Inputs:
        """The channels before any is simulated, downgraded or combined."""
        return Inputs([reading.observation for reading in self.readings], self.config.names)

    @property
    def is_slow(self) -> bool:
        """Whether the maps are yet to be simulated or downgraded."""
        return any(channel.simulate or channel.downgrade for channel in self.config.data)

    @cached_property
    def outline(self) -> Inputs:
        """Inputs with the pixels and the kind of noise of the real ones, to cost a plan."""
        channels = []
        for number, reading in enumerate(self.readings):
            obs = reading.observation
            with blaming(f"{reading.key}.downgrade"):
                channels.append(downgraded_outline(obs, reading.channel, number))
        is_combined = self.config.channels == "combine"
        return Inputs(channels[:1] if is_combined else channels, self.config.names)

    def inputs(self, spectra: Spectra | None = None) -> Inputs:
        """Simulate, downgrade and combine the channels, as the config asks.

        A simulated sky has these `spectra`: by default, the theory's at `simulate.params`.
        """
        config = self.config
        frame = next(filter(None, (reading.frame for reading in self.readings)), None)
        self.outline  # noqa: B018 (it refuses a downgrade that cannot fit, before any theory)
        channels = [reading.observation for reading in self.readings]
        with recording() as record:
            if config.data[0].simulate:
                channels = self._simulated(spectra or simulated_spectra(config, self.as_read.maps))
            channels = [self._downgraded(number, obs) for number, obs in enumerate(channels)]
        if config.channels == "combine":
            with blaming("data"):
                channels = [combine(channels)]
        return Inputs(channels, config.names, frame, self.notes + record.notes, self.hashes)

    def added_alm(self) -> list[Any]:
        """Return the harmonics that `simulate.add` puts on each channel's sky, or 0."""
        lmax = self.config.lmax_signal
        return [sum(each.alm(lmax) for each in reading.additions) for reading in self.readings]

    def _simulated(self, spectra: Spectra) -> list[Observation]:
        config = self.config
        given = (c.simulate.seed for c in config.data if c.simulate)
        seed = next((seed for seed in given if seed is not None), config.seed)
        blank = self.as_read
        skies = draw_skies(blank, spectra, config.lmax_signal, np.random.default_rng([seed, _SKY]))
        note("simulated sky", f"l <= {config.lmax_signal}", f"seed {seed}")
        channels = []
        for number, (obs, added) in enumerate(zip(blank.channels, self.added_alm(), strict=True)):
            rng = np.random.default_rng([seed, _NOISE, number])
            channels.append(obs.with_maps(observe(obs, skies[number] + added, rng)))
        return channels

    def _downgraded(self, number: int, obs: Observation) -> Observation:
        reading = self.readings[number]
        prefix = f"{reading.key} " * (len(self.readings) > 1)
        if section := reading.channel.downgrade:
            rng = np.random.default_rng([self.config.seed, _ADDED, number])
            extra = added_rms(reading.channel)
            rms = None if extra is None else extra[:, None]
            with blaming(f"{reading.key}.downgrade"):
                obs = downgrade(obs, **section.options(), add_rms=rms, rng=rng)
            beam = f"{section.fwhm_arcmin:g} arcmin beam"
            note(f"{prefix}downgraded", f"Nside {obs.nside}", beam)
        note(f"{prefix}observed pixels", *_pixel_facts(obs))
        return obs


def read_experiment(config: Config) -> Experiment:
    """Read the files of every channel of a config."""
    if not config.data:
        raise InputError("`data` is missing. Add it, with a `map` or `simulate`.")
    keys = [f"data.{i}" for i in range(len(config.data))] if config.data[1:] else ["data"]
    readings = []
    with recording() as record:
        for number, (key, channel) in enumerate(zip(keys, config.data, strict=True)):
            start = len(record.notes)
            if config.names:
                note("name", config.names[number])
            rng = np.random.default_rng([config.seed, _ADDED, number])
            readings.append(read_channel(config, channel, key, rng))
            if len(keys) > 1:
                record.notes[start:] = [f"{key} {line}" for line in record.notes[start:]]
    _require_one_frame([reading.frame for reading in readings])
    if "channels" not in config.model_fields_set:
        _warn_of_frequencies([reading.observation.tracer for reading in readings])
    return Experiment(config, readings, record.notes, record.hashes())


def draw_skies(
    inputs: Inputs, spectra: Spectra, lmax: int, rng: np.random.Generator
) -> list[Array]:
    """Draw one sky, and return each channel's harmonics of it.

    They are all the same, whatever `channels` is, unless pairs of maps have spectra of their own.
    """
    letters = inputs.observation.fields
    if isinstance(spectra, Mapping) and any(map(maps_of, spectra)) and inputs.names:
        alm = draw_alm(spectra, Fields(letters, inputs.names), lmax, rng)
        return np.split(alm, len(inputs.names))
    return [draw_alm(spectra, letters, lmax, rng)] * len(inputs.channels)


def _pixel_facts(obs: Observation) -> list[str]:
    counts = ", ".join(f"{n} of {s}" for s, n in zip(obs.stokes, obs.mask.sum(axis=1), strict=True))
    window = obs.pixel_window
    if not window:
        return [counts, "no pixel window"]
    return [counts, f"pixel window of {'Nside ' * isinstance(window, int)}{window}"]


def _require_one_frame(frames: Sequence[str | None]) -> None:
    if len({frame or "galactic" for frame in frames}) > 1:
        listed = ", ".join(frame or "not stated" for frame in frames)
        raise InputError(
            f"data: the channels' frames differ ({listed}). Rotate the maps to one frame, or "
            "set `frame` where it is not stated."
        )


def _warn_of_frequencies(tracers: Sequence[Tracer]) -> None:
    ghz = [tracer.bandpass.centre for tracer in tracers if tracer.bandpass]
    if ghz and max(ghz) > 1.01 * min(ghz):
        warn(
            f"maps at {', '.join(f'{each:.4g}' for each in ghz)} GHz are averaged into one, with "
            "their foregrounds. Set `channels: joint` or `cross` to keep them apart, or "
            "`channels: combine` if that is meant."
        )
