"""From named values to a ``camb.CAMBparams``, and the values for which there is none."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...errors import InputError
from ..base import RejectedError
from .vocabulary import GROUPS, USUAL

# CAMB lets values beyond these through, and then treats them as zero or returns nonsense.
_POSITIVE = ("ombh2", "H0", "thetastar", "cosmomc_theta", "theta_MC_100", "As", "TCMB", "deltazrei",
             "max_zrei", "pivot_scalar", "pivot_tensor", "standard_neutrino_neff",
             "clamp")  # fmt: skip
_NOT_NEGATIVE = ("omch2", "tau", "zrei", "mnu", "omnuh2", "omnuh2_active", "meffsterile", "nnu",
                 "num_massive_neutrinos", "cs2", "YHe")  # fmt: skip
LIMITS = dict.fromkeys([*_POSITIVE, *_NOT_NEGATIVE], (0.0, math.inf)) | {"YHe": (0.0, 1.0)}

_THETAS = ("thetastar", "cosmomc_theta")


def objections(given: Mapping[str, Any]) -> Iterator[tuple[Any, str]]:
    """Yield whether each rule is broken, and the rule. The values may be arrays of points."""
    for name in _POSITIVE:
        yield given.get(name, 1) <= 0, f"{name} must be positive"
    for name in _NOT_NEGATIVE:
        yield given.get(name, 0) < 0, f"{name} cannot be negative"
    yield given.get("YHe", 0) >= 1, "YHe must be below 1"
    highest = given.get("max_zrei", given.get("Reion.max_redshift", 50))
    yield given.get("zrei", 0) > highest, "zrei cannot exceed max_zrei"

    sterile = given.get("meffsterile", 0) > 0
    no_extra = given.get("nnu", 3.044) <= given.get("standard_neutrino_neff", 3.044)
    yield sterile & no_extra, "meffsterile needs nnu above its standard value"

    today = given.get("w", -1)
    change = given.get("wa", 0)
    yield today + change > 0, "w + wa cannot be positive"
    if given.get("dark_energy_model", "fluid") in ("fluid", "DarkEnergyFluid"):
        phantom = np.minimum(today, today + change) < -1 - 1e-6
        yield (
            phantom & (change != 0),
            "the fluid model of dark energy cannot take w(a) crossing or below -1 unless wa = 0; "
            "set dark_energy_model to ppf",
        )


def arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values under the names of ``camb.set_params``, with Planck's for those missing."""
    for broken, rule in objections(given):
        if broken:
            raise RejectedError(rule)
    unnamed = [group[0] for group in GROUPS if not given.keys() & group]
    found: dict[str, Any] = {name: USUAL[name].value for name in unnamed} | dict(given)
    if "logA" in found:
        found["As"] = 1e-10 * math.exp(min(found.pop("logA"), 100))
    if "clamp" in found:
        found["As"] = 1e-9 * found.pop("clamp") * math.exp(2 * min(found["tau"], 50))
    if "theta_MC_100" in found:
        found["cosmomc_theta"] = found.pop("theta_MC_100") / 100
    if "omnuh2" in found:
        # As a field it would be written over neutrinos whose number and masses were set without it.
        found["omnuh2_active"] = found.pop("omnuh2") - _sterile_density(found)
        if found["omnuh2_active"] < 0:
            raise RejectedError("omnuh2 cannot be less than the share of meffsterile in it")
    if "omnuh2_active" in found:
        found["mnu"] = None
    if "redshifts" in found:
        found["redshifts"] = sorted({*found["redshifts"], 0}, reverse=True)  # sigma8 is today's
    # A parameter is always a float, which CAMB's whole-number fields refuse.
    return {name: _whole_if_possible(value) for name, value in found.items()}


def build(named: Mapping[str, Any]) -> Any:
    """Return ``camb.set_params(**named)``, but with H0 solved for theta once all else is set.

    CAMB solves first and writes the dotted names after, so those that move the sound horizon
    would leave the model at another theta than the one asked for.
    """
    import camb

    theta = next((name for name in _THETAS if name in named), None)
    if theta is None:
        return camb.set_params(**named)
    others = {name: value for name, value in named.items() if name != theta}
    params = camb.set_params(H0=USUAL["H0"].value, **others)
    search = {name: named[name] for name in ["theta_H0_range"] if name in named}
    params.set_H0_for_theta(named[theta], cosmomc_approx=theta == "cosmomc_theta", **search)
    return params


def try_background(named: Mapping[str, Any]) -> None:
    """Raise `RejectedError` if CAMB would, as far as that shows without perturbations."""
    import camb

    with rejecting():
        params = build(named)
        camb.CAMBdata().calc_background_no_thermo(params, do_reion=True)
    if params.DoLensing and params.scalar_power(0.05) > 2e-8:
        raise RejectedError("CAMB cannot lens a primordial amplitude above 2e-8")


def require_workable(named: Mapping[str, Any], suspects: Mapping[str, Any]) -> None:
    """Refuse the one of the `suspects` without which CAMB could take these arguments."""
    if not (error := _failure(named)):
        return
    for name, value in suspects.items():
        if not _failure({key: named[key] for key in named if key != name}):
            raise InputError(f"CAMB does not accept {name} = {value!r}: {error}") from error
    raise InputError(f"CAMB does not accept {dict(suspects)}: {error}") from error


@contextmanager
def rejecting() -> Iterator[None]:
    """Turn CAMB's complaints about a point into `RejectedError`."""
    from camb.baseconfig import CAMBError, CAMBFortranError, CAMBValueError

    try:
        yield
    except (CAMBError, CAMBValueError, CAMBFortranError) as error:
        raise RejectedError(f"CAMB says: {' '.join(str(error).split())}") from error


def _failure(named: Mapping[str, Any]) -> Exception | None:
    """Return what goes wrong in setting CAMB up, other than its rejecting this one point."""
    from camb.baseconfig import CAMBError

    try:
        build(named)
    except CAMBError:
        pass
    except Exception as error:  # CAMB's setters raise whatever their libraries do
        return error
    return None


def _sterile_density(given: Mapping[str, Any]) -> float:
    from camb import constants

    cooling = constants.COBE_CMBTemp / given.get("TCMB", constants.COBE_CMBTemp)
    return float(given.get("meffsterile", 0) / (constants.neutrino_mass_fac * cooling**3))


def _whole_if_possible(value: Any) -> Any:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**31
    return int(value) if whole else value
