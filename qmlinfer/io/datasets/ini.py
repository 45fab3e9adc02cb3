"""CosmoMC's files of ``key = value`` lines."""

import posixpath
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._types import StrPath
from ...errors import InputError
from .. import public
from ..formats.files import locate
from ..formats.text import read_text
from ..record import note

_INCLUDE = re.compile(r"(INCLUDE|DEFAULT)\((.*)\)")
_FLAGS = {"t": True, "true": True, "f": False, "false": False}


class Ini:
    """A file's keys, with `changes` made to them. None, or no value, leaves a key unset."""

    def __init__(self, name: StrPath, changes: Mapping[str, Any]) -> None:
        self.name = str(name)
        values = _read(self.name, ())
        for key, value in changes.items():
            words = value if isinstance(value, list | tuple) else [value]
            values[key] = "" if value is None else " ".join(map(str, words))
        self.values = {key: value for key, value in values.items() if value}

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def text(self, key: str, default: Any = None) -> str:
        """Return a key's value. With no `default`, it must be there."""
        if key not in self and default is None:
            raise InputError(f"{self.name} has no `{key}`, which it needs. Add that line.")
        return self.values.get(key, str(default))

    def words(self, key: str, default: str | None = None) -> list[str]:
        return self.text(key, default).split()

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, default).lower().replace("d", "e")
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text):
            raise self.wrong(key, "a number")
        return float(text)

    def integer(self, key: str, default: int | None = None) -> int:
        if not (number := self.number(key, default)).is_integer() or number < 0:
            raise self.wrong(key, "a whole number")
        return int(number)

    def flag(self, key: str, default: bool) -> bool:
        if (text := self.text(key, default).lower().strip(".")) not in _FLAGS:
            raise self.wrong(key, "T or F")
        return _FLAGS[text]

    def beside(self, name: str) -> Path:
        """Return the path of a file that this one names."""
        return locate(_beside(self.name, name))

    def wrong(self, key: str, wanted: str) -> InputError:
        """Return the error for a key whose value is not as `wanted`."""
        return InputError(f"{self.name}: `{key}` must be {wanted}, not {self.text(key, ''):.60}.")


def _beside(parent: str, name: str) -> str:
    name = name.replace("\\", "/")
    if name.startswith((public.PREFIX, "~", "/")):
        return name
    if parent.startswith(public.PREFIX):
        return posixpath.normpath(posixpath.join(posixpath.dirname(parent), name))
    return str(Path(parent).parent / name)


def _read(name: str, parents: tuple[Path, ...]) -> dict[str, str]:
    path = locate(name)
    if path.resolve() in parents:
        raise InputError(f"{name} includes itself. Take out that INCLUDE or DEFAULT.")
    values: dict[str, str] = {}
    defaults: dict[str, str] = {}
    for number, line in enumerate(read_text(path, limit=10_000_000).split("\n"), 1):
        line = re.sub(r"(^|\s)#.*", "", line).strip()
        found = {}
        if line == "END":
            break
        if include := _INCLUDE.fullmatch(line):
            found = _read(_beside(name, include[2].strip()), (*parents, path.resolve()))
            if include[1] == "DEFAULT":
                defaults = found | defaults
                continue
        elif "=" in line:
            key, _, value = line.partition("=")
            found = {key.strip(): value.strip().strip("\"'")}
        elif line:
            raise InputError(
                f"{name}, line {number}: {line[:40]!r} is not `key = value`. Start a comment with "
                "#, or check that this is a CosmoMC .dataset file."
            )
        if twice := sorted(found.keys() & values.keys()):
            raise InputError(f"{name}, line {number}: `{twice[0]}` is set twice. Keep one.")
        values |= found
    note("data set", f"{len(values)} keys", path=path)
    return defaults | values
