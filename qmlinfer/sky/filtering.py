"""The observation matrix: what filtering a time stream does to the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..errors import InputError, warn
from .arrays import as_floats
from .matrices import PixelMatrix, gather, scatter
from .noise import Noise, noise_matrix

_STOKES_ROWS = {1: slice(0, 1), 2: slice(1, 3)}


@dataclass(frozen=True, eq=False)
class Filtering:
    """A matrix from the values of the sky that it draws on to the observed values.

    Attributes
    ----------
    matrix
        Sparse or dense, shape (observed, drawn).
    mask, drawn
        Where those values lie, shape (stokes, npix).
    noise
        The covariance of the drawn values, if their noise was filtered too; else None.
    """

    matrix: Any
    mask: Array
    drawn: Array
    noise: PixelMatrix | None = None

    @classmethod
    def from_matrix(cls, whole: Any, mask: Array, signs: Array, noise: Noise | None) -> "Filtering":
        """Keep the part of a matrix over all pixels that matters under this mask."""
        rows = _observed_rows(whole, mask)
        if not np.isfinite(rows.data if sparse.issparse(rows) else rows).all():
            raise InputError("observation_matrix is not finite in the rows of observed pixels.")
        drawn = (abs(rows).sum(axis=0) > 0).reshape(mask.shape)
        if not drawn.any():
            raise InputError(
                "observation_matrix is zero on every observed pixel. Is it in RING order?"
            )
        if (empty := np.mean(abs(rows).sum(axis=1) == 0)) > 0.01:
            warn(
                f"observation_matrix gives no sky to {empty:.0%} of the observed values. Check "
                "that it is in RING order, and of the same footprint as the mask."
            )
        before = sparse.diags_array(np.repeat(signs, drawn.sum(axis=1)))
        after = sparse.diags_array(np.repeat(signs, mask.sum(axis=1)))
        matrix = after @ rows[:, np.flatnonzero(drawn)] @ before
        raw = None if noise is None else noise_matrix(noise, drawn, drawn, signs)
        return cls(matrix, mask, drawn, raw)

    def crop(self, keep: Array) -> "Filtering":
        """Return the filter on these pixels alone: all that are observed or drawn on."""
        noise = None if self.noise is None else self.noise.crop(keep)
        return Filtering(self.matrix, self.mask[:, keep], self.drawn[:, keep], noise)

    def apply(self, maps: Array) -> Array:
        """Filter maps of shape (..., stokes, npix)."""
        return scatter(_product(self.matrix, gather(maps, self.drawn)), self.mask)

    def transpose(self, maps: Array) -> Array:
        """Apply the transpose of the filter."""
        return scatter(_product(self.matrix.T, gather(maps, self.mask)), self.drawn)


def _product(matrix: Any, values: Array) -> Array:
    columns = values.reshape(-1, values.shape[-1]).T
    return (matrix @ columns).T.reshape(*values.shape[:-1], matrix.shape[0])


def _observed_rows(whole: Any, mask: Array) -> Any:
    """Return the rows of the observed values, with the columns of the same Stokes maps."""
    stokes, npix = mask.shape
    if sparse.issparse(whole) and not np.iscomplexobj(whole):
        whole = sparse.csr_array(whole)
    else:
        whole = as_floats(whole, "observation_matrix")
    if whole.shape == (mask.size, mask.size):
        return whole[np.flatnonzero(mask)].astype(float)
    if whole.shape != (3 * npix, 3 * npix):
        raise InputError(
            f"observation_matrix has shape {whole.shape}, but these maps need "
            f"({mask.size}, {mask.size}): over all {npix} pixels of each Stokes map in turn."
        )
    start = _STOKES_ROWS[stokes].start * npix
    rows = whole[start + np.flatnonzero(mask)].astype(float)
    own = rows[:, start : start + mask.size]
    if abs(rows).sum() > (1 + 1e-6) * abs(own).sum():
        warn(
            "observation_matrix mixes T with Q and U, but the maps hold only one or the other, so "
            "that leak is not modelled. Give all three maps, unless it was taken off."
        )
    return own
