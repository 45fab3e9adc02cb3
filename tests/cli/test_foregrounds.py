"""Each command, on maps with foregrounds."""

import numpy as np
import pytest
from commands import qmlinfer_command
from input_files import config_file
from numpy.testing import assert_allclose

from qmlinfer import load, load_fit, read_map
from qmlinfer.config import load_config
from qmlinfer.config.models import build_model
from qmlinfer.config.observations import read_experiment
from qmlinfer.estimator.nulls.scores import needs_maps
from qmlinfer.pipeline.job import open_job

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")

TRUTH = {"Q": 18, "TTsync": 4e4}


def sky_config(folder, frequencies=(23, 33, 60, 94), **changes):
    shared = {"simulate": {"nside": 4, "params": TRUTH}, "noise": 1, "beam": {"fwhm_arcmin": 1200}}
    values = {
        "data": [shared | {"frequency_ghz": ghz} for ghz in frequencies],
        "channels": "joint",
        "foregrounds": ["sync"],
        "estimator": {"lmax": 9},
        "theory": "sachs_wolfe",
        "params": {"Q": {"prior": [1, 60], "ref": 20}, "TTsync": {"prior": [0, 2e5], "ref": 3e4}},
        "sampler": {"ensembles": 2, "autocorrelations": 5, "r_minus_1": 0.3},
        "workers": 1,
        "output": str(folder / "out"),
    }
    return config_file(folder, **values | changes)


def table(text):
    return np.genfromtxt(text.splitlines(), usecols=(5, 6))


@pytest.mark.parametrize("frequencies", [(23, 33, 60, 94), (23, 28, 33, 40, 60, 70, 94)])
def test_a_fit_finds_the_truth_and_the_cmb(tmp_path, frequencies):
    config = sky_config(tmp_path, frequencies)
    assert "null tests" not in qmlinfer_command("fit", config)
    best = load_fit(tmp_path / "out.fit.json")
    for name, value in TRUTH.items():
        assert abs(best.best_fit[name] - value) < 3 * best.sigma[name]
    assert needs_maps(load(tmp_path / "out.qml.h5")) == (len(frequencies) == 7)
    assert "f094" in (tmp_path / "out.nulls.txt").read_text()

    # Two of the maps, with the foreground taken out by hand.
    maps = read_experiment(load_config(config)).inputs().maps
    u = np.array([94, 23]) / 56.78
    sed = u**-3.1 * np.expm1(u) ** 2 / (u**2 * np.exp(u))
    share = sed[0] / sed[1]
    expected = (maps["f094"].maps - share * maps["f023"].maps) / (1 - share)
    cleaned = read_map(tmp_path / "out.cleaned.fits").maps.ravel()
    assert np.std(cleaned - expected) < 1.5 < np.std(cleaned - maps["f094"].maps) / 3
    written = table((tmp_path / "out.cmb.bandpowers.txt").read_text())
    assert np.all(np.abs(written[:, 0] - 12 / 5 * 18**2) < 4 * written[:, 1])
    assert_allclose(table(qmlinfer_command("bandpowers", tmp_path / "out", "--cmb")), written)


def test_a_miscalibrated_map_is_named_until_its_gain_is_free(tmp_path):
    frequencies = (23, 33, 41, 60, 94)
    config = sky_config(tmp_path, frequencies)
    wrong = [f"--set=data.{i}.simulate.params.cal_f060=1.2" for i in range(5)]
    said = qmlinfer_command("fit", config, *wrong, "--set=params.cal_f060=1")
    assert "the map f060 disagrees" in said
    assert "the fit is poor" in said
    said = qmlinfer_command("fit", config, *wrong, "--set=params.cal_f060=[0.5, 1.5]", "--force")
    assert "disagrees" not in said
    best = load_fit(tmp_path / "out.fit.json")
    assert abs(best.best_fit["cal_f060"] - 1.2) < 3 * best.sigma["cal_f060"] < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("params.cal_f061=1", "names no map"),
        ("params.TTdust=1", "not listed"),
        ("foregrounds=[sync, dust]", "needs TTdust"),
        ("channels=combine", "needs the maps apart"),
    ],
)
def test_mistakes_are_refused_before_any_file(tmp_path, change, message):
    assert message in qmlinfer_command("compress", sky_config(tmp_path), "--set", change, status=2)
    assert not list(tmp_path.glob("out*"))


def test_a_fiducial_file_gets_the_foregrounds_and_depends_on_them(tmp_path):
    ell = np.arange(2, 10)
    np.savetxt(tmp_path / "cl.txt", np.c_[ell, 1e3 / ell**2])
    fiducial = {"file": "cl.txt", "columns": ["l", "TT"], "quantity": "Cl", "unit": "uK"}
    with open_job(sky_config(tmp_path, fiducial=fiducial), dry_run=True) as job:
        dl = 3e4 * (ell / 80) ** job.model.sky(job.estimator).defaults["TTalphasync"]
        expected = 1e3 / ell**2 + 2 * np.pi * dl / (ell * (ell + 1))
        assert_allclose(job.fiducial["TT:f023:f023"][2:], expected)
        assert job.settings("compression")["foregrounds"] == ["sync"]


def test_the_params_of_bicep_keck_can_be_pasted(tmp_path):
    peer = pytest.importorskip("cobaya.likelihoods.bicep_keck_2018").bicep_keck_2018
    params = peer.get_defaults()["params"]
    data = {"simulate": {"nside": 4}, "fields": "QU", "noise": 1, "frequency_ghz": 150}
    changes = {"data": data, "channels": "combine", "foregrounds": ["dust", "sync"]}
    config = sky_config(tmp_path, theory="camb", params=params, **changes)
    assert load_config(config).names == ("f150",)
    assert len(build_model(load_config(config)).fast) == 7
    with open_job(config, dry_run=True) as job:
        job.inputs = job.experiment.as_read  # a blank map spares CAMB
        job.check_sky_model()


@pytest.mark.slow
def test_a_run_and_what_follows_from_its_files(tmp_path):
    config = sky_config(tmp_path)
    qmlinfer_command("run", config)
    report = (tmp_path / "out.report.html").read_text()
    for part in ("Null tests", "pairs TT", "cmb spectrum", "cleaned map"):
        assert part in report
    assert "Using the chain" in qmlinfer_command("run", config)
    assert "redrawn.cmb.png" in qmlinfer_command("plot", config, "-o", tmp_path / "redrawn")
    qmlinfer_command("bandpowers", config, "--sacc", "-o", tmp_path / "pairs")
    saved = ["--compression", tmp_path / "out.qml.h5", "--set=data=null"]
    assert "TTsync" in qmlinfer_command("sample", config, *saved, "-o", tmp_path / "again")
    assert "TTsync" in qmlinfer_command("forecast", config)
    qmlinfer_command("simulate", config)
    bright, faint = (read_map(tmp_path / f"out.sky_0001.{n}.fits").maps for n in ("f023", "f094"))
    assert bright.std() > 3 * faint.std()
    assert "TTsync" in qmlinfer_command("calibrate", config, "-n", 10)
    assert not (tmp_path / "out.calibrating").exists()
