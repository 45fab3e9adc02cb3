"""One interface for independent tasks: in this process, in local processes, or over MPI."""

import atexit
import itertools
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import cloudpickle

from .errors import InputError, WorkerError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
                     "VECLIB_MAXIMUM_THREADS", "DUCC0_NUM_THREADS")  # fmt: skip
_MPI_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")

# In a worker: the function of the current map. Tasks that ask for workers of their own get none.
_task = threading.local()


class Executor:
    """Runs tasks one after another in this process; subclasses spread them out.

    Attributes
    ----------
    workers, distributed
        How many tasks run at once, and whether they do so on MPI ranks.
    """

    workers = 1
    distributed = False

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield ``function(item)`` for each item, in order, as the results come in.

        `function` reaches each worker once a call, so it may hold, or build, heavy state.
        """
        return map(function, items)

    def __reduce__(self) -> tuple[Any, ...]:
        return Executor, ()


@contextmanager
def executor(workers: int | None = None) -> Iterator[Executor]:
    """Yield an executor of local processes or, under ``mpiexec``, of all the MPI ranks.

    Local processes, by default one a core, start only when a task needs them. Under MPI only
    rank 0 enters the block: the others serve it, and exit when its program ends.
    """
    if workers is not None and (isinstance(workers, bool) or workers < 1 or workers % 1):
        raise InputError(f"workers must be a whole number from 1 up, not {workers!r}.")
    if hasattr(_task, "function"):
        yield Executor()
    elif _launched_ranks() > 1:
        yield _join_ranks()
    else:
        from .resources import thread_count

        count = int(workers or thread_count())
        pool = _Processes(count, threads=max(thread_count() // count, 1))
        try:
            yield pool if count > 1 else Executor()
        finally:
            pool.close()


class _Pool(Executor, ABC):
    """Hands each task to the next idle worker."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._calls = itertools.count()
        self._holds: dict[int, int] = {}  # the call whose function each worker has

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        if hasattr(_task, "function"):
            yield from map(function, items)
            return
        call, packed, tasks = next(self._calls), cloudpickle.dumps(function), iter(items)
        busy: dict[int, Future[Any]] = {}
        queue: deque[Future[Any]] = deque()
        while True:
            for worker in [worker for worker, future in busy.items() if future.done()]:
                if isinstance(death := busy.pop(worker).exception(), WorkerError):
                    raise death
            idle = [worker for worker in range(self.workers) if worker not in busy]
            for worker, item in zip(idle, tasks, strict=False):
                news = None if self._holds.get(worker) == call else packed
                busy[worker] = self._submit(worker, function, news, item)
                self._holds[worker] = call
                queue.append(busy[worker])
            if not queue:
                return
            if queue[0].done():
                yield queue.popleft().result()
            else:
                self._wait(list(busy.values()))

    @abstractmethod
    def _submit(self, worker: int, function: Any, packed: bytes | None, item: Any) -> Future[Any]:
        """Start a task. `packed` is the pickled function, or None if the worker has it."""

    @abstractmethod
    def _wait(self, futures: list[Future[Any]]) -> None:
        """Return when one of the futures is done."""


class _Processes(_Pool):
    """Fresh processes, never forked: a fork hangs once CAMB has run threads."""

    def __init__(self, workers: int, threads: int) -> None:
        super().__init__(workers)
        self._environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        self._pools: dict[int, Any] = {}

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)
        self._holds.clear()

    def _submit(self, worker: int, function: Any, packed: bytes | None, item: Any) -> Future[Any]:
        from loky import ProcessPoolExecutor

        if worker not in self._pools:
            self._pools[worker] = ProcessPoolExecutor(
                1, initializer=_follow, initargs=(os.getpid(),), env=self._environment
            )
        result: Future[Any] = _Reply()
        death = WorkerError(
            "a worker process died, most likely because memory ran out or the theory crashed. "
            "Try fewer workers; with one, the task runs in this process and shows its own error."
        )

        def deliver(done: Future[bytes]) -> None:
            if done.exception() is None:
                result.set_result(done.result())
            else:
                death.__cause__ = done.exception()
                result.set_exception(death)

        try:
            task = self._pools[worker].submit(_run, packed, cloudpickle.dumps(item))
        except BrokenExecutor as error:
            raise death from error
        task.add_done_callback(deliver)
        return result

    def _wait(self, futures: list[Future[Any]]) -> None:
        wait(futures, return_when=FIRST_COMPLETED)


