"""The `theory` and `params` sections, the latter as Cobaya writes it."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    model_validator,
)

from .formulas import STOCK, arguments, is_formula, stock_name
from .section import ONE_OR_MORE, Number, Positive, Section, by_type, one_of

#: Planck's names for CAMB's parameters, which Cobaya also takes.
PLANCK_NAMES = {
    "omegabh2": "ombh2",
    "omegach2": "omch2",
    "omegak": "omk",
    "omegal": "omega_de",
    "yhe": "YHe",
    "yheused": "YHe",
    "YpBBN": "Y_p",
}
_SET_THROUGH_ANOTHER = ("As", "logA", "cosmomc_theta", "theta_MC_100")

# Options of Cobaya's wrapper of CAMB that change no spectrum.
_WRAPPER_OPTIONS = ("speed", "stop_at_error", "version", "ignore_obsolete", "type", "renames",
                    "use_renames", "input_params", "output_params")  # fmt: skip
# Those that bring in other code, unless they are off.
_OTHER_CODE = ("path", "external_primordial_pk", "use_non_linear_ratio")

Limit = Annotated[float, Field(allow_inf_nan=True)]


def _camb_settings(block: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for CAMB in a block that may be written for Cobaya."""
    if used := [key for key in _OTHER_CODE if block.get(key) not in (None, False, "global")]:
        raise ValueError(
            f"`{'` and `'.join(used)}` would bring in other code, but only the installed CAMB is "
            "run. Remove it, or give a theory of your own in Python."
        )
    extra = block.get("extra_args") or {}
    if not isinstance(extra, dict):
        raise ValueError(f"`extra_args` holds keys and values, not {extra!r:.60}.")
    wrapper = ("extra_args", *_WRAPPER_OPTIONS, *_OTHER_CODE)
    settings = {key: value for key, value in block.items() if key not in wrapper}
    for key, value in extra.items():
        if value is not None and settings.setdefault(str(key), value) != value:
            raise ValueError(f"`{key}` is given both inside `extra_args` and beside it. Keep one.")
    if "derived" in settings:
        raise ValueError(
            "name each derived parameter under `params`, as in `age: {derived: true}`."
        )
    return settings


def _scipy_name(name: str) -> str:
    name = name.strip().lower()
    return "norm" if name == "normal" else name


class Theory(Section):
    camb: Annotated[dict[str, Any], AfterValidator(_camb_settings)] | None = None
    sachs_wolfe: dict[str, Any] | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {value.strip().lower(): {}}
        if isinstance(value, dict):
            return {key: {} if settings is None else settings for key, settings in value.items()}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.options()) != 1:
            raise ValueError("name one theory: camb or sachs_wolfe.")
        if self.sachs_wolfe:
            raise ValueError("sachs_wolfe has no settings. Give Q and n under `params`.")
        return self


class Distribution(Section):
    dist: Annotated[str, one_of("uniform", "norm", normal="norm")] = "uniform"
    min: Number | None = None
    max: Number | None = None
    loc: Number | None = None
    scale: Positive | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The range. As in SciPy, a uniform's `loc` and `scale` are its start and its width."""
        if self.dist == "uniform" and self.loc is not None and self.scale is not None:
            return self.loc, self.loc + self.scale
        low = self.min
        high = self.max
        return -float("inf") if low is None else low, float("inf") if high is None else high

    @property
    def centre(self) -> float:
        return self.loc if self.dist == "norm" and self.loc is not None else sum(self.bounds) / 2

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 2:
            return {"min": value[0], "max": value[1]}
        if isinstance(value, dict) and value.get("dist") == "halfnorm" and "min" not in value:
            start = value.get("loc") or 0
            return value | {"dist": "norm", "loc": start, "min": start}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self._given("min", "max", "loc", "scale")
        if self.dist == "norm" and given[-2:] != ["loc", "scale"]:
            raise ValueError("`dist: norm` needs `loc` and `scale`.")
        as_scipy = given == ["loc", "scale"] and "dist" in self.model_fields_set
        if self.dist == "uniform" and given != ["min", "max"] and not as_scipy:
            raise ValueError("give `min` and `max`, or `dist: norm` with `loc` and `scale`.")
        if not self.bounds[0] < self.bounds[1]:
            raise ValueError(f"min = {self.min} must be below max = {self.max}.")
        return self


