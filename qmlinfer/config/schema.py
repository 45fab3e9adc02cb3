"""A whole config."""

import os
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from ..errors import InputError
from ..sky.spectra import SPECTRA, is_spectrum, maps_of
from .channel import Channel, Name
from .params import Param, Theory
from .parts import FirstMultipole, Unit
from .section import (
    ONE_OR_MORE,
    Count,
    InputPath,
    Multipole,
    Number,
    Positive,
    Section,
    Whole,
    by_type,
    one_of,
    suggestion,
)


def _spectrum(value: Any) -> str:
    """Accept a spectrum such as "bb", or that of a pair of maps such as "BB:f090:f150"."""
    kind, *maps = str(value).strip().split(":")
    name = ":".join([one_of(*SPECTRA).func(kind), *maps])  # type: ignore[call-arg]
    if not is_spectrum(name):
        raise ValueError(f"{value!r:.60} must name two maps or none, as in BB:f090:f150.")
    return name


Spectrum = Annotated[str, BeforeValidator(_spectrum)]
Names = Annotated[list[Spectrum], ONE_OR_MORE]
Ranges = dict[Spectrum, Annotated[list[Multipole], Field(min_length=2, max_length=2)]]
Root = Annotated[
    str, Field(min_length=1, coerce_numbers_to_str=True), AfterValidator(os.path.expanduser)
]
_METHODS = ("raw", "deconvolved", "sqrt", "cholesky_lower", "cholesky_upper", "pca")


def _are_edges(edges: list[int]) -> bool:
    return len(edges) > 1 and edges == sorted({*edges})


class EstimatorSection(Section):
    lmin: Multipole = 2
    lmax: Multipole
    lmax_signal: Multipole | None = None
    bands: Annotated[int | list[int], by_type({list: list[Multipole]}, Count)] | None = None
    remove_below: Whole = 2
    engine: Annotated[str, one_of("auto", "harmonic", "pixel", "iterative")] = "auto"
    accuracy: Positive | None = None
    lmax_filter: Multipole | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lmin > self.lmax:
            raise ValueError(f"lmin = {self.lmin} is above lmax = {self.lmax}. Lower it.")
        if self.lmax_signal is not None and self.lmax_signal < self.lmax:
            raise ValueError(
                f"lmax_signal = {self.lmax_signal} is below lmax = {self.lmax}. Raise it."
            )
        if isinstance(self.bands, list) and not _are_edges(self.bands):
            raise ValueError(f"`bands` must be a width, or two or more rising edges: {self.bands}.")
        return self


class FiducialSection(Section):
    shorthand = "file"

    file: InputPath
    hdu: Annotated[str | int, by_type({str: str}, Whole)] | None = None
    columns: Annotated[list[str], ONE_OR_MORE] | None = None
    quantity: Annotated[str, one_of("Cl", "Dl", c_l="Cl", d_l="Dl", c="Cl", d="Dl")] | None = None
    unit: Unit | None = None
    lmin: FirstMultipole | None = None
    override_header: bool | None = None


class LikelihoodSection(Section):
    shorthand = "kind"

    kind: Annotated[str, one_of("chi2", "hamimeche_lewis", "exact")] = "chi2"
    spectra: Annotated[list[str] | dict[str, list[int]], by_type({dict: Ranges}, Names)] | None = (
        None
    )
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    reweight: bool = False

    @property
    def selection(self) -> dict[str, Any]:
        """The arguments of `Compression.select`; empty if every row is used."""
        return self.options("kind", "reweight")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with(self.selection, self.kind != "exact", "chi2 and hamimeche_lewis")
        if self.reweight and self.kind == "exact":
            raise ValueError("`reweight` turns another likelihood's chain into the exact one's.")
        return self


class FitSection(Section):
    tolerance: Positive | None = None
    max_rounds: Count | None = None


def _auto_or_boolean(value: Any) -> bool | None:
    if not isinstance(value, bool) and str(value).lower() != "auto":
        raise ValueError(f"{value!r:.60} is not allowed. The choices are auto, true, false.")
    return value if isinstance(value, bool) else None


class SamplerSection(Section):
    ensembles: Count | None = None
    walkers: Annotated[Whole, Field(ge=4)] | None = None
    autocorrelations: Positive | None = None
    r_minus_1: Positive | None = None
    max_steps: Annotated[Whole, Field(ge=10)] | None = None
    surrogate: Annotated[bool | None, BeforeValidator(_auto_or_boolean)] = None
    tolerance: Positive | None = None
    checkpoint_seconds: Annotated[Number, Field(ge=0)] | None = None


