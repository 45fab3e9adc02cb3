"""Lensed spectra from CAMB."""

import copy
import inspect
import json
import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from importlib.metadata import version
from typing import Any

from ...errors import InputError
from ..base import RejectedError, Theory, require_known
from .derived import ALWAYS, DERIVED, derive

# Planck 2018 (TT,TE,EE+lowE+lensing) value, finite-difference step and label. The steps are large
# enough to stand above CAMB's numerical noise.
_PARAMETERS = {
    "ombh2": (0.02237, 1e-4, r"\Omega_\mathrm{b} h^2"),
    "omch2": (0.12, 1e-3, r"\Omega_\mathrm{c} h^2"),
    "H0": (67.36, 0.4, "H_0"),
    "thetastar": (0.010411, 1e-5, r"\theta_*"),
    "cosmomc_theta": (0.0104092, 1e-5, r"\theta_\mathrm{MC}"),
    "theta_MC_100": (1.04092, 1e-3, r"100\theta_\mathrm{MC}"),
    "tau": (0.0544, 2e-3, r"\tau"),
    "zrei": (7.67, 0.2, r"z_\mathrm{re}"),
    "logA": (3.044, 5e-3, r"\ln(10^{10} A_\mathrm{s})"),
    "As": (2.1e-9, 1e-11, r"A_\mathrm{s}"),
    "ns": (0.9649, 2e-3, r"n_\mathrm{s}"),
    "nrun": (0.0, 1e-3, r"\mathrm{d}n_\mathrm{s}/\mathrm{d}\ln k"),
    "r": (0.0, 1e-3, "r"),
    "mnu": (0.06, 0.02, r"\Sigma m_\nu"),
    "nnu": (3.044, 0.05, r"N_\mathrm{eff}"),
    "omk": (0.0, 2e-3, r"\Omega_K"),
    "w": (-1.0, 0.02, "w_0"),
    "wa": (0.0, 0.05, "w_a"),
    "Alens": (1.0, 0.02, r"A_\mathrm{L}"),
}
# Each group sets one quantity. If none of a group is named, the first takes its Planck value.
_GROUPS = (
    ("ombh2",),
    ("omch2",),
    ("H0", "thetastar", "cosmomc_theta", "theta_MC_100"),
    ("tau", "zrei"),
    ("logA", "As"),
    ("ns",),
)
# What other codes call them, in lower case and without underscores.
_SYNONYMS = {"omegab": "ombh2", "omegabh2": "ombh2", "omegacdm": "omch2", "omegach2": "omch2",
             "omegak": "omk", "taureio": "tau", "ln10as": "logA", "neff": "nnu"}  # fmt: skip
_PRIMORDIAL = {"logA", "As", "ns", "nrun", "nrunrun", "r", "nt", "ntrun"}
_CLASSES = ("dark_energy_model", "initial_power_model", "non_linear_model", "recombination_model",
            "reionization_model")  # fmt: skip

# Lensing moves E power from l of about 1000 into BB at every l, so CAMB must always go that far.
_LEAST_LMAX = 1000


