"""Random probes, which give the statistics of y without V itself.

A probe z has unit modulus and a random phase in each mode of every p-th multipole. Then the
power of V z sums the squares of V's columns, as equation (48) asks. Likewise for X, the
covariance of the filtered maps, which is V itself if one C^-1 knows all of C. The overlap of z
with X z sums its diagonal, and so gives the mean of y.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ...layout import Layout
from .footprint import Footprint
from .solver import Solver
from .system import whitener

_MODES = 150.0  # a range of l with fewer measures too little for its own error to matter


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
        The largest share of a trace of X that comes from sky which C^-1 does not know of.
    error, iterations
        The solver's error in sigma, and its work.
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


@dataclass(frozen=True, eq=False)
class Prober:
    """What all the probes at one fiducial share. `coarse` is the V of `coarse_coupling`."""

    layout: Layout
    solvers: Sequence[Solver]
    cov: Array
    footprint: Footprint
    period: int
    seed: int
    tolerance: float
    coarse: Array | None

    @cached_property
    def spans(self) -> list[slice]:
        """The fields of each solver."""
        return [self.layout.span(group) for group in self.layout.groups]

    @cached_property
    def typical(self) -> Array:
        """The variance of the rows' fields on a full sky of the typical depth; (l, a, b)."""
        size = len(self.layout.mixing)
        coupling = np.zeros((self.layout.lmax + 1, size, size))
        for solver, span in zip(self.solvers, self.spans, strict=True):
            beam = solver.system.transfer[: len(coupling), :, None]
            coupling[:, span, span] = beam * solver.system.typical_coupling[: len(beam)] * beam.mT
        return self.layout.mixing.T @ coupling @ self.layout.mixing

    @cached_property
    def whitener(self) -> Array:
        """Makes the rows' fields independent and of unit variance there; shape (l, a, b)."""
        return whitener(self.typical)

    @cached_property
    def unwhitener(self) -> Array:
        """Turns the whitened fields back into those of the rows."""
        return self.typical @ self.whitener

    @cached_property
    def per_sigma(self) -> Array:
        """Turns one probe's error at each l into that of them all in each octave, in sigma."""
        ell = np.arange(self.solvers[0].system.lmax + 1)
        rows = (self.layout.lmin <= ell) & (ell <= self.layout.lmax)
        modes = (2 * ell + 1) * rows * self.footprint.sky_fraction
        members = octaves(modes, min(_MODES, modes.sum() / 8), parts=1 if modes.sum() > 1e4 else 2)
        return self.period * members / np.sqrt(2 * members @ modes)[:, None]

    def multipoles(self, offset: int) -> range:
        """Return those that the probes of this offset have."""
        return range(self.layout.lmin + offset, self.layout.lmax + 1, self.period)

    def draw(self, offset: int, round_: int) -> Array:
        """Return real coefficients with |a_lm| = 1 on an offset's multipoles, and 0 elsewhere."""
        z = np.zeros((self.layout.lmax + 1) ** 2)
        for l in self.multipoles(offset):
            phase = np.random.default_rng([self.seed, l, round_]).uniform(0, 2 * np.pi, l + 1)
            sines = math.sqrt(2) * np.sin(phase[:0:-1])
            cosines = math.sqrt(2) * np.cos(phase[1:])
            z[l**2 : (l + 1) ** 2] = np.concatenate([sines, np.sign(np.cos(phase[:1])), cosines])
        return z


def octaves(modes: Array, least: float = _MODES, parts: int = 1) -> Array:
    """Return octaves of l in so many `parts`, joined until each holds `least` modes; (n, l)."""
    octave = (parts * np.log2(np.maximum(np.arange(len(modes)), 1))).astype(int)
    before = np.r_[0, np.bincount(octave, modes).cumsum()]
    starts = [0]
    for index in range(1, len(before) - 1):
        if min(before[index] - before[starts[-1]], before[-1] - before[index]) >= least:
            starts.append(index)
    joined = np.searchsorted(starts, octave, side="right") - 1
    return 1.0 * (joined == np.arange(len(starts))[:, None])


def overlaps(z: Array, images: Array, multipoles: range) -> tuple[Array, Array]:
    """Return the overlaps of a probe with its images under symmetric matrices, and their noise.

    Both are given on the probe's `multipoles` alone. In complex terms each mode gives
    conj(z) V z: a real diagonal element, plus noise that is as large in the imaginary part as in
    the real. So the first measures the second.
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
