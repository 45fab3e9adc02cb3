"""The names that CAMB takes, and those that it would take and then misread or ignore."""

import ctypes
import inspect
import math
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ...errors import InputError
from ..base import require_known
from .derived import DERIVED


class Usual(NamedTuple):
    """A parameter's Planck 2018 value (TT,TE,EE+lowE+lensing), first derivative step and label."""

    value: float
    step: float
    label: str


USUAL = {
    "ombh2": Usual(0.02237, 1e-4, r"\Omega_\mathrm{b} h^2"),
    "omch2": Usual(0.12, 1e-3, r"\Omega_\mathrm{c} h^2"),
    "H0": Usual(67.36, 0.4, "H_0"),
    "thetastar": Usual(0.010411, 1e-5, r"\theta_*"),
    "cosmomc_theta": Usual(0.0104092, 1e-5, r"\theta_\mathrm{MC}"),
    "theta_MC_100": Usual(1.04092, 1e-3, r"100\theta_\mathrm{MC}"),
    "tau": Usual(0.0544, 2e-3, r"\tau"),
    "zrei": Usual(7.67, 0.2, r"z_\mathrm{re}"),
    "logA": Usual(3.044, 5e-3, r"\ln(10^{10} A_\mathrm{s})"),
    "As": Usual(2.1e-9, 1e-11, r"A_\mathrm{s}"),
    "clamp": Usual(1.884, 0.01, r"10^9 A_\mathrm{s} e^{-2\tau}"),
    "ns": Usual(0.9649, 2e-3, r"n_\mathrm{s}"),
    "nrun": Usual(0.0, 1e-3, r"\mathrm{d}n_\mathrm{s}/\mathrm{d}\ln k"),
    "r": Usual(0.0, 1e-3, "r"),
    "mnu": Usual(0.06, 0.02, r"\Sigma m_\nu"),
    "nnu": Usual(3.044, 0.05, r"N_\mathrm{eff}"),
    "omk": Usual(0.0, 1e-2, r"\Omega_K"),
    "w": Usual(-1.0, 0.02, "w_0"),
    "wa": Usual(0.0, 0.05, "w_a"),
    "Alens": Usual(1.0, 0.02, r"A_\mathrm{L}"),
}
# Each group sets one quantity. If none of a group is named, the first takes its Planck value.
GROUPS = (
    ("ombh2",),
    ("omch2",),
    ("H0", "thetastar", "cosmomc_theta", "theta_MC_100"),
    ("tau", "zrei"),
    ("logA", "As", "clamp"),
    ("ns",),
    ("mnu", "omnuh2", "omnuh2_active"),
)
PRIMORDIAL = {"logA", "As", "clamp", "ns", "nrun", "nrunrun", "r", "nt", "ntrun"}
WHOLE_NUMBERS = {"num_massive_neutrinos", "SPk_SO", "SPk_relation_kind"}

_CLASSES = ("dark_energy_model", "initial_power_model", "non_linear_model", "recombination_model",
            "reionization_model")  # fmt: skip
# What other codes call them, in lower case and without underscores.
_SYNONYMS = {"omegab": "ombh2", "omegabh2": "ombh2", "omegacdm": "omch2", "omegach2": "omch2",
             "omegak": "omk", "taureio": "tau", "ln10as": "logA", "neff": "nnu"}  # fmt: skip

# CAMB writes these last, over what its setters have worked out from other names.
_NEUTRINOS = "nnu, mnu, num_massive_neutrinos and neutrino_hierarchy"
_INSTEAD = {
    "h": "H0",
    "omegam": "omch2, ombh2 and H0",
    "omegamh2": "omch2 and ombh2",
    "omegab": "ombh2",
    "omegac": "omch2",
    "omeganu": "mnu",
    "omega_de": "H0 and omk",
    "sigma8": "logA",
    "Y_p": "YHe",
    "N_eff": "nnu",
    "max_l": "lmax",
    "Reion.optical_depth": "tau",
    "Reion.redshift": "zrei",
    "Reion.use_optical_depth": "tau or zrei",
    "InitPower.At": "r",
    "InitPower.tensor_parameterization": "parameterization",
    "Transfer.PK_redshifts": "redshifts",
    "Transfer.PK_num_redshifts": "redshifts",
    "num_nu_massless": _NEUTRINOS,
    "num_nu_massive": _NEUTRINOS,
    "nu_mass_eigenstates": _NEUTRINOS,
    "nu_mass_degeneracies": _NEUTRINOS,
    "nu_mass_fractions": _NEUTRINOS,
    "nu_mass_numbers": _NEUTRINOS,
    "share_delta_neff": _NEUTRINOS,
}
# With any other value there are no CMB spectra, or no derived parameters.
_REQUIRED: dict[str, list[Any]] = {
    "WantCls": [True],
    "WantScalars": [True],
    "WantTransfer": [True],
    "WantDerivedParameters": [True],
    "Want_CMB": [True],
    "Want_CMB_lensing": [True],
    "WantVectors": [False],
    "Do21cm": [False],
    "initial_power_model": ["InitialPowerLaw"],
    "non_linear_model": ["Halofit", "SPkNonLinear", "SecondOrderPK"],
    "neutrino_hierarchy": ["degenerate", "normal", "inverted", 1, 2, 3],
}
# Arguments whose default, None, does not show their type.
_OTHER_TYPES = {"nonlinear": bool, "bbn_predictor": str, "recfast_approx_model": str,
                "wde_a_array": list, "wde_w_array": list}  # fmt: skip


