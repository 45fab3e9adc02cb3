"""CAMB's whole vocabulary against direct calls. Only backgrounds are computed, which are cheap."""

import camb
import numpy as np
import pytest

from qmlinfer import CAMB, InputError, Model, Normal, Uniform
from qmlinfer.theory.camb import DERIVED
from qmlinfer.theory.camb.derived import derive
from qmlinfer.theory.camb.parameters import arguments
from qmlinfer.theory.camb.vocabulary import _vocabulary

PLANCK = {"ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "ns": 0.9649, "mnu": 0.06}
PLANCK |= {"As": 1e-10 * np.exp(3.044), "lmax": 2500, "WantTransfer": True}
DISTANCES = {"H0": 70.0, "thetastar": 0.0104, "cosmomc_theta": 0.0104, "theta_MC_100": 1.04}
AXION = {"dark_energy_model": "AxionEffectiveFluid"}

# Settings and parameters; and, where it differs, the correct direct call.
CASES = [
    ({}, {"ombh2": 0.024, "omch2": 0.11, "omk": -0.02, "tau": 0.08, "Alens": 1.2}),
    ({}, {"mnu": 0.3, "nnu": 3.4, "TCMB": 2.8, "YHe": 0.28, "num_massive_neutrinos": 3}),
    ({}, {"meffsterile": 0.2, "nnu": 3.5, "standard_neutrino_neff": 3.046}),
    ({}, {"w": -0.9, "wa": 0.2, "cs2": 0.5}),
    ({}, {"zrei": 9.0, "deltazrei": 1.0, "max_zrei": 40}, {"tau": None}),
    ({}, {"As": 2e-9, "ns": 0.9, "nrun": 0.01, "nrunrun": 0.02, "pivot_scalar": 0.002}),
    ({"max_eta_k_tensor": 900}, {"r": 0.1, "nt": 0.2, "ntrun": 0.1, "pivot_tensor": 0.01}),
    ({}, {"logA": 3.1}, {"As": 1e-10 * np.exp(3.1)}),
    ({}, {"clamp": 1.9, "tau": 0.08}, {"As": 1.9e-9 * np.exp(0.16)}),
    ({}, {"omnuh2": 0.005}, {"mnu": None, "omnuh2_active": 0.005}),
    ({}, {"omnuh2": 0.0}, {"mnu": 0}),
    ({}, {"omnuh2_active": 0.005}, {"mnu": None}),
    ({"mnu": None}, {"omnuh2_active": 0.005}),
    ({"neutrino_hierarchy": "inverted"}, {"mnu": 0.12}),
    ({"dark_energy_model": "ppf"}, {"w": -0.8, "wa": -0.6}),
    (AXION, {"w_n": 0.5, "fde_zc": 0.05, "zc": 3500, "theta_i": 2.8}),
    ({"reionization_model": "ExpReionization"}, {"reion_redshift_complete": 6.2}),
    ({"recfast_approx_model": "planck"}, {}),
    ({"halofit_version": "mead2020_feedback"}, {"HMCode_logT_AGN": 8}),
    ({"halofit_version": "mead2020"}, {"HMCode_wiggle_max_fnu": 0.02}),
    ({"halofit_version": "mead"}, {"HMCode_A_baryon": 2.5, "HMCode_eta_baryon": 0.7}),
    ({"AccuracyBoost": 1.2, "kmax": 3, "nonlinear": False, "DoLensing": False}, {}),
    ({"redshifts": [0.5]}, {}, {"redshifts": [0.5, 0]}),
    # The extra_args of Cobaya's presets for Planck.
    (
        {
            "halofit_version": "mead",
            "bbn_predictor": "PArthENoPE_880.2_standard.dat",
            "lens_potential_accuracy": 1,
            "num_massive_neutrinos": 1,
            "nnu": 3.046,
            "theta_H0_range": [20, 100],
            "nt": None,
        },
        {},
    ),
]


class Reached(BaseException):
    pass


@pytest.fixture
def camb_params(monkeypatch):
    """Gives the CAMBparams with which a model's spectra would be computed."""

    def stop(params):
        raise Reached(params)

    def find(settings, params):
        with pytest.raises(Reached) as caught:
            Model(CAMB(**settings), params).spectra({}, 30)
        return caught.value.args[0]

    monkeypatch.setattr(camb, "get_transfer_functions", stop)
    return find


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: "+".join(case[0] | case[1]))
def test_every_name_gives_the_direct_calls_model(camb_params, case, distance):
    settings, params, *instead = case
    named = {distance: DISTANCES[distance]}
    ours = camb_params(settings, params | named)

    direct = PLANCK | settings | params | (instead[0] if instead else {})
    direct = {
        name: value for name, value in direct.items() if name not in ("logA", "clamp", "omnuh2")
    }
    named = {"cosmomc_theta": 1.04 / 100} if distance == "theta_MC_100" else named
    theirs = camb.set_params(**direct, **named)
    assert pytest.approx(theirs.H0, rel=1e-9) == ours.H0
    ours.H0 = theirs.H0
    assert str(ours).splitlines() == str(theirs).splitlines()


