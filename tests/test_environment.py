"""Empty and absurd settings in the environment."""

import os
import subprocess

import pooch
import pytest
from commands import PROGRAM

from qmlinfer import InputError, QMLWarning
from qmlinfer.io import public
from qmlinfer.resources import mend_environment

NUMBERS = ["OMP_NUM_THREADS", "DUCC0_NUM_THREADS", "LOKY_MAX_CPU_COUNT", "SOURCE_DATE_EPOCH"]


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", settings := {})
    return settings


@pytest.mark.parametrize("name", NUMBERS)
@pytest.mark.parametrize("text", ["many", "-2", "1.5", "9" * 30])
def test_absurd_numbers_are_ignored_by_name(environment, name, text):
    environment[name] = text
    with pytest.warns(QMLWarning, match=f"{name}=.* is ignored"):
        mend_environment()
    assert name not in environment


@pytest.mark.parametrize(("text", "kept"), [("", None), (" ", None), (" 3 ", "3"), ("4,2", "4")])
def test_sound_and_empty_values_need_no_warning(environment, text, kept):
    environment.update(OMP_NUM_THREADS=text, MPLBACKEND="agg")
    mend_environment()
    assert environment.get("OMP_NUM_THREADS") == kept
    assert environment["MPLBACKEND"] == "agg"


def test_a_notebooks_backend_that_is_not_installed(environment):
    environment["MPLBACKEND"] = "module://absent_inline.backend_inline"
    with pytest.warns(QMLWarning, match="MPLBACKEND"):
        mend_environment()
    assert "MPLBACKEND" not in environment


@pytest.mark.parametrize(
    "folder", ["~nobody_at_all/data", "x" * 5000, os.devnull], ids=lambda text: text[:9]
)
def test_absurd_folders_of_data(monkeypatch, folder):
    monkeypatch.setenv("QMLINFER_DATA", folder)
    with pytest.raises(InputError, match="is not in QMLINFER_DATA"):
        public.fetch(next(iter(public.registry())))


@pytest.mark.parametrize("folder", ["/" + "x" * 5000, os.devnull], ids=lambda text: text[:9])
def test_absurd_caches(monkeypatch, folder):
    monkeypatch.setenv("QMLINFER_DATA", " ")
    monkeypatch.setattr(pooch, "os_cache", lambda name: f"{folder}/{name}")
    monkeypatch.setattr(pooch, "retrieve", lambda *_, path, **__: path.mkdir(parents=True))
    with pytest.raises(InputError, match="set QMLINFER_DATA=FOLDER"):
        public.fetch(next(iter(public.registry())))


@pytest.mark.slow
def test_a_command_runs_with_all_of_them_absurd(tmp_path):
    (tmp_path / "run.yaml").write_text(
        "data: {simulate: {nside: 4}, noise: 30}\nestimator: {lmax: 8}\ntheory: sachs_wolfe\n"
        "params: {Q: {prior: [5, 40]}}\n"
    )
    absurd = dict.fromkeys([*NUMBERS, "MPLBACKEND", "LOKY_MAX_DEPTH", "COLUMNS"], "many")
    absurd |= dict.fromkeys(["XDG_CACHE_HOME", "TMPDIR", "GETDIST_CONFIG"], os.devnull)
    absurd |= {"DUCC0_PIN_DISTANCE": "1024", "OPENBLAS_NUM_THREADS": ""}
    done = subprocess.run(
        [*PROGRAM, "forecast", "run.yaml"],
        cwd=tmp_path,
        env=os.environ | absurd,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Warning: MPLBACKEND='many' is ignored" in done.stderr
    assert (tmp_path / "chains/run.forecast.png").exists()
