"""Foreground and instrument parameters, through fits, forecasts and chains."""

import re
from dataclasses import replace
from functools import cache

import brute_many
import numpy as np
import pytest
import toys
from scipy.optimize import minimize

import qmlinfer
from qmlinfer import InputError, Model, Normal, QMLWarning, Uniform
from qmlinfer.estimator.result import digest_of
from qmlinfer.inference.fitting.fiducials import first_compression
from qmlinfer.inference.joint import skies_of
from qmlinfer.inference.terms import as_terms
from qmlinfer.sky.tracers import Tracer

ELL = np.arange(40)
SHAPE = np.where(ELL > 1, 1 / np.maximum(ELL * (ELL + 1), 1), 0)
QUICK = {"seed": 1, "ensembles": 2, "autocorrelations": 20, "r_minus_1": 0.1}
PRIORS = {
    "A": Uniform(0, 900, ref=200),
    "r": Uniform(-1, 4, ref=0.5),
    "BBdust": Uniform(0, 1e4, ref=800),
    "BBbetadust": Uniform(0.5, 3),
}


def cmb(params):
    return {"EE": params["A"] * SHAPE, "BB": (20 + 50 * params["r"]) * SHAPE}


def dusty(theory=cmb, **params):
    return Model(theory, PRIORS | params, foregrounds=["dust"])


@cache
def observed(count=3, lmax=9, **truth):
    """Polarised maps of the dusty model, from 100 to 353 GHz."""
    empty = {
        f"m{i}": qmlinfer.Observation(
            np.zeros((2, 192)),
            noise=qmlinfer.WhiteNoise(2.0 + i),
            mask=qmlinfer.galactic_cut(4, 10),
            beam=np.r_[qmlinfer.gaussian_beam(500, lmax), 0],
            frequency_ghz=ghz,
        )
        for i, ghz in enumerate(np.geomspace(100, 353, count))
    }
    spectra = dusty(**truth).spectra({}, lmax, maps=empty)
    sky = qmlinfer.simulate(empty, spectra, lmax=lmax, rng=3)
    return {name: obs.with_maps(sky[name]) for name, obs in empty.items()}


def estimator(count=3, **options):
    return qmlinfer.Estimator(observed(count), lmax=9, **options)


def by_hand(p, ghz, lmax):
    """The pairs' spectra from the manual's formulae, with the package's sky model unused."""
    u = 0.04799243 * np.r_[ghz, 353] / 2.7255
    nu = np.r_[ghz, 353]
    sed = nu ** (p["BBbetadust"] - 1) / np.expm1(u * 2.7255 / 19.6) * np.expm1(u) ** 2 / np.exp(u)
    sed = sed[:-1] / sed[-1]
    dust = p["BBdust"] * 2 * np.pi * SHAPE * (np.maximum(ELL, 1) / 80) ** -0.42
    turn = np.radians(2 * p["angle_c"])
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    mixing = [np.eye(2), p["cal_b"] * np.eye(2), rotation]
    spectra = {}
    for i, j in np.ndindex(3, 3):
        sky = [cmb(p)["EE"] + 2 * dust * sed[i] * sed[j], cmb(p)["BB"] + dust * sed[i] * sed[j]]
        seen = np.einsum("ax,xl,bx->abl", mixing[i], sky, mixing[j])[..., : lmax + 1]
        pair = f"{'abc'[i]}:{'abc'[j]}"
        spectra[f"EB:{pair}"] = seen[0, 1]
        if i <= j:
            spectra |= {f"EE:{pair}": seen[0, 0], f"BB:{pair}": seen[1, 1]}
    return spectra


