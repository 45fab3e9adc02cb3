"""The noise bias and covariance from users' simulations."""

from functools import partial

import brute
import healpy as hp
import numpy as np
import pytest
from brute_many import foreground_sky, make_map

import qmlinfer
from qmlinfer import Estimator, HamimecheLewis, InputError, QMLWarning
from qmlinfer.estimator import simulations as module
from qmlinfer.estimator.simulations import SimulatedEstimator

LMAX = 10
ELL = np.maximum(np.arange(LMAX + 1), 1)
SHAPE = 30.0 / ELL**2 * (np.arange(LMAX + 1) >= 2)
SKY = {"TT": SHAPE}
RMS = 3.0

# These skies have no power above it.
pytestmark = pytest.mark.filterwarnings("ignore:lmax_signal = ")


def observation(noise):
    mask = brute.lopsided_mask(4)
    return qmlinfer.Observation(np.zeros(192), mask=mask, noise=noise, pixel_window=False)


def true_noise():
    """30% more rms than the model has, and correlated between neighbours."""
    vectors = np.transpose(hp.pix2vec(4, np.arange(192)))
    return (1.3 * RMS) ** 2 * (0.8 * np.eye(192) + 0.2 * np.exp(15 * (vectors @ vectors.T - 1)))


def noise_maps(count, seed=1):
    white = np.random.default_rng(seed).standard_normal((count, 1, 192))
    return white @ np.linalg.cholesky(true_noise()).T


def skies(count, seed):
    quiet = observation(qmlinfer.WhiteNoise(1e-6))
    return qmlinfer.simulate(quiet, SKY, lmax=LMAX, rng=seed, size=count) + noise_maps(
        count, seed + 1
    )


def estimator(**options):
    obs = observation(qmlinfer.WhiteNoise(RMS)).with_maps(skies(1, 50)[0])
    return Estimator(obs, lmax=LMAX, **{"bands": 3} | options)


def calibration(compressions):
    """Return the bias of the best amplitude in sigma, and the 68% and 95% intervals' coverage."""
    gains = np.linspace(0, 4, 401)
    likelihood = HamimecheLewis(compressions[0])
    grid = {"TT": gains[:, None] * SHAPE}
    values = np.array([likelihood.with_y(each.y)(grid) for each in compressions])
    best = gains[values.argmax(axis=1)]
    drop = 2 * (values.max(axis=1) - values[:, 100])
    return (best.mean() - 1) / best.std(), np.mean(drop < 1), np.mean(drop < 3.84)


@pytest.mark.filterwarnings("ignore:x.T C.-1 x per degree")
@pytest.mark.parametrize("signal", [False, True])
def test_simulations_mend_a_wrong_and_correlated_noise_model(signal):
    data = skies(1000, 10)
    wrong = calibration(estimator().compress_many(SKY, data))
    given = (skies(500, 20), SKY) if signal else (noise_maps(500), None)
    simulated = SimulatedEstimator(estimator(), given[0], spectra=given[1])
    bias, inner, outer = calibration(simulated.compress_many(SKY, data))
    assert wrong[0] > 1 and wrong[2] < 0.7
    assert abs(bias) < 0.12
    assert inner == pytest.approx(0.683, abs=0.045)
    assert outer == pytest.approx(0.95, abs=0.025)


@pytest.mark.filterwarnings("ignore:x.T C.-1 x per degree")
def test_the_bias_and_covariance_are_the_moments_of_y():
    maps = skies(40, 20)
    plain = estimator().compress(SKY)
    y = np.array([each.y for each in estimator().compress_many(SKY, maps)])
    scatter = np.cov(y.T)
    excess = y.mean(axis=0) - plain.mean(SKY)
    for use, shift, covariance in [
        ("both", excess, scatter * (1 + 1 / 40)),
        ("bias", excess, plain.covariance + scatter / 40),
        ("covariance", 0, scatter),
    ]:
        found = SimulatedEstimator(estimator(), maps, spectra=SKY, use=use).compress(SKY)
        np.testing.assert_allclose(found.y, plain.y - shift)
        np.testing.assert_allclose(found.noise_bias, plain.noise_bias + shift)
        np.testing.assert_allclose(found.covariance, covariance)
        assert found.settings.get("simulations") == (None if use == "bias" else 40)


@pytest.mark.parametrize(
    "options",
    [{}, {"channels": "cross"}, {"directions": [1, 1]}, {"remove_below": 0}, {"pair": True}],
)
def test_the_models_own_noise_gives_back_its_moments(options):
    maps = {n: make_map(4, stokes=1, seed=i, nside=2, rms=30).obs for i, n in enumerate("ab")}
    sky = {name: cl + 300 for name, cl in foreground_sky(("a", "b"), 4, 1).items()}
    if "pair" in options:
        sky = {"TT": sky["TT:a:a"]}
        plain = Estimator(maps["a"], cross=maps["b"].with_maps(np.ones(48)), lmax=4, bands=3)
        noise = list(zip(*plain.simulate({}, rng=1, size=300), strict=True))
    else:
        plain = Estimator(maps, lmax=4, bands=3, **options)
        stacks = plain.simulate({}, rng=1, size=300)
        noise = [{name: stacks[name][i] for name in stacks} for i in range(300)]
    data = plain.simulate(sky, rng=2, size=9)
    expected = plain.compress_many(sky, data)[0]
    found = SimulatedEstimator(plain, noise).compress_many(sky, data)[0]
    white = expected.whitener
    assert np.abs(white @ (found.y - expected.y)).max() < 3.5 / 300**0.5
    assert np.abs(white @ found.covariance @ white.T - np.eye(len(white))).max() < 0.35


