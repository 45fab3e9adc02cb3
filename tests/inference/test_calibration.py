import json
import logging
from functools import cache

import low_ell
import numpy as np
import pytest
import toys

import qmlinfer
from qmlinfer import plots
from qmlinfer.inference.calibration import trials
from qmlinfer.inference.calibration.coverage import Estimates
from qmlinfer.inference.calibration.skies import Skies

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")

KINDS = ("chi2", "hamimeche_lewis", "exact")
TRUTH = {"logA": 0.3, "n": 0.2}


@cache
def small(**options):
    options = {"likelihoods": KINDS, "surrogate": False} | options
    estimator = low_ell.estimator()
    return qmlinfer.calibrate(estimator, low_ell.model(), skies=10, truth=TRUTH, seed=5, **options)


def maps(count):
    return Skies(low_ell.estimator(), low_ell.power_law(TRUTH), 5).maps(range(count))


def assert_close(found, index, mean, sigma):
    assert np.abs((found.mean[index] - mean) / sigma).max() < 0.06
    assert np.abs(found.sigma[index] / sigma - 1).max() < 0.06


def test_each_exact_posterior_matches_a_brute_force_grid():
    for index, sky in enumerate(maps(4)):
        assert_close(small().estimates["exact"], index, *low_ell.brute_moments(sky, 40))


@pytest.mark.parametrize("fiducial", ["iterated", "truth"])
def test_each_sky_is_fitted_as_a_real_run_would(fiducial):
    model, result = low_ell.model(), small(fiducial=fiducial, likelihoods=KINDS[:2])
    for index, sky in enumerate(maps(3)):
        estimator = qmlinfer.Estimator(low_ell.case().obs.with_maps(sky), lmax=low_ell.LMAX)
        compression = estimator.compress(low_ell.power_law(TRUTH))
        if fiducial == "iterated":
            compression = qmlinfer.fit(estimator, model).compression
        for name, kind in zip(KINDS, [qmlinfer.ChiSquared, qmlinfer.HamimecheLewis], strict=False):
            posterior = qmlinfer.Posterior(kind(compression), model)
            assert_close(
                result.estimates[name], index, *toys.grid_moments(posterior, low_ell.LIMITS, 50)
            )


def test_any_executor_gives_the_same_result():
    with qmlinfer.executor(2) as executor:
        parallel = small.__wrapped__(executor=executor)
    for kind in KINDS:
        for first, second in zip(parallel.estimates[kind], small().estimates[kind], strict=True):
            np.testing.assert_allclose(first, second, rtol=1e-6)


def test_a_surrogate_spares_the_theory_and_changes_nothing():
    theory, options = toys.Counted(low_ell.power_law), {"skies": 10, "truth": TRUTH, "seed": 5}
    result = qmlinfer.calibrate(
        low_ell.estimator(), low_ell.model(theory), likelihoods="exact", surrogate=True, **options
    )
    assert theory.calls < 150
    assert result.settings["surrogate"]["error"] < 0.05
    direct = small().estimates["exact"]
    assert_close(result.estimates["exact"], slice(None), direct.mean, direct.sigma)


def test_a_surrogate_is_extended_into_tails_that_it_would_cut_off(monkeypatch):
    def saturating(params):  # so the posteriors reach far beyond the Fisher forecast
        return low_ell.power_law({"logA": np.arcsinh(3 * params["a"]) / 3, "n": 0})

    def mean_limit(surrogate):
        model = qmlinfer.Model(saturating, {"a": qmlinfer.Uniform(0, 8, ref=0)})
        options = {"likelihoods": KINDS[1], "fiducial": "truth", "skies": 40, "seed": 3}
        result = qmlinfer.calibrate(low_ell.estimator(), model, surrogate=surrogate, **options)
        return result.estimates[KINDS[1]].intervals[:, 1, 0, 1].mean()

    # With the usual number of points, their own noise in such tails is 10%.
    monkeypatch.setattr(trials, "_EFFECTIVE", 1500)
    direct = mean_limit(False)
    assert mean_limit(True) == pytest.approx(direct, rel=0.05)
    monkeypatch.setattr(trials, "_EXTENSIONS", 0)
    with pytest.warns(qmlinfer.QMLWarning, match="far tails"):
        assert mean_limit(True) != pytest.approx(direct, rel=0.15)


def test_a_theory_that_no_polynomial_follows_is_an_error():
    def rough(params):
        return low_ell.power_law({"logA": params["logA"] + (np.sin(300 * params["n"])), "n": 0})

    model = low_ell.model(lambda p: rough(p) if abs(p["n"]) > 0.01 else low_ell.power_law(p))
    with pytest.raises(qmlinfer.ConvergenceError, match="surrogate is still off"):
        qmlinfer.calibrate(low_ell.estimator(), model, skies=10, seed=0, surrogate=True)


