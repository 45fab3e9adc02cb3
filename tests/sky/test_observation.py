import brute
import healpy as hp
import numpy as np
import pytest
from cases import make_case

import qmlinfer
from qmlinfer import DenseNoise, InputError, Observation, QMLWarning, StokesNoise, WhiteNoise

MAP = np.linspace(-1, 1, 48)
NOT_POSITIVE = np.eye(48) - 2 * np.eye(48)[5] * np.eye(48)[5, :, None]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maps": MAP[:47]}, "47 pixels"),
        ({"maps": [MAP] * 4}, r"shape \(4, 48\)"),
        ({"maps": "sky.fits"}, "real numbers"),
        ({"mask": np.zeros(48)}, "no pixel of T"),
        ({"mask": np.full(48, 0.5)}, "threshold"),
        ({"mask": np.ones(192)}, "does not broadcast"),
        ({"noise": 3.0}, "WhiteNoise"),
        ({"noise": WhiteNoise(0)}, "regularising"),
        ({"noise": WhiteNoise(MAP)}, "is -1.0 at pixel 0"),
        ({"noise": DenseNoise(np.eye(40))}, "keeps 48"),
        ({"noise": DenseNoise(np.eye(48) + np.eye(48, k=1))}, "not symmetric"),
        ({"noise": DenseNoise(NOT_POSITIVE)}, r"positive definite \(from row 5"),
        ({"maps": [MAP] * 2, "noise": StokesNoise([[1, 2], [2, 1]])}, "positive definite"),
        ({"maps": [MAP] * 2, "noise": StokesNoise([[1, 0.2], [0, 1]])}, "not symmetric"),
        ({"beam": [1, 1, np.nan]}, "l = 2"),
        ({"templates": [MAP[:12]]}, "templates must have shape"),
        ({"templates": [MAP * np.inf]}, "non-finite"),
        ({"directions": np.ones((48, 3))}, "unit vectors"),
        ({"pixel_window": 1}, "True, False, an Nside"),
        ({"beam": [np.arange(9), np.ones(9)]}, "holds multipoles"),
        ({"noise": WhiteNoise("low")}, "real numbers"),
        ({"convention": "iau?"}, "convention"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Observation(**{"maps": MAP, "noise": WhiteNoise(1)} | options)


def test_bad_pixels_join_the_mask_and_leave_the_dense_noise():
    maps = MAP.astype(np.float32)
    maps[[3, 4, 9, 40]] = np.nan, np.inf, -1.6375e30, np.nan
    noise = DenseNoise(np.diag(np.arange(1.0, 41)))
    with pytest.warns(QMLWarning, match="^3 values"):
        obs = Observation(maps, mask=np.arange(48) < 40, noise=noise)
    kept = np.setdiff1d(np.arange(40), [3, 4, 9])
    assert np.array_equal(np.flatnonzero(obs.mask), kept)
    assert np.array_equal(np.diag(obs.noise.cov), kept + 1)


def test_a_short_beam_is_refused_unless_it_has_reached_zero():
    with pytest.raises(InputError, match="beam ends at l = 3"):
        Observation(MAP, noise=WhiteNoise(1), beam=np.ones(4)).transfer(5)
    obs = Observation(MAP, noise=WhiteNoise(1), beam=[1, 1, 0.5, 0], pixel_window=False)
    assert obs.transfer(5).ravel().tolist() == [1, 1, 0.5, 0, 0, 0]


def test_temperature_and_polarisation_have_their_own_windows():
    beam = np.array([np.full(7, 0.5), np.full(7, 0.25)])
    t, p = 0.5 * qmlinfer.pixel_window(2, 6), 0.25 * qmlinfer.pixel_window(2, 6, True)
    transfer = Observation([MAP] * 3, noise=WhiteNoise(1), beam=beam).transfer(6)
    np.testing.assert_allclose(transfer.T, [t, p, p])


@pytest.mark.parametrize("noise", ["stokes", "dense"])
def test_iau_maps_noise_and_templates_are_converted(noise):
    spectra = brute.toy_spectra(6)
    obs = make_case(spectra, 6, stokes=3, noise=noise, templates=1).obs
    flip = np.array([1, 1, -1])[:, None]
    if noise == "stokes":
        flipped = StokesNoise(obs.noise.cov * flip * flip[:, None])
    else:
        signs = np.broadcast_to(flip, obs.mask.shape)[obs.mask]
        flipped = DenseNoise(obs.noise.cov * np.outer(signs, signs))
    options = {"mask": obs.mask, "beam": obs.beam, "pixel_window": False, "convention": "IAU"}
    iau = Observation(obs.maps * flip, noise=flipped, templates=obs.templates * flip, **options)
    expected = qmlinfer.compress(obs, spectra, lmax=6).y
    np.testing.assert_allclose(qmlinfer.compress(iau, spectra, lmax=6).y, expected, rtol=1e-9)


def test_a_mask_may_be_given_as_a_masked_array_or_as_huge_noise():
    seen = np.arange(48) % 3 > 0
    obs = Observation(MAP, mask=np.ma.array(np.ones(48), mask=~seen), noise=WhiteNoise(1))
    assert np.array_equal(obs.mask[0], seen)
    for huge in (1e9, np.inf):
        with pytest.warns(QMLWarning, match="^16 values"):
            obs = Observation(MAP, noise=WhiteNoise(np.where(seen, 2, huge)))
        assert np.array_equal(obs.mask[0], seen)


def test_healpys_polarised_beam_is_accepted():
    beam = hp.gauss_beam(0.3, 6, pol=True)
    obs = Observation([MAP] * 3, noise=WhiteNoise(1), beam=beam, pixel_window=False)
    np.testing.assert_allclose(obs.transfer(6), beam[:, :3])
