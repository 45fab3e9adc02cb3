from pathlib import Path

import numpy as np
import pytest
from input_files import CL, DL, ELL, config_file, table
from numpy.testing import assert_allclose

from qmlinfer import (
    Estimator,
    InputError,
    Normal,
    Uniform,
    band_powers,
    compress,
    fit,
    read_spectra,
)
from qmlinfer.config import load_config
from qmlinfer.config.models import build_model, fiducial_spectra, simulated_spectra
from qmlinfer.config.observations import read_experiment
from qmlinfer.io.record import recording

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def config(tmp_path):
    return lambda **keys: load_config(config_file(tmp_path, estimator={"lmax": 16}, **keys))


def test_params_as_cobaya_writes_them(config):
    params = {
        "logA": {"prior": {"min": 2, "max": 4}, "ref": {"dist": "norm", "loc": 3.1, "scale": 0.1}},
        "ns": {"prior": {"dist": "uniform", "loc": 0.5, "scale": 1}, "proposal": 0.1, "latex": "s"},
        "tau": {"prior": {"dist": "norm", "loc": 0.05, "scale": 0.01, "min": 0.02}},
        "H0": 70,
        "mnu": {"value": 0.1},
    }
    model = build_model(config(params=params, theory={"camb": {"AccuracyBoost": 2}}))
    assert model.priors == {
        "logA": Uniform(2, 4, ref=3.1),
        "ns": Uniform(0.5, 1.5),
        "tau": Normal(0.05, 0.01, min=0.02),
    }
    assert (model.reference["H0"], model.reference["mnu"]) == (70, 0.1)
    assert model.label("ns") == "s"
    assert model.theory.settings == {"AccuracyBoost": 2}


def test_the_fiducial_is_the_reference_and_the_sky_is_the_truth(config):
    found = config(
        theory="sachs_wolfe",
        params={"Q": {"prior": [1, 50], "ref": 10}},
        data={"simulate": {"nside": 8, "params": {"Q": 20}}},
    )
    assert_allclose(fiducial_spectra(found)["TT"][2], 4 * np.pi * 10**2 / 5)
    assert_allclose(simulated_spectra(found)["TT"][2], 4 * np.pi * 20**2 / 5)


def test_misspelt_parameters(config):
    with pytest.raises(InputError, match=r"^params: .*Did you mean 'Q'"):
        build_model(config(theory="sachs_wolfe", params={"q": 1}))
    data = {"simulate": {"nside": 8, "params": {"N": 1}}}
    with pytest.raises(InputError, match=r"simulate\.params: .*Did you mean 'n'"):
        simulated_spectra(config(theory="sachs_wolfe", data=data))


def test_a_fiducial_file_needs_no_theory_and_no_map(config, tmp_path):
    path = table(tmp_path / "cls.txt", [ELL, DL["TT"]])
    with recording() as record:
        assert_allclose(fiducial_spectra(config(fiducial={"file": "cls.txt"}))["TT"], CL["TT"])
    assert list(record.hashes()) == [str(path)]
    with pytest.raises(InputError, match=r"^fiducial: .*no EE"):
        fiducial_spectra(config(fiducial="cls.txt", data={"map": "absent", "fields": "QU"}))


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_have_free_parameters(path):
    assert build_model(load_config(path)).names


def test_cobe_gives_the_independent_answers(data_dir):
    config = load_config(CONFIGS / "cobe.yaml")
    estimator = Estimator(
        read_experiment(config).inputs().observation, **config.estimator.options()
    )
    result = estimator.compress(fiducial_spectra(config))
    assert_allclose(result.y[[0, 8, 28]], [3.261153e-04, 7.581339e-02, -3.844016e-03], rtol=1e-4)
    best = fit(estimator, build_model(config))
    assert_allclose([best.best_fit["Q"], best.sigma["Q"]], [16.23, 3.33], atol=0.05)
    assert_allclose([best.best_fit["n"], best.sigma["n"]], [1.060, 0.304], atol=0.005)


def test_planck_follows_its_published_spectrum(data_dir):
    config = load_config(CONFIGS / "planck.yaml")
    obs = read_experiment(config).inputs().observation
    result = compress(obs, fiducial_spectra(config), **config.estimator.options())
    points = band_powers(result, "deconvolved", quantity="C")
    published = read_spectra("public:planck/COM_PowerSpect_CMB-TT-full_R3.01.txt")["TT"]
    pulls = (points.values[:28] - published[2:30]) / points.errors[:28]
    assert np.sqrt(np.mean(pulls**2)) < 0.5
    assert np.abs(pulls).max() < 1.2
