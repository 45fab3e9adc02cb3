"""The files of a run, and the record that keeps one run's from being mixed with another's."""

import fcntl
import json
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .._types import StrPath
from ..errors import InputError
from ..inference.records import read_json
from ..resources import format_bytes
from ..storage import write_text

FORMAT_VERSION = 1

Settings = Mapping[str, Any]

# For each stage: the endings of its files, and the stages whose results are made from them.
_STAGES = {
    "compression": (r"\.qml\.h5", ["bandpowers", "fit", "filtered"]),
    "bandpowers": (r"\.bandpowers(\.\w+)?\.txt|\.spectrum\.png|\.sacc\.fits", ["report"]),
    "fit": (r"\.fit\.json", ["chain"]),
    "chain": (
        r"_\d+\.txt|\.(paramnames|ranges|chain\.json|checkpoint\.h5|constraints\.txt|triangle\.png)",
        ["report"],
    ),
    "report": (r"\.report\.html|\.config\.yaml", []),
    "filtered": (r"\.filtered(_noise)?\.(fits|txt|png)", []),
    "forecast": (r"\.forecast\.(json|png)", []),
    "calibration": (r"\.calibration\.(json|png)", []),
    "skies": (r"\.sky_\d+[ab]?\.(fits|txt)", []),
}


class Outputs:
    """The files ROOT.*, and ``ROOT.run.json``, which holds the settings that made each stage.

    Results made with the same settings are used again. Others are replaced only with `force`,
    and only once their replacement is ready to be written.
    """

    def __init__(self, root: StrPath, *, force: bool = False) -> None:
        self.root, self._force = Path(root).expanduser(), force
        if str(root).endswith("/") or self.root.name in ("", ".."):
            raise InputError(f"output: {root} is a folder. Add a name, as in {self.root / 'sky'}.")
        self._made: dict[str, Settings] = {}
        self._wanted: dict[str, Settings] = {}
        self._stale: set[str] = set()
        self._finished = True

    def path(self, ending: str) -> Path:
        return self.root.with_name(self.root.name + ending)

    def files(self, stage: str) -> list[Path]:
        """Return the stage's files that exist."""
        return self._matching(f"{re.escape(self.root.name)}({_STAGES[stage][0]})")

    def settings(self, stage: str) -> Settings | None:
        """Return the settings behind a stage's files, if they are known."""
        return self._made.get(stage) if self.files(stage) else None

    def has(self, ending: str) -> bool:
        """Tell whether a file exists and may be used again."""
        path = self.path(ending)
        return path.exists() and not any(path in self.files(stage) for stage in self._stale)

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
            for scratch in self._matching(rf"\.[0-9a-f]{{8}}\.{re.escape(self.root.name)}{_ANY}"):
                scratch.unlink()  # left by a kill during a write
            self._read_record()
            yield

    def require_space(self, size: float) -> None:
        """Refuse to start what could not be saved."""
        if size > (free := shutil.disk_usage(self.root.parent).free):
            raise InputError(
                f"output: the results need about {format_bytes(size)}, but {self.root.parent} has "
                f"{format_bytes(free)} free. Make room, or choose another root."
            )

    @contextmanager
    def making(self, **stages: Settings) -> Iterator[None]:
        """Declare a command's stages and their settings; refuse if others' files are in the way."""
        self._wanted = json.loads(json.dumps(stages))
        self._stale = {s for s in stages if self.files(s) and self._made.get(s) != self._wanted[s]}
        if self._stale and not self._force:
            stage = next(stage for stage in stages if stage in self._stale)
            raise InputError(
                f"{self.files(stage)[0]} is from an earlier run{self._difference(stage)}. Use "
                "--force to replace its results, or -o for another root."
            )
        # With nothing changed, force means afresh, unless there is an interrupted run to resume.
        if self._force and not self._stale and self._finished:
            self._stale = set(stages)
        if "fit" in self._stale and "compression" in stages:
            self._stale.add("compression")  # it was made at that fit
        for stage, (_, dependants) in _STAGES.items():
            if stage in self._stale:
                self._stale.update(dependants)
        yield
        if not self._finished:
            self._write_record(finished=True)

    def begin(self, stage: str) -> None:
        """Clear away the results that are being replaced, just before a stage's first write."""
        for stale in self._stale:
            self.discard(stale)
            self._made.pop(stale, None)
        self._stale = set()
        if stage in self._wanted:
            self._made[stage] = self._wanted[stage]
        self._write_record(finished=False)

    def discard(self, *stages: str) -> None:
        """Delete files that no longer describe this run's results."""
        for stage in stages:
            for path in self.files(stage):
                path.unlink()

    def _matching(self, pattern: str) -> list[Path]:
        paths = sorted(self.root.parent.glob("*"))
        return [path for path in paths if re.fullmatch(pattern, path.name)]

    def _difference(self, stage: str) -> str:
        if (old := self._made.get(stage)) is None:
            return ""
        return f", with {difference(old, self._wanted[stage])}"

    def _read_record(self) -> None:
        if (path := self.path(".run.json")).exists():
            with (
                suppress(InputError) if self._force else ExitStack(),
                read_json(path, "run", FORMAT_VERSION) as record,
            ):
                self._made, self._finished = dict(record["stages"]), record["finished"]

    def _write_record(self, *, finished: bool) -> None:
        self._finished = finished
        record = {"kind": "run", "format_version": FORMAT_VERSION, "finished": finished}
        write_text(self.path(".run.json"), json.dumps(record | {"stages": self._made}, indent=2))


_ANY = rf"({'|'.join(endings for endings, _ in _STAGES.values())}|\.run\.json)"


def difference(old: Settings, new: Settings) -> str:
    """Name the first settings that differ."""
    changed = [key for key in {**new, **old} if old.get(key) != new.get(key)]
    parts = [
        f"other contents in {key.removeprefix('sha256 of ')}"
        if key.startswith("sha256 of ")
        else f"{key} = {old.get(key, 'unset')} (now {new.get(key, 'unset')})"
        for key in changed[:3]
    ]
    return ", ".join(parts) + (f" and {len(changed) - 3} more changes" if changed[3:] else "")