def test_fit_iterates_the_fiducial_through_the_simulations():
    model = qmlinfer.Model(lambda p: {"TT": p["A"] * SHAPE}, {"A": qmlinfer.Uniform(0, 9)})
    simulated = SimulatedEstimator(estimator(), noise_maps(60))
    fit = qmlinfer.fit(simulated, model)
    assert fit.converged and len(fit.rounds) > 1
    assert fit.compression.settings["simulations"] == 60
    assert abs(fit.best_fit["A"] - 1) < 3 * fit.sigma["A"]
    with pytest.raises(InputError, match="cannot use simulations"):
        qmlinfer.ExactLikelihood(simulated, fit.compression)


@pytest.mark.slow
def test_files_functions_and_workers_change_nothing(tmp_path, monkeypatch):
    maps = noise_maps(40)
    expected = SimulatedEstimator(estimator(), maps).compress(SKY)
    hp.write_map(tmp_path / "0.fits", maps[0, 0] / 1e6, column_units="K", dtype=float)
    lazy = [tmp_path / "0.fits", *(partial(np.copy, each) for each in maps[1:])]
    monkeypatch.setattr(module, "_LARGEST_BATCH", 7)
    with qmlinfer.executor(2) as pool:
        found = SimulatedEstimator(estimator(), lazy, executor=pool).compress(SKY)
    np.testing.assert_allclose(found.y, expected.y, rtol=1e-10)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-10)


def test_a_broken_run_resumes_and_changed_maps_are_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_LARGEST_BATCH", 10)
    maps = list(noise_maps(40))
    expected = SimulatedEstimator(estimator(), maps).compress(SKY)

    def run(entries):
        return SimulatedEstimator(estimator(), entries, checkpoint=tmp_path).compress(SKY)

    with pytest.raises(InputError, match=r"in simulation 25, .*shape"):
        run([*maps[:25], np.zeros(48), *maps[26:]])
    done = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    assert len(done) == 2
    assert np.array_equal(run(maps).covariance, expected.covariance)
    assert all(path.stat().st_ino == inode for path, inode in done.items())
    assert not np.allclose(run([2 * maps[0], *maps[1:]]).y, expected.y)
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize(
    ("maps", "options", "message"),
    [
        (noise_maps(5), {}, "at least 6, and 35"),
        (noise_maps(5), {"use": "bias"}, "at least 10"),
        (noise_maps(20)[[*range(20), 3]], {}, "3 and 20 are the same"),
        (noise_maps(20).reshape(10, 2, 1, 192), {}, "holds 2 skies"),
        (noise_maps(20) * np.nan, {}, "in simulation 0, .*non-finite"),
        (["missing.fits"] * 20, {}, "in simulation 0, .*missing.fits"),
        ("noise_*.fits", {}, "must be a list"),
        (iter([]), {}, "must be a list"),
        ([], {"use": "all"}, "bias, covariance or both"),
    ],
)
def test_bad_simulations_are_refused(maps, options, message):
    with pytest.raises(InputError, match=message):
        SimulatedEstimator(estimator(), maps, **options).compress(SKY)


def test_the_simulations_bias_is_not_taken_off_skies_of_the_noise_model():
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": qmlinfer.Uniform(1, 50)})
    with pytest.raises(InputError, match="cannot test simulations"):
        qmlinfer.calibrate(SimulatedEstimator(estimator(), noise_maps(20)), model, seed=0)


@pytest.mark.parametrize(
    ("maps", "spectra", "message"),
    [
        (noise_maps(12), None, "scatter up to 20% more"),
        (noise_maps(40) / 1e6, None, "times that of the simulations"),
        (skies(40, 20), {"TT": 2 * SHAPE}, "more than 20% from the fiducial"),
    ],
)
def test_doubtful_simulations_draw_a_warning(maps, spectra, message):
    with pytest.warns(QMLWarning):
        result = SimulatedEstimator(estimator(), maps, spectra=spectra).compress(SKY)
    assert message in result.warnings[-1]


@pytest.mark.slow
def test_the_iterative_engine_agrees_with_an_exact_one():
    found, expected = (
        SimulatedEstimator(estimator(engine=engine), noise_maps(200)).compress(SKY)
        for engine in ("iterative", "pixel")
    )
    white = expected.whitener
    shift = (found.y - found.mean(SKY)) - (expected.y - expected.mean(SKY))
    assert np.abs(white @ shift).max() < 3 / 200**0.5
    np.testing.assert_allclose(white @ found.covariance @ white.T, np.eye(3), atol=0.05)
