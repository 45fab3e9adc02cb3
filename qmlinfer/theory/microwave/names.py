"""The names of foregrounds and of their parameters, and what is wrong with those that are not."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

from ...errors import InputError
from ...sky.tracers import Tracer
from ..base import require_known
from .custom import Custom
from .foregrounds import BUILT_IN, Foreground, correlations
from .terms import Parameter


def as_foregrounds(given: Sequence[Any], conventions: Mapping[str, Any]) -> list[Foreground]:
    """Return the foregrounds, with those built in first and in their own order."""
    found: dict[str, Foreground] = {}
    for item in [given] if isinstance(given, str) else given:
        if isinstance(item, str) and item in BUILT_IN:
            item = BUILT_IN[item].following(conventions)
        elif callable(item):
            item = Custom(item)
        elif not isinstance(item, Foreground):
            raise InputError(
                f"there is no foreground {item!r}. Choose from {', '.join(BUILT_IN)}, or give a "
                "function."
            )
        if item.name in (*found, "cmb"):
            raise InputError(f"two components are named {item.name}. Drop one, or rename it.")
        found[item.name] = item
    return [found[name] for name in dict.fromkeys([*BUILT_IN, *found]) if name in found]


def parameters_of(foregrounds: Sequence[Foreground], letters: str) -> dict[str, Parameter]:
    """Return the parameters of some foregrounds. Those that use one name share it."""
    found: dict[str, Parameter] = {}
    for each in foregrounds:
        found = each.parameters(letters) | found
    for first, second in combinations(foregrounds, 2):
        for name in correlations(first, second, letters).values():
            label = rf"\epsilon_{{{name[0]},\mathrm{{{first.name},{second.name}}}}}"
            found[name] = Parameter(0.0, label)
    return found


def is_for_sky(name: str) -> bool:
    """Tell whether a name is that of an instrument's parameter, or of a built-in foreground's."""
    instrument = r"A_planck|birefringence|(cal|angle)_.+|beam_.+_\d+|gamma_(corr|95|150|220)"
    built_in = parameters_of(list(BUILT_IN.values()), "TEB")
    return bool(re.fullmatch(instrument, name)) or name in built_in


def refuse_misplaced(
    name: str, tracers: Mapping[str, Tracer], letters: str, accepted: Collection[str]
) -> None:
    """Refuse the name of a parameter that is not `accepted`, if it is meant for a sky model."""
    maps = ", ".join(tracers) or "not named"
    everything = list(BUILT_IN.values())
    if name in parameters_of(everything, letters):
        needed = " and ".join(each for each in BUILT_IN if each in name)
        cure = f"Add {needed} to `foregrounds`, and give each map a frequency or a bandpass."
        raise InputError(f"{name} is a parameter of a foreground that is not listed. {cure}")
    polarised = re.fullmatch("birefringence|angle_.*", name) and "E" not in letters
    if polarised or name in parameters_of(everything, "TEB"):
        lacking = "temperature" if "E" in letters else "polarisation"
        raise InputError(f"{name} needs maps of {lacking}, and there are none. Take it out.")
    if re.fullmatch("gamma_(corr|95|150|220)", name):
        raise InputError(f"{name} moves bands, which only foregrounds feel. Take it out.")
    if (found := re.fullmatch(r"beam_(.*)_\d+", name)) and found[1] in tracers:
        modes = tracers[found[1]].beam_modes
        count = 0 if modes is None else len(modes)
        raise InputError(f"{name}: the beam of {found[1]} has {count} error modes, from 1.")
    if re.match("(cal|angle|beam)_", name):
        raise InputError(f"{name} names no map: the maps are {maps}. Check its spelling.")
    if re.match(f"(TT|TE|EE|BB|delta_).*({'|'.join(BUILT_IN)})", name):
        require_known([name], accepted, "the model of the foregrounds")
