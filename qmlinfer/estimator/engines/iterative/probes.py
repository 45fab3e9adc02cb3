"""Random probes, which give the statistics of y without V itself.

A probe z has unit modulus and a random phase in each mode of the multipoles l = j mod p. Then
the power of V z sums the squares of V's columns, as equation (48) asks. Likewise for X, the
covariance of the filtered maps, which is V itself if one C^-1 knows all of C. The overlap of z
with X z sums its diagonal, and so gives the mean of y.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ....sky.modes import mix_fields, per_mode, sum_over_m
from ...layout import Layout
from ..base import coupling_sums
from .footprint import Footprint
from .solver import Iterate, Judge, Solution, Solver, Start, resized
from .system import whitener

# A change of this share in F counts as one sigma, when a solve is judged.
_FISHER_SIGMA = 0.15


class Probe(NamedTuple):
    """What one probe found, in fields that `Prober.whitener` has made independent.

    Attributes
    ----------
    traces, noise
        On its own multipoles, the trace of X for each pair of fields and then that of each
        control, shape (probed, rows); and their Monte Carlo covariance, (probed, rows, rows).
    unfinished
        What the unfinished solves have added to the traces, shape (l, fields, fields).
    response, covariance, power
        The sums for V and for X that `Tally` takes, and those of X[a, a] X[b, b]: (l, a, b).
    leak
        The largest share of a trace of X that C^-1 does not know of.
    error, iterations
        The solver's error in sigma, and its work.
    starts, enough, controls
        For the next fiducial: each solve's `Start`, and the images of the controls.
    """

    traces: Array
    noise: Array
    unfinished: Array
    response: Array
    covariance: Array
    power: Array
    leak: Array
    error: Array
    iterations: Array
    starts: Array
    enough: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class Prober:
    """Runs any one probe, here or on another MPI rank."""

    layout: Layout
    solvers: Sequence[Solver]
    cov: Array
    footprint: Footprint
    period: int
    seed: int
    tolerance: float
    threads: int | None

    @cached_property
    def typical(self) -> Array:
        """The variance of the rows' fields on a full sky of the typical depth; (l, a, b)."""
        size = len(self.layout.mixing)
        coupling = np.zeros((self.layout.lmax + 1, size, size))
        for solver, span in zip(self.solvers, self._spans, strict=True):
            beam = solver.system.transfer[: len(coupling), :, None]
            coupling[:, span, span] = beam * solver.system.typical_coupling[: len(beam)] * beam.mT
        return self.layout.mixing.T @ coupling @ self.layout.mixing

    @cached_property
    def whitener(self) -> Array:
        """Makes the rows' fields independent and of unit variance there; shape (l, a, b)."""
        return whitener(self.typical)

    def multipoles(self, offset: int) -> range:
        """Return those that the probes of this offset have."""
        return range(self.layout.lmin + offset, self.layout.lmax + 1, self.period)

    def __call__(self, job: tuple[int, int, dict[str, Array] | None]) -> Probe:
        offset, draw, earlier = job
        layout = self.layout
        z = draw_probe(self.multipoles(offset), layout.lmax, self.seed, draw)
        solves = _Solves(self, earlier)
        images = [self._images(z, field, solves) for field in range(layout.mixing.shape[1])]
        v, x, leak, corrections = zip(*images, strict=True)

        modes = np.flatnonzero(z)
        controls = earlier.get("controls") if earlier else None
        if controls is None:
            controls = self.footprint.images(z, self.threads)[:, modes]
        a, b = np.triu_indices(len(x))
        probed = np.array(x)[..., modes]
        images_at_z = np.concatenate([(probed[a, b] + probed[b, a]) / 2, controls])
        sums = coupling_sums(np.array(x)[..., None])
        unwhiten = self.typical @ self.whitener
        return Probe(
            *_trace(z[modes], images_at_z, self.multipoles(offset)),
            unfinished=self._unfinished(corrections),
            response=layout.to_columns(coupling_sums(np.array(v)[..., None])),
            covariance=layout.to_partners(
                unwhiten[:, None, None] @ sums @ unwhiten.mT[:, None, None]
            ),
            power=np.einsum("labab->lab", sums),
            leak=np.max(leak),
            controls=controls,
            **solves.summary(),
        )

    def leak(self, field: int) -> float:
        """Return the share of one field's variance that C^-1 does not know of."""
        z = draw_probe(self.multipoles(0), self.layout.lmax, self.seed, 0)
        return self._images(z, field, _Solves(self, None))[2]

    @property
    def _spans(self) -> list[slice]:
        return [self.layout.span(group) for group in self.layout.groups]

    def _images(
        self, z: Array, field: int, solves: "_Solves"
    ) -> tuple[Array, Array, float, tuple[int, Array, Array]]:
        """Return V z and X z for one whitened field, the leak, and what `_unfinished` needs."""
        layout = self.layout
        source = per_mode(layout.mixing @ self.whitener[..., field].T) * z
        own = field // len(layout.letters) if layout.crossed else 0
        solver = self.solvers[own]
        system = solver.system
        span = self._spans[own]
        seen = source[span] * per_mode(system.transfer[: layout.lmax + 1].T)
        outputs = system.as_outputs(resized(seen, (system.lmax + 1) ** 2))
        simple = solver.full_sky_answer(outputs)
        judge = partial(self._judge_first, own, field, z, simple)
        found = solves.run(solver, judge, outputs=outputs)

        filtered, maps = self._whole(solver, outputs, found)
        v = np.zeros((len(layout.mixing), filtered.shape[1]))
        v[span] = filtered[system.sky] * per_mode(system.transfer.T)
        x = v[:, : len(z)].copy()
        known = self._whitened(x)[field] @ z
        for index, other in enumerate(self.solvers):
            if index == own:
                extra = self._unknown_to(solver, filtered, maps)
            else:
                shared = mix_fields(self.cov[:, self._spans[index], span], v[span])
                extra = {
                    "outputs": other.system.as_outputs(shared * per_mode(other.system.transfer.T))
                }
            if extra:
                second = solves.run(other, partial(self._judge_second, index, z), **extra)
                x[self._spans[index]] += self._sky(index, second)
        x = self._whitened(x)
        leak = x[field] @ z / known - 1 if known else 0.0
        return v, x, leak, (own, found.amplitudes - simple, found.residual)

    def _whole(self, solver: Solver, outputs: Array, found: Iterate) -> tuple[Array, list[Array]]:
        """Return R^T C^-1 x up to lmax_signal and, if C^-1 leaves anything out, C^-1 x itself."""
        system = solver.system
        lmax = self.layout.lmax_signal
        if system.lmax == lmax and not any(c.has_filtered_noise for c in system.channels):
            return found.filtered, []
        rest = outputs - system.signal(found.amplitudes)
        parts = zip(system.channels, system.spans, strict=True)
        maps = [channel.weigh(channel.observe(rest[span], self.threads)) for channel, span in parts]
        if system.lmax == lmax:
            return found.filtered, maps
        parts = zip(system.channels, maps, strict=True)
        filtered = np.concatenate([channel.adjoint(m, lmax, self.threads) for channel, m in parts])
        filtered[:, : found.filtered.shape[1]] = found.filtered
        return filtered, maps

    def _unknown_to(self, solver: Solver, filtered: Array, maps: list[Array]) -> dict[str, Array]:
        """Return the part of C that C^-1 does not know of, applied to C^-1 x, as a map to solve."""
        system = solver.system
        extra = {}
        if system.lmax < self.layout.lmax_signal:
            extra["outputs"] = mix_fields(system.cov, filtered)
            extra["outputs"][:, : (system.lmax + 1) ** 2] = 0
        if any(channel.has_filtered_noise for channel in system.channels):
            parts = zip(system.channels, maps, strict=True)
            weighted = [c.adjoint(c.weigh(c.unmodelled_noise(m)), system.lmax) for c, m in parts]
            extra["weighted"] = np.concatenate(weighted)
        return extra

    def _unfinished(self, corrections: Sequence[tuple[int, Array, Array]]) -> Array:
        """Return the part of z^T V z that is of first order in the solver's error."""
        unfinished = np.zeros((self.solvers[0].system.lmax + 1, len(corrections), len(corrections)))
        for (a, (own, change, _)), (b, (other, _, residual)) in product(
            enumerate(corrections), repeat=2
        ):
            if own == other:
                unfinished[:, a, b] = sum_over_m(np.einsum("fi,fi->i", change, residual))
        return (unfinished + unfinished.mT) / 2

    def _sky(self, index: int, found: Iterate) -> Array:
        """Return Y^T C^-1 x up to lmax, with the beam in Y, from one solver's iterate."""
        system = self.solvers[index].system
        beam = per_mode(system.transfer[: self.layout.lmax + 1].T)
        return found.filtered[system.sky, : beam.shape[1]] * beam

    def _whitened(self, sky: Array, span: slice = slice(None)) -> Array:
        return mix_fields((self.layout.mixing[span] @ self.whitener).mT, sky)

    @cached_property
    def _octaves(self) -> Array:
        """Sums over octaves of l in units of sigma, for errors that all the probes share."""
        ell = np.arange(self.solvers[0].system.lmax + 1)
        rows = (self.layout.lmin <= ell) & (ell <= self.layout.lmax)
        modes = (2 * ell + 1) * rows * self.footprint.sky_fraction
        members = octaves(modes)
        return self.period * members / np.sqrt(2 * members @ modes)[:, None]

    def _judge_first(self, own: int, field: int, z: Array, simple: Array, found: Iterate) -> Array:
        image = self._whitened(self._sky(own, found), self._spans[own])
        weights = self._octaves[:, : self.layout.lmax + 1]
        change = np.einsum("fi,fi->i", found.amplitudes - simple, found.residual)
        trace = weights @ sum_over_m(z * image[field]) - self._octaves @ sum_over_m(change)
        power = weights @ sum_over_m(np.einsum("fi,fi->i", image, image))
        if not self.layout.crossed:  # where it is F, not the mean of y, it need not be as exact
            power *= np.minimum(2 * weights.max(axis=1) / self.period / _FISHER_SIGMA, 1)
        return np.concatenate([trace, power])

    def _judge_second(self, index: int, z: Array, found: Iterate) -> Array:
        image = self._whitened(self._sky(index, found), self._spans[index])
        return sum_over_m(z * image) @ self._octaves[:, : self.layout.lmax + 1].T