class _Ranks(_Pool):
    """Rank 0's view of MPI. Its own tasks run in a thread, so that no rank waits for work."""

    distributed = True

    def __init__(self, world: Any) -> None:
        super().__init__(world.size)
        self._world, self._thread = world, ThreadPoolExecutor(1)
        self._owed: dict[int, Future[Any]] = {}
        self._own: list[Future[Any]] = []

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        try:
            yield from super().map(function, items)
        finally:
            if not hasattr(_task, "function"):
                wait(self._own)  # the caller may go on to use what the task is using

    def close(self) -> None:
        for rank in range(1, self.workers):
            self._send(rank, None)

    def _submit(self, worker: int, function: Any, packed: bytes | None, item: Any) -> Future[Any]:
        # Rank 0 comes last, as it has the driving to do.
        if (rank := (worker + 1) % self.workers) == 0:
            self._own = [self._thread.submit(_run_here, function, item)]
            return self._own[0]
        self._send(rank, (packed, cloudpickle.dumps(item)))
        self._owed[rank] = _Reply()
        return self._owed[rank]

    def _send(self, rank: int, message: Any) -> None:
        if rank in self._owed:
            self._wait([self._owed[rank]])
        self._world.send(message, dest=rank)

    def _wait(self, futures: list[Future[Any]]) -> None:
        for _ in _naps():
            for rank in [rank for rank in self._owed if self._world.iprobe(source=rank)]:
                self._owed.pop(rank).set_result(self._world.recv(source=rank))
            if any(future.done() for future in futures):
                return


class _Reply(Future[Any]):
    """What `_run` sent back. Its warnings and exception are raised when the result is asked for."""

    def result(self, timeout: float | None = None) -> Any:
        value, error, caught = pickle.loads(super().result(timeout))
        for message, category in caught:
            warnings.warn(message, category, stacklevel=3)
        if error is not None:
            raise error
        return value


def _run(function: bytes | None, item: bytes) -> bytes:
    """Do one task in a worker."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            if function is not None:
                _task.function = None
                _task.function = pickle.loads(function)
            value = _task.function(pickle.loads(item))
            return cloudpickle.dumps((value, None, [(str(w.message), w.category) for w in caught]))
        except (Exception, SystemExit) as error:
            story = traceback.format_exc()
            error.add_note(f"In a worker:\n{story}")
            try:
                pickle.loads(reply := cloudpickle.dumps((None, error, [])))
            except Exception:
                reply = pickle.dumps((None, RuntimeError(story), []))
            return reply


def _run_here(function: Callable[[Any], Any], item: Any) -> Any:
    _task.function = None
    return function(item)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end this worker when the parent ends, however it does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _naps() -> Iterator[None]:
    """Yield for ever, sleeping ever longer in between: a blocking MPI call would hog a core."""
    nap = 5e-5
    while True:
        yield
        time.sleep(nap := min(1.2 * nap, 0.01))


def _launched_ranks() -> int:
    """Return how many ranks the MPI launcher says it started."""
    names = [*_MPI_SIZE_VARIABLES, *(["SLURM_STEP_NUM_TASKS"] * ("PMIX_RANK" in os.environ))]
    return max(int(os.environ.get(name) or 1) for name in names)


@cache
def _join_ranks() -> _Ranks:
    """On rank 0, return the executor. On the others, serve it and then exit."""
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this is one of {_launched_ranks()} MPI ranks, but mpi4py does not load ({error}). "
            "Install qmlinfer[mpi], or run without mpiexec."
        ) from error
    world = pkl5.Intracomm(MPI.COMM_WORLD.Dup())  # pkl5 lifts the limit of 2 GB a message
    if world.size == 1:
        raise InputError(
            f"{_launched_ranks()} ranks were launched, but mpi4py sees one. Use the mpiexec of "
            "the MPI library that mpi4py loads."
        )
    _share_cores(MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size)
    if world.rank == 0:
        ranks = _Ranks(world)
        atexit.register(ranks.close)
        return ranks
    while True:
        next(_ for _ in _naps() if world.iprobe(source=0))
        if (task := world.recv(source=0)) is None:
            raise SystemExit(0)
        request = world.isend(_run(*task), dest=0)
        next(_ for _ in _naps() if request.test()[0])


def _share_cores(ranks: int) -> None:
    """Divide a node's cores among its ranks, unless the user has chosen the number of threads."""
    import ducc0
    from threadpoolctl import threadpool_limits

    from .resources import thread_count

    if "OMP_NUM_THREADS" not in os.environ:
        threads = min(thread_count(), max((os.cpu_count() or 1) // ranks, 1))
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
        threadpool_limits(threads)
        ducc0.misc.resize_thread_pool(threads)
