"""The cores and memory of this machine, and the settings in its environment."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from .errors import InputError, warn
from .launcher import is_follower

# Variables that libraries parse without a check, and the whole numbers that they can take.
_THREADS = range(1, max(1024, os.cpu_count() or 1) + 1)
_WHOLE_NUMBERS = {
    "OMP_NUM_THREADS": _THREADS,
    "DUCC0_NUM_THREADS": range(_THREADS.stop),
    "DUCC0_PIN_DISTANCE": range(-1, _THREADS.stop),
    "DUCC0_PIN_OFFSET": range(os.cpu_count() or 1),
    "LOKY_MAX_CPU_COUNT": range(1, sys.maxsize),
    "LOKY_MAX_DEPTH": range(-1, sys.maxsize),
    "NUMPY_MADVISE_HUGEPAGE": range(2),
    "SOURCE_DATE_EPOCH": range(2**35),
}
# The threads that are at work on an item of `thread_map`.
_busy: set[int] = set()


def mend_environment() -> None:
    """Unset each variable that would crash a library, with a warning unless it is empty."""
    for name, allowed in _WHOLE_NUMBERS.items():
        if (text := os.environ.pop(name, "").strip()) and (number := _whole(text, allowed)):
            os.environ[name] = number
        elif text:
            span = f"from {allowed[0]} to {allowed[-1]}"
            warn(f"{name}={text!r:.40} is ignored: set it to a whole number {span}.")
    _mend_pinning()
    _mend_backend()


def _whole(text: str, allowed: range) -> str | None:
    """Return the number, if it is allowed. Of OpenMP's "4,2", the first is the outer level's."""
    with suppress(ValueError):
        if (number := int(text.split(",")[0])) in allowed:
            return str(number)
    return None


def _mend_pinning() -> None:
    """Keep ducc0 from pinning its threads to cores that are not there."""
    if (distance := int(os.environ.get("DUCC0_PIN_DISTANCE", -1))) < 0:
        return
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    asked = os.environ.get("DUCC0_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or cores
    threads = min(int(asked) or cores, cores)
    if int(os.environ.get("DUCC0_PIN_OFFSET", 0)) + (threads - 1) * distance >= cores:
        del os.environ["DUCC0_PIN_DISTANCE"]
        warn(f"DUCC0_PIN_DISTANCE is ignored: with DUCC0_PIN_OFFSET, it needs over {cores} cores.")


def _mend_backend() -> None:
    """Let matplotlib load whatever MPLBACKEND says: our figures need no backend."""
    if not (backend := os.environ.pop("MPLBACKEND", "")):
        return
    try:
        if backend.startswith("module://") and not find_spec(backend.removeprefix("module://")):
            raise ImportError(backend)
        if "matplotlib" not in sys.modules and not backend.startswith("module://"):
            import matplotlib

            matplotlib.rcParams["backend"] = backend
    except (ImportError, ValueError):
        warn(f"MPLBACKEND={backend!r:.60} is ignored: matplotlib has no such backend here.")
    else:
        os.environ["MPLBACKEND"] = backend


# The libraries read these settings once, when they are first loaded or used. One rank says so.
with warnings.catch_warnings(action="ignore") if is_follower() else nullcontext():
    mend_environment()


def thread_count() -> int:
    """Return the number of threads to use: the cores we may run on, or OMP_NUM_THREADS."""
    import ducc0

    return int(ducc0.misc.thread_pool_size())


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)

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

    def counted(item: Any) -> Any:
        _busy.add(threading.get_ident())
        try:
            return function(item)
        finally:
            _busy.discard(threading.get_ident())

    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(counted, items)


def thread_share() -> int:
    """Return the threads that one call may take now. The last items of a map get the idle cores."""
    return max(thread_count() // max(len(_busy), 1), 1)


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
