"""The `likelihood` section: one entry, or a list of them whose ln L are added."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..sky.spectra import SPECTRA, is_spectrum
from .section import (
    ONE_OR_MORE,
    Count,
    InputPath,
    Multipole,
    Number,
    Section,
    by_type,
    one_of,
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
Word = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]

_SOURCES = ("compression", "dataset", "prior")
_ROWS = ("spectra", "lmin", "lmax")
_DATASET_KEYS = ("maps", "fields", "bins", "settings", "windows", "noise", "fiducial")


class PriorSection(Section):
    mean: dict[str, Number]
    covariance: list[list[Number]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.mean)
        if not size or [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(
                f"`covariance` needs a row and a column for each of the {size} names in `mean`."
            )
        return self


class LikelihoodSection(Section):
    """A likelihood of the config's own maps, a saved compression, a data set, or a prior."""

    shorthand = "kind"

    name: Word | None = None
    compression: InputPath | None = None
    dataset: InputPath | None = None
    prior: PriorSection | None = None
    kind: Annotated[str, one_of("chi2", "hamimeche_lewis", "exact")] = "chi2"
    spectra: Annotated[list[str] | dict[str, list[int]], by_type({dict: Ranges}, Names)] | None = (
        None
    )
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    reweight: bool = False
    maps: Annotated[list[Word], ONE_OR_MORE] | None = None
    fields: Word | None = None
    bins: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = None
    settings: dict[str, Any] | None = None
    windows: Annotated[str, one_of("C", "D", cl="C", dl="D")] | None = None
    noise: InputPath | None = None
    fiducial: InputPath | None = None

    @property
    def is_own(self) -> bool:
        """Whether it is of the config's own maps."""
        return not self._given(*_SOURCES)

    @property
    def selection(self) -> dict[str, Any]:
        """The arguments of `Compression.select`; empty if every row is used."""
        return {key: getattr(self, key) for key in self._given(*_ROWS)}

    @property
    def choices(self) -> dict[str, Any]:
        """The arguments of `read_dataset`."""
        return {key: getattr(self, key) for key in self._given(*_ROWS, *_DATASET_KEYS)}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(sources := self._given(*_SOURCES)) > 1:
            raise ValueError(
                f"`{sources[0]}` and `{sources[1]}` are two likelihoods. List them apart."
            )
        self._only_with(_DATASET_KEYS, self.dataset is not None, "a `dataset`")
        self._only_with(_ROWS, self.prior is None, "maps and band powers")
        self._only_with(["spectra"], self.kind != "exact", "chi2 and hamimeche_lewis")
        if "kind" in self.model_fields_set and self._given("dataset", "prior"):
            raise ValueError(f"a `{sources[0]}` has a form of its own. Remove `kind`.")
        if self.dataset and isinstance(self.spectra, dict):
            raise ValueError("a `dataset` takes a list of `spectra`, with `lmin` and `lmax`.")
        if sources and (self.reweight or self.kind == "exact"):
            raise ValueError(
                f"the exact likelihood needs maps, and a `{sources[0]}` has none. Use "
                "hamimeche_lewis, or give the maps in `data`."
            )
        if self.reweight and self.kind == "exact":
            raise ValueError("`reweight` turns another likelihood's chain into the exact one's.")
        return self


Likelihoods = Annotated[
    LikelihoodSection | list[LikelihoodSection],
    by_type({list: Annotated[list[LikelihoodSection], Field(min_length=1)]}, LikelihoodSection),
]
