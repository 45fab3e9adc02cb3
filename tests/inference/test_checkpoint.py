import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import toys

import qmlinfer
from qmlinfer import InputError, Model, Uniform
from qmlinfer.inference.sampling.checkpoint import read_state

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")

TESTS = Path(__file__).parents[1]
OPTIONS = {"seed": 1, "ensembles": 2, "walkers": 8, "autocorrelations": 8, "r_minus_1": 0.5}
OPTIONS |= {"tolerance": 1e-3}  # so tight that the surrogate must be refined


def curved(p):
    return toys.linear({"a": np.sinh(p["a"]), "b": np.tanh(2 * p["b"])})


def run(path=None, **options):
    theory = toys.Counted(curved, 0.06)
    chain = qmlinfer.sample(*toys.linear_problem(theory), checkpoint=path, **OPTIONS | options)
    return chain, theory.calls


@pytest.fixture(scope="module")
def unbroken():
    chain, calls = run()
    assert chain.converged
    assert chain.diagnostics["surrogate_failures"]
    assert chain.surrogate
    return chain, calls


def assert_same(chain, other):
    np.testing.assert_array_equal(chain.samples, other.samples)
    np.testing.assert_array_equal(chain.log_posterior, other.log_posterior)
    assert chain.diagnostics == other.diagnostics


def test_a_run_killed_again_and_again_ends_as_the_unbroken_one(unbroken, tmp_path):
    path, search = tmp_path / "run.h5", os.pathsep.join([str(TESTS), *sys.path])
    for moment in "Building:7", "Sampling:15", "write:30", "Checking:3":
        command = [sys.executable, __file__, path, moment]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": search}, timeout=200)
        assert done.returncode == -signal.SIGKILL
        assert len(list(tmp_path.iterdir())) == 1 + moment.startswith("write")
    assert len(read_state(path).attempt.steps) >= 100
    assert_same(run(path)[0], unbroken[0])


def test_ctrl_c_loses_nothing_and_no_work_is_done_twice(unbroken, tmp_path):
    path, theory, steps = tmp_path / "run.h5", toys.Counted(curved, 0.06), []
    problem, starts = toys.linear_problem(theory), 0

    def progress(label, done, total):
        steps.append(label)
        if len(steps) % 31 == 0:
            raise KeyboardInterrupt

    for starts in range(1, 100):  # noqa: B007
        try:
            chain = qmlinfer.sample(*problem, checkpoint=path, progress=progress, **OPTIONS)
            break
        except KeyboardInterrupt:
            continue
    assert starts > 5
    assert_same(chain, unbroken[0])
    # Each start calls a function three times, to see that it is still the same one.
    assert theory.calls == unbroken[1] + 3 * (starts - 1)
    again, calls = run(path)
    assert_same(again, chain)
    assert calls == 3


def test_raising_max_steps_continues(unbroken, tmp_path):
    for max_steps in 40, 100:
        assert not run(tmp_path / "run.h5", max_steps=max_steps)[0].converged
    assert_same(run(tmp_path / "run.h5")[0], unbroken[0])


def test_any_other_change_is_named_and_leaves_the_file_alone(tmp_path):
    class Tempered(qmlinfer.ChiSquared):
        power = 1

        def __call__(self, spectra):
            return self.power * super().__call__(spectra)

    compression, model = toys.linear_problem()
    options = {"checkpoint": tmp_path / "run.h5", "max_steps": 10, **OPTIONS}
    qmlinfer.sample(same := Tempered(compression), model, **options)
    before, hotter = options["checkpoint"].read_bytes(), Tempered(compression)
    hotter.power = 0.5
    for problem, change, message in [
        ((Tempered(compression.with_y(compression.y * 1.001)), model), {}, "data"),
        ((hotter, model), {}, "likelihood"),
        ((same, toys.linear_problem(b=Uniform(-2, 3))[1]), {}, "parameters"),
        ((same, Model(curved, model.priors)), {}, "theory"),
        ((same, model), {"seed": 2}, "seed"),
        ((same, model), {"walkers": 10}, "walkers"),
    ]:
        with pytest.raises(InputError, match=f"other {message}"):
            qmlinfer.sample(*problem, **options | change)
    assert options["checkpoint"].read_bytes() == before
    options["checkpoint"].write_bytes(before[:-500])
    with pytest.raises(InputError, match="damaged"):
        qmlinfer.sample(same, model, **options)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    path = tmp_path / "run.h5"
    path.write_bytes((TESTS / "data/checkpoint_v1.h5").read_bytes())
    stored = read_state(path).attempt.steps
    chain = resume_stored(path, max_steps=30)
    assert len(stored) == 12
    assert chain.diagnostics["steps"] == 30
    np.testing.assert_array_equal(read_state(path).attempt.steps[11].walkers, stored[11].walkers)


def resume_stored(path, max_steps):
    """The run of tests/data/checkpoint_v1.h5. Its data are exact in binary, on any machine."""
    compression = toys.full_sky({"TT": np.full(9, 2.0)}, 8)
    model = Model(qmlinfer.SachsWolfe(), {"Q": Uniform(0, 9, ref=1), "n": 3})
    options = {"seed": 1, "ensembles": 2, "walkers": 4, "surrogate": True, "max_steps": max_steps}
    return qmlinfer.sample(compression, model, checkpoint=path, **options)


def die(path, moment):
    """Run until the given moment, and be killed there."""
    stage, count = moment.split(":")

    def kill_while_writing(scratch, data):
        with scratch.open("wb") as file:
            file.write(data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)

    def progress(label, done, total):
        if done == int(count) and label.startswith(stage):
            os.kill(os.getpid(), signal.SIGKILL)
        if done == int(count) and stage == "write":
            Path.write_bytes = kill_while_writing

    run(path, checkpoint_seconds=0, progress=progress)


if __name__ == "__main__":
    die(*sys.argv[1:])
