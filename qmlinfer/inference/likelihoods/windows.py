"""From spectra to the means of whitened points, in full or within a few directions."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array

_PROBES = 8
_TOLERANCE = 1e-3  # in sigma: the length of what may be left out of a mean
_WORTH_REDUCING = 100_000  # elements of the response


@dataclass(frozen=True, eq=False)
class Windows:
    """The matrix ``weights @ response``, which for many maps is too costly to form."""

    weights: Array
    response: Array

    def __call__(self, c: Array) -> Array:
        """Return the points' means for `c` of shape (..., columns)."""
        return c @ self.response.T @ self.weights.T

    def near(self, stack: Array) -> "Windows":
        """Return windows that are quicker, if they can be, for blends of a `stack` of c."""
        if self.response.size < _WORTH_REDUCING:
            return self
        stack = stack.reshape(-1, stack.shape[-1])
        means = self(stack[np.isfinite(stack).all(axis=1)])
        _, lengths, directions = np.linalg.svd(means, full_matrices=False)
        basis = directions[lengths > _TOLERANCE / 30]
        if len(basis) + _PROBES > len(self.weights) / 2:
            return self
        # The mean square of a vector's products with these is that of its part outside the basis.
        probes = np.random.default_rng(0).standard_normal((_PROBES, len(self.weights)))
        probes -= probes @ basis.T @ basis
        reduced = np.vstack([basis, probes]) @ self.weights @ self.response
        return _Reduced(self.weights, self.response, basis, reduced)


@dataclass(frozen=True, eq=False)
class _Reduced(Windows):
    """Windows that find a mean within a `basis`, and in full where probes show that it is not."""

    basis: Array
    reduced: Array

    def __call__(self, c: Array) -> Array:
        products = c @ self.reduced.T
        means = products[..., :-_PROBES] @ self.basis
        outside = np.mean(products[..., -_PROBES:] ** 2, axis=-1) > _TOLERANCE**2
        if outside.any():
            means[outside] = super().__call__(c[outside])
        return means
