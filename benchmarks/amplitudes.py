"""Linear amplitudes by least squares, found alike for qmlinfer and for its peers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import qmlinfer
from qmlinfer._types import Array, Spectra


class Amplitudes(NamedTuple):
    """Best fits, shape (skies, shapes), and their marginalised errors, shape (shapes,)."""

    values: Array
    sigma: Array


def least_squares(residuals: Array, design: Array, whitener: Array) -> Amplitudes:
    """Fit `design`, shape (shapes, data), to each sky's `residuals`, shape (skies, data)."""
    inverse = np.linalg.pinv(design @ whitener.T)
    return Amplitudes(residuals @ whitener.T @ inverse, np.linalg.norm(inverse, axis=0))


def fit_amplitudes(
    results: Sequence["qmlinfer.Compression"], base: Spectra, shapes: Sequence[Spectra]
) -> Amplitudes:
    """Fit `base` plus multiples of the `shapes` to compressions that share their matrices."""
    first = results[0]
    residuals = np.array([result.y for result in results]) - first.mean(base)
    design = np.array([first.mean(shape) for shape in shapes])
    return least_squares(residuals, design, first.whitener)
