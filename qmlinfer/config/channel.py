"""The `data` section: one channel's map, mask, noise and beam."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from ..io.conventions.marks import parse_mark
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
    one_of,
)


def _mark(key: str) -> AfterValidator:
    return AfterValidator(lambda text: parse_mark(key, text) and text)


def _number_if_quoted(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


Unit = Annotated[str, _mark("unit")]
Convention = Annotated[str, _mark("convention")]
Columns = Annotated[list[Annotated[str | int, by_type({str: str}, Whole)]], ONE_OR_MORE]
Hdu = Annotated[str | int, by_type({str: str}, Whole)]
Size = Annotated[Number, Field(ge=0, le=1e30)]
Levels = Annotated[float | list[float], by_type({list: list[Size]}, Size)]
LevelsOrFile = Annotated[
    float | list[float] | str,
    by_type({list: list[Size], str: InputPath}, Size),
    BeforeValidator(_number_if_quoted),
]
FirstMultipole = Annotated[Whole, Field(le=2)]


class PixelFile(Section):
    """The keys that settle what a HEALPix file leaves unsaid."""

    hdu: Hdu | None = None
    columns: Columns | None = None
    ordering: Annotated[str, _mark("ordering")] | None = None
    frame: Annotated[str, _mark("frame")] | None = None
    override_header: bool | None = None


class Template(PixelFile):
    shorthand = "file"

    file: InputPath
    fields: Annotated[str, one_of("T", "QU", "TQU", i="T", iqu="TQU")] | None = None
    convention: Convention | None = None


def _is_split(section: Any, *shared: str) -> bool:
    """Tell whether a section is given for T and P apart, and refuse a mixture of both ways."""
    parts = [part for part in (section.T, section.P) if part is not None]
    if parts and (others := section.options("T", "P", *shared)):
        raise ValueError(f"`{next(iter(others))}` cannot stand beside T or P. Move it inside them.")
    if any(part.T or part.P for part in parts):
        raise ValueError("T and P cannot be nested. Give each once.")
    return bool(parts)


class Mask(PixelFile):
    shorthand = "file"

    file: InputPath | None = None
    galactic_cut_deg: Annotated[Size, Field(lt=90)] | None = None
    threshold: Size | None = None
    invert: bool | None = None
    T: "Mask | None" = None
    P: "Mask | None" = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not _is_split(self):
            if not self._given("file", "galactic_cut_deg"):
                raise ValueError("give a `file`, a `galactic_cut_deg`, or both.")
            keys = ["threshold", "invert", *PixelFile.model_fields]
            self._only_with(keys, self.file is not None, "a mask `file`")
        return self


class Noise(PixelFile):
    shorthand = "rms"

    rms: LevelsOrFile | None = None
    variance: LevelsOrFile | None = None
    uk_arcmin: Levels | None = None
    hits: InputPath | None = None
    sigma0: Levels | None = None
    covariance: InputPath | None = None
    inverse: bool | None = None
    dtype: Annotated[str, one_of("<f8", ">f8", "<f4", ">f4")] | None = None
    uneven: Annotated[Number, Field(ge=1)] | None = None
    add_rms: Levels | None = None
    unit: Unit | None = None
    convention: Convention | None = None
    T: "Noise | None" = None
    P: "Noise | None" = None

    @property
    def kind(self) -> str | None:
        """The key that gives the map's own noise."""
        return next(iter(self._given(*_NOISE_KINDS)), None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if _is_split(self, "add_rms"):
            if self.add_rms is not None and any(p and p.add_rms for p in (self.T, self.P)):
                raise ValueError("`add_rms` is given both here and inside T or P. Keep one.")
            return self
        kinds = self._given(*_NOISE_KINDS)
        if len(kinds) > 1:
            raise ValueError(f"`{kinds[0]}` and `{kinds[1]}` both give the noise. Keep one.")
        if not kinds and self.add_rms is None:
            raise ValueError(f"give one of {', '.join(_NOISE_KINDS)} or add_rms.")
        if (self.hits is None) != (self.sigma0 is None):
            raise ValueError("`hits` and `sigma0`, the rms of one hit in uK, go together.")
        in_file = bool(kinds) and isinstance(getattr(self, kinds[0]), str)
        self._only_with([*PixelFile.model_fields, "convention"], in_file, "a noise file")
        self._only_with(["inverse", "dtype"], self.kind == "covariance", "`covariance`")
        self._only_with(["uneven"], bool(kinds) and not in_file, "noise given as a number")
        with_unit = self.kind not in (None, "uk_arcmin")
        self._only_with(["unit"], with_unit, "`rms`, `variance`, `sigma0` and `covariance`")
        return self


_NOISE_KINDS = ("rms", "variance", "uk_arcmin", "hits", "covariance")


class Beam(Section):
    shorthand = "file"

    fwhm_arcmin: Size | None = None
    file: InputPath | None = None
    hdu: Hdu | None = None
    columns: Columns | None = None
    squared: bool | None = None
    lmin: FirstMultipole | None = None
    T: "Beam | None" = None
    P: "Beam | None" = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}}.")
        return super()._expand(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not _is_split(self):
            if len(self._given("fwhm_arcmin", "file")) != 1:
                raise ValueError("give either `fwhm_arcmin` or a `file`.")
            keys = ["hdu", "columns", "squared", "lmin"]
            self._only_with(keys, self.file is not None, "a beam `file`")
        return self


class PixelWindow(Section):
    nside: Nside


class Downgrade(Section):
    nside: Count
    fwhm_arcmin: Positive
    threshold: Annotated[Positive, Field(le=1)] | None = None


class Simulate(Section):
    nside: Nside
    params: dict[str, Number] = Field(default_factory=dict)
    seed: Whole | None = None


class Channel(PixelFile):
    shorthand = "map"

    map: InputPath | None = None
    simulate: Simulate | None = None
    fields: Annotated[str, one_of("T", "QU", "TQU", i="T", iqu="TQU")] = "T"
    unit: Unit | None = None
    convention: Convention | None = None
    frequency_ghz: Annotated[Positive, Field(le=5000)] | None = None
    mask: Mask | None = None
    noise: Noise | None = None
    beam: Beam | None = None
    pixel_window: Annotated[bool | PixelWindow, by_type({bool: StrictBool}, PixelWindow)] = True
    templates: Annotated[list[Template], ONE_OR_MORE] = Field(default_factory=list)
    downgrade: Downgrade | None = None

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
        return self
