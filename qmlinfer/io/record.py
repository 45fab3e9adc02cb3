"""A record of which files were read, and of how each was understood."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

_log = logging.getLogger(__name__)


@dataclass
class Record:
    """Sentences on how inputs were understood, and the files that they came from."""

    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    def hashes(self) -> dict[str, str]:
        """Return the SHA-256 of each file, by path."""
        return {str(path): sha256(path) for path in dict.fromkeys(self.files)}


_current: ContextVar[Record | None] = ContextVar("record", default=None)


@contextmanager
def recording() -> Iterator[Record]:
    """Collect the notes made inside the block, which would otherwise go to the log."""
    token = _current.set(record := Record())
    try:
        yield record
    finally:
        _current.reset(token)


def note(subject: str, *facts: str, path: Path | None = None) -> None:
    """Say how `subject`, read from `path` if it is a file, was understood."""
    line = f"{subject}{f' {path}' if path else ''}: {'; '.join(filter(None, facts))}"
    if (record := _current.get()) is None:
        _log.info("%s", line)
        return
    record.notes.append(line)
    if path:
        record.files.append(path)


def sha256(path: Path) -> str:
    """Return the SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
