"""Public data sets, named ``public:folder/file``: from $QMLINFER_DATA, else downloaded once."""

import difflib
import logging
import os
from functools import cache
from pathlib import Path

from ..errors import InputError
from .record import sha256

PREFIX = "public:"

_log = logging.getLogger(__name__)


@cache
def registry() -> dict[str, tuple[str, str]]:
    """Return the SHA-256 and the address of each public file, by name."""
    lines = Path(__file__).with_name("public.txt").read_text(encoding="ascii").splitlines()
    return {name: (digest, url) for name, digest, url in map(str.split, lines)}


def fetch(name: str) -> Path:
    """Return a local copy of a public file, checked against its hash."""
    if name not in registry():
        nearest = difflib.get_close_matches(name, registry(), n=1, cutoff=0)[0]
        raise InputError(f"there is no {PREFIX}{name}. Did you mean {PREFIX}{nearest}?")
    digest, url = registry()[name]
    if not (folder := os.environ.get("QMLINFER_DATA", "").strip()):
        return _download(name, digest, url)
    path = Path(os.path.expanduser(folder)).absolute() / name  # noqa: PTH111 (~nobody)
    cure = f"Copy it there from {url}, or unset QMLINFER_DATA to have it downloaded."
    if (found := _digest(path)) is None:
        raise InputError(f"{PREFIX}{name} is not in QMLINFER_DATA = {folder:.200}. {cure}")
    if found != digest:
        raise InputError(f"{path} is not the public file: its SHA-256 differs. {cure}")
    return path


def _digest(path: Path) -> str | None:
    """Return a file's SHA-256, or None if there is no file there that can be read."""
    try:
        return sha256(path) if path.is_file() else None
    except OSError:
        return None


def _download(name: str, digest: str, url: str) -> Path:
    import pooch

    path = Path(pooch.os_cache("qmlinfer")) / name
    if _digest(path) == digest:
        return path
    _log.info("Downloading %s to %s", url, path)
    try:
        pooch.retrieve(url, digest, fname=path.name, path=path.parent)
    except (OSError, ValueError) as error:
        reason = "its SHA-256 is wrong" if type(error) is ValueError else type(error).__name__
        raise InputError(
            f"cannot download {PREFIX}{name} from {url} to {path.parent} ({reason}). Fetch it by "
            f"other means, save it as FOLDER/{name}, and set QMLINFER_DATA=FOLDER."
        ) from error
    return path
