"""Names, order and matrix form of the angular power spectra.

"BB:a:b" is the spectrum between the maps a and b; in "TE:a:b", T is of a and E of b. A plain
"BB" serves every pair of maps that has no entry of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from ..errors import InputError
from .arrays import as_floats

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")

#: The harmonic fields that each set of Stokes maps measures.
HARMONIC_FIELDS = {"T": "T", "QU": "EB", "TQU": "TEB"}


@dataclass(frozen=True)
class Fields:
    """The harmonic fields of some maps. They run map by map, and within a map as `letters`.

    Attributes
    ----------
    letters
        "T", "EB" or "TEB".
    maps
        The names of the maps; none for one map with no name.
    """

    letters: str
    maps: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Sequence[str]) -> "Fields":
        """Return the fields that these spectra are of."""
        used = "".join(kind_of(name) for name in names)
        maps = dict.fromkeys(each for name in names for each in maps_of(name))
        return cls("".join(letter for letter in "TEB" if letter in used), tuple(maps))

    @property
    def size(self) -> int:
        return len(self.letters) * max(len(self.maps), 1)

    @cached_property
    def spectra(self) -> tuple[str, ...]:
        """The name of each distinct spectrum, in the standard order."""
        if not self.maps:
            return spectra_of(self.letters)
        ordered = list(product(self.maps, repeat=2))
        unordered = list(combinations_with_replacement(self.maps, 2))
        return tuple(
            f"{kind}:{a}:{b}"
            for kind in spectra_of(self.letters)
            for a, b in (unordered if kind[0] == kind[1] else ordered)
        )

    @cached_property
    def pairs(self) -> Array:
        """The two fields of each spectrum, shape (2, spectra)."""
        return np.transpose([self.pair(name) for name in self.spectra])

    def pair(self, name: str) -> list[int]:
        """Return the two fields of one spectrum."""
        maps = [self.maps.index(each) for each in maps_of(name)] or [0, 0]
        letters = [self.letters.index(letter) for letter in kind_of(name)]
        return [len(self.letters) * i + j for i, j in zip(maps, letters, strict=True)]

    @property
    def basis(self) -> Array:
        """dS/dC for each spectrum, shape (spectra, fields, fields); TE fills both blocks."""
        return self.matrices(np.eye(len(self.spectra)))

    def matrices(self, stacked: Array) -> Array:
        """Turn spectra, shape (..., spectra, l), into matrices, shape (..., l, fields, fields)."""
        index = np.empty((self.size, self.size), dtype=int)
        a, b = self.pairs
        index[a, b] = index[b, a] = np.arange(len(a))
        return np.swapaxes(stacked, -1, -2)[..., index]

    def stack(self, matrices: Array) -> Array:
        """Undo `matrices`."""
        a, b = self.pairs
        return np.swapaxes(matrices[..., a, b], -1, -2)

    def named(self, matrices: Array) -> dict[str, Array]:
        """Return matrices, shape (..., l, fields, fields), as spectra by name."""
        stacked = np.moveaxis(self.stack(matrices), -2, 0).copy()
        return dict(zip(self.spectra, stacked, strict=True))


def kind_of(name: str) -> str:
    """Return the "BB" of "BB:a:b"."""
    return name.partition(":")[0]


def maps_of(name: str) -> list[str]:
    """Return the two maps of "BB:a:b"; none for a plain "BB"."""
    return name.split(":")[1:]


def plain_spectra(spectra: Spectra) -> dict[str, Any]:
    """Return the spectra that name no maps. In a fit, those are the CMB's."""
    return {name: cl for name, cl in spectra.items() if name in SPECTRA}


def is_spectrum(name: object) -> bool:
    """Tell whether this names a spectrum, plain or of a pair of maps."""
    return isinstance(name, str) and kind_of(name) in SPECTRA and len(maps_of(name)) in (0, 2)


def spectra_of(fields: str) -> tuple[str, ...]:
    """Return the spectra of harmonic `fields` ("T", "EB" or "TEB"), in their standard order."""
    return tuple(name for name in SPECTRA if set(name) <= set(fields))


def dl_factor(ell: ArrayLike) -> Array:
    """Return l (l + 1) / 2 pi, which turns C_l into D_l."""
    ell = np.asarray(ell, dtype=float)
    return ell * (ell + 1) / (2 * np.pi)


def stack_spectra(spectra: Spectra, names: Sequence[str], lmax: int) -> Array:
    """Return the named spectra as one array of shape (..., len(names), lmax + 1)."""
    if not isinstance(spectra, Mapping):
        raise InputError(
            f"spectra must be a mapping such as {{'TT': cl}}, not a {type(spectra).__name__}."
        )
    keys = serving_keys(tuple(spectra), tuple(names))
    given = {key: _as_spectrum(spectra[key], key, lmax) for key in dict.fromkeys(keys) if key}
    batch = np.broadcast_shapes(*{cl.shape[:-1] for cl in given.values()})
    stacked = np.zeros((*batch, len(names), lmax + 1))
    for row, key in enumerate(keys):
        if key:
            stacked[..., row, :] = given[key]
    return stacked


@lru_cache(maxsize=64)
def serving_keys(keys: tuple[str, ...], names: tuple[str, ...]) -> list[str | None]:
    """Return the one among `keys` that serves each of these spectra, or None if it is zero."""
    if unknown := [key for key in keys if not is_spectrum(key)]:
        raise InputError(
            f"unknown spectrum {unknown[0]!r}: the names are {', '.join(SPECTRA)}, and for a pair "
            "of maps such as 'BB:f090:f150'."
        )
    known = {each for name in names for each in maps_of(name)}
    strangers = {kind_of(key): key for key in keys if not known.issuperset(maps_of(key))}
    serving: list[str | None] = []
    for name in names:
        kind = kind_of(name)
        swapped = ":".join([kind, *maps_of(name)[::-1]]) if kind[0] == kind[1] else name
        own = [key for key in dict.fromkeys([name, swapped]) if key in keys]
        if not own and kind in strangers:  # most likely a misspelt map
            raise InputError(
                f"the spectra have {strangers[kind]!r}, but none for {name!r}. The maps here are "
                f"{', '.join(sorted(known)) or 'not named'}."
            )
        serving.append(own[0] if own else kind if kind in keys else None)
    return serving


