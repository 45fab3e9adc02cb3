"""Users' simulations of a config's maps: which files they are, and how each is read."""

import glob
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..io.formats.files import locate
from ..io.record import recording
from ..sky.channels import combine
from .noise import added_rms
from .observations import Experiment
from .reading import Reading, read_like_map
from .section import blaming

# A stream of random numbers apart from those of `observations.py`.
_ADDED = 3


def simulation_files(experiment: Experiment) -> list[list[Path]]:
    """Return the files of each channel's simulations, in order."""
    files = []
    for reading in experiment.readings:
        with blaming(f"{reading.key}.simulations"):
            files.append([p for each in reading.channel.simulations for p in _matching(each)])
    if len({len(each) for each in files}) > 1:
        counts = ", ".join(str(len(each)) for each in files)
        raise InputError(
            f"data: the channels have {counts} simulations. Give each the same number, in the "
            "same order."
        )
    return files


def lazy_simulations(experiment: Experiment, files: Sequence[Sequence[Path]]) -> list[Any]:
    """Return, for each simulation, a function that reads it as the estimator takes it."""
    numbered = enumerate(zip(*files, strict=True))
    return [partial(_read, experiment, number, paths) for number, paths in numbered]


def _matching(pattern: str) -> list[Path]:
    """Return the file, or those that match, with sim_2 before sim_10."""
    if Path(pattern).is_file() or not re.search(r"[*?[]", pattern):
        return [locate(pattern)]
    if not (found := glob.glob(pattern)):  # noqa: PTH207 (the pattern is absolute)
        raise InputError(f"no file matches {pattern}. Check it: it is relative to the config.")
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [Path(name) for name in found]


def _read(experiment: Experiment, number: int, paths: Sequence[Path]) -> Any:
    config = experiment.config
    maps = []
    for index, (reading, path) in enumerate(zip(experiment.readings, paths, strict=True)):
        rng = np.random.default_rng([config.seed, _ADDED, index, number])
        maps.append(_as_the_map(reading, path, rng))
    if config.names:
        return dict(zip(config.names, maps, strict=True))
    if config.channels == "cross":
        return maps
    if len(maps) == 1:
        return maps[0]
    pairs = zip(experiment.readings, maps, strict=True)
    return combine([reading.observation.with_maps(each) for reading, each in pairs]).maps


def _as_the_map(reading: Reading, path: Path, rng: np.random.Generator) -> Array:
    """Read one file with the map's own options, and add noise to it as to the map."""
    with recording():  # one note for each of many files would say nothing new
        sky = read_like_map(reading.channel, path)
    shape = reading.observation.mask.shape
    if sky.rows.shape != shape:
        raise InputError(
            f"{path} has {sky.rows.shape[1]} pixels, but the map has {shape[1]}. Give "
            "simulations on the map's own pixels."
        )
    grid = reading.observation.car
    if (grid or sky.car) and not (grid and sky.car and grid.same_as(sky.car)):
        raise InputError(
            f"{path} and the map lie on different grids. Give simulations on the map's own "
            "pixels, with their rows and columns in the same order."
        )
    frame = reading.frame or "galactic"
    if sky.frame not in (None, frame):
        raise InputError(
            f"{path} is in the {sky.frame} frame, but the map is taken to be {frame}. Rotate it, "
            "or set the map's `frame`."
        )
    if (rms := added_rms(reading.channel)) is None:
        return sky.rows
    return sky.rows + rms[:, None] * rng.standard_normal(shape)
