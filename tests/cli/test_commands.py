"""Each command, as a user would call it."""

import json
from pathlib import Path

import getdist
import healpy as hp
import numpy as np
import pytest
from commands import python
from commands import qmlinfer_command as command

import qmlinfer
from qmlinfer.cli import app

pytestmark = pytest.mark.usefixtures("folder")


def estimator():
    obs = qmlinfer.Observation(
        hp.read_map("sky.fits"),
        mask=qmlinfer.galactic_cut(8, 15),
        noise=qmlinfer.WhiteNoise(20),
        beam=qmlinfer.gaussian_beam(900, 20),
    )
    return qmlinfer.Estimator(obs, lmax=20)


def model():
    priors = {"Q": qmlinfer.Uniform(5, 50, ref=15), "n": qmlinfer.Uniform(-1, 2.5, ref=1)}
    return qmlinfer.Model(qmlinfer.SachsWolfe(), priors)


def test_compress_fit_and_run_build_on_each_other_and_match_the_api():
    assert "harmonic engine" in command("compress", "sky.yaml")
    first = qmlinfer.load("out/sky.qml.h5")
    np.testing.assert_allclose(first.y, estimator().compress(model().spectra({}, 20)).y, rtol=1e-10)
    assert [Path(name).name for name in first.provenance["files"]] == ["sky.fits"]
    table = Path("out/sky.bandpowers.txt").read_text()

    assert "Round 2" in command("fit", "sky.yaml")
    saved, expected = (
        json.loads(Path("out/sky.fit.json").read_text()),
        qmlinfer.fit(estimator(), model()),
    )
    assert saved["best_fit"] == pytest.approx(expected.best_fit)
    assert saved["sigma"] == pytest.approx(expected.sigma)
    assert (saved["dof"], saved["iterations"], saved["converged"]) == (
        17,
        expected.iterations,
        True,
    )
    np.testing.assert_allclose(qmlinfer.load("out/sky.qml.h5").y, expected.compression.y)
    assert Path("out/sky.bandpowers.txt").read_text() != table

    assert "Round" not in command("run", "sky.yaml")
    samples = getdist.loadMCSamples("out/sky", no_cache=True)
    assert abs(samples.mean("n") - saved["best_fit"]["n"]) < 0.5 * saved["sigma"]["n"]
    for name in ("spectrum", "triangle"):
        assert Path(f"out/sky.{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "fwhm_arcmin" in Path("out/sky.report.html").read_text()

    for ending, fact in [
        ("_1.txt", "converged"),
        (".fit.json", "chi^2"),
        (".bandpowers.txt", "TT"),
    ]:
        assert fact in command("info", f"out/sky{ending}")

    # The config that it saved reproduces the run, from anywhere.
    command("fit", "out/sky.config.yaml", "-o", "again/sky")
    assert qmlinfer.load_fit("again/sky.fit.json").best_fit == saved["best_fit"]


def test_sample_needs_no_maps_and_plot_needs_no_config():
    command("fit", "sky.yaml")
    Path("sky.fits").unlink()
    assert "mean +- sigma" in command("sample", "sky.yaml")
    command(
        "sample",
        "sky.yaml",
        "--compression",
        "out/sky.qml.h5",
        "-o",
        "b",
        "--set",
        "likelihood=chi2",
    )
    assert "estimator.lmax = 20 (now 9)" in command(
        "sample", "sky.yaml", "--set", "estimator.lmax=9", status=2
    )
    Path("sky.yaml").unlink()
    written = command("plot", "out/sky", "--format", "pdf").split()
    assert written == ["out/sky.triangle.pdf", "out/sky.spectrum.pdf", "out/sky.report.html"]
    assert command("plot", "out/sky", "b", "-o", "both").split() == ["both.overlay.png"]
    assert all(Path(name).stat().st_size > 5000 for name in [*written, "both.overlay.png"])
    assert "nothing to draw" in command("plot", "absent", status=2)


@pytest.mark.parametrize("setting", ["likelihood=exact", "likelihood={kind: chi2, reweight: true}"])
def test_the_exact_likelihood(setting):
    small = ["estimator.lmax=9", "params.n=1", "sampler.walkers=8", setting]
    command("run", "sky.yaml", *(f"--set={each}" for each in small))
    grid = np.linspace(5, 50, 200)
    exact = qmlinfer.Estimator(estimator().observation, lmax=9)
    log_like = np.array([exact.log_likelihood(model().spectra({"Q": q}, 9)) for q in grid])
    chain = qmlinfer.read_chain("out/sky")
    mean = np.average(grid, weights=np.exp(log_like - log_like.max()))
    assert abs(chain.mean["Q"] - mean) < 0.15 * chain.sigma["Q"]


def test_what_has_not_converged_says_so_everywhere_and_can_go_on():
    assert "NOT CONVERGED: the fit" in command(
        "fit", "sky.yaml", "--set", "fit.max_rounds=1", status=3
    )
    assert "NOT CONVERGED: the chain" in command(
        "run", "sky.yaml", "--set", "sampler.max_steps=20", status=3
    )
    assert "not converged" in Path("out/sky.report.html").read_text().lower()
    assert "at step 20" in command("run", "sky.yaml")
    assert "not converged" not in Path("out/sky.report.html").read_text().lower()
    command("run", "sky.yaml", "-o", "unbroken")
    assert Path("out/sky_1.txt").read_text() == Path("unbroken_1.txt").read_text()


def test_bandpowers():
    command("compress", "sky.yaml")
    options = ["--method", "deconvolved", "--edges", "2,5,12", "--quantity", "C"]
    printed = command("bandpowers", "out/sky.qml.h5", *options)
    result = qmlinfer.load("out/sky.qml.h5")
    points = qmlinfer.band_powers(result, "deconvolved", edges=[2, 5, 12], quantity="C")
    np.testing.assert_allclose(np.loadtxt(printed.splitlines(), usecols=5), points.values)
    command("bandpowers", "sky.yaml", *options, "-o", "bands", "--sacc")
    assert Path("bands.bandpowers.txt").read_text() == printed and Path("bands.sacc.fits").exists()
    assert "--force" in command("bandpowers", "out/sky", *options, "-o", "out/sky", status=2)
    assert "'2-5'" in command("bandpowers", "out/sky", "--edges", "2-5", status=2)


def test_filter():
    command("filter", "sky.yaml")
    fiducial, mask = model().spectra({}, 20), qmlinfer.galactic_cut(8, 15)
    for name, method in (("filtered", "filtered_map"), ("filtered_noise", "filtered_noise")):
        written = hp.read_map(f"out/sky.{name}.fits")
        np.testing.assert_allclose(written[mask], getattr(estimator(), method)(fiducial)[0, mask])
        assert np.all(written[~mask] == hp.UNSEEN)


def test_forecast_needs_no_data():
    command("forecast", "sky.yaml", "--set", "data.map=null", "--set", "data.simulate.nside=8")
    saved = json.loads(Path("out/sky.forecast.json").read_text())
    assert saved["sigma"] == pytest.approx(qmlinfer.forecast(estimator(), model()).sigma)
    assert Path("out/sky.forecast.png").exists()


def test_simulated_skies_are_seeded_and_fit_their_config():
    command("simulate", "sky.yaml", "-n", 2)
    command("simulate", "sky.yaml", "-o", "b")
    one, two, again = map(
        hp.read_map, ["out/sky.sky_0001.fits", "out/sky.sky_0002.fits", "b.sky_0001.fits"]
    )
    assert np.array_equal(one, again) and not np.array_equal(one, two)
    assert "Warning" not in command("compress", "sky.yaml", "--set", "data.map=b.sky_0001.fits")
    printed = command("simulate", "sky.yaml", "-n", 400, "--check-fisher")
    assert float(printed.split("covariance of y: rms ")[1][:4]) == pytest.approx(1, abs=0.2)


def test_calibrate():
    printed = command(
        "calibrate", "sky.yaml", "-n", 20, "--set", "params.n=1", "--likelihood", "chi2"
    )
    result = qmlinfer.load_calibration("out/sky.calibration.json")
    assert result.skies == 20 and result.truth == {"Q": 15} and result.summary() in printed


def test_calibrate_with_the_iterative_engine():
    options = "-n", 12, "--set", "params.n=1", "--set", "estimator.engine=iterative"
    assert "fiducial 'truth'" in command("calibrate", "sky.yaml", *options, status=2)
    command("calibrate", "sky.yaml", *options, "--fiducial", "truth")
    assert qmlinfer.load_calibration("out/sky.calibration.json").settings["fiducial"] == "truth"


def test_dry_run_and_info_write_nothing():
    printed = command("run", "sky.yaml", "--dry-run")
    for fact in ("Nside 8", "RING", "harmonic engine", "MB", "free parameters: Q, n"):
        assert fact in printed
    assert "Nside 8" in command("info", "sky.fits")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["run", "absent.yaml"], "absent.yaml"),
        (["run", "sky.yaml", "--set", "estimator.lmaks=9"], "Did you mean 'lmax'"),
        (["run", "sky.yaml", "--set", "data.map=sky.yaml"], "sky.yaml"),
        (["run", "sky.yaml", "--set", "params={Q: 18}"], "nothing to fit"),
        (["run", "sky.yaml", "--set", "estimator.lmax=40"], "beyond what a map of Nside 8"),
        (["run", "sky.yaml", "-o", "sky.fits/run"], "cannot write in"),
        (["run", "sky.yaml", "-o", "out/"], "is a folder"),
        (["sample", "sky.yaml"], "sky.qml.h5 does not exist"),
        (["info", "absent.fits"], "absent.fits"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(args, message):
    printed = command(*args, status=2)
    assert printed.count("Error: ") == 1 and message in printed


def test_every_command_has_help_and_a_place_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    for name in (each.name or each.callback.__name__ for each in app.registered_commands):
        assert name in command("--help") and "Usage" in command(name, "--help")
        assert f"qmlinfer {name}" in manual


def test_start_up_loads_nothing_heavy():
    loaded = "import sys; print(*sorted(set(sys.modules) & {'camb', 'matplotlib', 'numpy'}))"
    assert python("-c", f"import qmlinfer.cli; {loaded}").split() == []
    everything = "from qmlinfer import Estimator, fit, load, sample, read_map"
    assert python("-c", f"{everything}; {loaded}").split() == ["numpy"]


def test_a_poor_fit_is_doubted():
    assert "the fit is poor" in command("fit", "sky.yaml", "--set", "params.n=2.5")