def _as_spectrum(values: ArrayLike, name: str, lmax: int) -> Array:
    cl = values if type(values) is np.ndarray else as_floats(values, f"the {name} spectrum", "uK2")
    if (length := cl.shape[-1] if cl.ndim else 1) <= lmax:
        raise InputError(
            f"the {name} spectrum ends at l = {length - 1}, but is needed up to "
            f"lmax_signal = {lmax}. Give a longer one, from l = 0, or lower lmax_signal."
        )
    return cl[..., : lmax + 1]


def spectrum_basis(fields: str) -> Array:
    """Return dS/dC for each spectrum of one map, shape (spectra, fields, fields)."""
    return Fields(fields).basis


def cov_from_spectra(spectra: Spectra, fields: Fields | str, lmax: int, t_lmin: int = 0) -> Array:
    """Return the covariance of the fields at each multipole, shape (lmax + 1, fields, fields).

    Polarisation below l = 2, and temperature below `t_lmin`, are set to zero. Spectra that are
    not those of any sky are refused.
    """
    fields = Fields(fields) if isinstance(fields, str) else fields
    stacked = stack_spectra(spectra, fields.spectra, lmax)
    if stacked.ndim != 2:
        raise InputError(f"each spectrum must be one-dimensional, not {stacked.ndim - 1}-D.")
    for name, cl in zip(fields.spectra, stacked, strict=True):
        cl[: t_lmin if kind_of(name) == "TT" else max(2, t_lmin * ("T" in kind_of(name)))] = 0
    for row, l in np.argwhere(~np.isfinite(stacked)):
        raise InputError(
            f"the {fields.spectra[row]} spectrum is {stacked[row, l]} at l = {l}. Make it finite, "
            "or 0."
        )
    cov = fields.matrices(stacked)

    lowest = np.linalg.eigvalsh(_correlation(cov)[0])[:, 0]
    if (bad := np.flatnonzero(lowest < -1e-10)).size:
        pairs = list(zip(fields.spectra, stacked[:, bad[0]], strict=True))
        values = ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:6])
        raise InputError(
            f"the spectra are not positive semi-definite at l = {bad[0]} ({values}). "
            "Auto-spectra cannot be negative, nor a cross-spectrum exceed their geometric mean."
        )
    return cov


def physical(cov: Array) -> Array:
    """Return matrices with no negative power, and no correlation stronger than a sky's."""
    sigma = np.sqrt(np.maximum(np.einsum("laa->la", cov), 0))
    limit = sigma[:, :, None] * sigma[:, None, :]
    correlation = np.clip(cov, -limit, limit) / np.where(limit > 0, limit, 1)
    values, vectors = np.linalg.eigh(correlation)
    negative = np.where(values < -1e-12, values, 0)
    return (correlation - (vectors * negative[:, None]) @ vectors.mT) * limit


def _correlation(cov: Array) -> tuple[Array, Array]:
    """Return correlation matrices and their scale, as TT and BB differ by orders of magnitude."""
    scale = np.sqrt(np.maximum(np.abs(np.einsum("laa->la", cov)), 1e-150))
    return cov / scale[:, :, None] / scale[:, None, :], scale


def root_from_cov(cov: Array, floor: ArrayLike = 1e-100) -> Array:
    """Return an invertible L with L L^T = `cov` at each multipole, though `cov` be singular.

    This is a Cholesky factor whose pivots are raised to `floor`, one for each field. The field
    that stands highest above its floor goes first, so that undoing L cancels no digits.
    """
    rest = cov.copy()
    root = np.zeros_like(cov)
    floor = np.broadcast_to(floor, cov.shape[:2])
    ell = np.arange(len(cov))
    left = np.ones(cov.shape[:2], dtype=bool)
    for _ in range(cov.shape[1]):
        a = np.argmax(np.where(left, np.einsum("laa->la", rest) / floor, -np.inf), axis=1)
        left[ell, a] = False
        real = rest[ell, a, a] > 1e-14 * cov[ell, a, a]  # else rounding error of a zero pivot
        pivot = np.sqrt(np.maximum(rest[ell, a, a] * real, floor[ell, a]))
        column = rest[ell, :, a] * left * (real / pivot)[:, None]
        column[ell, a] = pivot
        root[ell, :, a] = column
        rest -= column[:, :, None] * column[:, None, :]
    return root


def thin_root(cov: Array) -> Array:
    """Return L with L L^T = `cov`, shape (l, fields, components), with as few columns as can be.

    Fifteen maps of the CMB, dust and synchrotron have three components in each of E and B.
    """
    correlation, scale = _correlation(cov)
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-15 * cov.shape[1] * values[:, -1:]] = 0  # rounding error
    count = max(np.count_nonzero(values, axis=1).max(), 1)
    return (scale[:, :, None] * vectors * np.sqrt(values)[:, None])[..., -count:]


def invert_root(root: Array) -> Array:
    """Invert a `root_from_cov` of one map, keeping its zeros exact whatever its pivots' range."""
    pivots = np.einsum("laa->la", root)
    identity = np.eye(root.shape[1])
    nilpotent = root / pivots[:, None, :] - identity
    return (identity - nilpotent + nilpotent @ nilpotent) / pivots[:, :, None]
