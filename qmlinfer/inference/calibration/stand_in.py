"""A surrogate of a slow theory that holds wherever the posteriors of simulated skies may go."""

import copy
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array, Progress
from ...errors import ConvergenceError
from ...estimator.result import Compression
from ...parallel import Executor
from ...storage import fingerprint
from ...theory.base import Prediction, Theory
from ...theory.surrogate import Surrogate, terms
from ..ledger import Ledger
from ..likelihoods.hamimeche_lewis import HamimecheLewis
from ..model import Model
from ..sampling.ensembles import draw_within_priors
from .importance import SharedPoints

_TOLERANCE = 0.05  # the rms error allowed in the mean of y, in sigma

# Posteriors scatter by one sigma, each is as wide again, and at low l they have long tails.
_REACHES = (1.5, 3.5)
_ROUNDS = 5
_NEGLIGIBLE = 1e-5  # a point's share of a posterior


class StandIn(Theory):
    """A polynomial for the `model`'s theory, refined until it predicts fresh points.

    Attributes
    ----------
    model
        The model, with this for its theory.
    record
        The number of nodes, and the errors in sigma that `holds` last found.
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
        ledger: Ledger,
    ) -> None:
        self._true = model
        self._ledger = ledger
        self._metric = HamimecheLewis(compression)
        self._executor = executor
        self._rng = rng
        self._progress = progress
        self.model = copy.copy(model)
        self.model.theory = self
        self.nodes = np.empty((0, len(centre)))
        self._results: list[dict[str, Any]] = []
        count = max(2 * terms(len(model.columns), 2), 12)
        for attempt in range(_ROUNDS + 1):
            spreads = (reach**2 * covariance for reach in _REACHES)
            new = np.vstack(
                [draw_within_priors(model, centre, s, count // 2, rng) for s in spreads]
            )
            true = self._add(new)
            error = self._error(new, true) if attempt else np.inf
            self._train()
            if error < _TOLERANCE:
                return
            count = 2 * max(len(self.nodes) // 4, 8)
        raise ConvergenceError(
            f"after {len(self.nodes)} calls of the theory its surrogate is still off by "
            f"{error:.2g} sigma. Narrow the priors or, if the theory is quick enough, use "
            "surrogate=False."
        )

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        values = np.broadcast_arrays(*(params.get(name, 0.0) for name in self._true.names))
        points = np.stack(values, axis=-1)
        rows = points.reshape(-1, points.shape[-1])
        spectra = self.surrogate(rows).spectra
        for cl in spectra.values():
            cl[~self._true.allows(rows)] = np.nan
        return {name: cl.reshape(*points.shape[:-1], -1) for name, cl in spectra.items()}

    def check(self, names: Collection[str]) -> None:
        self._true.theory.check(names)

    def holds(self, shared: SharedPoints, true_log_likelihoods: Callable[[Array], Array]) -> bool:
        """Tell whether it is right in the posteriors' bulk and far tails; fill in `record`."""
        leverage = self.surrogate.leverage(shared.points)
        order = np.argsort(leverage)
        reached = order[shared.weights.max(axis=0)[order] > _NEGLIGIBLE]
        # A polynomial that runs away cuts off a tail, so some points past the last are tried too.
        if (beyond := order[leverage[order] > leverage[reached[-1]]]).size:
            tried = beyond[np.unique(np.geomspace(1, len(beyond), 4).astype(int)) - 1]
            true = shared.weights_under(true_log_likelihoods, tried).max(axis=0)
            reached = np.append(reached, tried[true > 10 * _NEGLIGIBLE])
        self._outermost = shared.points[reached[::-1]]

        pooled = shared.weights.mean(axis=0)
        typical = self._error_at(self._rng.choice(shared.points, 10, p=pooled / pooled.sum()))
        far = self._error_at(self._outermost[:2])
        self.record = {"nodes": len(self.nodes), "error": typical, "far_error": far}
        return typical <= 2 * _TOLERANCE and far <= 10 * _TOLERANCE

    def extend(self) -> None:
        """Add nodes in the far tails that `holds` last found."""
        self._add(self._outermost[: len(self.nodes) // 4])
        self._train()

    def _add(self, new: Array) -> Prediction:
        self.nodes = np.vstack([self.nodes, new])
        compute = partial(self._true.evaluate, lmax=self._metric.lmax, executor=self._executor)
        for result in self._ledger.each(f"theory-{fingerprint(new)[:16]}", compute, new):
            self._results.append(result)
            self._progress("Building the surrogate", len(self._results), len(self.nodes))
        return self._true.gather(self._results[-len(new) :])

    def _error_at(self, points: Array) -> float:
        """Return the rms error at fresh points, in sigma; huge if the theory rejects one."""
        true = self._true.predict(points, self._metric.lmax, self._executor)
        return min(self._error(points, true) if true.valid.all() else np.inf, 1e9)

    def _error(self, points: Array, true: Prediction) -> float:
        if not true.valid.any():
            return np.inf
        # Sigma is that of a sky at the point itself: a tail of high power has large errors too.
        data = self._metric.compression
        quick = self.surrogate(points).spectra

        def seen(cmb: Mapping[str, Array], i: int) -> dict[str, Array]:
            one = {name: cl[i] for name, cl in cmb.items()}
            return self._true.seen(one, self._true.params(points[i]), data)

        chi2 = [
            -2 * self._metric.with_y(data.mean(seen(true.spectra, i)))(seen(quick, i))
            for i in np.flatnonzero(true.valid).tolist()
        ]
        return float(np.sqrt(np.mean(chi2)))

    def _train(self) -> None:
        known = self._true.gather(self._results)
        if (count := known.valid.sum()) < 1.2 * terms(len(self._true.columns), 2):
            raise ConvergenceError(
                f"the theory rejects {len(self.nodes) - count} of {len(self.nodes)} points near "
                "the truth. Keep the priors to where it is defined."
            )
        spectra = {name: cl[known.valid] for name, cl in known.spectra.items()}
        valid = Prediction(spectra, {}, known.valid[known.valid])
        self.surrogate = Surrogate(
            self.nodes[known.valid], valid, np.ones(count), self._true.columns
        )
