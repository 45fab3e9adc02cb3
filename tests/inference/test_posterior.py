import pickle

import brute
import numpy as np
import pytest
import skies
import toys
from scipy.stats import multivariate_normal

import qmlinfer


def test_the_chi_squared_is_the_papers_for_any_batch():
    compression, spectra = skies.compression(3), brute.toy_spectra(11, 3)
    gains = np.random.default_rng(0).uniform(0.5, 2, (2, 3, 1))
    found = qmlinfer.ChiSquared(compression)({name: gains * cl for name, cl in spectra.items()})
    c = np.array([spectra[name][l] for name, l in compression.columns])
    residual = compression.y - gains * (compression.response @ c)
    expected = np.sum(residual @ np.linalg.inv(compression.fisher) * residual, axis=-1)
    np.testing.assert_allclose(-2 * found, expected, rtol=1e-8)


def test_the_reduced_chi_squared_is_exact_for_blends():
    compression, model = toys.linear_problem()
    nodes, fresh = np.random.default_rng(0).uniform(0, 1, (2, 5, 2))
    full = qmlinfer.ChiSquared(compression)
    reduced, spectra = full.near(model.predict(nodes, 60).spectra), model.predict(fresh, 60).spectra
    assert len(reduced.data) == 5
    np.testing.assert_allclose(reduced(spectra), full(spectra), rtol=1e-12)


def test_a_linear_theory_gives_the_analytic_gaussian():
    prior = qmlinfer.Normal(0.1, 0.2)
    compression, model = toys.linear_problem(b=prior)
    posterior = pickle.loads(pickle.dumps(qmlinfer.Posterior(compression, model)))
    points = np.random.default_rng(0).uniform(0.5, 1, (4, 3, 2))
    gaussian = multivariate_normal(*toys.linear_posterior(compression, prior))
    assert np.ptp(posterior(points) - gaussian.logpdf(points)) < 1e-9
    assert isinstance(posterior([1, 0]), float)
    assert posterior.with_derived([1, 0.5])[1] == {"total": 1.5}


def test_the_theory_is_never_called_outside_the_prior():
    theory = toys.Counted(toys.linear)
    posterior = qmlinfer.Posterior(*toys.linear_problem(theory))
    assert posterior([[-1, 0], [np.nan, 0]]).tolist() == [-np.inf] * 2
    assert theory.calls == posterior.rejected == 0


def test_a_theory_without_the_fitted_spectra_is_refused():
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": qmlinfer.Uniform(1, 50)})
    with pytest.raises(qmlinfer.InputError, match="gives only TT"):
        qmlinfer.Posterior(skies.compression(3), model)([20])
