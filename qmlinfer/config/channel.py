"""The `data` section: one channel, with its map or the sky to simulate."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from .parts import (
    BandpassFile,
    Beam,
    Convention,
    Frequency,
    Hdu,
    Mask,
    Noise,
    ObservationMatrix,
    PixelFile,
    Stokes,
    TableInL,
    Template,
    Unit,
)
from .section import (
    ONE_OR_MORE,
    Count,
    InputPath,
    Nside,
    Number,
    Positive,
    Section,
    Whole,
    by_type,
)


def _plain_word(name: str) -> str:
    if not (name and name.isascii() and f"_{name}".isidentifier()):
        raise ValueError(f"{name!r:.60} cannot name a map: use letters, digits and _.")
    return name


Name = Annotated[str, Field(coerce_numbers_to_str=True), AfterValidator(_plain_word)]


class PixelWindow(Section):
    nside: Nside


class Downgrade(Section):
    nside: Count
    fwhm_arcmin: Positive
    threshold: Annotated[Positive, Field(le=1)] | None = None


class Like(Section):
    shorthand = "file"

    file: InputPath
    hdu: Hdu | None = None
    override_header: bool | None = None


class Added(PixelFile):
    shorthand = "file"

    file: InputPath
    unit: Unit | None = None
    convention: Convention | None = None
    frequency_ghz: Frequency | None = None
    beta: Annotated[Number, Field(ge=-10, le=10)] | None = None
    temperature: Annotated[Number, Field(ge=1)] | None = None
    scale: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with(["temperature"], self.beta is not None, "a spectral index `beta`")
        if self.beta is not None and self.frequency_ghz is None:
            raise ValueError("`beta` needs the file's own `frequency_ghz`. Add it.")
        return self


class Simulate(Section):
    nside: Nside | None = None
    like: Like | None = None
    params: dict[str, Number] = Field(default_factory=dict)
    seed: Whole | None = None
    add: Annotated[list[Added], ONE_OR_MORE] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self._given("nside", "like")) != 1:
            raise ValueError("give either `nside`, or `like`: a file whose pixels to use.")
        return self


class Channel(PixelFile):
    shorthand = "map"

    name: Name | None = None
    map: InputPath | None = None
    simulate: Simulate | None = None
    fields: Stokes = "T"
    unit: Unit | None = None
    convention: Convention | None = None
    frequency_ghz: Frequency | None = None
    bandpass: BandpassFile | None = None
    mask: Mask | None = None
    noise: Noise | None = None
    beam: Beam | None = None
    pixel_window: Annotated[bool | PixelWindow, by_type({bool: StrictBool}, PixelWindow)] = True
    observation_matrix: ObservationMatrix | None = None
    transfer_function: TableInL | None = None
    templates: Annotated[list[Template], ONE_OR_MORE] = Field(default_factory=list)
    downgrade: Downgrade | None = None
    simulations: Annotated[list[InputPath], ONE_OR_MORE] = Field(default_factory=list)

    @property
    def filters_noise(self) -> bool:
        """Whether an observation matrix acted on the noise too."""
        return self.observation_matrix is not None and self.observation_matrix.filtered_noise

    def parts(self, section: Any) -> list[tuple[str, Any]]:
        """Return a mask, noise or beam as (fields, section): one pair, or T's and P's."""
        if section is None or not (section.T or section.P):
            return [(self.fields, section)]
        pairs = (("T", section.T), ("QU", section.P))
        return [(fields, part) for fields, part in pairs if fields in self.fields]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self._given("map", "simulate")) != 1:
            raise ValueError("give either a `map` or `simulate`.")
        keys = ["hdu", "columns", "ordering", "unit", "convention", "override_header"]
        self._only_with(keys, self.map is not None, "a `map`")
        for key in ("mask", "noise", "beam"):
            for fields, part in self.parts(getattr(self, key)):
                if part is None and getattr(self, key) is not None:
                    name = "T" if fields == "T" else "P"
                    raise ValueError(f"`fields: {self.fields}` needs `{key}.{name}` too. Add it.")
        for template in self.templates:
            if (template.fields or self.fields) not in self.fields:
                raise ValueError(f"a template of {template.fields} does not fit {self.fields}.")
        for pair in (("frequency_ghz", "bandpass"), ("observation_matrix", "transfer_function")):
            if len(self._given(*pair)) == 2:
                raise ValueError(f"give `{pair[0]}` or `{pair[1]}`, not both.")
        if self.simulations and self.downgrade:
            raise ValueError(
                "`simulations` are not downgraded. Give them and the map at the Nside to be used."
            )
        sections = [self.noise, *(part for _, part in self.parts(self.noise))]
        for noise in filter(None, sections if self.filters_noise else []):
            noise._only_with(["add_rms", "covariance"], False, "noise that no matrix has filtered")
        return self
