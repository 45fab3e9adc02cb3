"""The fit of one compression, and the review of the theory that ends the last."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...estimator.result import Compression
from ...parallel import Executor
from ...sky.spectra import SPECTRA, spectrum_basis, stack_spectra
from ...storage import fingerprint
from ..accuracy import Accuracy
from ..likelihoods.base import ChiSquared
from ..model import Model
from .covariance import parameter_covariance, prior_terms
from .derivatives import Derivatives, noise_doubts
from .least_squares import Minimum, minimise
from .numerics import accuracy_doubts, choose_accuracy
from .rejections import rejected_regions
from .result import Fit, Round
from .validity import effective_modes

_MOST_ANCHORS = 3  # in one round


class Fitter:
    """Fits round after round. A round depends on earlier ones only through what a `Fit` saves."""

    def __init__(
        self,
        model: Model,
        lmax: int,
        executor: Executor | None,
        select: Mapping[str, Any] | None,
        identity: dict[str, str],
        tolerance: float,
        max_rounds: int,
    ) -> None:
        self._select = select
        self._identity = identity
        self._tolerance = tolerance
        self._max_rounds = max_rounds
        self._source = Derivatives(model, lmax, executor)
        self._accuracy = model.accuracy

    @property
    def unchecked(self) -> bool:
        """Whether the theory has a numerical error that is yet to be found."""
        return self._accuracy is not None and self._accuracy.error is None

    def adopt(self, accuracy: Accuracy | None) -> bool:
        """Go on with the theory at this accuracy, and return whether that changes the theory."""
        old = self._accuracy
        if old is None or accuracy is None:
            return False
        self._accuracy = accuracy
        changed = (accuracy.level, accuracy.anchor) != (old.level, old.anchor)
        if changed:
            source = self._source
            self._source = Derivatives(
                source.model.at_accuracy(accuracy), source.lmax, source.executor
            )
        return changed

    def is_last(self, rounds: list[Round]) -> bool:
        """Return whether no round is to follow these."""
        return rounds[-1].drift <= self._tolerance or len(rounds) >= self._max_rounds

    def round(self, unselected: Compression, start: Array, rounds: list[Round]) -> Fit:
        """Fit one compression, from where the earlier `rounds` ended or else from `start`."""
        compression = unselected.select(**self._select) if self._select else unselected
        likelihood = ChiSquared(compression)
        start = np.array(rounds[-1].anchor) if rounds else start
        found = minimise(likelihood, self._source, start, far=not rounds)
        result = self._result(likelihood, unselected, found, rounds)
        if self._source.model.trusted:
            return result
        # Only the last round's theory need be accurate, and only near its best fit.
        for _ in range(_MOST_ANCHORS):
            if not (self.is_last(result.rounds) and self._improve(likelihood, found)):
                break
            found = minimise(likelihood, self._source, found.anchor, far=False)
            result = self._result(likelihood, unselected, found, rounds)
        result = replace(result, accuracy=self._accuracy)
        if self.is_last(result.rounds):
            result = replace(result, doubts=self._doubts(found, result.covariance))
        return result

    def review_saved(self, saved: Fit) -> Fit:
        """Return a finished fit with its theory's error. It is kept, as a chain may rest on it."""
        assert self._accuracy is not None
        likelihood = ChiSquared(saved.compression)
        found = minimise(likelihood, self._source, np.array(saved.rounds[-1].anchor), far=False)
        self.adopt(choose_accuracy(likelihood, self._source, found, self._accuracy, keep=True))
        return replace(saved, accuracy=self._accuracy, doubts=self._doubts(found, saved.covariance))

    def _doubts(self, found: Minimum, covariance: Array) -> list[str]:
        source = self._source
        return [
            *rejected_regions(source.model, found.point, covariance, source.lmax),
            *noise_doubts(found.blurred),
            *accuracy_doubts(source, self._accuracy),
        ]

    def _improve(self, likelihood: ChiSquared, found: Minimum) -> bool:
        """Find the theory's error, and return whether the theory was changed to lessen it."""
        if self._accuracy is None:
            return False
        return self.adopt(choose_accuracy(likelihood, self._source, found, self._accuracy))

    def _result(
        self, likelihood: ChiSquared, unselected: Compression, found: Minimum, rounds: list[Round]
    ) -> Fit:
        model = self._source.model
        compression = likelihood.compression
        covariance = parameter_covariance(found.jacobian, prior_terms(model, found.point)[1])
        best = compression.vector(physical(found.spectra, self._source.lmax))
        fiducial = compression.vector(compression.fiducial)
        latest = Round(
            best_fit=model.params(found.point),
            chi2=float(-2 * likelihood(found.spectra)),
            drift=float(np.linalg.norm(likelihood.design @ (best - fiducial))),
            anchor=found.anchor.tolist(),
        )
        return Fit(
            covariance=covariance,
            dof=compression.dof - len(model.names),
            converged=found.converged and latest.drift <= self._tolerance,
            rounds=[*rounds, latest],
            spectra=found.spectra,
            modes=model.params(effective_modes(compression, found.jacobian, covariance)),
            labels={name: model.label(name) for name in model.names},
            ranges=model.ranges,
            identity=self._identity | {"data": fingerprint(unselected.y)},
            accuracy=self._accuracy,
            compression=compression,
            unselected=unselected,
        )


def physical(spectra: Spectra, lmax: int) -> dict[str, Array]:
    """Return the spectra with no negative power, and no correlation stronger than a sky's."""
    stacked = stack_spectra(spectra, SPECTRA, lmax)
    stacked[:3] = np.maximum(stacked[:3], 0)
    basis = spectrum_basis("TEB")[3:]
    limit = np.sqrt([stacked[a] * stacked[b] for a, b in ((0, 1), (0, 2), (1, 2))])
    stacked[3:] = np.clip(stacked[3:], -limit, limit)
    correlation = np.einsum("sl,sab->lab", stacked[3:] / np.where(limit > 0, limit, 1), basis)
    stacked[3:] /= np.maximum(-np.linalg.eigvalsh(correlation)[:, 0], 1)
    return dict(zip(SPECTRA, stacked, strict=True))
