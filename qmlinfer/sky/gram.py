"""The matrix A = Y^T W Y of a weight W on the pixels, built without Y where W is per pixel.

Y is that of equation (47). With W = N^-1, the harmonic engine finds V of equation (49) from A.
Rows and columns go mode by mode, and within a mode field by field.
"""

import math
from collections import defaultdict

import numpy as np

from .._types import Array
from ..linalg import symmetrize
from .matrices import BlockMatrix, PixelMatrix
from .modes import mode_m
from .sphere import Sphere, phases, ring_terms


class RingGram:
    """A for a per-pixel weight: a Fourier transform along each ring, then a sum over rings."""

    def __init__(self, sphere: Sphere, weight: BlockMatrix, lmax: int) -> None:
        self.lmax = lmax
        self.fields = len(weight.mask)
        self._fourier = {}
        for pair, values in weight.entries.items():
            theta, self._fourier[pair] = _ring_sums(sphere, values, 2 * lmax)
        self._terms = ring_terms(theta, self.fields, lmax)
        self._m = mode_m(lmax)
        self._phases = phases(lmax)

    def rows(self, order: int) -> tuple[Array, Array]:
        """Return the modes with |m| = `order`, and their rows of A from the column l = `order`.

        The rows have shape (fields, fields, modes returned, modes from that column).
        """
        modes, signed = _modes_of_order(order, self.lmax)
        first = order**2
        rows = np.zeros((self.fields, self.fields, *modes.shape, len(self._m) - first))
        for stokes in range(self.fields):
            for side, m in enumerate(signed):
                for field, product in self._weighted_columns(stokes, m, first).items():
                    for term in self._terms:
                        if term.stokes == stokes:
                            row = side if term.sign > 0 else -1 - side
                            rows[term.field, field, row] += term.amplitude[modes[row]] @ product.T
        return modes.ravel(), rows.reshape(self.fields, self.fields, modes.size, -1)

    def _weighted_columns(self, stokes: int, m: int, first: int) -> dict[int, Array]:
        """Return the sum of wave(m) W Y along each ring, (modes, rings), for each field of Y."""
        products: dict[int, list[Array]] = defaultdict(list)
        for term in self._terms:
            if (fourier := self._fourier.get((stokes, term.stokes))) is not None:
                product = self._wave_products(fourier, m)[self.lmax + term.sign * self._m[first:]]
                product *= term.amplitude[first:]
                products[term.field].append(product)
        return {field: sum(rest, one) for field, (one, *rest) in products.items()}

    def _wave_products(self, fourier: Array, m: int) -> Array:
        """Return the ring sums of W wave(m) wave(m'), shape (m' = -lmax..lmax, rings)."""
        orders = np.abs(np.arange(-self.lmax, self.lmax + 1))
        phase = self._phases[:, None]
        centre = 2 * self.lmax + abs(m)
        both = phase * fourier[centre + orders] + phase.conj() * fourier[centre - orders]
        return np.ascontiguousarray((self._phases[self.lmax + m] / 2 * both).real)


class DenseGram:
    """The matrix A, held whole in memory."""

    def __init__(self, matrix: Array, fields: int) -> None:
        self._matrix = matrix.reshape((len(matrix) // fields, fields) * 2)
        self.lmax = math.isqrt(len(self._matrix)) - 1

    def rows(self, order: int) -> tuple[Array, Array]:
        """See `RingGram.rows`."""
        modes = _modes_of_order(order, self.lmax)[0].ravel()
        return modes, self._matrix[modes, :, order**2 :].transpose(1, 3, 0, 2).copy()


Gram = RingGram | DenseGram


def gram(sphere: Sphere, weight: PixelMatrix, lmax: int) -> Gram:
    """Return the source of the rows of Y^T W Y."""
    if isinstance(weight, BlockMatrix):
        return RingGram(sphere, weight, lmax)
    harmonics = sphere.harmonics(weight.mask, lmax).reshape(-1, len(weight.values))
    return DenseGram(harmonics @ weight.values @ harmonics.T, len(weight.mask))


def gram_matrix(sphere: Sphere, weight: PixelMatrix, lmax: int) -> Array:
    """Return the whole of Y^T W Y."""
    return assemble(gram(sphere, weight, lmax), len(weight.mask), lmax)


def assemble(source: Gram, fields: int, lmax: int) -> Array:
    """Return the whole matrix from the source of its rows."""
    matrix = np.zeros(((lmax + 1) ** 2, fields) * 2)
    for order in range(lmax + 1):
        modes, rows = source.rows(order)
        matrix[modes, :, order**2 :] = rows.transpose(2, 0, 3, 1)
    return symmetrize(matrix.reshape(len(matrix) * fields, -1))


def _modes_of_order(order: int, lmax: int) -> tuple[Array, list[int]]:
    """Return the indices of the modes with m = +-order, one row for each m, and those m."""
    ell = np.arange(order, lmax + 1)
    signed = [order, -order] if order else [0]
    return ell * (ell + 1) + np.array(signed)[:, None], signed


def _ring_sums(sphere: Sphere, values: Array, degree: int) -> tuple[Array, Array]:
    """Return colatitudes, and the sums of values * exp(i q phi) on them for |q| <= degree.

    A product of two harmonics is a cosine series in theta for even q and a sine series for odd
    q, of no more than this degree. So many rings can be moved, exactly, onto degree + 1.
    """
    if len(sphere.theta) <= degree + 1:
        theta = sphere.theta
        sums = sphere.ring_fourier(values, degree, slice(None))
    else:
        n = np.arange(degree + 1)
        theta = (n + 0.5) * np.pi / len(n)
        norm = np.where(n, 2, 1)[:, None] / len(n)
        sums = np.zeros((len(n), len(n)), dtype=complex)
        for start in range(0, len(sphere.theta), 4096):
            rings = slice(start, start + 4096)
            fourier = sphere.ring_fourier(values, degree, rings)
            for parity, wave in enumerate((np.cos, np.sin)):
                series = fourier[parity::2] @ wave(np.outer(sphere.theta[rings], n))
                sums[parity::2] += series @ (norm * wave(np.outer(n, theta)))
    return theta, np.concatenate([sums[:0:-1].conj(), sums])
