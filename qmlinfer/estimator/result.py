"""The compression of a map: y, its response and its covariance."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Spectra, StrPath
from ..errors import InputError
from ..sky.spectra import stack_spectra
from ..storage import create_hdf5, open_hdf5

FORMAT_VERSION = 1

# Eigenvalues of the correlation matrix of y below this share of the largest are rounding error.
EMPTY = 1e-10
_ARRAYS = ("y", "response", "covariance", "noise_bias")
_RECORDS = ("settings", "diagnostics", "provenance", "warnings")


@dataclass(frozen=True, eq=False, kw_only=True)
class Compression:
    """All that a map says about the power spectrum, with ``<y> = response @ c``.

    Attributes
    ----------
    y, noise_bias
        The quadratic estimates, shape (rows,), and the bias that was taken off them.
    response
        The rectangular F, shape (rows, columns).
    covariance
        The covariance of y at the fiducial. It is `fisher`, except for cross-spectra and for
        the iterative engine, which adds its Monte Carlo error.
    rows
        The (spectrum, l) of each element of y.
    spectra, lmax_signal
        The columns are these spectra in turn, each from l = 2 to `lmax_signal`.
    fiducial
        The C_l, from l = 0, that weighted the map.
    settings, diagnostics, provenance, warnings
        How it was made, how well that went, from which inputs, and what to doubt.
    """

    y: Array
    response: Array
    covariance: Array
    noise_bias: Array
    rows: list[tuple[str, int]]
    spectra: tuple[str, ...]
    lmax_signal: int
    fiducial: dict[str, Array]
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        names = " ".join(dict.fromkeys(name for name, _ in self.rows))
        return f"<Compression of {names}, l = {self.lmin}..{self.lmax}>"

    @property
    def ell(self) -> Array:
        """The multipole of each row."""
        return np.array([l for _, l in self.rows])

    @property
    def lmin(self) -> int:
        return int(self.ell.min())

    @property
    def lmax(self) -> int:
        return int(self.ell.max())

    @property
    def columns(self) -> list[tuple[str, int]]:
        """The (spectrum, l) of each column of `response`."""
        return [(name, l) for name in self.spectra for l in range(2, self.lmax_signal + 1)]

    @property
    def row_columns(self) -> Array:
        """For each row, the column of `response` with the same spectrum and multipole."""
        width = self.lmax_signal - 1
        return np.array([self.spectra.index(name) * width + l - 2 for name, l in self.rows])

    @cached_property
    def fisher(self) -> Array:
        """The square part of `response`."""
        return self.response[:, self.row_columns]

    @cached_property
    def whitener(self) -> Array:
        """W with ``W @ covariance @ W.T = I``, shape (dof, rows): empty modes are dropped."""
        return whitening_matrix(self.covariance)

    @property
    def dof(self) -> int:
        """The number of independent combinations of y."""
        return len(self.whitener)

    def vector(self, spectra: Spectra) -> Array:
        """Return c, the spectra laid out as the columns, shape (..., columns)."""
        stacked = stack_spectra(spectra, self.spectra, self.lmax_signal)[..., 2:]
        return stacked.reshape(*stacked.shape[:-2], -1)

    def mean(self, spectra: Spectra) -> Array:
        """Return the mean of y for a sky with these spectra, shape (..., rows)."""
        return self.vector(spectra) @ self.response.T

    def chi2(self, spectra: Spectra) -> Any:
        """Return (y - <y>)^T covariance^-1 (y - <y>): a number, or one for each set of spectra."""
        return np.sum(((self.y - self.mean(spectra)) @ self.whitener.T) ** 2, axis=-1)

    def select(
        self,
        spectra: Iterable[str] | Mapping[str, tuple[int, int]] | None = None,
        *,
        lmin: int = 2,
        lmax: int | None = None,
    ) -> "Compression":
        """Keep some rows: the named spectra, or ``{name: (lmin, lmax)}``, within `lmin..lmax`.

        Every column stays, so what leaks in from the rest is still modelled.
        """
        lmax = self.lmax if lmax is None else lmax
        present = list(dict.fromkeys(name for name, _ in self.rows))
        names = present if spectra is None else [spectra] if isinstance(spectra, str) else spectra
        ranges = names if isinstance(names, Mapping) else dict.fromkeys(names, (lmin, lmax))
        keep = []
        for name, (low, high) in ranges.items():
            low, high = max(low, lmin), min(high, lmax)
            found = [i for i, (s, l) in enumerate(self.rows) if s == name and low <= l <= high]
            if not found:
                raise InputError(
                    f"there is no {name} with l = {low}..{high} to select: the compression has "
                    f"{', '.join(present)} with l = {self.lmin}..{self.lmax}."
                )
            keep += found
        if not keep:
            raise InputError(f"no spectrum is selected: choose from {', '.join(present)}.")
        keep.sort()
        return replace(
            self,
            y=self.y[keep],
            response=self.response[keep],
            covariance=self.covariance[np.ix_(keep, keep)],
            noise_bias=self.noise_bias[keep],
            rows=[self.rows[i] for i in keep],
        )

    def with_y(self, y: Array, diagnostics: dict[str, float] | None = None) -> "Compression":
        """Return the compression of another map, sharing this one's matrices."""
        other = replace(self, y=y, diagnostics=diagnostics or {})
        shared = {key: value for key, value in vars(self).items() if key not in vars(other)}
        vars(other).update(shared)
        return other

    def save(self, path: StrPath) -> None:
        """Write a versioned HDF5 file, atomically. A likelihood needs nothing else."""
        with create_hdf5(path, "compression", FORMAT_VERSION) as file:
            for name in _ARRAYS:
                file.create_dataset(name, data=getattr(self, name), fletcher32=True)
            file["row_spectrum"] = np.array([name for name, _ in self.rows], dtype="S2")
            file["row_ell"] = self.ell
            file.attrs.update(spectra=" ".join(self.spectra), lmax_signal=self.lmax_signal)
            group = file.create_group("fiducial", track_order=True)
            group.update(self.fiducial)
            for name in _RECORDS:
                file[name] = json.dumps(getattr(self, name))


def whitening_matrix(covariance: Array) -> Array:
    """Return W with ``W @ covariance @ W.T = I``, without the empty modes."""
    variance = np.diag(covariance)
    seen = np.flatnonzero(variance > 1e-290)
    sigma = np.sqrt(variance[seen])
    values, vectors = np.linalg.eigh(covariance[np.ix_(seen, seen)] / sigma[:, None] / sigma)
    keep = values > EMPTY * values.max(initial=0)
    whitener = np.zeros((keep.sum(), len(variance)))
    whitener[:, seen] = (vectors[:, keep] / np.sqrt(values[keep])).T / sigma
    return whitener


def load(path: StrPath) -> Compression:
    """Read a compression written by `Compression.save`."""
    with open_hdf5(path, "compression", FORMAT_VERSION) as file:
        names, ell = file["row_spectrum"][:].astype(str).tolist(), file["row_ell"][:].tolist()
        result = Compression(
            **{name: file[name][:] for name in _ARRAYS},
            **{name: json.loads(file[name][()]) for name in _RECORDS},
            rows=list(zip(names, ell, strict=True)),
            spectra=tuple(file.attrs["spectra"].split()),
            lmax_signal=int(file.attrs["lmax_signal"]),
            fiducial={name: cl[:] for name, cl in file["fiducial"].items()},
        )
        n = len(result.rows)
        shapes = [(n,), (n, len(result.spectra) * (result.lmax_signal - 1)), (n, n), (n,)]
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            array = getattr(result, name)
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} is not a finite array of shape {shape}")
        return result
