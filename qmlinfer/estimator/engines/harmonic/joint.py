"""C^-1 for several maps together, at a cost set by the components of their sky.

With S = root root^T and A = R^T N^-1 R for each map, K = I + root^T A root has a row for each
mode of each component, however many maps there are. Then V = A - A root K^-1 root^T A.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from ...._types import Array
from ....sky.modes import mix_fields, per_mode
from ....sky.spectra import thin_root
from ..base import Filter, Filtered, cholesky
from ..channel import Channel, Weighted

_BATCH = 600  # rows of V that are found at once


class JointFilter(Filter):
    """C^-1 through a Cholesky factorisation of K."""

    def __init__(self, channels: Sequence[Channel], cov: Array) -> None:
        self.channels = channels
        self._transfer = np.hstack([channel.transfer for channel in channels])
        self._root = self._transfer[:, :, None] * thin_root(cov)
        shape = self._root.shape[2], len(cov) ** 2
        matrix = np.empty(shape * 2)
        for l, root in enumerate(self._root):
            rows = mix_fields(self._root.mT, self._information_rows(l, root))
            matrix[:, l**2 : (l + 1) ** 2] = rows.swapaxes(0, 1)
        matrix = matrix.reshape(np.prod(shape), -1)
        matrix[np.diag_indices_from(matrix)] += 1
        self._factor = cholesky(matrix.T)

    def apply(self, data: Sequence[Weighted]) -> Filtered:
        weighted = np.concatenate([each.alm for each in data], axis=1)
        sky = self._wiener(weighted)
        chi2 = sum(each.chi2 for each in data) - np.einsum("nfi,nfi->n", weighted, sky)
        dof = sum(channel.dof for channel in self.channels)
        return Filtered(self._filtered(weighted, sky), chi2, dof, np.split(sky[0], len(data)))

    def log_det(self) -> float:
        return 2 * float(np.log(np.diag(self._factor)).sum())

    def rows(self, mixing: Array, multipoles: range) -> Iterator[Array]:
        """Yield the rows of mixing^T V for each multipole, shape (m, row fields, fields, modes)."""
        batch: list[Array] = []
        for l in multipoles:
            batch.append(self._information_rows(l, self._transfer[l, :, None] * mixing))
            if sum(map(len, batch)) * mixing.shape[1] < _BATCH and l < multipoles[-1]:
                continue
            weighted = np.concatenate(batch)
            flat = weighted.reshape(-1, *weighted.shape[2:])
            filtered = self._filtered(flat, self._wiener(flat)).reshape(weighted.shape)
            yield from np.split(filtered, np.cumsum([len(rows) for rows in batch[:-1]], dtype=int))
            batch = []

    def _information_rows(self, l: int, weights: Array) -> Array:
        """Return the rows at l of weights^T A, shape (m, columns of weights, fields, modes)."""
        parts = []
        for channel, own in zip(self.channels, np.split(weights, len(self.channels)), strict=True):
            rows = channel.information[l**2 : (l + 1) ** 2]
            mixed = own.T @ rows.reshape(len(rows), channel.fields, -1)
            parts.append(mixed.reshape(*mixed.shape[:2], channel.fields, -1))
        return np.concatenate(parts, axis=2)

    def _wiener(self, weighted: Array) -> Array:
        """Return the most probable sky, as observed, for R^T N^-1 x, shape (n, fields, modes)."""
        target = mix_fields(self._root.mT, weighted)
        columns = target.reshape(len(target), -1).T
        amplitudes = lapack.dpotrs(self._factor, columns, lower=True, overwrite_b=True)[0]
        return mix_fields(self._root, amplitudes.T.reshape(target.shape))

    def _filtered(self, weighted: Array, sky: Array) -> Array:
        """Return Y^T C^-1 x, which is what the most probable sky leaves of R^T N^-1 x."""
        filtered = weighted.copy()
        count = len(self.channels)
        parts = zip(np.split(sky, count, axis=1), np.split(filtered, count, axis=1), strict=True)
        for channel, (own, rest) in zip(self.channels, parts, strict=True):
            flat = own.mT.reshape(len(own), -1)
            rest -= (flat @ channel.information.reshape(flat.shape[1], -1)).reshape(own.shape)
        filtered *= per_mode(self._transfer.T)
        return filtered
