"""Simulated skies for an estimator, each compressed as a real one would be."""

import copy
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import QMLWarning
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ..fitting import rounds
from ..fitting.fiducials import along
from ..model import Model

_BATCH_BYTES = 2**28
_LARGEST_BATCH = 256


@dataclass(frozen=True)
class Skies:
    """Skies with these `spectra`. Each is drawn anew when needed, from the seed and its index."""

    estimator: Estimator
    spectra: Spectra
    seed: int
    directions: Array | None = None

    def maps(self, indices: range) -> Any:
        """Return the skies in the form that `Estimator.compress_many` takes."""
        each_map = zip(*map(self._draw, indices), strict=True)
        return self.estimator.maps.unstacked([np.stack(skies) for skies in each_map])

    def batches(self, count: int) -> list[range]:
        """Return the skies in groups that fit in memory, and do not depend on the workers."""
        nbytes = sum(obs.maps.nbytes for obs in self.estimator.maps.all)
        size = max(_BATCH_BYTES // nbytes, 1)
        if self.estimator.plan.engine != "iterative":  # whose every batch repeats its probes
            size = min(size, _LARGEST_BATCH)
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def at_truth(self, indices: range) -> list[Compression]:
        """Return the compression of each sky with the true spectra as its fiducial."""
        maps = self.maps(indices)
        return self.estimator.compress_many(self.spectra, maps, **along(self.directions))

    def y_at_truth(self, indices: range) -> Array:
        """Return only the skies' y, shape (skies, rows)."""
        with _quiet():
            return np.array([each.y for each in self.at_truth(indices)])

    def iterate(
        self,
        model: Model,
        truth: Mapping[str, float],
        select: Mapping[str, Any] | None,
        first: Compression,
        task: tuple[int, Array],
    ) -> Compression:
        """Return one sky's compression at its own best fit, given its index and `first` y.

        Its diagnostics say whether that converged.
        """
        index, y = task
        sky = _OneSky(self.estimator, self.maps(range(index, index + 1)))
        # The sky was drawn from this very theory, so its numerical error biases nothing.
        model = copy.copy(model)
        model.trusted = True
        with _quiet():
            found = rounds.fit(sky, model, start=truth, compression=first.with_y(y), select=select)
        return found.compression.with_y(found.compression.y, {"converged": found.converged})

    def _draw(self, index: int) -> list[Array]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(0, index)))
        return self.estimator.maps.simulate(self.spectra, self.estimator.lmax_signal, rng, None)


class _OneSky(Estimator):
    """An estimator that compresses other maps than its own."""

    def __init__(self, estimator: Estimator, maps: Any) -> None:
        vars(self).update(vars(estimator))
        self._estimator = estimator
        self._maps = maps

    def compress(self, fiducial: Spectra, *, directions: Any = None) -> Compression:
        return self._estimator.compress_many(fiducial, self._maps, **along(directions))[0]


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide one sky's rounds and warnings, of which there would be thousands."""
    logger = logging.getLogger(rounds.__name__)
    was = logger.disabled
    logger.disabled = True
    try:
        with warnings.catch_warnings(action="ignore", category=QMLWarning):
            yield
    finally:
        logger.disabled = was
