"""A move that crosses a nearly Gaussian posterior in one step, in any number of dimensions."""

from typing import Any

import emcee
import numpy as np

from ..._types import Array
from .checkpoint import Step

_TAILS = 8  # degrees of freedom


class StudentMove(emcee.moves.MHMove):
    """Proposes independent points from a Student-t that is fitted to an ensemble's own past.

    It is fitted again each time that the chain doubles, so the adaptation dies away, and a resumed
    run makes the same proposals.
    """

    def __init__(self) -> None:
        super().__init__(self._propose)
        self._fitted: dict[int, tuple[int, Array, Array]] = {}

    def learn(self, steps: list[Step], ensemble: int, ndim: int) -> None:
        """Make ready to move one ensemble, after these steps."""
        end = 2 ** (len(steps).bit_length() - 1)
        if self._fitted.get(ensemble, (0,))[0] != end:
            past = np.vstack([step.walkers[ensemble, :, :ndim] for step in steps[end // 2 : end]])
            centre = past.mean(axis=0)
            root = np.linalg.qr((past - centre) / np.sqrt(len(past)), mode="r")
            self._fitted[ensemble] = end, centre, root
        _, self._centre, self._root = self._fitted[ensemble]

    def _propose(self, points: Array, random: Any) -> tuple[Array, Array]:
        """Return new points, and the log of the proposal's density at the old over the new."""
        count, ndim = points.shape
        stretch = np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))
        new = stretch * random.standard_normal((count, ndim))
        old = np.linalg.solve(self._root.T, (points - self._centre).T).T
        before, after = np.log1p(np.sum(np.square([old, new]), axis=-1) / _TAILS)
        return self._centre + new @ self._root, (_TAILS + ndim) / 2 * (after - before)