def test_the_cases_cover_every_parameter():
    tried = {name for case in CASES for name in case[1]} | set(DISTANCES)
    assert {name for name in _vocabulary(()).numerical if "." not in name} <= tried


def test_every_dotted_number_arrives_or_is_refused_by_name(camb_params):
    arrived = 0
    for name in sorted(name for name in _vocabulary(()).numerical if "." in name):
        part, field = name.split(".")
        value = 1.01 * getattr(getattr(camb.CAMBparams(), part), field)
        try:
            found = camb_params({}, {name: value})
        except InputError as error:
            assert name in str(error)
        else:
            assert getattr(getattr(found, part), field) == value
            arrived += 1
    assert arrived > 30


def test_theta_holds_for_what_camb_would_write_after_solving(camb_params):
    changed = {"Recomb.RECFAST_fudge": 1.5}

    def thetastar(params):
        return camb.get_background(params).get_derived_params()["thetastar"]

    assert thetastar(camb_params({}, {"thetastar": 0.0104} | changed)) == pytest.approx(1.04, 2e-5)
    assert abs(thetastar(camb.set_params(thetastar=0.0104, **PLANCK, **changed)) - 1.04) > 5e-4


def test_omnuh2_includes_the_sterile_neutrino(camb_params):
    found = camb_params({}, {"omnuh2": 0.004, "meffsterile": 0.2, "nnu": 3.5})
    assert found.omnuh2 == pytest.approx(0.004, rel=1e-6)


@pytest.mark.parametrize("settings", [{}, {"reionization_model": "ExpReionization"}])
@pytest.mark.parametrize("tau", [0.05, 0.2])
def test_the_optical_depth_is_recovered_from_zrei(settings, tau):
    given = PLANCK | settings | {"H0": 67, "tau": tau}
    zrei = camb.set_params(**given).get_zre()
    run = camb.get_background(camb.set_params(**given | {"tau": None, "zrei": zrei}))
    assert derive("tau", run) == pytest.approx(tau, abs=1e-4)
    assert derive("clamp", run) == pytest.approx(1e9 * PLANCK["As"] * np.exp(-2 * tau), rel=2e-4)


