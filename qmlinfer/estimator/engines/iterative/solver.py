"""C^-1 by preconditioned conjugate gradients on K, stopped by the error in what is wanted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._types import Array
from ....errors import ConvergenceError
from ....sky.modes import mix_fields
from .preconditioner import Preconditioner
from .system import System

MAX_ITERATIONS = 5000


class Iterate(NamedTuple):
    """The most probable amplitudes so far, the residual of K, and R^T C^-1 x that they give."""

    amplitudes: Array
    residual: Array
    filtered: Array


class Start(NamedTuple):
    """An earlier R^T C^-1 x of the same map, and the energy of its residual at the tolerance."""

    filtered: Array
    enough: float


class Solution(NamedTuple):
    """The last iterate, its estimated error, the work it took, and its `Start.enough`."""

    found: Iterate
    error: float
    iterations: int
    enough: float


#: Turns an iterate into the numbers that are wanted of it, in units of sigma.
Judge = Callable[[Iterate], Array]


class Solver:
    """Finds R^T C^-1 x for one system."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._precondition = Preconditioner(system)
        self._share = system.typical @ system.root @ system.jacobi
        root = np.sqrt(system.sky_fraction)
        mean = root[:, None] * system.typical * root
        self._guess = system.isotropic_inverse(mean) @ system.root.mT @ mean

    def full_sky_answer(self, outputs: Array) -> Array:
        """Return the amplitudes that a full sky of the typical depth would give these outputs."""
        return mix_fields(self._share.mT, outputs)

    def solve(
        self,
        judge: Judge,
        tolerance: float,
        *,
        outputs: Array | None = None,
        weighted: Array | None = None,
        start: Start | None = None,
        order: int = 1,
        guarded: bool = True,
    ) -> Solution:
        """Filter a map until what `judge` makes of it has an error below `tolerance`.

        The map is R times `outputs`, plus one that is given as its `weighted` R^T N^-1 x. The
        judge's error is of this `order` in that of the amplitudes. A `guarded` solve
        also waits for the slow modes that a sky ending far above the noise brings.
        """
        system = self.system
        amplitudes, rest = self._begin(outputs, weighted, start)
        residual = mix_fields(system.root.mT, rest) - amplitudes
        direction = np.zeros_like(residual)
        energies: list[float] = []
        history = []
        for iteration in range(MAX_ITERATIONS + 1):
            step = self._precondition(residual)
            energies.append(float(np.vdot(residual, step)))
            # Bright modes are better known from their amplitudes, and faint ones from the rest.
            found = Iterate(amplitudes, residual, rest - mix_fields(self._share, residual))
            if start is not None and start.enough > 0:
                error = tolerance * math.sqrt(abs(energies[-1]) / start.enough)
            else:
                history.append(judge(found))
                # Slow modes can lie still while the rest settle, but they show in the residual.
                unseen = guarded * _least_energy(energies) * self._precondition.cliff / system.lmax
                error = max(_remaining_error(history, energies, order), math.sqrt(unseen))
            if error <= tolerance:
                enough = energies[-1] * (tolerance / error) ** 2 if error else 0.0
                return Solution(found, error, iteration, enough)
            if not energies[-1] > 0:
                break

            direction *= energies[-1] / energies[-2] if iteration else 0
            direction += step
            informed = system.inform(system.signal(direction))
            image = mix_fields(system.root.mT, informed)
            image += direction
            length = energies[-1] / np.vdot(direction, image)
            _add(amplitudes, length, direction)
            _add(residual, -length, image)
            _add(rest, -length, informed)
        raise ConvergenceError(
            f"the iterative solver did not converge: after {iteration} iterations its error is "
            f"{error:.2g} sigma, not {tolerance:.2g}. The signal may be too far above the noise "
            "(add regularising noise), or the accuracy asked for too fine."
        )

    def _begin(
        self,
        outputs: Array | None,
        weighted: Array | None,
        start: Start | None,
    ) -> tuple[Array, Array]:
        """Return the first amplitudes, and R^T N^-1 of the map less the signal that they make."""
        system = self.system
        modes = (system.lmax + 1) ** 2
        if start is not None:
            amplitudes = mix_fields(system.root.mT, resized(start.filtered, modes))
        elif outputs is not None:
            amplitudes = mix_fields(self._guess, outputs[:, :modes])
        else:
            amplitudes = np.zeros((system.root.shape[2], modes))
        unexplained = np.zeros((len(system.typical), modes)) if outputs is None else outputs.copy()
        unexplained[:, :modes] -= system.signal(amplitudes)
        rest = system.inform(unexplained) if unexplained.any() else unexplained[:, :modes]
        return amplitudes, rest if weighted is None else rest + weighted[:, :modes]


def resized(alm: Array, modes: int) -> Array:
    """Return harmonics in double precision, cut or padded to so many modes."""
    return np.pad(alm[:, :modes].astype(float), ((0, 0), (0, max(modes - alm.shape[1], 0))))


def _add(total: Array, factor: float, term: Array) -> None:
    """Add a multiple of a term in place, a row at a time, so that it stays in the cache."""
    for row, change in zip(total, term, strict=True):
        row += factor * change


def _least_energy(energies: list[float]) -> float:
    """Return the least energy that the residual of any mixture of the iterates so far has.

    Over the lowest eigenvalue, it bounds the square of the last iterate's error in the norm of K.
    Where convergence is slow, it is far below the last energy.
    """
    return 1 / np.sum(1 / np.abs(energies)) if all(energies) else 0.0


def _remaining_error(history: list[Array], energies: list[float], order: int) -> float:
    """Estimate the error of the last iterate from how far it has lately moved.

    The steps still to come are summed as a geometric series. To be safe, it is taken to fall
    at half the rate that the residual would give it.
    """
    if energies[-1] <= 1e-24 * energies[0]:
        return 0.0
    lag = max(len(history) // 4, 3)
    if len(history) <= lag or not 0 < energies[-1] < 0.5 * energies[-1 - lag]:
        return np.inf
    ratio = max((energies[-1] / energies[-1 - lag]) ** (order / 4), 0.1)
    return float(np.linalg.norm(history[-1] - history[-1 - lag]) * ratio / (1 - ratio))
