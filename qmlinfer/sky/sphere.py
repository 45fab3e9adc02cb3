"""Points on the sphere, and the real spherical harmonics Y on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import ducc0
import numpy as np

from .._types import Array
from ..errors import InputError
from ..resources import thread_share
from . import healpix
from .modes import from_complex, lmax_of, mode_m, to_complex

# The rows of T, QU or TQU that share a transform, and its spin, by the number of rows.
_SPINS = {1: [(slice(0, 1), 0)], 2: [(slice(0, 2), 2)], 3: [(slice(0, 1), 0), (slice(1, 3), 2)]}


@dataclass(frozen=True, eq=False)
class Sphere:
    """Pixel centres in rings of constant latitude. An arbitrary direction is a ring of one.

    Attributes
    ----------
    theta, phi0, nphi
        Each ring's colatitude, first longitude and number of places.
    nside
        That of a whole HEALPix map, else None.
    ring_area
        The solid angle of a pixel in each ring, if the pixels have one.
    places
        Where along the rings, laid end to end, each pixel lies; None if they fill them in order.
    """

    theta: Array
    phi0: Array
    nphi: Array
    nside: int | None = None
    ring_area: Array | None = None
    places: Array | None = None

    @classmethod
    def from_nside(cls, nside: int) -> "Sphere":
        """Return the HEALPix grid in RING order."""
        rings = healpix.rings(nside)
        area = np.full(len(rings["theta"]), np.pi / (3 * nside**2))
        return cls(rings["theta"], rings["phi0"], rings["nphi"].astype(int), nside, area)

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
        theta = np.arctan2(np.hypot(x, y), z)
        phi = np.arctan2(y, x) % (2 * np.pi)
        return cls(theta, phi, np.ones(len(z), dtype=int))

    @property
    def npix(self) -> int:
        return int(self.nphi.sum()) if self.places is None else len(self.places)

    @property
    def ring_start(self) -> Array:
        """The first place of each ring."""
        return np.cumsum(self.nphi) - self.nphi

    @property
    def area(self) -> Array:
        """The solid angle of each pixel. Arbitrary directions share out the sphere."""
        if self.ring_area is None:
            return np.broadcast_to(4 * np.pi / self.npix, self.npix)
        if np.ptp(self.ring_area) == 0:
            return np.broadcast_to(self.ring_area[0], self.npix)
        return self._from_rings(np.repeat(self.ring_area, self.nphi))

    @property
    def angles(self) -> tuple[Array, Array]:
        """The colatitude and the longitude of each pixel."""
        ring, phi = self._locate(np.arange(self.npix))
        return self.theta[ring], phi

    @property
    def directions(self) -> Array:
        """The unit vector of each pixel, shape (npix, 3)."""
        theta, phi = self.angles
        sin = np.sin(theta)
        return np.stack([sin * np.cos(phi), sin * np.sin(phi), np.cos(theta)], axis=-1)

    def same_as(self, other: "Sphere") -> bool:
        """Tell whether two spheres have the same pixels, in the same order."""
        if self.npix != other.npix or self.nside or other.nside:
            return self.npix == other.npix and self.nside == other.nside
        return np.allclose(self.directions, other.directions, rtol=0, atol=1e-6)

    def subset(self, keep: Array) -> "Sphere":
        """Return the pixels where `keep` is true. Rings that hold none need no transform."""
        places = np.flatnonzero(keep) if self.places is None else self.places[keep]
        ring = self._ring_of(places)
        used = np.bincount(ring, minlength=len(self.theta)) > 0
        places = places - np.cumsum(self.nphi * ~used)[ring]
        filled = np.array_equal(places, np.arange(self.nphi[used].sum()))
        area = np.full(len(used), self.area[0]) if self.ring_area is None else self.ring_area
        rings = self.theta[used], self.phi0[used], self.nphi[used]
        return Sphere(*rings, None, area[used], None if filled else places)

    def rings_with(self, mask: Array) -> Array:
        """Return which rings hold a pixel where `mask` is true."""
        return np.logical_or.reduceat(self._to_rings(mask), self.ring_start)

    def whole_rings(self, mask: Array) -> Array:
        """Return which pixels lie on those rings."""
        return self._from_rings(np.repeat(self.rings_with(mask), self.nphi))

    def synthesis(self, alm: Array) -> Array:
        """Return Y alm: from shape (..., fields, modes) to (..., stokes, npix)."""
        lmax = lmax_of(alm)
        maps = np.empty((*alm.shape[:-1], self.nphi.sum()))
        packed = to_complex(alm)
        for index in np.ndindex(alm.shape[:-2]):
            for rows, spin in _SPINS[alm.shape[-2]]:
                if lmax < spin:
                    maps[index][rows] = 0
                    continue
                shared = {"leg": self._legs(spin, lmax), "nthreads": self._threads()}
                ducc0.sht.alm2leg(
                    alm=packed[index][rows], lmax=lmax, theta=self.theta, spin=spin, **shared
                )
                ducc0.sht.leg2map(map=maps[index][rows], **self._rings, **shared)
        return self._from_rings(maps)

    def adjoint(self, maps: Array, lmax: int) -> Array:
        """Return Y^T maps, the exact transpose of `synthesis`."""
        maps = self._to_rings(maps)
        packed = np.zeros((*maps.shape[:-1], (lmax + 1) * (lmax + 2) // 2), dtype=complex)
        for index in np.ndindex(maps.shape[:-2]):
            for rows, spin in _SPINS[maps.shape[-2]]:
                if lmax < spin:
                    continue
                shared = {"leg": self._legs(spin, lmax), "nthreads": self._threads()}
                ducc0.sht.map2leg(map=maps[index][rows], mmax=lmax, **self._rings, **shared)
                ducc0.sht.leg2alm(
                    alm=packed[index][rows], lmax=lmax, theta=self.theta, spin=spin, **shared
                )
        return from_complex(packed, lmax)

    def harmonics(self, mask: Array, lmax: int) -> Array:
        """Return Y^T of equation (47) on the observed pixels, shape (modes, fields, observed).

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
        options = {key: value[rings] for key, value in self._rings.items()}
        whole = self._to_rings(values[None])
        sums = ducc0.sht.map2leg(map=whole, mmax=order, nthreads=thread_share(), **options)
        return sums[0].T.conj()

    def _from_rings(self, values: Array) -> Array:
        return values if self.places is None else np.take(values, self.places, axis=-1)

    def _to_rings(self, maps: Array) -> Array:
        if self.places is None:
            return maps
        whole = np.zeros((*maps.shape[:-1], self.nphi.sum()), dtype=maps.dtype)
        for index in np.ndindex(maps.shape[:-1]):
            whole[index][self.places] = maps[index]
        return whole

    def _ring_of(self, places: Array) -> Array:
        return np.searchsorted(self.ring_start, places, side="right") - 1

    def _locate(self, pixels: Array) -> tuple[Array, Array]:
        """Return the ring and the longitude of each pixel."""
        places = pixels if self.places is None else self.places[pixels]
        ring = self._ring_of(places)
        along = places - self.ring_start[ring]
        return ring, self.phi0[ring] + 2 * np.pi * along / self.nphi[ring]

    @cached_property
    def _rings(self) -> dict[str, Array]:
        start = self.ring_start.astype(np.uintp)
        return {"nphi": self.nphi.astype(np.uintp), "phi0": self.phi0, "ringstart": start}

    def _legs(self, spin: int, lmax: int) -> Array:
        """Return room for the Fourier coefficients of each ring, midway through a transform.

        NumPy's large arrays come in huge pages, and ducc0's own would fault in every small one.
        Rows of an odd length keep out of each other's cache lines.
        """
        padded = np.empty((1 + bool(spin), len(self.theta), (lmax + 1) | 1), dtype=complex)
        return padded[..., : lmax + 1]

    def _threads(self) -> int:
        return thread_share() if self.nphi.sum() > 5000 else 1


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
        q = rows.start  # also the place of E
        u = rows.start + 1  # and of B
        even = table[0].real.copy()
        odd = -np.sign(mode_m(lmax))[:, None] * table[1].imag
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
    return ducc0.sht.synthesis(alm=alm, lmax=len(spectrum) - 1, spin=spin, **_meridian(nodes))[0]


def zonal_spectrum(profile: Array) -> Array:
    """Invert `zonal_profile` for spin 0, up to one l less than the number of rings."""
    nodes = len(profile)
    weighted = profile * gauss_legendre(nodes)[1]
    alm = ducc0.sht.adjoint_synthesis(
        map=weighted[None], lmax=nodes - 1, spin=0, **_meridian(nodes)
    )
    return alm[0].real / _zonal_norm(nodes)


def _meridian(nodes: int) -> dict[str, object]:
    """Return ducc0's arguments for m = 0 alone, at one point of each Gauss-Legendre ring."""
    points = Sphere(gauss_legendre(nodes)[0], np.zeros(nodes), np.ones(nodes, dtype=int))
    return {"theta": points.theta, "mmax": 0, **points._rings}


def _zonal_norm(size: int) -> Array:
    return np.sqrt((2 * np.arange(size) + 1) / (4 * np.pi))
