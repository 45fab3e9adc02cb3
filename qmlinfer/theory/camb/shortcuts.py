"""What makes runs of CAMB cheaper, and the models for which that is known to be safe.

``python -m benchmarks.camb_accuracy`` measures the error that they leave across a posterior.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..._types import Array
from .runs import Run
from .vocabulary import PRIMORDIAL, USUAL

_LCDM = PRIMORDIAL | {"ombh2", "omch2", "H0", "thetastar", "cosmomc_theta", "theta_MC_100", "tau"}
_HIGHEST_L = 1100

# The error of these is smooth in the parameters, so the run at the anchor takes it off. Lensing
# stays non-linear: without that, BB would drift by 0.5% across Planck's posterior.
COARSE = {
    "Accuracy.NonlinSourceBoost": 0.4,
    "Accuracy.TimeStepBoost": 0.5,
    "Accuracy.IntTolBoost": 0.5,
    "Accuracy.SourcekAccuracyBoost": 0.7,
    "Accuracy.IntkAccuracyBoost": 0.7,
}
_COARSE_ERROR = 5e-4

# Level 2 in half the time, with TT and EE as accurate and twice the error in BB.
THRIFTY_LEVEL = 2
THRIFTY = {
    "lmax": 2500,
    "lens_potential_accuracy": 4,
    "Accuracy.NonlinSourceBoost": 2 / 3,
    "Accuracy.IntTolBoost": 2 / 3,
}

LEAST_TAU = 0.01
_TAU_STEP = 0.1  # in ln tau

# Transfer functions hold the non-linear correction of the primordial spectrum that they were made
# with. These are the measured slopes of what that leaves out of ln BB, the same to 20% at every l.
_PER_LOG_AMPLITUDE = 0.05
_PER_TILT = -0.09
RELENSED = PRIMORDIAL - {"nrun", "nrunrun"}


def suit(given: Mapping[str, Any], free: Collection[str], lmax: int) -> bool:
    """Return whether this is flat LCDM, perhaps with tensors, with no settings and modest l."""
    changed = {n for n, value in given.items() if n not in USUAL or value != USUAL[n].value}
    return lmax <= _HIGHEST_L and changed | set(free) <= _LCDM


def error_bound(usual: Mapping[str, Array], level: int, *, anchored: bool) -> dict[str, Array]:
    """Return the `usual` bounds on the fractional errors, with what the shortcuts add."""
    if not anchored:
        return {name: bound + _COARSE_ERROR for name, bound in usual.items()}
    return {**usual, "BB": usual["BB"] * (2 if level == THRIFTY_LEVEL else 1)}


def across_tau(run_at: Callable[[float], Run], tau: float) -> Run:
    """Return the cubic through the runs at the four nearest of a fixed grid of optical depths."""
    place = math.log(tau / USUAL["tau"].value) / _TAU_STEP
    nodes = math.floor(place) + np.arange(-1, 3)
    weights = [math.prod((place - j) / (i - j) for j in nodes if j != i) for i in nodes]
    runs = [run_at(USUAL["tau"].value * math.exp(_TAU_STEP * node)) for node in nodes]

    def blend(values: list[Any]) -> Any:
        # As differences, so that what does not depend on tau stays the same to the last bit.
        return values[1] + sum(w * (x - values[1]) for w, x in zip(weights, values, strict=True))

    scalar = blend([run.scalar for run in runs])
    tensor = blend([run.tensor for run in runs])
    derived = {name: blend([run.derived[name] for run in runs]) for name in runs[0].derived}
    return Run(scalar, tensor, derived)


def relensed(run: Run, named: Mapping[str, Any], kept: Mapping[str, Any]) -> Run:
    """Return a run on the transfer functions of `kept`, with BB as if it had had its own."""
    amplitude = math.log(named["As"] / kept["As"])
    tilt = named["ns"] - kept["ns"]
    scalar = run.scalar.copy()
    scalar[2] *= math.exp(_PER_LOG_AMPLITUDE * amplitude + _PER_TILT * tilt)
    return run._replace(scalar=scalar)
