"""Messages, progress bars and exit codes. Results go to stdout, and all else to stderr."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from ..errors import ConvergenceError, InputError, QMLWarning, WorkerError
from ..launcher import is_follower
from ..progress import WIPE, Bars, Log, Terminal, reporting

FAILED = 1
MISTAKE = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


class Following(Exception):
    """The command line was understood, and this MPI rank's part is to serve rank 0."""


def say(message: str, colour: str | None = None) -> None:
    """Write a line to stderr."""
    if sys.stderr.isatty():
        message = WIPE + (typer.style(message, fg=colour) if colour else message)
    print(message, file=sys.stderr, flush=True)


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
    bars = Bars(Terminal() if sys.stderr.isatty() else Log())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # A scheduler's SIGTERM saves the checkpoint, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", QMLWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # not the user's to mend
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", "yellow")
            with reporting(bars):
                yield bars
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
