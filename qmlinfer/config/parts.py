"""The parts of a channel in `data`: its mask, noise, beam, bandpass and filter."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..io.conventions.marks import parse_mark
from .section import ONE_OR_MORE, InputPath, Number, Positive, Section, Whole, by_type, one_of


def _mark(key: str) -> AfterValidator:
    return AfterValidator(lambda text: parse_mark(key, text) and text)


def _number_if_quoted(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


Unit = Annotated[str, _mark("unit")]
Ordering = Annotated[str, _mark("ordering")]
Stokes = Annotated[str, one_of("T", "QU", "TQU", i="T", iqu="TQU")]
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
Slope = Annotated[Number, Field(gt=-10, le=0)]
Slopes = Annotated[float | list[float], by_type({list: list[Slope]}, Slope)]
Frequency = Annotated[Positive, Field(le=5000)]
FirstMultipole = Annotated[Whole, Field(le=2)]


class PixelFile(Section):
    """The keys that settle what a file of pixels leaves unsaid."""

    hdu: Hdu | None = None
    columns: Columns | None = None
    ordering: Ordering | None = None
    frame: Annotated[str, _mark("frame")] | None = None
    override_header: bool | None = None


class Template(PixelFile):
    shorthand = "file"

    file: InputPath
    fields: Stokes | None = None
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
    relative_threshold: Annotated[Size, Field(lt=1)] | None = None
    invert: bool | None = None
    T: "Mask | None" = None
    P: "Mask | None" = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not _is_split(self):
            if not self._given("file", "galactic_cut_deg"):
                raise ValueError("give a `file`, a `galactic_cut_deg`, or both.")
            if len(self._given("threshold", "relative_threshold")) == 2:
                raise ValueError("give `threshold` or `relative_threshold`, not both.")
            keys = ["threshold", "relative_threshold", "invert", *PixelFile.model_fields]
            self._only_with(keys, self.file is not None, "a mask `file`")
        return self


class Noise(PixelFile):
    shorthand = "rms"

    rms: LevelsOrFile | None = None
    variance: LevelsOrFile | None = None
    ivar: InputPath | None = None
    uk_arcmin: Levels | None = None
    hits: InputPath | None = None
    sigma0: Levels | None = None
    depth: Annotated[str, one_of("peak", "weighted")] | None = None
    covariance: InputPath | None = None
    inverse: bool | None = None
    dtype: Annotated[str, one_of("<f8", ">f8", "<f4", ">f4")] | None = None
    uneven: Annotated[Number, Field(ge=1)] | None = None
    scale: Levels | None = None
    knee: Levels | None = None
    slope: Slopes | None = None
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
        if (self.knee is None) != (self.slope is None):
            raise ValueError("`knee` and `slope` go together: N_l goes as 1 + (l / knee)^slope.")
        if _is_split(self, "add_rms", "knee", "slope"):
            for key in self._given("add_rms", "knee"):
                if any(part and getattr(part, key) for part in (self.T, self.P)):
                    raise ValueError(f"`{key}` is given both here and inside T or P. Keep one.")
            return self
        kinds = self._given(*_NOISE_KINDS)
        is_depth = self.uk_arcmin is not None and self.hits is not None
        if is_depth and self.sigma0 is None:
            kinds.remove("hits")
        if len(kinds) > 1:
            raise ValueError(f"`{kinds[0]}` and `{kinds[1]}` both give the noise. Keep one.")
        if not kinds and self.add_rms is None:
            raise ValueError(f"give one of {', '.join(_NOISE_KINDS)} or add_rms.")
        if not is_depth and (self.hits is None) != (self.sigma0 is None):
            raise ValueError(
                "`hits` and `sigma0`, the rms of one hit in uK, go together; or give `hits` with "
                "`uk_arcmin`, the depth."
            )
        in_file = is_depth or (bool(kinds) and isinstance(getattr(self, kinds[0]), str))
        self._only_with(["depth"], is_depth, "`uk_arcmin` with `hits`")
        self._only_with(["convention"], not is_depth, "a file with terms such as QU")
        is_white = self.kind not in (None, "covariance")
        self._only_with(["scale", "knee"], is_white, "white noise, as a number or a map")
        self._only_with([*PixelFile.model_fields, "convention"], in_file, "a noise file")
        self._only_with(["inverse", "dtype"], self.kind == "covariance", "`covariance`")
        self._only_with(["uneven"], bool(kinds) and not in_file, "noise given as a number")
        with_unit = self.kind not in (None, "uk_arcmin")
        self._only_with(["unit"], with_unit, "`rms`, `variance`, `ivar`, `sigma0` and `covariance`")
        return self


_NOISE_KINDS = ("rms", "variance", "ivar", "uk_arcmin", "hits", "covariance")


class TableInL(Section):
    shorthand = "file"

    file: InputPath
    hdu: Hdu | None = None
    columns: Columns | None = None
    lmin: FirstMultipole | None = None


class Beam(Section):
    shorthand = "file"

    fwhm_arcmin: Size | None = None
    file: InputPath | None = None
    hdu: Hdu | None = None
    columns: Columns | None = None
    squared: bool | None = None
    lmin: FirstMultipole | None = None
    modes: TableInL | None = None
    T: "Beam | None" = None
    P: "Beam | None" = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(f"{value} has no unit. Write {{fwhm_arcmin: {value}}}.")
        return super()._expand(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(part and part.modes for part in (self.T, self.P)):
            raise ValueError("`modes` serve T and P alike. Move them beside T and P.")
        if not _is_split(self, "modes"):
            if len(self._given("fwhm_arcmin", "file")) != 1:
                raise ValueError("give either `fwhm_arcmin` or a `file`.")
            keys = ["hdu", "columns", "squared", "lmin"]
            self._only_with(keys, self.file is not None, "a beam `file`")
        return self


class BandpassFile(Section):
    shorthand = "file"

    file: InputPath
    hdu: Hdu | None = None
    columns: Columns | None = None
    nominal_ghz: Frequency | None = None


class ObservationMatrix(Section):
    shorthand = "file"

    file: InputPath
    hdu: Hdu | None = None
    ordering: Ordering | None = None
    convention: Convention | None = None
    override_header: bool | None = None
    filtered_noise: bool = False
