"""C^-1 by preconditioned conjugate gradients on K, stopped by the error in y."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ....errors import ConvergenceError
from ....resources import serial_blas
from ....sky.modes import cross_power, mix_fields, per_mode
from ....sky.spectra import invert_root
from ..channel import Channel
from .preconditioner import Preconditioner

MAX_ITERATIONS = 5000


class Solution(NamedTuple):
    """Y^T C^-1 x over `Solver.norm`, the part of x^T N^-1 x that is signal, and the error in y."""

    filtered: Array
    explained: float
    error: float
    iterations: int


class Solver:
    """Finds Y^T C^-1 x for one channel and one fiducial.

    Attributes
    ----------
    norm
        Roughly the root of the diagonal of V, shape (l, fields), so that V / norm^2 is of order
        one whether signal or noise dominates. It leaves the beam out.
    """

    def __init__(self, channel: Channel, cov: Array) -> None:
        self.channel, self.root = channel, channel.signal(cov).root
        self._precondition = Preconditioner(channel, self.root)
        f_sky = channel.mask.mean(axis=1)
        depth = channel.noise_power * f_sky
        total = self.root @ self.root.mT + np.diag(depth)
        self.norm = np.sqrt(np.einsum("laa->la", np.linalg.inv(total)))
        self._to_filtered = invert_root(self.root).mT / self.norm[:, :, None]
        self._jacobi = self._to_filtered @ np.linalg.inv(
            np.eye(channel.fields) + self.root.mT @ (self.root / depth[:, None])
        )
        # The scatter of a sum over m of products of filtered modes, for the multipoles in use.
        share = np.where(channel.transfer != 0, f_sky**-0.25, 0)
        modes = 2 * np.arange(channel.lmax + 1)[:, None, None] + 1
        self._per_sigma = share[:, :, None] * share[:, None, :] / np.sqrt(2 * modes)

    def noise_weighted(self, sky: Array, threads: int | None = None) -> Array:
        """Return Y^T N^-1 Y sky, blind to the removed modes."""
        sphere, removed = self.channel.sphere, self.channel.removed_alm.reshape(-1, sky.size)
        weighted = self.channel.weight.apply(sphere.synthesis(sky, threads))
        alm = sphere.adjoint(weighted, self.channel.lmax, threads)
        alm -= ((removed @ sky.ravel()) @ removed).reshape(sky.shape)
        return alm

    def sky(self, filtered: Array) -> Array:
        """Return the Wiener-filtered sky, as observed, that goes with a solution."""
        return mix_fields(self.root @ self.root.mT * self.norm[:, None, :], filtered)

    def couple(
        self, probe: Array, tolerance: float, start: Array | None, threads: int | None
    ) -> Solution:
        """Return V times `probe`, with V over `norm` on both sides."""
        target = self.noise_weighted(probe / per_mode(self.norm.T), threads)
        return self.solve(target, tolerance, start, threads, probe=probe)

    def solve(
        self,
        weighted: Array,
        tolerance: float,
        start: Array | None = None,
        threads: int | None = None,
        *,
        probe: Array | None = None,
    ) -> Solution:
        """Filter a map, given as Y^T N^-1 x, until the error in y is below `tolerance` sigma.

        The error is the root of a chi-squared over all multipoles, so no parameter can move by
        more. That of the overlap with `probe` counts too.
        """
        with nullcontext() if threads == 1 else serial_blas():
            target = mix_fields(self.root.mT, weighted)
            if start is None:
                amplitudes, residual = np.zeros_like(target), target.copy()
            else:
                amplitudes = mix_fields(self.root.mT * self.norm[:, None, :], start.astype(float))
                residual = target - self._multiply(amplitudes, threads)

            direction, energies, history = np.zeros_like(target), [], []
            for iteration in range(MAX_ITERATIONS + 1):
                step = self._precondition(residual, threads)
                energies.append(float(np.vdot(residual, step)))
                # Adding the residual's own share keeps the faint modes, which K hardly weighs.
                filtered = mix_fields(self._to_filtered, amplitudes)
                filtered += mix_fields(self._jacobi, residual)
                history.append(self._statistics(filtered, probe))
                # Slow modes can lie still while the rest settle, but they show in the residual.
                unseen = abs(energies[-1]) * self._precondition.cliff / self.channel.lmax
                error = max(_remaining_error(history, energies), math.sqrt(unseen))
                if error <= tolerance:
                    explained = np.vdot(amplitudes, target + residual)
                    return Solution(filtered, float(explained), error, iteration)
                if not energies[-1] > 0:
                    break

                direction *= energies[-1] / energies[-2] if iteration else 0
                direction += step
                image = self._multiply(direction, threads)
                length = energies[-1] / np.vdot(direction, image)
                amplitudes += length * direction
                residual -= length * image
        raise ConvergenceError(
            f"the iterative solver did not converge: after {iteration} iterations its error is "
            f"{error:.2g} sigma, not {tolerance:.2g}. The signal may be too far above the noise "
            "(add regularising noise), or the accuracy asked for too fine."
        )

    def _multiply(self, amplitudes: Array, threads: int | None) -> Array:
        sky = mix_fields(self.root, amplitudes)
        return amplitudes + mix_fields(self.root.mT, self.noise_weighted(sky, threads))

    def _statistics(self, filtered: Array, probe: Array | None) -> Array:
        partners = [filtered] if probe is None else [filtered, probe]
        return np.array([cross_power(filtered, each) * self._per_sigma for each in partners])


def _remaining_error(history: list[Array], energies: list[float]) -> float:
    """Estimate the error of the last iterate from how far it has lately moved.

    The steps still to come are summed as a geometric series. To be safe, it is taken to fall
    at half the rate at which the residual has.
    """
    if energies[-1] == 0:
        return 0.0
    lag = max(len(history) // 4, 3)
    if len(history) <= lag or not 0 < energies[-1] < 0.5 * energies[-1 - lag]:
        return np.inf
    ratio = max((energies[-1] / energies[-1 - lag]) ** 0.25, 0.1)
    return float(np.linalg.norm(history[-1] - history[-1 - lag]) * ratio / (1 - ratio))