def test_a_linear_parameter_at_the_true_fiducial_is_calibrated_for_cross_spectra():
    obs = low_ell.case().obs
    estimator = low_ell.estimator(cross=obs.with_maps(2 * obs.maps))
    shape = low_ell.power_law({"logA": 0, "n": 0})["TT"]
    model = qmlinfer.Model(lambda p: {"TT": p["gain"] * shape}, {"gain": qmlinfer.Uniform(-20, 22)})
    options = {"fiducial": "truth", "select": {"lmin": 3}, "surrogate": False}
    result = qmlinfer.calibrate(estimator, model, skies=600, seed=1, **options)
    found = result.statistics("chi2", "gain")
    for key, nominal in {"bias": 0, "scatter": 1, "coverage68": 0.68, "coverage95": 0.95}.items():
        assert abs(found[key].value - nominal) < 3 * found[key].error
    expected = qmlinfer.forecast(estimator, model, select=options["select"]).sigma["gain"]
    assert found["sigma"].value == pytest.approx(expected, rel=0.01)


def test_a_coarse_posterior_is_noticed():
    def thin_ring(params):
        radius = np.hypot(params["logA"], params["n"])
        return low_ell.power_law({"logA": np.clip(3000 * (radius - 1.5), -9, 9), "n": 0})

    model = low_ell.model(thin_ring)
    options = {"truth": {"logA": 1.5}, "fiducial": "truth", "surrogate": False}
    with pytest.warns(qmlinfer.QMLWarning, match="too coarse") as caught:
        result = qmlinfer.calibrate(
            low_ell.estimator(),
            model,
            skies=10,
            seed=0,
            max_points=2048,
            likelihoods="hamimeche_lewis",
            **options,
        )
    assert result.warnings[-1] == str(caught[-1].message)


def test_progress_is_reported_and_the_rounds_are_not(caplog):
    calls = []
    with caplog.at_level(logging.INFO, "qmlinfer"):
        small.__wrapped__(likelihoods="chi2", progress=lambda *call: calls.append(call))
    assert ("Fitting skies", 10, 10) in calls
    assert "Round" not in caplog.text


def test_statistics_and_their_errors_on_known_estimates():
    count = 4000
    mean = np.random.default_rng(0).normal(3.5, 3, (count, 1))
    intervals = mean[:, None, :, None] + 2 * np.array([[[-1, 1]], [[-2, 2]]])
    found = Estimates(mean, np.full((count, 1), 2), intervals, np.ones(count))
    result = qmlinfer.Calibration(
        truth={"x": 3}, labels={"x": "x"}, estimates={"chi2": found}, settings={}, warnings=[]
    ).statistics("chi2", "x")
    expected = {
        "bias": (0.25, 1.5 / count**0.5),
        "scatter": (1.5, 1.5 / (2 * count) ** 0.5),
        "coverage68": (0.489, 0.5 / count**0.5),
        "coverage95": (0.811, 0.39 / count**0.5),
    }
    for key, (value, error) in expected.items():
        assert result[key].value == pytest.approx(value, abs=3 * error)
        assert result[key].error == pytest.approx(error, rel=0.1)


def test_the_table_the_file_and_the_figure(tmp_path):
    result, path = small(), tmp_path / "calibration.json"
    assert len(result.summary().splitlines()) == 1 + 2 * 3
    result.save(path)
    assert qmlinfer.load_calibration(path).summary() == result.summary()
    record = json.loads(path.read_text())
    assert record["statistics"]["exact"]["logA"]["bias"]["value"] == pytest.approx(
        result.statistics("exact", "logA")["bias"].value
    )
    path.write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(qmlinfer.InputError, match="Upgrade"):
        qmlinfer.load_calibration(path)

    figure = plots.coverage(result)
    plots.save(figure, tmp_path / "calibration.png")
    assert [axes.get_title() for axes in figure.axes[::2]] == ["$logA$ = 0.3", "$n$ = 0.2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihoods": "hl"}, "choose one or more"),
        ({"fiducial": "best"}, "'iterated' or 'truth'"),
        ({"skies": 2}, "skies must be"),
        ({"skies": 10**9}, "memory"),
        ({"truth": {"logA": 50}}, "lies outside"),
        ({"truth": {"loga": 1}}, "Did you mean 'logA'"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(qmlinfer.InputError, match=message):
        qmlinfer.calibrate(low_ell.estimator(), low_ell.model(), seed=0, **options)
