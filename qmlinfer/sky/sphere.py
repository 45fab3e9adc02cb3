"""Points on the sphere, and the real spherical harmonics Y on them."""

from dataclasses import dataclass
from typing import NamedTuple

import ducc0
import numpy as np

from .._types import Array
from ..errors import InputError
from ..resources import thread_count
from . import healpix
from .modes import from_complex, lmax_of, mode_m, to_complex

# The rows of T, QU or TQU that share a transform, and its spin, by the number of rows.
_SPINS = {1: [(slice(0, 1), 0)], 2: [(slice(0, 2), 2)], 3: [(slice(0, 1), 0), (slice(1, 3), 2)]}
_ZONAL = {"mval": np.zeros(1, dtype=np.uintp), "mstart": np.zeros(1, dtype=np.uintp)}


@dataclass(frozen=True, eq=False)
class Sphere:
    """Pixel centres in rings of constant latitude. An arbitrary direction is a ring of one."""

    theta: Array
    phi0: Array
    nphi: Array
    nside: int | None = None

    @classmethod
    def from_nside(cls, nside: int) -> "Sphere":
        """Return the HEALPix grid in RING order."""
        rings = healpix.rings(nside)
        return cls(rings["theta"], rings["phi0"], rings["nphi"].astype(int), nside)

    @classmethod
    def from_directions(cls, directions: Array) -> "Sphere":
        """Return the points with these unit vectors, shape (npix, 3)."""
        length = np.linalg.norm(directions, axis=1)
        if (bad := np.flatnonzero(~(np.abs(length - 1) < 1e-3))).size:
            raise InputError(
                f"directions must be unit vectors, but number {bad[0]} has length "
                f"{length[bad[0]]:.6g}."
            )
        x, y, z = directions.T
        theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)
        return cls(theta, phi, np.ones(len(z), dtype=int))

    @property
    def npix(self) -> int:
        return int(self.nphi.sum())

    @property
    def ring_start(self) -> Array:
        """The index of each ring's first pixel."""
        return np.cumsum(self.nphi) - self.nphi

    @property
    def directions(self) -> Array:
        """The unit vector of each pixel, shape (npix, 3)."""
        ring, phi = self._locate(np.arange(self.npix))
        sin, cos = np.sin(self.theta)[ring], np.cos(self.theta)[ring]
        return np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], axis=-1)

    def synthesis(self, alm: Array, threads: int | None = None) -> Array:
        """Return Y alm: from shape (..., fields, modes) to (..., stokes, npix)."""
        maps, lmax = np.zeros((*alm.shape[:-1], self.npix)), lmax_of(alm)
        packed, options = to_complex(alm), self._options(lmax, threads)
        for index in np.ndindex(alm.shape[:-2]):
            for rows, spin in _SPINS[alm.shape[-2]]:
                if lmax >= spin:
                    source, target = packed[index][rows], maps[index][rows]
                    ducc0.sht.synthesis(alm=source, map=target, spin=spin, **options)
        return maps

    def adjoint(self, maps: Array, lmax: int, threads: int | None = None) -> Array:
        """Return Y^T maps, the exact transpose of `synthesis`."""
        packed = np.zeros((*maps.shape[:-1], (lmax + 1) * (lmax + 2) // 2), dtype=complex)
        options = self._options(lmax, threads)
        for index in np.ndindex(maps.shape[:-2]):
            for rows, spin in _SPINS[maps.shape[-2]]:
                if lmax >= spin:
                    source, target = maps[index][rows], packed[index][rows]
                    ducc0.sht.adjoint_synthesis(map=source, alm=target, spin=spin, **options)
        return from_complex(packed, lmax)

    def harmonics(self, mask: Array, lmax: int) -> Array:
        """Return Y^T on the observed pixels, shape (modes, fields, observed).

        `mask` has shape (stokes, npix); the last axis runs over T, then Q, then U.
        """
        m = mode_m(lmax)
        offsets = np.cumsum([0, *mask.sum(axis=1)])
        matrix = np.zeros((len(m), len(mask), offsets[-1]))
        for term in ring_terms(self.theta, len(mask), lmax):
            ring, phi = self._locate(np.flatnonzero(mask[term.stokes]))
            waves = (phases(lmax)[:, None] * np.exp(1j * np.outer(_orders(lmax), phi))).real
            block = matrix[:, term.field, offsets[term.stokes] : offsets[term.stokes + 1]]
            for l in range(lmax + 1):
                modes = slice(l**2, (l + 1) ** 2)
                block[modes] = term.amplitude[modes, ring] * waves[lmax + term.sign * m[modes]]
        return matrix

    def ring_fourier(self, values: Array, order: int, rings: slice) -> Array:
        """Return the sum of values * exp(i q phi) on these rings, shape (order + 1, rings)."""
        options = {key: value[rings] for key, value in self._rings().items()}
        sums = ducc0.sht.map2leg(map=values[None], mmax=order, nthreads=thread_count(), **options)
        return sums[0].T.conj()

    def _locate(self, pixels: Array) -> tuple[Array, Array]:
        """Return the ring and the longitude of each pixel."""
        start = self.ring_start
        ring = np.searchsorted(start, pixels, side="right") - 1
        return ring, self.phi0[ring] + 2 * np.pi * (pixels - start[ring]) / self.nphi[ring]

    def _rings(self) -> dict[str, Array]:
        nphi, start = self.nphi.astype(np.uintp), self.ring_start.astype(np.uintp)
        return {"nphi": nphi, "phi0": self.phi0, "ringstart": start}

    def _options(self, lmax: int, threads: int | None) -> dict[str, object]:
        threads = threads or (thread_count() if self.npix > 5000 else 1)
        return {"theta": self.theta, "lmax": lmax, "nthreads": threads, **self._rings()}


class RingTerm(NamedTuple):
    """How a field's harmonics show in one Stokes map: amplitude[mode, ring] * wave(sign * m)."""

    stokes: int
    field: int
    sign: int
    amplitude: Array


def phases(lmax: int) -> Array:
    """Return c_m for m = -lmax..lmax, such that wave(m) = Re(c_m exp(i |m| phi))."""
    return np.repeat([-1j * np.sqrt(2), 1, np.sqrt(2)], [lmax, 1, lmax])


def _orders(lmax: int) -> Array:
    return np.abs(np.arange(-lmax, lmax + 1))


def ring_terms(theta: Array, stokes: int, lmax: int) -> list[RingTerm]:
    """Return the latitude dependence of Y for T, QU or TQU (`stokes` = 1, 2 or 3)."""
    terms = []
    for rows, spin in _SPINS[stokes]:
        table = _legendre(theta, spin, lmax)
        if spin == 0:
            terms.append(RingTerm(0, 0, 1, table[0].real.copy()))
            continue
        q, u = rows.start, rows.start + 1  # also the places of E and B
        even, odd = table[0].real.copy(), -np.sign(mode_m(lmax))[:, None] * table[1].imag
        terms += [RingTerm(q, q, 1, even), RingTerm(u, q, -1, odd)]
        terms += [RingTerm(q, u, -1, -odd), RingTerm(u, u, 1, even)]
    return terms


def _legendre(theta: Array, spin: int, lmax: int) -> Array:
    """Return the Legendre functions of unit T (or E) modes, shape (1 or 2, modes, rings)."""
    table = np.zeros((1 + bool(spin), (lmax + 1) ** 2, len(theta)), dtype=complex)
    for l in range(spin, lmax + 1):
        m = np.arange(l + 1)
        alm = np.zeros((len(table), (l + 1) * (l + 2) // 2), dtype=complex)
        alm[0, m * (2 * l + 1 - m) // 2 + l] = 1
        leg = ducc0.sht.alm2leg(alm=alm, lmax=l, theta=theta, spin=spin)
        table[:, l**2 : (l + 1) ** 2] = leg.transpose(0, 2, 1)[:, _orders(l)]
    return table


def gauss_legendre(nodes: int) -> tuple[Array, Array]:
    """Return the colatitudes and solid angles of Gauss-Legendre rings."""
    return ducc0.misc.GL_thetas(nodes), ducc0.misc.GL_weights(nodes, 1)


def zonal_profile(spectrum: Array, nodes: int, spin: int = 0) -> Array:
    """Return the sum of (2l + 1) / 4 pi spectrum_l d^l_0s(theta) on Gauss-Legendre rings."""
    alm = np.zeros((1 + bool(spin), len(spectrum)), dtype=complex)
    alm[0] = spectrum * _zonal_norm(len(spectrum))
    options = {"theta": gauss_legendre(nodes)[0], "spin": spin, **_ZONAL}
    return ducc0.sht.alm2leg(alm=alm, lmax=len(spectrum) - 1, **options)[0, :, 0].real


def zonal_spectrum(profile: Array) -> Array:
    """Invert `zonal_profile` for spin 0, up to one l less than the number of rings."""
    theta, weight = gauss_legendre(len(profile))
    leg = (profile * weight).astype(complex)[None, :, None]
    alm = ducc0.sht.leg2alm(leg=leg, lmax=len(profile) - 1, theta=theta, **_ZONAL)
    return alm[0].real / _zonal_norm(len(profile))


def _zonal_norm(size: int) -> Array:
    return np.sqrt((2 * np.arange(size) + 1) / (4 * np.pi))
