"""What each engine would cost, and which to use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...display import Table
from ...errors import InputError
from ...resources import available_memory, format_bytes, require_memory, thread_count
from ...sky.matrices import DenseMatrix
from ...sky.observation import Observation
from ..layout import Layout
from .iterative import workload

ENGINES = ("harmonic", "pixel", "iterative")

# Rates of one ordinary core. They are fixed, so that `auto` chooses alike on every machine with
# the memory for it.
_FLOPS = 40e9
_PAIRS_OF_PIXELS = 1e7  # a second, through one correlation function
_EXACT_PATIENCE = 240.0  # core-seconds worth spending for an exact answer


class Plan(NamedTuple):
    """An engine, its memory in bytes, its rough time on this machine, and why it was chosen."""

    engine: str
    bytes: float
    seconds: float
    reason: str = ""

    def __str__(self) -> str:
        time = workload.format_seconds(self.seconds)
        return f"{self.engine} engine ({self.reason}): {format_bytes(self.bytes)}, about {time}"

    def _repr_html_(self) -> str:
        cost = [format_bytes(self.bytes), workload.format_seconds(self.seconds)]
        header = ["engine", "why", "memory", "rough time"]
        return Table("Plan", header, [[self.engine, self.reason, *cost]]).html()


class _Cost(NamedTuple):
    """The numbers held in memory at once, the operations on matrices, and other core-seconds."""

    numbers: float
    flops: float = 0.0
    seconds: float = 0.0


def choose_plan(work: workload.Workload, removed: int, engine: str) -> Plan:
    """Return the plan for `engine`, or the best one for "auto"; refuse one that cannot fit."""
    if engine not in ("auto", *ENGINES):
        raise InputError(f"engine must be auto, {', '.join(ENGINES)}; not {engine!r}.")
    observations = work.observations
    layout = work.layout
    workload.check_options(layout, work.accuracy, work.lmax_filter, engine in ("auto", "iterative"))
    costs = {"harmonic": _harmonic(observations, layout), "pixel": _pixel(observations, layout)}
    dense = any(isinstance(obs.covariance, DenseMatrix) for obs in observations)
    if dense and engine == "iterative":
        raise InputError("the iterative engine needs per-pixel noise: use harmonic or pixel.")
    shared = _shared(observations, layout, removed)
    plans = {name: _plan(name, [cost, shared]) for name, cost in costs.items()}
    free = available_memory()
    wanted = [plan for plan in plans.values() if engine in ("auto", plan.engine)]
    if not (dense or any(plan.bytes <= free and _is_quick(plan) for plan in wanted)):
        plans["iterative"] = _plan("iterative", [_Cost(work.numbers, 0, work.seconds), shared])
    fitting = [plan for plan in plans.values() if plan.bytes <= free]

    if engine != "auto":
        plan = plans[engine]._replace(reason="as asked")
    elif not fitting:
        plan = min(plans.values(), key=lambda plan: plan.bytes)
    else:
        exact = [plan for plan in fitting if plan.engine != "iterative"]
        quick = [plan for plan in exact if _is_quick(plan)]
        plan = min(quick or fitting, key=lambda plan: plan.seconds)
        slow = f"the exact engines are too {'slow' if exact else 'large'}"
        plan = plan._replace(reason="the cheapest exact one" if plan in exact else slow)

    other = [f"use engine: {each.engine} ({format_bytes(each.bytes)})" for each in fitting]
    cures = [*other, "use wider bands", "lower lmax_signal", "downgrade the map"]
    job = f"the {plan.engine} engine with lmax_signal = {layout.lmax_signal}"
    require_memory(plan.bytes, job, f"Either {', or '.join(cures)}.")
    return plan


def _is_quick(plan: Plan) -> bool:
    return plan.seconds * thread_count() < _EXACT_PATIENCE


def _plan(engine: str, costs: Sequence[_Cost]) -> Plan:
    numbers, flops, seconds = np.sum(costs, axis=0).tolist()
    return Plan(engine, 8 * numbers, (seconds + flops / _FLOPS) / thread_count())


def _shared(observations: Sequence[Observation], layout: Layout, removed: int) -> _Cost:
    """Return what every engine spends: on the result, the maps, and the modes to remove."""
    columns = len(layout.sky.spectra) * layout.lmax_signal
    costs = [_Cost(layout.size * (3.0 * columns + 4 * layout.size))]
    for obs in observations:
        pixels = float(obs.mask.sum())
        modes = len(obs.fields) * (layout.lmax_signal + 1.0) ** 2
        nuisance = removed * ("T" in obs.fields) + len(obs.templates)
        numbers = 5 * obs.mask.size + nuisance * (3 * pixels + modes)
        seconds = (1 + nuisance) * workload.pair_seconds(obs, layout.lmax_signal)
        costs.append(_Cost(numbers, 8 * pixels * nuisance**2, seconds))
    return _Cost(*np.sum(costs, axis=0))


def _harmonic(observations: Sequence[Observation], layout: Layout) -> _Cost:
    fields = len(layout.letters)
    modes = fields * (layout.lmax_signal + 1.0) ** 2
    low = fields * (layout.lmax + 1.0) ** 2
    high = modes - low
    costs = [_gram(obs, modes, layout.lmax_signal) for obs in observations]
    if layout.crossed or layout.maps == 1:
        numbers = low**2 + low * high + high**2 + max(low * high - high**2, 0)
        flops = modes**3 / 3 + 2 * low**3 / 3 + high * low * (high + 2 * low)
        costs += [
            _Cost(numbers + 5 * fields**4 * layout.lmax * layout.lmax_signal, flops)
        ] * layout.maps
    if layout.maps == 1:
        return _Cost(*np.sum(costs, axis=0))

    rows = layout.mixing.shape[1] * ((layout.lmax + 1.0) ** 2 - layout.lmin**2)
    columns = layout.maps * modes
    widest = max(layout.mixing.shape[1] * 2 * layout.lmax, 600)
    sums = rows * columns * layout.mixing.size
    costs.append(_Cost(8 * widest * columns, sums, 1e-8 * rows * columns))
    if layout.crossed:
        costs.append(_Cost((layout.maps + 2) * low * modes, 2 * rows * columns * low + sums))
    else:
        components = min(layout.maps, 3) * modes  # the CMB, dust and synchrotron
        flops = components**3 / 3 + 2 * rows * (components**2 + columns * modes)
        costs.append(_Cost(components**2 + (layout.maps + 2) * modes**2, flops))
    return _Cost(*np.sum(costs, axis=0))


def _gram(obs: Observation, modes: float, lmax: int) -> _Cost:
    """Return the cost of R^T N^-1 R."""
    pixels = float(obs.mask.sum())
    costs = [_Cost(12 * thread_count() * modes * lmax)]
    if (obs.filtering and obs.filtering.noise) or isinstance(obs.covariance, DenseMatrix):
        numbers = modes**2 + 2 * modes * pixels + 3 * pixels**2
        costs.append(_Cost(numbers, pixels**3 + 2 * modes * pixels * (modes + pixels)))
    if obs.red:
        costs.append(_Cost(4 * modes**2, 7 * modes**3 / 3))
    if obs.filtering:
        drawn = float(obs.filtering.drawn.sum())
        flops = 2 * modes * (modes * pixels + 10 * obs.filtering.matrix.size)
        red = modes * workload.pair_seconds(obs, lmax) * bool(obs.red)
        costs.append(_Cost(modes * (modes + pixels + 2 * drawn), flops, red))
    return _Cost(*np.sum(costs, axis=0))


def _pixel(observations: Sequence[Observation], layout: Layout) -> _Cost:
    fields = len(layout.letters)
    functions = {"T": 1, "EB": 2, "TEB": 5}[layout.letters]
    observed = np.array([obs.mask.sum() for obs in observations], dtype=float)
    drawn = [obs.filtering.drawn if obs.filtering else obs.mask for obs in observations]
    points = float(sum(mask.any(axis=0).sum() for mask in drawn))
    sky = fields * points
    squares = np.sum(observed**2) if layout.crossed else observed.sum() ** 2
    rows = layout.mixing.shape[1]

    # A band's root has as many columns as the patch holds of its modes, and of those near it.
    cover = max(obs.sky_fraction.max() for obs in observations)
    reach = 5 / np.sqrt(cover)
    first, last = layout.limits.T
    blurred = cover * ((last + 1 + reach) ** 2 - np.maximum(first - reach, 0) ** 2)
    ranks = np.minimum(np.minimum((last + 1) ** 2 - first**2, 2 * blurred), sky)

    products = rows * (rows + 1) / 2 * (1 + 1 / layout.maps if layout.crossed else 1)
    per_column = 2 * rows * squares * (1 + layout.crossed) + (1 + 2 * products) * sky**2
    flops = squares * observed.max() * (1 + 2 * (not layout.crossed) * (layout.maps - 1)) / 3
    passes = len(ranks) * (1 + 2 * products) + 2
    numbers = squares + 3.5 * sky**2 + 3 * points**2 * (fields > 1) + 4 * rows * sky * ranks.max()
    numbers += min(fields * observed.sum() * ranks.sum(), 1.25e8)
    seconds = passes * functions * points**2 / 2 / _PAIRS_OF_PIXELS
    return _Cost(numbers, flops + per_column * ranks.sum(), seconds)
