"""C^-1 for one map, exactly, at a cost set by the number of modes and not of pixels.

With A = Y^T N^-1 Y and K = I + S^1/2 A S^1/2, the V of equation (49) is
S^-1/2 (I - K^-1) S^-1/2. The modes above lmax are eliminated first, since no rows of K^-1 are
needed for them.

LAPACK sees each C-ordered upper triangle here as a Fortran-ordered lower one.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from ...._types import Array
from ....linalg import add_square
from ....resources import thread_map
from ....sky.modes import mix_fields, per_mode
from ....sky.spectra import invert_root, root_from_cov
from ..base import Filter, Filtered, cholesky
from ..channel import Channel, Weighted
from .coupling import Coupling

# Modes are given at least this signal-to-noise. That changes no digit of C, but lets the square
# root of the signal be inverted where the fiducial or the beam is zero.
_FAINTEST = 1e-20
# Below this signal-to-noise, 1 - K^-1 would lose over four digits on the diagonal.
_FAINT = 1e-4


class SingleFilter(Filter):
    """C^-1 through a Cholesky factorisation of K.

    The sky as observed is ``root @ a``, where the amplitudes `a` have unit variance. For the
    most probable ones, ``basis @ a`` is Y^T C^-1 x, with the beam folded into Y.
    """

    def __init__(self, channel: Channel, cov: Array, lmax: int) -> None:
        self.channel = channel
        self.root = root_from_cov(channel.observed_cov(cov), _FAINTEST * channel.noise_power)
        self.basis = channel.transfer[:, :, None] * invert_root(self.root).mT
        low, link, high = (block.T for block in _signal_to_noise(channel, self.root, lmax))
        if high.size:
            high[np.diag_indices_from(high)] += 1
            high = cholesky(high)
            link = blas.dtrsm(1.0, high, link, lower=True, overwrite_b=True)
            low = add_square(low, link.T, -1.0)
        self._excess = np.diag(low).copy()  # kept apart from the 1 that would swamp it
        low[np.diag_indices_from(low)] += 1
        self._low = cholesky(low)
        self._link = link
        self._high = high

    def apply(self, data: Sequence[Weighted]) -> Filtered:
        target = mix_fields(self.root.mT, data[0].alm)
        amplitudes = self._solve(target)
        explained = np.einsum("nfi,nfi->n", target, amplitudes)
        alm = mix_fields(self.basis, amplitudes)
        signal = mix_fields(self.root, amplitudes[0])
        return Filtered(alm, data[0].chi2 - explained, self.channel.dof, [signal])

    def log_det(self) -> float:
        return 2 * float(np.log(np.diag(self._low)).sum() + np.log(np.diag(self._high)).sum())

    def coupling(self) -> Coupling:
        """Return V of equation (49), which overwrites the factorisation."""
        low = self._low
        link = self._link
        high = self._high
        del self._low, self._link, self._high
        inverse, complement = _invert(low, self._excess, careful=self._has_faint_modes(len(low)))
        if high.size:
            link = blas.dtrsm(1.0, high, link, lower=True, trans_a=1, overwrite_b=True)
            del high
            link = blas.dsymm(-1.0, inverse, link, side=1, lower=True)
        inverse[np.diag_indices_from(inverse)] = -complement
        # These are the blocks of K^-1 - I, so one side of the basis takes the sign.
        return Coupling.symmetric(inverse.T, link.T, self.basis, -self.basis)

    def _has_faint_modes(self, size: int) -> bool:
        used = per_mode(np.any(self.basis, axis=1).T).T.ravel()[:size]
        return bool(np.any(self._excess[used] < _FAINT))

    def _solve(self, target: Array) -> Array:
        """Return K^-1 target, for shape (n, fields, modes)."""
        columns = target.mT.reshape(len(target), -1).T
        split = len(self._low)
        low = columns[:split]
        high = columns[split:]
        if high.size:
            high = blas.dtrsm(1.0, self._high, high, lower=True)
            low = blas.dgemm(-1.0, self._link, high, 1.0, low, trans_a=1)
        low = lapack.dpotrs(self._low, low, lower=True)[0]
        if high.size:
            high = blas.dgemm(-1.0, self._link, low, 1.0, high)
            high = blas.dtrsm(1.0, self._high, high, lower=True, trans_a=1)
        return np.concatenate([low, high]).T.reshape(len(target), -1, target.shape[1]).mT


def _signal_to_noise(channel: Channel, root: Array, lmax: int) -> list[Array]:
    """Return the upper triangle of K - I in three blocks.

    They join the modes with l <= lmax to themselves, those to the rest, and the rest to itself.
    """
    fields = channel.fields
    size = len(root) ** 2
    split = (lmax + 1) ** 2
    source = channel.gram
    scale = per_mode(root.transpose(1, 2, 0))
    removed = channel.removed_alm.swapaxes(0, 1)
    shapes = (split, split), (split, size - split), (size - split, size - split)
    low, link, high = (np.zeros((rows, fields, columns, fields)) for rows, columns in shapes)
    mixed = [(a, b) for a, b in np.argwhere(np.any(root, axis=0)) if a != b]

    def fill(order: int) -> None:
        modes, rows = source.rows(order)
        first = order**2
        if removed.size:  # infinite noise in those modes gives the M of equation (58)
            rows -= removed[..., modes].mT[:, None] @ removed[..., first:]
        _scale(rows, scale[..., modes, None], mixed)
        _scale(rows.swapaxes(0, 1), scale[..., first:], mixed)
        cut = max(split - first, 0)
        above = modes >= split
        for a, b in np.ndindex(fields, fields):
            block = rows[a, b]
            if split == size:
                low[modes, a, first:, b] = block
                continue
            if cut:
                low[modes[~above], a, first:, b] = block[~above, :cut]
                link[modes[~above], a, :, b] = block[~above, cut:]
            high[modes[above] - split, a, max(first - split, 0) :, b] = block[above, cut:]

    list(thread_map(fill, range(len(root)), threads=None if size > 400 else 1))
    return [m.reshape(fields * len(m), fields * m.shape[2]) for m in (low, link, high)]


def _scale(rows: Array, root: Array, mixed: list[tuple[int, int]]) -> None:
    """Multiply the first axis of `rows` by root^T, in place; `mixed` lists its off-diagonals."""
    extras = [(b, root[a, b] * rows[a]) for a, b in mixed]
    for a, row in enumerate(rows):
        row *= root[a, a]
    for b, extra in extras:
        rows[b] += extra


def _invert(factor: Array, excess: Array, *, careful: bool) -> tuple[Array, Array]:
    """Turn the Cholesky factor L of K into K^-1, and return 1 - diag(K^-1) beside it.

    For a faint mode i that difference cancels. It is then d / (1 + d) less the squares below the
    diagonal in column i of L^-1, where d = L_ii^2 - 1 comes from `excess`, the diagonal of K - I.
    """
    if not careful:
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        return inverse, 1 - np.diag(inverse)
    d = excess - _squares_below_diagonal(factor, "i")
    factor = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    faint = d / (1 + d) - _squares_below_diagonal(factor, "j")
    inverse = lapack.dlauum(factor, lower=True, overwrite_c=True)[0]
    return inverse, np.where(excess < 1, faint, 1 - np.diag(inverse))


def _squares_below_diagonal(matrix: Array, axis: str) -> Array:
    """Sum the squares of the strict lower triangle in each row ("i") or column ("j")."""
    sums = np.zeros(len(matrix))
    for start in range(0, len(matrix), 128):
        span = slice(start, start + 128)
        rest = slice(start + 128, None)
        corner = np.tril(matrix[span, span], -1)
        panel = matrix[rest, span]
        sums[span] += np.einsum(f"ij,ij->{axis}", corner, corner)
        sums[rest if axis == "i" else span] += np.einsum(f"ij,ij->{axis}", panel, panel)
    return sums
