"""Covariances between pixels from correlation functions, at a cost that no multipole sets.

In the frame of the great circle through two pixels, their covariance depends on their separation
alone: P^l of equation (10), with Wigner's d in place of Legendre's polynomial for Q + iU. Each
correlation function is a Fourier series in the separation, which a non-uniform FFT sums.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple

import ducc0
import numpy as np
import scipy.fft

from .._types import Array
from ..resources import thread_count
from .sphere import Sphere
from .wigner import wigner_d

_PAIRS_PER_STRIP = 400_000
_EPSILON = 1e-14

# The complex fields that are correlated, as sums of the Stokes maps and as sums of T, E and B.
_STOKES = {0: {"T": 1}, 2: {"Q": 1, "U": 1j}, -2: {"Q": 1, "U": -1j}}
_HARMONIC = {0: {"T": 1}, 2: {"E": 1, "B": 1j}, -2: {"E": 1, "B": -1j}}
# The correlation functions, by the spins at either end. Their conjugates give the rest.
_FUNCTIONS = ((0, 0), (0, 2), (2, 0), (2, 2), (2, -2))
_SPINS = {"T": (0,), "EB": (2, -2), "TEB": (0, 2, -2)}


class _Strip(NamedTuple):
    """Some pairs: a transform to their separations, and the turns from their great circles."""

    rows: slice
    columns: slice
    plan: Any
    turns: tuple[Array, Array]


class Separations:
    """All pairs of one pixel from `first` and one from `second`, for multipoles up to `lmax`.

    Matrices have the shape (stokes, first's pixels, stokes, second's pixels), and spectra the
    shape (l, fields, fields).
    """

    def __init__(self, first: Sphere, second: Sphere, lmax: int, polarized: bool) -> None:
        self.lmax = lmax
        self.shape = first.npix, second.npix
        self._mirrored = first is second
        self._strips = list(self._measure(_frames(first), _frames(second), polarized))

    def covariance(self, cov: Array, left: str, right: str) -> Array:
        """Return the covariance of the Stokes maps of two skies with these harmonic fields."""
        matrix = np.zeros((len(left), self.shape[0], len(right), self.shape[1]))
        direct = self._series(cov, left, right)
        symmetric = left == right and np.array_equal(cov, cov.mT)
        mirror = self._series(cov.mT, right, left)
        for strip in self._strips:
            block = self._block(strip, direct, left, right)
            matrix[:, strip.rows, :, strip.columns] = block
            if self._mirrored:
                block = block if symmetric else self._block(strip, mirror, right, left)
                matrix[:, strip.columns, :, strip.rows] = block.transpose(2, 3, 0, 1)
        return matrix

    def spectra(
        self, matrix: Callable[[slice, slice], Array], letters: str, symmetric: bool = False
    ) -> Array:
        """Return the transpose of `covariance`: tr(matrix^T P^l) for each pair of fields.

        ``matrix(rows, columns)`` gives one block, so that the whole need never be held.
        """
        direct = np.zeros((len(_FUNCTIONS), 2 * self.lmax + 2), dtype=complex)
        mirror = np.zeros_like(direct)
        for strip in self._strips:
            block = matrix(strip.rows, strip.columns)
            if self._mirrored:
                _halve_square(block)
            direct += self._sums(strip, block, letters)
            if self._mirrored and not symmetric:
                block = matrix(strip.columns, strip.rows).transpose(2, 3, 0, 1)
                mirror += self._sums(strip, _halve_square(block), letters)
        mirror = direct if self._mirrored and symmetric else mirror
        return self._spectra(direct, letters) + self._spectra(mirror, letters).mT

    def _measure(self, first: Array, second: Array, polarized: bool) -> Iterator[_Strip]:
        step = max(min(_PAIRS_PER_STRIP // self.shape[1], self.shape[0] // 4), 16)
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            columns = slice(start * self._mirrored, None)
            here, south, east = first[:, rows]
            there, far_south, far_east = second[:, columns]
            outward = (south + 1j * east) @ there.T
            separation = np.arctan2(np.abs(outward), here @ there.T)
            plan = ducc0.nufft.plan(
                nu2u=False,
                coord=separation.reshape(-1, 1),
                grid_shape=(2 * self.lmax + 2,),
                epsilon=_EPSILON,
                nthreads=thread_count(),
                sigma_min=2.0,
            )
            turns = outward[:0], outward[:0]
            if polarized:
                back = here @ (far_south + 1j * far_east).T
                aligned = np.abs(outward) < 1e-9  # any great circle joins these
                back[aligned] = (south @ (far_south + 1j * far_east).T)[aligned]
                outward[aligned] = 1
                turns = outward / outward.conj(), back / back.conj()
            yield _Strip(rows, columns, plan, turns)

    def _series(self, cov: Array, left: str, right: str) -> dict[tuple[int, int], Array]:
        """Return the Fourier series of each correlation function that is not zero."""
        series = {}
        for spins in _functions(left, right):
            spectrum = np.tensordot(cov, _mixing(_HARMONIC, spins, left, right), 2)
            if spectrum.any():
                table = _fourier_table(spins, self.lmax)
                series[spins] = spectrum.real @ table + 1j * (spectrum.imag @ table)
        return series

    def _block(
        self, strip: _Strip, series: dict[tuple[int, int], Array], left: str, right: str
    ) -> Array:
        rows = len(range(self.shape[0])[strip.rows])
        columns = len(range(self.shape[1])[strip.columns])
        block = np.zeros((len(left), rows, len(right), columns))
        for spins, coefficients in series.items():
            values = strip.plan.u2nu(forward=True, grid=coefficients).reshape(rows, columns)
            values = _turn(values, strip, spins)
            for (a, b), weight in _unmixing(spins, left, right):
                part = values.real if weight.real else values.imag
                block[a, :, b] += (weight.real - weight.imag) * part
        return block

    def _sums(self, strip: _Strip, block: Array, letters: str) -> Array:
        """Return the transpose of `_block`, one Fourier series for each function."""
        sums = np.zeros((len(_FUNCTIONS), 2 * self.lmax + 2), dtype=complex)
        for spins in _functions(letters, letters):
            values = np.zeros(block.shape[1::2], dtype=complex)
            for (a, b), weight in _unmixing(spins, letters, letters):
                part = values.real if weight.real else values.imag
                part += (weight.real + weight.imag) * block[a, :, b]
            points = _turn(values, strip, spins).ravel()
            sums[_FUNCTIONS.index(spins)] = strip.plan.nu2u(forward=True, points=points)
        return sums

    def _spectra(self, sums: Array, letters: str) -> Array:
        """Return the transpose of `_series`."""
        spectra = np.zeros((self.lmax + 1, len(letters), len(letters)))
        for spins in _functions(letters, letters):
            table = _fourier_table(spins, self.lmax)
            series = sums[_FUNCTIONS.index(spins)]
            spectrum = table @ series.real + 1j * (table @ series.imag)
            spectra += (spectrum[:, None, None] * _mixing(_HARMONIC, spins, letters, letters)).real
        return spectra


def _frames(sphere: Sphere) -> Array:
    """Return the unit vectors up, south and east at each pixel, shape (3, npix, 3)."""
    phi = sphere.angles[1]
    east = np.column_stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)])
    up = sphere.directions
    return np.array([up, np.cross(east, up), east])


def _functions(left: str, right: str) -> list[tuple[int, int]]:
    return [pair for pair in product(_SPINS[left], _SPINS[right]) if pair in _FUNCTIONS]


def _mixing(sums: dict[int, Any], spins: tuple[int, int], left: str, right: str) -> Array:
    """Return the weight of each pair of real fields in the product of two complex ones."""
    down = np.array([sums[spins[0]].get(name, 0j) for name in left])
    across = np.array([sums[spins[1]].get(name, 0j) for name in right])
    return np.outer(down, across)


@cache
def _unmixing(spins: tuple[int, int], left: str, right: str) -> list[tuple[Any, complex]]:
    """Return the weights whose real parts, times one function, sum to the Stokes covariances."""
    stokes = (letters.replace("EB", "QU") for letters in (left, right))
    weights = _mixing(_STOKES, spins, *stokes).conj() / (2 if all(spins) else 1)
    return [(pair, complex(weight)) for pair, weight in np.ndenumerate(weights) if weight]


def _turn(values: Array, strip: _Strip, spins: tuple[int, int]) -> Array:
    """Turn a product of two fields from the great circle's frame into each pixel's, in place."""
    for spin, turn in zip(spins, strip.turns, strict=True):
        if spin:
            values *= turn if spin > 0 else turn.conj()
    return values


def _halve_square(block: Array) -> Array:
    """Halve, in place, the pairs of a strip that its mirror image holds too."""
    block[..., : block.shape[1]] /= 2
    return block


@lru_cache(maxsize=len(_FUNCTIONS))
def _fourier_table(spins: tuple[int, int], lmax: int) -> Array:
    """Return the Fourier series in the separation of each multipole's correlation function."""
    first, second = spins
    m, n = (2, 0) if bool(first) != bool(second) else (first, -second)
    theta = (np.arange(lmax + 1) + 0.5) * np.pi / (lmax + 1)
    values = np.array(list(wigner_d(np.cos(theta), m, n, lmax)))
    values *= (2 * np.arange(lmax + 1)[:, None] + 1) / (4 * np.pi) * (-1 if m and not n else 1)
    cosines = scipy.fft.dct(values, axis=1) / (2 * (lmax + 1))
    return np.hstack([np.zeros((lmax + 1, 1)), cosines[:, :0:-1], cosines])
