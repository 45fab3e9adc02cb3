"""The likelihood of a set of spectra, and the paper's chi-squared."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._types import Spectra
from ...errors import InputError
from ...estimator.result import Compression
from ...storage import fingerprint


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
        return {
            "data": fingerprint(data.y, data.response, data.covariance, data.rows),
            "likelihood": fingerprint(type(self).__name__, values),
        }


class ChiSquared(Likelihood):
    """ln L = -chi^2 / 2, with the covariance of y held at the fiducial.

    Attributes
    ----------
    data, design
        y and the response, whitened: chi^2 is the squared norm of ``data - design @ c``.
    """

    def __init__(self, compression: Compression) -> None:
        super().__init__(compression)
        self.data = compression.whitener @ compression.y
        self.design = compression.whitener @ compression.response

    def __call__(self, spectra: Spectra) -> Any:
        residual = self.data - self.compression.vector(spectra) @ self.design.T
        return -np.einsum("...i,...i", residual, residual) / 2

    def near(self, spectra: Spectra) -> "ChiSquared":
        # The residuals span few directions, and what is left out enters only as its square.
        residuals = self.data - self.compression.vector(spectra) @ self.design.T
        if len(residuals) >= len(self.data):
            return self
        basis, reduced = np.linalg.qr(residuals.T)[0].T, copy.copy(self)
        reduced.data, reduced.design = basis @ self.data, basis @ self.design
        return reduced


def as_likelihood(data: Likelihood | Compression) -> Likelihood:
    """Return `data`, or its chi-squared if it is a compression."""
    return data if isinstance(data, Likelihood) else ChiSquared(data)


def require_overlap(compression: Compression, spectra: Spectra) -> None:
    """Refuse a theory that lacks a spectrum which every sky has, and which is being fitted."""
    fitted = {name for name, _ in compression.rows}
    missing = fitted - set(spectra)
    if missing == fitted or missing & {"TT", "EE"}:
        raise InputError(
            f"the data hold {', '.join(sorted(fitted))}, but the theory gives only "
            f"{', '.join(spectra)}. Select other spectra, or return zeros if that is meant."
        )
