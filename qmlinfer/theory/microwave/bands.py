"""Spectra in frequency, integrated over the bands of several maps."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.linalg import block_diag

from ..._types import Array
from ...sky.tracers import Bandpass, cmb_radiance

#: Spectral radiance at an array of GHz, in units in which 1 uK_RJ has ghz^2.
Radiance = Callable[[Array], Array]


class Bands:
    """The bandpasses of some maps.

    Attributes
    ----------
    ghz
        Every frequency to which one of them responds.
    centres
        The mean frequency of each.
    """

    def __init__(self, bandpasses: Mapping[str, Bandpass]) -> None:
        bands = list(bandpasses.values())
        self.centres = np.array([band.centre for band in bands])
        ghz = np.concatenate([band.ghz for band in bands])
        weights = block_diag(*(band.weights for band in bands)).T
        responds = weights.any(axis=1)
        self.ghz, index = np.unique(ghz[responds], return_inverse=True)
        self._weights = np.zeros((len(self.ghz), len(bands)))
        np.add.at(self._weights, index, weights[responds])
        self._weights /= cmb_radiance(self.ghz) @ self._weights

    def in_uk_cmb(self, radiance: Radiance, stretch: Array | None = None) -> Array:
        """Return what each map holds of a source, shape (..., maps).

        Bands whose frequencies are really `stretch` times as high are corrected at their centres.
        """
        seen = radiance(self.ghz) @ self._weights
        if stretch is None:
            return seen
        moved = self.centres * stretch
        before = radiance(self.centres) / cmb_radiance(self.centres)
        after = radiance(moved) / cmb_radiance(moved)
        return seen * after / np.where(before == 0, np.inf, before)
