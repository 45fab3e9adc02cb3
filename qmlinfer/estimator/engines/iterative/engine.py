"""The iterative engine: rounds of probes, until the Monte Carlo error is as small as asked."""

import logging
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...._types import Array, ProgressChoice, StrPath
from ....errors import ConvergenceError
from ....parallel import Executor
from ....progress import reporting
from ....resources import serial_blas, thread_map
from ....storage import fingerprint
from ...layout import Layout
from ..base import Engine, Filtered, Moments
from ..channel import Weighted
from .coarse import coarse_coupling
from .filter import IterativeFilter
from .footprint import Footprint
from .linear import LinearChannel
from .memo import Entry, Memo
from .probes import Probe, Prober
from .probing import Probing
from .solver import Solver
from .statistics import Errors, summarise
from .system import System
from .workload import Workload

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 10_000
# C^-1 knows enough of the sky once the rest adds less than this share to any field's variance.
_LEAK = 0.02


@dataclass(frozen=True)
class Options:
    """See `Estimator`."""

    accuracy: float
    seed: int
    checkpoint: StrPath | None
    executor: Executor | None
    progress: ProgressChoice


class _Task(NamedTuple):
    """A probe, or the solve of one `group`'s map. One with a `name` is remembered by its `key`."""

    name: str
    key: str
    group: int | None
    job: Any


@dataclass(frozen=True, eq=False)
class _Worker:
    """Runs any task, here or on another MPI rank."""

    filters: Sequence[IterativeFilter]
    prober: Prober

    def __call__(self, work: tuple[_Task, dict[str, Array] | None]) -> dict[str, Array]:
        task, earlier = work
        if task.group is None:
            offset, round_ = task.job
            return Probing(self.prober, offset, round_, earlier).run()
        return self.filters[task.group].solve(task.job, earlier)


class _LeakError(Exception):
    """Too much of the sky that C^-1 does not know of leaks into the rows."""


