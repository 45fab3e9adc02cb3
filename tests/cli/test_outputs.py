"""Earlier results are safe, and an interrupted run goes on."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from commands import PROGRAM, on_two_ranks
from commands import qmlinfer_command as command

import qmlinfer
from qmlinfer.pipeline.outputs import Outputs

pytestmark = pytest.mark.usefixtures("folder")

# Sends itself a signal as the n-th file is about to land, its scratch copy written.
KILLER = """
import itertools, os, sys
from qmlinfer.cli import main
number, moment = int(sys.argv.pop(1)), int(sys.argv.pop(1))
count, fsync = itertools.count(1), os.fsync
os.fsync = lambda file: os.kill(os.getpid(), number) if next(count) == moment else fsync(file)
main()
"""


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_results_are_replaced_only_with_force():
    command("run", "sky.yaml", "--set", "sampler.ensembles=3")
    before = contents()
    command("run", "sky.yaml", "--set", "sampler.ensembles=3")
    assert "sampler.ensembles = 3 (now 2)" in command("run", "sky.yaml", status=2)
    assert "data.noise.rms" in command("compress", "sky.yaml", "--set", "data.noise=21", status=2)
    assert "at a best fit" in command("compress", "sky.yaml", status=2)
    command("run", "sky.yaml", "--force", "--set", "data.noise=1e-9", status=2)
    assert contents() == before

    assert "Round" not in command("run", "sky.yaml", "--force")
    assert "sky_3.txt" not in contents() and contents()["sky.qml.h5"] == before["sky.qml.h5"]
    assert "Round 1" in command("run", "sky.yaml", "--force")
    command("compress", "sky.yaml", "--force")
    assert sorted(contents()) == ["sky.bandpowers.txt", "sky.qml.h5", "sky.run.json"]


def test_a_changed_input_is_noticed_but_a_moved_one_is_not(folder, monkeypatch):
    command("fit", "sky.yaml")
    monkeypatch.chdir(shutil.copytree(folder, folder.with_name(folder.name + " moved")))
    assert "Using the compression" in command("fit", "sky.yaml")
    qmlinfer.write_map("sky.fits", 1.01 * qmlinfer.read_map("sky.fits").maps)
    assert "other contents in sky.fits" in command("fit", "sky.yaml", status=2)


def test_another_choice_among_files_of_one_name_is_noticed():
    for name, degrees in {"wide": 30, "narrow": 10}.items():
        Path(name).mkdir()
        qmlinfer.write_map(f"{name}/mask.fits", 1.0 * qmlinfer.galactic_cut(8, degrees))
    sky = qmlinfer.read_map("sky.fits").maps
    for i in range(3):
        qmlinfer.write_map(f"m{i}.fits", sky + np.random.default_rng(i).standard_normal(768))

    def compress(*folders, status=0):
        shared = {"noise": 20, "beam": {"fwhm_arcmin": 900}}
        data = [
            shared | {"name": f"m{i}", "map": f"m{i}.fits", "mask": f"{folder}/mask.fits"}
            for i, folder in enumerate(folders)
        ]
        given = ["--set", f"data={json.dumps(data)}", "--set", "channels=cross"]
        return command("compress", "sky.yaml", *given, status=status)

    compress("wide", "narrow", "wide")
    assert "Using the compression" in compress("wide", "narrow", "wide")
    refusal = compress("wide", "narrow", "narrow", status=2)
    assert "named mask.fits = [1, 2, 1] (now [1, 2, 2])" in refusal


@pytest.mark.parametrize("name", ["sky_7.txt", "sky.qml.h5"])
def test_files_of_unknown_origin_are_kept(name):
    Path("out").mkdir()
    Path("out", name).write_text("precious")
    assert name in command("run", "sky.yaml", status=2)
    assert contents() == {name: b"precious"}


def test_a_newer_record_a_busy_root_and_a_full_disk_are_found_early(monkeypatch):
    with Outputs("out/sky").opened():
        assert "another run is writing" in command("compress", "sky.yaml", status=2)
    Path("new.run.json").write_text('{"kind": "run", "format_version": 2}')
    assert "newer" in command("compress", "sky.yaml", "-o", "new", status=2)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    printed = command("run", "sky.yaml", status=2)
    assert "Make room" in printed and "Round" not in printed


def test_a_killed_run_resumes_to_the_same_chain():
    args = ["run", "sky.yaml"]
    # Saving at every chance makes each kill fall at the same step on any machine.
    often = [*args, "--set", "sampler.checkpoint_seconds=0"]
    command(*args, "-o", "whole/sky")
    # In the compression, between a round's two files, and twice while sampling.
    for number, moment in [(signal.SIGKILL, m) for m in (2, 7)] + [
        (signal.SIGKILL, 24),
        (signal.SIGTERM, 3),
    ]:
        killer = [sys.executable, "-c", KILLER, str(int(number)), str(moment), *often]
        done = subprocess.run(killer, capture_output=True, text=True)
        assert done.returncode == (130 if number == signal.SIGTERM else -number), done.stderr
        assert "Traceback" not in done.stderr
    printed = command(*args)
    assert "Resuming" in printed and "Round" not in printed
    assert sorted(contents()) == sorted(contents("whole"))
    for name in ("sky_1.txt", "sky_2.txt", "sky.fit.json", "sky.bandpowers.txt"):
        assert contents()[name] == contents("whole")[name]


def test_probes_on_two_mpi_ranks_give_the_serial_result():
    args = ["compress", "sky.yaml", "--set", "estimator.engine=iterative"]
    command(*args)
    done = on_two_ranks(*PROGRAM, *args, "-o", "mpi")
    assert done.returncode == 0, done.stderr
    serial, spread = qmlinfer.load("out/sky.qml.h5"), qmlinfer.load("mpi.qml.h5")
    for name in ("y", "response", "covariance"):
        np.testing.assert_allclose(getattr(spread, name), getattr(serial, name), rtol=1e-10)


def other_map():
    qmlinfer.write_map("other.fits", 1.3 * qmlinfer.read_map("sky.fits").maps)
    return ["--set", "data.map=other.fits"]


def test_a_chain_is_never_taken_for_that_of_another_compression():
    command("fit", "sky.yaml", "-o", "a")
    command("fit", "sky.yaml", "-o", "b", *other_map())
    Path("out").mkdir()
    shutil.copy("a.qml.h5", "out/sky.qml.h5")
    first = command("sample", "sky.yaml")
    shutil.copy("b.qml.h5", "out/sky.qml.h5")
    assert "with another compression" in command("sample", "sky.yaml", status=2)
    assert first[first.index("parameter") :] not in command("sample", "sky.yaml", "--force")

    shutil.copy("b.qml.h5", "a.qml.h5")
    assert "with another compression" in command("fit", "sky.yaml", "-o", "a", status=2)
    Path("b.qml.h5").unlink()
    assert "b.bandpowers.txt" in command("compress", "sky.yaml", "-o", "b", status=2)


def test_later_stages_are_not_swept_away_by_a_fit():
    command("compress", "sky.yaml")
    assert "qmlinfer fit" in command("sample", "sky.yaml", "--set", "likelihood=chi2")
    assert "qmlinfer fit" in Path("out/sky.constraints.txt").read_text()
    command("plot", "out/sky", "--format", "pdf")
    before = contents()
    assert "--force" in command("fit", "sky.yaml", status=2)
    assert "--force" in command("fit", "sky.yaml", "--dry-run", status=2)
    assert contents() == before
    assert "Removing the earlier results: chain" in command("fit", "sky.yaml", "--force")
    assert sorted(contents()) == [
        f"sky.{end}" for end in ("bandpowers.txt", "fit.json", "qml.h5", "run.json")
    ]


def test_inputs_named_like_results_are_safe():
    np.savetxt("sky_53.txt", np.column_stack([np.arange(21), qmlinfer.gaussian_beam(900, 20)]))
    args = ["sky.yaml", "--set", "data.beam=sky_53.txt", "-o", "sky", "--force"]
    command("fit", *args)
    assert "named like a result" in command("run", *args, status=2)
    assert Path("sky_53.txt").exists()


def test_a_change_of_theory_alone_is_noticed():
    args = ["compress", "sky.yaml", "--set", "params=null"]
    command(*args)
    assert "theory" in command(*args, "--set", "theory=camb", status=2)
