"""What every executor offers, and what those with workers have in common."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any

from .tasks import Function, Reply, in_task

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "DUCC0_NUM_THREADS",
)

Submit = Callable[[Any], Future[Any]]


class Executor:
    """Runs tasks one after another in this process; subclasses spread them out.

    Attributes
    ----------
    workers, distributed
        How many tasks run at once, and whether they do so on MPI ranks.
    """

    workers = 1
    distributed = False

    def map(self, function: Function, items: Iterable[Any]) -> Iterator[Any]:
        """Yield ``function(item)`` for each item, in order, as the results come in.

        `function` reaches each worker once a call, so it may hold, or build, heavy state.
        """
        return map(function, items)

    def __reduce__(self) -> tuple[Any, ...]:
        return Executor, ()


class Pool(Executor, ABC):
    """An executor with workers. It takes an item only when a worker is free for it."""

    def map(self, function: Function, items: Iterable[Any]) -> Iterator[Any]:
        if in_task():
            yield from map(function, items)
            return
        items = iter(items)
        if not (first := list(islice(items, self.workers))):
            return
        with self._sharing(function, len(first)) as submit:
            for result in _in_order(map(submit, chain(first, items)), self.workers):
                yield result.open() if isinstance(result, Reply) else result

    @abstractmethod
    def _sharing(self, function: Function, workers: int) -> AbstractContextManager[Submit]:
        """Offer `function` to at least so many workers, and yield what starts it on an item."""


def _in_order(futures: Iterator[Future[Any]], at_once: int) -> Iterator[Any]:
    """Yield the futures' results in order, drawing new ones to keep so many running."""
    queue = deque(islice(futures, at_once))
    running = set(queue)
    while queue:
        if not queue[0].done():
            wait(running, return_when=FIRST_COMPLETED)
        running = {future for future in running if not future.done()}
        started = list(islice(futures, at_once - len(running)))
        running.update(started)
        queue.extend(started)
        if queue[0].done():
            yield queue.popleft().result()
