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
from ...sky.simulation import draw_alm, observe
from ..fitting import rounds
from ..model import Model

_BATCH_BYTES = 2**28


@dataclass(frozen=True)
class Skies:
    """Skies with these `spectra`. Each is drawn anew when needed, from the seed and its index."""

    estimator: Estimator
    spectra: Spectra
    seed: int

    def maps(self, indices: range) -> Any:
        """Return a stack of maps or, for cross-spectra, a pair of stacks."""
        maps = np.stack([self._draw(index) for index in indices], axis=1)
        return maps[0] if self.estimator.cross is None else maps

    def at_truth(self, count: int) -> Iterator[Compression]:
        """Yield the compression of each sky with the true spectra as its fiducial."""
        size = max(_BATCH_BYTES // self.estimator.observation.maps.nbytes, 1)
        for start in range(0, count, size):
            maps = self.maps(range(start, min(start + size, count)))
            yield from self.estimator.compress_many(self.spectra, maps)

    def iterate(
        self,
        model: Model,
        truth: Mapping[str, float],
        select: Mapping[str, Any] | None,
        task: tuple[int, Compression],
    ) -> tuple[Compression, bool]:
        """Return one sky's compression at its own best fit, and whether that converged."""
        index, first = task
        sky = _OneSky(self.estimator, self.maps(range(index, index + 1)))
        # The sky was drawn from this very theory, so its numerical error biases nothing.
        model = copy.copy(model)
        model.trusted = True
        with _quiet():
            found = rounds.fit(sky, model, start=truth, compression=first, select=select)
        return found.compression, found.converged

    def _draw(self, index: int) -> Array:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(0, index)))
        first = self.estimator.observation
        second = self.estimator.cross
        alm = draw_alm(self.spectra, first.fields, self.estimator.lmax_signal, rng)
        return np.array([observe(obs, alm, rng) for obs in (first, second) if obs is not None])


class _OneSky(Estimator):
    """An estimator that compresses other maps than its own."""

    def __init__(self, estimator: Estimator, maps: Any) -> None:
        vars(self).update(vars(estimator))
        self._maps = maps

    def compress(self, fiducial: Spectra, *, directions: Any = None) -> Compression:
        assert directions is None, "every sky keeps the estimator's own directions"
        return self.compress_many(fiducial, self._maps)[0]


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
