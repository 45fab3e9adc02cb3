"""The space that some vectors and their derivatives span."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Array
from .terms import Params

_STEP = 1e-5
# A vector this close to the span of others adds nothing to it but the error of a derivative.
_DEPENDENT = 1e-8


def span(function: Callable[[Params], Array], params: Params, free: Sequence[str]) -> Array:
    """Return an orthonormal basis for the rows of a function, and their slopes in `free`."""
    rows = function(params)
    sizes = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    # Slopes are measured against their own rows, so that mere rounding is seen to be small.
    vectors = list(rows / sizes)
    for name in free:
        value = float(params.get(name, 0))
        step = _STEP * max(abs(value), 0.01)
        change = function({**params, name: value + step}) - function({**params, name: value - step})
        vectors += list(change / np.maximum(2 * _STEP * sizes, np.abs(change).max(axis=1)[:, None]))

    basis = np.empty((0, rows.shape[1]))
    for vector in vectors:
        rest = vector - vector @ basis.T @ basis
        rest -= rest @ basis.T @ basis  # once more, for what rounding left
        if (norm := np.linalg.norm(rest)) > _DEPENDENT:
            basis = np.vstack([basis, rest / norm])
    return basis
