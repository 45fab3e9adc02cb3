"""What the estimator asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...linalg import potrf
from .channel import Channel


class Filtered(NamedTuple):
    """Y^T C^-1 x, shape (n, fields, modes), and x^T C^-1 x, shape (n,). Y holds the beam."""

    alm: Array
    chi2: Array


class Moments(NamedTuple):
    """The statistics of the raw estimates at the fiducial, indexed by spectrum and l from 0.

    `mean` has shape (spectra, lmax + 1); `response` (spectra, lmax + 1, spectra,
    lmax_signal + 1); and `covariance` the square part of that.
    """

    mean: Array
    response: Array
    covariance: Array
    diagnostics: dict[str, float]
    doubts: Sequence[str] = ()


class Filter(ABC):
    """C^-1 for one channel and one fiducial."""

    channel: Channel

    @abstractmethod
    def apply(self, data: Any) -> Filtered:
        """Filter maps that `Engine.prepare` has been through."""

    @abstractmethod
    def filtered_maps(self, maps: Array) -> Array:
        """Return C^-1 x for maps of shape (n, stokes, npix)."""

    def log_det(self) -> float:
        """Return ln det C, up to a constant that does not depend on the spectra."""
        raise InputError("the exact likelihood needs the harmonic or the pixel engine.")


class Engine(ABC):
    """A way to apply C^-1 and to find F, for one channel or for two that are crossed."""

    def __init__(self, channels: Sequence[Channel], lmax: int) -> None:
        self.channels, self.lmax = channels, lmax

    def prepare(self, channel: Channel, maps: Array) -> Any:
        """Do the work on maps, shape (n, stokes, npix), that no fiducial changes."""
        return channel.weighted(maps)

    @abstractmethod
    def filter(self, channel: Channel, cov: Array) -> Filter:
        """Return C^-1 for a sky with covariance `cov`, shape (l, fields, fields)."""

    @abstractmethod
    def moments(self, filters: Sequence[Any], cov: Array) -> Moments:
        """Return the statistics of y. This may use up the filters, so apply them first."""


def cholesky(matrix: Array) -> Array:
    """Factor, in place, a Fortran-ordered covariance given by its lower triangle."""
    factor, failed = potrf(matrix)
    if failed or not np.isfinite(np.diag(factor)).all():
        raise InputError(
            "the covariance of the map is singular in double precision: the noise is too far "
            "below the signal. Check the units of both, or add regularising noise (add_rms)."
        )
    return factor
