import json
import os
import subprocess
import sys
import threading
import time
from contextlib import chdir
from pathlib import Path
from textwrap import dedent

import psutil
import pytest
from commands import on_two_ranks

import qmlinfer
from qmlinfer import WorkerError, resources
from qmlinfer.errors import warn
from qmlinfer.parallel import Executor

TESTS = Path(__file__).parent


@pytest.fixture(scope="module")
def pool():
    with qmlinfer.executor(2) as pool:
        yield pool


def test_results_come_in_order_from_two_other_processes(pool):
    def task(i):
        time.sleep(0.02 * (i % 3))
        return i * i, os.getpid()

    squares, pids = zip(*pool.map(task, range(9)), strict=True)
    assert squares == tuple(i * i for i in range(9))
    assert len(set(pids) - {os.getpid()}) == 2
    assert (pool.workers, pool.distributed) == (2, False)
    assert list(pool.map(task, [])) == []


def test_the_function_reaches_each_worker_once_a_call(pool):
    seen = []

    def task(i):
        seen.append(i)
        return len(seen)

    for _ in range(2):
        assert list(pool.map(task, range(8))).count(1) == 2


def test_interleaved_and_abandoned_maps_keep_their_own_functions(pool):
    next(pool.map(lambda i: time.sleep(0.05), range(5)))
    pairs = zip(pool.map(lambda i: i, range(6)), pool.map(lambda i: -i, range(6)), strict=True)
    assert list(pairs) == [(i, -i) for i in range(6)]


def test_exceptions_and_warnings_come_back(pool):
    def refuse(i):
        raise qmlinfer.InputError(f"bad {i}")

    with pytest.raises(qmlinfer.InputError, match="bad 0") as caught:
        list(pool.map(refuse, range(3)))
    assert "in refuse" in caught.value.__notes__[0]
    with pytest.warns(qmlinfer.QMLWarning, match="doubt"):
        list(pool.map(warn, ["doubt"]))
    with pytest.raises(TypeError, match="pickle"):
        list(pool.map(lambda i: (j for j in range(i)), [1]))


def test_a_task_gets_no_workers_of_its_own(pool):
    def task(_):
        with qmlinfer.executor(2) as inner:
            return inner.workers, pool.workers

    assert list(pool.map(task, [0])) == [(1, 1)]


def test_workers_start_lazily_and_share_the_threads(monkeypatch):
    monkeypatch.setattr("qmlinfer.resources.thread_count", lambda: 7)
    before = set(psutil.Process().children())
    with qmlinfer.executor(2) as pool:
        assert set(psutil.Process().children()) <= before
        assert list(pool.map(os.getenv, ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])) == ["3"] * 2
    with qmlinfer.executor(1) as serial:
        assert type(serial) is Executor


def test_a_dead_worker_is_an_error_though_another_is_still_busy():
    with qmlinfer.executor(2) as pool, pytest.raises(WorkerError, match="worker process died"):
        list(pool.map(lambda i: os._exit(1) if i else time.sleep(600), range(2)))


def test_a_worker_that_loky_replaces_gets_the_function_again():
    class Heavy:
        state = None

        def __call__(self, item):
            built = self.state is None
            if built:
                self.state = b"x" * 330_000_000  # loky replaces a worker that grows by 300 MB
            time.sleep(1.1)  # and looks once a second
            return item, os.getpid(), built

    with qmlinfer.executor(2) as pool:
        first = set(pool.map(lambda _: os.getpid(), range(2)))
        items, pids, built = zip(*pool.map(Heavy(), range(6)), strict=True)
    assert items == tuple(range(6))
    assert set(pids) - first
    assert sum(built) == len(set(pids)) <= 4  # the new workers stay


def test_items_are_taken_only_as_workers_need_them(pool):
    items = iter(range(1000))
    assert next(pool.map(lambda i: time.sleep(0.3 * i) or i, items)) == 0
    assert next(items) < 10


def test_a_failed_task_s_warnings_and_an_odd_exception_come_back(pool):
    class Odd(Exception):
        def __init__(self, first, second):  # cannot be unpickled
            super().__init__(first + second)

    def task(_):
        warn("doubt")
        raise Odd("very ", "odd")

    with (
        pytest.warns(qmlinfer.QMLWarning, match="doubt"),
        pytest.raises(RuntimeError, match="very odd"),
    ):
        list(pool.map(task, [0]))
    assert list(pool.map(abs, [-1])) == [1]


