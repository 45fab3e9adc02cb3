"""Noise models, as users give them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..errors import InputError
from ..linalg import potrf
from .arrays import as_floats, broadcast
from .matrices import BlockMatrix, DenseMatrix, PixelMatrix

# A covariance kept in single precision is symmetric to about 1e-7.
_ASYMMETRY = 1e-5


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Noise that is independent between pixels and between Stokes parameters.

    Parameters
    ----------
    rms
        In uK per pixel; broadcasts against the maps.
    """

    rms: ArrayLike

    def _matrix(self, mask: Array) -> BlockMatrix:
        rms = broadcast(as_floats(self.rms, "the noise rms", "uK"), mask.shape, "the noise rms")
        if (bad := mask & ~((rms > 0) & (rms < np.inf))).any():
            raise InputError(
                f"the noise rms must be positive and finite, but is {rms[bad][0]} at pixel "
                f"{np.nonzero(bad)[1][0]} ({bad.sum()} observed values are bad). Mask those "
                "pixels or, if the map has no noise, add some regularising noise (add_rms)."
            )
        return BlockMatrix.from_diagonal(mask, np.where(mask, rms, 0) ** 2)


@dataclass(frozen=True, eq=False)
class RedNoise:
    """White noise, with more power on large scales: N_l = N_white (1 + (l / knee)^slope).

    The excess runs from l = 2 to `lmax_signal`, follows the depth of each pixel, and is the same
    in E and B.

    Parameters
    ----------
    rms
        The white level, in uK per pixel; broadcasts against the maps.
    knee, slope
        Each one number, or those of T and P. A knee of zero means white noise.
    """

    rms: ArrayLike
    knee: ArrayLike
    slope: ArrayLike

    def __post_init__(self) -> None:
        knee, slope = self._shape()
        if not np.all((knee >= 0) & (knee < np.inf)):
            raise InputError(f"the knee must be a multipole, zero or more, not {self.knee!r}.")
        if not np.all((slope <= 0) & (slope > -10)):
            raise InputError(
                f"the slope must be from -10 to 0, as in -2.5, not {self.slope!r}: the noise power "
                "goes as 1 + (l / knee)^slope."
            )

    def excess(self, letters: str, lmax: int) -> Array:
        """Return (l / knee)^slope for these harmonic fields, shape (lmax + 1, fields)."""
        knee, slope = self._shape()[:, [int(letter != "T") for letter in letters]]
        excess = np.zeros((lmax + 1, len(letters)))
        excess[2:] = (knee / np.arange(2, lmax + 1)[:, None]) ** -slope * (knee > 0)
        return excess

    def _shape(self) -> Array:
        """Return the knee and the slope, each for T and P."""
        values = [as_floats(getattr(self, key), f"the {key}").ravel() for key in ("knee", "slope")]
        if any(len(value) not in (1, 2) for value in values):
            raise InputError("the knee and the slope must each be one number, or two: for T and P.")
        return np.array([np.resize(value, 2) for value in values])

    def _matrix(self, mask: Array) -> BlockMatrix:
        return WhiteNoise(self.rms)._matrix(mask)


@dataclass(frozen=True, eq=False)
class StokesNoise:
    """Noise that is independent between pixels, but correlated between T, Q and U in each.

    Parameters
    ----------
    cov
        In uK^2, shape (stokes, stokes, npix), or (stokes, stokes) if the same everywhere.
    """

    cov: ArrayLike

    def _matrix(self, mask: Array) -> BlockMatrix:
        cov = as_floats(self.cov, "the noise covariance", "uK2")
        shape = (len(mask), *mask.shape)
        if cov.shape not in (shape, shape[:2]):
            raise InputError(f"StokesNoise needs shape {shape} or {shape[:2]}, not {cov.shape}.")
        blocks = BlockMatrix.from_blocks(mask, cov.reshape(*shape[:2], -1)).padded()
        variance = np.einsum("pss->ps", blocks)
        _refuse_pixels(~np.isfinite(blocks.sum(axis=(1, 2))), "finite")
        _refuse_pixels((variance <= 0).any(axis=1), "positive definite")
        correlation = blocks / np.sqrt(variance[:, :, None] * variance[:, None, :])
        _refuse_pixels(np.abs(correlation - correlation.mT).max((1, 2)) > _ASYMMETRY, "symmetric")
        _refuse_pixels(np.linalg.eigvalsh(correlation)[:, 0] < 1e-12, "positive definite")
        return BlockMatrix.from_blocks(mask, (blocks + blocks.mT).T / 2)


