"""The sky under some maps, as values at points, and the covariances between those."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...._types import Array
from ....sky.correlations import Separations
from ....sky.sphere import Sphere
from ....storage import fingerprint
from ..base import spans_of
from ..channel import Channel

# The share of a band's variance in a pixel that its root may leave out: rounding error.
_ROUNDING = 1e-13


class Patch:
    """The pixels that each channel draws on, with all of their Stokes parameters.

    Attributes
    ----------
    spans
        Where each channel's sky lies in a vector of all: Stokes map by Stokes map.
    matrices
        For each channel, the matrix from its sky to its observed values.
    """

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.channels = channels
        self.letters = channels[0].letters
        self.matrices: list[Any] = []
        self._points: list[Sphere] = []
        known: dict[str, Sphere] = {}  # maps of the same pixels share their separations
        for channel in channels:
            drawn = channel.filtering.drawn if channel.filtering else channel.mask
            used = drawn.any(axis=0)
            points = channel.sphere.subset(used)
            self._points.append(known.setdefault(fingerprint(points.directions), points))
            kept = drawn[:, used].ravel()
            choice = sparse.eye_array(len(kept), format="csr")[np.flatnonzero(kept)]
            self.matrices.append(channel.filtering.matrix @ choice if channel.filtering else choice)
        self.spans = spans_of([matrix.shape[1] for matrix in self.matrices])
        self._pairs: dict[tuple[Sphere, Sphere], Separations] = {}

    def pairs(self, first: Sphere, second: Sphere) -> Separations:
        if (first, second) not in self._pairs:
            lmax = self.channels[0].lmax
            self._pairs[first, second] = Separations(first, second, lmax, self.letters != "T")
        return self._pairs[first, second]

    def signal(self, i: int, j: int, cov: Array) -> Array:
        """Return the covariance that the sky gives the observed values of two channels."""
        fields = len(self.letters)
        block = cov[:, i * fields : (i + 1) * fields, j * fields : (j + 1) * fields]
        block = self.channels[i].transfer[:, :, None] * block * self.channels[j].transfer[:, None]
        pairs = self.pairs(self._points[i], self._points[j])
        sky = pairs.covariance(block, self.letters, self.letters)
        sky = self.matrices[i] @ sky.reshape(self.matrices[i].shape[1], -1)
        return (self.matrices[j] @ sky.T).T

    def band_roots(self, weights: Array) -> list[Array]:
        """Return, for each field of each map, a root L of the band with these `weights` on l.

        As in equation (43), P between two fields is L L'^T. But on a patch, L needs far fewer
        columns than the band has modes. Its rows are the sky of the field's own channel.
        """
        weights = np.pad(weights, (0, self.channels[0].lmax + 1 - len(weights)))
        images: dict[Any, Array] = {}  # the distinct ways in which the modes are seen
        wanted = []
        for channel, points in zip(self.channels, self._points, strict=True):
            for letter, transfer in zip(self.letters, channel.transfer.T, strict=True):
                window = np.sqrt(weights) * transfer
                scale = np.abs(window).max()
                shape = window / scale if scale else np.sqrt(weights)
                key = points, "T" if letter == "T" else "EB", shape.tobytes()
                images[key] = shape
                wanted.append((key, letter, scale))
        roots = dict(zip(images, self._joint_root(images), strict=True))
        return [scale * self._as_field(roots[key], letter) for key, letter, scale in wanted]

    def _joint_root(self, images: dict[Any, Array]) -> list[Array]:
        """Return a root of the covariance of the same modes, seen as T or E through windows."""
        keys = list(images)
        spans = spans_of([points.npix * len(letters) for points, letters, _ in keys])
        matrix = np.zeros((spans[-1].stop,) * 2)
        for i, j in combinations_with_replacement(range(len(keys)), 2):
            first, left, _ = keys[i]
            second, right, _ = keys[j]
            cov = np.zeros((len(images[keys[i]]), len(left), len(right)))
            cov[:, 0, 0] = images[keys[i]] * images[keys[j]]
            block = matrix[spans[i], spans[j]]
            block[:] = self.pairs(first, second).covariance(cov, left, right).reshape(block.shape)
        tolerance = _ROUNDING * np.diag(matrix).max()
        factor, order, rank, _ = lapack.dpstrf(
            matrix.T, tol=tolerance, lower=True, overwrite_a=True
        )
        root = np.tril(factor[:, :rank])[np.argsort(order)]
        return [root[span] for span in spans]

    def _as_field(self, root: Array, letter: str) -> Array:
        """Return a root for T or E with rows for every Stokes map. B is E turned by 45 degrees."""
        if letter == "T":
            return np.pad(root, ((0, len(root) * (len(self.letters) - 1)), (0, 0)))
        q, u = np.split(root, 2)
        parts = [q, u] if letter == "E" else [-u, q]
        return np.concatenate([np.zeros_like(q)] * ("T" in self.letters) + parts)

    def coupling_sums(self, images: Sequence[Array]) -> Array:
        """Return the sums that `Tally` takes, from vectors over the sky: (all skies, n) each.

        The sum over m' of (Y^T u)(Y^T v)^T is tr(u v^T P^l), which is a sum over pairs of pixels.
        """
        fields = len(self.letters)
        size = fields * len(self.channels)
        sums = np.zeros((self.channels[0].lmax + 1, len(images), len(images), size, size))
        blocks = [slice(start, start + fields) for start in range(0, size, fields)]
        parts = [
            (a, i, image[span].reshape(fields, -1, image.shape[1]))
            for i, span in enumerate(self.spans)
            for a, image in enumerate(images)
            if image[span].any()
        ]
        for (a, i, left), (b, j, right) in combinations_with_replacement(parts, 2):
            pairs = self.pairs(self._points[i], self._points[j])
            spectra = pairs.spectra(_outer(left, right), self.letters, symmetric=left is right)
            spectra *= self.channels[i].transfer[:, :, None] * self.channels[j].transfer[:, None]
            sums[:, a, b, blocks[i], blocks[j]] = spectra
            sums[:, b, a, blocks[j], blocks[i]] = spectra.mT
        return sums


def _outer(left: Array, right: Array) -> Callable[[slice, slice], Array]:
    """Return the source of the blocks of left right^T."""

    def block(rows: slice, columns: slice) -> Array:
        near = left[:, rows].reshape(-1, left.shape[2])
        product = np.stack([near @ far.T for far in right[:, columns]], axis=1)
        return product.reshape(len(left), -1, *product.shape[1:])

    return block
