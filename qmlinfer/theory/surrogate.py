"""A polynomial stand-in for a slow theory, near the points where that was computed."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from .._types import Array
from .base import Prediction

#: A theory that takes longer than this, in seconds a point, gets a surrogate by default.
WORTH_A_SURROGATE = 1e-3

_HIGHEST_DEGREE = 8
_NODES_PER_TERM = 1.8


def terms(ndim: int, degree: int) -> int:
    """Return the number of coefficients of a polynomial."""
    return comb(ndim + degree, degree)


class Basis:
    """Monomials in coordinates in which the weighted `nodes`, shape (n, ndim), are round."""

    def __init__(self, nodes: Array, weights: Array, degree: int) -> None:
        self._centre = np.average(nodes, axis=0, weights=weights**2)
        offsets = (nodes - self._centre) * weights[:, None] / np.linalg.norm(weights)
        self._whitener = np.linalg.inv(np.linalg.qr(offsets, mode="r")) / 2
        # Each term is a product of `degree` factors, of which factor 0 is the number one.
        factors = combinations_with_replacement(range(nodes.shape[1] + 1), degree)
        self._factors = np.array(sorted(factors, key=np.count_nonzero)).T
        self.q, r = np.linalg.qr(self(nodes) * weights[:, None])
        self.inverse = np.linalg.inv(r)

    def __call__(self, points: Array) -> Array:
        """Return the monomials in order of rising degree, shape (n, terms)."""
        x = np.column_stack([np.ones(len(points)), (points - self._centre) @ self._whitener])
        return x[:, self._factors].prod(axis=1)

    def leverage(self, points: Array) -> Array:
        """Return a fit's variance at each point over that of a node: above 1, it extrapolates."""
        return np.sum((self(points) @ self.inverse) ** 2, axis=1)


class Surrogate:
    """A weighted least-squares polynomial for every C_l and derived parameter.

    Each is fitted to the degree, and as itself or its logarithm, that best predicts a node left
    out. The logarithm suits amplitudes and tilts, but TE changes sign and BB is linear in r.

    Parameters
    ----------
    nodes, known
        The points, shape (n, ndim), and the true theory there. All must be valid.
    weights
        How much an error at each node matters, shape (n,).
    columns
        The parameters on which the theory depends; by default all.
    """

    def __init__(
        self, nodes: Array, known: Prediction, weights: Array, columns: list[int] | None = None
    ) -> None:
        self._columns = slice(None) if columns in (None, [*range(nodes.shape[1])]) else columns
        nodes = nodes[:, self._columns]
        count, ndim = nodes.shape
        degrees = [
            d for d in range(_HIGHEST_DEGREE) if _NODES_PER_TERM * terms(ndim, d + 1) <= count
        ]
        self.degree = max(len(degrees), 2)
        self._basis = Basis(nodes, weights, self.degree)
        self._quadratic = Basis(nodes, weights, 2)
        self._spectra = list(known.spectra)
        self._derived = list(known.derived)
        self._length = known.spectra[self._spectra[0]].shape[1]

        values = np.column_stack([*known.spectra.values(), *known.derived.values()])
        positive = (values > 0).all(axis=0)
        logs = np.log(np.where(positive, values, 1))
        self._coefficients = np.zeros((terms(ndim, self.degree), values.shape[1]))
        self._logarithmic = np.zeros(values.shape[1], dtype=bool)
        least = np.full(values.shape[1], np.inf)
        for degree in range(2, self.degree + 1):
            q = self._basis.q[:, : terms(ndim, degree)]
            left_out = np.maximum(1 - np.sum(q**2, axis=1, keepdims=True), 1e-9)
            for logarithmic, target in (True, logs), (False, values):
                projection = q.T @ (weighted := target * weights[:, None])
                misses = (weighted - q @ projection) / left_out * (values if logarithmic else 1)
                error = np.linalg.norm(misses, axis=0)
                better = (error < 0.9 * least) & (positive | (not logarithmic))
                inverse = self._basis.inverse[:, : q.shape[1]]
                self._coefficients[:, better] = inverse @ projection[:, better]
                self._logarithmic[better] = logarithmic
                least[better] = error[better]

    def leverage(self, points: Array) -> Array:
        """Return how far each point is from the nodes: above 1, the surrogate extrapolates."""
        return self._quadratic.leverage(points[:, self._columns])

    def __call__(self, points: Array) -> Prediction:
        """Return the prediction at points of shape (n, ndim)."""
        values = self._basis(points[:, self._columns]) @ self._coefficients
        # The cap keeps the chi-squared of a wild point finite.
        np.exp(values.clip(-100, 100), out=values, where=self._logarithmic)
        end = len(self._spectra) * self._length
        spectra = values[:, :end].reshape(len(points), -1, self._length).swapaxes(0, 1)
        return Prediction(
            dict(zip(self._spectra, spectra, strict=True)),
            dict(zip(self._derived, values[:, end:].T, strict=True)),
            np.ones(len(points), dtype=bool),
        )
