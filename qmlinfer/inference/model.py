"""A theory with its priors."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from ..errors import InputError
from ..parallel import Executor
from ..sky.arrays import as_floats, as_number
from ..sky.spectra import SPECTRA
from ..storage import fingerprint
from ..theory.base import Function, Prediction, RejectedError, Theory, require_finite, require_known
from ..theory.microwave.instrument import instrument_label
from ..theory.microwave.model import SkyModel
from ..theory.microwave.names import as_foregrounds, is_for_sky, parameters_of
from .accuracy import Accuracy
from .batches import batched, results_in_order
from .division import sky_model, sky_parameters
from .priors import Normal, Prior, Uniform

# A theory that takes longer than this, in seconds a point, goes to the workers and is spared calls.
_SLOW = 0.05


class Model:
    """A theory, with a prior or a fixed value for each parameter.

    Parameters
    ----------
    theory
        `CAMB`, `SachsWolfe`, or a function from a dict of parameters to a dict of C_l (uK^2, from
        l = 0). Plain numbers in that dict are derived parameters; None or NaN rejects the point.
    params
        For each name, a `Uniform` or `Normal` prior, or a number.
    labels
        LaTeX labels, without dollar signs, where the theory's own will not do.
    foregrounds
        Any of "dust", "sync", "freefree" and "sources", and functions. Their parameters, and the
        instrument's, go among the `params`.
    nuisance
        The `params` that only a likelihood of your own uses, and that the theory is not given.

    Attributes
    ----------
    names, priors
        The free parameters, in the order of every vector, and their priors.
    fast, columns
        The free parameters that cost no call of the theory, and the indices of those that do.
    sky_names
        The foreground and instrument parameters, free or fixed.
    reference
        A value for every named parameter, free or fixed.
    accuracy
        The numerical accuracy of the theory, or None if it is exact.
    trusted
        Whether fits take the theory as it is, and look into neither its accuracy nor its gaps.
    """

    trusted = False

    def __init__(
        self,
        theory: Theory | Callable[[dict[str, float]], Any],
        params: Mapping[str, Prior | float],
        labels: Mapping[str, str] | None = None,
        *,
        foregrounds: Sequence[str | Callable[..., Any]] = (),
        nuisance: Collection[str] = (),
    ) -> None:
        if not isinstance(theory, Theory):
            if isinstance(theory, type) or not callable(theory):
                raise InputError(f"the theory must be CAMB(), SachsWolfe() or a function: {theory}")
            theory = Function(theory)
        for name in params:
            if not str(name).replace(".", "_").isidentifier():
                raise InputError(f"{name!r} cannot name a parameter: use letters, digits and _.")
        self.priors = {name: p for name, p in params.items() if isinstance(p, Prior)}
        self.names = list(self.priors)
        self.foregrounds = as_foregrounds(foregrounds, {})
        listed = parameters_of(self.foregrounds, "TEB")
        usual = {name: each.default for name, each in listed.items()} | dict(theory.defaults)
        self.reference = {
            name: _reference(name, value, usual.get(name)) for name, value in params.items()
        }
        nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance)
        require_known(nuisance, params, "the model")
        shared = {name: value for name, value in self.reference.items() if name not in nuisance}
        self.sky_names = sky_parameters(theory, shared, self.foregrounds)
        self._withheld = {*self.sky_names, *nuisance}
        self.fast = [name for name in self.names if name in self._withheld]
        self.columns = [i for i, name in enumerate(self.names) if name not in self.fast]
        theory.check(self.for_theory(params))
        self.theory = theory.prepared(
            self.for_theory(self.reference), [*self.for_theory(self.priors)]
        )
        self.accuracy = Accuracy(theory.level) if theory.finest else None
        self._latest: tuple[Any, dict[bytes, dict[str, Any]]] = (None, {})
        own = {n: listed[n].label if n in listed else instrument_label(n) for n in self.sky_names}
        self._labels = {**theory.labels, **own, **(labels or {})}
        self._ranges = {
            name: _range(name, prior, theory.limits.get(name))
            for name, prior in self.priors.items()
        }

    @property
    def slow(self) -> bool:
        """Whether each point is costly enough to be sent to a worker."""
        return self.theory.seconds > _SLOW

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The limits of each prior, or the theory's if tighter; infinite where there are none."""
        return dict(self._ranges)

    @property
    def bounds(self) -> Array:
        """The lower and upper limits, shape (2, ndim)."""
        return np.array(list(self.ranges.values())).T

    @property
    def widths(self) -> Array:
        """The rough standard deviation of each prior, shape (ndim,)."""
        return np.array([prior.width for prior in self.priors.values()])

    def at_accuracy(self, accuracy: Accuracy | None) -> "Model":
        """Return the model with its theory as accurate as a fit chose: give `Fit.accuracy`."""
        if accuracy is None or self.accuracy is None:
            return self
        model = copy.copy(self)
        anchor = {name: accuracy.anchor.get(name, self.reference[name]) for name in self.names}
        model.theory = self.theory.anchored(accuracy.level, self.for_theory(anchor))
        model.accuracy = Accuracy(accuracy.level, accuracy.anchor)  # other data, another error
        return model

    def allows(self, points: Array) -> Array:
        """Return false for the points, shape (n, ndim), that a plain rule of the theory rejects."""
        return np.broadcast_to(self.theory.allows(self._batch(points)), len(points))

    def for_theory(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return `params` without the foreground, instrument and nuisance parameters."""
        return {name: value for name, value in params.items() if name not in self._withheld}

    def theory_params(self, point: Array) -> dict[str, float]:
        """Return what the theory is given at a vector of the free parameters."""
        return self.for_theory(self.reference | self.params(point))

    def by_name(self, points: Array) -> dict[str, Array]:
        """Return every parameter, free or fixed, at points of shape (n, ndim)."""
        fixed = {name: np.full(len(points), value) for name, value in self.reference.items()}
        return fixed | dict(zip(self.names, points.T, strict=True))

    def sky(self, maps: Any) -> SkyModel:
        """Return what turns the CMB's spectra into those of these `maps` (see `spectra`)."""
        return sky_model(maps, self.foregrounds)

    def seen(self, cmb: Spectra, params: Mapping[str, float], maps: Any) -> dict[str, Array]:
        """Return the spectra of these `maps`, given the CMB's."""
        values = self.reference | dict(params)
        own = {name: values[name] for name in self.sky_names}
        return dict(self.sky(maps)(cmb, own, getattr(maps, "lmax_signal", None)))

    def label(self, name: str) -> str:
        """Return the LaTeX label of a free or derived parameter."""
        return self._labels.get(name, name.replace("_", r"\_"))

    def vector(self, params: Mapping[str, float] | None = None) -> Array:
        """Return the free parameters, shape (ndim,); missing ones take their reference values."""
        if not self.names:
            raise InputError("no parameter is free: give at least one a prior.")
        require_known(params or {}, self.reference, "the model")
        values = self.reference | _numbers(params)
        for name, value in self.reference.items():
            if name not in self.priors and values[name] != value:
                raise InputError(f"{name} is fixed at {value}, so it cannot be {values[name]}.")
            if name in self.priors and not np.isfinite(self.priors[name].log_density(values[name])):
                raise InputError(f"{name} = {values[name]} lies outside {self.priors[name]}.")
        return np.array([values[name] for name in self.names], dtype=float)

    def params(self, point: ArrayLike) -> dict[str, float]:
        """Return a vector of the free parameters as a dict."""
        return dict(zip(self.names, as_floats(point, "the point").tolist(), strict=True))

    def log_prior(self, points: ArrayLike) -> Array:
        """Return the normalised log prior of points of shape (..., ndim)."""
        points = as_floats(points, "the points")
        if points.shape[-1:] != (len(self.names),):
            raise InputError(
                f"a point holds the {len(self.names)} free parameters ({', '.join(self.names)}), "
                f"but these have shape {points.shape}."
            )
        terms = (prior.log_density(points[..., i]) for i, prior in enumerate(self.priors.values()))
        return sum(terms, np.zeros(points.shape[:-1]))

    def spectra(
        self, params: Mapping[str, float] | None, lmax: int, *, maps: Any = None
    ) -> dict[str, Array]:
        """Return C_l in uK^2 for l = 0..lmax. Missing `params` take their reference values.

        They are the CMB's, or else those of each pair of `maps`, with the foregrounds and the
        instrument. That is an estimator, a compression, a likelihood, or observations by name.
        """
        values = self.reference | _numbers(params)
        require_known(filter(is_for_sky, values), self.reference, "the model")
        own = {name: values[name] for name in self.sky_names}
        cmb = self._cmb(self.for_theory(values), lmax)
        return cmb if maps is None else dict(self.sky(maps)(cmb, own, int(lmax)))

    def _cmb(self, values: dict[str, float], lmax: int) -> dict[str, Array]:
        if isinstance(self.theory, Function):
            require_known(values, self.reference, "the model")
        self.theory.check(values)
        try:
            result = self.theory.compute(values, int(lmax))
            require_finite(result)
        except RejectedError as error:
            where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            raise RejectedError(
                f"the theory rejects {where or 'its defaults'} ({error}). Choose other values."
            ) from error
        return {name: np.array(result[name]) for name in SPECTRA if name in result}

    def predict(self, points: Array, lmax: int, executor: Executor | None = None) -> Prediction:
        """Return the theory at `points`, shape (n, ndim), through the workers if it is slow."""
        points = as_floats(points, "the points")
        if self.theory.batched and self.columns:
            outputs = self.theory.compute(self._batch(points), lmax)
            return self._split(outputs, np.ones(len(points), dtype=bool))
        if not self.fast:
            return self.gather(list(self.evaluate(points, lmax, executor)))
        # Points that differ only in fast parameters share a call, as do those of the last batch.
        keys = [point[self.columns].tobytes() for point in points]
        known = self._latest[1] if self._latest[0] == (self.theory, lmax) else {}
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
        results = self.evaluate(np.array([*new.values()]), lmax, executor)
        known = known | dict(zip(new, results, strict=True))
        self._latest = ((self.theory, lmax), {key: known[key] for key in keys})
        return self.gather([known[key] for key in keys])

    def evaluate(
        self, points: Array, lmax: int, executor: Executor | None = None
    ) -> Iterator[dict[str, Any]]:
        """Yield the theory's result at each point as it comes in: empty, if it is rejected."""
        params = [self.theory_params(point) for point in points]
        batches = batched(params, self.cheap(lmax))
        if executor and self.slow and len(batches) > 1:
            self.theory.warm_up(self.for_theory(self.reference), lmax)
        else:
            executor = Executor()
        return results_in_order(self.theory, lmax, params, batches, executor)

    def cheap(self, lmax: int) -> Collection[str]:
        """Return the theory's free parameters that cost little to change by themselves."""
        return self.theory.cheap(self.for_theory(self.reference), lmax)

    def gather(self, results: list[dict[str, Any]]) -> Prediction:
        """Stack results of `evaluate`."""
        sample = next(filter(None, results), {})
        if any(result and result.keys() != sample.keys() for result in results):
            raise InputError("the theory must return the same names at every point.")
        stacked = {name: np.array([(one or sample)[name] for one in results]) for name in sample}
        return self._split(stacked, np.array([bool(result) for result in results], dtype=bool))

    def identity(self, lmax: int) -> dict[str, str]:
        """Return digests of the parameters and the theory, which change if they do."""
        theory: Any = self.theory.describe()
        if theory is None:
            # A function is known by its values, in single precision to forgive rounding.
            spectra, derived, _ = self.predict(self.probes(), lmax)
            theory = {name: value.astype(np.float32) for name, value in (spectra | derived).items()}
        priors = [(name, asdict(prior)) for name, prior in self.priors.items()]
        found = {"parameters": fingerprint(priors, self.reference), "theory": fingerprint(theory)}
        if self.foregrounds:
            params = self.reference | self.params(self.probes()[-1])
            found["foregrounds"] = fingerprint([each.describe(params) for each in self.foregrounds])
        return found

    def probes(self) -> Array:
        """Return three points, at and near the reference, by which to recognise a function."""
        start = self.vector()
        low, high = self.bounds
        away = np.where(high - start > start - low, 0.1, -0.1) * self.widths
        return start + np.outer([0, 0.5, 1], away)

    def _batch(self, points: Array) -> dict[str, Any]:
        return self.for_theory(self.reference | dict(zip(self.names, points.T, strict=True)))

    def _split(self, outputs: dict[str, Array], valid: Array) -> Prediction:
        for value in outputs.values():
            valid &= np.isfinite(value).reshape(len(valid), -1).all(axis=1)
        derived = {n: v for n, v in outputs.items() if n not in SPECTRA and n not in self.reference}
        return Prediction({n: outputs[n] for n in SPECTRA if n in outputs}, derived, valid)


def _numbers(params: Mapping[str, float] | None) -> dict[str, float]:
    values = {name: as_number(value, name) for name, value in (params or {}).items()}
    for name, value in values.items():
        if not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value}.")
    return values


def _range(name: str, prior: Prior, limits: tuple[float, float] | None) -> tuple[float, float]:
    low, high = limits or (-math.inf, math.inf)
    if prior.max <= low or prior.min >= high:
        raise InputError(f"{name} has a meaning only from {low:g} to {high:g}: move its {prior}.")
    return max(low, prior.min), min(high, prior.max)


def _reference(name: str, value: Any, usual: float | None) -> float:
    if isinstance(value, Prior) and value.ref is not None:
        return value.ref
    if isinstance(value, Normal):
        return min(max(value.loc, value.min), value.max)
    if isinstance(value, Uniform):
        if usual is not None and value.min <= usual <= value.max:
            return usual
        return (value.min + value.max) / 2
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a Uniform or Normal prior or a number, not {value!r}.")
    return float(value)
