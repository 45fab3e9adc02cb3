"""Published band powers, whatever file they came from, and a choice among them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._types import Array
from ...errors import InputError
from ...sky.spectra import kind_of, maps_of
from ...sky.tracers import Tracer


class Matrices(NamedTuple):
    """What the Hamimeche-Lewis likelihood needs beside the band powers.

    Attributes
    ----------
    layout
        The point that is each element of each bin's matrix, shape (bins, fields, fields).
    noise
        What is added to each point, and to its prediction, to make the total power.
    fiducial
        Each point's total power in the model for which the covariance was computed.
    signed
        Whether the total may be negative, as in the offset form, whose transform is sign(x) g(|x|).
    """

    layout: Array
    noise: Array
    fiducial: Array
    signed: bool = False


@dataclass(frozen=True, eq=False)
class Dataset:
    """Band powers whose mean is ``windows @ c + constant``.

    Attributes
    ----------
    tracers
        The maps, by name.
    spectra
        The spectra whose C_l in uK^2, each from l = 0 to `lmax`, make up c.
    points
        The spectrum of each point, and the multipole at its centre.
    values
        The band powers, free of noise bias.
    used
        The points that enter the chi-squared. The others only fill the `matrices`.
    covariance
        That of the points used; or their variances, if they are independent.
    matrices
        None if the likelihood is Gaussian.
    simulations
        How many gave the covariance, if the likelihood is to allow for that.
    conventions
        Its own pivots for the foregrounds, under CosmoMC's keys.
    """

    name: str
    tracers: Mapping[str, Tracer]
    spectra: tuple[str, ...]
    points: tuple[tuple[str, float], ...]
    values: Array
    windows: csr_array
    used: Array
    covariance: Array
    constant: Array | float = 0.0
    matrices: Matrices | None = None
    simulations: int | None = None
    conventions: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        arrays = {
            "band powers": self.values,
            "windows": self.windows.data,
            "covariance": self.covariance,
            "noise": self.matrices.noise if self.matrices else 0,
            "fiducial": self.matrices.fiducial if self.matrices else 0,
        }
        for what, values in arrays.items():
            if not np.isfinite(values).all():
                raise InputError(f"{self.name} has NaN or infinity in its {what}. Check its files.")
        if (blind := self.used[abs(self.windows).sum(axis=1)[self.used] == 0]).size:
            raise InputError(
                f"{self.name} has no window for a band power of {self.points[blind[0]][0]}, so "
                "nothing predicts it. Give its window, or leave it out."
            )

    @property
    def lmax(self) -> int:
        return int(self.windows.shape[1]) // len(self.spectra) - 1

    @property
    def letters(self) -> str:
        """The fields that a model must give: "T", "EB" or "TEB"."""
        seen = "".join(map(kind_of, self.spectra))
        return "T" * ("T" in seen) + "EB" * ("E" in seen or "B" in seen)


class Field(NamedTuple):
    """The T, E or B of one map."""

    map: str
    letter: str


def spectrum_name(first: Field, second: Field, maps: Sequence[str]) -> str:
    """Return the standard name of the spectrum of two fields of these `maps`."""
    a, b = sorted([first, second], key=lambda f: ("TEB".index(f.letter), maps.index(f.map)))
    return f"{a.letter}{b.letter}:{a.map}:{b.map}"


def window_matrix(
    windows: Sequence[tuple[int, str, Array, Array]], points: int
) -> tuple[tuple[str, ...], csr_array]:
    """Return the spectra that are needed, and one matrix of windows over them all.

    Each entry is a point, a spectrum, some multipoles, and the weight of C_l at each.
    """
    windows = [(i, name, ell[w != 0], w[w != 0]) for i, name, ell, w in windows if w.any()]
    if not windows:
        raise InputError("every window of the band powers is zero. Check their files.")
    spectra = {name: i for i, name in enumerate(dict.fromkeys(each[1] for each in windows))}
    length = 1 + int(max(ell.max() for _, _, ell, _ in windows))
    rows = np.concatenate([np.full(len(ell), point) for point, _, ell, _ in windows])
    columns = np.concatenate([spectra[name] * length + ell for _, name, ell, _ in windows])
    weights = np.concatenate([each[3] for each in windows])
    shape = (points, len(spectra) * length)
    return tuple(spectra), csr_array((weights, (rows, columns.astype(int))), shape=shape)


@dataclass(frozen=True)
class Selection:
    """A choice among a file's band powers; see `read_dataset`. None keeps what the file does."""

    maps: Sequence[str] | None = None
    fields: str | None = None
    spectra: Sequence[str] | None = None
    bins: Sequence[int] | None = None
    lmin: float | None = None
    lmax: float | None = None

    def __post_init__(self) -> None:
        for key in ("maps", "spectra"):
            if isinstance(names := getattr(self, key), str):
                vars(self)[key] = names.split()
        if self.fields is not None and not set(self.fields) <= set("TEB"):
            raise InputError(f"`fields` must be some of T, E and B, not {self.fields!r}.")
        if self.bins is not None and np.shape(self.bins) != (2,):
            raise InputError(f"`bins` must be the first and the last, as [1, 5], not {self.bins}.")

    def choose_fields(self, fields: Mapping[str, Field], source: str) -> list[str]:
        """Return those of a file's names whose fields are chosen."""
        known = dict.fromkeys([*(each.map for each in fields.values()), *fields])
        _require_among(self.maps or (), known, "map", source)
        _require_among(self.fields or (), {f.letter for f in fields.values()}, "field", source)
        return [
            name
            for name, each in fields.items()
            if self.maps is None or name in self.maps or each.map in self.maps
            if self.fields is None or each.letter in self.fields
        ]

    def choose_spectra(self, names: Sequence[str], source: str) -> Array:
        """Return whether each of these spectra is chosen."""
        if self.spectra is None:
            return np.ones(len(names), dtype=bool)
        spellings = [_spellings(name) for name in names]
        known = dict.fromkeys(each for found in spellings for each in found)
        _require_among(self.spectra, known, "spectrum", source)
        return np.array([not set(self.spectra).isdisjoint(found) for found in spellings])

    def covers(self, ell: Array) -> Array:
        """Return whether the bands with these centres are chosen."""
        return (ell >= (self.lmin or 0)) & (ell <= (np.inf if self.lmax is None else self.lmax))


def require_some(count: int, source: str) -> None:
    """Refuse a choice that leaves nothing."""
    if not count:
        raise InputError(f"no band power of {source} is left. Choose more maps, fields or bins.")


def _spellings(name: str) -> list[str]:
    kind = kind_of(name)
    return [kind, name, ":".join([kind[::-1], *maps_of(name)[::-1]])]


def _require_among(names: Collection[str], known: Collection[str], what: str, source: str) -> None:
    if unknown := [name for name in names if name not in known]:
        listing = ", ".join(list(known)[:30])
        raise InputError(f"{source} has no {what} {unknown[0]!r} to choose. It has {listing}.")