@pytest.mark.parametrize(
    ("settings", "params", "message"),
    [
        ({"omegam": 0.3}, {}, "omegam.*use omch2"),
        ({}, {"omegam": 0.3}, "omegam.*use omch2"),
        ({}, {"rdrag": 147}, "rdrag is derived"),
        ({"h": 0.7}, {}, "use H0"),
        ({"max_l": 20}, {}, "use lmax"),
        ({"set_cosmology": 1}, {}, "no parameter 'set_cosmology'"),
        ({"num_nu_massless": 3}, {}, "use nnu"),
        ({}, {"Reion.redshift": 9}, "use zrei"),
        ({}, {"Reion.optical_depth": 0.06}, "use tau"),
        ({}, {"DarkEnergy.w": -0.9}, "as w"),
        ({}, {"Reion.helium_redshfit": 3}, "Did you mean 'Reion.helium_redshift'"),
        ({}, {"Recomb.Nz": 900}, "give it as a CAMB setting"),
        ({}, {"mnu": 0.1, "omnuh2": 0.001}, "set the same"),
        ({}, {"num_massive_neutrinos": Uniform(1, 3)}, "whole number"),
        ({}, {"num_massive_neutrinos": 1.5}, "whole number"),
        ({}, {"mnu": Uniform(-2, -1)}, "mnu has a meaning only from 0"),
        ({}, {"HMCode_logT_AGN": 8}, "ignore HMCode_logT_AGN"),
        ({}, {"HMCode_A_baryon": 2}, "ignore HMCode_A_baryon"),
        ({"DoLensing": False}, {"Alens": 2}, "ignore Alens"),
        ({"WantTensors": False}, {"r": 0.1}, "ignore r"),
        ({"Reion.Reionization": False}, {"tau": 0.06}, "ignore tau"),
        ({"wde_a_array": [0.5, 1], "wde_w_array": [-1, -1]}, {}, "ignore wde_a_array"),
        ({"dark_energy_model": "ppf"}, {"cs2": 0.1}, "ignore cs2"),
        (AXION, {"w_n": 0.5}, "needs fde_zc, zc"),
        (AXION, {"w": -1}, "no parameter 'w'"),
        ({"DoLensing": "false"}, {}, "DoLensing must be true or false"),
        ({"AccuracyBoost": "2"}, {}, "AccuracyBoost must be a number"),
        ({"AccuracyBoost": 0}, {}, "AccuracyBoost must be positive"),
        ({"lmax": 1500.5}, {}, "lmax must be a whole number"),
        ({"WantTransfer": False}, {}, "WantTransfer cannot be False"),
        ({"neutrino_hierarchy": "Normal"}, {}, "neutrino_hierarchy cannot be 'Normal'"),
        ({"initial_power_model": "SplinedInitialPower"}, {}, "initial_power_model cannot"),
        ({"halofit_version": "mead2021", "kmax": 3}, {}, "accept halofit_version"),
        ({"bbn_predictor": "absent.dat"}, {}, "accept bbn_predictor"),
        ({"theta_H0_range": [40]}, {"thetastar": 0.0104}, "accept theta_H0_range"),
        ({"redshifts": ["now"]}, {}, "redshifts must be a list of numbers"),
        ({"derived": ["rdarg"]}, {}, "Did you mean 'rdrag'"),
    ],
)
def test_what_camb_would_misread_is_refused(settings, params, message):
    with pytest.raises(InputError, match=message):
        Model(CAMB(**settings), params)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mnu": -0.1}, "mnu cannot be negative"),
        ({"omnuh2": -1e-3}, "omnuh2 cannot be negative"),
        ({"meffsterile": -0.1}, "meffsterile cannot be negative"),
        ({"meffsterile": 0.1}, "needs nnu above"),
        ({"zrei": -1}, "zrei cannot be negative"),
        ({"cosmomc_theta": 0}, "cosmomc_theta must be positive"),
        ({"w": -0.9, "wa": -0.5}, "set dark_energy_model to ppf"),
        ({"ntrun": 0.1}, "ntrun set but"),
    ],
)
def test_values_without_meaning_are_rejected_with_the_cause(params, message):
    with pytest.raises(InputError, match=message):
        Model(CAMB(), {}).spectra(params, 30)


def test_the_plain_rules_for_dark_energy_are_cambs():
    model = Model(CAMB(), {"w": Uniform(-3, 1), "wa": Uniform(-3, 2)})
    points = np.random.default_rng(0).uniform(*model.bounds, (200, 2))
    points[:50, 1] = 0
    for (w, wa), allowed in zip(points, model.allows(points), strict=True):
        try:
            camb.dark_energy.DarkEnergyFluid().set_params(w=w, wa=wa)
        except camb.CAMBError:
            assert not allowed
        else:
            assert allowed


def test_a_range_ends_where_its_parameter_loses_its_meaning():
    assert Model(CAMB(), {"mnu": Normal(0.06, 0.2)}).ranges == {"mnu": (0, np.inf)}


def test_derived_parameters_are_plancks_and_never_inputs():
    theory = CAMB(derived=list(DERIVED), lmax=100, lens_potential_accuracy=0)
    model = Model(theory, {"zrei": Uniform(5, 10)})
    derived = model.predict(np.array([[7.67]]), 30).derived
    assert set(derived) == set(DERIVED) - {"zrei"}
    # Planck 2018 VI, table 2, TT,TE,EE+lowE+lensing.
    planck = {"omega_de": 0.6847, "omegamh2": 0.1430, "S8": 0.832, "s8omegamp25": 0.6078}
    planck |= {"age": 13.797, "rdrag": 147.09, "zstar": 1089.92, "thetastar": 0.0104110}
    planck |= {"A": 2.1, "clamp": 1.883, "zeq": 3402, "Y_p": 0.2467, "theta_MC_100": 1.04092}
    assert {name: derived[name][0] for name in planck} == pytest.approx(planck, rel=2e-3)
    assert CAMB().describe().keys() == {"name", "version", "settings"}


def test_clamp_sets_the_amplitude_through_tau():
    assert arguments({"clamp": 1.884, "tau": 0.08})["As"] == pytest.approx(1.884e-9 * np.exp(0.16))
    with pytest.raises(InputError, match="needs tau, not zrei"):
        CAMB().check(["clamp", "zrei"])
    with pytest.raises(InputError, match="the same quantity"):
        CAMB().check(["clamp", "logA"])
