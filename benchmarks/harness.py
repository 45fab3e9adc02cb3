"""What the benchmarks share: ways to measure a case, a unit of time, and Markdown tables."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import ducc0
import numpy as np
import psutil

from qmlinfer.resources import thread_count
from qmlinfer.sky.healpix import rings


class Measurement(NamedTuple):
    """A job's wall time, the peak RSS of its process and the RSS before it (bytes), its result."""

    seconds: float
    peak: int
    before: int
    result: Any

    @property
    def working(self) -> int:
        """The memory that the job itself took: the peak, less imports and inputs."""
        return max(self.peak - self.before, resource.getpagesize())


def measure(prepare: Callable[..., Callable[[], Any]], *args: Any) -> Measurement:
    """In a new process, call ``job = prepare(*args)`` off the clock, then measure ``job()``.

    `prepare` does the imports and any warming up. It must be a module-level function.
    """
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, prepare, args).result()


def best_of(rounds: int, *cases: Sequence[Any]) -> list[Measurement]:
    """Return the fastest of `rounds` measurements of each ``(prepare, *args)``.

    The cases take turns, so that a busy spell of the machine falls on all alike.
    """
    runs = [[measure(*case) for case in cases] for _ in range(rounds)]
    return [min(column, key=lambda run: run.seconds) for column in zip(*runs, strict=True)]


def timed(job: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """Call `job` in this process, and return its result and its wall time."""
    start = time.perf_counter()
    return job(*args, **options), time.perf_counter() - start


def pair_seconds(nside: int, lmax: int, spin: int = 0) -> float:
    """Time one plain ducc0 synthesis and its adjoint, over the whole sphere and on all cores."""
    options = {"lmax": lmax, "spin": spin, "nthreads": thread_count(), **rings(nside)}
    alm = np.ones((2 if spin else 1, (lmax + 1) * (lmax + 2) // 2), dtype=complex)

    def pair() -> None:
        ducc0.sht.adjoint_synthesis(map=ducc0.sht.synthesis(alm=alm, **options), **options)

    times: list[float] = []
    while len(times) < 3 or sum(times) < min(nside / 256, 1):
        times.append(timed(pair)[1])
    return float(np.median(times))


def print_sections(
    description: str | None,
    usual: Sequence[Callable[[bool], str]],
    on_request: Sequence[Callable[[bool], str]] = (),
) -> None:
    """Print the sections that the command line names. Each takes `quick`, and returns a table."""
    sections = {section.__name__: section for section in (*usual, *on_request)}
    default = [section.__name__ for section in usual]
    parser = argparse.ArgumentParser(description=description)
    choices = f"of {', '.join(sections)}; by default {', '.join(default)}"
    parser.add_argument("names", nargs="*", default=default, help=choices)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    args = parser.parse_args()
    if unknown := set(args.names) - set(sections):
        parser.error(f"there is no {', '.join(sorted(unknown))}: choose any {choices}.")
    for name in args.names:
        print(sections[name](args.quick), end="\n\n", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _run(prepare: Callable[..., Callable[[], Any]], args: Sequence[Any]) -> Measurement:
    os.dup2(2, 1)  # whatever the job prints stays out of the table
    job = prepare(*args)
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    result = job()
    return Measurement(time.perf_counter() - start, _peak_rss(), before, result)


def _peak_rss() -> int:
    # On Linux a child's ru_maxrss starts from its parent's, but VmHWM starts afresh.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
