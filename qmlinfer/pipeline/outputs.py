"""The files of a run, and the record that keeps one run's from being mixed with another's."""

import fcntl
import json
import logging
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._types import StrPath
from ..errors import InputError
from ..inference.records import read_json
from ..resources import format_bytes
from ..storage import write_text
from .settings import Settings, difference

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1

_PICTURE = r"\.(png|pdf|svg|eps|jpg)"
_CHAIN = r"paramnames|ranges|chain\.json|checkpoint\.h5|constraints\.txt"
# For each stage: the endings of its files, and all the stages that rest on it.
_STAGES = {
    "compression": (r"\.qml\.h5", ["bandpowers", "fit", "filtered", "chain", "report"]),
    "fit": (r"\.fit\.json", ["filtered", "chain", "report"]),
    "bandpowers": (rf"\.bandpowers(\.\w+)?\.txt|\.sacc\.fits|\.spectrum{_PICTURE}", []),
    "chain": (rf"_\d+\.txt|\.({_CHAIN})|\.triangle{_PICTURE}", ["report"]),
    "report": (r"\.report\.html|\.config\.yaml", []),
    "filtered": (r"\.filtered(_noise)?\.(fits|txt|png)", []),
    "forecast": (r"\.forecast\.(json|png)", []),
    "calibration": (r"\.calibration\.(json|png)", []),
    "skies": (r"\.sky_\d+[ab]?\.(fits|txt)", []),
}
_ANY = rf"({'|'.join(endings for endings, _ in _STAGES.values())}|\.run\.json)"


class DryRunOver(Exception):
    """A dry run has passed every check, and would now begin to compute."""


class Outputs:
    """The files ROOT.*, and ``ROOT.run.json``, which records what each stage was made from.

    Results made from the same are used again. Others are replaced only with `force`, and only
    once their replacement is ready to be written.
    """

    def __init__(self, root: StrPath, *, force: bool = False, dry_run: bool = False) -> None:
        self.root, self._force, self._dry_run = Path(root).expanduser(), force, dry_run
        if str(root).endswith("/") or self.root.name in ("", ".."):
            raise InputError(f"output: {root} is a folder. Add a name, as in {self.root / 'sky'}.")
        self._made: dict[str, Settings] = {}
        self._sources: dict[str, list[str]] = {}
        self._wanted: dict[str, Settings] = {}
        self._stale: set[str] = set()
        self._inputs: set[Path] = set()
        self._finished = True
        with suppress(InputError) if force else ExitStack():
            self._read_record()

    @property
    def wanted(self) -> set[str]:
        """The stages that the present command makes."""
        return set(self._wanted)

    def path(self, ending: str) -> Path:
        return self.root.with_name(self.root.name + ending)

    def files(self, stage: str) -> list[Path]:
        """Return the stage's files that exist."""
        found = self._matching(f"{re.escape(self.root.name)}({_STAGES[stage][0]})")
        return [path for path in found if not self.is_input(path)]

    def settings(self, stage: str) -> Settings | None:
        """Return the settings behind a stage's files, if they are known."""
        return self._made.get(stage) if self.files(stage) else None

    def has(self, ending: str) -> bool:
        """Tell whether a file exists and may be used again."""
        path = self.path(ending)
        return path.exists() and not any(path in self.files(stage) for stage in self._stale)

    def protect(self, paths: Iterable[StrPath]) -> None:
        """Never delete these inputs, though they be named like results."""
        self._inputs |= {Path(path).expanduser().resolve() for path in paths}

    def is_input(self, path: Path) -> bool:
        return path.resolve() in self._inputs

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the root against other runs, having checked that it can be written."""
        if self._dry_run:
            yield
            return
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
            yield

    def require_space(self, size: float) -> None:
        """Refuse to start what could not be saved."""
        folder = next(path for path in self.root.absolute().parents if path.exists())
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"output: the results need about {format_bytes(size)}, but {folder} has "
                f"{format_bytes(free)} free. Make room, or choose another root."
            )

    @contextmanager
    def making(self, **stages: Settings) -> Iterator[None]:
        """Declare a command's stages and their settings; refuse if others' files are in the way."""
        self._wanted = json.loads(json.dumps(stages))
        for stage, wanted in self._wanted.items():
            endings = f"{re.escape(self.root.name)}({_STAGES[stage][0]})"
            for path in filter(self.is_input, self._matching(endings) * (stage != "report")):
                raise InputError(
                    f"output: the input {path} is named like a result. Use another root."
                )
            if not self.files(stage):
                for later in _STAGES[stage][1]:
                    self.replace(later, f", which did not have this {stage}")
            elif (old := self._made.get(stage)) != wanted:
                self.replace(stage, "" if old is None else f", with {difference(old, wanted)}")
        # With nothing changed, force means afresh, unless there is an interrupted run to resume.
        if self._force and not self._stale and self._finished:
            for stage in stages:
                self.replace(stage)
        if "fit" in self._stale and "compression" in stages:
            self.replace("compression")  # it was made at that fit
        if self._dry_run:
            raise DryRunOver
        yield
        if not self._finished:
            self._write_record(finished=True)

    def replace(self, stage: str, why: str = "") -> None:
        """Mark a stage, and all that rests on it, to be replaced; refuse without force."""
        if not (files := self.files(stage)):
            return
        # A report on this root's own results only shows them, and so goes whenever they do.
        if not self._force and not (stage == "report" and self._made):
            raise InputError(
                f"{files[0]} is from an earlier run{why}. Use --force to replace its results, or "
                "-o for another root."
            )
        self._stale.update([stage, *_STAGES[stage][1]])

    def require_source(self, stage: str, source: str) -> None:
        """Treat a stage as another run's unless it holds, or came from, this compression."""
        if source not in self._sources.get(stage, [source]):
            self.replace(stage, ", with another compression")

    def begin(self, stage: str, *sources: str) -> None:
        """Clear away the results that are being replaced, just before a stage's first write."""
        if doomed := sorted(each for each in self._stale - {"report"} if self.files(each)):
            logger.info("Removing the earlier results: %s", ", ".join(doomed))
        self.discard(*self._stale)
        self._stale = set()
        self._made[stage] = self._wanted[stage]
        if sources:
            self._sources[stage] = list(sources)
        self._write_record(finished=False)

    def discard(self, *stages: str) -> None:
        """Delete files that no longer describe this run's results."""
        for stage in stages:
            for path in self.files(stage):
                path.unlink()
            self._made.pop(stage, None)
            self._sources.pop(stage, None)

    def _matching(self, pattern: str) -> list[Path]:
        paths = sorted(self.root.parent.glob("*"))
        return [path for path in paths if re.fullmatch(pattern, path.name)]

    def _read_record(self) -> None:
        if (path := self.path(".run.json")).is_file():
            with read_json(path, "run", FORMAT_VERSION) as record:
                self._made, self._sources = dict(record["stages"]), dict(record["sources"])
                self._finished = record["finished"]

    def _write_record(self, *, finished: bool) -> None:
        self._finished = finished
        record = {"kind": "run", "format_version": FORMAT_VERSION, "finished": finished}
        record |= {"stages": self._made, "sources": self._sources}
        write_text(self.path(".run.json"), json.dumps(record, indent=2) + "\n")
