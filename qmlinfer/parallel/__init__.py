"""One interface for independent tasks: in this process, in local processes, or over MPI.

loky and `mpi4py.futures` start the workers and carry the tasks. This folder adds what they lack:
a function that is sent once rather than with every task, warnings that come back, and a rank 0
that does its share.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from ..errors import InputError
from .base import Executor
from .processes import Processes
from .ranks import join_ranks
from .tasks import in_task

__all__ = ["Executor", "executor"]


@contextmanager
def executor(workers: int | None = None) -> Iterator[Executor]:
    """Yield an executor of local processes or, under ``mpiexec``, of all the MPI ranks.

    Local processes, by default one a core, start only when a task needs them. Under MPI only
    rank 0 enters the block: the others serve it, and exit when its program ends.
    """
    from ..resources import thread_count

    if workers is not None and (isinstance(workers, bool) or workers < 1 or workers % 1):
        raise InputError(f"workers must be a whole number from 1 up, not {workers!r}.")
    if in_task():
        yield Executor()
    elif ranks := join_ranks():
        yield ranks
    elif (count := int(workers or thread_count())) == 1:
        yield Executor()
    else:
        with closing(Processes(count, threads=max(thread_count() // count, 1))) as processes:
            yield processes