def test_the_iterated_fit_is_the_exact_likelihoods_maximum_with_its_fisher_errors():
    ghz, lmax = [100, 200, 353], 5
    maps = {
        name: brute_many.make_map(
            lmax, stokes=2, seed=i, nside=2, rms=1 + i, fwhm=900 - 200 * i, frequency_ghz=ghz[i]
        )
        for i, name in enumerate("abc")
    }
    model = dusty(cal_b=Uniform(0.5, 1.5), angle_c=Uniform(-15, 15))
    problem = brute_many.Problem(maps, by_hand(model.reference, ghz, lmax), lmax)
    observations, x = problem.observations(seed=4)
    fit = qmlinfer.fit(qmlinfer.Estimator(observations, lmax=lmax), model, tolerance=1e-3)
    best, sigma = model.vector(fit.best_fit), np.array([*fit.sigma.values()])
    keys = [(name, l) for name in problem.spectra for l in range(2, lmax + 1)]
    p = np.array([problem.p(*key) for key in keys])

    def covariance(offset):
        spectra = by_hand(model.params(best + sigma * offset), ghz, lmax)
        return problem.noise + np.tensordot([spectra[name][l] for name, l in keys], p, 1)

    def cost(offset):
        cov = covariance(offset)
        return x @ np.linalg.solve(cov, x) + np.linalg.slogdet(cov)[1]

    found = minimize(cost, np.full(6, 0.2), method="SLSQP", tol=1e-9, bounds=[(-1, 1)] * 6)
    assert np.abs(found.x).max() < 3e-3
    slopes = [(covariance(step) - covariance(-step)) / 2e-3 for step in 1e-3 * np.eye(6)]
    turned = np.linalg.solve(covariance(0), slopes)
    fisher = np.einsum("aij,bji->ab", turned, turned) / 2
    np.testing.assert_allclose(np.diag(np.linalg.inv(fisher)) ** 0.5, 1, rtol=1e-3)
    expected = by_hand(fit.best_fit, ghz, lmax)
    np.testing.assert_allclose(fit.spectra["EB:a:c"], expected["EB:a:c"], rtol=1e-5)
    np.testing.assert_allclose(fit.spectra["EE"], cmb(fit.best_fit)["EE"][:6], rtol=1e-8)
    print(np.abs(found.x).max(), np.abs(np.diag(np.linalg.inv(fisher)) ** 0.5 - 1).max())


def test_fast_parameters_cost_no_call_of_the_theory():
    compression = first_compression(estimator(), dusty())
    theory = toys.Counted(cmb)
    model = dusty(theory, cal_m1=Normal(1, 0.1), birefringence=Uniform(-9, 9))
    assert model.fast == ["BBdust", "BBbetadust", "cal_m1", "birefringence"]
    theory.calls = 0
    qmlinfer.forecast(compression, model)
    assert theory.calls == 5
    model = dusty(theory, A=200, r=0.5)
    theory.calls = 0
    posterior = qmlinfer.Posterior(compression, model)
    assert len({*posterior([[700, 1.5], [800, 1.6]]), posterior([900, 1.5])}) == 3
    assert theory.calls == 1


@pytest.mark.slow
def test_simulations_leave_the_estimators_rows_as_they_were():
    plain = estimator(7)
    noises = plain.simulate({}, rng=1, size=10)
    each = [{name: stack[i] for name, stack in noises.items()} for i in range(10)]
    simulated = qmlinfer.SimulatedEstimator(plain, each, use="bias")
    assert first_compression(simulated, dusty()).directions is not None
    assert plain.layout.directions is None
    assert first_compression(simulated, dusty(delta_dust=Uniform(0.5, 1))).directions is None


def test_many_maps_are_summed_with_no_loss():
    many = estimator(7, bands=4)
    model = dusty()
    summed = qmlinfer.fit(many, model)
    assert summed.compression.directions.shape == (3, 7)
    assert many.layout.directions is None
    whole = qmlinfer.fit(estimator(7, bands=4, directions=np.eye(7)), model)
    for name, sigma in whole.sigma.items():
        assert summed.best_fit[name] == pytest.approx(whole.best_fit[name], abs=0.03 * sigma)
        assert summed.sigma[name] == pytest.approx(sigma, rel=0.02)
    assert qmlinfer.forecast(many, model, at=summed.best_fit).sigma == pytest.approx(
        summed.sigma, rel=0.02
    )


