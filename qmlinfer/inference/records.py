"""Results as text: rounded numbers, and versioned JSON."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError

Limits = dict[str, tuple[float, float]]


def rounded(value: float, error: float) -> str:
    """Return `value` to the second significant digit of `error`."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    if -8 <= last <= 4:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value) or error)) - last, 1)}e}"


def with_error(value: float, error: float) -> str:
    """Return "value +- error"."""
    return f"{rounded(value, error)} +- {rounded(error, error)}"


def limits_to_json(ranges: Limits) -> dict[str, list[float | None]]:
    """Return the limits with None for infinity, which JSON lacks."""
    return {name: [x if math.isfinite(x) else None for x in pair] for name, pair in ranges.items()}


def limits_from_json(ranges: Mapping[str, Sequence[float | None]]) -> Limits:
    """Undo `limits_to_json`."""
    return {
        name: (-math.inf if low is None else float(low), math.inf if high is None else float(high))
        for name, (low, high) in ranges.items()
    }


@contextmanager
def read_json(path: Path, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Yield a JSON record, refusing another kind, a newer format, or one the block fails on."""
    if not (path := path.expanduser()).is_file():
        raise InputError(f"{path} does not exist. Check the path of the {kind}.")
    try:
        record = json.loads(path.read_bytes())
        if record["kind"] != kind:
            raise InputError(f"{path} is not a qmlinfer {kind}: it holds a {record['kind']}.")
        if record["format_version"] > version:
            raise InputError(
                f"{path} has format version {record['format_version']}, newer than the {version} "
                f"that qmlinfer {__version__} reads. Upgrade qmlinfer."
            )
        yield record
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, truncated or not a qmlinfer {kind} ({error!r}). Write it again."
        ) from error
