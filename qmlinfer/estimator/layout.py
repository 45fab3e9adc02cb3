"""Which products of filtered maps the rows of y are, and which spectra its columns are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..sky.spectra import Fields
from .bands import band_weights


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows and columns of a compression.

    The engines give u = Y^T C^-1 x for each field of each map. With v = u @ mixing, a row of y is
    the sum over its band of v^T E v / 2, as in equations (24), (25) and (45) of the paper.

    Attributes
    ----------
    sky
        The fields whose spectra the columns are. Two maps with no names share one sky.
    maps
        The number of maps.
    crossed
        Whether each map has its own C^-1, rather than one that joins them all.
    names
        The spectra of the rows.
    limits
        The first and last multipole of each band, shape (bands, 2).
    directions
        The sums of maps that the rows are spectra of, shape (sums, maps); None for the maps.
    """

    sky: Fields
    maps: int
    crossed: bool
    names: tuple[str, ...]
    limits: Array
    lmax_signal: int
    directions: Array | None = None

    def along(self, directions: Array | None) -> "Layout":
        """Return the layout whose rows are the spectra of these sums of maps, if any are given."""
        if directions is None:
            return self
        names = mixed_fields(self.sky, directions).spectra
        return replace(self, names=names, directions=directions)

    @property
    def letters(self) -> str:
        return self.sky.letters

    @property
    def lmin(self) -> int:
        return int(self.limits.min())

    @property
    def lmax(self) -> int:
        return int(self.limits.max())

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.names) * len(self.limits)

    @property
    def groups(self) -> list[slice]:
        """The maps that each C^-1 weights."""
        return (
            [slice(i, i + 1) for i in range(self.maps)] if self.crossed else [slice(0, self.maps)]
        )

    def span(self, group: slice) -> slice:
        """Return the fields of some maps."""
        return slice(group.start * len(self.letters), group.stop * len(self.letters))

    @cached_property
    def weights(self) -> Array:
        """Each band's weights on l = 0..lmax."""
        return band_weights(self.limits, self.lmax)

    @cached_property
    def mixing(self) -> Array:
        """The weight of each map's fields in those of the rows, shape (fields, row fields)."""
        if self.directions is None:
            return np.eye(self.maps * len(self.letters))
        return mixing_matrix(self.sky, self.directions)

    @cached_property
    def row_basis(self) -> Array:
        """The E of each spectrum of the rows, shape (spectra, row fields, row fields)."""
        if self._shared:
            return np.kron([[0, 0.5], [0.5, 0]], self.sky.basis)
        fields = mixed_fields(self.sky, self.directions)
        return fields.basis[[fields.spectra.index(name) for name in self.names]]

    @cached_property
    def shapes(self) -> Any:
        """The spectra that each row looks for, as a sparse matrix of shape (columns, rows)."""
        names = np.repeat(self.names, len(self.limits)).tolist()
        limits = np.tile(self.limits, (len(self.names), 1))
        return row_shapes(self.sky, self.directions, names, limits, self.lmax_signal)

    def spread(self, cov: Array) -> Array:
        """Return the covariance of the sky's fields as that of every map's fields."""
        return np.tile(cov, (1, 2, 2)) if self._shared else cov

    def to_rows(self, products: Array) -> Array:
        """Return tr(E products) / 2: from shape (..., row fields, row fields) to (..., spectra)."""
        return _traces(self._row_sums, products) / 2

    def to_partners(self, products: Array) -> Array:
        """Return tr(E products), for the second row of a covariance."""
        return _traces(self._row_sums, products)

    def to_columns(self, products: Array) -> Array:
        """Return tr(dS/dC products): from shape (..., fields, fields) to (..., spectra)."""
        return _traces(self._column_sums, products)

    def bin(self, values: Array) -> Array:
        """Sum values, shape (..., l, spectra), over the bands into shape (..., rows)."""
        binned = values[..., : self.lmax + 1, :].mT @ self.weights.T
        return binned.reshape(*binned.shape[:-2], self.size)

    @property
    def _shared(self) -> bool:
        return self.maps > 1 and not self.sky.maps

    @cached_property
    def _row_sums(self) -> Any:
        return sparse.csr_array(self.row_basis.reshape(len(self.names), -1))

    @cached_property
    def _column_sums(self) -> Any:
        return sparse.csr_array(self.spread(self.sky.basis).reshape(len(self.sky.spectra), -1))


def _traces(basis: Any, products: Array) -> Array:
    flat = products.reshape(-1, basis.shape[1])
    return (basis @ flat.T).T.reshape(*products.shape[:-2], basis.shape[0])


def mixed_fields(sky: Fields, directions: Array | None) -> Fields:
    """Return the fields of the sums of maps along these `directions`."""
    if directions is None:
        return sky
    return Fields(sky.letters, tuple(f"mix{i + 1}" for i in range(len(directions))))


def mixing_matrix(sky: Fields, directions: Array | None) -> Array:
    """Return the weight of each field of the sky in each of `mixed_fields`, shape (sky, mixed)."""
    if directions is None:
        return np.eye(sky.size)
    return np.kron(directions.T, np.eye(len(sky.letters)))


def row_shapes(
    sky: Fields, directions: Array | None, names: Sequence[str], limits: Array, lmax_signal: int
) -> Any:
    """Return the spectra c that rows of these names and bands look for, shape (columns, rows)."""
    mixed = mixed_fields(sky, directions)
    mixing = mixing_matrix(sky, directions)
    among_maps = sparse.csc_array(sky.stack(mixing @ mixed.basis @ mixing.T))
    distinct, band = np.unique(limits, axis=0, return_inverse=True)
    along_l = sparse.csc_array(band_weights(distinct, lmax_signal)[:, 2:].T)
    index = {name: i for i, name in enumerate(mixed.spectra)}
    spectrum = np.array([index[name] for name in names])
    every = sparse.kron(among_maps, along_l, format="csc")
    return every[:, spectrum * len(distinct) + band.ravel()]
