from dataclasses import replace

import brute
import numpy as np
import pytest
import scipy.linalg
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import InputError, information_loss


@pytest.mark.parametrize("stokes", [1, 3])
def test_the_optimal_estimator_beats_hauser_peebles_on_a_cut_sky(stokes):
    spectra = brute.toy_spectra(9, stokes)
    obs = skies.observation(spectra, 9)
    optimal, simple = (
        f(obs, spectra, lmax=9) for f in (qmlinfer.compress, qmlinfer.hauser_peebles)
    )
    loss = information_loss(simple, optimal)

    inverse = np.linalg.inv(simple.fisher)
    unbiased, best = inverse @ simple.covariance @ inverse.T, np.linalg.inv(optimal.fisher)
    assert_allclose(loss.error_ratio**2, np.diag(unbiased) / np.diag(best), rtol=1e-7)
    assert_allclose(loss.efficiency, scipy.linalg.eigvalsh(best, unbiased), rtol=1e-6)
    assert not loss.lossless
    assert loss.efficiency.max() < 1
    assert loss.error_ratio.min() > 1
    assert loss.error_ratio.max() > 1.2


def test_any_invertible_combination_of_y_is_lossless_but_a_part_of_y_is_not():
    optimal = skies.compression()
    mix = np.random.default_rng(0).standard_normal((8, 8)) / np.sqrt(np.diag(optimal.fisher))
    mixed = replace(
        optimal, response=mix @ optimal.response, covariance=mix @ optimal.covariance @ mix.T
    )
    assert information_loss(mixed, optimal).lossless
    part = information_loss(optimal.select(lmax=6), optimal)
    assert_allclose(part.efficiency, [0, 0, 0, 1, 1, 1, 1, 1], atol=1e-9)


def test_multipoles_that_are_not_measured_have_no_ratio():
    spectra = brute.toy_spectra(9, 1)
    obs, options = skies.observation(spectra, 7), {"lmax": 9, "remove_below": 3}
    loss = information_loss(
        qmlinfer.hauser_peebles(obs, spectra, **options), qmlinfer.compress(obs, spectra, **options)
    )
    assert np.isnan(loss.error_ratio).tolist() == [True] + [False] * 5 + [True] * 2


def test_different_skies_are_not_compared():
    optimal = skies.compression()
    with pytest.raises(InputError, match="lmax_signal"):
        information_loss(skies.compression(3), optimal)
    with pytest.raises(InputError, match="different fiducials"):
        information_loss(replace(optimal, fiducial={"TT": 2 * optimal.fiducial["TT"]}), optimal)
