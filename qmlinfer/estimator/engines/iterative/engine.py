"""The iterative engine: rounds of probes, until the Monte Carlo error is as small as asked."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._types import Array, Progress, StrPath
from ....errors import ConvergenceError
from ....parallel import Executor
from ....resources import serial_blas, thread_count, thread_map
from ....storage import fingerprint
from ...layout import Layout
from ..base import Engine, Filtered, Moments
from ..channel import Weighted
from . import workload
from .filter import IterativeFilter
from .footprint import Footprint
from .linear import LinearChannel
from .memo import Entry, Memo
from .probes import Probe, Prober
from .solver import Solver
from .statistics import summarise
from .system import System

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 10_000
# C^-1 knows enough of the sky once the rest adds less than this share to any field's variance.
_LEAK = 0.05
_FOR_LATER = ("starts", "enough", "controls")


class _Task(NamedTuple):
    """A solve of a map, or a probe. One with a `name` is remembered, under its `key`."""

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
        with serial_blas():
            if task.group is None:
                return self.prober((*task.job, earlier))._asdict()
            return self.filters[task.group].solve(task.job, earlier, self.prober.threads)


class IterativeEngine(Engine):
    """See `Estimator` for the options."""

    def __init__(
        self,
        channels: Sequence[LinearChannel],
        layout: Layout,
        plan: Any,
        accuracy: float,
        lmax_filter: int | None,
        seed: int,
        checkpoint: StrPath | None,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        super().__init__(channels, layout)
        self._planned = plan.seconds
        self._accuracy = accuracy
        self._limits = workload.filter_limits(layout, lmax_filter)
        self._seed = seed
        self._progress = progress or (lambda label, done, total: None)
        # Within one machine, threads share the maps where processes would each need a copy.
        self._ranks = executor if executor is not None and executor.distributed else None
        inputs = [{k: v for k, v in c.hashes.items() if k != "maps"} for c in channels]
        self._memo = Memo(checkpoint, fingerprint(inputs, channels[0].remove_below, seed))
        self._chosen: tuple[str, list[IterativeFilter]] = "", []

    def filter(self, group: slice, cov: Array) -> IterativeFilter:
        return self._filters(cov)[self.layout.groups.index(group)]

    def dof(self, group: slice, cov: Array) -> int:
        return self.filter(group, cov).dof

    def compress(
        self, layout: Layout, cov: Array, data: Sequence[Weighted]
    ) -> tuple[list[Filtered], Moments]:
        filters = self._filters(cov)
        prober = self._prober(layout, filters, cov)
        worker = _Worker(filters, prober)
        setup = fingerprint(cov, filters[0].lmax, self._accuracy)
        maps = list(self._map_tasks(data, setup))
        solved: list[dict[str, Array]] = []
        totals: dict[int, Probe] = {}
        rounds = 0
        wanted = 1
        while rounds < wanted:
            tasks = [*maps[len(solved) :], *self._probe_tasks(prober, range(rounds, wanted), setup)]
            for task, found in self._run(
                worker, tasks, "Probing F further" if rounds else "Probing F"
            ):
                if task.group is not None:
                    solved.append(found)
                else:
                    probe = Probe(**found | dict.fromkeys(_FOR_LATER, np.zeros(())))
                    earlier = totals.get(task.job[0])
                    totals[task.job[0]] = Probe(*map(np.add, earlier, probe)) if earlier else probe
            rounds = wanted
            moments, errors = summarise(prober, list(totals.values()), rounds)
            wanted = self._rounds_needed(rounds, errors.amplitude, errors.chi2)

        skies = len(data[0].chi2)
        filtered = [
            each.result(data[group], solved[index * skies : (index + 1) * skies])
            for index, (each, group) in enumerate(zip(filters, layout.groups, strict=True))
        ]
        of_maps = np.reshape([each["error"] for each in solved], (len(filters), skies)).max(axis=1)
        diagnostics = {
            "solver_error": math.hypot(
                np.mean([p.error for p in totals.values()]) / rounds, *of_maps
            ),
            "monte_carlo_error": errors.amplitude,
            "chi2_error": float(errors.chi2),
            "probes": rounds * prober.period,
            "iterations": int(sum(probe.iterations for probe in totals.values())),
            "lmax_filter": filters[0].lmax,
        }
        logger.info(
            "Solver error %(solver_error).2g sigma; Monte Carlo error %(monte_carlo_error).2g "
            "sigma, from %(probes)d probes",
            diagnostics,
        )
        return filtered, replace(moments, diagnostics=diagnostics)

    @cached_property
    def _footprint(self) -> Footprint:
        return Footprint([channel.obs for channel in self.channels], self.layout.crossed)

    def _filters(self, cov: Array) -> list[IterativeFilter]:
        """Return each group's C^-1, which knows no more of the sky than the errors need."""
        if (key := fingerprint(cov)) == self._chosen[0]:
            return self._chosen[1]
        self._chosen = "", []
        # Half of the solver's chi-squared is allowed to the maps, and half to the probes.
        tolerance = self._accuracy / math.sqrt(2 * len(self.layout.groups))
        for lmax in self._limits:
            filters = []
            for group in self.layout.groups:
                span = self.layout.span(group)
                solver = Solver(System(self.channels[group], cov[:, span, span], lmax))
                filters.append(IterativeFilter(solver, self.layout, self._footprint, tolerance))
            if lmax == self._limits[-1] or self._leak(filters, cov) < _LEAK:
                break
            logger.info("Too much of the sky leaks in from above l = %d: going further", lmax)
        self._chosen = key, filters
        return filters

    def _leak(self, filters: list[IterativeFilter], cov: Array) -> float:
        prober = replace(self._prober(self.layout, filters, cov), tolerance=0.3, threads=None)
        with serial_blas():
            # The last field is B, if there is one, and what leaks from E harms it most.
            return max(prober.leak(field) for field in {0, self.layout.mixing.shape[1] - 1})

    def _prober(self, layout: Layout, filters: list[IterativeFilter], cov: Array) -> Prober:
        period = workload.choose_period(layout, self._footprint)
        threads = None if self._ranks else max(thread_count() // period, 1)
        solvers = [each.solver for each in filters]
        tolerance = self._accuracy / math.sqrt(2)
        return Prober(layout, solvers, cov, self._footprint, period, self._seed, tolerance, threads)

    def _map_tasks(self, data: Sequence[Weighted], setup: str) -> Iterator[_Task]:
        for index, group in enumerate(self.layout.groups):
            skies = np.concatenate([each.alm for each in data[group]], axis=1)
            name = f"map-{fingerprint([c.hashes for c in self.channels[group]])[:12]}"
            for sky in skies:
                key = f"{fingerprint(sky, self.layout.limits, self._accuracy)} {setup}"
                yield _Task(name if len(skies) == 1 else "", key, index, sky)

    def _probe_tasks(self, prober: Prober, rounds: range, setup: str) -> Iterator[_Task]:
        layout = prober.layout
        shape = [layout.lmin, layout.lmax, layout.crossed, layout.mixing.shape[1], prober.period]
        values = fingerprint(setup, layout.mixing, layout.names)
        key = f"{fingerprint(shape, self._accuracy)} {values}"
        for draw in rounds:
            for offset in range(prober.period):
                yield _Task(f"probe-{offset}-{draw}", key, None, (offset, draw))

    def _run(
        self, worker: _Worker, tasks: list[_Task], label: str
    ) -> Iterator[tuple[_Task, dict[str, Array]]]:
        """Yield each task with its result, running only those not yet done."""
        done = [self._memo.key(task.name) == task.key for task in tasks]
        work = (
            (t, self._earlier(t)) for t, finished in zip(tasks, done, strict=True) if not finished
        )
        results = self._ranks.map(worker, work) if self._ranks else thread_map(worker, work)
        self._progress(label, 0, len(tasks))
        for count, (task, finished) in enumerate(zip(tasks, done, strict=True), start=1):
            found = self._memo.get(task.name).arrays if finished else next(results)
            if task.name and not finished:
                self._memo.put(task.name, Entry(task.key, found))
            self._progress(label, count, len(tasks))
            yield task, found
        list(results)  # lets the workers finish

    def _earlier(self, task: _Task) -> dict[str, Array] | None:
        """Return where the same task ended at another fiducial."""
        if self._memo.key(task.name).split()[:1] != task.key.split()[:1]:
            return None
        arrays = self._memo.get(task.name).arrays
        return {name: arrays[name] for name in _FOR_LATER if name in arrays}

    def _rounds_needed(self, rounds: int, amplitude: float, chi2: float) -> int:
        factor = max((amplitude / self._accuracy) ** 2, chi2 / (3 * self._accuracy))
        logger.debug("After %d rounds: amplitude %.3f, chi2 %.3f", rounds, amplitude, chi2)
        if factor <= 1:
            return rounds
        wanted = math.ceil(1.1 * rounds * factor)
        if wanted > _MOST_ROUNDS:
            raise ConvergenceError(
                f"the Monte Carlo error is {amplitude:.2g} sigma, and would take {wanted} rounds "
                f"of probes to reach {self._accuracy}. Use an exact engine, or less accuracy."
            )
        return min(wanted, 3 * rounds + 1)
