import brute
import healpy as hp
import numpy as np
import pytest

import qmlinfer
from qmlinfer import DenseNoise, InputError, Observation, WhiteNoise, downgrade
from qmlinfer.sky.modes import to_complex
from qmlinfer.sky.simulation import draw_alm

MASK = brute.lopsided_mask(16, 0.15)
COARSE = {"nside": 4, "fwhm_arcmin": 2400}


def healpy_map(alm, nside, fwhm):
    lmax = hp.Alm.getlmax(alm.shape[1])
    t, p = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True).T[:2]
    windows = [b * qmlinfer.pixel_window(nside, lmax, b is p) for b in (t, p, p)]
    return hp.alm2map([hp.almxfl(a, w) for a, w in zip(alm, windows, strict=True)], nside)


def test_a_full_sky_is_smoothed_to_the_new_beam():
    alm = to_complex(draw_alm(brute.toy_spectra(11), "TEB", 11, np.random.default_rng(0)))
    beam = [qmlinfer.gaussian_beam(200, 11, polarized) for polarized in (False, True)]
    fine = Observation(healpy_map(alm, 32, 200), noise=WhiteNoise(1e-7), beam=beam)
    coarse, expected = downgrade(fine, **COARSE, add_rms=1e-6), healpy_map(alm, 4, 2400)
    assert np.all(np.abs(coarse.maps - expected).max(axis=1) < 2e-3 * expected.std(axis=1))
    window = qmlinfer.gaussian_beam(2400, 11) * qmlinfer.pixel_window(4, 11)
    np.testing.assert_allclose(coarse.transfer(13)[:, 0], [*window, 0, 0])
    assert isinstance(coarse.noise, WhiteNoise) and coarse.mask.all()


def test_nothing_leaks_from_the_mask_nor_from_the_dipole():
    sky = np.random.default_rng(0).standard_normal(len(MASK))
    dipole = [3e3 * hp.pix2vec(n, np.arange(12 * n**2))[0] + 2.7e6 for n in (16, 4)]
    clean, dirty = (
        downgrade(Observation(maps, mask=MASK, noise=WhiteNoise(1)), **COARSE, rng=0)
        for maps in (sky, np.where(MASK, sky + dipole[0], 1e9))
    )
    difference = np.where(clean.mask, dirty.maps - clean.maps, hp.UNSEEN)[0]
    assert np.abs(hp.remove_dipole(difference)[clean.mask[0]]).max() < 1e-2 * clean.maps.std()


def test_the_threshold_is_the_share_of_the_beam_on_observed_sky():
    fine = Observation(np.zeros(len(MASK)), mask=MASK, noise=WhiteNoise(1))
    window = qmlinfer.gaussian_beam(2400, 11) * qmlinfer.pixel_window(4, 11)
    share = hp.alm2map(hp.almxfl(hp.map2alm(1.0 * MASK, lmax=11), window), 4)
    for threshold in (0.5, 0.9):
        clear = np.abs(share - threshold) > 0.005
        mask = downgrade(fine, **COARSE, threshold=threshold).mask[0]
        assert np.array_equal(mask[clear], share[clear] > threshold)


@pytest.mark.parametrize("stokes", [1, 2])
def test_the_noise_model_describes_the_smoothed_noise(stokes):
    rng = np.random.default_rng(1)
    mask = brute.lopsided_mask(8, 0.1)
    rms, chi2 = rng.uniform(1, 3, (stokes, len(mask))), []
    for _ in range(60):
        fine = Observation(rms * rng.standard_normal(rms.shape), mask=mask, noise=WhiteNoise(rms))
        coarse = downgrade(fine, 2, fwhm_arcmin=3600, threshold=0.6, rng=rng)
        assert isinstance(coarse.noise, DenseNoise)
        x = coarse.maps[coarse.mask]
        chi2.append(x @ np.linalg.solve(coarse.noise.cov, x) / len(x))
    assert np.mean(chi2) == pytest.approx(1, abs=3 * np.sqrt(2 / (60 * len(x))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nside": 32}, "finer HEALPix map"),
        ({"fwhm_arcmin": 0, "nside": 8}, "sharper than the map's own"),
        ({"threshold": 1.5}, "threshold"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    beam = qmlinfer.gaussian_beam(900, 47)
    fine = Observation(np.zeros(len(MASK)), noise=WhiteNoise(1), beam=beam)
    with pytest.raises(InputError, match=message):
        downgrade(fine, **COARSE | options)


@pytest.mark.filterwarnings("error")
def test_pure_e_stays_free_of_b_or_else_there_is_a_warning():
    spectra = {"EE": brute.toy_spectra(40)["EE"]}
    mask, noise = qmlinfer.galactic_cut(16, 10), WhiteNoise(0.5)
    fine = Observation(np.zeros((2, 3072)), mask=mask, noise=noise)
    skies = qmlinfer.simulate(fine, spectra, lmax=40, rng=0, size=8)
    options = {"nside": 8, "fwhm_arcmin": 1320}
    coarse = [downgrade(fine.with_maps(sky), **options, rng=i) for i, sky in enumerate(skies)]
    results = qmlinfer.Estimator(coarse[0], lmax=23).compress_many(
        spectra, [c.maps for c in coarse]
    )
    design = np.array([results[0].mean({name: spectra["EE"]}) for name in ("EE", "BB")])
    design = results[0].whitener @ design.T
    sigma = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    amplitudes = np.linalg.pinv(design) @ results[0].whitener @ np.mean([r.y for r in results], 0)
    assert np.all(np.abs(amplitudes - [1, 0]) < 3 * sigma / 8**0.5)

    with pytest.warns(qmlinfer.QMLWarning, match="turns E into B"):
        downgrade(fine.with_maps(skies[0]), **options, threshold=0.7)
