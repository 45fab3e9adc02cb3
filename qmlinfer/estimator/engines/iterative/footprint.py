"""What the masks and depths alone say of V: how it couples multipoles, and controls for it.

Over a few multipoles V is close to Y^T W Y, for a weight W on the pixels that lies between the
mask and N^-1. The trace of that is known exactly, by the addition theorem. So the error that a
probe makes in it can be seen, and taken off the probe's estimate for V.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ...._types import Array
from ....sky.modes import lmax_of, sum_over_m
from ....sky.sphere import gauss_legendre, zonal_profile
from ...layout import Layout
from .linear import LinearChannel

_TAIL = 0.2  # the most of the coupling that may lie beyond half a period
_PROFILE_LMAX = 256  # far enough to see the shape of the coupling


class Footprint:
    """Weights on the pixels for signal above, at and below the noise, each with a mean of one.

    Attributes
    ----------
    weights
        One map for each control, on `sphere`.
    sky_fraction
        The share of the sphere that would hold as many modes, were it evenly weighted.
    """

    def __init__(self, channels: Sequence[LinearChannel], crossed: bool) -> None:
        first = channels[0].obs
        alike = [channel for channel in channels if channel.obs.sphere.same_as(first.sphere)]
        groups = [slice(1)] * ("T" in first.stokes) + [slice(-2, None)] * ("Q" in first.stokes)
        weights: list[Array] = []
        for rows in groups:
            each = np.array([_patterns(channel, rows) for channel in alike])
            overlap = np.prod(each ** (2 / len(each)), axis=0) if crossed else each[:0]
            for weight in overlap if overlap.any() else each.mean(axis=0):
                weight *= 4 * np.pi / (weight @ first.sphere.area)
                if not any(np.allclose(weight, other, rtol=1e-3) for other in weights):
                    weights.append(weight)
        area = first.sphere.area
        self._middle = min(1, len(weights) - 1)
        self.sky_fraction = float(4 * np.pi / (weights[self._middle] ** 2 @ area))
        rings = first.sphere.whole_rings(reduce(np.logical_or, weights))
        self.sphere = first.sphere if rings.all() else first.sphere.subset(rings)
        self.weights = [(weight * area)[rings] for weight in weights]
        self._kernels: dict[int, Array] = {}

    def images(self, z: Array) -> Array:
        """Return matrices with no trace at any l, applied to a probe; shape (controls, modes)."""
        sky = self.sphere.synthesis(z[None])
        return np.array([self.sphere.adjoint(w * sky, lmax_of(z))[0] - z for w in self.weights])

    def kernel(self, lmax: int) -> Array:
        """Return how the weight couples l to l', up to a factor; shape (l, l')."""
        if lmax not in self._kernels:
            modes = 2 * np.arange(lmax + 1) + 1
            nodes = 3 * lmax // 2 + 1
            alm = self.sphere.adjoint(self.weights[self._middle][None], lmax)[0]
            power = sum_over_m(alm**2) / modes
            theta, weight = gauss_legendre(nodes)
            legendre = np.polynomial.legendre.legvander(np.cos(theta), lmax) * modes
            kernel = legendre.T @ (legendre * (weight * zonal_profile(power, nodes))[:, None])
            self._kernels[lmax] = np.maximum(kernel, 1e-12 * kernel.max())
        return self._kernels[lmax]

    def period(self, layout: Layout) -> int:
        """Return the spacing of probed multipoles: wider on small patches, where F is broad."""
        middle = min(layout.lmax_signal, _PROFILE_LMAX) // 2
        row = self.kernel(2 * middle)[middle]
        distance = np.abs(np.arange(len(row)) - middle)
        width = np.median(np.diff(layout.limits))
        # F is least like the kernel at low l, which matters where there is little else.
        period = (
            32 if layout.lmax + 8 * width <= 64 else 16 if layout.lmax + 8 * width <= 160 else 8
        )
        while period < 64 and row[distance > (period + width) / 2].sum() > _TAIL * row.sum():
            period *= 2
        return min(period, layout.lmax - layout.lmin + 1)


def _patterns(channel: LinearChannel, rows: slice) -> Array:
    depth = (
        channel.pad(channel.depths[: channel.fields][rows].mean(axis=0)) / channel.obs.sphere.area
    )
    usual = depth.sum() / np.count_nonzero(depth)
    return np.array([depth > 1e-4 * usual, depth / (depth + usual), depth / usual])
