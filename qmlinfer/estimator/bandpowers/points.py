"""A power spectrum as points to plot, with their windows and covariance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...display import Table, Tabular
from ...sky.spectra import dl_factor, stack_spectra
from ...sky.tracers import Tracer
from ..result import whitening_matrix


def in_quantity(power: Array, quantity: str) -> Array:
    """Return power as it is or, for "deltaT", its signed root."""
    return np.sign(power) * np.sqrt(np.abs(power)) if quantity == "deltaT" else power


@dataclass(frozen=True, eq=False, kw_only=True)
class BandPowers(Tabular):
    """Weighted averages of the power spectra, as `band_powers` returns them.

    "Power" is C_l if `quantity` is "C" and D_l otherwise, in uK^2. The attributes below are all
    in power. `values`, `errors`, `interval`, `covariance` and `predict` are in `quantity`.

    Attributes
    ----------
    method, quantity
        The arguments of `band_powers`.
    spectrum
        The name of the spectrum that each point measures, shape (points,).
    bands
        The first and last multipole that each point aims at, shape (points, 2).
    power, power_covariance
        The estimates, shape (points,), and their covariance at the fiducial.
    windows
        Each point's weights on its own spectrum from l = 0, shape (points, lmax_signal + 1).
        Each row sums to one.
    leak
        By spectrum, the weights on all other power, shaped as `windows`: multipoles outside the
        range of the points, spectra that were not measured with them, and the shape of the other
        spectra within a band.
    offset
        The leak of the fiducial, shape (points,). It has been taken off `power`.
    tracers
        The bandpass of each map by name; empty if the spectra are not of named maps.
    """

    method: str
    quantity: str
    spectrum: Array
    bands: Array
    power: Array
    power_covariance: Array
    windows: Array
    leak: dict[str, Array]
    offset: Array
    tracers: dict[str, Tracer] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.power)

    def __repr__(self) -> str:
        return f"<BandPowers: {len(self)} {self.method} points of {' '.join(self.spectra)}>"

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the spectra that have points."""
        return tuple(dict.fromkeys(self.spectrum.tolist()))

    @property
    def values(self) -> Array:
        """The points, shape (points,). Delta T is sign(D) sqrt(|D|): negative power stays so."""
        return in_quantity(self.power, self.quantity)

    @property
    def interval(self) -> Array:
        """The values at power -1 and +1 sigma, shape (2, points); asymmetric for delta T."""
        sigma = np.sqrt(np.diag(self.power_covariance))
        return in_quantity(self.power + np.array([-sigma, sigma]), self.quantity)

    @property
    def errors(self) -> Array:
        """The standard deviations, shape (points,); for delta T, half the length of `interval`."""
        if self.quantity == "deltaT":
            return np.diff(self.interval, axis=0)[0] / 2
        return np.sqrt(np.diag(self.power_covariance))

    @property
    def correlation(self) -> Array:
        """The correlation matrix of the points."""
        sigma = np.sqrt(np.diag(self.power_covariance))
        return self.power_covariance / sigma[:, None] / sigma

    @property
    def covariance(self) -> Array:
        """The covariance of `values`; for delta T it is only a guide, as the root is not linear."""
        return self.correlation * np.outer(self.errors, self.errors)

    @property
    def ell(self) -> Array:
        """The mean multipole of each window."""
        return self._moments[0]

    @property
    def ell_width(self) -> Array:
        """The rms width of each window."""
        return self._moments[1]

    @property
    def dof(self) -> int:
        """The number of independent points."""
        return len(self._whitener)

    def predict(self, spectra: Spectra) -> Array:
        """Return what the points should be for a sky with these C_l, shape (..., points)."""
        return in_quantity(self._mean_power(spectra), self.quantity)

    def residuals(self, spectra: Spectra) -> Array:
        """Return the power less that of these C_l through the windows, in standard deviations."""
        return (self.power - self._mean_power(spectra)) / np.sqrt(np.diag(self.power_covariance))

    def chi2(self, spectra: Spectra) -> Any:
        """Return the chi-squared of the power against these C_l, seen through the windows."""
        residual = self.power - self._mean_power(spectra)
        return np.sum((residual @ self._whitener.T) ** 2, axis=-1)

    def _table(self) -> Table:
        quantity = {"C": "C_l (uK^2)", "D": "D_l (uK^2)", "deltaT": "delta T (uK)"}[self.quantity]
        spans = [f"{low} to {high}" if high > low else f"{low}" for low, high in self.bands]
        points = zip(self.spectrum, spans, self.ell, self.values, self.errors, strict=True)
        rows = [[name, span, f"{l:.1f}", f"{x:.5g}", f"{e:.5g}"] for name, span, l, x, e in points]
        header = ["spectrum", "l", "mean l", quantity, "error"]
        return Table(f"Band powers ({self.method})", header, rows)

    def _mean_power(self, spectra: Spectra) -> Array:
        size = self.windows.shape[1]
        power = stack_spectra(spectra, list(self.leak), size - 1)[..., 2:]
        if self.quantity != "C":
            power = power * dl_factor(np.arange(2, size))
        mean = -self.offset
        for i, (name, leak) in enumerate(self.leak.items()):
            own = self.spectrum == name
            mean = mean + power[..., i, :] @ leak[:, 2:].T
            mean[..., own] += power[..., i, :] @ self.windows[own, 2:].T
        return mean

    @cached_property
    def _whitener(self) -> Array:
        return whitening_matrix(self.power_covariance)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        ell = np.arange(self.windows.shape[1])

        def moments(weights: Array) -> tuple[Array, Array]:
            mean = weights @ ell
            return mean, np.sum(weights * (ell - mean[:, None]) ** 2, axis=1)

        mean, variance = moments(self.windows)
        # A window with strong negative lobes has no mean and width, but its magnitude has.
        lobed = (variance < 0) | (mean < self.bands.min()) | (mean > self.bands.max())
        magnitude = np.abs(self.windows[lobed])
        mean[lobed], variance[lobed] = moments(magnitude / magnitude.sum(axis=1, keepdims=True))
        return mean, np.sqrt(variance)
