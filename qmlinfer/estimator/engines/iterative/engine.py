"""The iterative engine: rounds of probes, until the Monte Carlo error is as small as asked."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...._types import Array, Progress, StrPath
from ....errors import ConvergenceError, InputError
from ....linalg import potrf
from ....parallel import Executor
from ....resources import thread_map
from ....sky.modes import per_mode
from ....storage import fingerprint
from ..base import Engine, Filter, Filtered, Moments
from ..channel import Channel, Weighted
from ..coupling import contract
from .controls import control_weights, take_off_controls
from .memo import Entry, Memo
from .probes import Probe, Prober, average, choose_period, coupling_kernel, schedule, share_out
from .solver import Solver

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 10_000


class IterativeFilter(Filter):
    """C^-1 by conjugate gradients. `error` is the largest it has left in y, in sigma."""

    def __init__(self, channel: Channel, cov: Array, tolerance: float, memo: Memo) -> None:
        self.channel, self.solver, self.error = channel, Solver(channel, cov), 0.0
        self._tolerance, self._memo, self._key = tolerance, memo, fingerprint(cov, tolerance)

    def apply(self, data: Weighted) -> Filtered:
        filtered, explained = self._solve(data.alm)
        scale = per_mode((self.solver.norm * self.channel.transfer).T)
        return Filtered(filtered * scale, data.chi2 - explained)

    def filtered_maps(self, maps: Array) -> Array:
        sky = self.solver.sky(self._solve(self.channel.weighted(maps).alm)[0])
        return self.channel.weigh(maps - self.channel.sphere.synthesis(sky))

    def _solve(self, weighted: Array) -> tuple[Array, Array]:
        if len(weighted) == 1:
            found = [self._solve_remembered(weighted[0])]
        else:
            solutions = thread_map(
                lambda w: self.solver.solve(w, self._tolerance, None, 1), weighted
            )
            found = [solution._asdict() for solution in solutions]
        self.error = max(self.error, *(float(each["error"]) for each in found))
        return np.array([f["filtered"] for f in found]), np.array([f["explained"] for f in found])

    def _solve_remembered(self, weighted: Array) -> dict[str, Any]:
        name, norm = f"map-{fingerprint(self.channel.hashes)[:12]}", per_mode(self.solver.norm.T)
        data = fingerprint(weighted)
        entry, start = self._memo.get(name), None
        if entry is not None and entry.key == data + self._key:
            return entry.arrays
        if entry is not None and entry.key.startswith(data):
            # C^-1 x goes as norm^2 when the fiducial changes, and so this goes as norm.
            start = entry.arrays["filtered"] * norm / per_mode(entry.arrays["norm"].T)
        solution = self.solver.solve(weighted, self._tolerance, start)
        arrays = {key: np.asarray(value) for key, value in solution._asdict().items()}
        self._memo.put(name, Entry(data + self._key, arrays | {"norm": self.solver.norm}))
        return arrays


class IterativeEngine(Engine):
    """See `Estimator` for the options."""

    def __init__(
        self,
        channels: Sequence[Channel],
        lmax: int,
        accuracy: float,
        seed: int,
        checkpoint: StrPath | None,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        if not 1e-3 <= accuracy <= 1:
            raise InputError(
                f"accuracy must be from 0.001 to 1, in units of sigma, not {accuracy}."
            )
        super().__init__(channels, lmax)
        self._accuracy, self._seed = accuracy, seed
        self._progress = progress or (lambda label, done, total: None)
        # Within one machine, threads share the maps where processes would each need a copy.
        self._ranks = executor if executor is not None and executor.distributed else None
        inputs = [{k: v for k, v in c.hashes.items() if k != "maps"} for c in channels]
        self._memo = Memo(checkpoint, fingerprint(inputs, channels[0].remove_below, seed))

    def filter(self, channel: Channel, cov: Array) -> IterativeFilter:
        # Half of the solver's chi-squared is allowed to the maps, and half to the probes.
        tolerance = self._accuracy / math.sqrt(2 * len(self.channels))
        return IterativeFilter(channel, cov, tolerance, self._memo)

    @cached_property
    def _kernel(self) -> Array:
        return coupling_kernel(self.channels)

    def moments(self, filters: Sequence[IterativeFilter], cov: Array) -> Moments:
        period = choose_period(self._kernel)
        solves = period * self.channels[0].fields * len(filters) ** 2
        tolerance, threads = self._accuracy / math.sqrt(2 * solves), None if self._ranks else 1
        solvers, controls = [f.solver for f in filters], control_weights(self.channels)
        prober = Prober(solvers, cov, controls, period, self._seed, tolerance, threads)

        found: list[list[Probe]] = [[] for _ in range(period)]
        rounds, wanted = 0, 1
        while rounds < wanted:
            for offset, probe in self._run(prober, range(rounds, wanted)):
                found[offset].append(probe)
            probes = [average(repeats) for repeats in found]
            sums = np.sum([p.traces for p in probes], 0), np.sum([p.noise for p in probes], 0)
            mean, variance = np.array(take_off_controls(*sums, prober.scale))[..., : self.lmax + 1]
            powers = np.array([probe.powers for probe in probes])
            response, covariance, scatter = self._matrices(prober, powers)
            error = _monte_carlo_error(variance, np.einsum("slsl->sl", covariance))
            rounds, wanted = wanted, math.ceil(wanted * (error / self._accuracy) ** 2)
            if wanted > _MOST_ROUNDS:
                raise ConvergenceError(
                    f"the Monte Carlo error is {error:.2g} sigma, and would take {wanted} rounds "
                    f"of probes to reach {self._accuracy}. Use an exact engine, or less accuracy."
                )

        diagnostics = {
            "solver_error": math.hypot(*(p.error for p in probes), *(f.error for f in filters)),
            "monte_carlo_error": error,
            "probes": sum(map(len, found)),
            "iterations": int(sum(probe.iterations for probe in probes)),
        }
        logger.info(
            "Solver error %(solver_error).2g sigma; Monte Carlo error %(monte_carlo_error).2g "
            "sigma, from %(probes)d probes",
            diagnostics,
        )
        covariance, raised = _safe_covariance(covariance, variance, scatter)
        doubt = (
            f"{raised} modes of F are lost in the noise of the probes, as on a small sky. Fitted "
            "parameters hold, but chi^2, its degrees of freedom and narrow band powers do not. "
            "Use wide bands, a smaller accuracy, or an exact engine."
        )
        return Moments(mean, response, covariance, diagnostics, [doubt] if raised else [])

    def _run(self, prober: Prober, rounds: range) -> Iterator[tuple[int, Probe]]:
        """Yield these rounds' probes with their offsets, running only those not yet done."""
        key = fingerprint(prober.cov, prober.tolerance)
        label = "Probing F further" if rounds.start else "Probing F"
        for count, round_ in enumerate(rounds):
            draws = schedule(round_, prober.period)
            names = [f"probe-{offset}-{draw}" for offset, draw in draws]
            entries = [self._memo.get(name) for name in names]
            jobs = [
                (*draw, entry and entry.arrays["solutions"])
                for draw, entry in zip(draws, entries, strict=True)
                if entry is None or entry.key != key
            ]
            results = self._ranks.map(prober, jobs) if self._ranks else thread_map(prober, jobs)
            self._progress(label, count * len(draws), len(rounds) * len(draws))
            for index, entry in enumerate(entries):
                if entry is None or entry.key != key:
                    entry = Entry(key, next(results)._asdict())
                    self._memo.put(names[index], entry)
                self._progress(label, count * len(draws) + index + 1, len(rounds) * len(draws))
                yield draws[index][0], Probe(**entry.arrays)._replace(solutions=np.empty(0))
            list(results)  # lets the workers finish

    def _matrices(self, prober: Prober, powers: Array) -> tuple[Array, Array, Array]:
        """Return the response, the covariance, and a sample of the noise in the covariance."""
        fields, rows = self.channels[0].obs.fields, slice(self.lmax + 1)
        first, last = (norm[:, :, None] * np.eye(len(fields)) for norm in prober.norms)
        bases = [((first, last), (first, last)), ((first, last), (last, first))]
        terms = [
            contract(share_out(power, self._kernel), *basis, fields)
            for power, basis in zip(powers.swapaxes(0, 1), bases, strict=False)
        ]
        # Each element is measured twice, once from either side of the diagonal.
        response = (terms[0] + terms[0].transpose(2, 3, 0, 1))[:, rows] / 2
        square = np.mean([term[:, rows, :, rows] for term in terms], axis=0)
        mirror = square.transpose(2, 3, 0, 1)
        covariance = (square + mirror) / 2
        covariance[:, :2] = covariance[..., :2] = 0
        return response, covariance, square - covariance


