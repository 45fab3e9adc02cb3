"""NaMaster's pseudo-spectra of an `Observation`, with the errors that they give on amplitudes.

``pymaster`` is built from source, and is no dependency: without it, its figures are left out.
Maps are transformed without iterations, its quickest setting.
"""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

import qmlinfer
from qmlinfer._types import Array, Spectra

from .amplitudes import Amplitudes, least_squares

INSTALLED = find_spec("pymaster") is not None
if INSTALLED:
    import pymaster as nmt


def apodised(mask: Array, degrees: float, kind: str = "C2") -> Array:
    """Return a mask that falls smoothly to zero at its edge."""
    return nmt.mask_apodization(1.0 * mask, degrees, apotype=kind)


class PseudoSpectrum:
    """Decoupled band powers of TT, or of pure B, with the maps multiplied by `weight`.

    The bands reach from l = 2 to `lmax_signal`, so that no power is left out of the decoupling.
    Only those between the `edges` are kept.
    """

    def __init__(
        self, obs: "qmlinfer.Observation", weight: Array, edges: Array, lmax_signal: int
    ) -> None:
        self._obs = obs
        self._weight = weight
        self._lmax = lmax_signal
        self._polarised = obs.stokes == "QU"
        self._beam = obs.transfer(lmax_signal)[:, -1]

        width = edges[1] - edges[0]
        below = np.arange(edges[0], 2, -width)
        above = np.arange(edges[-1], lmax_signal, width)
        every = np.unique([2, *below, *edges, *above, lmax_signal + 1])
        self._kept = np.isin(every[:-1], edges[:-1])
        bins = nmt.NmtBin.from_edges(every[:-1], every[1:], is_Dell=True)
        field = self._field(weight)
        self._workspace = nmt.NmtWorkspace.from_fields(field, field, bins)

    def band_powers(self, maps: Array) -> Array:
        """Return those of one sky, noise included."""
        field = self._field(self._weight, maps)
        return self._decoupled(nmt.compute_coupled_cell(field, field))

    def expected(self, spectra: Spectra) -> Array:
        """Return the mean band powers of a sky with no noise."""
        return self._decoupled(self._coupled(spectra))

    def gaussian_covariance(self, spectra: Spectra, *, uneven: bool = False) -> Array:
        """Return the analytic covariance of TT, in the improved narrow-kernel approximation.

        It usually takes the noise to be even. With `uneven` the noise is a field of its own,
        which is right, and takes three sets of coupling coefficients in place of one.
        """
        weight = self._weight
        rms = np.sqrt(np.where(weight > 0, self._obs.covariance.diagonal()[0], 0))
        signal = self._coupled(spectra) / np.mean(weight**2)
        white = np.full_like(signal, 4 * np.pi / len(weight))
        if uneven:
            parts = [(self._field(weight), signal), (self._field(weight * rms), white)]
        else:
            noise = white * np.average(rms**2, weights=weight**2)
            parts = [(self._field(weight), signal + noise)]

        total = 0
        for (a, cl_a), (b, cl_b) in combinations_with_replacement(parts, 2):
            coupling = nmt.NmtCovarianceWorkspace.from_fields(a, b, a, b)
            term = coupling.gaussian_covariance(cl_a, 0 * cl_a, 0 * cl_a, cl_b, self._workspace)
            total += (term + term.T) * (1 if a is b else 2)
        return total[np.ix_(self._kept, self._kept)]

    def errors(self, covariance: Array, shapes: Sequence[Spectra]) -> Array:
        """Return the marginalised errors on the amplitudes of the `shapes`."""
        return self._fit(np.zeros((1, len(covariance))), covariance, shapes).sigma

    def fit(self, powers: Array, simulated: Array, shapes: Sequence[Spectra]) -> Amplitudes:
        """Fit the `shapes` to each sky's `powers`, less the mean of the `simulated` ones.

        Those give the covariance too, with the factor of Hartlap et al. (2007).
        """
        skies, bands = simulated.shape
        covariance = np.cov(simulated.T) * (skies - 1) / (skies - bands - 2)
        return self._fit(powers - simulated.mean(axis=0), covariance, shapes)

    def _fit(self, residuals: Array, covariance: Array, shapes: Sequence[Spectra]) -> Amplitudes:
        design = np.array([self.expected(shape) for shape in shapes])
        return least_squares(residuals, design, np.linalg.inv(np.linalg.cholesky(covariance)))

    def _field(self, weight: Array, maps: Array | None = None) -> Any:
        return nmt.NmtField(
            weight,
            maps,
            spin=2 * self._polarised,
            beam=self._beam,
            purify_b=self._polarised,
            n_iter=0,
            n_iter_mask=3 * self._polarised,  # purifying needs the weight's derivatives
            lmax=self._lmax,
            lmax_mask=self._lmax,
            lite=maps is not None,
        )

    def _coupled(self, spectra: Spectra) -> Array:
        if not self._polarised:
            return self._workspace.couple_cell([spectra["TT"][: self._lmax + 1]])
        ee, bb = (spectra[name][: self._lmax + 1] for name in ("EE", "BB"))
        return self._workspace.couple_cell([ee, 0 * ee, 0 * ee, bb])

    def _decoupled(self, coupled: Array) -> Array:
        return self._workspace.decouple_cell(coupled)[-1, self._kept]
