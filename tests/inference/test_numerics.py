"""Theories that are noisy, inaccurate or undefined in part of the priors."""

import copy
import json
import zlib

import h5py
import numpy as np
import pytest
import toys
from astropy import units
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qmlinfer
from qmlinfer import InputError, Model, Normal, QMLWarning, SachsWolfe, Uniform
from qmlinfer.theory.base import RejectedError, Theory

QUICK = {"seed": 1, "ensembles": 2, "autocorrelations": 15, "r_minus_1": 0.1}


def noisy(size):
    """Return the linear theory, with a fractional error that is new at every point."""

    def theory(params):
        rng = np.random.default_rng(zlib.crc32(repr(sorted(params.items())).encode()))
        return {"TT": toys.linear(params)["TT"] * (1 + size * rng.standard_normal(61))}

    return theory


def rounded(params):
    return toys.linear({name: round(value, 2) for name, value in params.items()})


@pytest.mark.parametrize("size", [1e-5, 3e-4, 2e-3])
def test_errors_and_the_best_fit_survive_noise(size):
    compression, model = toys.linear_problem(noisy(size))
    mean, covariance = toys.linear_posterior(compression)
    sigma = np.sqrt(np.diag(covariance))
    fit = qmlinfer.fit(compression, model)
    assert fit.converged
    assert np.all(np.abs(model.vector(fit.best_fit) - mean) < 0.3 * sigma)
    for result in fit, qmlinfer.forecast(compression, model):
        np.testing.assert_allclose(list(result.sigma.values()), sigma, rtol=0.05)


def test_a_step_that_is_lost_in_rounding_is_lengthened():
    compression, model = toys.linear_problem(rounded)
    sigma = np.sqrt(np.diag(toys.linear_posterior(compression)[1]))
    found = qmlinfer.forecast(compression, model, at={"a": 1.003, "b": 0.101}).sigma
    np.testing.assert_allclose(list(found.values()), sigma, rtol=0.1)


def test_noise_that_no_step_outgrows_is_reported():
    with pytest.warns(QMLWarning, match="not smooth in"):
        qmlinfer.forecast(*toys.linear_problem(noisy(0.2)))


@pytest.mark.slow
def test_a_surrogate_is_not_blamed_for_the_theorys_noise():
    compression, model = toys.linear_problem(noisy(1.5e-3))
    chain = qmlinfer.sample(compression, model, surrogate=True, **QUICK)
    record = chain.diagnostics["surrogate"]
    # A fractional noise e is e sqrt(sum of l + 1/2) sigma, and twice that in chi^2.
    assert record["chi2_noise"] == pytest.approx(0.13, rel=0.4)
    assert record["chi2_error_rms"] > 0.1
    mean, covariance = toys.linear_posterior(compression)
    assert np.all(np.abs(chain.points.mean(axis=0) - mean) < 0.15 * np.sqrt(np.diag(covariance)))


class Approximate(Theory):
    """The linear theory, too high by an error that falls with the level and near the anchor."""

    errors = (3e-2, 1e-2, 1e-3, 1e-4)
    level, finest = 1, 3

    def __init__(self, scale=1.0, ceiling=3):
        self.scale, self.ceiling, self.yardsticks = scale, ceiling, []

    def check(self, names):
        pass

    def describe(self):
        return {"scale": self.scale}

    def prepared(self, reference, free):
        return self.anchored(1, reference)

    def anchored(self, level, anchor):
        theory = copy.copy(self)
        theory.level, theory.anchor = level, anchor
        return theory

    def held_back(self, level, lmax):
        return ["ceiling"] if level > self.ceiling else []

    def compute(self, params, lmax):
        error = self.errors[min(self.level, self.ceiling)]
        error += 0.02 * abs(params["a"] - self.anchor["a"])
        return {"TT": toys.linear(params)["TT"] * (1 + self.scale * error)}

    def yardstick(self, params, lmax, level):
        self.yardsticks.append(level)
        return {"TT": toys.linear(params)["TT"] * (1 + self.scale * self.errors[level])}

    def error_bound(self, level, lmax, *, anchored):
        return {"TT": self.scale * (self.errors[level] + 0.02 * (not anchored))}


def bias(compression, point):
    mean, covariance = toys.linear_posterior(compression)
    return np.sqrt((point - mean) @ np.linalg.solve(covariance, point - mean))


@pytest.mark.parametrize(
    ("scale", "level", "moved", "yardsticks"),
    [(0.01, 1, False, []), (0.15, 1, True, [1]), (1, 2, True, [2]), (4, 3, True, [1, 2, 3])],
)
def test_the_theory_is_made_as_accurate_as_the_data_need(scale, level, moved, yardsticks):
    theory = Approximate(scale)
    compression, model = toys.linear_problem(theory, a=Uniform(0, 3, ref=1.8))
    fit = qmlinfer.fit(compression, model)
    assert (fit.accuracy.level, bool(fit.accuracy.anchor)) == (level, moved)
    assert theory.yardsticks[: len(yardsticks) + 1] in (yardsticks, [*yardsticks, level])
    assert bias(compression, model.vector(fit.best_fit)) < 0.1
    assert fit.accuracy.error < 0.1
    assert "numerical error" in fit.summary()


def test_a_setting_that_spoils_the_accuracy_is_named():
    compression, model = toys.linear_problem(Approximate(ceiling=1))
    with pytest.warns(QMLWarning, match="may reach 0.3. sigma. Remove ceiling"):
        fit = qmlinfer.fit(compression, model)
    assert bias(compression, model.vector(fit.best_fit)) == pytest.approx(0.4, abs=0.06)


