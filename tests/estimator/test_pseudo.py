import brute
import cases
import healpy as hp
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import InputError, hauser_peebles


@pytest.mark.parametrize(
    ("stokes", "noise", "mask", "remove_below"),
    [
        (1, "white", "lopsided", 2),
        (1, "dense", "cap", 0),
        (2, "stokes", "scattered", 2),
        (3, "stokes", "separate", 2),
        (3, "dense", "lopsided", 1),
    ],
)
def test_matches_explicit_matrices(stokes, noise, mask, remove_below):
    spectra = brute.toy_spectra(7, stokes)
    options = {"mask": mask, "remove_below": remove_below, "templates": min(remove_below, 1)}
    obs, slow = cases.make_case(spectra, 7, stokes=stokes, noise=noise, **options)
    weights = np.random.default_rng(0).uniform(0.2, 1, obs.mask.shape)
    result = hauser_peebles(
        obs, spectra, lmin=3, lmax=5, lmax_signal=7, remove_below=remove_below, weights=weights
    )

    w = slow.kept @ np.linalg.inv(slow.kept.T / weights[obs.mask] @ slow.kept) @ slow.kept.T
    p = np.array([slow.p_matrix(name, l) for name, l in result.columns])
    e = w @ p[result.row_columns] @ w / 2
    ce = (slow.signal(spectra, 7) + slow.noise) @ e
    bias, x = np.sum(e * slow.noise, axis=(1, 2)), obs.maps[obs.mask]
    response = e.reshape(len(e), -1) @ p.reshape(len(p), -1).T
    covariance = 2 * ce.reshape(len(e), -1) @ ce.mT.reshape(len(e), -1).T
    sigma = np.sqrt(np.diag(covariance))
    assert_allclose(result.y / sigma, (x @ e @ x - bias) / sigma, atol=1e-9)
    assert_allclose(result.noise_bias / sigma, bias / sigma, atol=1e-9)
    assert_allclose(result.response, response, atol=1e-10 * response.max())
    scale = np.outer(sigma, sigma)
    assert_allclose(result.covariance / scale, covariance / scale, atol=1e-9)


def test_is_healpys_pseudo_spectrum():
    spectra = brute.toy_spectra(11, 1)
    obs = skies.observation(spectra, 11)
    result = hauser_peebles(obs, spectra, lmax=11, remove_below=0)
    pseudo = hp.anafast(obs.maps[0], lmax=11, iter=0) * (192 / (4 * np.pi)) ** 2
    expected = pseudo * (np.arange(12) + 0.5) * obs.transfer(11)[:, 0] ** 2
    assert_allclose(result.y + result.noise_bias, expected[2:], rtol=1e-9)


@pytest.mark.parametrize("stokes", [1, 3])
def test_is_the_optimal_estimator_at_zero_signal_to_noise(stokes):
    spectra, gaps = brute.toy_spectra(9, stokes), []
    for rms in (1e3, 1e4, 1e5):
        obs = skies.observation(spectra, 9, rms=rms)
        weights = np.where(obs.mask, obs.noise.rms, 1) ** -2
        simple = hauser_peebles(obs, spectra, lmax=9, weights=weights)
        optimal = qmlinfer.compress(obs, spectra, lmax=9)
        gaps.append(np.abs((simple.y - optimal.y) / np.sqrt(np.diag(optimal.fisher))).max())
    assert_allclose(np.divide(gaps[1:], gaps[:-1]), 0.01, rtol=0.2)
    assert gaps[-1] < 1e-4
    assert qmlinfer.information_loss(simple, optimal).lossless


def test_can_be_saved(tmp_path):
    spectra = brute.toy_spectra(6, 1)
    result = hauser_peebles(skies.observation(spectra, 6), spectra, lmax=6)
    result.save(tmp_path / "pseudo.h5")
    assert qmlinfer.load(tmp_path / "pseudo.h5").chi2(spectra) == result.chi2(spectra)


@pytest.mark.parametrize("weights", [-1.0, 0.0, np.nan, np.ones(5)])
def test_bad_weights_are_refused(weights):
    spectra = brute.toy_spectra(6, 1)
    with pytest.raises(InputError, match="weights"):
        hauser_peebles(skies.observation(spectra, 6), spectra, lmax=6, weights=weights)
