"""CAMB's levels of accuracy: their settings, and how wrong each may be."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._types import Array

# The rms fractional error of C_l at each level. Those of levels 0 to 2 are measured against level
# 3 by `python -m benchmarks.camb_accuracy`; that of level 3 is taken as half that of level 2.
_ERRORS = (5e-4, 5e-4, 1e-4, 5e-5)
FINEST = len(_ERRORS) - 1

_SAMPLING = "Accuracy.IntkAccuracyBoost"
# CAMB's own values of the further settings that can lower its accuracy.
_DEFAULTS = {
    "lens_output_margin": 200,
    "k_eta_fac": 2.5,
    "lens_k_eta_reference": 18000,
    "Accuracy.AccuratePolarization": True,
    "Accuracy.AccurateReionization": True,
}


def level_settings(level: int, lmax: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings for spectra up to `lmax`, except for any that the user has `given`."""
    settings = _settings(level, lmax, given.get("lmax")) | dict(given)
    return settings | {"lmax": max(settings["lmax"], lmax)}


def smoothing(level: int) -> dict[str, Any]:
    """Return the settings that keep the spectra of a curved universe smooth in its parameters.

    Curvature shifts the wavenumbers of CAMB's integral over k, whose error is then noise.
    """
    return {_SAMPLING: 1 + level} if level else {}


def lifted(level: int, lmax: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `given` settings that fall short of a level, at the level's values."""
    least = _DEFAULTS | _settings(level, lmax, None)
    least |= {name: least.get(name.split(".")[-1], 1) for name in given if name.endswith("Boost")}
    return {name: value for name, value in least.items() if given.get(name, value) < value}


def error_bound(level: int, lmax: int, *, anchored: bool) -> dict[str, Array]:
    """Return roughly the most that each C_l can be wrong by, as a fraction.

    Away from the anchor that includes all of what the accurate run corrects, which is lensing.
    """
    ell = np.arange(lmax + 1)
    floor = np.full(lmax + 1, _ERRORS[level])
    if anchored and level:
        return dict.fromkeys(("TT", "EE", "BB", "TE"), floor)
    lensing = floor + 3e-3 * (ell / 1000) ** 2
    return {"TT": lensing, "EE": lensing, "BB": floor + 0.1, "TE": lensing}


def _settings(level: int, lmax: int, chosen: int | None) -> dict[str, Any]:
    """Return a level's settings, to go with the lmax that the user has `chosen`, if any."""
    # Lensing brings power from far above into every l, so CAMB goes well beyond the data.
    least, margin = [(1000, 0), (2500, 1000), (3500, 1500), (4000, 2000)][level]
    top = max(least, lmax + margin) if chosen is None else max(chosen, lmax)
    tensors = max(600, lmax + 100)
    settings: dict[str, Any] = {"lmax": top, "max_l_tensor": tensors}
    if level == 0:
        lensing = max(1, top / 1500)
        return settings | {"lens_potential_accuracy": lensing, "max_eta_k_tensor": 2 * tensors}
    lensing = max(4, (top - 1500) / 500) * [1, 1.5, 2.4][level - 1]
    settings |= {"lens_potential_accuracy": lensing, "max_eta_k_tensor": 5 * level * tensors}
    if level > 1:
        boost = (level + 1) / 2
        settings |= {"AccuracyBoost": boost, "lAccuracyBoost": boost, "lSampleBoost": 2}
    return settings
