"""Atomic writes, versioned HDF5 files, and fingerprints of their inputs."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ._types import StrPath
from ._version import __version__
from .errors import InputError


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds."""
    path = Path(path).expanduser()
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or choose "
            "another output folder."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def create_hdf5(path: StrPath, kind: str, version: int) -> Iterator[h5py.File]:
    """Yield a new HDF5 file, marked with its kind and format version, that lands atomically."""
    # Built in memory, because the HDF5 library can crash when a disk fills under it.
    buffer = BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(kind=kind, format_version=version, qmlinfer_version=__version__)
        yield file
    with atomic_path(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


@contextmanager
def open_hdf5(path: StrPath, kind: str, version: int) -> Iterator[h5py.File]:
    """Yield a file written by `create_hdf5`, refusing another kind or a newer format."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path of the {kind}.")
    try:
        with h5py.File(path, "r") as file:
            if (found := file.attrs.get("kind")) != kind:
                holds = f"a {found}" if isinstance(found, str) else "other data"
                raise InputError(f"{path} is not a qmlinfer {kind}: it holds {holds}.")
            if (stored := int(file.attrs["format_version"])) > version:
                raise InputError(
                    f"{path} has format version {stored}, newer than the {version} that "
                    f"qmlinfer {__version__} reads. Upgrade qmlinfer."
                )
            _refuse_absurd_sizes(file, path)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, truncated or not a qmlinfer {kind} ({error}). Write it again."
        ) from error


def _refuse_absurd_sizes(file: h5py.File, path: Path) -> None:
    # Deflate shrinks data by a factor of 1032 at the very most.
    limit = 1100 * path.stat().st_size

    def check(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.nbytes > limit:
            raise InputError(f"{path} is damaged: {name} claims the absurd shape {item.shape}.")

    file.visititems(check)


def fingerprint(*items: Any) -> str:
    """Return a SHA-256 digest of arrays and JSON-like values."""
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.dtype.str}{item.shape}".encode())
            digest.update(np.ascontiguousarray(item).data)
        else:
            digest.update(json.dumps(item, sort_keys=True, default=_json_stand_in).encode())
    return digest.hexdigest()


def _json_stand_in(item: Any) -> Any:
    """Stand in for a NumPy value inside a JSON-like one."""
    if isinstance(item, np.ndarray):
        return fingerprint(item)
    if isinstance(item, np.generic):
        return item.item()
    raise TypeError(f"cannot fingerprint a {type(item).__name__}")
