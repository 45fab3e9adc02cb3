"""A compression as one matrix of total power for each multipole, with uncorrelated elements.

On the full sky these are the Wishart matrices of the map, scaled so that the fiducial is the
identity. On a cut sky they are decorrelated by the symmetric square root of the covariance: a
nonlinear transform of correlated estimates would bias the parameters.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import block_diag

from ..._types import Array
from ...errors import InputError
from ...estimator.result import Compression

# A point whose total power is less than this many sigma is given the offset that makes it so.
_LEAST_SIGNIFICANCE = 0.5


class PowerMatrices:
    """The linear map from y, or its mean, to matrices of shape (multipoles, fields, fields).

    Elements that were not selected are those of the identity.

    Attributes
    ----------
    fiducial
        The matrices of the fiducial's mean.
    """

    def __init__(self, compression: Compression) -> None:
        self._compression = compression
        seen = np.flatnonzero(np.diag(compression.covariance) > 1e-290)
        self._rows = seen[np.argsort(compression.ell[seen], kind="stable")]
        names = [compression.rows[i][0] for i in self._rows]
        fields = [field for field in "TEB" if field in "".join(names)]
        self._ells, self._l = np.unique(compression.ell[self._rows], return_inverse=True)
        self._a, self._b = np.array([[fields.index(f) for f in name] for name in names]).T
        self._auto, self._identity = self._a == self._b, np.eye(len(fields))
        self._check_selection(names)

        signal = compression.mean(compression.fiducial)[self._rows]
        total = signal + self._noise(signal)
        self._weights = self._decorrelation(total)
        signal, points = self._weights @ signal, self._weights @ total
        raised = np.maximum(np.maximum(points, signal) + self._ringing(), _LEAST_SIGNIFICANCE)
        points = np.where(self._auto, raised, points)
        self._offset = points - signal

        # A Wishart matrix with mean I has twice the variance on its diagonal as off it. Each row
        # of the lower triangle takes the number of modes of its own field.
        height = self._fill(points)[self._l, self._b, self._b]
        self._sigma = 1 / (height * np.where(self._auto, 1, np.sqrt(2)))
        self.fiducial = self._fill(points * self._sigma)

    def from_y(self, y: Array) -> Array:
        """Return the matrices for `y` of shape (..., rows)."""
        return self._fill((y[..., self._rows] @ self._weights.T + self._offset) * self._sigma)

    def from_spectra(self, c: Array) -> Array:
        """Return the mean of the matrices for `c` of shape (..., columns)."""
        return self._fill((c @ self._windows.T + self._offset) * self._sigma)

    def chi2(self, residuals: Array) -> Array:
        """Return the chi-squared of residual matrices, with the fiducial's covariance."""
        return np.sum((residuals[..., self._l, self._a, self._b] / self._sigma) ** 2, axis=-1)

    @cached_property
    def _windows(self) -> Array:
        return self._weights @ self._compression.response[self._rows]

    def _fill(self, values: Array) -> Array:
        shape = (*values.shape[:-1], len(self._ells), *self._identity.shape)
        matrices = np.broadcast_to(self._identity, shape).copy()
        matrices[..., self._l, self._a, self._b] = values
        matrices[..., self._l, self._b, self._a] = values
        return matrices

    def _check_selection(self, names: list[str]) -> None:
        """Refuse a multipole whose spectra do not fill a matrix, or blocks of one."""
        for i, l in enumerate(self._ells):
            chosen = [names[row] for row in np.flatnonzero(self._l == i)]
            crossed = [name for name in chosen if name[0] != name[1]]
            needed = [2 * field for field in "TEB" if field in "".join(crossed)]
            needed += ["TE", "TB", "EB"] if len(crossed) > 1 else []
            if missing := [name for name in needed if name not in chosen]:
                raise InputError(
                    f"the Hamimeche-Lewis likelihood cannot use {' and '.join(crossed)} without "
                    f"{' and '.join(missing)}, as at l = {l}: it works on whole matrices. Select "
                    "them together, or use the chi-squared."
                )

    def _noise(self, signal: Array) -> Array:
        """Return what noise adds to the mean of y or, for cross-spectra, acts as if it did."""
        if not self._compression.settings.get("cross"):
            return self._compression.noise_bias[self._rows]
        # The Wishart matrix with 2l + 1 degrees of freedom that has the same covariance.
        index = np.zeros((len(self._ells), len(self._identity)), dtype=int)
        index[self._l[self._auto], self._a[self._auto]] = self._rows[self._auto]
        covariance, modes = self._compression.covariance, 2 * self._ells[self._l] + 1
        a, b = index[self._l, self._a], index[self._l, self._b]
        height = np.sqrt(modes * covariance[[a, b], [a, b]] / 2)
        return np.mean(modes * covariance[self._rows, [a, b]] / height, axis=0) / 2 - signal

    def _decorrelation(self, total: Array) -> Array:
        """Return the rows that turn y into points of unit covariance, one for each element."""
        halves = np.where(self._auto, 1, 0.5)  # y of TE counts both sides of the diagonal
        mean = self._fill(total * halves)
        with np.errstate(invalid="ignore", divide="ignore"):
            unit = 1 / np.sqrt(np.einsum("laa->la", mean))
            whiten = _matrix_power(np.nan_to_num(mean * unit[:, :, None] * unit[:, None]), -0.5)
            whiten *= unit[:, None]
        if (bad := np.flatnonzero(~np.isfinite(whiten).all(axis=(1, 2)))).size:
            raise InputError(
                f"the fiducial's signal plus noise is not positive at l = {self._ells[bad[0]]}, "
                "as the Hamimeche-Lewis likelihood needs. Leave that multipole out, or use the "
                "chi-squared."
            )
        blocks = []
        for i, w in enumerate(whiten):
            a, b = self._a[self._l == i], self._b[self._l == i]
            blocks.append((w[a][:, a] * w[b][:, b] + w[a][:, b] * w[b][:, a]) / 2)
        mix = block_diag(blocks, format="csr")
        covariance = mix @ (mix @ self._compression.covariance[np.ix_(self._rows, self._rows)]).T
        sigma = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / sigma[:, None] / sigma)
        values, vectors = values[-self._compression.dof :], vectors[:, -self._compression.dof :]
        return (vectors / np.sqrt(values)) @ (vectors.T / sigma) @ mix

    def _ringing(self) -> Array:
        """Return, for each point, the fiducial power under its window's negative lobes."""
        compression = self._compression
        shares = self._windows * compression.vector(compression.fiducial)
        by_multipole = shares.reshape(len(shares), len(compression.spectra), -1).sum(axis=1)
        return -np.minimum(by_multipole, 0).sum(axis=1)


def _matrix_power(matrices: Array, power: float) -> Array:
    """Raise symmetric matrices, shape (..., n, n), to a power."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** power) @ vectors.mT
