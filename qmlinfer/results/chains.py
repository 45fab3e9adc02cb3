"""Chains as GetDist reads them."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..inference.records import read_json
from ..inference.sampling.chain import Chain
from ..storage import atomic_path, fingerprint

FORMAT_VERSION = 1


def chain_files(root: StrPath) -> list[Path]:
    """Return the existing ``ROOT_1.txt``, ``ROOT_2.txt``... in order."""
    root = Path(root).expanduser()
    pattern = re.compile(re.escape(root.name) + r"_(\d+)\.txt")
    matches = ((pattern.fullmatch(path.name), path) for path in root.parent.glob("*.txt"))
    return [path for _, path in sorted((int(m[1]), path) for m, path in matches if m)]


def write_chain(chain: Chain, root: StrPath) -> list[Path]:
    """Write ``ROOT_N.txt`` for each ensemble, ``.paramnames``, ``.ranges`` and ``.chain.json``.

    None is replaced until all are written. Any other ``ROOT_N.txt`` is removed, since GetDist
    would mix it in. Return the paths.
    """
    table = np.column_stack([chain.weights, -chain.log_posterior, chain.samples])
    parts = [table[chain.ensemble == index] for index in np.unique(chain.ensemble)]
    starred = [name + "*" * (name in chain.derived) for name in chain.names]
    header = " ".join(["# weight minuslogpost", *chain.names])
    texts = {
        f"_{number}.txt": [header, *(" ".join(map(repr, row)) for row in part.tolist())]
        for number, part in enumerate(parts, 1)
    }
    texts[".paramnames"] = [f"{n}\t{label}" for n, label in zip(starred, chain.labels, strict=True)]
    texts[".ranges"] = [
        " ".join([name, *(repr(float(x)) if math.isfinite(x) else "N" for x in limits)])
        for name, limits in chain.ranges.items()
    ]
    record = {
        "kind": "chain",
        "format_version": FORMAT_VERSION,
        "samples_sha256": fingerprint(np.vstack(parts)),
        "diagnostics": chain.diagnostics,
    }
    texts[".chain.json"] = [json.dumps(record, indent=2)]

    paths = [_beside(root, suffix) for suffix in texts]
    with ExitStack() as stack:
        # They land last to first, so the record is there to betray a kill among the renames.
        for path, lines in zip(paths, texts.values(), strict=True):
            scratch = stack.enter_context(atomic_path(path))
            scratch.write_text("".join(line + "\n" for line in lines), encoding="utf-8")
    for stale in set(chain_files(root)) - set(paths):
        stale.unlink()
    if (stray := _beside(root, ".txt")).exists():
        warn(f"GetDist will take {stray} for a part of this chain. Rename or delete it.")
    return paths


def read_chain(root: StrPath) -> Chain:
    """Read the files of `write_chain`, or any GetDist chain that has a ``.paramnames``."""
    if not (files := chain_files(root)):
        raise InputError(
            f"{_beside(root, '_1.txt')} does not exist. Give the chain's root: its path without "
            "the _1.txt."
        )
    with _lines(_beside(root, ".paramnames")) as lines:
        starred = [line.split()[0] for line in lines]
        labels = [line.split(maxsplit=1)[-1].strip() for line in lines]
    names, ranges = [name.removesuffix("*") for name in starred], {}
    if (path := _beside(root, ".ranges")).exists():
        with _lines(path) as lines:
            for name, low, high, *_ in map(str.split, lines):
                ranges[name] = float(low.replace("N", "-inf")), float(high.replace("N", "inf"))

    parts = [_read_samples(path, len(names)) for path in files]
    table, diagnostics = np.vstack(parts), {}
    if (path := _beside(root, ".chain.json")).exists():
        with read_json(path, "chain", FORMAT_VERSION) as record:
            diagnostics = dict(record["diagnostics"])
            if record["samples_sha256"] != fingerprint(table):
                raise InputError(
                    f"the samples in {files[0]} and its fellows are not those that {path} "
                    "describes: they are edited, incomplete or from two runs. Write the chain "
                    "again, or delete that file to read them as they are."
                )
    return Chain(
        names=names,
        labels=labels,
        derived=[name for name, star in zip(names, starred, strict=True) if name != star],
        samples=table[:, 2:],
        weights=table[:, 0],
        log_posterior=-table[:, 1],
        ensemble=np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
        ranges=ranges,
        diagnostics=diagnostics,
    )


def _beside(root: StrPath, suffix: str) -> Path:
    return Path(f"{Path(root).expanduser()}{suffix}")


@contextmanager
def _lines(path: Path) -> Iterator[list[str]]:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
        yield [line for line in lines if line.strip() and not line.startswith("#")]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as part of a GetDist chain: {error}.") from error


def _read_samples(path: Path, parameters: int) -> Array:
    with _lines(path) as lines, warnings.catch_warnings(action="ignore"):
        table = np.loadtxt(lines, ndmin=2)
        if table.shape[1] != parameters + 2 or not len(table):
            raise ValueError(
                f"it should have {parameters + 2} columns, but has shape {table.shape}"
            )
        if not (np.isfinite(np.delete(table, 1, axis=1)).all() and table[:, 0].min() >= 0):
            raise ValueError("it has a negative weight, or a value that is not finite")
        return table
