"""One observation as the engines see it: x = R a + noise, with no fiducial yet.

R is the spherical harmonics Y, then any observation matrix, then the mask.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import blas

from ..._types import Array
from ...errors import InputError
from ...sky.gram import DenseGram, Gram, assemble, gram
from ...sky.matrices import DenseMatrix, PixelMatrix, gather, scatter
from ...sky.observation import Observation
from ...sky.red import RedInverse, RedMatrix
from ...storage import fingerprint

# A filter has removed a mode of the noise if it leaves less than this share of its variance.
_FILTERED_OUT = 1e-9


class Weighted(NamedTuple):
    """Maps after noise weighting: R^T N^-1 x, shape (n, fields, modes), and x^T N^-1 x."""

    alm: Array
    chi2: Array


class Channel:
    """An observation, with its sky modelled to `lmax` and its unwanted modes removed.

    Removal gives those modes infinite noise, so N^-1 below is blind to them. Maps here hold only
    the pixels of `sphere`: on a patch, `crop` and `pad` convert them.
    """

    def __init__(self, obs: Observation, lmax: int, remove_below: int, crop: bool = True) -> None:
        self.obs = obs
        self.lmax = lmax
        self.letters = obs.fields
        self.fields = len(obs.fields)
        self.outputs = self.fields  # the fields that R acts on
        self.remove_below = remove_below if "T" in obs.fields else 0
        self.transfer = obs.transfer(lmax)
        self.transfer[: self.remove_below, 0] = 0
        self.transfer[:2, [field != "T" for field in obs.fields]] = 0

        used = np.any(obs.mask | obs.filtering.drawn if obs.filtering else obs.mask, axis=0)
        self._keep = self._worth_keeping(used) if crop else None
        self.sphere = obs.sphere if self._keep is None else obs.sphere.subset(self._keep)
        self.white = self._cropped(obs.covariance)
        self.filtering = self._cropped(obs.filtering)
        self.mask = self.white.mask

    def _worth_keeping(self, used: Array) -> Array | None:
        """Return the pixels to hold, given those that are `used`; None for all."""
        return used if used.mean() < 0.5 else None

    def crop(self, maps: Array) -> Array:
        """Return maps of the observation's pixels as maps of `sphere`."""
        return maps if self._keep is None else np.compress(self._keep, maps, axis=-1)

    def pad(self, maps: Array) -> Array:
        """Undo `crop`."""
        if self._keep is None:
            return maps
        whole = np.zeros((*maps.shape[:-1], len(self._keep)))
        whole[..., self._keep] = maps
        return whole

    def observe(self, alm: Array) -> Array:
        """Return R alm, but for the mask."""
        maps = self.sphere.synthesis(alm)
        return self.filtering.apply(maps) if self.filtering else maps

    def adjoint(self, maps: Array, lmax: int) -> Array:
        """Return R^T maps, for maps that are zero where masked."""
        sky = self.filtering.transpose(maps) if self.filtering else maps
        return self.sphere.adjoint(sky, lmax)

    @cached_property
    def noise_power(self) -> Array:
        """For each field, the N_l of uniform white noise with the same weight over the sphere."""
        weight = np.sum(1 / np.where(self.mask, self.white.diagonal(), np.inf), axis=1)
        if self.fields > 1:
            weight[-2:] = weight[-2:].mean()
        return 4 * np.pi / weight

    @cached_property
    def raw_noise(self) -> PixelMatrix | RedMatrix:
        """N as it was given: before any filter acted on it."""
        white = (self.filtering and self.filtering.noise) or self.white
        if self.obs.red is None:
            return white
        excess = self.obs.red.excess(self.letters, self.lmax)
        return RedMatrix(white, self.sphere, excess, self.letters)

    @property
    def noise(self) -> PixelMatrix | RedMatrix:
        """N, over the observed values."""
        return self._noise_and_gaps[0]

    @cached_property
    def _noise_and_gaps(self) -> tuple[PixelMatrix | RedMatrix, Array]:
        """N, and the modes that a filter took out of both sky and noise, which fill its gaps."""
        if not (self.filtering and self.filtering.noise):
            return self.raw_noise, np.empty((0, self.mask.sum()))
        matrix = self.filtering.matrix
        noise = matrix @ (matrix @ self.raw_noise.dense()).T
        sigma = np.sqrt(gather(self.white.diagonal(), self.mask))
        scaled = noise / sigma[:, None] / sigma
        gaps = scipy.linalg.eigh(scaled, subset_by_value=(-np.inf, _FILTERED_OUT))[1].T * sigma
        return DenseMatrix(self.mask, noise + gaps.T @ gaps), gaps

    @cached_property
    def removed(self) -> Array:
        """The Z^T of equation (56): an orthonormal basis of the removed modes, (k, observed)."""
        modes = [*self._lowest_modes(), *gather(self.crop(self.obs.templates), self.mask)]
        modes = [
            mode / np.linalg.norm(mode) for mode in (*modes, *self._noise_and_gaps[1]) if mode.any()
        ]
        if not modes:
            return np.empty((0, self.mask.sum()))
        basis, values, _ = scipy.linalg.svd(
            np.array(modes).T, full_matrices=False, overwrite_a=True, check_finite=False
        )
        rank = np.sum(values > 1e-12 * values[0])
        if rank >= self.mask.sum():
            raise InputError(
                f"removing {len(modes)} modes leaves nothing of {self.mask.sum()} observed "
                "values. Lower remove_below, or use fewer templates."
            )
        return np.ascontiguousarray(basis.T[:rank])

    def _lowest_modes(self) -> Array:
        """Return the temperature multipoles to remove, as they are observed."""
        count = self.remove_below**2
        modes = np.zeros((count, self.mask.sum()))
        sky = np.zeros(self.mask.shape)
        for mode, unit in zip(modes, np.eye(count), strict=True):
            sky[:1] = self.sphere.synthesis(unit[None])
            mode[:] = gather(self.filtering.apply(sky) if self.filtering else sky, self.mask)
        if not (self.filtering and count):
            return modes
        # What the filter itself removes survives only as rounding error, which is no mode.
        _, values, basis = np.linalg.svd(modes, full_matrices=False)
        return basis[values > 1e-6 * np.sqrt(self.mask[0].sum())]

    @property
    def dof(self) -> int:
        """The number of independent values in the map."""
        return int(self.mask.sum()) - len(self.removed)

    @cached_property
    def weight(self) -> PixelMatrix | RedInverse:
        """The inverse of the noise covariance, before any removal."""
        return self.noise.inverse()

    @cached_property
    def removed_weight(self) -> Array:
        """The rows B for which removal takes B^T B off `weight`, shape (k, observed)."""
        weighted = np.empty_like(self.removed)
        for row, mode in zip(weighted, self.removed, strict=True):
            row[:] = gather(self.weight.apply(scatter(mode, self.mask)), self.mask)
        if not len(weighted):
            return weighted
        factor = np.linalg.cholesky(self.removed @ weighted.T)
        return blas.dtrsm(1.0, factor, weighted.T, side=1, lower=1, trans_a=1, overwrite_b=1).T

    @cached_property
    def removed_alm(self) -> Array:
        """R^T of those rows, shape (k, fields, modes)."""
        alm = [self.adjoint(scatter(row, self.mask), self.lmax) for row in self.removed_weight]
        return np.array(alm) if alm else np.empty((0, self.outputs, (self.lmax + 1) ** 2))

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each input."""
        obs = self.obs
        parts: dict[str, list[Any]] = {
            "maps": [obs.maps],
            "mask": [obs.mask],
            "noise": _contents(obs.covariance),
            "transfer": [self.transfer],
            "templates": [obs.templates],
            "pixels": [obs.sphere.theta, obs.sphere.phi0],
        }
        if obs.red:
            parts["noise"].append(obs.red.excess(self.letters, self.lmax))
        if obs.car:
            parts["pixels"].append(obs.sphere.places)
        if obs.filtering:
            matrix = obs.filtering.matrix
            held = (
                [matrix.data, matrix.indices, matrix.indptr]
                if sparse.issparse(matrix)
                else [matrix]
            )
            parts["filter"] = [*held, obs.filtering.drawn, *_contents(obs.filtering.noise)]
        return {name: fingerprint(*arrays) for name, arrays in parts.items()}

    @cached_property
    def gram(self) -> Gram:
        """The source of the rows of R^T N^-1 R, before any removal."""
        if self.filtering:
            return DenseGram(self._filtered_gram(), self.fields)
        if isinstance(self.weight, RedInverse):
            return DenseGram(self.weight.gram(), self.fields)
        return gram(self.sphere, self.weight, self.lmax)

    def _filtered_gram(self) -> Array:
        assert self.filtering is not None
        harmonics = self.sphere.harmonics(self.filtering.drawn, self.lmax)
        seen = (self.filtering.matrix @ harmonics.reshape(-1, harmonics.shape[-1]).T).T
        del harmonics
        matrix = np.empty((len(seen), len(seen)))
        for start in range(0, len(seen), 256):
            rows = slice(start, start + 256)
            weighted = self.weight.apply(scatter(seen[rows], self.mask))
            matrix[rows] = gather(weighted, self.mask) @ seen.T
        return matrix

    @cached_property
    def information(self) -> Array:
        """The whole of R^T N^-1 R, shape (modes, fields, fields, modes)."""
        matrix = assemble(self.gram, self.fields, self.lmax)
        del self.gram
        removed = self.removed_alm.mT.reshape(-1, len(matrix))
        matrix -= removed.T @ removed.copy()
        return matrix.reshape((len(matrix) // self.fields, self.fields) * 2).mT.copy()

    def project(self, maps: Array) -> Array:
        """Return the observed values of maps, less the removed modes: equation (55)."""
        values = gather(maps, self.mask)
        return values - (values @ self.removed.T) @ self.removed

    def weigh(self, maps: Array) -> Array:
        """Return N^-1 x."""
        values = self.project(maps)  # first, so that a huge monopole costs no digits
        removed = (values @ self.removed_weight.T) @ self.removed_weight
        return self.weight.apply(scatter(values, self.mask)) - scatter(removed, self.mask)

    def weighted(self, maps: Array) -> Weighted:
        """Reduce maps, shape (n, stokes, pixels), to what the harmonic engines need of them."""
        weighted = self.weigh(maps)
        chi2 = np.einsum("np,np->n", self.project(maps), gather(weighted, self.mask))
        return Weighted(self.adjoint(weighted, self.lmax), chi2)

    def observed_cov(self, cov: Array) -> Array:
        """Return the sky's covariance, shape (l, fields, fields), after beam and pixel window."""
        return self.transfer[:, :, None] * cov * self.transfer[:, None, :]

    def signal_to_noise(self, cov: Array) -> Array:
        """Return the signal-to-noise in power of a mode, shape (l, fields)."""
        return np.einsum("laa->la", self.observed_cov(cov)) / self.noise_power

    def _cropped(self, matrix: Any) -> Any:
        return matrix if matrix is None or self._keep is None else matrix.crop(self._keep)


def _contents(matrix: PixelMatrix | None) -> list[Any]:
    if matrix is None:
        return []
    return [matrix.values] if isinstance(matrix, DenseMatrix) else [*matrix.entries.values()]
