"""Workers on this machine: one loky pool.

A map's function waits in a private temporary folder. Each worker reads it at its first task, and
so does the worker that loky starts in place of one whose memory has grown.
"""

import os
import pickle
import shutil
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle

from ..errors import InputError, WorkerError
from .base import THREAD_VARIABLES, Pool, Submit
from .tasks import Function, answer

# The longest that a worker waits for the others at the start of a map, in seconds.
_PATIENCE = 10

# In a worker: the present map's function, by its folder.
_held: dict[Path, Function] = {}


class Processes(Pool):
    """Fresh processes, never forked: a fork hangs once CAMB has run threads."""

    def __init__(self, workers: int, threads: int) -> None:
        self.workers = workers
        self._environment = dict.fromkeys(THREAD_VARIABLES, str(threads))
        self._pool: Any = None
        self._cleanup = ExitStack()

    def close(self) -> None:
        """Stop the workers, even in the middle of a task."""
        self._cleanup.close()
        self._pool = None

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self._folder = self._cleanup.enter_context(_temporary_folder())
        self._pool = ProcessPoolExecutor(
            self.workers,
            initializer=_follow,
            initargs=(os.getpid(), self._folder),
            env=self._environment,
        )
        self._cleanup.callback(self._pool.shutdown, kill_workers=True)

    @contextmanager
    def _sharing(self, function: Function, workers: int) -> Iterator[Submit]:
        # loky takes heavy state for a leak, and says so when it replaces the worker.
        warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while some jobs")
        if self._pool is None:
            self._start()
        with _temporary_folder(self._folder) as name:
            folder = Path(name)
            _leave(function, folder)
            load = partial(_load, folder, workers)
            try:
                yield lambda item: self._pool.submit(answer, load, cloudpickle.dumps(item))
            except BrokenExecutor as error:
                raise WorkerError(
                    "a worker process died, most likely because memory ran out or the theory "
                    "crashed. Try fewer workers; with one, the task runs in this process and "
                    "shows its own error."
                ) from error


def _temporary_folder(parent: str | None = None) -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="qmlinfer-", dir=parent, ignore_cleanup_errors=True)


def _leave(function: Function, folder: Path) -> None:
    try:
        with (folder / "function").open("wb") as file:
            cloudpickle.dump(function, file)
    except OSError as error:
        raise InputError(
            f"cannot write the workers' data in {folder.parents[1]}: {error.strerror}. Set TMPDIR "
            "to a folder with room, or use one worker."
        ) from error


def _load(folder: Path, workers: int) -> Function:
    """Return a map's function, reading it only if this worker does not hold it."""
    if folder not in _held:
        _held.clear()  # first, so that two heavy states are never held at once
        _meet(folder, workers)
        with (folder / "function").open("rb") as file:
            _held[folder] = pickle.load(file)
    return _held[folder]


def _meet(folder: Path, workers: int) -> None:
    """Wait for the others, so that a map's first tasks go one to each worker."""
    (folder / f"{os.getpid()}.here").touch()
    deadline = time.monotonic() + _PATIENCE
    while 0 < len(list(folder.glob("*.here"))) < workers and time.monotonic() < deadline:
        time.sleep(0.001)


def _follow(parent: int, folder: str) -> None:
    """Leave Ctrl-C to the parent, and end this worker when the parent ends, however it does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
