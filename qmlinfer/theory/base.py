"""What every theory offers, and a user's function as a theory."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..sky.arrays import as_floats
from ..sky.spectra import SPECTRA


class RejectedError(InputError):
    """The theory has no spectra for these parameters."""


class Prediction(NamedTuple):
    """A theory at n points: C_l of shape (n, lmax + 1), and derived parameters of shape (n,).

    Where `valid` is false the theory rejected the point, and the values mean nothing.
    """

    spectra: dict[str, Array]
    derived: dict[str, Array]
    valid: Array


class Theory(ABC):
    """Turns parameters into spectra.

    Attributes
    ----------
    seconds
        The rough cost of a point, which decides whether workers or a surrogate are worth having.
    batched
        Whether `compute` takes arrays of parameters.
    defaults, labels
        The usual value and the LaTeX label of each parameter that has one.
    limits
        The range outside which a parameter has no meaning, for each that has one.
    level, finest
        The level of numerical accuracy in use, and the highest. Both are 0 for an exact theory.
    """

    seconds = 0.0
    batched = False
    defaults: Mapping[str, float] = {}
    labels: Mapping[str, str] = {}
    limits: Mapping[str, tuple[float, float]] = {}
    level = 0
    finest = 0

    @abstractmethod
    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        """Return C_l in uK^2 for l = 0..lmax, and derived parameters, or raise `RejectedError`."""

    @abstractmethod
    def check(self, names: Collection[str]) -> None:
        """Refuse parameters that the theory does not know, or that contradict each other."""

    def prepared(self, reference: Mapping[str, float], free: Collection[str]) -> "Theory":
        """Return the theory to use when only `free` parameters leave their `reference` values."""
        return self

    def step(self, name: str, value: float, width: float) -> float:
        """Return the finite-difference step at `value`, for a prior of this standard deviation."""
        return 1e-3 * float(np.clip(abs(value), 1e-2 * width, width))

    def describe(self) -> dict[str, Any] | None:
        """Return all that fixes the theory's results, or None if only calling it can tell."""
        return None

    def warm_up(self, params: Mapping[str, float], lmax: int) -> None:  # noqa: B027
        """Do the work that all points share, before the theory is copied to the workers."""

    def cheap(self, params: Mapping[str, float], lmax: int) -> Collection[str]:
        """Return the free parameters that cost little to change, once a process has had a point."""
        return ()

    def allows(self, params: Mapping[str, Any]) -> Any:
        """Return false where a plain rule rejects the parameters, which may be arrays."""
        return True

    @property
    def screenings(self) -> int:
        """How many points it is reasonable to `screen`, in a first search for rejected regions."""
        return 20 if self.seconds < 0.05 else 8

    def screen(self, params: Mapping[str, float], lmax: int) -> None:
        """Raise `RejectedError` if the theory rejects this point, as cheaply as can be."""
        require_finite(self.compute(params, lmax))

    def anchored(self, level: int, anchor: Mapping[str, float]) -> "Theory":
        """Return the theory at a level of accuracy, which holds best near the `anchor`."""
        return self

    def held_back(self, level: int, lmax: int) -> list[str]:
        """Return the user's settings that keep the theory from reaching a level of accuracy."""
        return []

    def yardstick(self, params: Mapping[str, float], lmax: int, level: int) -> dict[str, Any]:
        """Return the result at the full accuracy of a level, whatever holds the theory back."""
        return self.compute(params, lmax)

    def error_bound(self, level: int, lmax: int, *, anchored: bool) -> dict[str, Array]:
        """Return the fractional error to be feared in each C_l, at the anchor or anywhere."""
        return {}


class Function(Theory):
    """A user's function from a dict of parameters to a dict of spectra.

    Plain numbers in the result are derived parameters. None, or NaN, rejects the point.
    """

    def __init__(self, function: Callable[[dict[str, float]], Any]) -> None:
        self.function = function
        self._timings: list[float] = []

    @property
    def seconds(self) -> float:  # type: ignore[override]
        # The first call may load or compile something, so it takes three to be called slow.
        return min(self._timings) if len(self._timings) == 3 else 0.0

    def check(self, names: Collection[str]) -> None:
        """Accept every name, since a function does not declare its parameters."""

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        start = time.perf_counter()
        result = self.function(_Parameters(params))
        if result is None:
            raise RejectedError("the function returned None")
        self._timings = [*self._timings, time.perf_counter() - start][:3]
        if not isinstance(result, Mapping) or not any(name in result for name in SPECTRA):
            found = list(result) if isinstance(result, Mapping) else f"a {type(result).__name__}"
            raise InputError(f"the theory must return spectra, as in {{'TT': cl}}, not {found}.")
        return {name: _checked(name, value, lmax) for name, value in result.items()}


class _Parameters(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise InputError(
            f"the theory asks for {name!r}, but the model has only {', '.join(self) or 'none'}. "
            "Give it a prior or a value."
        )


def _checked(name: str, value: Any, lmax: int) -> Array:
    array = np.array(as_floats(value, f"the theory's {name}", "uK2" if name in SPECTRA else "any"))
    if name not in SPECTRA and array.ndim == 0 and str(name).isidentifier():
        return array
    if name not in SPECTRA or array.ndim != 1:
        raise InputError(
            f"the theory returned {name!r} with shape {array.shape}. Spectra are one-dimensional "
            f"and named {', '.join(SPECTRA)}; a derived parameter is a number with a plain name."
        )
    if len(array) <= lmax:
        raise InputError(
            f"the theory's {name} ends at l = {len(array) - 1}, but is needed from l = 0 up to "
            f"{lmax}. Return a longer one, or lower lmax_signal."
        )
    # Dividing D_l by l (l + 1) leaves NaN at l = 0, which is no reason to reject a point.
    array[:2] = np.nan_to_num(array[:2], posinf=0, neginf=0)
    return array[: lmax + 1]


def require_finite(result: Mapping[str, Any]) -> None:
    """Reject a theory's result if any of it is not a number."""
    if not all(np.isfinite(value).all() for value in result.values()):
        raise RejectedError("the result is not finite")


def require_known(
    names: Iterable[str],
    known: Collection[str],
    owner: str,
    synonyms: Mapping[str, str] | None = None,
) -> None:
    """Refuse a name that is not among those `known`, suggesting the nearest or its synonym."""
    spellings = {name.lower().replace("_", ""): name for name in sorted(known)}
    spellings.update(synonyms or {})
    for name in names:
        if name not in known:
            close = get_close_matches(str(name).lower().replace("_", ""), spellings, n=1)
            cure = f"It has {', '.join(sorted(known)) or 'none'}."
            cure = f"Did you mean {spellings[close[0]]!r}?" if close else cure
            raise InputError(f"{owner} has no parameter {name!r}. {cure}")
