"""The shortcuts of CAMB's runs: where they are taken, and that they leave the spectra right."""

import camb
import numpy as np
import pytest

from qmlinfer import CAMB, Model, Normal, Uniform
from qmlinfer.inference.accuracy import Accuracy
from qmlinfer.theory.camb import runs, shortcuts, theory
from qmlinfer.theory.camb.runs import Run

TAU = {"tau": Uniform(0, 0.8), "logA": Uniform(2, 4)}


@pytest.fixture
def requests(monkeypatch):
    """Gives the arguments of each run that a model would ask of CAMB for one point."""
    asked = []

    def note(named, lmax, derived, transfers_at=None):
        asked.append(named)
        return Run(np.ones((4, lmax + 1)), np.ones((4, lmax + 1)), dict.fromkeys(derived, 1.0))

    def find(model, tau=0.07, lmax=100):
        model.spectra({"tau": tau}, lmax)
        return asked

    monkeypatch.setattr(theory, "run_camb", note)
    return find


@pytest.mark.parametrize(
    ("settings", "params", "level", "lmax"),
    [
        ({}, {}, 0, 100),
        ({}, {}, 1, 1500),
        ({}, {}, 2, 1500),
        *(({}, {name: Normal(CAMB.defaults[name], 1)}, 2, 100) for name in ("w", "omk", "mnu")),
        ({}, {"w": -0.9, "wa": 0.1}, 2, 100),
        ({}, {"Alens": 1.2}, 2, 100),
        ({}, {"mnu": 0.3}, 2, 100),
        ({"reionization_model": "ExpReionization"}, {}, 2, 100),
        ({"dark_energy_model": "ppf"}, {}, 2, 100),
        ({"AccuracyBoost": 2}, {}, 2, 100),
    ],
)
def test_other_models_take_no_shortcut(requests, settings, params, level, lmax):
    model = Model(CAMB(**settings), TAU | params).at_accuracy(Accuracy(level))
    asked = requests(model, lmax=lmax)
    assert {named["tau"] for named in asked} <= {0.07, 0.0544}
    assert not any("Accuracy.IntTolBoost" in named for named in asked)


def test_tau_is_interpolated_unless_it_is_below_the_grid(requests):
    model = Model(CAMB(), TAU | {"mnu": 0.06})
    assert 0.07 not in {named["tau"] for named in requests(model)}
    assert 0.005 in {named["tau"] for named in requests(model, tau=0.005)}


def test_tau_is_run_itself_if_a_node_is_beyond_camb(requests, monkeypatch):
    run = theory.run_camb

    def limited(named, *others):
        if named["tau"] > 0.7:
            raise theory.RejectedError("too early")
        return run(named, *others)

    monkeypatch.setattr(theory, "run_camb", limited)
    assert 0.69 in {named["tau"] for named in requests(Model(CAMB(), TAU), tau=0.69)}


def test_a_chain_finds_the_accurate_run_of_its_fit(requests):
    model = Model(CAMB(), TAU)
    for level in (1, 2, 1, 2):
        asked = requests(model.at_accuracy(Accuracy(level, {"tau": 0.06})))
    assert [named.get("AccuracyBoost") for named in asked if named["lmax"] > 1000] == [None, 1.5]


@pytest.mark.parametrize("tau", [0.011, 0.0544, 0.0571, 0.3])
def test_interpolation_follows_a_smooth_function_and_keeps_constants(tau):
    def run_at(tau):
        return Run(np.exp([-2 * tau]), np.array([tau**2]), {"tau": tau, "H0": 67.36})

    found = shortcuts.across_tau(run_at, tau)
    assert found.scalar == pytest.approx(np.exp(-2 * tau), rel=1e-5)
    assert found.tensor == pytest.approx(tau**2, rel=1e-4)
    assert found.derived == {"tau": pytest.approx(tau, rel=1e-5), "H0": 67.36}


@pytest.mark.slow
def test_spectra_between_the_nodes_of_tau_match_a_direct_call():
    model = Model(CAMB(), TAU | {"ns": Uniform(0.8, 1.2), "r": Uniform(0, 1)})
    tau = 0.0544 * np.exp(0.25)
    spectra, derived, _ = model.predict(np.array([[tau, 3.14, 0.975, 0.01]]), 300)

    planck = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12}
    moved = {"tau": tau, "As": 1e-10 * np.exp(3.14), "ns": 0.975, "r": 0.01}
    accuracy = {"lmax": 2500, "max_eta_k_tensor": 3000, "WantTransfer": True}
    run = camb.get_results(camb.set_params(**planck, **moved, **accuracy))
    tt, ee, bb, te = run.get_total_cls(300, CMB_unit="muK", raw_cl=True).T
    np.testing.assert_allclose(spectra["TT"][0], tt, rtol=3e-4)
    # With the anchor's non-linear correction as it is, BB would be off by 0.6%.
    np.testing.assert_allclose(spectra["BB"][0, 40:], bb[40:], rtol=1.5e-3)
    assert np.all(np.abs(spectra["TE"][0] - te) <= 2e-3 * np.sqrt(tt * ee))
    # The reionization bump is what varies most between nodes: judge it by cosmic variance.
    ell = np.arange(2, 301)
    for name, true in ("EE", ee), ("BB", bb):
        assert np.sum((ell + 0.5) * (spectra[name][0, 2:] / true[2:] - 1) ** 2) < 0.1**2
    assert derived["sigma8"][0] == pytest.approx(run.get_sigma8_0(), rel=1e-4)


@pytest.mark.slow
def test_spectra_on_shared_transfer_functions_match_a_direct_call():
    free = {"omch2": Uniform(0.1, 0.2), "logA": Uniform(2, 4), "ns": Uniform(0.8, 1.2)}
    spectra, derived, _ = Model(CAMB(), free).predict(np.array([[0.1205, 3.09, 0.975]]), 1000)

    planck = {"H0": 67.36, "ombh2": 0.02237, "tau": 0.0544}
    moved = {"omch2": 0.1205, "As": 1e-10 * np.exp(3.09), "ns": 0.975}
    run = camb.get_results(camb.set_params(**planck, **moved, lmax=2500, WantTransfer=True))
    tt, ee, bb, _ = run.get_total_cls(1000, CMB_unit="muK", raw_cl=True).T
    np.testing.assert_allclose(spectra["TT"][0], tt, rtol=3e-4)
    np.testing.assert_allclose(spectra["EE"][0, 50:], ee[50:], rtol=6e-4)
    np.testing.assert_allclose(spectra["BB"][0, :500], bb[:500], rtol=1.5e-3)
    assert derived["sigma8"][0] == pytest.approx(run.get_sigma8_0(), rel=1e-4)


@pytest.mark.slow
def test_a_quick_run_does_not_depend_on_what_the_process_ran_before():
    def quick():
        runs._run.cache_clear()
        return runs.run_camb(named, 100, (), named).scalar

    named = {"H0": 68.0, "lmax": 1000} | shortcuts.COARSE
    camb.free_global_memory()  # as in a new worker
    first = quick()
    camb.free_global_memory()  # which must leave the kept transfer functions usable
    np.testing.assert_array_equal(quick(), first)
    runs.run_camb({"H0": 68.0, "lmax": 2500, "lens_potential_accuracy": 2}, 100, ())
    runs._kept_transfers.cache_clear()
    np.testing.assert_array_equal(quick(), first)
