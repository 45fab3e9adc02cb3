"""Band powers of real maps against known answers. healpy and NumPy read the files."""

import os
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer.theory.microwave.model import SkyModel

# From an independent brute-force calculation, rounded as shown.
COBE_EDGES = [2, 3, 4, 5, 7, 10, 13, 17, 31]
COBE_POWER = [78, 622, 1042, 559, 848, 835, 533, 399]
COBE_ERRORS = [561, 507, 474, 318, 253, 278, 323, 490]
COBE_DELTA_T = [8.8, 24.9, 32.3, 23.7, 29.1, 28.9, 23.1, 20.0]


@pytest.fixture(scope="module")
def best_fit(data_dir):
    name = "COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"
    ell, dl = np.loadtxt(data_dir / "planck" / name, skiprows=1, usecols=(0, 1)).T
    return {"TT": np.r_[0, 0, 2 * np.pi * dl / (ell * (ell + 1))]}


def test_cobe_band_table(data_dir):
    table = np.loadtxt(data_dir / "cobe/cobe_dmr_53GHz_n16.dat")[:, -5:]
    obs = qmlinfer.Observation(
        table[:, 3],
        directions=table[:, :3],
        noise=qmlinfer.WhiteNoise(table[:, 4]),
        beam=np.loadtxt(data_dir / "cobe/cobe_dmr_beam.dat")[:, 1],
        pixel_window=16,
    )
    ell = np.arange(2, 48)
    fiducial = {"TT": np.r_[0, 0, 24 * np.pi / 5 * 18.4**2 / (ell * (ell + 1))]}
    result = qmlinfer.compress(obs, fiducial, lmax=30, lmax_signal=47)
    bands = qmlinfer.band_powers(result, edges=COBE_EDGES)
    assert_allclose(bands.values, COBE_POWER, atol=0.6)
    assert_allclose(bands.errors, COBE_ERRORS, atol=0.6)


def test_the_papers_figures_are_redrawn(data_dir, tmp_path):
    script = Path(__file__).parents[2] / "examples/paper_figures.py"
    environment = os.environ | {"QMLINFER_DATA": str(data_dir)}
    command = [sys.executable, "-W", "error::UserWarning", script, tmp_path]
    subprocess.run(command, check=True, cwd=tmp_path, env=environment)
    for number in range(2, 9):
        assert (tmp_path / f"figure_{number}.pdf").read_bytes().startswith(b"%PDF")
    table = np.loadtxt(tmp_path / "table_1.txt").T
    assert_allclose(table[4:6], [COBE_POWER, COBE_ERRORS], atol=0.6)
    assert_allclose(table[6], COBE_DELTA_T, atol=0.01)


def test_planck_deconvolved_follows_the_published_spectrum(data_dir, best_fit):
    sky = hp.read_map(data_dir / "planck/map_smica_nside_16.fits")
    obs = qmlinfer.Observation(
        sky + np.random.default_rng(0).normal(0, 0.3, len(sky)),
        mask=hp.read_map(data_dir / "planck/com_mask_cutoff_0.9_nside_16.fits") > 0.5,
        noise=qmlinfer.WhiteNoise(0.3),
        beam=np.r_[qmlinfer.gaussian_beam(640, 47), 0],
    )
    points = qmlinfer.band_powers(qmlinfer.compress(obs, best_fit, lmax=47), "deconvolved")
    published = np.loadtxt(data_dir / "planck/COM_PowerSpect_CMB-TT-full_R3.01.txt")[:28, 1]
    difference = (points.values[:28] - published) / points.errors[:28]
    assert np.sqrt(np.mean(difference**2)) == pytest.approx(0.4, abs=0.05)
    assert np.abs(difference).max() < 1.1


def test_wmap_v_cross_w_follows_the_published_spectrum(data_dir, best_fit):
    folder = data_dir / "wmap"
    mask = hp.read_map(folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits") > 0.5
    # The maps have no noise model; 30 uK stands in for the sky above lmax_signal.
    v, w = (
        qmlinfer.Observation(
            1e3 * hp.read_map(folder / f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits"),
            mask=mask,
            noise=qmlinfer.WhiteNoise(30),
            beam=qmlinfer.gaussian_beam(fwhm, 128),
        )
        for band, fwhm in [("V", 21), ("W", 13)]
    )
    with pytest.warns(qmlinfer.QMLWarning, match="lmax_signal = 64 is too low"):
        result = qmlinfer.compress(v, best_fit, cross=w, lmax=40, lmax_signal=64)
    points = qmlinfer.band_powers(result, "deconvolved")
    published = np.loadtxt(folder / "wmap_tt_spectrum_9yr_v5.txt")[:29, 1]
    difference = (points.values[:29] - published) / points.errors[:29]
    print("V x W less published, in sigma, for l = 2..30:", difference.round(2))
    # It is the same sky, so it must agree better than an independent one would.
    assert np.sqrt(np.mean(difference**2)) < 0.75
    assert np.abs(difference).max() < 1.5
    assert abs(difference.mean()) < 0.2


@pytest.mark.slow
def test_wmaps_five_bands_give_smicas_band_powers(data_dir, best_fit):
    mask = hp.read_map(data_dir / "planck/com_mask_cutoff_0.9_nside_128.fits") > 0.5

    def downgraded(sky, rms, add_rms, seed, **more):
        beam = qmlinfer.gaussian_beam(60, 400)
        obs = qmlinfer.Observation(
            sky, mask=mask, noise=qmlinfer.WhiteNoise(rms), beam=beam, **more
        )
        return qmlinfer.downgrade(obs, 16, fwhm_arcmin=640, add_rms=add_rms, rng=seed)

    # Cleaning multiplies the noise by four, so add little, and model what WMAP has.
    maps = {}
    for band, ghz in {"K": 22.8, "Ka": 33.0, "Q": 40.7, "V": 60.8, "W": 93.5}.items():
        sky = 1e3 * hp.read_map(data_dir / f"wmap/wmap_band_smth_imap_r7_9yr_{band}_v5.fits")
        maps[band] = downgraded(sky, 16.0, 0.1, len(maps) + 1, frequency_ghz=ghz)
    model = SkyModel({n: obs.tracer for n, obs in maps.items()}, ["sync", "freefree", "dust"], "T")
    params = {"TTsync": 230, "TTfreefree": 800, "TTdust": 36000, "TTbetadust": 1.7}
    result = qmlinfer.compress(maps, model(best_fit, params, 47), lmax=32, lmax_signal=47)
    points = qmlinfer.band_powers(result, "deconvolved", mixing=model.mixing(params))

    smica = downgraded(hp.read_map(data_dir / "planck/map_smica_nside_128.fits"), 0.01, 0.3, 0)
    expected = qmlinfer.band_powers(qmlinfer.compress(smica, best_fit, lmax=47), "deconvolved")
    difference = (points.values[:28] - expected.values[:28]) / expected.errors[:28]
    print("WMAP less SMICA, in sigma:", difference.mean(), np.sqrt(np.mean(difference**2)))
    assert np.sqrt(np.mean(difference**2)) < 0.35
    assert abs(difference.mean()) < 0.15
