"""Symmetric matrices over the observed pixels, such as N and N^-1.

They act on maps of shape (..., stokes, npix), and give zero on the masked pixels.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from ..linalg import lower_factor, symmetrize


def scatter(values: Array, mask: Array) -> Array:
    """Return maps that hold `values`, shape (..., observed), and are zero where masked."""
    maps = np.zeros((*values.shape[:-1], *mask.shape))
    for index in np.ndindex(values.shape[:-1]):
        maps[index][mask] = values[index]
    return maps


def gather(maps: Array, mask: Array) -> Array:
    """Return the observed values of maps, shape (..., observed): T, then Q, then U."""
    flat = maps.reshape(*maps.shape[:-2], mask.size)
    # For one map, a boolean index is the quicker: it makes no list of places.
    return flat[mask.ravel()] if flat.ndim == 1 else np.compress(mask.ravel(), flat, axis=-1)


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A matrix that joins only the Stokes parameters of one pixel.

    `entries` maps a pair of Stokes indices to its value in each pixel; absent pairs are zero.
    """

    mask: Array
    entries: dict[tuple[int, int], Array]

    @classmethod
    def from_diagonal(cls, mask: Array, values: Array) -> "BlockMatrix":
        return cls(mask, {(s, s): row for s, row in enumerate(np.where(mask, values, 0.0))})

    @classmethod
    def from_blocks(cls, mask: Array, blocks: Array) -> "BlockMatrix":
        """Build it from an array of shape (stokes, stokes, npix)."""
        pairs = product(range(len(mask)), repeat=2)
        entries = {(s, t): np.where(mask[s] & mask[t], blocks[s, t], 0.0) for s, t in pairs}
        return cls(mask, {(s, t): v for (s, t), v in entries.items() if s == t or v.any()})

    @property
    def is_diagonal(self) -> bool:
        return len(self.entries) == len(self.mask)

    def crop(self, keep: Array) -> "BlockMatrix":
        """Return the matrix on these pixels alone, which must include all observed ones."""
        return BlockMatrix(self.mask[:, keep], {pair: v[keep] for pair, v in self.entries.items()})

    def diagonal(self) -> Array:
        """Return the diagonal as maps."""
        return np.array([self.entries[s, s] for s in range(len(self.mask))])

    def blocks(self) -> Array:
        """Return the array of shape (stokes, stokes, npix)."""
        blocks = np.zeros((len(self.mask), *self.mask.shape))
        for pair, values in self.entries.items():
            blocks[pair] = values
        return blocks

    def padded(self) -> Array:
        """Return a stack of invertible blocks, (npix, stokes, stokes), with 1 where masked."""
        return self.blocks().T + np.eye(len(self.mask)) * ~self.mask.T[:, :, None]

    def dense(self) -> Array:
        """Return the whole matrix over the observed pixels."""
        place = np.cumsum(self.mask).reshape(self.mask.shape) - 1
        matrix = np.zeros((place.max() + 1,) * 2)
        for (s, t), values in self.entries.items():
            both = self.mask[s] & self.mask[t]
            matrix[place[s, both], place[t, both]] = values[both]
        return matrix

    def apply(self, maps: Array, *, overwrite: bool = False) -> Array:
        result = maps if overwrite and self.is_diagonal else np.empty(maps.shape)
        for s in range(len(self.mask)):
            np.multiply(self.entries[s, s], maps[..., s, :], out=result[..., s, :])
        for (s, t), values in self.entries.items():
            if s != t:
                result[..., s, :] += values * maps[..., t, :]
        return result

    def inverse(self) -> "BlockMatrix":
        if self.is_diagonal:
            return self.from_diagonal(self.mask, 1 / np.where(self.mask, self.diagonal(), 1))
        return self.from_blocks(self.mask, np.linalg.inv(self.padded()).T)

    def correlate(self, white: Array) -> Array:
        """Turn maps of unit white noise into maps with this covariance."""
        if self.is_diagonal:
            return np.sqrt(self.diagonal()) * white
        return np.einsum("pst,...tp->...sp", np.linalg.cholesky(self.padded()), white) * self.mask


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    """Any matrix over the observed pixels; see `BlockMatrix` for the methods."""

    mask: Array
    values: Array

    def crop(self, keep: Array) -> "DenseMatrix":
        return DenseMatrix(self.mask[:, keep], self.values)

    def diagonal(self) -> Array:
        return scatter(np.diag(self.values), self.mask)

    def dense(self) -> Array:
        return self.values.copy()

    def apply(self, maps: Array) -> Array:
        return scatter(gather(maps, self.mask) @ self.values, self.mask)

    def inverse(self) -> "DenseMatrix":
        lower = lapack.dpotri(lower_factor(self.values), lower=True, overwrite_c=True)[0]
        return DenseMatrix(self.mask, symmetrize(lower.T))

    def correlate(self, white: Array) -> Array:
        return scatter(gather(white, self.mask) @ lower_factor(self.values).T, self.mask)


PixelMatrix = BlockMatrix | DenseMatrix


def add_matrices(matrices: list[PixelMatrix], mask: Array) -> PixelMatrix:
    """Return the sum of matrices, over a `mask` that holds all of theirs."""
    blocks = [matrix for matrix in matrices if isinstance(matrix, BlockMatrix)]
    if len(blocks) == len(matrices):
        pairs = sorted({pair for matrix in blocks for pair in matrix.entries})
        sums = {p: np.sum([m.entries[p] for m in blocks if p in m.entries], axis=0) for p in pairs}
        return BlockMatrix(mask, sums)
    total = np.zeros((mask.sum(),) * 2)
    for matrix in matrices:
        inside = matrix.mask[mask]
        total[np.ix_(inside, inside)] += matrix.dense()
    return DenseMatrix(mask, total)
