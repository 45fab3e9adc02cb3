"""C^-1 x for maps, by the iterative solver."""

from collections.abc import Sequence

import numpy as np

from ...._types import Array
from ....resources import serial_blas, thread_map
from ....sky.modes import cross_power, mix_fields, per_mode
from ...layout import Layout
from ..base import Filter, Filtered
from ..channel import Weighted
from .footprint import Footprint
from .solver import Iterate, Solver, Start, resized
from .system import whitener


class IterativeFilter(Filter):
    """C^-1 by conjugate gradients, until the error in y is below `tolerance` sigma.

    That error is the root of a chi-squared over all the rows, so no parameter can move by more.
    """

    def __init__(
        self, solver: Solver, layout: Layout, footprint: Footprint, tolerance: float
    ) -> None:
        self.solver = solver
        self.system = solver.system
        self.lmax = solver.system.lmax
        self._tolerance = tolerance
        self._beam = self.system.transfer[: layout.lmax + 1]
        present = (self._beam != 0)[:, :, None] & (self._beam != 0)[:, None]
        self._whitener = whitener(self.system.typical_coupling[: layout.lmax + 1] * present)
        members = layout.weights > 0
        modes = members @ (2 * np.arange(layout.lmax + 1) + 1) * footprint.sky_fraction
        self._per_sigma = members / np.sqrt(2 * modes)[:, None]

    @property
    def dof(self) -> int:
        """The mean of x^T C^-1 x, to which the sky that C^-1 does not know of adds its share."""
        ell = np.arange(self.lmax + 1, len(self.system.cov))
        power = np.einsum("lab,ab->lb", self.system.cov[ell], self.system.typical)
        unknown = (2 * ell + 1) @ power @ self.system.sky_fraction
        return sum(channel.dof for channel in self.system.channels) + round(unknown)

    def apply(self, data: Sequence[Weighted]) -> Filtered:
        return self.result(data, self._solve_all(data))

    def solve(self, weighted: Array, earlier: dict[str, Array] | None) -> dict[str, Array]:
        """Filter one map, given as R^T N^-1 x, and return all that is kept of that."""
        start = earlier and Start(earlier["starts"], float(earlier["enough"]))
        solution = self.solver.solve(
            self._judge, self._tolerance, weighted=weighted, start=start or None
        )
        amplitudes, residual, filtered = solution.found
        target = mix_fields(self.system.root.mT, resized(weighted, filtered.shape[1]))
        return {
            "starts": filtered,
            "enough": np.array(solution.enough),
            "explained": np.array(np.vdot(amplitudes, target + residual)),
            "error": np.array(solution.error),
            "iterations": np.array(solution.iterations),
        }

    def result(self, data: Sequence[Weighted], solved: Sequence[dict[str, Array]]) -> Filtered:
        """Put together what `solve` found for each sky."""
        beam = per_mode(self._beam.T)
        alm = np.array([each["starts"][self.system.sky, : beam.shape[1]] for each in solved])
        explained = np.array([each["explained"] for each in solved])
        chi2 = sum(each.chi2 for each in data) - explained
        signal = mix_fields(self.system.cov[: self.lmax + 1], solved[0]["starts"])
        return Filtered(alm * beam, chi2, self.dof, [signal[span] for span in self.system.spans])

    def _solve_all(self, data: Sequence[Weighted]) -> list[dict[str, Array]]:
        skies = np.concatenate([each.alm for each in data], axis=1)
        with serial_blas():
            return list(thread_map(lambda sky: self.solve(sky, None), skies))

    def _judge(self, found: Iterate) -> Array:
        sky = found.filtered[self.system.sky, : len(self._beam) ** 2]
        fields = mix_fields(self._whitener.mT, sky)
        return np.tensordot(self._per_sigma, cross_power(fields, fields), 1)