class _Vocabulary(NamedTuple):
    """The type of each name, which of them can be parameters, and which must be given."""

    types: dict[str, type]
    numerical: set[str]
    needed: set[str]


def check_names(names: Collection[str], settings: Mapping[str, Any]) -> None:
    """Refuse, by name, parameters and settings that would not do what they say."""
    if both := sorted(set(names) & set(settings)):
        raise InputError(f"{both[0]} is both a setting of CAMB and a parameter: keep one.")
    given = [*names, *settings]
    for group in GROUPS:
        if len(found := [name for name in group if name in given]) > 1:
            raise InputError(f"{' and '.join(found)} set the same quantity: keep one of them.")
    if "clamp" in given and "zrei" in given:
        raise InputError("clamp = 1e9 As exp(-2 tau) needs tau, not zrei. Give tau, or logA.")
    # The usual names need no look into CAMB, which is slow to import.
    if not settings and all(name in USUAL for name in names):
        return

    for name, allowed in _REQUIRED.items():
        if name in settings and settings[name] not in allowed:
            choice = " or ".join(map(repr, allowed))
            raise InputError(f"CAMB's {name} cannot be {settings[name]!r} here: use {choice}.")
    classes = tuple((name, str(settings[name])) for name in _CLASSES if name in settings)
    vocabulary = _vocabulary(classes)
    for name in given:
        _require_input(name, vocabulary)
    if misplaced := sorted(set(names) & set(vocabulary.types) - vocabulary.numerical):
        raise InputError(f"{misplaced[0]} is not a parameter: give it as a CAMB setting.")
    require_known(names, vocabulary.numerical, "CAMB", _SYNONYMS)
    require_known(settings, vocabulary.types, "CAMB", _SYNONYMS)
    if missing := sorted(vocabulary.needed - set(given)):
        raise InputError(f"CAMB's {dict(classes)} needs {', '.join(missing)}: give each a value.")
    for name, value in settings.items():
        _require_type(name, value, vocabulary.types[name])
    for name, cause in _ignored(given, settings):
        if name in given:
            raise InputError(f"CAMB would ignore {name} {cause}. Change that, or leave it out.")


def _require_input(name: str, vocabulary: _Vocabulary) -> None:
    """Refuse a name that CAMB works out from others."""
    part, _, field = name.rpartition(".")
    if name in _INSTEAD:
        raise InputError(f"CAMB works out {name}, so it cannot be set: use {_INSTEAD[name]}.")
    if name in DERIVED and name not in vocabulary.types:
        raise InputError(f"{name} is derived from CAMB's results, so it cannot be set.")
    # The dotted form would skip CAMB's checks, and what it ties to the value.
    if part in ("InitPower", "DarkEnergy", "NonLinearModel") and field in vocabulary.types:
        raise InputError(f"write {name} as {field}.")


