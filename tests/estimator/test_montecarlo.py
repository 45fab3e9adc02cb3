from dataclasses import replace

import brute
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer.estimator import montecarlo


@pytest.fixture(scope="module")
def estimator():
    return qmlinfer.Estimator(skies.observation(brute.toy_spectra(8), 8), lmax=7, lmax_signal=8)


def test_simulated_fisher_matrix_matches_the_exact_one_and_would_show_an_error(estimator):
    result = qmlinfer.monte_carlo_fisher(estimator, brute.toy_spectra(8), skies=2000, seed=0)
    assert np.abs(result.mean_deviation).max() < 4
    assert np.abs(result.covariance_deviation).max() < 5
    assert result.covariance_deviation.std() == pytest.approx(1, abs=0.2)
    wrong = replace(result.computed, covariance=1.3 * result.computed.covariance)
    assert np.abs(replace(result, computed=wrong).covariance_deviation).max() > 6


def test_batches_do_not_change_the_result(estimator, monkeypatch):
    spectra, done = brute.toy_spectra(8), []
    whole = qmlinfer.monte_carlo_fisher(estimator, spectra, skies=50, seed=3)
    monkeypatch.setattr(montecarlo, "_BATCH", 20 * 3 * 192)
    parts = qmlinfer.monte_carlo_fisher(
        estimator, spectra, skies=50, seed=3, progress=lambda _, count, total: done.append(count)
    )
    assert done == [20, 40, 50]
    assert_allclose(parts.covariance_deviation, whole.covariance_deviation, atol=1e-8)
    with pytest.raises(qmlinfer.InputError, match="skies is 1"):
        qmlinfer.monte_carlo_fisher(estimator, spectra, skies=1, seed=3)
