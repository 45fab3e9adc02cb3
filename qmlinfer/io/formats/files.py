"""Finding a file, telling its format from its first bytes, and opening it safely."""

import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from ..._types import StrPath
from ...errors import InputError
from .. import public

_GZIP = b"\x1f\x8b\x08"
_FORMATS = {b"SIMPLE  =": "FITS", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"\x89HDF": "HDF5"}
_FOREIGN = {
    b"\x89PNG": "a PNG image",
    b"%PDF": "a PDF document",
    b"<!doctype html": "a web page, perhaps from a failed download",
    b"<html": "a web page, perhaps from a failed download",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def locate(name: StrPath) -> Path:
    """Return the path of an existing file, given as a path or as ``public:folder/file``."""
    text = os.fspath(name)
    if text.startswith(public.PREFIX):
        return public.fetch(text.removeprefix(public.PREFIX))
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises on ~nobody)
    try:
        if path.is_file():
            return path
        problem = "is not a regular file" if path.exists() else "does not exist"
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    raise InputError(f"{path} {problem}. Check the path.")


def is_gzipped(path: Path) -> bool:
    """Tell from its content, not its name, whether a file is compressed."""
    with path.open("rb") as file:
        return file.read(len(_GZIP)) == _GZIP


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Yield the bytes of a file, which may be gzipped."""
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            yield cast(IO[bytes], file)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error


def file_format(path: Path) -> str:
    """Return "FITS", "npy", "npz", "HDF5" or "other" (text or raw binary); refuse the rest."""
    with open_bytes(path) as file:
        start = file.read(64)
    if not start:
        raise InputError(f"{path} is empty. Write or copy it again.")
    for magic, what in _FOREIGN.items():
        if start.lstrip().lower().startswith(magic.lower()):
            raise InputError(f"{path} is {what}. Give a FITS file, a .npy file or a text table.")
    found = next((name for magic, name in _FORMATS.items() if start.startswith(magic)), "other")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if found == "other" and suffix in (".fits", ".fit", ".npy", ".npz"):
        raise InputError(
            f"{path} is not a {suffix} file, despite its name: it starts with {start[:12]!r}. "
            "Check the path, or copy the file again."
        )
    return found


def require_room(path: Path, size: int) -> None:
    """Refuse a file whose content would take more than the free memory, at `size` bytes."""
    from ...resources import require_memory

    require_memory(size, f"reading {path}", "Check its header, or use a lower resolution.")
