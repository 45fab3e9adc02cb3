"""The record of what each of a run's stages was made from. It enforces the rule in `stages.py`."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from .._types import StrPath
from ..errors import InputError
from ..inference.records import read_json
from ..storage import write_text
from .root import Root
from .settings import Settings, difference
from .stages import STAGES, resting_on

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class DryRunOver(Exception):
    """A dry run has passed every check, and would now begin to compute."""


class Outputs(Root):
    """The files ROOT.*, and ``ROOT.run.json``, which has each stage's settings and source.

    A source is the digest of the compression that a stage holds, or came from.
    """

    def __init__(self, root: StrPath, *, force: bool = False, dry_run: bool = False) -> None:
        super().__init__(root)
        self._force = force
        self._dry_run = dry_run
        # What the record says.
        self._made: dict[str, Settings] = {}
        self._sources: dict[str, list[str]] = {}
        self._finished = True
        # What the present command asks for, and the stages that must make way for it.
        self._wanted: dict[str, Settings] = {}
        self._wanted_sources: dict[str, list[str]] = {}
        self._stale: set[str] = set()
        with suppress(InputError) if force else nullcontext():
            self._read_record()

    def settings(self, stage: str) -> Settings | None:
        """Return the settings behind a stage's files, if they are known."""
        return self._made.get(stage) if self.files(stage) else None

    def has(self, ending: str) -> bool:
        """Tell whether a file exists and may be used again."""
        path = self.path(ending)
        return path.exists() and not any(path in self.files(stage) for stage in self._stale)

    @contextmanager
    def making(self, **stages: Settings) -> Iterator[None]:
        """Declare a command's stages and their settings; refuse if others' files are in the way."""
        self._wanted = json.loads(json.dumps(stages))
        for stage in stages:
            self._compare(stage)
        # With nothing changed, force means afresh, unless there is an interrupted run to resume.
        if self._force and not self._stale and self._finished:
            for stage in stages:
                self._replace(stage)
        for later, entry in STAGES.items():
            abandoned = later in self._stale or later not in stages
            if abandoned and entry.remakes in stages and self.files(later):
                self._replace(entry.remakes, ", and has been recompressed at a best fit")
        if self._dry_run:
            raise DryRunOver
        yield
        if not self._finished:
            self._write_record(finished=True)

    def require_source(self, stage: str, source: str) -> None:
        """Treat a stage as another run's unless it holds, or came from, this compression."""
        self._wanted_sources[stage] = [source]
        if source not in self._sources.get(stage, [source]):
            self._replace(stage, ", with another compression")

    def reopen(self, stage: str, why: str) -> None:
        """Prepare to go on with a stage: what rests on it goes, unless this command redoes it."""
        for later in resting_on(stage) if stage in self._wanted else ():
            if later not in self._wanted:
                self._replace(later, why)

    def begin(self, stage: str, *sources: str) -> None:
        """Clear away the results that are being replaced, just before a stage's first write."""
        doomed = [each for each in self._stale if self.files(each) and not STAGES[each].disposable]
        if doomed:
            logger.info("Removing the earlier results: %s", ", ".join(sorted(doomed)))
        self._discard(*self._stale)
        self._stale = set()
        self._made[stage] = self._wanted[stage]
        if recorded := list(sources) or self._wanted_sources.get(stage):
            self._sources[stage] = recorded
        self._write_record(finished=False)

    def checkpoint(self, stage: str, ending: str) -> Path:
        """Begin a stage that saves its progress as it goes, and return the file for that."""
        self.begin(stage)
        return self.path(ending)

    def renew(self, stage: str, *sources: str) -> None:
        """Begin to write a stage's new result, and delete what rested on its last."""
        later = [each for each in resting_on(stage) if STAGES[each].remakes != stage]
        self._discard(*(each for each in later if each not in self._stale))
        self.begin(stage, *sources)

    def _compare(self, stage: str) -> None:
        """Replace a wanted stage if its settings differ or, if it is missing, those after it."""
        if not STAGES[stage].disposable:
            self.require_no_input(stage)
        if not self.files(stage):
            for later in resting_on(stage):
                self._replace(later, f", which did not have this {stage}")
        elif stage not in self._made:
            self._replace(stage)
        elif changes := difference(self._made[stage], self._wanted[stage]):
            self._replace(stage, f", with {changes}")

    def _replace(self, stage: str, why: str = "") -> None:
        """Mark a stage, and all that rests on it, to be replaced; refuse without force."""
        if not (files := self.files(stage)):
            return
        ours_to_redraw = STAGES[stage].disposable and bool(self._made)
        if not (self._force or ours_to_redraw):
            raise InputError(
                f"{files[0]} is from an earlier run{why}. Use --force to replace its results, or "
                "-o for another root."
            )
        self._stale.update([stage, *resting_on(stage)])

    def _discard(self, *stages: str) -> None:
        """Delete files that no longer describe this run's results."""
        for stage in stages:
            for path in self.files(stage):
                path.unlink()
            self._made.pop(stage, None)
            self._sources.pop(stage, None)

    def _read_record(self) -> None:
        if (path := self.path(".run.json")).is_file():
            with read_json(path, "run", FORMAT_VERSION) as record:
                self._made = dict(record["stages"])
                self._sources = dict(record["sources"])
                self._finished = record["finished"]

    def _write_record(self, *, finished: bool) -> None:
        self._finished = finished
        record = {"kind": "run", "format_version": FORMAT_VERSION, "finished": finished}
        record |= {"stages": self._made, "sources": self._sources}
        write_text(self.path(".run.json"), json.dumps(record, indent=2) + "\n")
