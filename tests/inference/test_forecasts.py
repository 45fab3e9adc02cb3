from dataclasses import replace

import numpy as np
import pytest
import skies
import toys

import qmlinfer
from qmlinfer import Model, Normal, SachsWolfe, Uniform


def test_a_full_sky_gives_cosmic_variance():
    model = Model(SachsWolfe(), {"Q": Uniform(1, 50)})
    forecast = qmlinfer.forecast(toys.full_sky(model.spectra({}, 30), 30), model)
    assert forecast.sigma["Q"] == pytest.approx(18.4 / 2 * np.sqrt(2 / (31**2 - 4)))
    assert "18.40 +- 0.42" in forecast.summary()


def test_it_goes_through_the_response_the_covariance_and_the_priors():
    compression = skies.compression()
    compression = replace(compression, covariance=compression.covariance + 1e-3 * np.eye(8))
    model = toys.linear_problem(b=Normal(0, 0.5))[1]
    slopes = compression.response @ np.array([toys.SHAPE, toys.SHAPE * toys.ELL / 60]).T[2:12]
    fisher = slopes.T @ np.linalg.solve(compression.covariance, slopes)
    forecast = qmlinfer.forecast(compression, model)
    np.testing.assert_allclose(forecast.fisher, fisher, rtol=1e-8)
    covariance = np.linalg.inv(fisher + np.diag([0, 4]))
    np.testing.assert_allclose(forecast.covariance, covariance, rtol=1e-7)
    marginal = forecast.to_getdist().marginalizedMixture(["b"])
    np.testing.assert_allclose(marginal.covs[0], covariance[1, 1], rtol=1e-7)


def test_an_estimator_is_compressed_at_the_theory():
    model = Model(SachsWolfe(), {"Q": Uniform(1, 80), "n": Uniform(-1, 3)})
    spectra = model.spectra({"Q": 30}, 11)
    estimator = qmlinfer.Estimator(skies.observation(spectra, 11), lmax=11)
    found = qmlinfer.forecast(estimator, model, at={"Q": 30}, select={"lmax": 9})
    expected = qmlinfer.forecast(estimator.compress(spectra).select(lmax=9), model, at={"Q": 30})
    assert found.sigma == pytest.approx(expected.sigma)


def test_an_unconstrained_parameter_is_warned_of():
    with pytest.warns(qmlinfer.QMLWarning, match="hardly constrain idle"):
        qmlinfer.forecast(*toys.linear_problem(idle=Uniform(0, 1)))
