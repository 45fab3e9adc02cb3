"""From V = Y^T C^-1 Y to the mean, response and covariance of y (Tegmark 1997, section IV.D)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...linalg import symmetrize
from ...resources import serial_blas
from ...sky.modes import mix_fields
from ...sky.spectra import spectrum_basis
from .base import Engine, Moments


@dataclass(frozen=True, eq=False)
class Coupling:
    """The rows with l <= lmax of a matrix over modes, held as ``left @ W @ right.T``.

    Attributes
    ----------
    low, high
        The columns of W with l <= lmax and with l > lmax. Only the blocks with l' >= l are read.
    left, right
        A change of fields at each multipole, shape (l, fields, fields).
    """

    low: Array
    high: Array
    left: Array
    right: Array

    @classmethod
    def symmetric(cls, upper: Array, high: Array, left: Array, right: Array) -> "Coupling":
        """Build it from the upper triangle of a symmetric `low`."""
        fields = left.shape[1]
        for l in range(_multipoles(len(upper), fields)):
            span = slice(fields * l**2, fields * (l + 1) ** 2)
            symmetrize(upper[span, span])
        return cls(upper, high, left, right)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of multipoles down and across."""
        rows, fields = len(self.low), self.left.shape[1]
        return _multipoles(rows, fields), _multipoles(rows + self.high.shape[1], fields)

    def block(self, l: int, other: int) -> Array:
        """Return the block (l, other) of W, with shape (pairs of fields, pairs of m)."""
        fields, split = self.left.shape[1], len(self.low)
        start, stop = fields * other**2, fields * (other + 1) ** 2
        part = (
            self.low[:, start:stop] if start < split else self.high[:, start - split : stop - split]
        )
        block = part[fields * l**2 : fields * (l + 1) ** 2].reshape(2 * l + 1, fields, -1, fields)
        return block.transpose(1, 3, 0, 2).reshape(fields**2, -1)

    def trace(self) -> Array:
        """Return the sum over m of the diagonal, shape (l, fields, fields)."""
        rows, fields = self.shape[0], self.left.shape[1]
        sums = [self.block(l, l)[:, :: 2 * l + 2].sum(axis=1) for l in range(rows)]
        return self.left[:rows] @ np.reshape(sums, (rows, fields, fields)) @ self.right[:rows].mT


def couple(p: Coupling, q: Coupling, fields: str) -> Array:
    """Return tr(E_i P E_j Q^T) / 2, which must be symmetric, with E_i = dS/dC_i.

    The shape is (spectra, l, spectra, l'). With P = Q = V this is the Fisher matrix.
    """
    (rows, columns), n = p.shape, len(fields)
    sums = np.zeros((rows, columns, n * n, n * n))
    with serial_blas():  # the blocks are too small to share out
        for l in range(rows):
            for other in range(l, columns):
                block = p.block(l, other)
                sums[l, other] = block @ (block if q is p else q.block(l, other)).T

    result = contract(sums, (p.left, q.left), (p.right, q.right), fields)
    square = result[..., :rows]
    square += square.transpose(2, 3, 0, 1).copy()
    square[:, np.arange(rows), :, np.arange(rows)] /= 2
    return result


def contract(
    sums: Array, left: tuple[Array, Array], right: tuple[Array, Array], fields: str
) -> Array:
    """Turn sums over m and m' of P[a, c] Q[b, d], shape (l, l', ac, bd), into `couple`'s form.

    `left` and `right` hold the changes of fields of P and of Q.
    """
    (rows, columns), n, basis = sums.shape[:2], len(fields), spectrum_basis(fields)
    down = (left[0][:rows, None].mT @ basis @ left[1][:rows, None]).reshape(rows, 1, -1, n * n)
    across = (right[0][:columns, None].mT @ basis @ right[1][:columns, None]).reshape(
        columns, -1, n * n
    )
    pairs = sums.reshape(rows, columns, n, n, n, n).swapaxes(3, 4).reshape(sums.shape)
    return (down @ pairs @ across.mT / 2).transpose(2, 0, 3, 1).copy()


def spectrum_sums(products: Array, fields: str) -> Array:
    """Return tr(E_i products) / 2: from shape (..., l, fields, fields) to (..., spectra, l)."""
    return np.einsum("sab,...lab->...sl", spectrum_basis(fields), products) / 2


class ExactEngine(Engine):
    """An engine whose filters give the whole of V through their `coupling` method."""

    def moments(self, filters: Sequence[Any], cov: Array) -> Moments:
        fields = self.channels[0].obs.fields
        couplings = [each.coupling() for each in filters]
        first, second = couplings[0], couplings[-1]
        response = couple(first, second, fields)
        fisher = response[..., : self.lmax + 1]
        if first is second:
            return Moments(spectrum_sums(first.trace(), fields), response, fisher, {})

        # Wick's theorem, with X = V_1 S V_2 the covariance between the two filtered maps.
        x = _signal_between(first, second, cov)
        shared = Coupling(x, x[:, :0], first.left, second.left)
        transposed = Coupling(x.T, x[:, :0], second.left, first.left)
        covariance = (fisher + couple(shared, transposed, fields)) / 2
        return Moments(spectrum_sums(shared.trace(), fields), response, covariance, {})


def _signal_between(first: Coupling, second: Coupling, cov: Array) -> Array:
    """Return the rows and columns with l <= lmax of W_1 S W_2, in the couplings' own fields."""
    one, two = (np.hstack([symmetrize(each.low), each.high]) for each in (first, second))
    by_field = two.reshape(len(two), -1, cov.shape[1]).mT
    return one @ mix_fields(first.right.mT @ cov @ second.right, by_field).mT.reshape(two.shape).T


def _multipoles(size: int, fields: int) -> int:
    return round((size / fields) ** 0.5)
