import re

import camb
import numpy as np
import pytest
import toys

import qmlinfer
from qmlinfer import CAMB, Model, Uniform
from qmlinfer.inference.fitting.rejections import rejected_regions

PRIMORDIAL = {"logA": Uniform(2, 4), "ns": Uniform(0.8, 1.2), "r": Uniform(0, 1)}


def test_reused_transfers_match_a_fresh_and_more_accurate_run(monkeypatch):
    model = Model(CAMB(), PRIMORDIAL)
    plain = model.spectra({}, 64)
    monkeypatch.delattr(camb, "get_transfer_functions")
    spectra, derived, _ = model.predict(np.array([[3.07, 0.97, 0.01], [3.044, 0.9649, 0]]), 64)
    np.testing.assert_array_equal(spectra["BB"][1], plain["BB"])

    amplitude = 1e-10 * np.exp(3.07)
    cosmology = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544}
    accuracy = {"lmax": 2000, "lens_potential_accuracy": 2, "WantTransfer": True}
    run = camb.get_results(camb.set_params(As=amplitude, ns=0.97, r=0.01, **cosmology, **accuracy))
    ell = np.arange(2, 65)
    dl = run.get_cmb_power_spectra(lmax=64, spectra=["total"])["total"][2:].T
    tt, ee, bb, te = dl * 2.7255e6**2 * 2 * np.pi / ell / (ell + 1)
    np.testing.assert_allclose(spectra["TT"][0, 2:], tt, rtol=1e-3)
    np.testing.assert_allclose(spectra["EE"][0, 2:], ee, rtol=2e-3)
    np.testing.assert_allclose(spectra["BB"][0, 2:], bb, rtol=0.015)
    assert np.max(np.abs(spectra["TE"][0, 2:] - te) / np.sqrt(tt * ee)) < 1e-3
    expected = [67.36, run.get_sigma8_0(), 0.3152, 1e9 * amplitude * np.exp(-2 * 0.0544)]
    found = [derived[name][0] for name in ("H0", "sigma8", "omegam", "clamp")]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_theta_sets_h0_and_the_defaults_are_plancks(data_dir):
    linear = CAMB(lmax=1000, lens_potential_accuracy=0)  # four times quicker, and good to 0.1%
    model = Model(linear, {"theta_MC_100": Uniform(1, 1.1)})
    spectra, derived, _ = model.predict(model.vector()[None], 1000)
    assert derived["H0"] == pytest.approx(67.36, abs=0.05)
    table = np.loadtxt(next(data_dir.glob("planck/*minimum-theory*")), skiprows=1)[:999]
    ell = table[:, 0]
    dl = spectra["TT"][0, 2:] * ell * (ell + 1) / 2 / np.pi
    np.testing.assert_allclose(dl, table[:, 1], rtol=0.005)


def test_only_a_model_that_cannot_reuse_transfers_is_slow():
    assert not Model(CAMB(), PRIMORDIAL | {"tau": 0.06}).slow
    assert Model(CAMB(), PRIMORDIAL | {"tau": Uniform(0.01, 0.1)}).slow


def test_rejected_points_have_zero_probability_and_are_counted():
    model = Model(CAMB(), {"theta_MC_100": Uniform(1, 5), "tau": Uniform(-1, 1)})
    posterior = qmlinfer.Posterior(toys.full_sky({"TT": toys.SHAPE}, 60), model)
    assert posterior([[3, 0.05], [1.04, -0.01], [9, 0.05]]).tolist() == [-np.inf] * 3
    assert posterior.rejected == 2
    with pytest.raises(qmlinfer.InputError, match="No solution for H0"):
        model.spectra({"theta_MC_100": 3}, 60)


