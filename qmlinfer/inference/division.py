"""A model's two halves: the theory's parameters, and those of each data set's sky model."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..estimator.quadratic import Estimator
from ..estimator.result import Compression
from ..sky.observation import Observation
from ..sky.simulation import fields_of
from ..storage import fingerprint
from ..theory.base import Function, Theory
from ..theory.microwave.foregrounds import Foreground, PowerLaw
from ..theory.microwave.model import SkyModel
from ..theory.microwave.names import is_for_sky, parameters_of, refuse_misplaced
from .likelihoods.base import Likelihood
from .likelihoods.published import Published


def sky_model(maps: Any, foregrounds: Sequence[Foreground]) -> SkyModel:
    """Return the sky model of some maps. If none has a frequency, they are of the CMB alone."""
    maps = maps.compression if isinstance(maps, Likelihood) else maps
    if isinstance(maps, Published):
        own = maps.dataset.conventions
        foregrounds = [f.following(own) if isinstance(f, PowerLaw) else f for f in foregrounds]
        tracers = maps.tracers
        letters = maps.letters
    elif isinstance(maps, Compression):
        tracers = maps.tracers
        letters = maps.sky_fields.letters
        letters = "T" * ("T" in letters) + "EB" * (letters != "T")
    elif isinstance(maps, Estimator):
        tracers = {name: obs.tracer for name, obs in maps.observations.items()}
        letters = maps.layout.letters
    elif isinstance(maps, Observation):
        tracers = {}
        letters = maps.fields
    elif isinstance(maps, Mapping):
        letters = fields_of(maps).letters
        tracers = {name: obs.tracer for name, obs in maps.items()}
    else:
        raise InputError(
            "maps must be an Estimator, a Compression, a likelihood or Observations by name, not "
            f"a {type(maps).__name__}."
        )
    clean = all(tracer.bandpass is None for tracer in tracers.values())
    return SkyModel(tracers, () if clean else foregrounds, letters)


def sky_parameters(
    theory: Theory, reference: Mapping[str, float], foregrounds: Sequence[Foreground]
) -> list[str]:
    """Return the names of foreground and instrument parameters.

    A user's function keeps those that it reads, such as an ``A_planck`` that it applies itself.
    """
    listed = parameters_of(foregrounds, "TEB")
    names = [name for name in reference if name in listed or is_for_sky(name)]
    if isinstance(theory, Function):
        taken = _read_by(theory, reference, names)
    else:
        taken = [name for name in names if name in listed and _accepts(theory, name)]
    if both := [name for name in taken if name in listed]:
        raise InputError(
            f"{both[0]} is a parameter of both the theory and a foreground. Rename it in one."
        )
    names = [name for name in names if name not in taken]
    for name in names:
        if name not in listed and name.startswith(("TT", "TE", "EE", "BB", "delta_")):
            refuse_misplaced(name, {}, "TEB", listed)
    return names


def _accepts(theory: Theory, name: str) -> bool:
    try:
        theory.check([name])
    except InputError:
        return False
    return True


def _read_by(theory: Function, reference: Mapping[str, float], names: list[str]) -> list[str]:
    """Return those of the `names` whose change or absence a function notices."""

    def outcome(params: Mapping[str, float]) -> str | None:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                result = theory.function(dict(params))
            return fingerprint({key: np.asarray(value, float) for key, value in result.items()})
        except Exception:  # a real fault is raised again by the first real call
            return None

    def notices(some: list[str]) -> bool:
        moved = {name: 1.01 * reference[name] + 0.01 for name in some}
        without = {name: value for name, value in reference.items() if name not in some}
        return outcome({**reference, **moved}) != usual or outcome(without) != usual

    usual = outcome(reference) if names else None
    if usual is None or not notices(names):
        return []
    return [name for name in names if notices([name])]
