"""The covariance of red noise, N = W + G Y excess Y^T G, and its inverse.

W is the white covariance, and G the rms of each pixel times the root of its area.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from .._types import Array
from ..linalg import lower_factor, square
from .correlations import Separations
from .gram import gram_matrix
from .matrices import BlockMatrix, PixelMatrix, gather
from .modes import per_mode
from .sphere import Sphere


@dataclass(frozen=True, eq=False)
class RedMatrix:
    """N for an `excess` of shape (l, fields) over the `white` noise."""

    white: PixelMatrix
    sphere: Sphere
    excess: Array
    letters: str

    @property
    def mask(self) -> Array:
        return self.white.mask

    @property
    def gain(self) -> Array:
        """The diagonal of G, as maps."""
        return np.sqrt(self.white.diagonal() * self.sphere.area)

    def apply(self, maps: Array) -> Array:
        alm = self.sphere.adjoint(self.gain * maps, len(self.excess) - 1)
        red = self.gain * self.sphere.synthesis(per_mode(self.excess.T) * alm)
        return self.white.apply(maps) + red

    def draw_excess(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Array:
        """Draw maps of the red part alone."""
        root = per_mode(np.sqrt(self.excess.T))
        return self.gain * self.sphere.synthesis(root * rng.standard_normal((*batch, *root.shape)))

    def dense(self) -> Array:
        """Return the whole matrix over the observed values."""
        seen = np.any(self.mask, axis=0)
        points = self.sphere.subset(seen)
        pairs = Separations(points, points, len(self.excess) - 1, self.letters != "T")
        cov = self.excess[:, :, None] * np.eye(len(self.letters))
        kept = self.mask[:, seen].ravel()
        matrix = pairs.covariance(cov, self.letters, self.letters).reshape(len(kept), -1)
        matrix = matrix if kept.all() else matrix[np.ix_(kept, kept)]
        gain = gather(self.gain, self.mask)
        matrix *= gain
        matrix *= gain[:, None]
        matrix += self.white.dense()
        return matrix

    def inverse(self) -> "RedInverse":
        return RedInverse(self)


class RedInverse:
    """N^-1 by Woodbury's identity, at a cost set by the number of modes."""

    def __init__(self, noise: RedMatrix) -> None:
        self._sphere = noise.sphere
        self._lmax = len(noise.excess) - 1
        self._white = noise.white.inverse()
        self._link = BlockMatrix.from_diagonal(noise.mask, self._white.apply(noise.gain))
        self._root = per_mode(np.sqrt(noise.excess.T)).T.ravel()
        inner = self._gram(BlockMatrix.from_diagonal(noise.mask, self._sphere.area))
        inner *= self._root
        inner *= self._root[:, None]
        inner[np.diag_indices_from(inner)] += 1
        self._factor = lower_factor(inner)

    def apply(self, maps: Array) -> Array:
        alm = self._sphere.adjoint(self._link.apply(maps), self._lmax)
        columns = (alm.mT.reshape(-1, len(self._root)) * self._root).T
        solved = lapack.dpotrs(self._factor, columns, lower=True)[0].T * self._root
        red = self._sphere.synthesis(solved.reshape(alm.mT.shape).mT)
        return self._white.apply(maps) - self._link.apply(red)

    def gram(self) -> Array:
        """Return Y^T N^-1 Y."""
        link = self._gram(self._link).T * self._root[:, None]
        link = blas.dtrsm(1.0, self._factor, link, lower=True, overwrite_b=True)
        return self._gram(self._white) - square(link.T)

    def _gram(self, weight: PixelMatrix) -> Array:
        return gram_matrix(self._sphere, weight, self._lmax)
