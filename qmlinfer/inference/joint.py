"""A list of likelihoods, each of which sees the CMB through the sky model of its own maps."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..errors import InputError, warn
from ..parallel import Executor
from ..sky.spectra import SPECTRA
from ..storage import fingerprint
from ..theory.base import Prediction
from ..theory.microwave.model import SkyModel
from ..theory.microwave.names import refuse_misplaced
from ..theory.microwave.terms import Params
from .likelihoods.base import ChiSquared, require_overlap
from .model import Model
from .terms import Term, as_terms, refuse_double_counting


@dataclass(frozen=True, eq=False)
class Part:
    """A term, its `likelihood`, the `sky` model of any maps, and the `names` that this takes."""

    term: Term
    likelihood: Any
    sky: SkyModel | None
    names: tuple[str, ...]

    @property
    def plain(self) -> bool:
        """Whether its maps see the CMB and nothing else."""
        return self.sky is not None and not (self.names or self.sky.foregrounds)

    def seen(self, cmb: Spectra, params: Params) -> Spectra:
        """Return the spectra of its maps."""
        assert self.sky is not None
        return self.sky(cmb, {name: params[name] for name in self.names}, self.term.reach)

    def log_likelihood(self, cmb: Spectra, params: Params) -> Array:
        return self.likelihood(*self._arguments(cmb, params))

    def residuals(self, cmb: Spectra, params: Params) -> Array:
        """Return r, shape (n, dof), such that -2 ln L = |r|^2. A function has none."""
        return self.likelihood.residuals(*self._arguments(cmb, params))

    def near(self, cmb: Spectra, params: Params) -> "Part":
        """Return a part that is quicker, if possible, at points like these."""
        if not hasattr(self.likelihood, "near"):
            return self
        # The quick chi-squared of a map with no name holds only for blends of the spectra.
        if self.names and isinstance(self.likelihood, ChiSquared) and not self.likelihood.guarded:
            return self
        return replace(self, likelihood=self.likelihood.near(self.seen(cmb, params)))

    def _arguments(self, cmb: Spectra, params: Params) -> tuple[Any, ...]:
        if self.sky is None:
            return cmb, params
        if self.term.chosen:
            require_overlap(self.term.chosen, cmb)
        return (self.seen(cmb, params),)


class Joint:
    """The sum of the terms' ln L, at points of a `model`.

    Parameters
    ----------
    choose
        Gives each term's likelihood, if that is not to be the term's own.
    forecast
        Whether the values of the maps are of no account.
    """

    def __init__(
        self,
        data: Any,
        model: Model,
        executor: Executor | None = None,
        *,
        choose: Callable[[Term], Any] | None = None,
        forecast: bool = False,
    ) -> None:
        self.terms = as_terms(data)
        self.model = model
        self.lmax = max(term.reach for term in self.terms)
        refuse_double_counting(self.terms, forecast=forecast)
        self.parts = [
            Part(
                term,
                choose(term) if choose else term.likelihood(executor),
                sky,
                tuple(name for name in model.sky_names if sky and name in sky.labels),
            )
            for term, sky in zip(self.terms, skies_of(self.terms, model), strict=True)
        ]

    def __call__(self, points: Array, prediction: Prediction) -> Array:
        """Return ln L at each point, given the theory there: -inf if rejected, and never NaN."""
        values = np.full(len(points), -np.inf)
        if prediction.valid.any():
            cmb, params = self._accepted(points, prediction)
            values[prediction.valid] = sum(part.log_likelihood(cmb, params) for part in self.parts)
        return np.where(np.isfinite(values), values, -np.inf)

    def near(self, points: Array, prediction: Prediction) -> "Joint":
        """Return a sum that is quicker, if possible, for a sampler that stays near `points`."""
        cmb, params = self._accepted(points, prediction)
        quick = copy.copy(self)
        quick.parts = [part.near(cmb, params) for part in self.parts]
        return quick

    @property
    def label(self) -> str:
        """The names of the likelihoods' classes, as in "ChiSquared + Published"."""
        classes = (getattr(part.likelihood, "whole", part.likelihood) for part in self.parts)
        return " + ".join(type(each).__name__ for each in classes)

    @property
    def spectra(self) -> list[str]:
        """The CMB's spectra that any term may use."""
        letters = [set(part.sky.fields.letters if part.sky else "TEB") for part in self.parts]
        return [name for name in SPECTRA if any(set(name) <= each for each in letters)]

    def identity(self) -> dict[str, str]:
        """Return digests of the data and of the likelihoods, which change if they do."""
        found = [
            identity_of(part.term, self.model, self.lmax)
            if part.sky is None
            else part.likelihood.identity()
            for part in self.parts
        ]
        if len(found) == 1:
            return found[0]
        return {key: fingerprint([each[key] for each in found]) for key in ("data", "likelihood")}

    def _accepted(self, points: Array, prediction: Prediction) -> tuple[Spectra, Params]:
        spectra, derived, valid = prediction
        rows = slice(None) if valid.all() else valid
        cmb = {name: cl[rows] for name, cl in spectra.items()}
        derived = {name: value[rows] for name, value in derived.items()}
        return cmb, self.model.by_name(points[rows]) | derived


def identity_of(term: Term, model: Model, lmax: int) -> dict[str, str]:
    """Return the digests of a term that is no estimator. A function is known by its values."""
    likelihood = term.likelihood()
    if term.form != "function":
        return dict(likelihood.identity())
    points = model.probes()[::2]
    spectra, derived, valid = model.predict(points, lmax)
    values = likelihood(spectra, model.by_name(points) | derived)[valid] if valid.any() else []
    return {"data": "function", "likelihood": fingerprint([f"{value:.6g}" for value in values])}


def skies_of(terms: Sequence[Term], model: Model) -> list[SkyModel | None]:
    """Return each term's sky model, and refuse foregrounds or parameters that none of them has."""
    skies = [
        None if term.form in ("function", "prior") else model.sky(term.whole or term.data)
        for term in terms
    ]
    used = [sky for sky in skies if sky]
    if model.foregrounds and not any(sky.foregrounds for sky in used):
        raise InputError(
            f"no map would hold the foreground {model.foregrounds[0].name}. Give the maps by name, "
            "each with a `frequency_ghz` or a `bandpass`, or list no foregrounds."
        )
    for term in terms if model.foregrounds else ():
        unnamed = term.estimator and not term.estimator.observations
        if unnamed and term.data.observation.tracer.bandpass:
            warn(
                f"the map of {term.name} has a frequency but no name, so it is taken to hold no "
                "foregrounds. To model them, give it by name, as in Estimator({'a': obs}, ...)."
            )
    accepted = {name for sky in used for name in sky.labels}
    tracers = {name: tracer for sky in used for name, tracer in sky.tracers.items()}
    letters = "".join(x for x in "TEB" if any(x in sky.fields.letters for sky in used))
    for name in model.sky_names:
        if name not in accepted:
            refuse_misplaced(name, tracers, letters, accepted)
            raise InputError(f"{name} would change no map's spectra. Take it out.")
    for sky in used:
        sky.check([name for name in model.sky_names if name in sky.labels])
    return skies
