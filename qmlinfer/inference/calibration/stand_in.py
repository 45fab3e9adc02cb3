"""A surrogate of a slow theory that holds wherever the posteriors of simulated skies may go."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..._types import Array, Progress
from ...errors import ConvergenceError
from ...estimator.result import Compression
from ...parallel import Executor
from ...theory.base import Prediction, Theory
from ...theory.surrogate import Surrogate, terms
from ..likelihoods.hamimeche_lewis import HamimecheLewis
from ..model import Model
from ..sampling.ensembles import draw_within_priors

#: The rms error allowed in the mean of y, in sigma.
TOLERANCE = 0.05

# Posteriors scatter by one sigma, each is as wide again, and at low l they have long tails.
_REACHES = (1.5, 3.5)
_ROUNDS = 5


class StandIn(Theory):
    """A polynomial for the `model`'s theory, refined until it predicts fresh points.

    Attributes
    ----------
    model
        The model, with this for its theory.
    """

    batched = True

    def __init__(
        self,
        model: Model,
        compression: Compression,
        centre: Array,
        covariance: Array,
        rng: np.random.Generator,
        executor: Executor,
        progress: Progress,
    ) -> None:
        self._true, self._metric, self._executor = model, HamimecheLewis(compression), executor
        self.model = copy.copy(model)
        self.model.theory = self
        self.nodes = np.empty((0, len(centre)))
        results: list[dict[str, Any]] = []
        count = max(2 * terms(len(centre), 2), 12)
        for attempt in range(_ROUNDS + 1):
            spreads = (reach**2 * covariance for reach in _REACHES)
            new = np.vstack(
                [draw_within_priors(model, centre, s, count // 2, rng) for s in spreads]
            )
            for result in model.evaluate(new, compression.lmax_signal, executor):
                results.append(result)
                progress("Building the surrogate", len(results), len(self.nodes) + count)
            error = self._error(new, model.gather(results[-count:])) if attempt else np.inf
            self.nodes = np.vstack([self.nodes, new])
            self._train(model.gather(results))
            if error < TOLERANCE:
                return
            count = 2 * max(len(self.nodes) // 4, 8)
        raise ConvergenceError(
            f"after {len(self.nodes)} calls of the theory its surrogate is still off by "
            f"{error:.2g} sigma. Narrow the priors or, if the theory is quick enough, use "
            "surrogate=False."
        )

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        points = np.stack([params[name] for name in self._true.names], axis=-1)
        spectra = self.surrogate(points.reshape(-1, points.shape[-1])).spectra
        return {name: cl.reshape(*points.shape[:-1], -1) for name, cl in spectra.items()}

    def check(self, names: Collection[str]) -> None:
        self._true.theory.check(names)

    def error_at(self, points: Array) -> float:
        """Return the rms error at fresh points, in sigma; infinite if the theory rejects one."""
        true = self._true.predict(points, self._metric.lmax, self._executor)
        return self._error(points, true) if true.valid.all() else np.inf

    def _error(self, points: Array, true: Prediction) -> float:
        if not true.valid.any():
            return np.inf
        # Sigma is that of a sky at the point itself: a tail of high power has large errors too.
        means, quick = self._metric.compression.mean(true.spectra), self.surrogate(points).spectra
        chi2 = [
            -2 * self._metric.with_y(means[i])({name: cl[i] for name, cl in quick.items()})
            for i in np.flatnonzero(true.valid)
        ]
        return float(np.sqrt(np.mean(chi2)))

    def _train(self, known: Prediction) -> None:
        if (count := known.valid.sum()) < 1.2 * terms(self.nodes.shape[1], 2):
            raise ConvergenceError(
                f"the theory rejects {len(self.nodes) - count} of {len(self.nodes)} points near "
                "the truth. Keep the priors to where it is defined."
            )
        spectra = {name: cl[known.valid] for name, cl in known.spectra.items()}
        valid = Prediction(spectra, {}, known.valid[known.valid])
        self.surrogate = Surrogate(self.nodes[known.valid], valid, np.ones(count))
