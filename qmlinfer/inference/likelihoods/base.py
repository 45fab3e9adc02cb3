"""The likelihood of a set of spectra, and the paper's chi-squared."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...estimator.result import Compression
from ...sky.spectra import kind_of
from ...storage import fingerprint
from .finite import rescaled, sellentin_heavens
from .windows import Windows


class Likelihood(ABC):
    """ln L of spectra, given a `compression`. The spectra must reach `lmax`."""

    def __init__(self, compression: Compression) -> None:
        if not isinstance(compression, Compression):
            raise InputError(
                f"a likelihood needs a Compression, not a {type(compression).__name__}: make one "
                "with compress(), or read one with load()."
            )
        self.compression = compression

    @property
    def lmax(self) -> int:
        return self.compression.lmax_signal

    @abstractmethod
    def __call__(self, spectra: Spectra) -> Any:
        """Return ln L up to a constant, with the shape of the leading axes of the spectra."""

    def near(self, spectra: Spectra) -> "Likelihood":
        """Return a likelihood, quicker if possible, that holds for blends of a stack of spectra."""
        return self

    def identity(self) -> dict[str, str]:
        """Return digests of the data and of the likelihood, which change if they do."""
        data = self.compression
        probes = [{name: cl * gain for name, cl in data.fiducial.items()} for gain in (1.03, 1.3)]
        values = [f"{float(self(probe)):.7g}" for probe in probes]
        tracers = [tracer.describe() for tracer in data.tracers.values()]
        return {
            "data": fingerprint(data.y, data.response, data.covariance, data.rows, *tracers),
            "likelihood": fingerprint(type(self).__name__, values),
        }


class ChiSquared(Likelihood):
    """ln L = -chi^2 / 2, with the covariance of y held at the fiducial.

    A covariance from simulations gets the allowance of Sellentin and Heavens (2016).

    Attributes
    ----------
    data, design
        y and the response, whitened: chi^2 is the squared norm of ``data - design @ c``.
    """

    def __init__(self, compression: Compression) -> None:
        super().__init__(compression)
        self.data = compression.whitener @ compression.y
        self.design = compression.whitener @ compression.response
        self.simulations = compression.settings.get("simulations")
        self._windows: Windows | None = None

    @property
    def guarded(self) -> bool:
        """Whether `near` holds for any spectra, as it must where foregrounds move them."""
        return bool(self.compression.tracers)

    def __call__(self, spectra: Spectra) -> Any:
        residual = self._whitened(spectra)
        return -sellentin_heavens(np.einsum("...i,...i", residual, residual), self.simulations) / 2

    def residuals(self, spectra: Spectra) -> Array:
        """Return r, shape (..., dof), such that -2 ln L = |r|^2."""
        return rescaled(self._whitened(spectra), self.simulations)

    def _whitened(self, spectra: Spectra) -> Array:
        c = self.compression.vector(spectra)
        return self.data - (self._windows(c) if self._windows else c @ self.design.T)

    def near(self, spectra: Spectra) -> "ChiSquared":
        reduced = copy.copy(self)
        if self.guarded:
            windows = Windows(self.compression.whitener, self.compression.response)
            quick = windows.near(self.compression.vector(spectra))
            reduced._windows = None if quick is windows else quick
            return reduced
        # The residuals span few directions, and what is left out enters only as its square.
        residuals = self._whitened(spectra)
        if len(residuals) >= len(self.data):
            return self
        basis = np.linalg.qr(residuals.T)[0].T
        reduced.data = basis @ self.data
        reduced.design = basis @ self.design
        return reduced


def require_overlap(compression: Compression, spectra: Spectra) -> None:
    """Refuse a theory that lacks a spectrum which every sky has, and which is being fitted."""
    fitted = set(map(kind_of, dict(compression.rows)))
    missing = fitted - set(spectra)
    if missing == fitted or missing & {"TT", "EE"}:
        raise InputError(
            f"the data hold {', '.join(sorted(fitted))}, but the theory gives only "
            f"{', '.join(spectra)}. Select other spectra, or return zeros if that is meant."
        )
