"""The `qmlinfer` command."""

import signal
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from io import StringIO

from ..errors import InputError
from ..launcher import is_follower
from ..parallel.ranks import join_ranks
from .commands import app
from .init import init
from .terminal import MISTAKE, Following

app.command()(init)


def main() -> None:
    """Run the command. Under MPI, rank 0 does so, and says all that there is to say."""
    if not is_follower():
        app(prog_name="qmlinfer")
    elif _command_uses_ranks():
        _serve()


def _command_uses_ranks() -> bool:
    """Read the command line in silence: rank 0 reads the same one, and reports its mistakes."""
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()), suppress(SystemExit):
            app()
    except Following:
        return True
    return False


def _serve() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as rank 0 does
    # Rank 0 has the same warnings about the environment, and is sent those of the tasks.
    warnings.showwarning = lambda *_, **__: None
    try:
        join_ranks()
    except InputError:
        # Rank 0 has the same trouble. A launcher would kill it, if this rank failed first.
        time.sleep(5)
        raise SystemExit(MISTAKE) from None
