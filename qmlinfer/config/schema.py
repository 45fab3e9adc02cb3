"""A whole config."""

import os
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from ..errors import InputError
from ..sky.spectra import maps_of
from .channel import Channel, Name
from .likelihoods import Likelihoods, LikelihoodSection
from .params import Param, Theory
from .parts import FirstMultipole, Hdu, Unit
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

Root = Annotated[
    str, Field(min_length=1, coerce_numbers_to_str=True), AfterValidator(os.path.expanduser)
]
Foreground = Annotated[str, one_of("dust", "sync", "freefree", "sources", synchrotron="sync")]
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
    hdu: Hdu | None = None
    columns: Annotated[list[str], ONE_OR_MORE] | None = None
    quantity: Annotated[str, one_of("Cl", "Dl", c_l="Cl", d_l="Dl", c="Cl", d="Dl")] | None = None
    unit: Unit | None = None
    lmin: FirstMultipole | None = None
    override_header: bool | None = None


class SimulationsSection(Section):
    use: Annotated[str, one_of("bias", "covariance", "both")] = "both"
    spectra: FiducialSection | None = None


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
    foregrounds: Annotated[list[Foreground], ONE_OR_MORE] = Field(default_factory=list)
    estimator: EstimatorSection | None = None
    simulations: SimulationsSection = Field(default_factory=SimulationsSection)
    theory: Theory = Field(default_factory=lambda: Theory(camb={}))
    params: dict[str, Param] = Field(default_factory=dict)
    fiducial: FiducialSection | None = None
    likelihood: Likelihoods = Field(default_factory=LikelihoodSection)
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
    def likelihoods(self) -> list[LikelihoodSection]:
        """The entries of `likelihood`, however many."""
        return self.likelihood if isinstance(self.likelihood, list) else [self.likelihood]

    @property
    def uses_maps(self) -> bool:
        """Whether any likelihood is of the config's own maps."""
        return any(entry.is_own for entry in self.likelihoods)

    @property
    def lone_likelihood(self) -> LikelihoodSection | None:
        """The likelihood of the config's own maps, if there is no other."""
        return self.likelihoods[0] if len(self.likelihoods) == 1 and self.uses_maps else None

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each map; none for combined maps, or for a lone map or pair without any."""
        given = [channel.name for channel in self.data]
        needed = self.foregrounds or any(re.match("(cal|angle|beam)_", p) for p in self.params)
        if self.channels == "combine" and not (len(given) == 1 and (given[0] or needed)):
            return ()
        if self.channels == "cross" and given == [None, None] and not (self.autos or needed):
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
        selected = [name for e in self.likelihoods if e.is_own for name in e.spectra or ()]
        mentioned = {
            "autos": self.autos if isinstance(self.autos, list) else [],
            "likelihood.spectra": [name for each in selected for name in maps_of(each)],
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

    @model_validator(mode="after")
    def _check_that_all_is_used(self) -> Self:
        if self.data and not self.uses_maps:
            raise ValueError(
                "no `likelihood` is of the maps in `data`. Add an entry such as {kind: chi2} to "
                "the list, or remove `data`."
            )
        have_bands = any(channel.frequency_ghz or channel.bandpass for channel in self.data)
        if self.foregrounds and have_bands and not self.names:
            raise ValueError("`foregrounds` needs the maps apart. Set `channels: joint` or cross.")
        simulated = [bool(channel.simulations) for channel in self.data]
        if any(simulated) and not all(simulated):
            raise ValueError("give `simulations` for every channel, or for none.")
        if "simulations" in self.model_fields_set and not any(simulated):
            raise ValueError("`simulations` holds options. Name the files in `data.simulations`.")
        return self
