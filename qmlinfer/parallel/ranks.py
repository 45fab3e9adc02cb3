"""Workers under MPI: `mpi4py.futures` on the other ranks, and a thread on rank 0."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import cloudpickle

from ..errors import InputError
from ..launcher import launched_ranks
from .base import THREAD_VARIABLES, Pool, Submit
from .tasks import Function, answer, as_task, in_task

# How long an idle rank sleeps between looks for a message, in seconds. A blocking MPI call would
# hog a core, but some libraries move only a small piece of a message at each look.
_NAP = 0.0003

# On the other ranks: the present map's function, pickled until its first task.
_held: dict[str, Any] = {}
# On every rank: the communicator that functions travel on.
_links: dict[str, Any] = {}


class Ranks(Pool):
    """Rank 0's view of MPI. Its own tasks run in a thread, so that no rank waits for work."""

    distributed = True

    def __init__(self, others: Any, world: Any) -> None:
        self.workers = others.num_workers + 1
        self._others = others
        self._world = world
        self._thread = ThreadPoolExecutor(1)
        self._sent: bytes | None = None

    @contextmanager
    def _sharing(self, function: Function, workers: int) -> Iterator[Submit]:
        pickled = cloudpickle.dumps(function)
        away: list[Future[Any]] = []
        here: list[Future[Any]] = []

        def submit(item: Any) -> Future[Any]:
            away[:] = [future for future in away if not future.done()]
            if len(away) == self.workers - 1:  # rank 0 comes last, as it has the driving to do
                here[:] = [self._thread.submit(as_task, function, item)]
                return here[-1]
            self._send(pickled)
            away.append(self._others.submit(answer, _load, cloudpickle.dumps(item)))
            return away[-1]

        try:
            yield submit
        finally:
            self._sent = None
            wait(here)  # the caller may go on to use what the task is using

    def _send(self, pickled: bytes) -> None:
        """Give the other ranks a function, unless it is the one that they hold."""
        if pickled is not self._sent:
            for _ in range(self.workers - 1):
                self._others.submit(_receive)
            _broadcast(self._world, pickle.PickleBuffer(pickled))  # not copied
            self._sent = pickled


def _receive() -> None:
    _held.clear()
    _held["pickled"] = _broadcast(_links["world"], None)


def _broadcast(world: Any, pickled: Any) -> Any:
    """Share rank 0's function at full speed, once every rank has come for it."""
    everyone = world.Ibarrier()
    while not everyone.Test():
        time.sleep(_NAP)
    return world.bcast(pickled)


def _load() -> Function:
    if "function" not in _held:
        _held["function"] = pickle.loads(_held["pickled"])
        del _held["pickled"]
    return _held["function"]


def join_ranks() -> Ranks | None:
    """Return the ranks' executor on rank 0, or None without MPI. Other ranks serve, then exit."""
    return _join() if launched_ranks() > 1 and not in_task() else None


@cache
def _join() -> Ranks:
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError, OSError, ValueError) as error:
        raise InputError(
            f"this is one of {launched_ranks()} MPI ranks, but mpi4py does not load ({error}). "
            "Install qmlinfer[mpi], or run without mpiexec."
        ) from error
    if not MPI.Is_initialized():
        raise InputError(
            "mpi4py was told not to start MPI. Unset MPI4PY_RC_INITIALIZE, or call MPI.Init first."
        )
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{launched_ranks()} ranks were launched, but mpi4py sees one. Use the mpiexec of "
            "the MPI library that mpi4py loads."
        )
    world = MPI.COMM_WORLD.Dup()
    _share_cores(world.Split_type(MPI.COMM_TYPE_SHARED).size)
    _links["world"] = pkl5.Intracomm(world.Dup())
    if world.rank > 0:
        _interrupt_only_tasks()
    # The pool is never left: mpi4py shuts it down when rank 0's program ends. pkl5 lifts the
    # limit of 2 GB a message.
    others = MPICommExecutor(world, use_pkl5=True, backoff=_NAP).__enter__()
    if others is None:
        raise SystemExit(0)
    return Ranks(others, _links["world"])


def _interrupt_only_tasks() -> None:
    """Let Ctrl-C end this rank's task, but not the rank: rank 0 has yet to save and to stop it."""

    def interrupt(*_: Any) -> None:
        if in_task():
            raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is signal.default_int_handler:
                signal.signal(number, interrupt)


def _share_cores(ranks: int) -> None:
    """Divide a node's cores among its ranks, unless the user has chosen the number of threads."""
    import ducc0
    from threadpoolctl import threadpool_limits

    from ..resources import thread_count

    if "OMP_NUM_THREADS" not in os.environ:
        threads = min(thread_count(), max((os.cpu_count() or 1) // ranks, 1))
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
        threadpool_limits(threads)
        ducc0.misc.resize_thread_pool(threads)