@pytest.mark.parametrize(
    ("settings", "params", "message"),
    [
        ({}, {"n_s": 1}, "Did you mean 'ns'"),
        ({}, {"omega_cdm": 0.1}, "Did you mean 'omch2'"),
        ({}, {"Yhe": 0.25}, "Did you mean 'YHe'"),
        ({"AcuracyBoost": 2}, {}, "Did you mean 'AccuracyBoost'"),
        ({"dark_energy_model": "nonsense"}, {}, "does not accept"),
        ({}, {"H0": 70, "thetastar": 0.0104}, "H0 and thetastar set the same"),
        ({"As": 2e-9}, {"logA": 3}, "logA and As set the same"),
        ({"mnu": 0.1}, {"mnu": 0.2}, "both a setting"),
        ({}, {"AccuracyBoost": 2}, "give it as a CAMB setting"),
        ({}, {"InitPower.nrun": 0.1}, "as nrun"),
    ],
)
def test_mistaken_names_are_refused(settings, params, message):
    with pytest.raises(qmlinfer.InputError, match=message):
        Model(CAMB(**settings), params)


def test_cambs_less_usual_names_are_accepted():
    theory = CAMB(dark_energy_model="ppf", pivot_scalar=0.002, lmax=2000, DoLensing=False)
    assert Model(theory, {"w": Uniform(-2, 0), "YHe": 0.25}).reference == {"w": -1, "YHe": 0.25}


def direct(last, **changes):
    """Return the spectra of a plain call of CAMB, at its own default accuracy."""
    planck = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "ns": 0.9649}
    params = camb.set_params(**planck | {"As": 1e-10 * np.exp(3.044), "lmax": 2500} | changes)
    cl = camb.get_results(params).get_total_cls(last, CMB_unit="muK", raw_cl=True)
    return dict(zip(("TT", "EE", "BB", "TE"), cl.T, strict=True))


@pytest.mark.slow
def test_an_accurate_run_corrects_rough_ones_away_from_it():
    priors = {"omch2": Uniform(0.1, 0.14), "tau": Uniform(0.02, 0.1)}
    model = Model(CAMB(), priors | {"thetastar": 0.010411})
    ours = model.spectra({"omch2": 0.123, "tau": 0.07}, 500)
    true = direct(500, omch2=0.123, tau=0.07, H0=None, thetastar=0.010411)
    for name in ("TT", "EE", "BB"):  # uncorrected, BB is off by 1.5%
        np.testing.assert_allclose(ours[name], true[name], rtol=1e-3)
    assert np.all(np.abs(ours["TE"] - true["TE"]) <= 1e-3 * np.sqrt(true["TT"] * true["EE"]))


@pytest.mark.slow
def test_deep_b_modes_give_the_true_amplitude_from_a_distant_reference():
    compression = toys.full_sky({"BB": direct(200)["BB"]}, 200)
    priors = {"logA": Uniform(2, 4, ref=2.8)}
    fit = qmlinfer.fit(compression, Model(CAMB(), priors))
    assert abs(fit.best_fit["logA"] - 3.044) < 0.1 * fit.sigma["logA"]
    assert fit.accuracy.error < 0.1
    assert fit.accuracy.anchor["logA"] == pytest.approx(3.044, abs=2 * fit.sigma["logA"])


@pytest.mark.slow
def test_a_users_low_accuracy_is_kept_and_its_error_reported():
    settings = {"lmax": 1000, "lens_potential_accuracy": 1}
    model = Model(CAMB(**settings), {"logA": Uniform(2, 4)})
    spectra = model.spectra({}, 200)
    np.testing.assert_allclose(spectra["BB"], direct(200, **settings)["BB"], rtol=1e-4)
    with pytest.warns(qmlinfer.QMLWarning, match=r"reach 1\.. sigma.*lens_potential_accuracy"):
        qmlinfer.fit(toys.full_sky({"BB": spectra["BB"]}, 200), model)


def test_a_fit_reports_the_dark_energy_that_the_fluid_cannot_have():
    model = Model(CAMB(), {"w": Uniform(-3, 1), "wa": Uniform(-3, 2)})
    found = rejected_regions(model, np.array([-1, 0]), np.eye(2), 30)
    (message,) = [each for each in found if "set dark_energy_model to ppf" in each]
    # Of the priors' area of 20, w + wa > 0 takes 4.5, and the fluid is left with 2.
    assert float(re.search(r"about (\d+)%", message)[1]) == pytest.approx(67.5, abs=7)