class BandPowersSection(Section):
    method: Annotated[str, one_of(*_METHODS)] | None = None
    edges: list[Whole] | None = None
    width: Count | None = None
    quantity: Annotated[str, one_of("D", "C", "deltaT", dl="D", cl="C")] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self._given("edges", "width")) == 2:
            raise ValueError("give `edges` or `width`, not both.")
        if self.edges is not None and not _are_edges(self.edges):
            raise ValueError(f"`edges` must be two or more rising multipoles, not {self.edges}.")
        return self


def _default_name(channel: Channel) -> str | None:
    return None if channel.frequency_ghz is None else f"f{channel.frequency_ghz:03.0f}"


class Config(Section):
    """A validated config, with absolute input paths. Each section's `options()` are keywords."""

    data: Annotated[list[Channel], ONE_OR_MORE] = Field(default_factory=list)
    channels: Annotated[str, one_of("combine", "joint", "cross")] = "combine"
    autos: Annotated[
        bool | list[str], by_type({bool: StrictBool}, Annotated[list[Name], ONE_OR_MORE])
    ] = False
    estimator: EstimatorSection | None = None
    theory: Theory = Field(default_factory=lambda: Theory(camb={}))
    params: dict[str, Param] = Field(default_factory=dict)
    fiducial: FiducialSection | None = None
    likelihood: LikelihoodSection = Field(default_factory=LikelihoodSection)
    fit: FitSection = Field(default_factory=FitSection)
    sampler: SamplerSection = Field(default_factory=SamplerSection)
    bandpowers: BandPowersSection = Field(default_factory=BandPowersSection)
    workers: Count | None = None
    seed: Whole = 0
    output: Root = "chains/run"

    @property
    def lmax_signal(self) -> int:
        """The last multipole that is modelled."""
        if self.estimator is None:
            raise InputError("`estimator` is missing. Add it, as in `estimator: {lmax: 32}`.")
        return self.estimator.lmax_signal or self.estimator.lmax

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each map; none for combined maps, or for a lone map or pair without any."""
        given = [channel.name for channel in self.data]
        if self.channels == "combine":
            return (given[0],) if len(given) == 1 and given[0] else ()
        if self.channels == "cross" and given == [None, None] and not self.autos:
            return ()
        wanted = [channel.name or _default_name(channel) for channel in self.data]
        return tuple(
            own or (name if name and wanted.count(name) == 1 else f"{name or 'map'}_{number}")
            for number, (own, name) in enumerate(zip(given, wanted, strict=True))
        )

    @property
    def weighting(self) -> dict[str, Any]:
        """The estimator's arguments that say what to do with several named maps."""
        if not self.names:
            return {}
        return {"channels": "cross" if self.channels == "cross" else "joint", "autos": self.autos}

    @classmethod
    def _advice(cls, key: str) -> str:
        for name, section in (("data", Channel), ("estimator", EstimatorSection)):
            if key in section.model_fields:
                return f"It belongs under `{name}`: indent it."
        return super()._advice(key)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channels == "cross" and len(self.data) == 1:
            raise ValueError("`channels: cross` needs two channels or more in `data`, not 1.")
        if self.autos and self.channels != "cross":
            raise ValueError("`autos` applies only to `channels: cross`. Remove it.")
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(f"two channels are named {twice[0]}. Give each its own `name`.")
        mentioned = {
            "autos": self.autos if isinstance(self.autos, list) else [],
            "likelihood.spectra": [
                n for each in self.likelihood.spectra or () for n in maps_of(each)
            ],
        }
        for key, names in mentioned.items():
            if self.data and (unknown := [name for name in names if name not in self.names]):
                hint = suggestion(unknown[0], self.names) if self.names else "The maps have none."
                raise ValueError(f"`{key}` has {unknown[0]!r}, which is no map's name. {hint}")
        if not self.names and any(channel.beam and channel.beam.modes for channel in self.data):
            raise ValueError(
                "`beam.modes` needs maps that are named and kept apart. Give each a `name` and, "
                "if there are several, set `channels` to joint or cross."
            )
        if len(fields := {channel.fields for channel in self.data}) > 1:
            raise ValueError(f"the channels' `fields` differ ({', '.join(sorted(fields))}).")
        skies = [channel.simulate for channel in self.data if channel.simulate]
        if skies and len(skies) != len(self.data):
            raise ValueError("channels see one sky: give each a `map`, or each `simulate`.")
        for key in ("params", "seed"):
            given = [getattr(sky, key) for sky in skies if key in sky.model_fields_set]
            if any(value != given[0] for value in given):
                raise ValueError(f"channels see one sky: give `simulate.{key}` for one of them.")
        return self
