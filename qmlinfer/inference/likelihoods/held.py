"""A likelihood of some multipoles alone, for one that cannot leave the others out."""

from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...sky.spectra import stack_spectra
from .base import Likelihood


class Held(Likelihood):
    """The `whole` likelihood, with the spectra outside `first..last` held at its fiducial.

    The other multipoles then weight the map as noise does, and say nothing of the parameters.
    """

    def __init__(self, whole: Likelihood, first: int, last: int) -> None:
        super().__init__(whole.compression)
        self.whole = whole
        self._limits = (first, last)

    def __call__(self, spectra: Spectra) -> Any:
        return self.whole(self._held(spectra))

    def near(self, spectra: Spectra) -> "Held":
        return Held(self.whole.near(self._held(spectra)), *self._limits)

    def _held(self, spectra: Spectra) -> dict[str, Array]:
        names = self.compression.spectra
        first, last = self._limits
        ell = np.arange(self.lmax + 1)
        stacked = np.where(
            (first <= ell) & (ell <= last),
            stack_spectra(spectra, names, self.lmax),
            stack_spectra(self.compression.fiducial, names, self.lmax),
        )
        return dict(zip(names, np.moveaxis(stacked, -2, 0), strict=True))