class _Solves:
    """Runs one probe's solves in turn, each from where it ended at an earlier fiducial."""

    def __init__(self, prober: Prober, earlier: dict[str, Array] | None) -> None:
        self._prober = prober
        self._earlier = earlier or {}
        self._done: list[Solution] = []

    def run(self, solver: Solver, judge: Judge, **target: Array) -> Iterate:
        start = None
        if (count := len(self._done)) < len(self._earlier.get("enough", ())):
            outputs = len(solver.system.typical)
            start = Start(self._earlier["starts"][count, :outputs], self._earlier["enough"][count])
        options = {"start": start, "threads": self._prober.threads}
        solution = solver.solve(judge, self._prober.tolerance, **options, **target)  # type: ignore[arg-type]
        kept = Start(solution.start.filtered.astype(np.float32), solution.start.enough)
        self._done.append(solution._replace(found=None, start=kept))  # type: ignore[arg-type]
        return solution.found

    def summary(self) -> dict[str, Array]:
        starts = [each.start.filtered for each in self._done]
        most = max(map(len, starts))
        return {
            "error": np.array(max(each.error for each in self._done)),
            "iterations": np.array(sum(each.iterations for each in self._done)),
            "starts": np.array([np.pad(s, ((0, most - len(s)), (0, 0))) for s in starts]),
            "enough": np.array([each.start.enough for each in self._done]),
        }