def test_a_saved_fit_and_its_chain_keep_the_accuracy(tmp_path):
    compression, model = toys.linear_problem(Approximate())
    qmlinfer.fit(compression, model).save(tmp_path / "fit.json")
    fit = qmlinfer.load_fit(tmp_path / "fit.json")
    options = QUICK | {"surrogate": False, "checkpoint": tmp_path / "chain.h5"}
    with pytest.warns(QMLWarning, match="not converged"):
        qmlinfer.sample(compression, model, start=fit, max_steps=20, **options)
    chain = qmlinfer.sample(compression, model, **options)
    posterior = qmlinfer.Posterior(compression, model.at_accuracy(fit.accuracy))
    np.testing.assert_allclose(chain.log_posterior[::50], posterior(chain.points[::50]))
    again = qmlinfer.reweight(chain, qmlinfer.ChiSquared(compression), model, samples=300)
    np.testing.assert_allclose(again.weights, 1)

    with h5py.File(options["checkpoint"], "r+") as file:
        record = json.loads(file.pop("record")[()])
        file["record"] = json.dumps({key: record[key] for key in record if key != "accuracy"})
    with pytest.warns(QMLWarning, match="begun with a rough theory"):
        assert qmlinfer.sample(compression, model, **options).diagnostics["accuracy"]["level"] == 0


def test_a_finished_fit_of_format_1_is_kept_and_its_error_reported(tmp_path):
    def resumed(scale):
        compression, model = toys.linear_problem(Approximate(scale))
        path = tmp_path / "fit.json"
        saved = qmlinfer.fit(compression, model)
        saved.save(path)
        record = json.loads(path.read_text()) | {"format_version": 1}
        del record["accuracy"], record["doubts"]
        path.write_text(json.dumps(record))
        fit = qmlinfer.fit(compression, model, resume=qmlinfer.load_fit(path), on_round=pytest.fail)
        assert (fit.rounds, fit.accuracy.level) == (saved.rounds, 0)
        return fit

    assert resumed(0.01).accuracy.error < 0.1
    with pytest.warns(QMLWarning, match="may reach 1.. sigma.*Start afresh"):
        resumed(1)


def test_each_rejected_region_is_reported_with_its_own_cause():
    def theory(p):
        if p["a"] > 2.4:
            raise RejectedError(f"a = {p['a']} is too bright")
        return toys.linear(p) | {"root": np.sqrt(p["b"] + 1)}

    with pytest.warns(QMLWarning) as caught:
        fit = qmlinfer.fit(*toys.linear_problem(theory))
    assert [str(each.message) for each in caught] == fit.doubts
    bright, finite = sorted(fit.doubts, key=lambda text: "finite" in text)
    assert "about 20% of the priors (a = ... is too bright). It lies away" in bright
    assert "(the result is not finite)" in finite


def test_a_crash_far_from_the_fit_is_reported_and_ends_nothing():
    def theory(p):
        return toys.linear(p) | {"inverse": 1 / int(p["a"] < 2.5)}

    with pytest.warns(QMLWarning, match="ZeroDivisionError"):
        assert qmlinfer.fit(*toys.linear_problem(theory)).converged


def test_a_surrogate_keeps_an_edge_that_the_theory_can_state():
    class Edged(Approximate):
        def allows(self, params):
            return params["a"] + params["b"] < 1.05

        def compute(self, params, lmax):
            if not self.allows(params):
                raise RejectedError("too much power")
            return super().compute(params, lmax)

    compression, model = toys.linear_problem(Edged(0), a=Uniform(0, 3, ref=0.9))
    with pytest.warns(QMLWarning, match="too much power.*shapes the result"):
        chain = qmlinfer.sample(compression, model, surrogate=True, **QUICK)
    assert chain.surrogate is not None
    assert 1.045 < chain.points.sum(axis=1).max() < 1.05


def test_sachs_wolfe_says_why_it_rejects():
    model = Model(SachsWolfe(), {"Q": Uniform(-10, 40)})
    with pytest.warns(QMLWarning, match="20% of the priors .Q cannot be negative"):
        qmlinfer.fit(toys.full_sky(model.spectra({}, 30), 30), model)


@given(st.floats(-30, 30), st.floats(0.1, 5), st.floats(0.01, 0.99))
def test_quantiles_are_scipys(low, width, share):
    cut = stats.truncnorm((low - 1) / 2, (low + width - 1) / 2, 1, 2)
    found = Normal(1, 2, min=low, max=low + width).quantile(share)
    assert found == pytest.approx(cut.ppf(share), abs=1e-8)
    assert Normal(1, 2).quantile(share) == pytest.approx(stats.norm(1, 2).ppf(share), abs=1e-8)


def test_masks_and_units_keep_their_meaning():
    def spectra(cl):
        return Model(lambda p: {"TT": cl}, {}).spectra({}, 60)["TT"]

    np.testing.assert_allclose(spectra(toys.SHAPE * 1e-12 * units.K**2), toys.SHAPE)
    with pytest.raises(InputError, match="has the unit K"):
        spectra(toys.SHAPE * units.K)
    with pytest.raises(InputError, match="not finite"):
        spectra(np.ma.array(toys.SHAPE, mask=toys.ELL == 7))

    compression, model = toys.linear_problem()
    points = np.ma.array([[1, 0], [1, 0]], mask=[[0, 0], [0, 1]])
    assert np.isfinite(qmlinfer.Posterior(compression, model)(points)).tolist() == [True, False]
    assert model.predict(points, 60).valid.tolist() == [True, False]
    assert model.vector({"a": 150 * units.percent})[0] == 1.5
