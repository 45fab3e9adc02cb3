"""The fit of one round's compressions, and the review of the theory that ends the last."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...estimator.result import digest_of
from ...parallel import Executor
from ...sky.spectra import maps_of
from ..accuracy import Accuracy
from ..joint import Joint, Part
from ..likelihoods.base import ChiSquared
from ..model import Model
from ..terms import Term
from .covariance import parameter_covariance, prior_terms
from .derivatives import Derivatives, noise_doubts
from .diagnosis import degeneracies
from .fiducials import physical
from .least_squares import Minimum, minimise
from .numerics import accuracy_doubts, choose_accuracy
from .rejections import rejected_regions
from .result import Fit, Round, Score
from .validity import effective_modes, skewness

_MOST_ANCHORS = 3  # in one round


class Fitter:
    """Fits round after round. A round depends on earlier ones only through what a `Fit` saves."""

    def __init__(
        self,
        model: Model,
        lmax: int,
        executor: Executor | None,
        identity: dict[str, str],
        tolerance: float,
        max_rounds: int,
    ) -> None:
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

    def round(self, terms: list[Term], start: Array, rounds: list[Round]) -> Fit:
        """Fit these terms once, from where the earlier `rounds` ended or else from `start`."""
        joint = Joint(terms, self._source.model, choose=Term.guide)
        start = np.array(rounds[-1].anchor) if rounds else start
        found = minimise(joint, self._source, start, far=not rounds)
        result = self._result(joint, found, rounds)
        if self._source.model.trusted:
            return result
        # Only the last round's theory need be accurate, and only near its best fit.
        for _ in range(_MOST_ANCHORS):
            if not (self.is_last(result.rounds) and self._improve(joint, found)):
                break
            found = minimise(joint, self._source, found.anchor, far=False)
            result = self._result(joint, found, rounds)
        result = replace(result, accuracy=self._accuracy)
        if self.is_last(result.rounds):
            result = replace(result, doubts=self._doubts(found, result.covariance))
        return result

    def review_saved(self, saved: Fit) -> Fit:
        """Return a finished fit with its theory's error. It is kept, as a chain may rest on it."""
        assert self._accuracy is not None
        joint = Joint(saved.likelihoods, self._source.model, choose=Term.guide)
        found = minimise(joint, self._source, np.array(saved.rounds[-1].anchor), far=False)
        self.adopt(choose_accuracy(joint, self._source, found, self._accuracy, keep=True))
        return replace(saved, accuracy=self._accuracy, doubts=self._doubts(found, saved.covariance))

    def _doubts(self, found: Minimum, covariance: Array) -> list[str]:
        source = self._source
        return [
            *rejected_regions(source.model, found.point, covariance, source.lmax),
            *degeneracies(source.model, found.point, found.jacobian),
            *noise_doubts(found.blurred),
            *accuracy_doubts(source, self._accuracy),
        ]

    def _improve(self, joint: Joint, found: Minimum) -> bool:
        """Find the theory's error, and return whether the theory was changed to lessen it."""
        if self._accuracy is None:
            return False
        return self.adopt(choose_accuracy(joint, self._source, found, self._accuracy))

    def _result(self, joint: Joint, found: Minimum, rounds: list[Round]) -> Fit:
        model = self._source.model
        covariance = parameter_covariance(found.jacobian, prior_terms(model, found.point)[1])
        cmb = self._source.spectra(found.state)
        params = model.reference | model.params(found.point)
        at = self._source.unpack(found.state[None])
        scores = [_score(part, at, _drift(part, cmb, params)) for part in joint.parts]
        counted = [score for score in scores if score.dof is not None]
        iterated = [s for s, term in zip(scores, joint.terms, strict=True) if term.estimator]
        latest = Round(
            best_fit=model.params(found.point),
            chi2=sum((score.chi2 for score in counted), 0.0),
            drift=math.hypot(*(score.drift for score in iterated or scores)),
            anchor=found.anchor.tolist(),
        )
        skew = np.zeros(len(model.names))
        blocks = np.split(found.jacobian, np.cumsum([s.dof or 0 for s in scores]))
        for term, block in zip(joint.terms, blocks, strict=False):
            if term.form == "chi2" and term.chosen:
                skew += skewness(term.chosen, block, covariance)

        shown = next((part for part in joint.parts if part.term is leading(joint.terms)), None)
        seen = shown.seen(cmb, params) if shown else {}
        return Fit(
            covariance=covariance,
            dof=sum(score.dof or 0 for score in counted) - len(model.names),
            converged=found.converged and latest.drift <= self._tolerance,
            rounds=[*rounds, latest],
            spectra=cmb | {name: cl for name, cl in seen.items() if maps_of(name)},
            modes=model.params(effective_modes(skew)),
            labels={name: model.label(name) for name in model.names},
            ranges=model.ranges,
            identity=self._identity | {"data": data_digest(joint.terms)},
            accuracy=self._accuracy,
            terms=scores,
            **held_data(joint.terms),
        )


def leading(terms: list[Term]) -> Term | None:
    """Return the first term of an estimator, or else of a compression, or else of any maps."""
    of_maps = [term for term in terms if term.form not in ("function", "prior")]
    return min(of_maps, key=lambda term: (not term.estimator, not term.whole), default=None)


def held_data(terms: list[Term]) -> dict[str, Any]:
    """Return the fields of a `Fit` that its file leaves out."""
    first = leading(terms)
    return {
        "likelihoods": terms,
        "compression": first and first.chosen,
        "unselected": first and first.whole,
    }


def data_digest(terms: list[Term]) -> str:
    """Return what tells the terms' compressions from all others."""
    return digest_of(*(term.whole for term in terms if term.whole))


def _score(part: Part, at: tuple[Any, Any], drift: float) -> Score:
    name = str(part.term.name)
    kind = part.term.form
    if kind == "function":
        return Score(name=name, kind=kind, chi2=float(-2 * part.log_likelihood(*at)[0]), dof=None)
    residuals = part.residuals(*at)[0]
    chi2 = float(residuals @ residuals)
    return Score(name=name, kind=kind, chi2=chi2, dof=len(residuals), drift=drift)


def _drift(part: Part, cmb: Spectra, params: dict[str, float]) -> float:
    """Return the distance in sigma from a chi-squared's fiducial to the best fit."""
    if not isinstance(part.likelihood, ChiSquared):
        return 0.0
    compression = part.likelihood.compression
    best = compression.vector(physical(part.seen(cmb, params), compression.lmax_signal))
    fiducial = compression.vector(compression.fiducial)
    return float(np.linalg.norm(part.likelihood.design @ (best - fiducial)))
