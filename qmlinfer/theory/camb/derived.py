"""The derived parameters that a run of CAMB gives at little cost, under Cobaya's names."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def _tau(run: Any) -> float:
    from scipy.integrate import trapezoid

    reionization = run.Params.Reion
    if not reionization.Reionization:
        return 0.0
    if reionization.use_optical_depth:
        return float(reionization.optical_depth)
    # CAMB keeps no optical depth if it was given the redshift: tau = integral of opacity dz / H.
    z = np.expm1(np.linspace(0, np.log(300), 3000))
    history = run.get_background_redshift_evolution(z, ["x_e", "opacity"])
    # As in CAMB's own tau, the electrons left over from recombination do not count.
    start = np.argmin(history["x_e"])
    reionized = 1 - history["x_e"][start] / history["x_e"]
    rate = reionized * history["opacity"] / run.h_of_z(z)
    return float(trapezoid(rate[:start], z[:start]))


def _helium_nucleons(run: Any) -> float:
    from camb import bbn

    return float(bbn.yhe_to_ypBBN(run.Params.YHe))


def _deuterium(run: Any) -> float:
    from camb import constants

    params = run.Params
    baryons = params.ombh2 * (constants.COBE_CMBTemp / params.TCMB) ** 3
    return float(run.bbn_predictor.DH(baryons, params.N_eff - constants.default_nnu))


def _thermal(name: str, factor: float = 1) -> Callable[[Any], float]:
    return lambda run: factor * run.get_derived_params()[name]


def _sigma8(run: Any) -> float:
    return float(run.get_sigma8_0())


def _amplitude(run: Any) -> float:
    return float(run.Params.InitPower.As)


# Each name's LaTeX label, and its value given CAMB's results.
_TABLE: dict[str, tuple[str, Callable[[Any], float]]] = {
    "H0": ("H_0", lambda run: run.Params.H0),
    "h": ("h", lambda run: run.Params.h),
    "omegam": (r"\Omega_\mathrm{m}", lambda run: run.Params.omegam),
    "omegab": (r"\Omega_\mathrm{b}", lambda run: run.Params.omegab),
    "omegac": (r"\Omega_\mathrm{c}", lambda run: run.Params.omegac),
    "omeganu": (r"\Omega_\nu", lambda run: run.Params.omeganu),
    "omega_de": (r"\Omega_\Lambda", lambda run: run.omega_de),
    "omegamh2": (r"\Omega_\mathrm{m} h^2", lambda run: run.Params.omegam * run.Params.h**2),
    "omegamh3": (r"\Omega_\mathrm{m} h^3", lambda run: run.Params.omegam * run.Params.h**3),
    "omnuh2": (r"\Omega_\nu h^2", lambda run: run.Params.omnuh2),
    "YHe": (r"Y_\mathrm{P}", lambda run: run.Params.YHe),
    "Y_p": (r"Y_P^\mathrm{BBN}", _helium_nucleons),
    "DH": (r"\mathrm{D}/\mathrm{H}", _deuterium),
    "DHBBN": (r"10^5 \mathrm{D}/\mathrm{H}", lambda run: 1e5 * _deuterium(run)),
    "tau": (r"\tau", _tau),
    "zrei": (r"z_\mathrm{re}", lambda run: run.Params.Reion.redshift),
    "As": (r"A_\mathrm{s}", _amplitude),
    "A": (r"10^9 A_\mathrm{s}", lambda run: 1e9 * _amplitude(run)),
    "logA": (r"\ln(10^{10} A_\mathrm{s})", lambda run: math.log(1e10 * _amplitude(run))),
    "clamp": (
        r"10^9 A_\mathrm{s} e^{-2\tau}",
        lambda run: 1e9 * _amplitude(run) * math.exp(-2 * _tau(run)),
    ),
    "sigma8": (r"\sigma_8", _sigma8),
    "S8": ("S_8", lambda run: _sigma8(run) * (run.Params.omegam / 0.3) ** 0.5),
    "s8h5": (r"\sigma_8/h^{0.5}", lambda run: _sigma8(run) / run.Params.h**0.5),
    "s8omegamp5": (
        r"\sigma_8 \Omega_\mathrm{m}^{0.5}",
        lambda run: _sigma8(run) * run.Params.omegam**0.5,
    ),
    "s8omegamp25": (
        r"\sigma_8 \Omega_\mathrm{m}^{0.25}",
        lambda run: _sigma8(run) * run.Params.omegam**0.25,
    ),
    "cosmomc_theta": (r"\theta_\mathrm{MC}", lambda run: run.cosmomc_theta()),
    "theta_MC_100": (r"100\theta_\mathrm{MC}", lambda run: 100 * run.cosmomc_theta()),
    # CAMB reports 100 times the angle that it takes as input under the same name.
    "thetastar": (r"\theta_*", _thermal("thetastar", 0.01)),
    "age": (r"\mathrm{Age}/\mathrm{Gyr}", _thermal("age")),
    "zstar": ("z_*", _thermal("zstar")),
    "rstar": ("r_*", _thermal("rstar")),
    "DAstar": (r"D_\mathrm{M}(z_*)/\mathrm{Gpc}", _thermal("DAstar")),
    "zdrag": (r"z_\mathrm{drag}", _thermal("zdrag")),
    "rdrag": (r"r_\mathrm{drag}", _thermal("rdrag")),
    "kd": (r"k_\mathrm{D}", _thermal("kd")),
    "thetad": (r"100\theta_\mathrm{D}", _thermal("thetad")),
    "zeq": (r"z_\mathrm{eq}", _thermal("zeq")),
    "keq": (r"k_\mathrm{eq}", _thermal("keq")),
    "thetaeq": (r"100\theta_\mathrm{eq}", _thermal("thetaeq")),
    "thetarseq": (r"100\theta_\mathrm{s,eq}", _thermal("thetarseq")),
}

#: Every derived parameter that `CAMB` can give, with its LaTeX label.
DERIVED: Mapping[str, str] = {name: label for name, (label, _) in _TABLE.items()}
ALWAYS = ("H0", "sigma8", "omegam", "clamp")


def derive(name: str, run: Any) -> float:
    """Return one derived parameter of a ``camb.CAMBdata`` whose spectra have been computed."""
    return float(_TABLE[name][1](run))
