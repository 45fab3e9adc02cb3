"""The cores and memory of this machine."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import ducc0
import psutil
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

from .errors import InputError


def thread_count() -> int:
    """Return the number of threads to use: the cores we may run on, or OMP_NUM_THREADS."""
    return int(ducc0.misc.thread_pool_size())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, where its pool would fight ours or ducc0's for the cores."""
    return _controller().limit(limits=1, user_api="blas")


def thread_map(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None
) -> Iterator[Any]:
    """Yield ``function(item)`` in order, computed on all cores. NumPy and ducc0 free the GIL."""
    threads = threads or thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)


def available_memory() -> int:
    """Return the bytes we can still take, within any limit set by a container or scheduler."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        if (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
            room.append(limit - used.vms)
        room += [limit - used.rss for limit in _cgroup_limits()]
    return max(min(room), 0)


def _cgroup_limits() -> Iterator[int]:
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        yield int(("/sys/fs/cgroup" / file).read_text())


def format_bytes(size: float) -> str:
    """Return a size as people read it."""
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"


def require_memory(size: float, job: str, cure: str) -> None:
    """Refuse a job that would not fit."""
    if size > (free := available_memory()):
        raise InputError(
            f"{job} needs {format_bytes(size)} of memory, but {format_bytes(free)} is free. {cure}"
        )
