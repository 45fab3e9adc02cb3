"""Random probes of V, which give the mean of y and F without V itself.

A probe has unit modulus and a random phase in each mode of the multipoles l = j mod p. Then
its overlap with V z sums the diagonal of V, and the power of V z sums the squares of its
columns. The mask couples each multipole mostly to the nearest probed one, and its own coupling
kernel shares out the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ....sky.modes import cross_power, mix_fields, mode_m, per_mode, sum_over_m
from ....sky.spectra import spectrum_basis
from ....sky.sphere import gauss_legendre, zonal_profile
from ..channel import Channel
from .controls import control_images
from .solver import Solver

_SHORTEST_PERIOD = 32
_TAIL = 0.1  # the most of the kernel that may lie beyond half a period


class Probe(NamedTuple):
    """What one probe found.

    Attributes
    ----------
    traces, noise
        On its own multipoles, its estimates of the mean of y for each spectrum and then of zero
        for each control, shape (rows, l); and their Monte Carlo covariance, shape (rows, rows, l).
    powers
        The sums over m behind the response and, for cross-spectra, behind the second term of the
        covariance; shape (1 or 2, l, pairs of fields, pairs of fields).
    error, iterations
        The solver's error in sigma, and its work.
    solutions
        In single precision, to start from at the next fiducial.
    """

    traces: Array
    noise: Array
    powers: Array
    error: Array
    iterations: Array
    solutions: Array


@dataclass(frozen=True, eq=False)
class Prober:
    """Runs any one probe, here or on another MPI rank."""

    solvers: Sequence[Solver]
    cov: Array
    controls: Array
    period: int
    seed: int
    tolerance: float
    threads: int | None

    @property
    def norms(self) -> tuple[Array, Array]:
        """The scale of V in the first and last channels, with their beams; shape (l, fields)."""
        first, last = (s.norm * s.channel.transfer for s in (self.solvers[0], self.solvers[-1]))
        return first, last

    @property
    def scale(self) -> Array:
        """The scale of the mean of y in each mode, shape (spectra, l)."""
        basis = spectrum_basis(self.solvers[0].channel.obs.fields)
        return np.einsum("sab,la,lb->sl", basis, *self.norms)

    def __call__(self, job: tuple[int, int, Array | None]) -> Probe:
        offset, draw, starts = job
        channel, (first, last) = self.solvers[0].channel, self.norms
        z = draw_probe(channel.lmax, offset, self.period, [self.seed, offset, draw])
        units = np.eye(channel.fields)[:, :, None] * z
        outputs: list[Array] = []
        errors, iterations = list[float](), 0

        def couple(solver: Solver, probes: Array) -> Array:
            nonlocal iterations
            before = [None] * len(probes) if starts is None else starts[len(outputs)]
            pairs = zip(probes * per_mode(solver.channel.transfer.T != 0), before, strict=True)
            found = [solver.couple(p, self.tolerance, start, self.threads) for p, start in pairs]
            errors.extend(each.error for each in found)
            iterations += sum(each.iterations for each in found)
            outputs.append(np.array([each.filtered for each in found]))
            return outputs[-1]

        left = right = couple(self.solvers[0], units)
        if len(self.solvers) == 1:
            powers = [_power(left, right)]
        else:  # the mean of a cross-spectrum is the trace of X = V_1 S V_2
            right = couple(self.solvers[1], units)
            signal, powers = first[:, :, None] * self.cov * last[:, None, :], [_power(left, right)]
            left, right = (
                couple(self.solvers[0], mix_fields(signal, right)),
                couple(self.solvers[1], mix_fields(signal.mT, left)),
            )
            powers.append(_power(left, right))

        scale = per_mode(first.T[None] * last.T[:, None])
        image = (left * scale + right * scale.swapaxes(0, 1)) / 4
        image = np.tensordot(spectrum_basis(channel.obs.fields), image, 2)
        known = control_images(channel.sphere, self.controls, z, self.threads)
        traces, noise = _trace(z, np.concatenate([image, known]))
        work = np.array(np.linalg.norm(errors)), np.array(iterations)
        return Probe(traces, noise, np.array(powers), *work, np.array(outputs, dtype=np.float32))


def schedule(round_: int, period: int) -> list[tuple[int, int]]:
    """Return the (offset, draw) of each probe in a round.

    The lowest multipoles have too few modes to average over, so they are probed more often.
    """
    repeats = [math.ceil(12 / (2 + offset)) for offset in range(period)]
    return [(offset, n * round_ + i) for offset, n in enumerate(repeats) for i in range(n)]


def average(probes: Sequence[Probe]) -> Probe:
    """Return what several probes of the same multipoles found together."""
    traces, noise, powers, error, iterations, solutions = (
        np.mean(values, axis=0) for values in zip(*probes, strict=True)
    )
    return Probe(traces, noise / len(probes), powers, error, iterations * len(probes), solutions)


def draw_probe(lmax: int, offset: int, period: int, seed: Sequence[int]) -> Array:
    """Return real coefficients with |a_lm| = 1 on l = 2 + offset mod period, and 0 elsewhere."""
    rng, z = np.random.default_rng(seed), np.zeros((lmax + 1) ** 2)
    for l in range(2 + offset, lmax + 1, period):
        phase = rng.uniform(0, 2 * np.pi, l + 1)
        sines, cosines = np.sqrt(2) * np.sin(phase[:0:-1]), np.sqrt(2) * np.cos(phase[1:])
        z[l**2 : (l + 1) ** 2] = np.concatenate([sines, np.sign(np.cos(phase[:1])), cosines])
    return z


def _power(left: Array, right: Array) -> Array:
    """Return the sums over m of products of two sets of V z, shape (probed, fields, modes)."""
    return cross_power(*(v.swapaxes(0, 1).reshape(-1, v.shape[-1]) for v in (left, right)))


def _trace(z: Array, image: Array) -> tuple[Array, Array]:
    """Return the overlaps of a probe with its images under symmetric matrices, and their noise.

    In complex terms each mode gives conj(z) V z: a real diagonal element, plus noise that is as
    large in the imaginary part as in the real. So the first measures the second.
    """
    lmax = round(len(z) ** 0.5) - 1
    mirror, ell = np.arange(len(z)) - 2 * mode_m(lmax), np.arange(lmax + 1)
    imaginary = z * image[:, mirror] - z[mirror] * image
    noise = np.array([sum_over_m(row * imaginary) for row in imaginary])
    # Each |m| appears twice there, as each pair of modes does in the real part; m = 0 never does.
    return sum_over_m(z * image), noise * (1 + 0.5 / np.maximum(ell, 1))


def coupling_kernel(channels: Sequence[Channel]) -> Array:
    """Return how the masks and noise patterns couple l to l', up to a factor; shape (l, l')."""
    lmax, alms = channels[0].lmax, []
    for channel in channels:
        weight = channel.weight.diagonal()
        usual = weight.sum(axis=1, keepdims=True) / channel.mask.sum(axis=1, keepdims=True)
        pattern = np.mean(weight / (weight + usual), axis=0)
        alms.append(channel.sphere.adjoint(pattern[None], lmax)[0])
    modes, nodes = 2 * np.arange(lmax + 1) + 1, 3 * lmax // 2 + 1
    correlation = zonal_profile(np.abs(sum_over_m(alms[0] * alms[-1])) / modes, nodes)
    theta, weight = gauss_legendre(nodes)
    legendre = np.polynomial.legendre.legvander(np.cos(theta), lmax) * modes
    kernel = legendre.T @ (legendre * (weight * correlation)[:, None])
    return np.maximum(kernel, 1e-12 * kernel.max())


def choose_period(kernel: Array) -> int:
    """Return the spacing of probed multipoles: wider on small patches, where F is broad."""
    middle, period = len(kernel) // 2, _SHORTEST_PERIOD
    distance = np.abs(np.arange(len(kernel)) - middle)
    while kernel[middle, distance > period / 2].sum() > _TAIL * kernel[middle].sum():
        period *= 2
    return min(period, len(kernel) - 2)


def share_out(powers: Array, kernel: Array) -> Array:
    """Split each probe's power among its multipoles: from (probes, l, ...) to (l, l', ...)."""
    shared = np.zeros((*kernel.shape, *powers.shape[2:]))
    for offset, power in enumerate(powers):
        probed = slice(2 + offset, None, len(powers))
        share = kernel[:, probed] / kernel[:, probed].sum(axis=1, keepdims=True)
        shared[:, probed] = share[:, :, None, None] * power[:, None]
    return shared
