"""What the first release promised: its names, flags and keys work, and its files open whole."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import surface
from commands import qmlinfer_command
from numpy.testing import assert_allclose, assert_array_equal

import qmlinfer
from qmlinfer.config import load_config

DATA = Path(__file__).parent / "data"
RELEASE = json.loads((DATA / "surface-0.1.0.json").read_text())
ROOT = DATA / "results-v1/sky"


def breaks(old, new):
    """List the changes that would break a caller. Anything optional may be added."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        if old[name] is None:
            continue
        now = new[name] or {}
        for key, (place, default) in old[name].items():
            if key not in now:
                found.append(f"{name} has lost {key}")
            elif place not in (None, now[key][0]) or default not in (surface.REQUIRED, now[key][1]):
                found.append(f"{name}: {key} was {[place, default]}, and is {now[key]}")
        added = now.keys() - old[name].keys()
        found += [f"{name} now needs {key}" for key in added if now[key][1] == surface.REQUIRED]
    return found


@pytest.mark.parametrize(
    ("part", "today"),
    [
        ("python", surface.python_names),
        ("commands", surface.commands),
        ("config", surface.config_keys),
    ],
)
def test_the_releases_names_still_work(part, today):
    assert breaks(RELEASE[part], today()) == []


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1, *, c: 0, True),
        (lambda a, b=1, *, c=2, new: 0, True),
        (lambda renamed, b=1, *, c=2: 0, True),
    ],
)
def test_only_additions_pass(function, is_broken):
    old = {"f": surface.arguments(lambda a, b=1, *, c=2: 0)}
    assert bool(breaks(old, {"f": surface.arguments(function)})) == is_broken
    assert breaks(old, {}) == ["f is gone"]


def stored(ending):
    return json.loads(Path(f"{ROOT}{ending}").read_text())


def assert_holds(found, record):
    """Check that each value of a stored record is in what was read, which may hold more."""
    for key, value in record.items():
        assert np.asarray(found[key]).tolist() == value, key


def test_the_fit():
    fit = qmlinfer.load_fit(f"{ROOT}.fit.json")
    record = stored(".fit.json")
    assert (record.pop("kind"), record.pop("format_version")) == ("fit", 1)
    assert_holds(fit.spectra, record.pop("spectra"))
    for found, one in zip(fit.rounds, record.pop("rounds"), strict=True):
        assert_holds(asdict(found), one)
    assert record.pop("ranges") == {"Q": [2, 60], "n": [None, 2.5]}
    assert fit.ranges == {"Q": (2, 60), "n": (-np.inf, 2.5)}
    assert_holds({key: getattr(fit, key) for key in record}, record)


def test_the_chain():
    chain = qmlinfer.read_chain(ROOT)
    parts = [np.loadtxt(f"{ROOT}_{number}.txt") for number in (1, 2)]
    for index, part in enumerate(parts):
        table = np.c_[chain.weights, -chain.log_posterior, chain.samples]
        assert_array_equal(table[chain.ensemble == index], part)
    assert (chain.names, chain.labels, chain.derived) == (["Q", "n"], [r"Q_\mathrm{rms}", "n"], [])
    assert chain.ranges == {"Q": (2, 60), "n": (-np.inf, 2.5)}
    assert_holds(chain.diagnostics, stored(".chain.json")["diagnostics"])
    assert chain.constraints()[1] == ["n", "0.68 +- 0.42", "0.20 to 1.06", "-0.19 to 1.41"]


def test_the_calibration():
    found = qmlinfer.load_calibration(f"{ROOT}.calibration.json")
    record = stored(".calibration.json")
    keys = ("skies", "truth", "labels", "settings", "warnings")
    assert_holds({key: getattr(found, key) for key in keys}, {key: record[key] for key in keys})
    assert_holds(found.estimates["chi2"]._asdict(), record["estimates"]["chi2"])
    for name, statistics in record["statistics"]["chi2"].items():
        for key, measured in statistics.items():
            assert found.statistics("chi2", name)[key]._asdict() == pytest.approx(measured)


def test_the_band_powers_are_those_of_the_stored_compression(tmp_path):
    points = qmlinfer.band_powers(qmlinfer.load(f"{ROOT}.qml.h5"), width=3)
    for path in qmlinfer.write_band_powers(points, tmp_path / "sky", matrices=True):
        old = np.genfromtxt(ROOT.with_name(path.name))
        assert old.shape[0] == 3
        assert_allclose(np.genfromtxt(path), old, rtol=1e-8, atol=1e-14 * np.nanmax(old))


def test_the_forecast_is_that_of_the_stored_config(tmp_path):
    assert load_config(f"{ROOT}.config.yaml").params["n"].prior.scale == 0.5
    qmlinfer_command("forecast", f"{ROOT}.config.yaml", "-o", tmp_path / "sky")
    new = json.loads((tmp_path / "sky.forecast.json").read_text())
    old = stored(".forecast.json")
    assert new["names"] == old["names"]
    assert new["sigma"] == pytest.approx(old["sigma"], rel=1e-4)
    for key in ("centre", "fisher", "covariance"):
        assert_allclose(new[key], old[key], rtol=1e-4)


@pytest.mark.parametrize(
    ("ending", "phrase"),
    [
        (".qml.h5", "compression, format version 1"),
        (".fit.json", "chi^2 = 5.6 for 5 degrees"),
        ("_2.txt", "NOT CONVERGED"),
        (".bandpowers.txt", "5.557400275e+02"),
        (".calibration.json", "Q = 18"),
        (".forecast.json", "Q = 3.455"),
    ],
)
def test_info_describes_each(ending, phrase):
    assert phrase in qmlinfer_command("info", f"{ROOT}{ending}")


def test_a_subclass_with_the_released_signature_still_fits_and_forecasts():
    calls = []

    class Counting(qmlinfer.Estimator):
        def compress(self, fiducial):
            calls.append(fiducial)
            return super().compress(fiducial)

    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": qmlinfer.Uniform(1, 60), "n": 1})
    beam = np.append(qmlinfer.gaussian_beam(1500, 8), 0)
    obs = qmlinfer.Observation(np.zeros(192), noise=qmlinfer.WhiteNoise(10), beam=beam)
    sky = qmlinfer.simulate(obs, model.spectra({"Q": 18}, 8), lmax=8, rng=0)
    estimator = Counting(obs.with_maps(sky), lmax=8)
    rounds = qmlinfer.fit(estimator, model, start={"Q": 18}).iterations
    qmlinfer.forecast(estimator, model)
    assert len(calls) == rounds + 1