@dataclass(frozen=True, eq=False)
class DenseNoise:
    """Noise with any covariance.

    Parameters
    ----------
    cov
        In uK^2, over the pixels that the mask keeps: T, then Q, then U, index rising.
    """

    cov: ArrayLike

    def _matrix(self, mask: Array) -> DenseMatrix:
        cov = as_floats(self.cov, "the noise covariance", "uK2")
        size = int(mask.sum())
        if cov.shape != (size, size):
            raise InputError(
                f"the noise covariance has shape {cov.shape}, but the mask keeps {size} values. "
                "Give it over the observed pixels alone: T, then Q, then U."
            )
        if not np.isfinite(cov).all():
            raise InputError("the noise covariance has values that are not finite.")
        sigma = np.sqrt(np.abs(np.diag(cov)))
        if (bad := np.abs(cov - cov.T) > _ASYMMETRY * np.outer(sigma, sigma)).any():
            i, j = np.argwhere(bad)[0]
            raise InputError(
                f"the noise covariance is not symmetric: element ({i}, {j}) is {cov[i, j]:.6g}, "
                f"but ({j}, {i}) is {cov[j, i]:.6g}."
            )
        cov = (cov + cov.T) / 2
        if row := potrf(cov.copy().T)[1]:
            raise InputError(
                f"the noise covariance is not positive definite (from row {row - 1}). If it is "
                "that of a smoothed map, add regularising noise to both (add_rms)."
            )
        return DenseMatrix(mask, cov)


Noise = WhiteNoise | RedNoise | StokesNoise | DenseNoise


def noise_from_matrix(matrix: PixelMatrix) -> Noise:
    """Return the simplest noise model with this covariance."""
    if isinstance(matrix, DenseMatrix):
        return DenseNoise(matrix.values)
    if matrix.is_diagonal:
        return WhiteNoise(np.sqrt(matrix.diagonal()))
    return StokesNoise(matrix.blocks())


def noise_matrix(noise: Noise, mask: Array, kept: Array, signs: Array) -> PixelMatrix:
    """Return N over the `kept` part of the `mask`, with each Stokes map times its sign.

    Of red noise, this is the white part.
    """
    if not isinstance(noise, Noise):
        raise InputError(
            "noise must be WhiteNoise(rms), RedNoise(rms, knee, slope), StokesNoise(cov) or "
            f"DenseNoise(cov), not a {type(noise).__name__}."
        )
    if not isinstance(noise, DenseNoise):
        entries = noise._matrix(kept).entries.items()
        return BlockMatrix(kept, {(s, t): signs[s] * signs[t] * v for (s, t), v in entries})
    if np.shape(noise.cov)[:1] == (kept.sum(),):
        mask = kept  # it already leaves out the pixels that the map has no value for
    inside = kept[mask]
    sign = np.repeat(signs, kept.sum(axis=1))
    return DenseMatrix(
        kept, noise._matrix(mask).values[np.ix_(inside, inside)] * sign * sign[:, None]
    )


def blind_pixels(noise: Noise, mask: Array) -> Array:
    """Return where white noise is so large that it stands for a mask, and would cost digits."""
    if not isinstance(noise, WhiteNoise | RedNoise):
        return np.zeros_like(mask)
    rms = broadcast(as_floats(noise.rms, "the noise rms", "uK"), mask.shape, "the noise rms")
    usable = [row[seen & (row > 0) & (row < np.inf)] for row, seen in zip(rms, mask, strict=True)]
    quiet = [np.quantile(row[:: len(row) // 10_000 + 1], 0.02) if len(row) else 0 for row in usable]
    return rms > 1e5 * np.array(quiet)[:, None]


def _refuse_pixels(bad: Array, quality: str) -> None:
    if bad.any():
        raise InputError(
            f"the noise covariance is not {quality} at pixel {np.argmax(bad)} ({bad.sum()} "
            "observed pixels in all). Correct them, or mask them."
        )
