"""One task in a worker, and the reply that takes its result, warnings and exception back."""

import pickle
import threading
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

Function = Callable[[Any], Any]

_thread = threading.local()


def in_task() -> bool:
    """Tell whether this thread is doing a task. Tasks get no workers of their own."""
    return getattr(_thread, "in_task", False)


def as_task(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function, with this thread marked as doing a task."""
    _thread.in_task = True
    try:
        return function(*args)
    finally:
        _thread.in_task = False


@dataclass(frozen=True)
class Reply:
    """A task's outcome. It travels as bytes, so that nothing in it can break the pool."""

    outcome: bytes
    warnings: bytes

    def open(self) -> Any:
        """Repeat the task's warnings, and return its result or raise its exception."""
        for message, category in pickle.loads(self.warnings):
            warnings.warn(message, category, stacklevel=3)
        value, error = pickle.loads(self.outcome)
        if error is not None:
            raise error
        return value


def answer(load: Callable[[], Function], item: bytes) -> Reply:
    """Apply the function that `load` gives to a pickled item."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            value = as_task(lambda: load()(pickle.loads(item)))
            outcome = cloudpickle.dumps((value, None))
        except (Exception, SystemExit) as error:
            outcome = _failure(error)
    return Reply(outcome, cloudpickle.dumps([(str(w.message), w.category) for w in caught]))


def _failure(error: BaseException) -> bytes:
    """Pickle an exception with its traceback, or the traceback alone if it would not survive."""
    story = "".join(traceback.format_exception(error))
    error.add_note(f"In a worker:\n{story}")
    try:
        outcome = cloudpickle.dumps((None, error))
        pickle.loads(outcome)
    except Exception:
        return pickle.dumps((None, RuntimeError(story)))
    return outcome
