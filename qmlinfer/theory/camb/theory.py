"""CAMB as a theory."""

import copy
import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..base import RejectedError, Theory, require_known
from . import levels, shortcuts
from .derived import ALWAYS, DERIVED
from .parameters import LIMITS, arguments, objections, require_workable, try_background
from .runs import Correction, Run, run_camb
from .vocabulary import PRIMORDIAL, USUAL, WHOLE_NUMBERS, check_names

_KEPT_CORRECTIONS = 4


class CAMB(Theory):
    """Lensed TT, EE, BB and TE, with tensors if ``r`` is not zero.

    The parameters are those of ``camb.set_params``, and also ``logA`` = ln(1e10 As) and
    ``theta_MC_100``. Unnamed ones take their Planck 2018 values. The derived parameters are
    ``H0``, ``sigma8``, ``omegam`` and ``clamp`` = 1e9 As exp(-2 tau), which may also be
    given in place of ``logA``.

    CAMB is run accurately at one point, the anchor, and that run corrects quicker ones elsewhere.
    The anchor is the model's reference, until `fit` finds that the data need better. If only
    primordial parameters are free, the quick runs share the anchor's transfer functions. If
    ``tau`` is free too, they share those of a few optical depths, and are interpolated. In flat
    LCDM any runs that differ only in the primordial amplitudes and tilts share theirs.

    Parameters
    ----------
    derived
        Further derived parameters, from `qmlinfer.theory.camb.DERIVED`.
    **settings
        Passed to ``camb.set_params``, as in ``CAMB(dark_energy_model="ppf", AccuracyBoost=2)``.
        ``lmax`` is raised if the data reach further. No other setting is ever changed.
    """

    seconds = 2.0
    defaults: Mapping[str, float] = {name: usual.value for name, usual in USUAL.items()}
    labels: Mapping[str, str] = {**DERIVED, **{name: usual.label for name, usual in USUAL.items()}}
    limits = LIMITS
    screenings = 32
    level = 1
    finest = levels.FINEST

    def __init__(self, *, derived: Collection[str] = (), **settings: Any) -> None:
        derived = [derived] if isinstance(derived, str) else list(derived)
        require_known(derived, DERIVED, "the list of CAMB's derived parameters")
        self.derived = [name for name in dict.fromkeys(derived) if name not in ALWAYS]
        try:
            self.settings = json.loads(json.dumps(settings, default=lambda value: value.tolist()))
        except (AttributeError, TypeError) as error:
            raise InputError(f"CAMB's settings must be numbers or text, not {settings}.") from error
        # None is how a direct call leaves a value to CAMB.
        self._given = {name: value for name, value in self.settings.items() if value is not None}
        self._anchor: dict[str, float] = {}
        # All copies share these, so that a chain finds the accurate run that its fit made.
        self._corrections: dict[str, Correction | None] = {}

    def check(self, names: Collection[str]) -> None:
        check_names(names, self._given)

    def prepared(self, reference: Mapping[str, float], free: Collection[str]) -> "CAMB":
        for name in WHOLE_NUMBERS & set(reference):
            if name in free or not reference[name].is_integer():
                raise InputError(f"{name} is a whole number: fix it at one.")
        given = self._given | dict(reference)
        if unusual := {name: value for name, value in given.items() if name not in USUAL}:
            with suppress(RejectedError):  # of this point, which need not be the only one
                require_workable(self._arguments(reference, 0, 2), unusual)
        theory = self.anchored(CAMB.level, {name: reference[name] for name in free})
        theory.seconds = 0.01 if theory._shares_transfers else CAMB.seconds
        return theory

    def step(self, name: str, value: float, width: float) -> float:
        return USUAL[name].step if name in USUAL else max(5e-3 * abs(value), width / 50)

    def describe(self) -> dict[str, Any]:
        record = {"name": "camb", "version": version("camb"), "settings": self.settings}
        return record | ({"derived": self.derived} if self.derived else {})

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        r = self._r(params)
        if not self._corrects(params, lmax):
            return self._rough(params, lmax).outputs(r)
        # Shared transfer functions are soon needed anyway, and make every later call quick.
        needs_rough = self._shares_transfers or params != self._at_anchor(params)
        if needs_rough:
            rough = self._rough(params, lmax)  # first, as it may spare the anchor by rejecting
            if correction := self._correction(params, lmax):
                return correction(rough).outputs(r)
        return self._accurate(params, lmax).outputs(r)

    def warm_up(self, params: Mapping[str, float], lmax: int) -> None:
        with suppress(RejectedError):
            if self._corrects(self._at_anchor(params), lmax):
                self._correction(params, lmax)

    def cheap(self, params: Mapping[str, float], lmax: int) -> Collection[str]:
        if self._interpolates(params, lmax):
            return set(self._anchor)
        return self._off_transfers(params, lmax)

    def allows(self, params: Mapping[str, Any]) -> Any:
        allowed = np.True_
        for broken, _ in objections(self._given | dict(params)):
            allowed = allowed & np.logical_not(broken)
        return allowed

    def screen(self, params: Mapping[str, float], lmax: int) -> None:
        try_background(self._arguments(params, 0, lmax))

    def anchored(self, level: int, anchor: Mapping[str, float]) -> "CAMB":
        theory = copy.copy(self)
        theory.level = level
        theory._anchor = dict(anchor)
        return theory

    def held_back(self, level: int, lmax: int) -> list[str]:
        return list(levels.lifted(level, lmax, self._given))

    def yardstick(self, params: Mapping[str, float], lmax: int, level: int) -> dict[str, Any]:
        theory = self.anchored(level, {name: params[name] for name in self._anchor})
        theory._given = self._given | levels.lifted(level, lmax, self._given)
        return theory._accurate(params, lmax).outputs(self._r(params))

    def error_bound(self, level: int, lmax: int, *, anchored: bool) -> dict[str, Array]:
        usual = levels.error_bound(level, lmax, anchored=anchored)
        if level and shortcuts.suit(self._given, self._anchor, lmax):
            return shortcuts.error_bound(usual, level, anchored=anchored)
        return usual

    @property
    def _shares_transfers(self) -> bool:
        return bool(self._anchor) and set(self._anchor) <= PRIMORDIAL

    def _r(self, params: Mapping[str, float]) -> float:
        return params.get("r", self._given.get("r", 0))

    def _at_anchor(self, params: Mapping[str, float]) -> dict[str, float]:
        """Return `params` with the free ones moved to the anchor."""
        return {name: self._anchor.get(name, value) for name, value in params.items()}

    def _corrects(self, params: Mapping[str, float], lmax: int) -> bool:
        """Return whether an accurate run would be any better than a rough one."""
        rough, accurate = (self._arguments(params, level, lmax) for level in (0, self.level))
        return rough != accurate

    def _correction(self, params: Mapping[str, float], lmax: int) -> Correction | None:
        """Return the runs at the anchor, or None if CAMB rejects it."""
        anchor = self._at_anchor(params)
        key = json.dumps([self.level, sorted(self._anchor), anchor, lmax], sort_keys=True)
        if key not in self._corrections:
            correction = None
            with suppress(RejectedError):
                correction = Correction(self._rough(anchor, lmax), self._accurate(anchor, lmax))
            if len(self._corrections) >= _KEPT_CORRECTIONS:
                del self._corrections[next(iter(self._corrections))]
            self._corrections[key] = correction
        return self._corrections[key]

    def _rough(self, params: Mapping[str, float], lmax: int) -> Run:
        if self._interpolates(params, lmax) and params["tau"] >= shortcuts.LEAST_TAU:
            with suppress(RejectedError):  # perhaps of a node alone
                return shortcuts.across_tau(
                    lambda tau: self._on_transfers(params, lmax, {"tau": tau}), params["tau"]
                )
        if primordial := self._off_transfers(params, lmax):
            others = {name: value for name, value in params.items() if name not in primordial}
            with suppress(RejectedError):  # perhaps of the anchor alone
                return self._on_transfers(params, lmax, others)
        return run_camb(self._quick(params, lmax), lmax, (*ALWAYS, *self.derived))

    def _off_transfers(self, params: Mapping[str, float], lmax: int) -> set[str]:
        """Return the free parameters for which the transfer functions stay at the anchor."""
        if self._shares_transfers:
            return set(self._anchor)
        return set(self._anchor) & shortcuts.RELENSED if self._is_plain(params, lmax) else set()

    def _on_transfers(self, params: Mapping[str, float], lmax: int, node: dict[str, float]) -> Run:
        """Return a rough run on the anchor's transfer functions, with both moved to a `node`."""
        named = self._quick({**params, **node}, lmax)
        kept = self._quick(self._at_anchor(params) | node, lmax)
        run = run_camb(named, lmax, (*ALWAYS, *self.derived), kept)
        return shortcuts.relensed(run, named, kept) if self._is_plain(params, lmax) else run

    def _quick(self, params: Mapping[str, float], lmax: int) -> dict[str, Any]:
        """Return the arguments of a rough run."""
        coarse = shortcuts.COARSE if self._is_plain(params, lmax) else {}
        return self._arguments(params, 0, lmax) | coarse

    def _is_plain(self, params: Mapping[str, float], lmax: int) -> bool:
        """Return whether runs may take shortcuts. At level 0 nothing would correct them."""
        return self.level > 0 and shortcuts.suit(self._given | dict(params), self._anchor, lmax)

    def _interpolates(self, params: Mapping[str, float], lmax: int) -> bool:
        return set(self._anchor) - shortcuts.RELENSED == {"tau"} and self._is_plain(params, lmax)

    def _accurate(self, params: Mapping[str, float], lmax: int) -> Run:
        named = self._arguments(params, self.level, lmax)
        if self.level == shortcuts.THRIFTY_LEVEL and self._is_plain(params, lmax):
            named |= shortcuts.THRIFTY
        return run_camb(named, lmax, (*ALWAYS, *self.derived))

    def _arguments(self, params: Mapping[str, float], level: int, lmax: int) -> dict[str, Any]:
        """Return the arguments of ``camb.set_params`` for a run at one level of accuracy."""
        given = self._given | dict(params)
        named = {"WantTransfer": True} | levels.level_settings(level, lmax, given)
        if "r" in self._anchor or given.get("r"):
            named["WantTensors"] = True
        else:
            del named["max_l_tensor"], named["max_eta_k_tensor"]
        curved = "omk" in self._anchor or given.get("omk")
        if curved and set(self._anchor) - PRIMORDIAL:
            named = levels.smoothing(self.level) | named
        return arguments(named)
