"""Progress bars for long calls, in a terminal or a notebook."""

from __future__ import annotations

import functools
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from datetime import timedelta
from html import escape
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .launcher import is_follower

if TYPE_CHECKING:  # it loads NumPy, which `qmlinfer --help` does without
    from ._types import Progress, ProgressChoice

WIPE = "\x1b[K"  # clears a terminal's line from the cursor on

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# What a long call reports to, if it is inside another and has been given no `progress` itself.
_inherited: ContextVar[Progress | None] = ContextVar("progress", default=None)


def quiet(label: str, done: int, total: int) -> None:
    """Show no progress."""


@contextmanager
def reporting(progress: ProgressChoice) -> Iterator[Progress]:
    """Yield the function that a long call reports to, given its `progress` argument.

    Calls inside the block share its bars. If it has none, they show none of their own.
    """
    if progress in (None, True):
        progress = _inherited.get() or _default()
    report = progress or quiet
    token = _inherited.set(report if isinstance(report, Bars) else quiet)
    try:
        if isinstance(report, Bars):
            with report.scope():
                yield report
        else:
            yield report
    finally:
        _inherited.reset(token)


def reported(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function inside `reporting`, so that its keyword `progress` is always a function."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> _Result:
        with reporting(options.get("progress")) as options["progress"]:
            return function(*args, **options)

    return call


@dataclass
class _Step:
    """One counted piece of work. `skipped` counts what an earlier run had done."""

    label: str
    began: float
    skipped: int
    done: int = 0
    total: int = 0
    counted: float = 0.0

    def __str__(self) -> str:
        count = f"{self.done} of {self.total}"
        # One item is no guide: a fit's first round, for one, may have had its compression given.
        if not self.skipped + 1 < self.done < self.total:
            return count
        each = (self.counted - self.began) / (self.done - self.skipped)
        return f"{count}; {timedelta(seconds=round(each * (self.total - self.done)))} left"


class Screen:
    """Where bars are drawn: after a `delay`, and again at each `interval`, in seconds."""

    delay = 1.0
    interval = 0.2

    def draw(self, steps: list[_Step]) -> None:
        """Show the steps under way, from the outermost in."""

    def finish(self, step: _Step) -> None:
        """Put away the last step that was shown."""


class Terminal(Screen):
    """One line of stderr, which is wiped at the end."""

    def draw(self, steps: list[_Step]) -> None:
        *outer, step = steps
        filled = "#" * (20 * step.done // max(step.total, 1))
        parts = [f"{each.label} {each.done} of {each.total}" for each in outer]
        line = " | ".join([*parts, f"{step.label} [{filled:-<20}] {step}"])
        self._write(line[: shutil.get_terminal_size().columns - 1])

    def finish(self, step: _Step) -> None:
        self._write("")

    def _write(self, line: str) -> None:
        # The cursor goes back, so that any message takes the bar's place.
        print(f"{WIPE}{line}", end="\r", file=sys.stderr, flush=True)


class Log(Screen):
    """An occasional line, for the log file of a batch job."""

    delay = interval = 15.0
    _last = ""

    def draw(self, steps: list[_Step]) -> None:
        line = f"{steps[-1].label}: {steps[-1]}"
        if line != self._last:
            print(line, file=sys.stderr, flush=True)
        self._last = line


class Notebook(Screen):
    """One output of the cell, in plain HTML, which needs no widgets."""

    _output: Any = None

    def draw(self, steps: list[_Step]) -> None:
        from IPython.display import display

        html = "".join(
            f'<div>{escape(step.label)} <progress value="{step.done}" max="{step.total}">'
            f"</progress> {step}</div>"
            for step in steps
        )
        forms = {"text/html": html, "text/plain": f"{steps[-1].label}: {steps[-1]}"}
        if self._output is None:
            self._output = display(forms, raw=True, display_id=True)
        else:
            self._output.update(forms, raw=True)

    def finish(self, step: _Step) -> None:
        self.draw([step])


class Bars:
    """A progress function that draws on a screen. A copy sent to another process is `quiet`.

    A thread does the drawing, so that a bar appears even in the middle of one slow item.
    """

    def __init__(self, screen: Screen) -> None:
        self._screen = screen
        self._steps: dict[str, _Step] = {}
        self._lock = threading.Lock()
        self._is_watched = False
        self._is_drawn = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_quiet, ()

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        with self._lock:
            step = self._steps.setdefault(label, _Step(label, now, skipped=done))
            if now - step.began < 0.5:  # what comes at once was done by an earlier run
                step.skipped = done
            step.done = done
            step.total = total
            step.counted = now
            if done >= total:
                self._end(label)
            elif not self._is_watched:
                self._is_watched = True
                # The context tells a notebook which cell this is.
                threading.Thread(target=copy_context().run, args=[self._watch], daemon=True).start()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """End the steps that the block leaves unfinished, as when it is interrupted."""
        earlier = set(self._steps)
        try:
            yield
        finally:
            with self._lock:
                for label in self._steps.keys() - earlier:
                    self._end(label)

    def _end(self, label: str) -> None:
        step = self._steps.pop(label)
        if self._is_drawn and not self._due():
            self._screen.finish(step)
            self._is_drawn = False

    def _due(self) -> list[_Step]:
        latest = time.monotonic() - self._screen.delay
        return [step for step in self._steps.values() if step.began <= latest]

    def _watch(self) -> None:
        while True:
            time.sleep(self._screen.interval)
            with self._lock:
                if not self._steps:
                    self._is_watched = False
                    return
                if steps := self._due():
                    self._screen.draw(steps)
                    self._is_drawn = True


def _as_quiet() -> Progress:
    return quiet


def _default() -> Progress:
    """Return bars if someone is there to watch them."""
    from multiprocessing import current_process

    if is_follower() or current_process().name != "MainProcess":
        return quiet
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return Bars(Notebook())
    return Bars(Terminal()) if sys.stderr and sys.stderr.isatty() else quiet
