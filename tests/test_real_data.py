"""The shipped configs on the real maps, against independently known answers."""

import numpy as np
import pytest
from astropy.io import fits
from commands import ROOT, qmlinfer_command

import qmlinfer

pytestmark = pytest.mark.usefixtures("data_dir")


@pytest.fixture
def published(data_dir):
    """Planck's measured D_l, from l = 0."""
    return np.r_[0, 0, np.loadtxt(data_dir / "planck/COM_PowerSpect_CMB-TT-full_R3.01.txt")[:, 1]]


@pytest.mark.parametrize("engine", ["harmonic", "pixel"])
def test_cobe_y_and_f(data_dir, engine):
    sky = qmlinfer.read_map("public:cobe/cobe_dmr_53GHz_n16.dat")
    obs = qmlinfer.Observation(
        sky.maps,
        directions=sky.directions,
        noise=qmlinfer.WhiteNoise(sky.rms),
        beam=qmlinfer.read_beam("public:cobe/cobe_dmr_beam.dat"),
        pixel_window=fits.getdata(data_dir / "healpix/pixel_window_n0016.fits")["TEMPERATURE"],
    )
    ell = np.arange(2, 48)
    fiducial = {"TT": np.r_[0, 0, 24 * np.pi / 5 * 18.4**2 / (ell * (ell + 1))]}
    result = qmlinfer.compress(obs, fiducial, lmax=47, engine=engine)
    np.testing.assert_allclose(
        result.y[[0, 8, 28]], [3.261153e-04, 7.581339e-02, -3.844016e-03], 2e-6
    )
    fisher = result.fisher[[0, 8, 8, 28], [0, 8, 10, 28]]
    np.testing.assert_allclose(
        fisher, [2.694016e-06, 1.057668e-03, 1.893431e-04, 9.111084e-05], 2e-6
    )


def test_cobe_from_its_config_to_a_triangle_plot(tmp_path):
    root = tmp_path / "cobe"
    qmlinfer_command("run", ROOT / "configs/cobe.yaml", "-o", root, "--set", "workers=1")
    best = qmlinfer.load_fit(f"{root}.fit.json")
    for name, value, sigma in [("Q", 16.23, 3.33), ("n", 1.060, 0.304)]:
        assert best.best_fit[name] == pytest.approx(value, abs=0.01 * sigma)
        assert best.sigma[name] == pytest.approx(sigma, rel=0.005)
    assert (tmp_path / "cobe.triangle.png").stat().st_size > 10_000


def test_planck_nside_128_through_the_first_peak(tmp_path, published):
    qmlinfer_command("compress", ROOT / "configs/planck128.yaml", "-o", tmp_path / "planck")
    result = qmlinfer.load(tmp_path / "planck.qml.h5")
    assert result.settings["engine"] == "iterative" and not result.warnings
    model, y = result.whitener @ result.mean(result.fiducial), result.whitener @ result.y
    # The known answer had its own draw of the added noise. Two draws differ by 0.0045 rms.
    assert model @ y / (model @ model) == pytest.approx(0.995, abs=0.007)
    assert (model @ model) ** -0.5 == pytest.approx(0.007, abs=0.0005)

    points = qmlinfer.band_powers(result, width=30)
    ell = np.arange(len(published))
    residuals = points.residuals({"TT": 2 * np.pi * published / np.maximum(ell * (ell + 1), 1)})
    assert np.abs(residuals).max() < 1.2
    assert 200 < points.ell[np.argmax(points.values)] < 240


def test_planck_nside_128_downgraded_gives_the_nside_16_answers(tmp_path, published):
    config = ROOT / "configs/planck.yaml"
    settings = [
        "data.map=public:planck/map_smica_nside_128.fits",
        "data.mask=public:planck/com_mask_cutoff_0.9_nside_128.fits",
        "data.beam.fwhm_arcmin=60",
        "data.downgrade={nside: 16, fwhm_arcmin: 640}",
    ]
    qmlinfer_command("compress", config, "-o", tmp_path / "fine", *(f"--set={s}" for s in settings))
    masked = qmlinfer.load(tmp_path / "fine.qml.h5")
    assert not masked.warnings

    def deconvolved(result):
        points = qmlinfer.band_powers(result, "deconvolved")
        return points.values[:28], points.errors[:28]

    def rms(values):
        return np.sqrt(np.mean(values**2))

    # The Nside 16 map was smoothed whole and masked afterwards. Done so, ours gives its answers.
    sky = qmlinfer.read_map("public:planck/map_smica_nside_128.fits", unit="uK")
    beam = qmlinfer.gaussian_beam(60, 47)
    fine = qmlinfer.Observation(sky, noise=qmlinfer.WhiteNoise(1e-3), beam=beam)
    coarse = qmlinfer.downgrade(fine, 16, fwhm_arcmin=640, add_rms=0.3, rng=0)
    theirs = qmlinfer.read_map("public:planck/map_smica_nside_16.fits", unit="uK").maps
    theirs = theirs + 0.3 * np.random.default_rng(0).standard_normal(3072)
    mask = qmlinfer.read_mask("public:planck/com_mask_cutoff_0.9_nside_16.fits")
    obs = qmlinfer.Observation(theirs, mask=mask, noise=coarse.noise, beam=coarse.beam)
    results = qmlinfer.Estimator(obs, lmax=47).compress_many(
        masked.fiducial, [coarse.maps[0], theirs]
    )
    (whole, errors), (native, _) = map(deconvolved, results)
    assert rms((whole - native) / errors) < 0.05
    assert rms((whole - published[2:30]) / errors) == pytest.approx(0.4, abs=0.05)
    assert np.abs((whole - published[2:30]) / errors).max() < 1.1

    # Masked first, it sees a tenth less sky, which alone scatters the points by about 0.3 sigma.
    values, errors = deconvolved(masked)
    assert rms((values - native) / errors) < 0.4
    assert abs(np.mean((values - native) / errors)) < 0.15


def chain_of(name, folder, *changes):
    changes = [f"--set={change}" for change in ("workers=1", *changes)]
    qmlinfer_command("run", ROOT / f"configs/{name}.yaml", "-o", folder / name, *changes)
    return qmlinfer.read_chain(folder / name)


@pytest.mark.slow
def test_the_limit_on_r_from_its_config(tmp_path):
    chain = chain_of("bicep_planck", tmp_path, "sampler.autocorrelations=80")
    assert chain.interval("r", 0.95) == (None, pytest.approx(0.119, abs=0.005))
    assert "Goodness of fit" in (tmp_path / "bicep_planck.report.html").read_text()


@pytest.mark.slow
def test_the_optical_depth_from_its_config(tmp_path):
    chain = chain_of("elica", tmp_path)
    assert (chain.mean["tau"], chain.sigma["tau"]) == pytest.approx((0.0575, 0.0054), abs=0.0005)
