"""Which keys of a config each stage's results depend on."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..config import Config
from ..io.public import PREFIX

# Raising a limit lets a run go on, and these others change no number.
_NEUTRAL = ("fit.max_rounds", "sampler.max_steps", "sampler.checkpoint_seconds")
_NEUTRAL_ENDINGS = (".latex", ".proposal")

MAPS = ("data", "channels", "estimator", "fiducial", "seed")
MODEL = ("theory", "params")


def settings_of(
    config: Config, *keys: str, hashes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Return these keys' values by dotted name, and the `hashes` of the input files.

    A file is known by its name and contents, so a run may move to another folder or machine.
    Defaults are left out, so that keys added to the schema do not look like changes.
    """
    values = config.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    if len(config.data) == 1:
        values["data"] = values["data"][0]
    settings = {
        name: value
        for name, value in _flattened(values, "")
        if any(name == key or name.startswith(f"{key}.") for key in keys)
        and name not in _NEUTRAL
        and not name.endswith(_NEUTRAL_ENDINGS)
    }
    for path, digest in (hashes or {}).items():
        name = f"sha256 of {Path(path).name}"
        settings[name] = settings.get(name, "") + digest  # files may share a name
    return settings


def _flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, str) and (value.startswith(PREFIX) or Path(value).is_absolute()):
        yield name, Path(value).name
    else:
        yield name, value
