"""Finished solves, kept to resume from and to start the next fiducial from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...._types import Array, StrPath
from ....sky.modes import per_mode
from ....storage import create_hdf5, open_hdf5

FORMAT_VERSION = 2
_KIND = "solver checkpoint"
_FOR_LATER = ("starts", "enough", "controls")
_MEMORY_LIMIT = 1.5e9


class Entry(NamedTuple):
    """The arrays that a solve gave. Its `key` is two fingerprints: of the task and its fiducial."""

    key: str
    arrays: dict[str, Array]


class Memo:
    """Entries by name: in a folder if there is one, else in memory up to a limit.

    `setup` is the fingerprint of all but the fiducial. Files from another setup are passed over.
    """

    def __init__(self, folder: StrPath | None, setup: str) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._setup = setup
        self._entries: dict[str, Entry] = {}

    def key(self, name: str) -> str:
        """Return the key of an entry, or nothing if there is none."""
        if self._folder is None:
            return self._entries[name].key if name in self._entries else ""
        if not (path := self._folder / f"{name}.h5").is_file():
            return ""
        with open_hdf5(path, _KIND, FORMAT_VERSION) as file:
            return file.attrs["key"] if file.attrs["setup"] == self._setup else ""

    def get(self, name: str) -> Entry:
        if self._folder is None:
            return self._entries[name]
        with open_hdf5(self._folder / f"{name}.h5", _KIND, FORMAT_VERSION) as file:
            return Entry(file.attrs["key"], {key: data[...] for key, data in file.items()})

    def start_for(self, name: str, key: str) -> dict[str, Array] | None:
        """Return where the same task ended at another fiducial, if it has been done."""
        if len(self.key(name).split()) == 1:
            return _from_version_1(self.get(name).arrays)
        if self.key(name).split()[:1] != key.split()[:1]:
            return None
        return {item: value for item, value in self.get(name).arrays.items() if item in _FOR_LATER}

    def put(self, name: str, entry: Entry) -> None:
        if self._folder is not None:
            with create_hdf5(self._folder / f"{name}.h5", _KIND, FORMAT_VERSION) as file:
                file.attrs.update(setup=self._setup, key=entry.key)
                file.update(entry.arrays)
            return
        held = sum(a.nbytes for each in self._entries.values() for a in each.arrays.values())
        if name in self._entries or held < _MEMORY_LIMIT:
            self._entries[name] = entry


def _from_version_1(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return a map's solve as a start. That version's probes have other names, and are not used:
    a round of them is six times the work of one of today's.
    """
    return {"starts": arrays["filtered"] * per_mode(arrays["norm"].T), "enough": np.zeros(())}
