import warnings
from dataclasses import replace

import low_ell
import numpy as np
import pytest
import toys

import qmlinfer

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")


class Gaussian(qmlinfer.Likelihood):
    """A Gaussian in the amplitude of `toys.linear`."""

    def __init__(self, centre, sigma):
        super().__init__(toys.full_sky({"TT": toys.SHAPE}, 60))
        self.centre, self.sigma = centre, sigma

    def __call__(self, spectra):
        return -(((spectra["TT"][..., 2] / toys.SHAPE[2] - self.centre) / self.sigma) ** 2) / 2


def unit_chain(count=4000, **diagnostics):
    """Independent samples of a unit Gaussian, and their model."""
    a = np.random.default_rng(0).standard_normal(count)
    model = qmlinfer.Model(toys.linear, {"a": qmlinfer.Uniform(-50, 50), "b": 0})
    chain = qmlinfer.Chain(
        names=["a"],
        labels=["a"],
        samples=a[:, None],
        weights=np.ones(count),
        log_posterior=-(a**2) / 2,
        ensemble=np.arange(count) * 2 // count,
        ranges=model.ranges,
        diagnostics={"converged": True, **diagnostics},
    )
    return chain, model


def test_a_reweighted_chain_matches_the_brute_force_grid(tmp_path):
    estimator, model = low_ell.estimator(engine="pixel"), low_ell.model()
    fit = qmlinfer.fit(estimator, model)
    chain = qmlinfer.sample(qmlinfer.HamimecheLewis(fit.compression), model, seed=2, start=fit)
    exact = qmlinfer.ExactLikelihood(estimator, fit.compression)
    with warnings.catch_warnings(action="error", category=qmlinfer.QMLWarning):
        result = qmlinfer.reweight(chain, exact, model, samples=8000)
    in_mean, in_width = low_ell.misses(result)
    assert in_mean < 0.05
    assert in_width < 0.03
    posterior = qmlinfer.Posterior(exact, model)
    np.testing.assert_allclose(result.log_posterior[:3], posterior(result.points[:3]))

    qmlinfer.write_chain(result, tmp_path / "exact")
    again = qmlinfer.read_chain(tmp_path / "exact")
    assert again.diagnostics["reweighting"]["from"] == "HamimecheLewis"
    assert again.to_getdist().mean("logA") == pytest.approx(result.mean["logA"])


def test_the_effective_sample_size_is_that_of_theory():
    chain, model = unit_chain()
    calls = []
    result = qmlinfer.reweight(chain, Gaussian(0.6, 1), model, progress=lambda *a: calls.append(a))
    assert result.mean["a"] == pytest.approx(0.6, abs=0.08)
    assert result.diagnostics["effective_samples"] == pytest.approx(2000 * np.exp(-0.36), rel=0.08)
    assert result.converged
    assert not result.diagnostics["warnings"]
    assert calls[-1] == ("Reweighting", 2000, 2000)

    # Thinning cannot make up for a chain that was short to begin with.
    chain, _ = unit_chain(effective_samples=300)
    result = qmlinfer.reweight(chain, Gaussian(0, 1), model)
    assert 250 < result.diagnostics["effective_samples"] < 300


def test_few_effective_samples_are_not_a_result():
    chain, model = unit_chain()
    with pytest.warns(qmlinfer.QMLWarning, match="only .* effective samples of 2000"):
        assert qmlinfer.reweight(chain, Gaussian(3, 1), model).converged is False


def test_a_wider_posterior_is_noticed_though_the_sample_size_is_large():
    chain, model = unit_chain()
    with pytest.warns(qmlinfer.QMLWarning, match="heavy tail"):
        result = qmlinfer.reweight(chain, Gaussian(0, 2.2), model)
    assert result.diagnostics["effective_samples"] > 100


def test_a_surrogate_is_used_only_if_it_agrees_with_the_theory():
    compression, model = toys.linear_problem()
    chain = qmlinfer.sample(compression, model, seed=1, surrogate=True, max_steps=100)
    likelihood = qmlinfer.HamimecheLewis(compression)
    direct = qmlinfer.reweight(replace(chain, surrogate=None), likelihood, model, samples=200)

    theory = toys.Counted(toys.linear)
    quick = qmlinfer.reweight(chain, likelihood, toys.linear_problem(theory)[1], samples=200)
    assert theory.calls < 10
    np.testing.assert_allclose(quick.weights, direct.weights, rtol=0.01)

    theory = toys.Counted(lambda params: toys.linear({"a": params["a"] + 0.03, "b": params["b"]}))
    qmlinfer.reweight(chain, likelihood, toys.linear_problem(theory)[1], samples=200)
    assert theory.calls > 200


def test_mistakes_are_refused():
    (chain, model), likelihood = unit_chain(), Gaussian(0, 1)
    wider = qmlinfer.Model(toys.linear, {"a": qmlinfer.Uniform(-60, 50), "b": 0})
    for arguments, message in [
        ((likelihood.compression, model), "needs a likelihood"),
        ((likelihood, toys.linear_problem()[1]), "but the model has"),
        ((likelihood, wider), "cannot widen"),
    ]:
        with pytest.raises(qmlinfer.InputError, match=message):
            qmlinfer.reweight(chain, *arguments)
    with pytest.raises(qmlinfer.ConvergenceError, match="zero at every sample"):
        qmlinfer.reweight(chain, Gaussian(np.inf, 1), model, samples=20)
