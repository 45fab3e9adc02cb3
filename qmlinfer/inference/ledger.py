"""Finished pieces of a long calculation, kept so that running it again does only the rest."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .._types import StrPath
from ..errors import InputError
from ..estimator.result import Compression, load
from ..parallel import Executor
from ..storage import create_hdf5, fingerprint, open_hdf5, write_text
from .records import read_json

FORMAT_VERSION = 1
_PIECE = "checkpoint piece"
_COMPRESSION = ".qml.h5"


class Ledger:
    """A `folder` with a file for each piece: an array, arrays by name, or a compression.

    With no folder nothing is kept. One that holds work of another `identity` is refused.
    """

    def __init__(self, folder: StrPath | None, work: str, identity: Mapping[str, Any]) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is None:
            return
        kind = f"{work} checkpoint"
        digests = {key: fingerprint(value) for key, value in identity.items()}
        index = self._folder / "checkpoint.json"
        if not index.exists():
            if any(self._folder.glob("[!.]*.h5")):
                raise InputError(f"{self._folder} holds other files. Give the {kind} a new folder.")
            new = {"kind": kind, "format_version": FORMAT_VERSION, "identity": digests}
            write_text(index, json.dumps(new, indent=2))
        with read_json(index, kind, FORMAT_VERSION) as record:
            saved: dict[str, str] = record["identity"]
            if changed := [key for key in digests | saved if saved.get(key) != digests.get(key)]:
                raise InputError(
                    f"{self._folder} holds a {work} with other {' and '.join(changed)}. Restore "
                    "them to resume it; to start afresh, delete it or choose another folder."
                )

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return one piece, computing it only if it is not there."""
        return next(self.each(name, lambda _: [compute()], [None]))

    def map(self, name: str, task: Any, items: Any, executor: Executor) -> Iterator[Any]:
        """Yield ``task(item)`` for each item, with the missing ones shared among the workers."""
        return self.each(name, partial(executor.map, task), items)

    def each(self, name: str, compute: Callable[[Any], Iterable[Any]], items: Any) -> Iterator[Any]:
        """Yield a piece for each item. `compute` is given those that have none yet."""
        if self._folder is None:
            yield from compute(items)
            return
        paths = self._paths(name, len(items))
        done = [path.exists() or path.with_suffix(_COMPRESSION).exists() for path in paths]
        missing = [item for item, there in zip(items, done, strict=True) if not there]
        fresh = iter(compute(missing) if missing else ())
        for path, there in zip(paths, done, strict=True):
            if not there:
                _write(path, next(fresh))
            yield _read(path)

    def shelf(self, name: str, count: int) -> Sequence[Any]:
        """Return finished pieces as a sequence that reads each when it is asked for."""
        return _Shelf(self._paths(name, count))

    def _paths(self, name: str, count: int) -> list[Path]:
        assert self._folder is not None
        return [self._folder / f"{name}-{i}.h5" for i in range(count)]


class _Shelf(Sequence[Any]):
    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        return _read(self._paths[index])


def _write(path: Path, piece: Any) -> None:
    if isinstance(piece, Compression):
        piece.save(path.with_suffix(_COMPRESSION))
        return
    with create_hdf5(path, _PIECE, FORMAT_VERSION) as file:
        if isinstance(piece, Mapping):
            file.create_group("named", track_order=True).update(piece)
        else:
            file.create_dataset("array", data=piece, fletcher32=bool(getattr(piece, "ndim", 0)))


def _read(path: Path) -> Any:
    if (compression := path.with_suffix(_COMPRESSION)).exists():
        return load(compression)
    with open_hdf5(path, _PIECE, FORMAT_VERSION) as file:
        if "named" in file:
            return {name: values[()] for name, values in file["named"].items()}
        return file["array"][()]
