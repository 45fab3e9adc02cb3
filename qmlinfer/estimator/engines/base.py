"""What the estimator asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, ProgressChoice
from ...errors import InputError
from ...linalg import potrf
from ..layout import Layout


class Filtered(NamedTuple):
    """What C^-1 makes of n skies.

    Attributes
    ----------
    alm
        Y^T C^-1 x, with the beam in Y; shape (n, fields, modes).
    chi2, dof
        x^T C^-1 x, shape (n,), and its mean.
    first
        For each channel, what `Engine.filtered_map` needs of the first sky.
    """

    alm: Array
    chi2: Array
    dof: int
    first: Sequence[Array]


@dataclass(frozen=True, eq=False)
class Moments:
    """The statistics at the fiducial of the rows, before any bias is taken off them.

    Attributes
    ----------
    mean, response, covariance
        Shapes (rows,), (rows, columns) and (rows, rows). With no covariance, it is F.
    projector
        If only some combinations of the rows can be trusted, the matrix that keeps those.
    """

    mean: Array
    response: Array
    covariance: Array | None = None
    projector: Array | None = None
    diagnostics: dict[str, float] = field(default_factory=dict)


class Filter(ABC):
    """C^-1 for one fiducial, and for one map or several together."""

    @abstractmethod
    def apply(self, data: Sequence[Any]) -> Filtered:
        """Filter each channel's maps, which `Engine.prepare` has been through."""

    def log_det(self) -> float:
        """Return ln det C, up to a constant that does not depend on the spectra."""
        raise InputError("the exact likelihood needs the harmonic or the pixel engine.")


class Engine(ABC):
    """A way to apply C^-1 and to find F. `cov` is always that of every map's fields."""

    def __init__(
        self, channels: Sequence[Any], layout: Layout, progress: ProgressChoice = None
    ) -> None:
        self.channels = channels
        self.layout = layout
        self.progress = progress

    def prepare(self, channel: Any, maps: Array) -> Any:
        """Do the work on maps, shape (n, stokes, pixels), that no fiducial changes."""
        return channel.weighted(maps)

    def filtered_map(self, channel: Any, maps: Array, signal: Array) -> Array:
        """Return the z = C^-1 x of equation (42): N^-1 of what the most probable signal leaves."""
        return channel.weigh(maps - channel.observe(signal))

    @abstractmethod
    def filter(self, group: slice, cov: Array) -> Filter:
        """Return C^-1 for some of the channels."""

    @abstractmethod
    def compress(
        self, layout: Layout, cov: Array, data: Sequence[Any]
    ) -> tuple[list[Filtered], Moments]:
        """Return the data as each group's C^-1 filters them, and the statistics of the rows."""


class Tally:
    """Collects the mean, response and covariance of the rows, a band or a multipole at a time.

    The engines give sums over m and m' of V[a, c] V[b, d], as in equation (48), with the shape
    (l', a, b, c, d). There a and b are fields of the rows, and c and d fields at l'.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        rows = len(layout.names), len(layout.limits)
        self._mean = np.zeros(rows)
        self._response = np.zeros((*rows, len(layout.sky.spectra), layout.lmax_signal - 1))
        self._covariance = np.zeros((*rows, layout.size))

    def add_mean(self, band: int, trace: Array) -> None:
        """Add the trace of X, the covariance of the rows' fields."""
        self._mean[:, band] += self._layout.to_rows(trace)

    def add_response(self, band: int, sums: Array) -> None:
        """Add sums for V, whose c and d `Layout.to_columns` has made spectra."""
        self._response[:, band] += self._layout.to_rows(sums[2:].transpose(3, 0, 1, 2)).transpose(
            2, 0, 1
        )

    def add_covariance(self, band: int, sums: Array) -> None:
        """Add sums for X, whose c and d `Layout.to_partners` has made spectra: equation (20)."""
        rows = self._layout.to_rows(sums.transpose(0, 3, 1, 2))
        self._covariance[:, band] += self._layout.bin(rows.transpose(2, 0, 1))

    def moments(self) -> Moments:
        size = self._layout.size
        covariance = self._covariance.reshape(size, size) if self._covariance.any() else None
        return Moments(self._mean.ravel(), self._response.reshape(size, -1), covariance)


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Return where parts of these sizes lie when laid end to end."""
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def coupling_sums(images: Array) -> Array:
    """Return the sums that `Tally` takes, from V times some vectors: shape (a, c, modes, n)."""
    rows, fields, modes, _ = images.shape
    flat = np.ascontiguousarray(images).reshape(rows * fields, modes, -1)
    sums = np.empty((round(modes**0.5), rows * fields, rows * fields))
    for l, out in enumerate(sums):
        block = flat[:, l**2 : (l + 1) ** 2].reshape(len(flat), -1)
        np.matmul(block, block.T, out=out)
    return sums.reshape(-1, rows, fields, rows, fields).swapaxes(2, 3)


def cholesky(matrix: Array) -> Array:
    """Factor, in place, a Fortran-ordered covariance given by its lower triangle."""
    factor, failed = potrf(matrix)
    if failed or not np.isfinite(np.diag(factor)).all():
        raise InputError(
            "the covariance of the map is singular in double precision: the noise is too far "
            "below the signal. Check the units of both, or add regularising noise (add_rms)."
        )
    return factor
