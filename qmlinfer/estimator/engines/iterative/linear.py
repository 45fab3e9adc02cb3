"""One observation as x = R a + white noise, where a holds its sky and any red noise."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...._types import Array
from ....sky.gram import gram_matrix
from ....sky.matrices import BlockMatrix, PixelMatrix, gather, scatter
from ....sky.modes import per_mode
from ....sky.observation import Observation
from ....sky.red import RedMatrix
from ..channel import Channel

# A taper is the fourth power of the mask smoothed over this many radians, times 1 / l.
_EDGE = 4.0


class LinearChannel(Channel):
    """A channel whose N is white. Red noise is more fields, which R scales by each pixel's rms.

    Its harmonics have `outputs` fields: those of the sky as observed, then those of red noise.
    """

    def __init__(self, obs: Observation, lmax: int, remove_below: int) -> None:
        super().__init__(obs, lmax, remove_below)
        self.red = self.raw_noise if isinstance(self.raw_noise, RedMatrix) else None
        self.outputs = self.fields * (2 if self.red else 1)
        self._gain = self.red.gain if self.red else None
        self._unfiltered = self.filtering.noise if self.filtering else None
        self._true = self.white
        self._weight_alm: dict[tuple[int, bool], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Solves seldom need these large maps, so a worker that does makes them for itself.
        spare = "removed", "removed_weight", "depths"
        return {k: v for k, v in vars(self).items() if k not in spare} | {"_weight_alm": {}}

    def _worth_keeping(self, used: Array) -> Array | None:
        # Transforms fill whole rings, and picking pixels out of them costs more than it saves.
        rings = self.obs.sphere.whole_rings(used)
        return rings if rings.mean() < 0.95 else None

    @cached_property
    def _noise_and_gaps(self) -> tuple[PixelMatrix | RedMatrix, Array]:
        return self.white, np.empty((0, self.mask.sum()))

    def observe(self, alm: Array) -> Array:
        if self._gain is None:
            return super().observe(alm)
        sky, red = np.split(alm, 2, axis=-2)
        noise = self._gain * self.sphere.synthesis(red)
        if self.filtering and self._unfiltered:
            return self.filtering.apply(self.sphere.synthesis(sky) + noise)
        return super().observe(sky) + noise

    def adjoint(self, maps: Array, lmax: int) -> Array:
        if self._gain is None:
            return super().adjoint(maps, lmax)
        sky = self.filtering.transpose(maps) if self.filtering else maps
        noise = self._gain * (sky if self._unfiltered else maps)
        parts = [self.sphere.adjoint(each, lmax) for each in (sky, noise)]
        return np.concatenate(parts, axis=-2)

    def inform(self, alm: Array, lmax: int) -> Array:
        """Return R^T N^-1 R alm up to `lmax`, blind to the removed modes."""
        assert isinstance(self.weight, BlockMatrix)
        weighted = self.adjoint(self.weight.apply(self.observe(alm), overwrite=True), lmax)
        if len(removed := self.removed_alm):
            amounts = sum(removed[:, i, : len(row)] @ row for i, row in enumerate(alm))
            for i, row in enumerate(weighted):
                row -= amounts @ removed[:, i, : len(row)]
        return weighted

    def taper(self, gap: int) -> None:
        """Make N overstate the noise near the edges of the mask, before anything has used it.

        The weights are then smooth enough that multipoles `gap` apart hardly mix.
        """
        ell = np.arange(min(2 * gap, self.lmax) + 1)
        smooth = per_mode(np.exp(-((_EDGE * ell / gap) ** 2) / 2))
        seen = self.mask[:, None] * self.sphere.area
        near = self.sphere.synthesis(smooth * self.sphere.adjoint(seen, ell[-1]))[:, 0]
        root = np.clip(2 * near - 1, 0.03, 1) ** 2
        assert isinstance(self.white, BlockMatrix)
        entries = {(s, t): v / (root[s] * root[t]) for (s, t), v in self.white.entries.items()}
        self.white = BlockMatrix(self.mask, entries)

    @property
    def is_tapered(self) -> bool:
        return self.white is not self._true

    @property
    def approximates_noise(self) -> bool:
        """Whether N is not the covariance of the white noise: that was filtered, or N tapered."""
        return self._unfiltered is not None or self.is_tapered

    def unmodelled_noise(self, maps: Array) -> Array:
        """Apply the covariance of the white noise, less N."""
        if self.filtering and self._unfiltered:
            true = self.filtering.apply(self._unfiltered.apply(self.filtering.transpose(maps)))
        else:
            true = self._true.apply(maps)
        return true - self.white.apply(maps)

    @cached_property
    def depths(self) -> Array:
        """The inverse variance with which each output is seen in a pixel, (outputs, pixels)."""
        direct = 1 / np.where(self.mask, self.white.diagonal(), np.inf)
        sky = direct
        if self.filtering:
            matrix = self.filtering.matrix
            squares = matrix.power(2) if sparse.issparse(matrix) else matrix**2
            sky = scatter(squares.T @ gather(direct, self.mask), self.filtering.drawn)
        if self._gain is None:
            return sky
        return np.concatenate([sky, self._gain**2 * (sky if self._unfiltered else direct)])

    @cached_property
    def sky_fraction(self) -> Array:
        """The share of the sphere on which each output is seen."""
        return _share_q_and_u(np.resize(self.obs.sky_fraction, self.outputs), self.fields)

    @cached_property
    def typical(self) -> Array:
        """The R^T N^-1 R of a mode where the sky is seen, shape (outputs, outputs)."""
        root = np.sqrt(self.depths)
        paths = range(0, self.outputs, self.fields)
        typical = np.zeros((self.outputs, self.outputs))
        own = np.arange(self.fields)
        for i in paths:
            for j in paths:
                sums = np.einsum("sp,sp->s", root[i : i + self.fields], root[j : j + self.fields])
                typical[i + own, j + own] = _share_q_and_u(sums, self.fields)
        return typical / (4 * np.pi * self.sky_fraction)

    def depth_alm(self, output: int, lmax: int) -> Array:
        """Return the harmonics of one output's depth, shape (1, modes)."""
        polarized = self.letters[output % self.fields] != "T"
        key = output // self.fields, polarized
        if key not in self._weight_alm or self._weight_alm[key].shape[1] < (lmax + 1) ** 2:
            rows = self.depths[key[0] * self.fields :][: self.fields]
            depth = rows[-2:].mean(axis=0) if polarized else rows[0]
            self._weight_alm[key] = self.sphere.adjoint(depth[None], lmax)
        return self._weight_alm[key][:, : (lmax + 1) ** 2]

    def rough_information(self, lmax: int) -> Array:
        """Return R^T N^-1 R, shape (modes, outputs) twice. It is exact unless R filters."""
        modes = (lmax + 1) ** 2
        matrix = np.empty((modes, self.outputs) * 2)
        spans = [slice(i, i + self.fields) for i in range(0, self.outputs, self.fields)]
        root = np.sqrt(self.depths)
        for i, first in enumerate(spans):
            for second in spans[: i + 1]:
                weight = BlockMatrix.from_diagonal(root[first] > 0, root[first] * root[second])
                exact = self.outputs == self.fields and not self.filtering
                block = gram_matrix(self.sphere, self.weight if exact else weight, lmax)  # type: ignore[arg-type]
                matrix[:, first, :, second] = block.reshape((modes, self.fields) * 2)
                matrix[:, second, :, first] = matrix[:, first, :, second]
        if not self.filtering:  # else these would be taken from a matrix that lacks them
            removed = self.removed_alm[..., :modes].mT.reshape(-1, modes * self.outputs)
            matrix -= (removed.T @ removed).reshape(matrix.shape)
        return matrix

    @property
    def dof(self) -> int:
        if not self.approximates_noise:
            return super().dof
        if self._unfiltered:
            kept = np.vdot(self.depths[: self.fields], self._unfiltered.diagonal())
        else:
            kept = np.vdot(self.weight.diagonal(), self._true.diagonal())  # type: ignore[union-attr]
        return round(kept) - len(self.removed)


def _share_q_and_u(values: Array, fields: int) -> Array:
    """Turn a value for each Stokes map into one for each field: E and B see Q and U alike."""
    shared = values.reshape(-1, fields).copy()
    if fields > 1:
        shared[:, -2:] = shared[:, -2:].mean(axis=1, keepdims=True)
    return shared.ravel()
