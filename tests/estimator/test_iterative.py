"""The iterative engine against the exact one."""

import logging
import shutil
from pathlib import Path

import brute
import numpy as np
import pytest
from cases import make_case
from scipy.sparse.linalg import cg

import qmlinfer
from qmlinfer import ConvergenceError, Estimator, InputError
from qmlinfer.estimator.engines.iterative import (
    coarse,
    engine,
    preconditioner,
    probing,
    solver,
    statistics,
    workload,
)
from qmlinfer.sky.healpix import pixel_directions
from qmlinfer.sky.simulation import draw_alm, observe

TT = brute.toy_spectra(47, 1)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Problems this small would be solved whole, and never iterate."""
    monkeypatch.setattr(preconditioner, "_ALL_EXACT", 0)


def sky(spectra, nside, lmax, rms, mask=None, fwhm=None, seed=0, **options):
    """One sky for all seeds, with uneven noise."""
    rng, npix = np.random.default_rng(seed), 12 * nside**2
    obs = qmlinfer.Observation(
        np.zeros((len(rms), npix)),
        mask=brute.lopsided_mask(nside) if mask is None else mask,
        noise=qmlinfer.WhiteNoise(np.outer(rms, 1.5 + np.sin(np.arange(npix) * 5 / npix))),
        beam=np.append(qmlinfer.gaussian_beam(fwhm or 22000 / lmax, lmax), 0),
        **options,
    )
    alm = draw_alm(spectra, obs.fields, lmax, np.random.default_rng(99))
    return obs.with_maps(observe(obs, alm, rng))


def linear_fit(result, spectra):
    """The amplitude and tilt of each auto-spectrum, and the amplitude of TE, with their errors."""
    tilt = np.log(np.maximum(np.arange(result.lmax_signal + 1), 1) / 10)
    shapes = [{s: spectra[s]} for s in ("TT", "EE", "BB", "TE") if s in spectra]
    shapes += [{s: spectra[s][: len(tilt)] * tilt} for s in ("TT", "EE", "BB") if s in spectra]
    design = result.whitener @ np.transpose([result.mean(shape) for shape in shapes])
    cov = np.linalg.inv(design.T @ design)
    residual = result.whitener @ (result.y - result.mean(spectra))
    return cov @ design.T @ residual, np.sqrt(np.diag(cov))


def assert_agrees(obs, spectra, seeds, **options):
    exact = qmlinfer.compress(obs, spectra, engine="harmonic", **options)
    (best, sigma), scale = linear_fit(exact, spectra), np.sqrt(np.diag(exact.covariance))
    shifts, errors, quoted = [], [], []
    for seed in range(seeds):
        result = qmlinfer.compress(obs, spectra, engine="iterative", seed=seed, **options)
        found, error = linear_fit(result, spectra)
        np.testing.assert_allclose(error, sigma, rtol=0.03)
        shifts.append((found - best) / sigma)
        errors.append((result.y - result.mean(spectra) - exact.y + exact.mean(spectra)) / scale)
        assert result.diagnostics["solver_error"] <= 0.1
        assert result.diagnostics["monte_carlo_error"] <= 0.1
        assert result.diagnostics["map_chi2"] == pytest.approx(
            exact.diagnostics["map_chi2"], abs=0.5
        )
        assert np.linalg.eigvalsh(result.covariance / np.outer(scale, scale))[0] > 0
        quoted.append(result)
    assert np.sqrt(np.mean(np.square(shifts))) < 0.15
    return np.array(errors), quoted, scale


@pytest.mark.parametrize("rms", [3.0, 30.0])
def test_temperature_and_its_monte_carlo_error(rms):
    template = np.random.default_rng(7).standard_normal(3072)
    obs = sky(TT, 16, 47, [rms], templates=[template])
    obs = obs.with_maps(obs.maps + 1e4 + 300 * template)
    errors, results, scale = assert_agrees(obs, TT, 4, lmax=40, lmax_signal=47)
    added = np.array([np.diag(r.covariance - r.fisher) / scale**2 for r in results])
    assert np.sqrt(np.mean(errors**2) / added.mean()) == pytest.approx(1, abs=0.2)
    worst = np.mean([r.diagnostics["monte_carlo_error"] for r in results])
    correlation = results[0].fisher / np.outer(scale, scale)
    octaves = np.split(np.arange(39), [30])  # l = 2..31, and the rest
    amplitudes = [np.sqrt(added.mean(axis=0)[l].sum() / correlation[l].sum()) for l in octaves]
    assert max(amplitudes) == pytest.approx(worst, rel=0.25)


@pytest.mark.parametrize("rms", [[300.0], [300, 30, 30]])
def test_controls_remove_the_noise_of_an_uneven_sky_and_add_no_bias(rms, monkeypatch):
    monkeypatch.setattr(coarse, "_MODES", 150 * len(rms))  # else it leaves the controls no work
    spectra = brute.toy_spectra(31, len(rms))
    obs = sky(spectra, 16, 31, rms)
    errors, results, scale = assert_agrees(obs, spectra, 2, lmax=31)
    added = np.array([np.diag(r.covariance - r.fisher) / scale**2 for r in results])
    pulls = errors / np.sqrt(added)
    assert np.sqrt(np.mean(errors**2) / added.mean()) == pytest.approx(1, abs=0.25)
    assert abs(pulls.mean()) < 3.5 / np.sqrt(pulls.size)
    assert results[0].diagnostics["probes"] < 50  # one round

    monkeypatch.setattr(engine, "coarse_coupling", lambda channel, cov: None)
    monkeypatch.setattr(statistics, "_MODES_PER_CONTROL", np.inf)
    plain = qmlinfer.compress(obs, spectra, lmax=31, engine="iterative", accuracy=1)
    assert plain.diagnostics["monte_carlo_error"] > 3 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("rms", [[0.5, 0.5], [3, 1, 1]])
def test_polarisation(rms):
    spectra = brute.toy_spectra(18, len(rms))
    assert_agrees(sky(spectra, 8, 18, rms), spectra, 1, lmax=16, lmax_signal=18)


def test_a_fiducial_without_b_modes():
    spectra = {"EE": brute.toy_spectra(16)["EE"]}
    errors = assert_agrees(sky(spectra, 8, 16, [0.5, 0.5]), spectra, 1, lmax=16)[0]
    assert errors.std() < 0.12


@pytest.mark.parametrize("rms", [[3.0], [3.0, 1, 1]])
def test_cross_spectra(rms):
    lmax = 20 if len(rms) == 1 else 9
    spectra = brute.toy_spectra(lmax, len(rms))
    other = sky(spectra, 8, lmax, 4 * np.array(rms), brute.lopsided_mask(8, 0.1), 700, seed=1)
    errors = assert_agrees(sky(spectra, 8, lmax, rms), spectra, 1, lmax=lmax, cross=other)[0]
    assert errors.std() < 0.12


@pytest.mark.parametrize("whole", [0, 5000])
def test_a_sky_that_ends_far_above_the_noise(whole, monkeypatch):
    """Modes inside the mask then lie still at first, and a solve can seem to have converged."""
    monkeypatch.setattr(preconditioner, "_ALL_EXACT", whole)
    obs = sky(TT, 8, 20, [0.1], mask=qmlinfer.galactic_cut(8, 20), fwhm=1)
    errors, (result,), scale = assert_agrees(obs, TT, 1, lmax=14, lmax_signal=20)
    assert np.linalg.norm(errors) < 0.15
    np.testing.assert_allclose(np.diag(result.fisher), scale**2, rtol=0.05)


def test_a_small_patch_keeps_the_modes_that_it_can_measure(monkeypatch):
    monkeypatch.undo()
    obs = sky(TT, 8, 22, [10.0], mask=pixel_directions(8)[:, 0] > 0.7)
    exact = Estimator(obs, lmax=22, engine="harmonic")
    best, sigma = linear_fit(exact.compress(TT), TT)
    fast = Estimator(obs, lmax=22, engine="iterative")
    found, error = linear_fit(fast.compress(TT), TT)
    assert np.abs((found - best) / sigma).max() < 0.2
    np.testing.assert_allclose(error, sigma, rtol=0.03)

    results = fast.compress_many(TT, fast.simulate(TT, rng=0, size=400))
    assert 5 < results[0].dof < 15
    assert np.mean([r.chi2(TT) for r in results]) == pytest.approx(results[0].dof, rel=0.12)


@pytest.mark.parametrize("accuracy", [0.3, 0.01])
@pytest.mark.parametrize("rms", [0.3, 3.0])
def test_the_solver_error_is_no_more_than_stated(accuracy, rms):
    obs = sky(TT, 16, 40, [rms], fwhm=300)  # the hard case: far above the noise at lmax
    exact = Estimator(obs, lmax=40, engine="harmonic")
    fast = Estimator(obs, lmax=40, engine="iterative", accuracy=accuracy)
    alm = [each.filtered_alm(TT)[0, 0] for each in (exact, fast)]
    y = [np.add.reduceat(a**2, np.arange(41) ** 2)[2:] / 2 for a in alm]
    assert np.linalg.norm(exact.compress(TT).whitener @ (y[0] - y[1])) < accuracy


def test_filtered_map_and_many_maps():
    obs = sky(TT, 8, 20, [3.0])
    exact, fast = (Estimator(obs, lmax=20, engine=engine) for engine in ("harmonic", "iterative"))
    z = exact.filtered_map(TT)
    assert np.std(fast.filtered_map(TT) - z) < 0.01 * z.std()
    skies = qmlinfer.simulate(obs, TT, lmax=20, rng=0, size=2)
    (a, b), (c, d) = (each.compress_many(TT, skies) for each in (exact, fast))
    assert np.linalg.norm(a.whitener @ (a.y - b.y - c.y + d.y)) < 0.1


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 5)
    with pytest.raises(ConvergenceError, match="after 5 iterations"):
        qmlinfer.compress(sky(TT, 16, 40, [0.1]), TT, lmax=40, engine="iterative")


def test_what_it_cannot_do_is_refused():
    with pytest.raises(InputError, match="per-pixel noise"):
        Estimator(make_case(TT, 8, noise="dense").obs, lmax=8, engine="iterative")
    with pytest.raises(InputError, match="exact likelihood"):
        Estimator(make_case(TT, 8).obs, lmax=8, engine="iterative").log_likelihood(TT)


def test_a_new_fiducial_starts_from_the_old_solutions():
    obs, nearby = sky(TT, 16, 40, [1.0]), {"TT": 1.02 * TT["TT"]}
    estimator = Estimator(obs, lmax=40, engine="iterative")
    estimator.compress(TT)
    warm = estimator.compress(nearby)
    cold = qmlinfer.compress(obs, nearby, lmax=40, engine="iterative")
    assert warm.diagnostics["iterations"] < 0.5 * cold.diagnostics["iterations"]
    assert abs(np.sqrt(warm.chi2(TT)) - np.sqrt(cold.chi2(TT))) < 0.1


def test_an_interrupted_run_does_only_what_remains(tmp_path, monkeypatch):
    obs, options = sky(TT, 8, 20, [3.0]), {"lmax": 20, "engine": "iterative", "accuracy": 0.2}
    unbroken = qmlinfer.compress(obs, TT, **options)

    def interrupt(label, done, total):
        if done == 5:  # the map, and four probes
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qmlinfer.compress(obs, TT, checkpoint=tmp_path, progress=interrupt, **options)
    drawn, run = [], probing.Probing.run
    monkeypatch.setattr(probing.Probing, "run", lambda self: drawn.append(self) or run(self))
    resumed = qmlinfer.compress(obs, TT, checkpoint=tmp_path, **options)
    assert len(drawn) == unbroken.diagnostics["probes"] - 4
    assert np.array_equal(resumed.y, unbroken.y)
    assert np.array_equal(resumed.covariance, unbroken.covariance)

    # Probes of another experiment are not taken for this one's.
    noisier = sky(TT, 8, 20, [9.0])
    fresh = qmlinfer.compress(noisier, TT, **options)
    assert np.array_equal(qmlinfer.compress(noisier, TT, checkpoint=tmp_path, **options).y, fresh.y)


def test_a_checkpoint_of_format_version_1_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "probes-v1", tmp_path / "probes")
    ell = np.arange(6)
    spectra = {"TT": np.where(ell >= 2, 1000 / np.maximum(ell * (ell + 1), 1), 0.0)}
    obs = qmlinfer.Observation(
        5 * np.random.default_rng(0).standard_normal(48),
        mask=np.arange(48) >= 8,
        noise=qmlinfer.WhiteNoise(3.0),
        beam=qmlinfer.gaussian_beam(3000, 5),
    )
    starts, solve = [], solver.Solver.solve

    def spy(self, *args, start=None, **options):
        found = solve(self, *args, start=start, **options)
        starts.extend([(start.filtered, found.found.filtered)] if start else [])
        return found

    monkeypatch.setattr(solver.Solver, "solve", spy)
    result = qmlinfer.compress(obs, spectra, lmax=5, engine="iterative", checkpoint=folder)
    ((stored, solved),) = starts
    assert np.abs(stored - solved).max() < 0.01 * np.abs(solved).max()
    exact = qmlinfer.compress(obs, spectra, lmax=5)
    assert result.chi2(spectra) ** 0.5 == pytest.approx(exact.chi2(spectra) ** 0.5, abs=0.2)


def test_work_far_beyond_the_plan_is_announced_at_once(caplog, monkeypatch):
    monkeypatch.setattr(workload, "pair_seconds", lambda obs, lmax: 1.0)
    estimator = Estimator(sky(TT, 8, 20, [30.0], fwhm=1), lmax=20, engine="iterative")
    told = []

    def progress(label, done, total):
        told.append(caplog.text.count("This will take"))

    estimator._engine.progress = progress
    with caplog.at_level(logging.WARNING), pytest.warns(qmlinfer.QMLWarning):
        estimator.compress({"TT": 1e4 * TT["TT"]})
    assert "This will take about" in caplog.text and "add_rms" in caplog.text
    assert told[:4] == [0, 0, 0, 1]  # as soon as the map and one probe are done


@pytest.mark.parametrize("seed", range(4))
def test_the_least_energy_bounds_the_error_of_conjugate_gradients(seed):
    rng = np.random.default_rng(seed)
    values = np.geomspace(10.0 ** -rng.uniform(2, 4), 1, 300)
    target = rng.standard_normal(300)
    iterates = [np.zeros(300)]
    cg(np.diag(values), target, maxiter=40, callback=lambda x: iterates.append(x.copy()))
    residuals = target - values * np.array(iterates)
    energies = np.sum(residuals**2, axis=1)
    errors = np.sum(residuals**2 / values, axis=1)
    bounds = [solver._least_energy(list(energies[: i + 1])) / values[0] for i in range(41)]
    assert np.all(errors <= bounds)
    assert bounds[-1] < 0.3 * energies[-1] / values[0]
