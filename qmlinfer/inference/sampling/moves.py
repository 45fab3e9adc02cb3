"""A move that crosses a nearly Gaussian posterior in one step, in any number of dimensions."""

from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy.stats import skew

from ..._types import Array
from .checkpoint import Step

_TAILS = 8  # degrees of freedom


class _Shape(NamedTuple):
    """A Gaussian fitted to the steps before `end`, with `logged` parameters as logarithms."""

    end: int
    logged: Array
    centre: Array
    root: Array


class StudentMove(emcee.moves.MHMove):
    """Proposes independent points from a Student-t that is fitted to an ensemble's own past.

    It is fitted again each time that the chain doubles, so the adaptation dies away, and a resumed
    run makes the same proposals. A parameter that is `positive` enters by its logarithm if that
    is less skewed, which straightens the curve between an amplitude and its spectral indices.
    """

    def __init__(self, positive: Array) -> None:
        super().__init__(self._propose)
        self._positive = positive
        self._shapes: dict[int, _Shape] = {}

    def learn(self, steps: list[Step], ensemble: int) -> None:
        """Make ready to move one ensemble, after these steps."""
        end = 2 ** (len(steps).bit_length() - 1)
        if ensemble not in self._shapes or self._shapes[ensemble].end != end:
            ndim = len(self._positive)
            past = np.vstack([step.walkers[ensemble, :, :ndim] for step in steps[end // 2 : end]])
            better = np.abs(skew(_logged(past, self._positive))) < np.abs(skew(past))
            logged = self._positive & better
            past = _logged(past, logged)
            centre = past.mean(axis=0)
            root = np.linalg.qr((past - centre) / np.sqrt(len(past)))[1]
            self._shapes[ensemble] = _Shape(end, logged, centre, root)
        self._shape = self._shapes[ensemble]

    def _propose(self, points: Array, random: Any) -> tuple[Array, Array]:
        """Return new points, and the log of the proposal's density at the old over the new."""
        _, logged, centre, root = self._shape
        count, ndim = points.shape
        old = _logged(points, logged)
        stretch = np.sqrt(_TAILS / random.chisquare(_TAILS, (count, 1)))
        white = stretch * random.standard_normal((count, ndim))
        new = centre + white @ root
        offsets = [np.linalg.solve(root.T, (old - centre).T).T, white]
        before, after = np.log1p(np.sum(np.square(offsets), axis=-1) / _TAILS)
        jacobian = (new - old) @ logged
        with np.errstate(over="ignore"):
            new[:, logged] = np.exp(new[:, logged])
        return new, (_TAILS + ndim) / 2 * (after - before) + jacobian


def _logged(points: Array, columns: Array) -> Array:
    return np.where(columns, np.log(np.maximum(points, 1e-300)), points)
