"""One interface for independent tasks: in this process, in local processes, or over MPI."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any


class Executor:
    """Runs tasks one after another in this process; subclasses spread them out."""

    workers = 1

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield ``function(item)`` for each item, in order, as the results come in.

        `function` reaches each worker once a call, so it may hold, or build, heavy state.
        """
        return map(function, items)
