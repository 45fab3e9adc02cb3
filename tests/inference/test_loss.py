import numpy as np
import pytest
import skies

import qmlinfer


def test_hauser_peebles_costs_precision_and_the_optimal_estimator_does_not():
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": qmlinfer.Uniform(1, 60, ref=18), "n": 1})
    spectra = model.spectra({}, 11)
    obs = skies.observation(spectra, 11)
    optimal = qmlinfer.compress(obs, spectra, lmax=11)
    simple = qmlinfer.hauser_peebles(obs, spectra, lmax=11)

    # The spectrum goes as Q^2, so its slope is proportional to the mean of y.
    best, worse = (
        c.mean(spectra) @ np.linalg.solve(c.covariance, c.mean(spectra)) for c in (optimal, simple)
    )
    ratio = qmlinfer.parameter_loss(simple, optimal, model)["Q"]
    assert ratio == pytest.approx(np.sqrt(best / worse), rel=1e-6)
    assert ratio > 1.1
    assert qmlinfer.parameter_loss(optimal, optimal, model) == {"Q": 1}
    fit = qmlinfer.fit(simple.with_y(simple.mean(spectra)), model, start={"Q": 9})
    assert fit.best_fit["Q"] == pytest.approx(18, rel=1e-3)
