import json

import numpy as np
import pytest
import toys

import qmlinfer
from qmlinfer import InputError, Model, Normal, QMLWarning, Uniform
from qmlinfer.inference.sampling.ensembles import measure_mixing

QUICK = {"seed": 1, "ensembles": 2, "walkers": 16, "autocorrelations": 20, "r_minus_1": 0.1}


def assert_matches(chain, mean, sigma):
    """Within four standard errors."""
    error = 4 / np.sqrt(chain.diagnostics["effective_samples"])
    assert chain.converged
    assert np.all(np.abs(chain.points.mean(axis=0) - mean) < error * sigma)
    np.testing.assert_allclose(chain.points.std(axis=0), sigma, rtol=error)


def test_a_gaussian_posterior_is_recovered_with_its_derived_parameter():
    prior, shown = Normal(0.1, 0.1), []
    compression, model = toys.linear_problem(b=prior)
    chain = qmlinfer.sample(compression, model, seed=0, progress=lambda *state: shown.append(state))
    mean, covariance = toys.linear_posterior(compression, prior)
    assert_matches(chain, mean, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(chain.covariance[:2, :2], covariance, rtol=0.06)
    np.testing.assert_array_equal(chain["total"], chain["a"] + chain["b"])
    exact = qmlinfer.Posterior(compression, model)(chain.points[::99])
    np.testing.assert_allclose(chain.log_posterior[::99], exact)

    found = json.loads(json.dumps(chain.diagnostics, allow_nan=False))
    assert found["steps"] - found["burn_in"] >= 50 * max(chain.tau.values())
    assert found["surrogate"] is None
    assert shown[-1] == ("Sampling", found["steps"], found["steps"])


def test_any_likelihood_is_sampled():
    class Wishart(qmlinfer.Likelihood):
        def __call__(self, spectra):
            ratio = toys.SHAPE[2:7] / spectra["TT"][..., 2:7]
            return (np.log(ratio) - ratio) @ (toys.ELL[2:7] + 0.5)

    likelihood = Wishart(toys.full_sky({"TT": toys.SHAPE}, 6))
    model = Model(toys.linear, {"a": Uniform(0.1, 9), "b": 0})
    chain = qmlinfer.sample(likelihood, model, seed=0, ensembles=2, surrogate=True)
    shape = 45 / 2 - 1  # of the inverse gamma distribution, for 45 modes
    mean = 45 / 2 / (shape - 1)
    assert_matches(chain, mean, mean / np.sqrt(shape - 2))


def test_the_seed_alone_decides_the_chain_and_a_short_one_is_flagged():
    def short(seed, **options):
        with pytest.warns(QMLWarning, match="not converged in 20 steps"):
            return qmlinfer.sample(*toys.linear_problem(), seed=seed, max_steps=20, **options)

    chain = short(1)
    assert chain.converged is False
    assert "NOT CONVERGED" in chain.summary()
    assert not np.array_equal(chain.samples, short(2).samples)
    start = qmlinfer.fit(*toys.linear_problem())
    np.testing.assert_array_equal(chain.samples, short(1, start=start).samples)


def test_mixing_is_measured_and_sees_ensembles_or_walkers_that_stay_apart():
    chain = np.random.default_rng(0).standard_normal((2000, 4, 8, 2))
    for step in range(1, 2000):
        chain[step] += 0.8 * chain[step - 1]
    mixing = measure_mixing(chain)
    assert mixing.tau == pytest.approx([9, 9], rel=0.25)  # (1 + 0.8) / (1 - 0.8)
    assert mixing.r_minus_1 < 0.003
    apart = np.array([0, 0, 0, 1.0])[:, None, None] * [1, -1]
    assert measure_mixing(chain + apart).r_minus_1 == pytest.approx(2 * 0.25 * 0.36, rel=0.25)
    chain[:, :, 0] += 5
    assert measure_mixing(chain).tau.min() > 200


@pytest.mark.filterwarnings("ignore:the (chi-squared is a poor|data hardly)")
@pytest.mark.parametrize("noise", [3e-3, 3e-2])
def test_the_surrogate_of_a_slow_theory_holds_for_tau_and_r_near_zero(noise):
    compression = toys.full_sky(toys.reionised({"tau": 0.05, "r": 0}), 60, noise=noise, seed=2)
    theory = toys.Counted(toys.reionised, 0.06)
    model = Model(theory, {"tau": Uniform(0, 0.2), "r": Uniform(0, 1)})
    chain = qmlinfer.sample(compression, model, seed=1, ensembles=2)
    assert theory.calls < 150
    assert any("guide to r" in w or "constrain r" in w for w in chain.diagnostics["warnings"])

    posterior = qmlinfer.Posterior(compression, model)
    assert_matches(chain, *toys.grid_moments(posterior, [(0, 0.08), (0, 1)], 81))
    errors = 2 * (posterior(chain.points[::10]) - chain.log_posterior[::10])
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert chain.diagnostics["surrogate"]["chi2_error_rms"] < 0.1
    # The noisier data leave a low plateau down to tau = 0, which a first surrogate cuts off.
    assert (chain["tau"].min() < 0.002) == (noise > 0.01)


def test_a_surrogate_built_in_the_wrong_place_follows_the_chain():
    def theory(p):
        return toys.linear({"a": np.sinh(p["a"]), "b": np.tanh(p["b"])})

    compression, model = toys.linear_problem(theory)
    with pytest.warns(QMLWarning, match="the fit is poor"):
        wrong = qmlinfer.fit(compression.with_y(1.8 * compression.y), model)
    with pytest.warns(QMLWarning, match="from the fiducial"):
        chain = qmlinfer.sample(compression, model, start=wrong, surrogate=True, **QUICK)
    assert chain.diagnostics["surrogate_failures"]
    assert chain.diagnostics["surrogate"]
    posterior = qmlinfer.Posterior(compression, model)
    assert_matches(chain, *toys.grid_moments(posterior, [(0.6, 1.2), (-0.6, 0.6)], 41))


def test_a_theory_that_no_polynomial_fits_is_sampled_directly():
    def rough(p):
        return toys.linear({"a": p["a"] + 0.02 * (p["b"] * 50 % 1 > 0.5), "b": p["b"]})

    compression, model = toys.linear_problem(toys.Counted(rough, 0.06))
    start = qmlinfer.fit(*toys.linear_problem())
    options = QUICK | {"autocorrelations": 5, "r_minus_1": 1}
    with pytest.warns(QMLWarning, match="error in chi.* the theory itself is sampled"):
        chain = qmlinfer.sample(compression, model, start=start, **options)
    assert chain.surrogate is None
    exact = qmlinfer.Posterior(compression, model)(chain.points)
    np.testing.assert_allclose(chain.log_posterior, exact)


def test_rejected_points_are_counted_and_never_enter_the_chain():
    problem = toys.linear_problem(lambda p: toys.linear(p) if p["b"] < 0.1 else None)
    with (
        pytest.warns(QMLWarning, match="rejects about 4.% of the priors"),
        pytest.warns(QMLWarning, match="rejects points that the surrogate allows"),
    ):
        chain = qmlinfer.sample(*problem, surrogate=True, **QUICK)
    assert chain["b"].max() < 0.1
    assert chain.diagnostics["rejected"] > 100


@pytest.mark.filterwarnings("ignore:the chain has not converged")
def test_a_slow_theory_can_be_sampled_directly_by_workers():
    def chain(**options):
        theory = toys.Counted(toys.linear, 0.06)
        problem = toys.linear_problem(theory)
        options |= {"ensembles": 1, "walkers": 6, "max_steps": 10, "surrogate": False}
        return qmlinfer.sample(*problem, seed=1, **options), theory.calls

    with qmlinfer.executor(2) as pool:
        (serial, calls), (parallel, local_calls) = chain(), chain(executor=pool)
    assert serial.surrogate is None
    assert local_calls < calls - 50
    np.testing.assert_array_equal(serial.samples, parallel.samples)


@pytest.mark.parametrize(
    "option",
    [{"seed": None}, {"walkers": 3}, {"ensembles": 0}, {"tolerance": 0}, {"surrogate": "auto"}],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        qmlinfer.sample(*toys.linear_problem(), **{"seed": 1} | option)