def _monte_carlo_error(variance: Array, sampling: Array) -> float:
    """Return the rms error of y in sigma, in the worst spectrum and octave above l = 32."""
    seen = sampling > 1e-290
    ratio = np.divide(variance, sampling, out=np.zeros_like(variance), where=seen)
    edges = [0, *(2**n for n in range(5, 16) if 1.5 * 2**n < ratio.shape[1])]
    total, count = (np.add.reduceat(values, edges, axis=1) for values in (ratio, 1 * seen))
    return math.sqrt(np.max(total / np.maximum(count, 1)))


def _safe_covariance(covariance: Array, variance: Array, scatter: Array) -> tuple[Array, int]:
    """Add the Monte Carlo variance, and raise and count the eigenvalues lost in the noise of F."""
    matrix = covariance.reshape(variance.size, -1).copy()
    seen, lost = np.flatnonzero(np.diag(matrix) > 1e-290), np.flatnonzero(np.diag(matrix) < 0)
    matrix[lost] = matrix[:, lost] = 0
    matrix[seen, seen] += variance.ravel()[seen]
    inside, sigma = np.ix_(seen, seen), np.sqrt(np.diag(matrix)[seen])
    scale = np.outer(sigma, sigma)
    correlation, noise = matrix[inside] / scale, scatter.reshape(matrix.shape)[inside] / scale
    floor = 2 * np.linalg.norm(noise) / math.sqrt(len(seen))  # the edge of Wigner's semicircle
    if not potrf((correlation - floor * np.eye(len(seen))).T)[1]:
        return matrix.reshape(covariance.shape), len(lost)
    values, vectors = np.linalg.eigh(correlation)
    matrix[inside] = (vectors * np.maximum(values, floor)) @ vectors.T * scale
    return matrix.reshape(covariance.shape), len(lost) + int(np.sum(values < floor))
