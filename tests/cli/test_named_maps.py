"""Each command, on named maps of unlike pixels."""

import numpy as np
import pytest
from astropy.wcs import WCS
from commands import qmlinfer_command
from input_files import config_file

from qmlinfer import load, read_map, write_map

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")


@pytest.fixture
def config(tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["GLON-CAR", "GLAT-CAR"]
    wcs.wcs.cdelt = [-10, 10]
    wcs.wcs.crpix = [10, 3.5]
    write_map(tmp_path / "grid.fits", np.zeros((10, 24)), wcs=wcs)
    shared = {"beam": {"fwhm_arcmin": 1200}, "noise": {"uk_arcmin": 3000}}
    red = {"noise": {"rms": 5, "knee": 4, "slope": -2}}
    data = [
        shared | {"name": "a", "frequency_ghz": 93, "simulate": {"nside": 4, "params": {"Q": 18}}},
        shared | {"name": "b", "frequency_ghz": 145, "simulate": {"like": "grid.fits"}},
        shared | red | {"simulate": {"nside": 4}},
    ]
    return config_file(
        tmp_path,
        data=data,
        channels="joint",
        estimator={"lmax": 9, "lmax_signal": 11, "bands": 2},
        theory="sachs_wolfe",
        params={"Q": {"prior": [1, 60], "ref": 20}, "n": 1},
        sampler={"autocorrelations": 5, "r_minus_1": 0.3},
        workers=1,
        output=str(tmp_path / "out"),
    )


@pytest.mark.parametrize("channels", ["joint", "cross"])
def test_fit_forecast_and_sample(config, channels):
    given = [config, "--set", f"channels={channels}"]
    plan = qmlinfer_command("run", *given, "--dry-run")
    assert f"maps: a, b, map_2; {channels}" in plan
    assert "2..9 in 4 bands" in plan
    qmlinfer_command("fit", *given)
    path = config.with_name("out.qml.h5")
    assert (("TT:a:a", 2) in load(path).rows) == (channels == "joint")
    said = qmlinfer_command("info", path)
    assert "in 4 bands" in said
    assert "map b: 145 GHz" in said
    assert "Q" in qmlinfer_command("forecast", *given)
    assert "The sky was simulated with Q = 18" in qmlinfer_command("sample", *given)


def test_each_map_has_its_own_files(config):
    qmlinfer_command("simulate", config)
    qmlinfer_command("filter", config)
    assert read_map(config.with_name("out.sky_0001.a.fits")).nside == 4
    assert read_map(config.with_name("out.sky_0001.b.fits")).shape == (10, 24)
    assert "CAR map" in qmlinfer_command("info", config.with_name("out.filtered_noise.b.fits"))
    refusal = qmlinfer_command("simulate", config, "--set", "seed=2", status=2)
    assert "out.sky_0001.a.fits is from an earlier run" in refusal


@pytest.mark.slow
def test_run_and_calibrate(config):
    qmlinfer_command("run", config)
    assert "map_2" in config.with_name("out.report.html").read_text()
    qmlinfer_command("plot", config)
    qmlinfer_command("calibrate", config, "-n", 10)
    assert "covariance of y" in qmlinfer_command("simulate", config, "--check-fisher", "-n", 50)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("bandpowers.edges=[2, 5, 10]", "cuts the estimator's band l = 4..5"),
        ("likelihood.spectra=['TT:a:c']", "'c', which is no map's name"),
        ("autos=a", "applies only to `channels: cross`"),
    ],
)
def test_mistakes_are_found_before_the_work(config, override, message):
    assert message in qmlinfer_command("run", config, "--set", override, status=2)
    assert not config.with_name("out.qml.h5").exists()
