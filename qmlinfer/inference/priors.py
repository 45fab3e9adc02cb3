"""Priors on single parameters."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from .._types import Array
from ..errors import InputError
from ..sky.arrays import as_floats


@dataclass(frozen=True)
class Uniform:
    """A flat prior from `min` to `max`. Fits start at `ref`, if it is given."""

    min: float
    max: float
    ref: float | None = None

    def __post_init__(self) -> None:
        _check(self)
        if not math.isfinite(self.max - self.min):
            raise InputError(f"{self} needs finite limits.")

    @property
    def width(self) -> float:
        """The standard deviation."""
        return (self.max - self.min) / math.sqrt(12)

    def log_density(self, x: ArrayLike) -> Array:
        """Return the logarithm of the normalised density."""
        return np.where(_inside(self, x), -math.log(self.max - self.min), -np.inf)

    def quantile(self, share: Array) -> Array:
        """Return the values below which these shares of the prior lie."""
        return self.min + share * (self.max - self.min)


@dataclass(frozen=True)
class Normal:
    """A Gaussian prior, optionally cut at `min` and `max`. Fits start at `ref`, or at `loc`."""

    loc: float
    scale: float
    ref: float | None = None
    _: KW_ONLY
    min: float = -math.inf
    max: float = math.inf

    def __post_init__(self) -> None:
        _check(self)
        if not (math.isfinite(self.loc) and 0 < self.scale < math.inf):
            raise InputError(f"{self} needs a finite loc and a positive scale.")

    @property
    def width(self) -> float:
        """Roughly the standard deviation."""
        return min(self.scale, (self.max - self.min) / math.sqrt(12))

    def log_density(self, x: ArrayLike) -> Array:
        """Return the logarithm of the normalised density."""
        _, below, above = self._tails()
        log_mass = above + math.log1p(-math.exp(below - above))
        log_norm = log_mass + math.log(self.scale * math.tau**0.5)
        z = (as_floats(x, "the parameter") - self.loc) / self.scale
        return np.where(_inside(self, x), -(z**2) / 2 - log_norm, -np.inf)

    def quantile(self, share: Array) -> Array:
        """Return the values below which these shares of the prior lie."""
        sign, below, above = self._tails()
        share = share if sign > 0 else 1 - share
        log_mass = above + np.log(share + (1 - share) * math.exp(below - above))
        return np.asarray(self.loc + sign * self.scale * ndtri_exp(log_mass))

    def _tails(self) -> tuple[int, float, float]:
        """Return a sign, and the log of the uncut mass below each limit of sign * x.

        The sign puts the limits in the lower tail, where the mass keeps its digits.
        """
        sign = -1 if self.min > self.loc else 1
        limits = sign * (np.array([self.min, self.max]) - self.loc) / self.scale
        below, above = log_ndtr(np.sort(limits))
        return sign, below, above


Prior = Uniform | Normal


def _inside(prior: Prior, x: ArrayLike) -> Array:
    x = as_floats(x, "the parameter")
    return (x >= prior.min) & (x <= prior.max)


def _check(prior: Prior) -> None:
    """Make the fields plain floats, and refuse limits that contradict each other."""
    for name, value in vars(prior).items():
        missing = {"ref": None, "min": -math.inf, "max": math.inf}.get(name, math.nan)
        try:
            vars(prior)[name] = missing if value is None else float(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"a prior's {name} must be a number, not {value!r}.") from error
    if not prior.min < prior.max:
        raise InputError(f"{prior} is empty: min must be below max.")
    if prior.ref is not None and not (_inside(prior, prior.ref) and math.isfinite(prior.ref)):
        raise InputError(f"ref lies outside its prior, {prior}. Move it, or widen the prior.")