def test_bands_count_all_their_modes():
    model = dusty(r=0.5)
    single, banded = (qmlinfer.fit(estimator(bands=width), model) for width in (None, 2))
    assert banded.modes["A"] == pytest.approx(single.modes["A"], rel=0.25)


@pytest.mark.parametrize(
    ("free", "named"),
    [
        (["cal_m0", "cal_m1", "cal_m2"], "^A, .*BBdust, cal_m0, cal_m1 and cal_m2 are degenerate"),
        (["birefringence", "angle_m0", "angle_m1", "angle_m2"], "^birefringence, angle_m0, .* deg"),
    ],
)
def test_a_degeneracy_is_named(free, named):
    wide = {name: Uniform(0.5, 1.5) if "cal" in name else Uniform(-30, 30) for name in free}
    # Dust is not turned by birefringence, and would tell it from the angles.
    model = dusty(**wide) if "cal_m0" in free else Model(cmb, {"A": PRIORS["A"], "r": 0} | wide)
    with pytest.warns(QMLWarning) as caught:
        qmlinfer.forecast(first_compression(estimator(), model), model)
    assert re.search(named, str(caught[0].message))


def test_a_miscalibrated_map_is_named_by_the_poor_fit():
    maps = observed(cal_m0=1.6)
    with pytest.warns(QMLWarning) as caught:
        qmlinfer.fit(qmlinfer.Estimator(maps, lmax=9), dusty(BBbetadust=1.59))
    assert any("poor" in str(w.message) and "worst in EE:m0:" in str(w.message) for w in caught)
    fit = qmlinfer.fit(qmlinfer.Estimator(maps, lmax=9), dusty(cal_m0=Uniform(0.5, 2)))
    assert fit.best_fit["cal_m0"] == pytest.approx(1.6, abs=3 * fit.sigma["cal_m0"])


@pytest.mark.filterwarnings("ignore:the chi-squared is a poor guide")
@pytest.mark.parametrize(
    ("kind", "surrogate"),
    [
        (qmlinfer.ChiSquared, True),
        pytest.param(qmlinfer.HamimecheLewis, False, marks=pytest.mark.slow),
    ],
)
def test_a_chain_matches_the_grid_and_resumes(kind, surrogate, tmp_path):
    model = dusty(r=0.5, BBbetadust=1.59)
    fit = qmlinfer.fit(estimator(), model)
    likelihood = kind(fit.compression)
    options = QUICK | {"start": fit, "surrogate": surrogate, "checkpoint": tmp_path / "chain.h5"}
    with pytest.warns(QMLWarning, match="not converged"):
        qmlinfer.sample(likelihood, model, max_steps=21, **options)
    chain = qmlinfer.sample(likelihood, model, **options)
    unbroken = qmlinfer.sample(likelihood, model, **options | {"checkpoint": None})
    np.testing.assert_array_equal(chain.samples, unbroken.samples)
    posterior = qmlinfer.Posterior(likelihood, model)
    mean, sigma = toys.grid_moments(posterior, [(50, 500), (300, 1800)], 50)
    assert np.all(np.abs(chain.points.mean(axis=0) - mean) < 0.1 * sigma)
    np.testing.assert_allclose(chain.points.std(axis=0), sigma, rtol=0.06)
    other = Model(
        cmb, PRIORS | {"r": 0.5, "BBbetadust": 1.59, "BBsync": 0}, foregrounds=["dust", "sync"]
    )
    with pytest.raises(InputError, match="foregrounds"):
        qmlinfer.sample(likelihood, other, **options)


def test_a_function_keeps_the_instrument_parameters_that_it_reads():
    def own(p):
        return {"TT": toys.SHAPE * p["a"] / p.get("A_planck", 1) ** 2}

    data = toys.full_sky({"TT": toys.SHAPE}, 60)
    for theory, fast in (own, []), (lambda p: {"TT": toys.SHAPE * p["a"]}, ["A_planck"]):
        model = Model(theory, {"a": Uniform(0, 3), "A_planck": 1.1})
        assert model.sky_names == fast
        assert qmlinfer.fit(data, model).best_fit["a"] == pytest.approx(1.21)


