"""The `theory` and `params` sections, the latter as Cobaya writes it."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from .section import Number, Positive, Section, by_type, one_of


class Theory(Section):
    camb: dict[str, Any] | None = None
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
        low, high = self.min, self.max
        return -float("inf") if low is None else low, float("inf") if high is None else high

    @property
    def centre(self) -> float:
        return self.loc if self.dist == "norm" and self.loc is not None else sum(self.bounds) / 2

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) == 2:
            return {"min": value[0], "max": value[1]}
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


def _not_code(value: Any) -> Any:
    if isinstance(value, str) and "lambda" in value:
        raise ValueError(
            "a config's text is never run as code. Give a number, or sample the parameter "
            "directly: CAMB takes logA as it is."
        )
    return value


def _centre_and_width(value: Any) -> Any:
    """Cobaya reads ``ref: [a, b]`` as a normal distribution, unlike ``prior: [a, b]``."""
    if isinstance(value, list) and len(value) == 2:
        return {"dist": "norm", "loc": value[0], "scale": value[1]}
    return value


class Param(Section):
    shorthand = "value"

    value: Annotated[Number, BeforeValidator(_not_code)] | None = None
    prior: Distribution | None = None
    ref: (
        Annotated[
            float | Distribution,
            by_type({dict: Distribution}, Number),
            BeforeValidator(_centre_and_width),
        ]
        | None
    ) = None
    proposal: Positive | None = None
    latex: str | None = None

    @property
    def reference(self) -> float | None:
        """The value at which fits start, if one is given."""
        return self.ref.centre if isinstance(self.ref, Distribution) else self.ref

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(given := self._given("value", "prior")) != 1:
            raise ValueError(
                "give a `prior` to sample it or a `value` to fix it"
                + (", not both." if given else ". Derived parameters need no entry.")
            )
        self._only_with(["ref", "proposal"], self.prior is not None, "a parameter with a `prior`")
        if self.prior and self.reference is not None:
            low, high = self.prior.bounds
            if not low <= self.reference <= high:
                raise ValueError(f"ref = {self.reference} is outside the prior, {low} to {high}.")
        return self
