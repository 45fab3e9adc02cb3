import brute
import numpy as np
import pytest
from cases import make_case

import qmlinfer
from qmlinfer import InputError, Observation, QMLWarning, WhiteNoise
from qmlinfer.sky.channels import add_noise
from qmlinfer.sky.simulation import draw_alm, observe


@pytest.mark.parametrize("noises", [("white", "white"), ("white", "stokes"), ("stokes", "dense")])
def test_combination_is_the_least_squares_map(noises):
    spectra, rng = brute.toy_spectra(6), np.random.default_rng(0)
    cases = [
        make_case(spectra, 6, stokes=3, nside=2, noise=noise, mask="scattered", seed=seed)
        for seed, noise in enumerate(noises)
    ]
    sky = draw_alm(spectra, "TEB", 6, rng)
    channels = [case.obs.with_maps(observe(case.obs, sky, rng)) for case in cases]
    total = qmlinfer.combine(channels)

    seen = channels[0].mask | channels[1].mask
    pointing = [np.eye(seen.sum())[channel.mask[seen]] for channel in channels]
    weighted = [
        a.T @ np.linalg.inv(case.slow.noise) for a, case in zip(pointing, cases, strict=True)
    ]
    cov = np.linalg.inv(weighted[0] @ pointing[0] + weighted[1] @ pointing[1])
    data = sum(w @ c.maps[c.mask] for w, c in zip(weighted, channels, strict=True))
    assert np.array_equal(total.mask, seen)
    np.testing.assert_allclose(total.maps[seen], cov @ data, atol=1e-9)
    np.testing.assert_allclose(total.covariance.dense(), cov, atol=1e-9)


def channel(maps=0.0, npix=768, **options):
    return Observation(np.zeros(npix) + maps, noise=WhiteNoise(1), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": qmlinfer.gaussian_beam(300, 30)}, "channels 0 and 1 have different beams"),
        ({"pixel_window": False}, "different beams or pixel windows"),
        ({"npix": 192}, "different pixels"),
        ({"maps": np.zeros((2, 1))}, "different fields"),
    ],
)
def test_unlike_channels_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        qmlinfer.combine([channel(), channel(**options)])


def test_an_offset_between_channels_is_noticed():
    with pytest.warns(QMLWarning, match="channels disagree"):
        qmlinfer.combine([channel(), channel(5.0)])


def test_added_noise_enters_both_map_and_model():
    noisier = add_noise(channel(npix=12288), 3, rng=0)
    assert noisier.maps.std() == pytest.approx(3, rel=0.03)
    np.testing.assert_allclose(noisier.noise.rms, 10**0.5)


@pytest.mark.parametrize("noise", ["white", "stokes", "dense"])
def test_simulated_skies_have_the_covariance_of_the_model(noise):
    spectra = brute.toy_spectra(5)
    obs, slow = make_case(spectra, 5, stokes=3, nside=2, noise=noise, mask="separate")
    skies = qmlinfer.simulate(obs, spectra, lmax=5, rng=1, size=4000)
    assert not skies[:, ~obs.mask].any()
    root = np.linalg.cholesky(slow.signal(spectra, 5) + slow.noise)
    white = np.linalg.solve(root, skies[:, obs.mask].T)
    residual = (white @ white.T / 4000 - np.eye(len(white))) * 4000**0.5
    assert residual.std() == pytest.approx(1, abs=0.04) and np.abs(residual).max() < 5


def test_noise_from_one_seed_is_not_taken_for_independent():
    one, two = (add_noise(channel(), rms, rng=1) for rms in (2, 3))
    with pytest.raises(InputError, match="channels 0 and 1 had noise added from the same seed"):
        qmlinfer.combine([one, two])
    with pytest.raises(InputError, match="same seed"):
        qmlinfer.Estimator(one, cross=two, lmax=9)
