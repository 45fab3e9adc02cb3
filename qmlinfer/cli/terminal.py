"""Messages, progress bars and exit codes. Results go to stdout, and all else to stderr."""

import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import typer

from ..errors import ConvergenceError, InputError, QMLWarning, WorkerError
from ..parallel.launcher import is_follower

FAILED, MISTAKE, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


class Following(Exception):
    """The command line was understood, and this MPI rank's part is to serve rank 0."""


def say(message: str, colour: str | None = None) -> None:
    """Write a line to stderr."""
    print(
        typer.style(message, fg=colour) if colour and sys.stderr.isatty() else message,
        file=sys.stderr,
        flush=True,
    )


class Bars:
    """A progress callback: a bar on a terminal, and an occasional line in a log file."""

    def __init__(self) -> None:
        self._label, self._bar = "", None
        self._first = self._shown = 0.0
        self._first_done = 0

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if label != self._label:
            self.close()
            self._label, self._shown = label, now
            self._first, self._first_done = now, done
            self._bar = _start_bar(label) if sys.stderr.isatty() else None
        elif now - self._first < 0.5:  # what comes at once was done by an earlier run
            self._first_done = done
        rate = (done - self._first_done) / max(now - self._first, 1e-9)
        left = f"{timedelta(seconds=round(max(total - done, 0) / rate))} left" if rate > 0 else ""
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, left=left)
        elif now - self._shown > 15:
            self._shown = now
            say(f"{label}: {done} of {total}; {left}".rstrip("; "))
        if done >= total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._label, self._bar = "", None


def _start_bar(label: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), "{task.fields[left]}"
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    bar.add_task(label, left="")
    bar.start()
    return bar


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def terminal(*, uses_ranks: bool = False) -> Iterator[Bars]:
    """Show notes and warnings as plain lines, and end a failure with one message and a code.

    Under MPI only rank 0 enters the block. The others serve it if the command `uses_ranks`.
    """
    if is_follower():
        raise Following if uses_ranks else typer.Exit
    logger = logging.getLogger("qmlinfer")
    handler = _Handler()
    bars = Bars()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # A scheduler's SIGTERM saves the checkpoint, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", QMLWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # not the user's to mend
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", "yellow")
            try:
                yield bars
            finally:
                bars.close()
    except (InputError, ConvergenceError, WorkerError) as error:
        say(f"Error: {error}", "red")
        raise typer.Exit(MISTAKE if isinstance(error, InputError) else FAILED) from None
    except MemoryError:
        say("Error: memory ran out. Lower lmax_signal or Nside, or use fewer workers.", "red")
        raise typer.Exit(FAILED) from None
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from the last saved step.", "yellow")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
