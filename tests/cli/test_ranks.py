"""Under MPI everything is said once, and the launcher's settings give no traceback."""

import sys

import pytest
from commands import PROGRAM, on_two_ranks
from commands import qmlinfer_command as command

from qmlinfer.launcher import is_follower

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        (["run", "sky.yaml", "--set", "estimator.lmaks=9"], 2, "Did you mean 'lmax'"),
        (["run", "sky.yaml", "--fast"], 2, "--fast"),
        (["--version"], 0, "qmlinfer"),
        pytest.param(["info", "absent.fits"], 2, "Error: ", marks=pytest.mark.slow),
        pytest.param(
            ["fit", "sky.yaml", "--set", "params.n=2.5"],
            0,
            "the fit is poor",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_two_ranks_say_it_once(args, status, message):
    done = on_two_ranks(*PROGRAM, *args)
    printed = done.stdout + done.stderr
    assert (done.returncode, printed.count(message)) == (status, 1), printed
    assert "Traceback" not in printed


@pytest.mark.slow
def test_two_ranks_warn_of_the_environment_once(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    done = on_two_ranks(*PROGRAM, "compress", "sky.yaml", "--dry-run")
    assert (done.returncode, done.stderr.count("'many' is ignored")) == (0, 1), done.stderr


@pytest.mark.slow
def test_two_ranks_without_mpi4py_say_so_once():
    script = "import sys; sys.modules['mpi4py'] = None; from qmlinfer.cli import main; main()"
    done = on_two_ranks(sys.executable, "-c", script, "run", "sky.yaml")
    assert (done.returncode, done.stderr.count("qmlinfer[mpi]")) == (2, 1), done.stderr


@pytest.mark.parametrize("name", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
@pytest.mark.parametrize("value", ["two", "2(x3)", "-1", "2.0"])
def test_a_garbled_number_of_ranks_is_named(name, value, monkeypatch):
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv(name, value)
    assert f"{name}='{value}'" in command("compress", "sky.yaml", status=2)


@pytest.mark.parametrize(
    ("environment", "follows"),
    [
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, True),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMIX_RANK": "3"}, True),
        ({"PMI_SIZE": "2", "PMI_RANK": "0", "PMIX_RANK": "1"}, False),
        ({"PMI_SIZE": "", "PMI_RANK": "1"}, False),
        ({"PMI_SIZE": "2", "PMI_RANK": "one"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}, False),
    ],
)
def test_who_keeps_quiet(environment, follows, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert is_follower() == follows
