"""The Sachs-Wolfe plateau of a power-law primordial spectrum."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .base import RejectedError, Theory, require_known


class SachsWolfe(Theory):
    """Temperature power on large scales, with tilt ``n`` and quadrupole ``Q`` in uK.

    C_2 = 4 pi Q^2 / 5, and C_l is proportional to Gamma(l + (n - 1)/2) / Gamma(l + (5 - n)/2).
    The defaults are Q = 18.4 and n = 1. Points with Q < 0, or n outside -3..9, are rejected.
    """

    batched = True
    defaults: Mapping[str, float] = {"Q": 18.4, "n": 1.0}
    labels: Mapping[str, str] = {"Q": r"Q\,[\mu\mathrm{K}]", "n": "n"}

    def check(self, names: Collection[str]) -> None:
        require_known(names, self.defaults, "the Sachs-Wolfe theory")

    def allows(self, params: Mapping[str, Any]) -> Any:
        values = {**self.defaults, **params}
        return (values["Q"] >= 0) & (values["n"] > -3) & (values["n"] < 9)

    def screen(self, params: Mapping[str, float], lmax: int) -> None:
        if not self.allows(params):
            raise RejectedError("Q cannot be negative, and n must lie between -3 and 9")

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        values = {**self.defaults, **params}
        quadrupole, tilt = np.broadcast_arrays(values["Q"], values["n"])
        tilt = np.where(self.allows(params), tilt, np.nan)[..., None]
        ell = np.arange(2, lmax)
        ratios = (2 * ell + tilt - 1) / (2 * ell + 5 - tilt)  # C_(l+1) / C_l
        first = np.where(np.isnan(tilt), np.nan, 1)
        shape = np.zeros((*quadrupole.shape, lmax + 1))  # C_l / C_2
        shape[..., 2:] = np.cumprod(np.concatenate([first, ratios], axis=-1), axis=-1)
        return {"TT": 4 * np.pi / 5 * quadrupole[..., None] ** 2 * shape}

    def describe(self) -> dict[str, Any]:
        return {"name": "sachs_wolfe"}
