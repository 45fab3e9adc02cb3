"""Chains as GetDist reads them."""

import json
import math
import os
import re
from contextlib import ExitStack
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..inference.records import read_json
from ..inference.sampling.chain import Chain
from ..storage import atomic_path, fingerprint
from .columns import Columns, names_file, read_columns, reading

FORMAT_VERSION = 1

_IN_FOLDER = r"(\d+)?\.txt"
_NUMBERED = r"_(\d+)\.txt"


def chain_files(root: StrPath) -> list[Path]:
    """Return a chain's files of samples, in order.

    These are the ``ROOT_N.txt``, and if a file names the parameters, any that GetDist would take.
    """
    return _getdist_files(_text(root)) if names_file(_text(root)) else _matching(root, _NUMBERED)


def write_chain(chain: Chain, root: StrPath) -> list[Path]:
    """Write ``ROOT_N.txt`` for each ensemble, ``.paramnames``, ``.ranges`` and ``.chain.json``.

    None is replaced until all are written. Any other ``ROOT_N.txt`` is removed, since GetDist
    would mix it in. Return the paths.
    """
    root = Path(root)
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
    for stale in set(_matching(root, _NUMBERED)) - set(paths):
        stale.unlink()
    if (stray := _beside(root, ".txt")).exists():
        warn(f"GetDist will take {stray} for a part of this chain. Rename or delete it.")
    return paths


def read_chain(root: StrPath) -> Chain:
    """Read the files of `write_chain`, or any chain that GetDist reads, such as Cobaya's.

    No burn-in is removed, unless ``ROOT.properties.ini`` asks for it.
    """
    root = _text(root)
    if not _getdist_files(root) and _matching(f"{root}/", _IN_FOLDER):
        root += "/"  # which marks a folder for GetDist, and which a Path drops
    if not (files := _getdist_files(root)):
        raise InputError(
            f"{root}_1.txt does not exist, nor {root}.1.txt or {root}.txt. Give the chain's root: "
            "its path without such an ending."
        )
    record = _beside(root, ".chain.json")
    header, parts = _read_parts(files)
    count = next(iter(parts.values())).shape[1] - 2
    columns = read_columns(root, header, count, verbatim=record.exists())
    for path, part in parts.items():
        _check_samples(path, part, columns)
    diagnostics = _diagnostics(record, np.vstack(list(parts.values()))) if record.exists() else {}

    ensembles = _without_burn_in(list(parts.values()), _beside(root, ".properties.ini"))
    table = np.vstack(ensembles)
    if not table[:, 0].any():
        raise InputError(f"the chain {root} has no sample with any weight after its burn-in.")
    finite = np.isfinite(table[:, 2:]).all(axis=0)
    names = list(compress(columns.names, finite))
    if lost := list(compress(columns.names, ~finite)):
        warn(f"{', '.join(lost)} of the chain {root}: left out, as some values are not finite.")
    return Chain(
        names=names,
        labels=[columns.labels.get(name) or name.replace("_", r"\_") for name in names],
        derived=[name for name in names if name in columns.derived],
        samples=table[:, 2:][:, finite],
        weights=table[:, 0],
        log_posterior=-table[:, 1],
        ensemble=np.repeat(np.arange(len(ensembles)), [len(part) for part in ensembles]),
        ranges={name: ends for name, ends in columns.ranges.items() if name in names},
        diagnostics=diagnostics,
    )


def _text(root: StrPath) -> str:
    """Return a root as text, which keeps the final slash of a root that is a folder."""
    return os.path.expanduser(root)  # noqa: PTH111


def _beside(root: StrPath, suffix: str) -> Path:
    return Path(_text(root) + suffix)


def _matching(root: StrPath, ending: str) -> list[Path]:
    """Return the files whose names are the root's and this pattern, by the number in it."""
    folder, name = os.path.split(_text(root))
    pattern = re.compile(re.escape(name) + ending)
    try:
        matches = [(pattern.fullmatch(path.name), path) for path in Path(folder).glob("*.txt")]
    except OSError as error:
        raise InputError(f"cannot look for a chain in {folder}: {error.strerror}.") from error
    return [path for _, path in sorted((int(m[1] or 0), path) for m, path in matches if m)]


def _getdist_files(root: str) -> list[Path]:
    if _beside(root, ".chain.json").exists():  # our own, of which a stray ROOT.txt is no part
        return _matching(root, _NUMBERED)
    if root.endswith("/"):
        return _matching(root, _IN_FOLDER)
    return _matching(root, r"(?:_(\d+))?\.txt") or _matching(root, r"\.(\d+)\.txt")


def _read_parts(files: list[Path]) -> tuple[list[str], dict[Path, Array]]:
    """Return the parameters that the files' header names, if any, and each file's table."""
    headers = set()
    parts = {}
    for path in files:
        with reading(path) as lines:
            if all(line.startswith("#") for line in lines):
                warn(f"{path} holds no samples, and is left out.")
                continue
            parts[path] = np.loadtxt(lines, ndmin=2)
        words = lines[0].removeprefix("#").split()
        if words[:2] == ["weight", "minuslogpost"] and len(words) == parts[path].shape[1]:
            headers.add(tuple(words[2:]))
    if not parts:
        raise InputError(f"{files[0]} holds no samples. Let its run go on, or check the root.")
    if len(headers) > 1:
        raise InputError(f"{files[0]} and its fellows have different headers. Keep one run's.")
    return list(next(iter(headers), ())), parts


def _check_samples(path: Path, table: Array, columns: Columns) -> None:
    problem = None
    if table.shape[1] != (needed := max(len(columns.names), 1) + 2):
        problem = f"it should have {needed} columns, but has shape {table.shape}"
    elif not (np.isfinite(table[:, 0]).all() and table[:, 0].min() >= 0):
        problem = "it has a weight that is negative or not finite"
    else:
        # A column may be NaN throughout, as GetDist allows, and a derived one here and there.
        for name, values in zip(columns.names, table[:, 2:].T, strict=True):
            if name not in columns.derived and 0 < np.isfinite(values).sum() < len(values):
                problem = f"{name} has a value that is not finite"
    if problem:
        raise InputError(f"cannot read {path} as part of a GetDist chain: {problem}.")


def _diagnostics(path: Path, table: Array) -> dict[str, Any]:
    with read_json(path, "chain", FORMAT_VERSION) as record:
        if record["samples_sha256"] != fingerprint(table):
            raise InputError(
                f"the samples beside {path} are not those that it describes: they are edited, "
                "incomplete or from two runs. Write the chain again, or delete that file to read "
                "them as they are."
            )
        return dict(record["diagnostics"])


def _without_burn_in(parts: list[Array], path: Path) -> list[Array]:
    """Drop the rows, or the fraction of each file, that GetDist's ``ignore_rows`` asks for."""
    if not path.is_file():
        return parts
    with reading(path) as lines:
        pairs = (line.split("#")[0].partition("=") for line in lines)
        properties = {key.strip(): value.strip() for key, _, value in pairs}
        if properties.get("burn_removed", "").upper().startswith("T"):
            return parts
        if not 0 <= (burn := float(properties.get("ignore_rows") or 0)) < math.inf:
            raise ValueError(f"ignore_rows = {burn} is no number of rows")
    return [part[int(burn) or round(burn * len(part)) :] for part in parts]
