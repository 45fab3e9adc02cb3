import warnings
from types import SimpleNamespace

import pytest
import skies

import qmlinfer


@pytest.fixture(scope="session")
def analysis():
    """A small Sachs-Wolfe sky, fitted, sampled and forecast."""
    priors = {"Q": qmlinfer.Uniform(1, 60, ref=18), "n": qmlinfer.Uniform(-1, 2.5, ref=1)}
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), priors)
    obs = skies.observation(model.spectra({}, 11), 11)
    estimator = qmlinfer.Estimator(obs, lmax=11)
    with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
        fit = qmlinfer.fit(estimator, model)
        chain = qmlinfer.sample(fit.compression, model, seed=0, start=fit, ensembles=2)
    forecast = qmlinfer.forecast(fit.compression, model, at=fit.best_fit)
    return SimpleNamespace(obs=obs, estimator=estimator, fit=fit, chain=chain, forecast=forecast)
