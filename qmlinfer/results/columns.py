"""What the columns of a GetDist chain are, from the files beside it."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError, warn
from ..inference.records import Limits
from ..io.formats.safe_yaml import parse_yaml
from ..io.formats.text import read_text


@dataclass
class Columns:
    """The parameters that follow a sample's weight and its minus log posterior."""

    names: list[str]
    labels: dict[str, str] = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)
    ranges: Limits = field(default_factory=dict)


@contextmanager
def reading(path: Path) -> Iterator[list[str]]:
    """Yield the lines that are not blank, and blame the file for what is wrong with them."""
    try:
        text = read_text(path, limit=path.stat().st_size)
        yield [line for line in map(str.strip, text.split("\n")) if line]
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = str(error).split("; use `usecols`")[0].rstrip(".")
        raise InputError(f"cannot read {path} as part of a GetDist chain: {reason}.") from error


def names_file(root: str) -> Path | None:
    """Return the file that names a chain's parameters: CosmoMC's, or else Cobaya's."""
    endings = [".paramnames", ".updated.yaml", "__full.yaml"]
    if root.endswith("/"):
        endings = [".paramnames", "updated.yaml", "full.yaml"]
    return next((path for ending in endings if (path := Path(root + ending)).is_file()), None)


def read_columns(root: str, header: list[str], count: int, *, verbatim: bool) -> Columns:
    """Describe `count` parameters, which the samples' own `header` may name too.

    With `verbatim`, labels are taken as written, without CosmoMC's escapes and comments.
    """
    path = names_file(root)
    if path is None:
        columns = _without_file(header, count)
    elif path.name.endswith(".paramnames"):
        columns = _from_paramnames(path, verbatim)
        if header != columns.names and sorted(header) == sorted(columns.names):
            raise InputError(
                f"{path} and the samples' header give the parameters in different orders. "
                "Delete the one that is wrong."
            )
    else:
        columns = _from_cobaya(path, header)
    if repeated := {name for name in columns.names if columns.names.count(name) > 1}:
        raise InputError(f"{path or root} names {min(repeated)} twice. Rename one of them.")
    if (path := Path(root + ".ranges")).is_file():
        columns.ranges = _read_ranges(path)
    return columns


def _without_file(header: list[str], count: int) -> Columns:
    if header:
        return Columns(header, derived=[name for name in header if _is_cobayas_own(name)])
    labels = {f"param{number}": f"p_{{{number}}}" for number in range(1, count + 1)}
    return Columns(list(labels), labels)


def _is_cobayas_own(name: str) -> bool:
    return name.split("__")[0] in ("chi2", "minuslogprior")


def _from_paramnames(path: Path, verbatim: bool) -> Columns:
    columns = Columns([])
    with reading(path) as lines:
        for starred, *rest in (line.split(maxsplit=1) for line in lines if line[0] != "#"):
            name = starred.rstrip("*")
            label = "".join(rest)
            if not verbatim:  # Fortran could not write a backslash, so CosmoMC has ! for one
                label = re.sub(r"(?<!\\)!", r"\\", label.split("#")[0].strip())
            columns.names.append(name)
            columns.labels[name] = label
            if name != starred:
                columns.derived.append(name)
        if not columns.names:
            raise ValueError("it names no parameter")
    return columns


def _from_cobaya(path: Path, header: list[str]) -> Columns:
    from getdist import cobaya_interface as cobaya

    # GetDist's own reader of YAML would build any Python object that the file asks for.
    info = parse_yaml(read_text(path, limit=path.stat().st_size), str(path), foreign=True)
    try:
        params = {
            name: cobaya.expand_info_param(entry)
            for name, entry in cobaya.get_info_params(info).items()
        }
        sampled = [name for name in params if cobaya.is_sampled_param(params[name])]
        derived = [name for name in params if cobaya.is_derived_param(params[name])]
        ranges = {name: _limits(*cobaya.get_range(params[name])[:2]) for name in sampled + derived}
        temperature = cobaya.get_sampler_temperature(info)
    except (AttributeError, LookupError, TypeError, ValueError, OSError) as error:
        raise InputError(
            f"{path} is not the record of a Cobaya run ({error}). Copy it again."
        ) from error
    if temperature not in (None, 1):
        warn(
            f"{path}: the chain was run at temperature {temperature}, so it is wider than the "
            "posterior. Cool it with Cobaya's `post` before you quote it."
        )
    names = header or sampled + derived
    return Columns(
        names,
        labels={name: str(entry.get("latex") or "") for name, entry in params.items()},
        derived=[name for name in names if name not in sampled],
        ranges={name: ends for name, ends in ranges.items() if ends != _limits(None, None)},
    )


def _read_ranges(path: Path) -> Limits:
    with reading(path) as lines:
        rows = [line.split("#")[0].split() for line in lines]
        # A fourth word says whether the parameter is periodic. GetDist skips any other line.
        return {row[0]: _limits(row[1], row[2]) for row in rows if len(row) in (3, 4)}


def _limits(low: str | float | None, high: str | float | None) -> tuple[float, float]:
    return (
        -math.inf if low is None or low == "N" else float(low),
        math.inf if high is None or high == "N" else float(high),
    )
