"""What qmlinfer raises and warns."""

import inspect
import warnings
from pathlib import Path


class InputError(ValueError):
    """A mistake in what the user gave. The message names the value and the cure."""


class ConvergenceError(RuntimeError):
    """A calculation did not reach the accuracy asked of it, and so has no result."""


class WorkerError(RuntimeError):
    """A worker process died."""


class QMLWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `QMLWarning` that points at the caller's own line."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, QMLWarning, stacklevel=level)
