"""The test of losslessness (Tegmark 1997, section II B)."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..errors import InputError
from .result import Compression


@dataclass(frozen=True, eq=False)
class InformationLoss:
    """How an estimator's covariance V compares with F^-1, the best that the map allows.

    Attributes
    ----------
    efficiency
        The eigenvalues of F^-1 V^-1, rising: the share of the information that the estimator
        keeps in each independent combination of the C_l. None can exceed one.
    rows
        The (spectrum, l) of each element of `error_ratio`.
    error_ratio
        sqrt(V_ll / (F^-1)_ll): the factor by which the error of each row's power grows. It is
        NaN where the sky is too small, or the beam too wide, for it to be measured by itself.
    """

    efficiency: Array
    rows: list[tuple[str, int]]
    error_ratio: Array

    @property
    def lossless(self) -> bool:
        """Whether V = F^-1, but for rounding."""
        return bool(np.allclose(self.efficiency, 1, rtol=0, atol=1e-4))


def information_loss(compression: Compression, optimal: Compression) -> InformationLoss:
    """Compare any quadratic estimator with the optimal one.

    Parameters
    ----------
    compression
        The estimator to test. Only its `response` and `covariance` matter.
    optimal
        The result of `compress` for the same observation, fiducial and multipoles.
    """
    check_comparable(compression, optimal)
    # Each is a root of the information on the power in the rows' bands: root^T root = V^-1, or F.
    tested, best = (c.whitener @ (c.response @ optimal.row_shapes) for c in (compression, optimal))
    norm = np.linalg.norm(best, axis=0)
    norm[norm == 0] = np.inf
    _, values, modes = np.linalg.svd(best / norm, full_matrices=False)
    inverse = modes.T / values
    _, kept, mixed = np.linalg.svd((tested / norm) @ inverse)
    efficiency = np.pad(kept**2, (0, len(values) - len(kept)))

    alone = np.sum(modes**2, axis=0) > 1 - 1e-8
    variance = (inverse[alone] @ mixed.T) ** 2
    ratio = np.full(len(norm), np.nan)
    ratio[alone] = np.sqrt(variance @ (1 / np.maximum(efficiency, 1e-100)) / variance.sum(axis=1))
    return InformationLoss(efficiency[::-1], optimal.rows, ratio)


def check_comparable(compression: Compression, optimal: Compression) -> None:
    """Refuse two compressions that do not describe the same sky."""
    if compression.columns != optimal.columns:
        found = (f"{' '.join(c.spectra)} up to {c.lmax_signal}" for c in (compression, optimal))
        raise InputError(
            f"the two compressions model {' and '.join(found)}. Make both with the same fields "
            "and lmax_signal."
        )
    first, second = (c.vector(c.fiducial) for c in (compression, optimal))
    if not np.allclose(first, second, rtol=1e-8, atol=0):
        raise InputError(
            "the two compressions have different fiducials, so their errors refer to different "
            "skies. Make the first with optimal.fiducial."
        )