def test_misplaced_parameters_are_refused_before_any_work():
    def haze(ghz, ell, n, A=1.0):
        return 1.0, {"TT": A * ell**n}

    for theory, params in (qmlinfer.SachsWolfe(), {"n": 1}), (cmb, {"A": 1, "r": 0}):
        with pytest.raises(InputError, match="of both the theory and a foreground"):
            Model(theory, params, foregrounds=[haze])
    with pytest.raises(InputError, match="Add dust to `foregrounds`"):
        Model(cmb, PRIORS)
    for model, message in [
        (dusty(cal_m7=1), "names no map"),
        (dusty(TTdust=1), "needs maps of temperature"),
        (Model(cmb, PRIORS, foregrounds=["dust", "sync"]), "needs BBsync"),
    ]:
        with pytest.raises(InputError, match=message):
            qmlinfer.fit(estimator(), model)
    with pytest.raises(InputError, match="no map would hold the foreground dust"):
        qmlinfer.fit(qmlinfer.Estimator(observed()["m0"], lmax=9), dusty())


@pytest.mark.slow
def test_calibration_and_reweighting_take_foregrounds(tmp_path):
    model = dusty(r=0.5, BBbetadust=1.59)
    options = {
        "seed": 2,
        "skies": 12,
        "likelihoods": ["chi2", "hamimeche_lewis"],
        "surrogate": True,
    }
    result = qmlinfer.calibrate(estimator(2), model, checkpoint=tmp_path, **options)
    estimates = result.estimates["hamimeche_lewis"]
    pulls = (estimates.mean - model.vector()) / estimates.sigma
    assert np.all(np.abs(pulls.mean(axis=0)) < 1)
    assert np.all(np.abs(pulls.std(axis=0) - 1) < 0.55)

    fit = qmlinfer.fit(joint := estimator(2), model)
    chain = qmlinfer.sample(qmlinfer.HamimecheLewis(fit.compression), model, start=fit, **QUICK)
    exact = qmlinfer.ExactLikelihood(joint, fit.compression)
    again = qmlinfer.reweight(chain, exact, model, samples=200)
    assert again.diagnostics["reweighting"]["efficiency"] > 0.9


def test_an_unsettled_and_poor_fit_suggests_decorrelation():
    maps = observed()
    spoilt = qmlinfer.Estimator(maps | {"m2": maps["m2"].with_maps(maps["m2"].maps[::-1])}, lmax=9)
    for data, suggested in (spoilt, True), (estimator(), False):
        with pytest.warns(QMLWarning) as caught:
            qmlinfer.fit(data, dusty(), max_rounds=1)
        (message,) = (str(w.message) for w in caught if "fiducial did not" in str(w.message))
        assert message.endswith("a prior on delta_dust.") == suggested


def test_the_same_y_with_other_bandpasses_or_simulations_is_other_data(tmp_path):
    first = first_compression(estimator(), dusty())
    first.save(tmp_path / "first.h5")
    assert digest_of(qmlinfer.load(tmp_path / "first.h5")) == digest_of(first)
    moved = replace(first, tracers=first.tracers | {"m0": Tracer(qmlinfer.Bandpass(90))})
    simulated = replace(first, covariance=2 * first.covariance, settings={"simulations": 900})
    for other in moved, simulated:
        assert digest_of(other) != digest_of(first)
        assert qmlinfer.ChiSquared(other).identity() != qmlinfer.ChiSquared(first).identity()


def test_a_map_with_a_frequency_but_no_name_is_said_to_be_taken_as_clean():
    unnamed = qmlinfer.Estimator(observed(2)["m1"], lmax=9)
    with pytest.warns(QMLWarning, match="the map of lone has a frequency but no name"):
        skies_of(as_terms([estimator(), qmlinfer.Term(unnamed, name="lone")]), dusty())
