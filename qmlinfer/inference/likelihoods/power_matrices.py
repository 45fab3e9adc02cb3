"""A compression as one matrix of total power for each l or band, with uncorrelated elements.

On the full sky these are the Wishart matrices of the map, scaled so that the fiducial is the
identity. On a cut sky they are decorrelated by the symmetric square root of the covariance: a
nonlinear transform of correlated estimates would bias the parameters.
"""

import numpy as np
from scipy.sparse import block_diag

from ..._types import Array
from ...errors import InputError
from ...estimator.result import Compression
from .windows import Windows

# A point whose total power is less than this many sigma is given the offset that makes it so.
_LEAST_SIGNIFICANCE = 0.5


class PowerMatrices:
    """The linear map from y, or its mean, to matrices of shape (multipoles, fields, fields).

    Elements that were not selected are those of the identity.

    Attributes
    ----------
    fiducial
        The matrices of the fiducial's mean.
    windows
        What turns spectra into the points that `from_points` takes.
    """

    def __init__(self, compression: Compression) -> None:
        self._compression = compression
        seen = np.flatnonzero(np.diag(compression.covariance) > 1e-290)
        self._rows = seen[np.argsort(compression.ell[seen], kind="stable")]
        pairs = np.sort([compression.row_fields.pair(compression.rows[i][0]) for i in self._rows])
        self._fields, pairs = np.unique(pairs, return_inverse=True)
        self._a, self._b = pairs.reshape(-1, 2).T
        self._ells, self._l = np.unique(compression.ell[self._rows], return_inverse=True)
        self._auto = self._a == self._b
        self._identity = np.eye(len(self._fields))
        # Each element's place among the values, or else among the 0 and 1 that follow them.
        self._index = np.tile(len(seen) + self._identity.astype(int), (len(self._ells), 1, 1))
        self._index[self._l, self._a, self._b] = np.arange(len(seen))
        self._index[self._l, self._b, self._a] = np.arange(len(seen))
        self._check_selection()

        signal = compression.mean(compression.fiducial)[self._rows]
        total = signal + self._noise(signal)
        weights, self._modes = self._decorrelation(total)
        self.windows = Windows(np.zeros((len(seen), len(compression.rows))), compression.response)
        self.windows.weights[:, self._rows] = weights
        signal = weights @ signal
        points = weights @ total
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
        return self.from_points(y @ self.windows.weights.T)

    def from_points(self, points: Array) -> Array:
        """Return the matrices for decorrelated points, or their means."""
        return self._fill((points + self._offset) * self._sigma)

    def in_sigma(self, residuals: Array) -> Array:
        """Return the elements of residual matrices over their errors, shape (..., points)."""
        return residuals[..., self._l, self._a, self._b] / self._sigma

    def independent(self, deviations: Array) -> Array:
        """Return as many combinations of the points as y has modes, with the same length."""
        if self._modes is None:
            return deviations
        possible = np.isfinite(deviations[..., :1])
        deviations = np.where(possible, deviations, 0)
        # The transform takes the points a little outside the modes.
        inside = deviations @ self._modes
        length = np.linalg.norm(inside, axis=-1, keepdims=True)
        gain = np.linalg.norm(deviations, axis=-1, keepdims=True) / np.where(length > 0, length, 1)
        return np.where(possible, gain * inside, np.inf)

    def _fill(self, values: Array) -> Array:
        constants = np.broadcast_to([0.0, 1.0], (*values.shape[:-1], 2))
        return np.concatenate([values, constants], axis=-1)[..., self._index]

    def _check_selection(self) -> None:
        """Refuse a multipole whose spectra do not fill a matrix, or blocks of one."""
        chosen = self._index < len(self._rows)
        missing = (chosen @ chosen) & ~chosen
        if not missing.any():
            return
        i = np.flatnonzero(missing.any(axis=(1, 2)))[0]
        cure = "Select them together"
        if self._compression.settings.get("cross") and self._compression.tracers:
            cure = "Compress with autos=True and select them together"
        raise InputError(
            "the Hamimeche-Lewis likelihood cannot use "
            f"{self._listed(np.triu(chosen[i], 1))} without {self._listed(missing[i])}, as at "
            f"l = {self._ells[i]}: it works on whole matrices. {cure}, or use the chi-squared."
        )

    def _listed(self, elements: Array) -> str:
        """Return the names of the first few spectra among these elements of a matrix."""
        fields = self._compression.row_fields
        marked = np.zeros((fields.size, fields.size), dtype=bool)
        marked[np.ix_(self._fields, self._fields)] = elements | elements.T
        names = [name for name in fields.spectra if marked[*fields.pair(name)]]
        return " and ".join(names[:3] + ["others"] * (len(names) > 3))

    def _noise(self, signal: Array) -> Array:
        """Return what noise adds to the mean of y or, with no auto-spectra, acts as if it did."""
        if self._compression.tracers or not self._compression.settings.get("cross"):
            return self._compression.noise_bias[self._rows]
        # The Wishart matrix with 2l + 1 degrees of freedom for each l that has the same covariance.
        index = np.zeros((len(self._ells), len(self._identity)), dtype=int)
        index[self._l[self._auto], self._a[self._auto]] = self._rows[self._auto]
        covariance = self._compression.covariance
        first, last = self._compression.bands[self._rows].T
        modes = (last + 1) ** 2 - first**2
        a = index[self._l, self._a]
        b = index[self._l, self._b]
        height = np.sqrt(modes * covariance[[a, b], [a, b]] / 2)
        return np.mean(modes * covariance[self._rows, [a, b]] / height, axis=0) / 2 - signal

    def _decorrelation(self, total: Array) -> tuple[Array, Array | None]:
        """Return the rows that turn y into points of unit covariance, one for each element.

        If y has fewer modes than rows, the covariance is a projector: also return its vectors.
        """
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
            a = self._a[self._l == i]
            b = self._b[self._l == i]
            blocks.append((w[a][:, a] * w[b][:, b] + w[a][:, b] * w[b][:, a]) / 2)
        mix = block_diag(blocks, format="csr")
        covariance = mix @ (mix @ self._compression.covariance[np.ix_(self._rows, self._rows)]).T
        sigma = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / sigma[:, None] / sigma)
        values = values[-self._compression.dof :]
        vectors = vectors[:, -self._compression.dof :]
        weights = (vectors / np.sqrt(values)) @ (vectors.T / sigma) @ mix
        return weights, vectors if len(values) < len(vectors) else None

    def _ringing(self) -> Array:
        """Return, for each point, the fiducial power under its window's negative lobes."""
        compression = self._compression
        fiducial = compression.vector(compression.fiducial).reshape(len(compression.spectra), -1)
        response = compression.response.reshape(-1, *fiducial.shape)
        by_multipole = self.windows.weights @ np.einsum("rsl,sl->rl", response, fiducial)
        return -np.minimum(by_multipole, 0).sum(axis=1)


def _matrix_power(matrices: Array, power: float) -> Array:
    """Raise symmetric matrices, shape (..., n, n), to a power."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** power) @ vectors.mT
