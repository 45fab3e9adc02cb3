"""What a saved result holds, in a few lines."""

import json
import re
from pathlib import Path
from typing import Any

import h5py

from ..errors import InputError
from ..estimator.result import load
from ..inference.calibration.coverage import load_calibration
from ..inference.fitting.result import load_fit
from ..io.formats.files import file_format
from ..io.formats.text import read_text
from ..sky.spectra import kind_of
from ..sky.tracers import Tracer
from .chains import chain_files, read_chain
from .columns import names_file

_MAX_BYTES = 100_000_000


def describe_result(path: Path) -> list[str] | None:
    """Describe a file that qmlinfer wrote, or return None if this is no such file."""
    if file_format(path) == "HDF5":
        return _saved(path)
    if root := _chain_root(path):
        chain = read_chain(root)
        state = {True: "converged", False: "NOT CONVERGED", None: "convergence unknown"}
        title = f"chain {root}: {len(chain.samples)} samples, {state[chain.converged]}"
        return [title, *chain.summary().splitlines()]
    if path.name.endswith((".bandpowers.txt", ".constraints.txt")):
        return read_text(path, limit=_MAX_BYTES).splitlines()
    return _record(path) if path.suffix == ".json" else None


def describe_tracer(name: str, tracer: Tracer) -> str:
    """Describe a named map in one line."""
    band = f"{tracer.bandpass.centre:.4g} GHz" if tracer.bandpass else "no stated frequency"
    modes = "" if tracer.beam_modes is None else f", {len(tracer.beam_modes)} beam error modes"
    return f"map {name}: {band}{modes}"


def _chain_root(path: Path) -> str | None:
    """Return the root of the chain that a file belongs to, if it does."""
    for ending in (r"[_.]\d+\.txt", r"\.txt"):
        root = re.sub(f"{ending}$", "", str(path))
        if root != str(path) and names_file(root) and path in chain_files(root):
            return root
    root = re.sub(r"\.(paramnames|ranges|chain\.json|updated\.yaml)$", "", str(path))
    return root if root != str(path) and names_file(root) else None


def _record(path: Path) -> list[str]:
    try:
        record = json.loads(read_text(path, limit=_MAX_BYTES))
        title = f"{record['kind']}, format version {record['format_version']}"
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or JSON that qmlinfer did not write.") from None
    if record["kind"] in ("fit", "calibration"):
        reader = load_fit if record["kind"] == "fit" else load_calibration
        return [title, *reader(path).summary().splitlines()]
    return [title, *_entries("holds", record)]


def _saved(path: Path) -> list[str]:
    try:
        with h5py.File(path, "r") as file:
            marks = dict(file.attrs)
            items = [f"{name}: {getattr(item, 'shape', 'group')}" for name, item in file.items()]
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged or truncated ({error}). Write it again.") from error
    if not isinstance(kind := marks.get("kind"), str) or "format_version" not in marks:
        raise InputError(f"{path} is an HDF5 file that qmlinfer did not write. Check the path.")
    title = (
        f"{kind}, format version {marks['format_version']}, "
        f"written by qmlinfer {marks.get('qmlinfer_version')}"
    )
    if kind != "compression":
        return [title, *items[:20]]
    result = load(path)
    kinds = " ".join(dict.fromkeys(kind_of(name) for name, _ in result.rows))
    bands = f" in {len(set(result.ell))} bands" if result.banded else ""
    sums = [] if result.directions is None else [f"rows of {len(result.directions)} sums of maps"]
    return [
        title,
        f"{kinds}, l = {result.lmin}..{result.lmax}{bands}, lmax_signal = {result.lmax_signal}: "
        f"{len(result.rows)} rows, {result.dof} degrees of freedom",
        *(describe_tracer(name, tracer) for name, tracer in result.tracers.items()),
        *sums,
        *_entries("settings", result.settings),
        *_entries("diagnostics", result.diagnostics),
        *_entries("provenance", result.provenance),
        *(f"warning: {text}" for text in result.warnings),
    ]


def _entries(title: str, values: dict[str, Any]) -> list[str]:
    """Return a record's short values on one line, and each record inside it on its own."""
    short = [
        f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
        for key, value in values.items()
        if not isinstance(value, dict) and len(str(value)) <= 80
    ]
    inner = [_entries(f"{title}, {k}", v) for k, v in values.items() if isinstance(v, dict)]
    return [f"{title}: {', '.join(short)}"] * bool(short) + [x for lines in inner for x in lines]