class IterativeEngine(Engine):
    def __init__(
        self,
        channels: Sequence[LinearChannel],
        layout: Layout,
        workload: Workload,
        options: Options,
    ) -> None:
        super().__init__(channels, layout, options.progress)
        self._options = options
        self._workload = workload
        self._limits = list(workload.limits)
        tapered = [lmax - layout.lmax for lmax in self._limits[-1:] if lmax < layout.lmax_signal]
        for channel, gap in product(channels, tapered):
            channel.taper(gap)
        # Within one machine, threads share the maps where processes would each need a copy.
        executor = options.executor
        self._ranks = executor if executor is not None and executor.distributed else None
        inputs = [{k: v for k, v in c.hashes.items() if k != "maps"} for c in channels]
        setup = fingerprint(inputs, channels[0].remove_below, options.seed, *tapered)
        self._memo = Memo(options.checkpoint, setup)
        self._lmax = self._limits[-1]  # of C^-1, until a compression has found what is enough

    def filter(self, group: slice, cov: Array) -> IterativeFilter:
        span = self.layout.span(group)
        solver = Solver(System(self.channels[group], cov[:, span, span], self._lmax))
        # Half of the solver's chi-squared is allowed to the maps, and half to the probes.
        tolerance = self._options.accuracy / math.sqrt(2 * len(self.layout.groups))
        return IterativeFilter(solver, self.layout, self._footprint, tolerance)

    def compress(
        self, layout: Layout, cov: Array, data: Sequence[Weighted]
    ) -> tuple[list[Filtered], Moments]:
        while True:
            self._lmax = self._limits[0]
            try:
                return self._compress(layout, cov, data)
            except _LeakError as error:
                logger.info("%s, so C^-1 takes in more of it", error)
                del self._limits[0]

    @cached_property
    def _footprint(self) -> Footprint:
        return Footprint(self.channels, self.layout.crossed)

    def _compress(
        self, layout: Layout, cov: Array, data: Sequence[Weighted]
    ) -> tuple[list[Filtered], Moments]:
        accuracy = self._options.accuracy
        filters = [self.filter(group, cov) for group in layout.groups]
        period = self._footprint.period(layout)
        solvers = [each.solver for each in filters]
        options = period, self._options.seed, accuracy / math.sqrt(2), self._coarse(cov)
        worker = _Worker(filters, Prober(layout, solvers, cov, self._footprint, *options))

        values = fingerprint(cov, self._lmax)
        tasks = list(self._map_tasks(data, values))
        solved: list[dict[str, Array]] = []
        totals: dict[int, Probe] = {}
        rounds = 0
        wanted = 1
        while rounds < wanted:
            tasks += self._probe_tasks(worker.prober, range(rounds, wanted), values)
            label = "Probing F further" if rounds else "Probing F"
            with closing(self._run(worker, tasks, label)) as results:
                for task, found in results:
                    if task.group is not None:
                        solved.append(found)
                        continue
                    probe = Probe(*(found[name] for name in Probe._fields))
                    self._check_leak(probe)
                    self._workload.watch(wanted * period, int(probe.iterations), self._lmax)
                    total = totals.get(task.job[0])
                    totals[task.job[0]] = Probe(*map(np.add, total, probe)) if total else probe
            tasks = []
            rounds = wanted
            moments, errors = summarise(worker.prober, list(totals.values()), rounds)
            wanted = self._rounds_needed(rounds, errors)
            self._workload.watch(wanted * period, int(totals[0].iterations) // rounds, self._lmax)

        skies = len(data[0].chi2)
        filtered = [
            each.result(data[group], solved[index * skies : (index + 1) * skies])
            for index, (each, group) in enumerate(zip(filters, layout.groups, strict=True))
        ]
        of_maps = np.reshape([each["error"] for each in solved], (len(filters), skies)).max(axis=1)
        of_probes = np.mean([probe.error for probe in totals.values()]) / rounds
        diagnostics = {
            "solver_error": math.hypot(of_probes, *of_maps),
            "monte_carlo_error": errors.octave,
            "probes": rounds * period,
            "iterations": int(sum(probe.iterations for probe in totals.values())),
            "lmax_filter": self._lmax,
        }
        logger.info(
            "Solver error %(solver_error).2g sigma; Monte Carlo error %(monte_carlo_error).2g "
            "sigma, from %(probes)d probes",
            diagnostics,
        )
        return filtered, replace(moments, diagnostics=diagnostics)

    def _coarse(self, cov: Array) -> Array | None:
        first, *others = self.channels
        if others or first.filtering or first.approximates_noise or self.layout.lmin > 15:
            return None
        return coarse_coupling(first, cov)

    def _check_leak(self, probe: Probe) -> None:
        if probe.leak > _LEAK and self._lmax < self._limits[-1]:
            raise _LeakError(
                f"The sky above l = {self._lmax} adds {probe.leak:.0%} to the variance"
            )

    def _map_tasks(self, data: Sequence[Weighted], values: str) -> Iterator[_Task]:
        for index, group in enumerate(self.layout.groups):
            skies = np.concatenate([each.alm for each in data[group]], axis=1)
            hashes = [channel.hashes for channel in self.channels[group]]
            name = f"map-{fingerprint(*hashes)[:12]}" if len(skies) == 1 else ""
            for sky in skies:
                task = fingerprint(sky, self.layout.limits, self._options.accuracy, self._lmax)
                yield _Task(name, f"{task} {values}", index, sky)

    def _probe_tasks(self, prober: Prober, rounds: range, values: str) -> Iterator[_Task]:
        layout = prober.layout
        shape = layout.lmin, layout.lmax, layout.crossed, layout.mixing.shape, prober.period
        task = fingerprint(shape, self._options.accuracy, self._lmax)
        key = f"{task} {fingerprint(values, layout.mixing, layout.names)}"
        for round_ in rounds:
            for offset in range(prober.period):
                yield _Task(f"round-{round_}-probe-{offset}", key, None, (offset, round_))

    def _run(
        self, worker: _Worker, tasks: list[_Task], label: str
    ) -> Generator[tuple[_Task, dict[str, Array]]]:
        """Yield each task with its result, running only those not yet done."""
        done = {task.name for task in tasks if self._memo.key(task.name) == task.key}
        work = (
            (task, self._memo.start_for(task.name, task.key))
            for task in tasks
            if task.name not in done
        )
        results: Any = self._ranks.map(worker, work) if self._ranks else thread_map(worker, work)
        with reporting(self.progress) as report, serial_blas(), closing(results):
            report(label, 0, len(tasks))
            for count, task in enumerate(tasks, start=1):
                found = self._memo.get(task.name).arrays if task.name in done else next(results)
                if task.name and task.name not in done:
                    self._memo.put(task.name, Entry(task.key, found))
                report(label, count, len(tasks))
                yield task, found

    def _rounds_needed(self, rounds: int, errors: Errors) -> int:
        accuracy = self._options.accuracy
        logger.debug("After %d rounds of probes: %s", rounds, errors)
        if (excess := errors.excess(accuracy)) <= 1:
            return rounds
        wanted = math.ceil(1.1 * rounds * excess)
        if wanted > _MOST_ROUNDS:
            raise ConvergenceError(
                f"an accuracy of {accuracy} would take {wanted} rounds of probes, as the rows "
                "measure so few modes. Use an exact engine, wider bands, or a larger accuracy."
            )
        return min(wanted, 4 * rounds)