def test_workers_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with qmlinfer.executor(2) as pool:
        assert list(pool.map(abs, [-1, -2, -3])) == [1, 2, 3]
        assert not list(tmp_path.glob("*/*"))
    assert not list(tmp_path.iterdir())


def test_workers_do_not_outlive_a_killed_parent():
    script = """
        import os, time, qmlinfer
        with qmlinfer.executor(2) as pool:
            print(*pool.map(lambda _: os.getpid(), range(2)), flush=True)
            list(pool.map(time.sleep, [600, 600]))
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", dedent(script)], **pipes) as parent:
        workers = [psutil.Process(int(pid)) for pid in parent.stdout.readline().split()]
        parent.kill()
        parent.communicate(timeout=60)  # the workers hold the pipe open for as long as they live
    assert len(workers) == 2


@pytest.mark.parametrize("workers", [0, -1, 1.5])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(qmlinfer.InputError, match="workers"), qmlinfer.executor(workers):
        pass


def test_mpiexec_without_mpi4py_is_refused(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(qmlinfer.InputError, match=r"qmlinfer\[mpi\]"), qmlinfer.executor():
        pass


def run_two_ranks(script):
    with chdir(TESTS):
        return on_two_ranks(sys.executable, "-c", dedent(script))


def test_two_ranks_give_the_serial_result():
    done = run_two_ranks("""
        import json, os, warnings, numpy as np, qmlinfer, toys
        warnings.simplefilter("ignore")

        def chain(executor):
            problem = toys.linear_problem(toys.Counted(toys.linear, 0.06))
            options = {"seed": 1, "ensembles": 1, "max_steps": 30, "executor": executor}
            return qmlinfer.sample(*problem, **options).samples

        with qmlinfer.executor() as pool:
            found = {"pool": [pool.workers, pool.distributed]}
            found["ranks"] = sorted(set(pool.map(lambda _: os.environ["PMI_RANK"], range(4))))
            big = np.arange(3e6)
            found["big"] = all((x == 2 * big).all() for x in pool.map(lambda x: x + big, [big] * 3))
            found["nested"] = list(pool.map(lambda i: sum(pool.map(abs, [i, -i])), range(3)))
            try:
                list(pool.map(lambda i: 1 / i, range(4)))
            except ZeroDivisionError:
                found["error"] = True
        with qmlinfer.executor() as pool:
            found["same"] = np.array_equal(chain(pool), chain(None))
        print(json.dumps(found))
    """)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "pool": [2, True],
        "ranks": ["0", "1"],
        "big": True,
        "nested": [0, 2, 4],
        "error": True,
        "same": True,
    }


def test_each_rank_holds_a_map_s_function_and_its_warnings_come_back():
    done = run_two_ranks("""
        import json, time, warnings, qmlinfer
        seen = []

        def count(i):
            time.sleep(0.05)
            seen.append(i)
            return len(seen)

        with qmlinfer.executor() as pool:
            firsts = list(pool.map(count, range(8))).count(1)
            next(pool.map(time.sleep, [0.05] * 5))
            pairs = list(zip(pool.map(lambda i: i, range(6)), pool.map(lambda i: -i, range(6))))
            with warnings.catch_warnings(record=True) as caught:
                list(pool.map(warnings.warn, ["doubt"]))
        print(json.dumps([firsts, pairs, [str(each.message) for each in caught]]))
    """)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == [2, [[i, -i] for i in range(6)], ["doubt"]]


@pytest.mark.parametrize("task", ["os._exit(3) if i == 0 else i", "1 / (i - 1)"])
def test_a_dead_rank_or_an_uncaught_error_ends_the_job(task):
    done = run_two_ranks(f"""
        import os, qmlinfer
        with qmlinfer.executor() as pool:
            list(pool.map(lambda i: {task}, range(4)))
    """)
    assert done.returncode != 0


def test_the_last_item_of_a_thread_map_gets_the_idle_cores(monkeypatch):
    monkeypatch.setattr(resources, "thread_count", lambda: 6)
    together = threading.Barrier(3)
    others_done = threading.Event()

    def shares(index):
        together.wait(10)
        crowded = resources.thread_share()
        together.wait(10)
        if index == 2:
            assert others_done.wait(10)
        return crowded, resources.thread_share()

    results = resources.thread_map(shares, range(3))
    assert [next(results)[0], next(results)[0]] == [2, 2]
    others_done.set()
    assert list(results) == [(2, 6)]