def octaves(modes: Array, least: float = 300.0) -> Array:
    """Return the octaves of l, shape (octaves, l), joined until each holds `least` modes."""
    octave = np.log2(np.maximum(np.arange(len(modes)), 1)).astype(int)
    before = np.r_[0, np.bincount(octave, modes).cumsum()]
    starts = [0]
    for index in range(1, len(before) - 1):
        if min(before[index] - before[starts[-1]], before[-1] - before[index]) >= least:
            starts.append(index)
    return 1.0 * (
        np.searchsorted(starts, octave, side="right") == 1 + np.arange(len(starts))[:, None]
    )


def draw_probe(multipoles: range, lmax: int, seed: int, draw: int) -> Array:
    """Return real coefficients with |a_lm| = 1 on these multipoles, and 0 elsewhere."""
    z = np.zeros((lmax + 1) ** 2)
    for l in multipoles:
        phase = np.random.default_rng([seed, l, draw]).uniform(0, 2 * np.pi, l + 1)
        sines = math.sqrt(2) * np.sin(phase[:0:-1])
        cosines = math.sqrt(2) * np.cos(phase[1:])
        z[l**2 : (l + 1) ** 2] = np.concatenate([sines, np.sign(np.cos(phase[:1])), cosines])
    return z


def _trace(z: Array, images: Array, multipoles: range) -> tuple[Array, Array]:
    """Return the overlaps of a probe with its images under symmetric matrices, and their noise.

    In complex terms each mode gives conj(z) V z: a real diagonal element, plus noise that is as
    large in the imaginary part as in the real. So the first measures the second.
    """
    ends = np.cumsum([2 * l + 1 for l in multipoles])[:-1]
    traces = []
    noise = []
    for l, own, image in zip(multipoles, np.split(z, ends), np.split(images, ends, 1), strict=True):
        imaginary = own * image[:, ::-1] - own[::-1] * image
        traces.append(image @ own)
        # Each |m| appears twice there, as each pair of modes does in the real part; m = 0 never.
        noise.append(imaginary @ imaginary.T * (1 + 0.5 / l))
    return np.array(traces), np.array(noise)
