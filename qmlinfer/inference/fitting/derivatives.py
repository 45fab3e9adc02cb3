"""Spectra and their derivatives, from as few calls of the theory as possible."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...parallel import Executor
from ...sky.spectra import SPECTRA, stack_spectra
from ..model import Model


class Derivatives:
    """A model's spectra as arrays of shape (6, lmax + 1). No point is computed twice.

    Attributes
    ----------
    names
        The spectra that the theory gives; the others are zero.
    """

    def __init__(self, model: Model, lmax: int, executor: Executor | None) -> None:
        self.model, self.lmax, self.executor = model, lmax, executor
        self.names: list[str] = []
        self._known: dict[bytes, Array | None] = {}

    def values(self, points: Iterable[Array]) -> list[Array | None]:
        """Return the spectra at each point, or None where the theory rejects it."""
        points = list(points)
        if new := {p.tobytes(): p for p in points if p.tobytes() not in self._known}:
            wanted = np.array(list(new.values()))
            spectra, _, valid = self.model.predict(wanted, self.lmax, self.executor)
            self.names = self.names or list(spectra)
            stacked = stack_spectra(spectra, SPECTRA, self.lmax)
            self._known.update({key: stacked[i] if valid[i] else None for i, key in enumerate(new)})
        return [self._known[point.tobytes()] for point in points]

    def at(self, point: Array, *, rough: bool = False) -> tuple[Array, Array]:
        """Return the spectra, and their derivatives along a first axis of length ndim.

        They are of second order, also at a prior's edge; if `rough`, of first at half the cost.
        """
        order, (low, high) = 1 if rough else 2, self.model.bounds
        choices = []
        for i, (name, width) in enumerate(zip(self.model.names, self.model.widths, strict=True)):
            step = min(self.model.theory.step(name, point[i], width), (high[i] - low[i]) / 5)
            stencil = point + np.outer([1, -1, 2, -2], step * np.eye(len(point))[i])
            choices.append([p for p in stencil if low[i] <= p[i] <= high[i]])
        centre = self.values([point, *(p for near in choices for p in near[:order])])[0]
        if centre is None:
            self.model.spectra(self.model.params(point), self.lmax)  # raises, with the reason
            raise InputError(f"the theory sometimes rejects {self.model.params(point)}.")

        slopes = []
        for i, near in enumerate(choices):
            usable = ((p[i] - point[i], v) for p in near if (v := self.values([p])[0]) is not None)
            secants = [(h, (v - centre) / h) for h, v in islice(usable, order)]
            if not secants:
                raise InputError(
                    f"the theory rejects every step in {self.model.names[i]} away from "
                    f"{self.model.params(point)}. Start elsewhere, or narrow the prior."
                )
            (a, first), (b, second) = secants[0], secants[-1]
            slopes.append(first if a == b else (b * first - a * second) / (b - a))
        return centre, np.array(slopes)

    def spectra(self, stacked: Array) -> dict[str, Array]:
        """Return an array of shape (..., 6, lmax + 1) as named spectra."""
        return {name: stacked[..., SPECTRA.index(name), :] for name in self.names}