class CAMB(Theory):
    """Lensed TT, EE, BB and TE, with tensors if ``r`` is not zero.

    The parameters are those of ``camb.set_params``, and also ``logA`` = ln(1e10 As) and
    ``theta_MC_100``. Unnamed ones take their Planck 2018 values. The derived parameters are
    ``H0``, ``sigma8``, ``omegam`` and ``clamp`` = 1e9 As exp(-2 tau).

    If only primordial parameters are free, the transfer functions are computed once, and the
    non-linear correction to lensing stays that of the model's reference values.

    Parameters
    ----------
    derived
        Further derived parameters, from `qmlinfer.theory.camb.DERIVED`.
    **settings
        Passed to ``camb.set_params``, as in ``CAMB(dark_energy_model="ppf", AccuracyBoost=2)``.
        ``lmax`` is the least multipole to which CAMB computes.
    """

    seconds = 2.0
    defaults: Mapping[str, float] = {name: row[0] for name, row in _PARAMETERS.items()}
    labels: Mapping[str, str] = {**DERIVED, **{name: row[2] for name, row in _PARAMETERS.items()}}

    def __init__(self, *, derived: Collection[str] = (), **settings: Any) -> None:
        derived = [derived] if isinstance(derived, str) else list(derived)
        require_known(derived, DERIVED, "the list of CAMB's derived parameters")
        self.derived = [name for name in dict.fromkeys(derived) if name not in ALWAYS]
        try:
            self.settings = json.loads(json.dumps(settings, default=lambda value: value.tolist()))
        except AttributeError as error:
            raise InputError(f"CAMB's settings must be numbers or text, not {settings}.") from error
        self._anchor: dict[str, float] | None = None

    def check(self, names: Collection[str]) -> None:
        if both := sorted(set(names) & set(self.settings)):
            raise InputError(f"{both[0]} is both a setting of CAMB and a parameter: keep one.")
        given = [*names, *self.settings]
        for group in _GROUPS:
            if len(found := [name for name in group if name in given]) > 1:
                raise InputError(f"{' and '.join(found)} set the same quantity: keep one of them.")
        if dotted := [name for name in given if name.startswith("InitPower.")]:
            raise InputError(f"write {dotted[0]} as {dotted[0].removeprefix('InitPower.')}.")
        # The usual names need no look into CAMB, which is slow to import.
        if unusual := [name for name in given if name not in _PARAMETERS and "." not in name]:
            numerical, options = self._vocabulary()
            if outputs := sorted(set(unusual) & set(DERIVED) - numerical):
                raise InputError(f"{outputs[0]} is derived from CAMB's results: it cannot be set.")
            if misplaced := sorted(set(names) & options - numerical):
                raise InputError(f"{misplaced[0]} is not a parameter: give it as a CAMB setting.")
            require_known([name for name in unusual if name in names], numerical, "CAMB", _SYNONYMS)
            require_known(unusual, numerical | options, "CAMB")

    def prepared(self, reference: Mapping[str, float], free: Collection[str]) -> "CAMB":
        theory = copy.copy(self)
        theory._anchor, theory.seconds = None, CAMB.seconds
        if set(free) <= _PRIMORDIAL and free:
            theory._anchor = {name: reference[name] for name in free}
            theory.seconds = 0.01
        return theory

    def step(self, name: str, value: float, width: float) -> float:
        return _PARAMETERS[name][1] if name in _PARAMETERS else max(5e-3 * abs(value), width / 50)

    def describe(self) -> dict[str, Any]:
        record = {"name": "camb", "version": version("camb"), "settings": self.settings}
        return record | ({"derived": self.derived} if self.derived else {})

    def compute(self, params: Mapping[str, Any], lmax: int) -> dict[str, Any]:
        from camb import baseconfig, initialpower

        wanted = self._arguments(params, lmax)
        anchor = {name: value for name, value in (self._anchor or {}).items() if name in params}
        stored = self._arguments({**params, **anchor}, lmax)
        if "r" in anchor or wanted.get("r"):
            top = max(600, lmax + 100)
            stored = {"max_l_tensor": top, "max_eta_k_tensor": 2 * top} | stored
            stored["WantTensors"] = True
        if wanted["As"] <= 0 or wanted.get("tau", 0) < 0:  # CAMB itself lets these through
            raise RejectedError("As must be positive, and tau cannot be negative")
        try:
            results = _transfers(json.dumps(stored, sort_keys=True))
            power = results.Params.InitPower
            if isinstance(power, initialpower.InitialPowerLaw):
                keys = inspect.signature(power.set_params).parameters
                power.set_params(**{key: wanted[key] for key in keys if key in wanted})
            results.power_spectra_from_transfer(silent=True)
            cl = results.get_total_cls(lmax, CMB_unit="muK", raw_cl=True)
        except baseconfig.CAMBUnknownArgumentError as error:
            raise InputError(f"CAMB: {error}. Check its spelling.") from error
        except (
            baseconfig.CAMBError,
            baseconfig.CAMBValueError,
            baseconfig.CAMBFortranError,
        ) as error:
            raise RejectedError(f"CAMB says: {str(error).strip()}") from error
        derived = {name: derive(name, results) for name in [*ALWAYS, *self.derived]}
        return dict(zip(("TT", "EE", "BB", "TE"), cl.T, strict=True)) | derived

    def _arguments(self, params: Mapping[str, float], lmax: int) -> dict[str, Any]:
        """Return the arguments of ``camb.set_params``."""
        given = {**self.settings, **params}
        for group in _GROUPS:
            if not any(name in given for name in group):
                given[group[0]] = self.defaults[group[0]]
        if "logA" in given:
            given["As"] = 1e-10 * math.exp(min(given.pop("logA"), 100))
        if "theta_MC_100" in given:
            given["cosmomc_theta"] = given.pop("theta_MC_100") / 100
        given["lmax"] = max(lmax, given.get("lmax", _LEAST_LMAX))
        accuracy = max(1.0, given["lmax"] / 1500)
        return {"lens_potential_accuracy": accuracy, "WantTransfer": True} | given

    def _vocabulary(self) -> tuple[set[str], set[str]]:
        """Return the names of CAMB's numerical parameters, and of its other options."""
        import camb

        classes = {name: self.settings[name] for name in _CLASSES if name in self.settings}
        params = camb.CAMBparams()
        try:
            params.set_classes(**classes)
        except (camb.CAMBError, ValueError) as error:
            raise InputError(f"CAMB does not accept {classes}: {error}.") from error
        setters = [getattr(params, f"set_{name}") for name in
                   ("accuracy", "classes", "cosmology", "matter_power", "for_lmax")]  # fmt: skip
        parts = params.Recomb, params.DarkEnergy, params.InitPower, params.NonLinearModel
        setters += [params.Reion.set_extra_params, *(part.set_params for part in parts)]
        options = {name for setter in setters for name in inspect.signature(setter).parameters}
        options |= {name for name in dir(params) if not name.startswith("_")}
        numerical = {*_PARAMETERS, "pivot_scalar", "pivot_tensor", "num_massive_neutrinos"}
        return numerical | camb.get_valid_numerical_params(**classes), options


@lru_cache(maxsize=1)
def _transfers(arguments: str) -> Any:
    """Return CAMB's transfer functions. Each process keeps its last, as they cannot be pickled."""
    import camb

    given = json.loads(arguments)
    results = camb.get_transfer_functions(camb.set_params(**given))
    results.bbn_predictor = camb.bbn.get_predictor(given.get("bbn_predictor"))
    return results
