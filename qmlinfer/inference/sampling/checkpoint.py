"""All that a run of the sampler has done, and its file."""

import glob
import json
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, StrPath
from ...errors import InputError
from ...storage import create_hdf5, open_hdf5
from ..accuracy import Accuracy, stored_accuracy

FORMAT_VERSION = 2
_KIND = "sampling checkpoint"


class Step(NamedTuple):
    """The walkers after one step, and how many of its proposals the theory rejected.

    `walkers` has shape (ensembles, walkers, columns): the free parameters, the log posterior
    and the derived parameters.
    """

    walkers: Array
    rejected: int


@dataclass
class Attempt:
    """One chain, on the surrogate through `nodes` or, if they are None, on the theory itself.

    `failures` says why each earlier attempt was given up.
    """

    nodes: Array | None
    failures: list[str] = field(default_factory=list)
    derived: list[str] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)


@dataclass
class State:
    """A run. Each change to it is one assignment or append, so Ctrl-C cannot leave it torn.

    Random numbers follow from the seed and the step, so none of their state is needed.

    Attributes
    ----------
    identity
        Digests and settings that a resumed run must share.
    centre, covariance
        A Gaussian that resembles the posterior.
    doubts
        What the fit showed of the chi-squared's validity.
    calls
        The true theory's result at each point, by the point's bytes. It is empty if rejected.
    accuracy
        That of the theory in those calls.
    """

    identity: dict[str, Any]
    centre: Array
    covariance: Array
    doubts: list[str]
    attempt: Attempt
    calls: dict[bytes, dict[str, Any]] = field(default_factory=dict)
    accuracy: Accuracy | None = None


class Checkpoint:
    """A file, if there is a `path`, to which a run is saved every so many `seconds`."""

    def __init__(self, path: StrPath | None, seconds: float) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._seconds = seconds
        self._saved = time.monotonic()

    def resume(self, identity: dict[str, Any]) -> State | None:
        """Return the saved run, if there is one. Another run's is refused."""
        if self.path is None:
            return None
        for scratch in self.path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(self.path.name)}"):
            scratch.unlink()  # left by a kill during a write
        if not self.path.exists():
            return None
        state = read_state(self.path)
        keys = identity | state.identity
        if changed := [key for key in keys if state.identity.get(key) != identity.get(key)]:
            raise InputError(
                f"{self.path} holds a run with other {' and '.join(changed)}. Restore them to "
                "resume it; to start afresh, delete it or choose another output."
            )
        return state

    def save_if_due(self, state: State) -> None:
        if time.monotonic() - self._saved >= self._seconds:
            self.save(state)

    def save(self, state: State) -> None:
        if self.path is not None:
            _write_state(state, self.path)
            self._saved = time.monotonic()


def _write_state(state: State, path: Path) -> None:
    attempt = state.attempt
    results = [result for result in state.calls.values() if result]
    arrays = {
        "centre": state.centre,
        "covariance": state.covariance,
        "walkers": [step.walkers for step in attempt.steps],
        "rejected": [step.rejected for step in attempt.steps],
        "calls/points": [np.frombuffer(key) for key in state.calls],
        "calls/valid": [bool(result) for result in state.calls.values()],
    }
    outputs = list(results[0]) if results else []
    arrays |= {f"calls/values/{name}": [result[name] for result in results] for name in outputs}
    if attempt.nodes is not None:
        arrays["nodes"] = attempt.nodes
    record = {
        "identity": state.identity,
        "doubts": state.doubts,
        "failures": attempt.failures,
        "derived": attempt.derived,
        "outputs": outputs,
        "accuracy": state.accuracy and asdict(state.accuracy),
    }
    with create_hdf5(path, _KIND, FORMAT_VERSION) as file:
        file["record"] = json.dumps(record)
        for name, values in arrays.items():
            array = np.asarray(values)
            file.create_dataset(name, data=array, fletcher32=array.size > 0)


def read_state(path: StrPath) -> State:
    """Read a checkpoint."""
    with open_hdf5(path, _KIND, FORMAT_VERSION) as file:
        record = json.loads(file["record"][()])
        steps = list(map(Step, file["walkers"][:], file["rejected"][:].tolist()))
        nodes = file["nodes"][:] if "nodes" in file else None
        columns = [file[f"calls/values/{name}"][:] for name in record["outputs"]]
        valid = file["calls/valid"][:]
        calls = {
            point.tobytes(): {n: c[row] for n, c in zip(record["outputs"], columns, strict=True)}
            if ok
            else {}
            for point, ok, row in zip(
                file["calls/points"][:], valid, np.cumsum(valid) - 1, strict=True
            )
        }
        return State(
            identity=dict(record["identity"]),
            centre=file["centre"][:],
            covariance=file["covariance"][:],
            doubts=record["doubts"],
            attempt=Attempt(nodes, record["failures"], record["derived"], steps),
            calls=calls,
            accuracy=stored_accuracy(record),
        )