class Reference(Section):
    """A `ref` that is a distribution: any of SciPy's, with its shapes as further keys."""

    model_config = ConfigDict(extra="allow")

    dist: Annotated[str, AfterValidator(_scipy_name)] = "uniform"
    min: Number | None = None
    max: Number | None = None
    loc: Number | None = None
    scale: Positive | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Cobaya reads ``ref: [a, b]`` as a normal distribution, unlike ``prior: [a, b]``."""
        if isinstance(value, list) and len(value) == 2:
            return {"dist": "norm", "loc": value[0], "scale": value[1]}
        return value

    def centre(self, low: float, high: float) -> float:
        """Return the median; if that is outside the prior, the median of the part inside it."""
        if (plain := self._plain_centre()) is not None and low <= plain <= high:
            return plain
        law = self._law()
        if low <= (median := float(law.median())) <= high:
            return median
        below, above = law.cdf([low, high])
        if not above - below > 1e-6:
            raise ValueError(f"ref = {median} is outside the prior, {low} to {high}.")
        return float(law.ppf((below + above) / 2))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min = {self.min} must be below max = {self.max}.")
        return self

    def _plain_centre(self) -> float | None:
        """Return the centre of the usual two forms, which need no SciPy."""
        keys = set(self.options("dist"))
        if self.dist == "norm" and keys - {"min", "max"} == {"loc", "scale"}:
            return self.loc
        if self.dist == "uniform" and keys in ({"min", "max"}, {"loc", "scale"}):
            return Distribution(**self.options()).centre
        return None

    def _law(self) -> Any:
        from scipy import stats

        family = getattr(stats, self.dist, None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"`ref` has dist = {self.dist!r}, which scipy.stats lacks. Try norm.")
        keywords = self.options("dist", "min", "max")
        if self.min is not None and self.max is not None:
            keywords = {"loc": self.min, "scale": self.max - self.min} | keywords
        try:
            law = family(**keywords)
            if math.isfinite(law.median()):
                return law
        except (TypeError, ValueError):
            pass
        takes = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
        raise ValueError(f"`ref` is no {self.dist} distribution: check its {takes}, in {keywords}.")


def _unless_nan(value: Any) -> Any:
    """To Cobaya, ``ref: .nan`` is no `ref`."""
    return None if isinstance(value, float) and math.isnan(value) else value


def _or_formula(otherwise: Any) -> BeforeValidator:
    def check(value: Any) -> Any:
        return value if is_formula(value) else TypeAdapter(otherwise).validate_python(value)

    return BeforeValidator(check)


class Param(Section):
    """A parameter that is sampled, fixed, or derived from the others."""

    shorthand = "value"

    value: Annotated[float | str, _or_formula(Number)] | None = None
    prior: Distribution | None = None
    ref: Annotated[
        Annotated[float | Reference, by_type({dict: Reference, list: Reference}, Number)] | None,
        BeforeValidator(_unless_nan),
    ] = None
    proposal: Positive | None = None
    latex: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    derived: Annotated[bool | str, _or_formula(bool)] | None = None
    min: Limit | None = None
    max: Limit | None = None
    # These steer Cobaya's own machinery and change no posterior, so they are not recorded.
    drop: bool | None = Field(default=None, exclude=True)
    renames: Annotated[list[str], ONE_OR_MORE] | None = Field(default=None, exclude=True)
    periodic: bool | None = Field(default=None, exclude=True)

    @property
    def is_input(self) -> bool:
        """Whether it is sampled or fixed, and so is given to the theory."""
        return self.prior is not None or isinstance(self.value, float)

    @property
    def reference(self) -> float | None:
        """The value at which fits start, if one is given."""
        if isinstance(self.ref, Reference):
            assert self.prior is not None
            return self.ref.centre(*self.prior.bounds)
        return self.ref

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) in (2, 4, 5):
            proposal = value[4] if len(value) == 5 else None
            return {"prior": value[:2], "ref": value[2:4] or None, "proposal": proposal}
        value = super()._expand(value)
        if all(value.get(key) is None for key in ("prior", "value", "derived")):
            return value | {"derived": True}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self._given("value", "prior")) == 2:
            raise ValueError("give a `prior` to sample it or a `value` to fix it, not both.")
        if not self._given("value", "prior") and self._given("ref", "proposal"):
            raise ValueError("give a `prior` to sample it or a `value` to fix it.")
        if self.is_input and is_formula(self.derived):
            raise ValueError("it is both set and `derived` from others. Keep one.")
        self._only_with(["ref", "proposal"], self.prior is not None, "a parameter with a `prior`")
        if self.prior and (reference := self.reference) is not None:
            low, high = self.prior.bounds
            if not low <= reference <= high:
                raise ValueError(f"ref = {reference} is outside the prior, {low} to {high}.")
        return self


def formula_mistakes(params: dict[str, Any]) -> Iterator[str]:
    """Name each ``lambda`` of a `params` section that is not its parameter's stock definition."""
    for name in params:
        entry = Param._expand(params[name])
        for key in ("value", "derived"):
            if is_formula(text := entry.get(key)) and (problem := _misfit(name, text)):
                yield f"params.{name}: {problem}"
        # The theory would fall back on its default, where the user meant to set the parameter.
        if name in _SET_THROUGH_ANOTHER and is_formula(text := entry.get("value")):
            (source,) = arguments(name)
            if stock_name(text) == name and not is_set(params.get(source)):
                yield f"params.{name}: it is made from {source}. Give that a `prior` or a `value`."


def is_set(entry: Any) -> bool:
    """Tell whether an entry of `params`, which may have mistakes, has a prior or a number."""
    entry = Param._expand(entry)
    value = entry.get("value")
    return entry.get("prior") is not None or (value is not None and not is_formula(value))


def _misfit(name: str, text: str) -> str | None:
    if (meant := stock_name(text)) == name:
        return None
    if meant:
        cure = f"Name this parameter {meant}."
    elif name in STOCK:
        cure = f"Only `{STOCK[name]}` is known. Use that, or give {name} a `prior` or a number."
    else:
        cure = "Give a `prior` or a number, or remove it and compute it from the chain."
    return f"{text!r:.80} is not its stock definition, and text is never run as code. {cure}"