def _require_type(name: str, value: Any, kind: type) -> None:
    """Refuse what CAMB would misread: it takes the text "false" for true, for one."""
    number = _is_number(value)
    fits, wanted = {
        bool: (value in (True, False), "true or false"),
        float: (number, "a number"),
        int: (number and value == int(value), "a whole number"),
        str: (isinstance(value, str) or number, "a name"),
        list: (isinstance(value, list) and all(map(_is_number, value)), "a list of numbers"),
    }[kind]
    if not fits:
        raise InputError(f"CAMB's {name} must be {wanted}, not {value!r}.")
    if name.endswith(("Boost", "_boost", "kmax")) and value <= 0:
        raise InputError(f"CAMB's {name} must be positive, not {value!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _ignored(given: Collection[str], settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each name that has no effect with these settings, and why."""
    halofit = settings.get("halofit_version", "mead2020")
    if halofit not in ("mead", "mead2015", "mead2016", 5, 8):
        for name in ("HMCode_A_baryon", "HMCode_eta_baryon"):
            yield name, "unless halofit_version is mead2015 or mead2016"
    if halofit not in ("mead2020_feedback", 10):
        yield "HMCode_logT_AGN", "unless halofit_version is mead2020_feedback"
    if _lensing_is_linear(settings):
        for name in given:
            if name.startswith(("HMCode_", "SPk_")):
                yield name, "without non-linear lensing"
    if not settings.get("SPk_feedback"):
        for name in given:
            if name.startswith("SPk_") and name != "SPk_feedback":
                yield name, "unless SPk_feedback is true"
    if not settings.get("DoLensing", True):
        yield "Alens", "with DoLensing false"
    if not settings.get("WantTensors", True) and settings.get("r") != 0:
        yield "r", "with WantTensors false"
    if not settings.get("Reion.Reionization", True):
        for name in ("tau", "zrei", "deltazrei"):
            yield name, "with Reion.Reionization false"
    tabulated = settings.get("use_tabulated_w")
    for name in ("w", "wa") if tabulated else ("wde_a_array", "wde_w_array"):
        yield name, f"with use_tabulated_w {'true' if tabulated else 'false'}"
    if settings.get("dark_energy_model") in ("ppf", "DarkEnergyPPF") and settings.get("cs2") != 1:
        yield "cs2", "with dark_energy_model ppf"


def _lensing_is_linear(settings: Mapping[str, Any]) -> bool:
    if not settings.get("DoLensing", True):
        return True
    if "NonLinear" in settings:
        return settings["NonLinear"] in ("NonLinear_none", "NonLinear_pk", 0, 1)
    return not settings.get("nonlinear", settings.get("lens_potential_accuracy", True))


@lru_cache
def _vocabulary(classes: tuple[tuple[str, str], ...]) -> _Vocabulary:
    """Read the names off CAMB's own setters and fields, for this choice of its classes."""
    import camb

    params = camb.CAMBparams()
    try:
        params.set_classes(**dict(classes))
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB does not accept {dict(classes)}: {error}.") from error
    if not hasattr(params.DarkEnergy, "set_params"):
        raise InputError(f"CAMB cannot run with {dict(classes)}: try dark_energy_model fluid.")
    physical = [params.set_cosmology, params.Reion.set_extra_params]
    physical += [p.set_params for p in (params.DarkEnergy, params.InitPower, params.NonLinearModel)]
    technical = [params.set_accuracy, params.set_matter_power, params.set_for_lmax]
    technical += [params.Recomb.set_params]

    inputs = _arguments(physical)
    fields = dict(_fields(params))
    types = fields | {name: _type_of(each) for name, each in _arguments(technical).items()}
    types |= {name: _type_of(each) for name, each in inputs.items()}
    types |= dict.fromkeys(_CLASSES, str) | {"logA": float, "clamp": float, "theta_MC_100": float}
    types |= dict.fromkeys(("lmax", "k_per_logint", "min_l_logl_sampling"), int)
    del types["setter_H0"]  # a function

    dotted = [name for name in fields if "." in name]
    candidates = {*inputs, *dotted, "logA", "clamp", "theta_MC_100", "omnuh2"}
    numerical = {name for name in candidates if types.get(name) is float}
    types |= dict.fromkeys(WHOLE_NUMBERS & numerical, int)
    needed = {name for name, each in inputs.items() if each.default is each.empty}
    return _Vocabulary(types, numerical, needed)


def _arguments(setters: list[Any]) -> dict[str, inspect.Parameter]:
    found = (each for one in setters for each in inspect.signature(one).parameters.values())
    return {each.name: each for each in found if each.kind is not each.VAR_KEYWORD}


def _type_of(argument: inspect.Parameter) -> type:
    kinds: dict[type, type] = {bool: bool, str: str, tuple: list}
    return _OTHER_TYPES.get(argument.name) or kinds.get(type(argument.default), float)


def _fields(part: Any, prefix: str = "") -> Iterator[tuple[str, type]]:
    """Yield the dotted name and the type of every value in one of CAMB's structures."""
    for name, kind in part.get_all_fields():
        value = getattr(part, name)
        if hasattr(value, "get_all_fields"):
            yield from _fields(value, f"{prefix}{name}.")
        elif kind in (ctypes.c_bool, ctypes.c_int, ctypes.c_double):
            yield prefix + name, type(value)
        elif name in ("z_outputs", "InitialConditionVector"):
            yield prefix + name, list
