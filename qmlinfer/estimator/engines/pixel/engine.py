"""C^-1 by a Cholesky factorisation of C, and the statistics of the rows from it.

Modes are removed with the pseudo-inverse of equation (58), P (P C P + eta Z Z^T)^-1 P, where P
projects them out.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ...._types import Array, Progress, ProgressChoice
from ....progress import reporting
from ....sky.matrices import scatter
from ....sky.modes import per_mode
from ...layout import Layout
from ..base import Engine, Filter, Filtered, Moments, Tally, cholesky, spans_of
from ..channel import Channel
from .patch import Patch

_KEPT_BYTES = 1e9  # of the bands' roots, for the next fiducial


class PixelEngine(Engine):
    def __init__(
        self, channels: Sequence[Channel], layout: Layout, progress: ProgressChoice = None
    ) -> None:
        super().__init__(channels, layout, progress)
        self._roots: dict[int, list[Array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The separations hold plans of transforms, which a worker makes for itself.
        return {key: value for key, value in vars(self).items() if key != "_patch"} | {"_roots": {}}

    @cached_property
    def _patch(self) -> Patch:
        return Patch(self.channels)

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each channel lies in a vector of all the observed values."""
        return spans_of([int(channel.mask.sum()) for channel in self.channels])

    @cached_property
    def _red_noise(self) -> dict[Channel, Array]:
        return {channel: channel.noise.dense() for channel in self.channels if channel.obs.red}

    def prepare(self, channel: Channel, maps: Array) -> Array:
        return channel.project(maps)

    def filtered_map(self, channel: Channel, maps: Array, signal: Array) -> Array:
        return signal  # this engine's filters give z itself

    def filter(self, group: slice, cov: Array) -> "PixelFilter":
        channels = self.channels[group]
        spans = spans_of([int(channel.mask.sum()) for channel in channels])
        matrix = np.zeros((spans[-1].stop,) * 2)
        for i, j in combinations_with_replacement(range(len(channels)), 2):
            matrix[spans[i], spans[j]] = self._patch.signal(group.start + i, group.start + j, cov)
        for channel, span in zip(channels, spans, strict=True):
            known = self._red_noise.get(channel)
            matrix[span, span] += channel.noise.dense() if known is None else known
        return PixelFilter(channels, spans, matrix.T, self.layout.lmax)

    def compress(
        self, layout: Layout, cov: Array, data: Sequence[Any]
    ) -> tuple[list[Filtered], Moments]:
        with reporting(self.progress) as report:
            return self._compress(layout, cov, data, report)

    def _compress(
        self, layout: Layout, cov: Array, data: Sequence[Any], report: Progress
    ) -> tuple[list[Filtered], Moments]:
        report("Bands", 0, len(layout.limits))
        filters = [self.filter(group, cov) for group in layout.groups]
        filtered = [f.apply(data[group]) for f, group in zip(filters, layout.groups, strict=True)]
        pairs = combinations(range(layout.maps), 2) if layout.crossed else ()
        shared = {(i, j): self._patch.signal(i, j, cov) for i, j in pairs}

        tally = Tally(layout)
        for band in range(len(layout.limits)):
            roots = self._row_roots(band, layout.mixing)
            images = [self._solve(filters, root) for root in roots]
            tally.add_response(band, layout.to_columns(self._coupling_sums(images)))
            if layout.crossed:
                images = [z + self._solve(filters, self._between(shared, z)) for z in images]
                tally.add_covariance(band, layout.to_partners(self._coupling_sums(images)))
            tally.add_mean(band, np.array([[np.vdot(a, b) for b in images] for a in roots]))
            report("Bands", band + 1, len(layout.limits))
        return filtered, tally.moments()

    def _row_roots(self, band: int, mixing: Array) -> list[Array]:
        """Return the root of a band for each field of the rows, over all the observed values."""
        roots = self._roots.get(band)
        if roots is None:
            matrices = np.repeat(range(len(self.channels)), len(self.layout.letters))
            skies = self._patch.band_roots(self.layout.weights[band])
            roots = [self._patch.matrices[i] @ sky for i, sky in zip(matrices, skies, strict=True)]
            if sum(root.nbytes for kept in self._roots.values() for root in kept) < _KEPT_BYTES:
                self._roots[band] = roots
        fields = len(self.layout.letters)
        mixed = np.zeros((mixing.shape[1], self._spans[-1].stop, roots[0].shape[1]))
        for field, row in np.argwhere(mixing):
            mixed[row, self._spans[field // fields]] += mixing[field, row] * roots[field]
        return list(mixed)

    def _solve(self, filters: Sequence["PixelFilter"], columns: Array) -> Array:
        """Apply each group's C^-1 to its own part of vectors over all the observed values."""
        ends = np.cumsum([each.size for each in filters])[:-1]
        parts = zip(filters, np.split(columns, ends), strict=True)
        return np.concatenate([each.solve(part) if part.any() else part for each, part in parts])

    def _between(self, shared: dict[tuple[int, int], Array], columns: Array) -> Array:
        """Apply the part of C that joins different maps."""
        result = np.zeros_like(columns)
        for (i, j), signal in shared.items():
            result[self._spans[i]] += signal @ columns[self._spans[j]]
            result[self._spans[j]] += signal.T @ columns[self._spans[i]]
        return result

    def _coupling_sums(self, images: Sequence[Array]) -> Array:
        parts = list(zip(self._patch.matrices, self._spans, strict=True))
        skies = [np.concatenate([matrix.T @ z[span] for matrix, span in parts]) for z in images]
        return self._patch.coupling_sums(skies)


class PixelFilter(Filter):
    """C^-1, given the lower triangle of C in Fortran order, which it overwrites."""

    def __init__(
        self, channels: Sequence[Channel], spans: Sequence[slice], matrix: Array, lmax: int
    ) -> None:
        self.channels = channels
        self.size = len(matrix)
        self._spans = spans
        self._lmax = lmax
        self._removed = scipy.linalg.block_diag(*(channel.removed.T for channel in channels))
        # Any eta serves. A typical one keeps the matrix well scaled, but must stay out of ln det C.
        self._eta = float(np.diag(matrix).mean())
        self._factor = cholesky(_projected(matrix, self._removed, self._eta))

    def solve(self, columns: Array) -> Array:
        """Apply C^-1 to vectors over the observed values."""
        solved = lapack.dpotrs(self._factor, self._project(columns), lower=True)[0]
        return self._project(solved)

    def apply(self, data: Sequence[Array]) -> Filtered:
        x = np.hstack(data)
        z = self.solve(x.T).T
        parts = zip(self.channels, self._as_maps(z), strict=True)
        alm = [
            channel.adjoint(maps, self._lmax) * per_mode(channel.transfer[: self._lmax + 1].T)
            for channel, maps in parts
        ]
        dof = self.size - self._removed.shape[1]
        chi2 = np.einsum("np,np->n", x, z)
        return Filtered(np.concatenate(alm, axis=1), chi2, dof, self._as_maps(z[0]))

    def log_det(self) -> float:
        whole = 2 * np.log(np.diag(self._factor)).sum()
        return float(whole - self._removed.shape[1] * np.log(self._eta))

    def diagonal(self) -> list[Array]:
        """Return the diagonal of C^-1, as each channel's maps: equation (46)."""
        whitener = self._project(np.tril(lapack.dtrtri(self._factor, lower=True)[0]).T)
        return self._as_maps(np.einsum("ij,ij->i", whitener, whitener))

    def _project(self, columns: Array) -> Array:
        if not self._removed.size:
            return columns
        return columns - self._removed @ (self._removed.T @ columns)

    def _as_maps(self, values: Array) -> list[Array]:
        parts = zip(self.channels, self._spans, strict=True)
        return [scatter(values[..., span], channel.mask) for channel, span in parts]


def _projected(matrix: Array, z: Array, eta: float) -> Array:
    """Turn the lower triangle of C into that of P C P + eta Z Z^T."""
    if not z.size:
        return matrix
    cz = blas.dsymm(1.0, matrix, z, lower=True)
    half = cz - z @ (z.T @ cz + eta * np.eye(z.shape[1])) / 2
    return blas.dsyr2k(-1.0, z, half, 1.0, matrix, lower=True, overwrite_c=True)
