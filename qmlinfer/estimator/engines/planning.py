"""What each engine would cost, and which to use."""

from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError
from ...resources import available_memory, format_bytes, require_memory, thread_count
from ...sky.matrices import DenseMatrix
from ...sky.observation import Observation

ENGINES = ("harmonic", "pixel", "iterative")

# Rates of one ordinary core. They are fixed, so that `auto` chooses alike on every machine with
# the memory for it.
_FLOPS = 40e9
_EXACT_PATIENCE = 240.0  # core-seconds worth spending for an exact answer
_PAIRS_PER_SOLVE = 60
_SOLVES = 33


class Plan(NamedTuple):
    """An engine, its memory in bytes, its rough time on this machine, and why it was chosen."""

    engine: str
    bytes: float
    seconds: float
    reason: str = ""

    def __str__(self) -> str:
        time = f"{self.seconds:.2g} s" if self.seconds < 90 else f"{self.seconds / 60:,.0f} min"
        return f"{self.engine} engine ({self.reason}): {format_bytes(self.bytes)}, about {time}"


def choose_plan(
    observations: Sequence[Observation], lmax: int, lmax_signal: int, removed: int, engine: str
) -> Plan:
    """Return the plan for `engine`, or the best one for "auto"; refuse one that cannot fit."""
    if engine not in ("auto", *ENGINES):
        raise InputError(f"engine must be auto, {', '.join(ENGINES)}; not {engine!r}.")
    dense = any(isinstance(obs.covariance, DenseMatrix) for obs in observations)
    if engine == "iterative" and dense:
        raise InputError("the iterative engine needs per-pixel noise: use harmonic or pixel.")
    names = ENGINES[:2] if dense else ENGINES
    plans = {name: _plan(name, observations, lmax, lmax_signal, removed) for name in names}
    free = available_memory()
    fitting = [plan for plan in plans.values() if plan.bytes <= free]

    if engine != "auto":
        plan = plans[engine]._replace(reason="as asked")
    elif not fitting:
        plan = min(plans.values(), key=lambda plan: plan.bytes)
    else:
        exact = [plan for plan in fitting if plan.engine != "iterative"]
        quick = [plan for plan in exact if plan.seconds * thread_count() < _EXACT_PATIENCE]
        plan = min(quick or fitting, key=lambda plan: plan.seconds)
        slow = f"the exact engines are too {'slow' if exact else 'large'}"
        plan = plan._replace(reason="the cheapest exact one" if plan in exact else slow)

    other = [f"use engine: {each.engine} ({format_bytes(each.bytes)})" for each in fitting]
    cures = [*other, "lower lmax_signal", "downgrade the map"]
    job = f"the {plan.engine} engine with lmax_signal = {lmax_signal}"
    require_memory(plan.bytes, job, f"Either {', or '.join(cures)}.")
    return plan


def pair_seconds(obs: Observation, lmax: int) -> float:
    """Return the core-seconds of one synthesis and its adjoint."""
    cost = 8e-11 * len(obs.sphere.theta) * lmax**2 + 2.5e-8 * obs.sphere.npix + 3e-4
    return cost * {"T": 1, "QU": 3, "TQU": 4}[obs.stokes]


def _plan(
    engine: str, observations: Sequence[Observation], lmax: int, lmax_signal: int, removed: int
) -> Plan:
    fields, crossed = len(observations[0].fields), len(observations) > 1
    modes, low = fields * (lmax_signal + 1.0) ** 2, fields * (lmax + 1.0) ** 2
    high, spectra = modes - low, fields * (fields + 1) / 2
    numbers, flops, seconds = 5 * spectra**2 * lmax * lmax_signal, 0.0, 0.0
    for obs in observations:
        pixels, nuisance = float(obs.mask.sum()), removed + len(obs.templates)
        numbers += 5 * obs.mask.size + nuisance * (3 * pixels + modes)
        flops += 8 * pixels * nuisance**2
        seconds += (1 + nuisance) * pair_seconds(obs, lmax_signal)
        if engine == "harmonic":
            numbers += low**2 + low * high + high**2 + max(low * high - high**2, 0)
            numbers += 12 * thread_count() * modes * lmax_signal
            flops += modes**3 / 3 + 2 * low**3 / 3 + high * low * (high + 2 * low)
            if isinstance(obs.covariance, DenseMatrix):
                numbers += modes**2 + 2 * modes * pixels + 3 * pixels**2
                flops += pixels**3 + 2 * modes * pixels * (modes + pixels)
        elif engine == "pixel":
            numbers += 2.3 * modes * pixels + max(pixels**2, low * modes)
            flops += pixels**3 / 3 + 2 * modes * pixels**2 + pixels * low * (low + 2 * high)
        else:
            solves = _SOLVES * fields * (1 + crossed)
            numbers += thread_count() * (3 * obs.mask.size + 24 * modes) + solves * modes / 2 + 4e7
            numbers += 3 * obs.mask.size  # the controls
            seconds += solves * _PAIRS_PER_SOLVE * pair_seconds(obs, lmax_signal)
    if crossed and engine != "iterative":
        numbers += 4 * low * modes
        flops += 2 * low**2 * modes
    return Plan(engine, 8 * numbers, (seconds + flops / _FLOPS) / thread_count())
