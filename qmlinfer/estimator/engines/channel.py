"""One observation as the engines see it: all that does not depend on the fiducial."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._types import Array
from ...errors import InputError
from ...sky.gram import Gram, gram
from ...sky.matrices import DenseMatrix, PixelMatrix, gather, scatter
from ...sky.observation import Observation
from ...sky.spectra import invert_root, root_from_cov
from ...storage import fingerprint

# Modes are given at least this signal-to-noise. That changes no digit of C, but lets the square
# root of the signal be inverted where the fiducial or the beam is zero.
_FAINTEST = 1e-20


class Signal(NamedTuple):
    """The fiducial signal in a channel, with shapes (l, fields, fields).

    The sky as observed is ``root @ a``, where the amplitudes `a` have unit variance. For the
    most probable ones, ``basis @ a`` is Y^T C^-1 x, with the beam folded into Y.
    """

    root: Array
    basis: Array


class Weighted(NamedTuple):
    """Maps after noise weighting: Y^T N^-1 x, shape (n, fields, modes), and x^T N^-1 x."""

    alm: Array
    chi2: Array


class Channel:
    """An observation, with its sky modelled to `lmax` and its unwanted modes removed.

    Removal gives those modes infinite noise, so N^-1 below is blind to them.
    """

    def __init__(self, obs: Observation, lmax: int, remove_below: int) -> None:
        self.obs, self.sphere, self.mask = obs, obs.sphere, obs.mask
        self.lmax, self.fields = lmax, len(obs.fields)
        self.remove_below = remove_below if "T" in obs.fields else 0
        self.transfer = obs.transfer(lmax)
        self.transfer[: self.remove_below, 0] = 0
        self.transfer[:2, [field != "T" for field in obs.fields]] = 0
        self._grams: dict[int, Gram] = {}

    @cached_property
    def noise_power(self) -> Array:
        """For each field, the N_l of uniform noise with the same weight over the whole sky."""
        variance = np.where(self.mask, self.obs.covariance.diagonal(), np.inf)
        weight = np.sum(1 / variance, axis=1)
        if self.fields > 1:
            weight[-2:] = weight[-2:].mean()
        return 4 * np.pi / weight

    @cached_property
    def removed(self) -> Array:
        """Z^T: an orthonormal basis of the removed modes, shape (k, observed)."""
        count = self.remove_below**2
        modes = np.zeros((count + len(self.obs.templates), self.mask.sum()))
        for mode, unit in zip(modes, np.eye(count), strict=False):
            mode[: self.mask[0].sum()] = self.sphere.synthesis(unit[None])[0, self.mask[0]]
        modes[count:] = gather(self.obs.templates, self.mask)
        norms = np.sqrt(np.einsum("kp,kp->k", modes, modes))
        if not norms.any():
            return modes[:0]
        modes /= np.where(norms > 0, norms, 1)[:, None]
        basis, values, _ = scipy.linalg.svd(
            modes.T, full_matrices=False, overwrite_a=True, check_finite=False
        )
        rank = np.sum(values > 1e-12 * values[0])
        if rank >= modes.shape[1]:
            raise InputError(
                f"removing {len(modes)} modes leaves nothing of {modes.shape[1]} observed "
                "values. Lower remove_below, or use fewer templates."
            )
        return np.ascontiguousarray(basis.T[:rank])

    @property
    def dof(self) -> int:
        """The number of independent values in the map."""
        return int(self.mask.sum()) - len(self.removed)

    @cached_property
    def weight(self) -> PixelMatrix:
        """The inverse of the noise covariance, before any removal."""
        return self.obs.covariance.inverse()

    @cached_property
    def _removed_weight(self) -> Array:
        """The rows R for which removal takes R^T R off `weight`, shape (k, observed)."""
        weighted = np.empty_like(self.removed)
        for row, mode in zip(weighted, self.removed, strict=True):
            row[:] = gather(self.weight.apply(scatter(mode, self.mask)), self.mask)
        return np.linalg.inv(np.linalg.cholesky(self.removed @ weighted.T)) @ weighted

    @cached_property
    def removed_alm(self) -> Array:
        """B, for which removal takes B^T B off Y^T N^-1 Y, shape (k, fields, modes)."""
        alm = [self.sphere.adjoint(scatter(r, self.mask), self.lmax) for r in self._removed_weight]
        return np.reshape(alm, (len(alm), self.fields, (self.lmax + 1) ** 2))

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each input."""
        noise = self.obs.covariance
        parts = {
            "maps": [self.obs.maps],
            "mask": [self.mask],
            "noise": [noise.values]
            if isinstance(noise, DenseMatrix)
            else [*noise.entries.values()],
            "transfer": [self.transfer],
            "templates": [self.obs.templates],
            "pixels": [self.sphere.theta, self.sphere.phi0],
        }
        return {name: fingerprint(*arrays) for name, arrays in parts.items()}

    def gram(self, lmax: int) -> Gram:
        """Return the source of Y^T N^-1 Y up to `lmax`, before any removal."""
        if lmax not in self._grams:
            self._grams[lmax] = gram(self.sphere, self.weight, lmax)
        return self._grams[lmax]

    def project(self, maps: Array) -> Array:
        """Return the observed values of maps, less the removed modes."""
        values = gather(maps, self.mask)
        return values - (values @ self.removed.T) @ self.removed

    def weigh(self, maps: Array) -> Array:
        """Return N^-1 x."""
        values = self.project(maps)  # first, so that a huge monopole costs no digits
        removed = (values @ self._removed_weight.T) @ self._removed_weight
        return self.weight.apply(scatter(values, self.mask)) - scatter(removed, self.mask)

    def weighted(self, maps: Array) -> Weighted:
        """Reduce maps, shape (n, stokes, npix), to what the harmonic engines need of them."""
        weighted = self.weigh(maps)
        chi2 = np.einsum("np,np->n", self.project(maps), gather(weighted, self.mask))
        return Weighted(self.sphere.adjoint(weighted, self.lmax), chi2)

    def observed_cov(self, cov: Array) -> Array:
        """Return the sky's covariance, shape (l, fields, fields), after beam and pixel window."""
        return self.transfer[:, :, None] * cov * self.transfer[:, None, :]

    def signal_to_noise(self, cov: Array) -> Array:
        """Return the signal-to-noise in power of a mode, shape (l, fields)."""
        return np.einsum("laa->la", self.observed_cov(cov)) / self.noise_power

    def signal(self, cov: Array) -> Signal:
        """Return the square root of the sky's covariance as observed, and its inverse."""
        root = root_from_cov(self.observed_cov(cov), _FAINTEST * self.noise_power)
        return Signal(root, self.transfer[:, :, None] * invert_root(root).mT)
