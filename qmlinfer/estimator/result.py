"""The compression of maps: y, its response and its covariance."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Spectra, StrPath
from ..display import Table, Tabular
from ..errors import InputError
from ..sky.spectra import Fields, kind_of, maps_of, stack_spectra
from ..sky.tracers import Bandpass, Tracer
from ..storage import create_hdf5, fingerprint, open_hdf5
from .layout import mixed_fields, row_shapes

FORMAT_VERSION = 2

# Eigenvalues of the correlation matrix of y below this share of the largest are rounding error.
EMPTY = 1e-10
_ARRAYS = ("y", "response", "covariance", "noise_bias")
_RECORDS = ("settings", "diagnostics", "provenance", "warnings")


@dataclass(frozen=True, eq=False, kw_only=True)
class Compression(Tabular):
    """All that maps say about the power spectra, with ``<y> = response @ c``.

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
        The (spectrum, l) of each element of y. For a band, l is its middle.
    bands
        The first and last multipole of each row, shape (rows, 2).
    spectra, lmax_signal
        The columns are these spectra in turn, each from l = 2 to `lmax_signal`.
    fiducial
        The C_l, from l = 0, that weighted the maps.
    tracers
        The bandpass and beam errors of each map by name; empty if the maps have no names.
    directions
        None if the rows are spectra of the maps. Otherwise they are spectra of the sums of
        filtered maps "mix1", "mix2"..., whose weights these are; shape (sums, maps).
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
    bands: Array = field(default=None)  # type: ignore[arg-type]
    tracers: dict[str, Tracer] = field(default_factory=dict)
    directions: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # `dataclasses.replace` may bring new single multipoles beside the old ones' limits.
        if self.bands is None or not self.banded:
            vars(self)["bands"] = np.column_stack([self.ell, self.ell])

    def __repr__(self) -> str:
        kinds = " ".join(dict.fromkeys(kind_of(name) for name, _ in self.rows))
        maps = f" of {', '.join(self.tracers)}" if self.tracers else ""
        bands = f" in {len(set(self.ell))} bands" if self.banded else ""
        return f"<Compression of {kinds}{maps}, l = {self.lmin}..{self.lmax}{bands}>"

    def _table(self) -> Table:
        facts: dict[str, Any] = {"rows of y": len(self.y), "lmax_signal": self.lmax_signal}
        facts |= self.settings | self.diagnostics
        rows = [[key, f"{x:.4g}" if isinstance(x, float) else str(x)] for key, x in facts.items()]
        doubts = [f"Warning: {doubt}" for doubt in self.warnings]
        return Table(repr(self)[1:-1], ["property", "value"], rows, doubts)

    @property
    def ell(self) -> Array:
        """The multipole of each row."""
        return np.array([l for _, l in self.rows])

    @property
    def banded(self) -> bool:
        """Whether any row sums several multipoles."""
        return bool(np.any(self.bands[:, 0] != self.bands[:, 1]))

    @property
    def lmin(self) -> int:
        return int(self.bands.min())

    @property
    def lmax(self) -> int:
        return int(self.bands.max())

    @cached_property
    def sky_fields(self) -> Fields:
        """The fields whose spectra the columns are."""
        return Fields.of(self.spectra)

    @cached_property
    def row_fields(self) -> Fields:
        """The fields whose spectra the rows are."""
        return mixed_fields(self.sky_fields, self.directions)

    @property
    def columns(self) -> list[tuple[str, int]]:
        """The (spectrum, l) of each column of `response`."""
        return [(name, l) for name in self.spectra for l in range(2, self.lmax_signal + 1)]

    @property
    def row_columns(self) -> Array:
        """For each row, the column of `response` with the same spectrum and multipole."""
        if self.banded or self.directions is not None:
            raise InputError(
                "the rows of this compression are bands or sums of maps, so each has many columns. "
                "Use `row_shapes`, or compress without `bands` and `directions`."
            )
        start = {name: i * (self.lmax_signal - 1) for i, name in enumerate(self.spectra)}
        return np.array([start[name] + l - 2 for name, l in self.rows])

    @cached_property
    def row_shapes(self) -> Any:
        """The spectra c that each row looks for, as a sparse matrix of shape (columns, rows)."""
        names = [name for name, _ in self.rows]
        return row_shapes(self.sky_fields, self.directions, names, self.bands, self.lmax_signal)

    @cached_property
    def fisher(self) -> Array:
        """The square part of `response`: that of each row to the spectra of each other."""
        return self.response @ self.row_shapes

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

        A plain "BB" names that of every pair of maps. A band is kept if all of it is in range.
        Every column stays, so what leaks in from the rest is still modelled.
        """
        lmax = self.lmax if lmax is None else lmax
        present = list(dict.fromkeys(kind_of(name) for name, _ in self.rows))
        names = present if spectra is None else [spectra] if isinstance(spectra, str) else spectra
        ranges = names if isinstance(names, Mapping) else dict.fromkeys(names, (lmin, lmax))
        keep = np.zeros(len(self.rows), dtype=bool)
        for name, (low, high) in ranges.items():
            low = max(low, lmin)
            high = min(high, lmax)
            found = np.array([_is_named(own, name) for own, _ in self.rows])
            found &= (low <= self.bands[:, 0]) & (self.bands[:, 1] <= high)
            if not found.any():
                raise InputError(
                    f"there is no {name} with l = {low}..{high} to select: the compression has "
                    f"{', '.join(present)} with l = {self.lmin}..{self.lmax}.{self._advice(name)}"
                )
            keep |= found
        if not keep.any():
            raise InputError(f"no spectrum is selected: choose from {', '.join(present)}.")
        return replace(
            self,
            y=self.y[keep],
            response=self.response[keep],
            covariance=self.covariance[np.ix_(keep, keep)],
            noise_bias=self.noise_bias[keep],
            rows=[self.rows[i] for i in np.flatnonzero(keep)],
            bands=self.bands[keep],
        )

    def _advice(self, name: str) -> str:
        """Explain why a pair of maps has no rows of its own, if sums of maps are the reason."""
        if self.directions is None or not maps_of(name):
            return ""
        return (
            f" Its rows are of sums of the maps, such as {self.rows[0][0]}: select a plain "
            f"{kind_of(name)}, or compress with channels='cross' for rows by pair."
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
            file["row_spectrum"] = np.array([name for name, _ in self.rows], dtype="S")
            file["row_ell"] = self.ell
            file["row_band"] = self.bands
            file["column_spectrum"] = np.array(self.spectra, dtype="S")
            file.attrs["lmax_signal"] = self.lmax_signal
            if not self.tracers:
                file.attrs["spectra"] = " ".join(self.spectra)
            if self.directions is not None:
                file["directions"] = self.directions
            file.create_group("fiducial", track_order=True).update(self.fiducial)
            _write_tracers(file.create_group("maps", track_order=True), self.tracers)
            for name in _RECORDS:
                file[name] = json.dumps(getattr(self, name))


def digest_of(*compressions: Compression) -> str:
    """Return what tells these compressions from all others.

    That is y, and what can change while y does not: bandpasses, beam errors, and a covariance
    from simulations.
    """
    items: list[Any] = []
    for each in compressions:
        items += [each.y, *(tracer.describe() for tracer in each.tracers.values())]
        if "simulations" in each.settings:
            items.append(each.covariance)
    return fingerprint(*items)


def _is_named(row: str, name: str) -> bool:
    kind = kind_of(row)
    swapped = kind_of(name) == kind == kind[::-1] and maps_of(name) == maps_of(row)[::-1]
    return name in (row, kind) or swapped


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
        names = file["row_spectrum"][:].astype(str).tolist()
        if file.attrs["format_version"] == 1:
            layout: dict[str, Any] = {"spectra": tuple(file.attrs["spectra"].split())}
        else:
            layout = {
                "spectra": tuple(file["column_spectrum"][:].astype(str).tolist()),
                "bands": file["row_band"][:],
                "tracers": _read_tracers(file["maps"]),
                "directions": file["directions"][:] if "directions" in file else None,
            }
        result = Compression(
            **{name: file[name][:] for name in _ARRAYS},
            **{name: json.loads(file[name][()]) for name in _RECORDS},
            **layout,
            rows=list(zip(names, file["row_ell"][:].tolist(), strict=True)),
            lmax_signal=int(file.attrs["lmax_signal"]),
            fiducial={name: cl[:] for name, cl in file["fiducial"].items()},
        )
        n = len(result.rows)
        shapes = [(n,), (n, len(result.spectra) * (result.lmax_signal - 1)), (n, n), (n,), (n, 2)]
        for name, shape in zip((*_ARRAYS, "bands"), shapes, strict=True):
            array = getattr(result, name)
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} is not a finite array of shape {shape}")
        return result


def _write_tracers(parent: Any, tracers: Mapping[str, Tracer]) -> None:
    for name, tracer in tracers.items():
        group = parent.create_group(name)
        if tracer.bandpass is not None:
            group["bandpass"] = [tracer.bandpass.ghz, tracer.bandpass.response]
        if tracer.beam_modes is not None:
            group["beam_modes"] = tracer.beam_modes


def _read_tracers(parent: Any) -> dict[str, Tracer]:
    return {
        name: Tracer(
            Bandpass(*group["bandpass"][:]) if "bandpass" in group else None,
            group["beam_modes"][:] if "beam_modes" in group else None,
        )
        for name, group in parent.items()
    }
