"""From V = Y^T C^-1 Y of one map to its Fisher matrix: equations (48) and (49) of the paper."""

from dataclasses import dataclass

import numpy as np

from ...._types import Array
from ....linalg import symmetrize
from ....resources import serial_blas
from ....sky.modes import mix_fields, per_mode
from ....sky.spectra import spectrum_basis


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
        rows = len(self.low)
        fields = self.left.shape[1]
        return _multipoles(rows, fields), _multipoles(rows + self.high.shape[1], fields)

    def block(self, l: int, other: int) -> Array:
        """Return the block (l, other) of W, with shape (pairs of fields, pairs of m)."""
        fields = self.left.shape[1]
        split = len(self.low)
        start = fields * other**2
        stop = fields * (other + 1) ** 2
        part = (
            self.low[:, start:stop] if start < split else self.high[:, start - split : stop - split]
        )
        block = part[fields * l**2 : fields * (l + 1) ** 2].reshape(2 * l + 1, fields, -1, fields)
        return block.transpose(1, 3, 0, 2).reshape(fields**2, -1)

    def dense(self) -> Array:
        """Return the matrix itself, shape (modes to lmax, fields, fields, modes)."""
        rows = self.shape[0]
        fields = self.left.shape[1]
        whole = np.hstack([symmetrize(self.low), self.high]).reshape(rows**2, fields, -1, fields)
        whole = mix_fields(self.right, whole.mT)
        return np.einsum("abi,ibcj->iacj", per_mode(self.left[:rows].transpose(1, 2, 0)), whole)

    def trace(self) -> Array:
        """Return the sum over m of the diagonal, shape (l, fields, fields).

        For V this gives the mean of y in equation (24), before the noise bias is taken off.
        """
        rows = self.shape[0]
        fields = self.left.shape[1]
        sums = [self.block(l, l)[:, :: 2 * l + 2].sum(axis=1) for l in range(rows)]
        return self.left[:rows] @ np.reshape(sums, (rows, fields, fields)) @ self.right[:rows].mT


def couple(p: Coupling, q: Coupling, fields: str) -> Array:
    """Return tr(E_i P E_j Q^T) / 2, which must be symmetric, with E_i = dS/dC_i.

    The shape is (spectra, l, spectra, l'). With P = Q = V this is the Fisher matrix of
    equation (11), in the fast form of equation (48).
    """
    rows, columns = p.shape
    n = len(fields)
    sums = np.zeros((rows, columns, n * n, n * n))
    with serial_blas():  # the blocks are too small to share out
        for l in range(rows):
            for other in range(l, columns):
                block = p.block(l, other)
                sums[l, other] = block @ (block if q is p else q.block(l, other)).T

    basis = spectrum_basis(fields)
    down = p.left[:rows, None].mT @ basis @ q.left[:rows, None]
    across = p.right[:columns, None].mT @ basis @ q.right[:columns, None]
    pairs = sums.reshape(rows, columns, n, n, n, n).swapaxes(3, 4).reshape(sums.shape)
    products = down.reshape(rows, 1, -1, n * n) @ pairs @ across.reshape(columns, -1, n * n).mT
    result = (products / 2).transpose(2, 0, 3, 1).copy()
    square = result[..., :rows]
    square += square.transpose(2, 3, 0, 1).copy()
    square[:, np.arange(rows), :, np.arange(rows)] /= 2
    return result


def spectrum_sums(products: Array, fields: str) -> Array:
    """Return tr(E_i products) / 2: from shape (..., l, fields, fields) to (..., spectra, l)."""
    return np.einsum("sab,...lab->...sl", spectrum_basis(fields), products) / 2


def _multipoles(size: int, fields: int) -> int:
    return round((size / fields) ** 0.5)
