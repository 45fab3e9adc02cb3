"""A run's place on disk: the files ROOT.*, their lock, and the room for them."""

import fcntl
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .._types import StrPath
from ..errors import InputError
from ..resources import format_bytes
from ..storage import fingerprint
from .stages import STAGES


class Root:
    """The files whose names begin with `root`."""

    def __init__(self, root: StrPath) -> None:
        self.root = Path(root).expanduser()
        if str(root).endswith("/") or self.root.name in ("", ".."):
            raise InputError(f"output: {root} is a folder. Add a name, as in {self.root / 'sky'}.")
        self._inputs: set[Path] = set()

    def path(self, ending: str) -> Path:
        return self.root.with_name(self.root.name + ending)

    def files(self, stage: str) -> list[Path]:
        """Return the stage's files that exist."""
        return [path for path in self._matching(STAGES[stage].endings) if not self.is_input(path)]

    def protect(self, paths: Iterable[StrPath]) -> None:
        """Never delete these inputs, though they be named like results."""
        self._inputs |= {Path(path).expanduser().resolve() for path in paths}

    def is_input(self, path: Path) -> bool:
        return path.resolve() in self._inputs

    def require_no_input(self, stage: str) -> None:
        """Refuse a stage that could write over an input."""
        for path in filter(self.is_input, self._matching(STAGES[stage].endings)):
            raise InputError(f"output: the input {path} is named like a result. Use another root.")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the root against other runs, having checked that it can be written."""
        lock = self.root.with_name(f".{self.root.name}.lock")
        with ExitStack() as stack:
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(lock.open("w"))
            except OSError as error:
                raise InputError(
                    f"output: cannot write in {lock.parent}: {error.strerror}. Choose another root."
                ) from error
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"output: another run is writing {self.root}. Wait, or choose another root."
                ) from None
            except OSError:
                pass  # some cluster file systems have no locks
            stack.callback(lock.unlink, missing_ok=True)
            endings = "|".join([*(stage.endings for stage in STAGES.values()), r"\.run\.json"])
            for scratch in self._matching(endings, prefix=r"\.[0-9a-f]{8}\."):
                scratch.unlink()  # left by a kill during a write
            yield

    @contextmanager
    def unfinished(self, ending: str, *identity: Any) -> Iterator[Path]:
        """Yield a folder for the pieces of this very work, which goes once the work is done."""
        folder = self.path(ending)
        yield folder / fingerprint(*identity)[:16]
        shutil.rmtree(folder, ignore_errors=True)

    def require_space(self, size: float) -> None:
        """Refuse to start what could not be saved."""
        folder = next(path for path in self.root.absolute().parents if path.exists())
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"output: the results need about {format_bytes(size)}, but {folder} has "
                f"{format_bytes(free)} free. Make room, or choose another root."
            )

    def _matching(self, endings: str, prefix: str = "") -> list[Path]:
        pattern = re.compile(f"{prefix}{re.escape(self.root.name)}({endings})")
        return [path for path in sorted(self.root.parent.glob("*")) if pattern.fullmatch(path.name)]
