"""Running the command line, in this process or in another."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from qmlinfer.cli import app

ROOT = Path(__file__).parents[1]
PROGRAM = [sys.executable, "-m", "qmlinfer"]


def qmlinfer_command(*args, status=0):
    """Run a command here, check its exit status, and return all that it printed."""
    result = CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def python(*args, **options):
    """Run Python in another process, and return its standard output."""
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def on_two_ranks(*command):
    """Run a command under mpiexec, and return the finished process."""
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not mpiexec:
        pytest.skip("needs mpiexec")
    return subprocess.run(
        [mpiexec, "-n", "2", *command], capture_output=True, text=True, timeout=200
    )
