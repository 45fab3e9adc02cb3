"""Which keys of a config each stage's results depend on."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..config import Config
from ..io.public import PREFIX

Settings = Mapping[str, Any]

# Raising a limit lets a run go on, and these others change no number.
_NEUTRAL = (".max_rounds", ".max_steps", ".checkpoint_seconds", ".proposal", ".latex")
_CHOICE = "the choice among the files named "

MAPS = ("data", "channels", "autos", "estimator", "simulations", "fiducial", "seed")
MODEL = ("theory", "params", "foregrounds")


def settings_of(
    config: Config, *keys: str, hashes: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Return these keys' values by dotted name, and the `hashes` of the input files.

    A file is known by its name and contents, so a run may move to another folder or machine.
    Defaults are left out, so that keys added to the schema do not look like changes.
    """
    values = config.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    # Defaults aside, a theory may have no keys at all, and is still another theory.
    values["theory"] = config.theory.model_dump(mode="json", exclude_none=True)
    if len(config.data) == 1:
        values["data"] = values["data"][0]
    # A lone likelihood's kind is nothing to its fit, but all of a list matters to every stage.
    entries = values.pop("likelihood", {})
    entries = entries if isinstance(entries, list) else [entries]
    for prior in (entry["prior"] for entry in entries if "prior" in entry):
        prior["order"] = list(prior["mean"])  # which is that of its covariance
    if not config.lone_likelihood:
        values["likelihoods"] = entries
    elif entries[0]:
        values["likelihood"] = entries[0]
    chosen = within(dict(_flattened(values, "")), *keys).items()
    settings = {name: value for name, value in chosen if not name.endswith(_NEUTRAL)}
    paths = [value for value in settings.values() if _is_path(value)]
    settings = {key: Path(v).name if _is_path(v) else v for key, v in settings.items()}
    for path, digest in (hashes or {}).items():
        name = f"sha256 of {Path(path).name}"
        settings[name] = settings.get(name, "") + digest  # files may share a name
    return settings | (dict(_namesakes(paths)) if hashes else {})


def _namesakes(paths: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Say which file each key means, where files of one name serve more keys than there are files.

    Each is hashed once, so the hashes alone would not tell a, b, a from a, b, b.
    """
    for name in dict.fromkeys(Path(path).name for path in paths):
        uses = [path for path in paths if Path(path).name == name]
        files = list(dict.fromkeys(uses))
        if 1 < len(files) < len(uses):
            yield f"{_CHOICE}{name}", [files.index(path) + 1 for path in uses]


def _flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(each, dict) or _is_path(each) for each in value):
        value = dict(enumerate(value))
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}".lstrip("."))
    else:
        yield name, value


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and (value.startswith(PREFIX) or Path(value).is_absolute())


def difference(old: Settings, new: Settings) -> str:
    """Name the first settings that differ, if any do."""
    changed = [key for key in {**new, **old} if old.get(key) != new.get(key)]
    changed = [key for key in changed if key in old or not key.startswith(_CHOICE)]  # 0.1 had none
    parts = [
        f"other contents in {key.removeprefix('sha256 of ')}"
        if key.startswith("sha256 of ")
        else f"{key} = {old.get(key, 'unset')} (now {new.get(key, 'unset')})"
        for key in changed[:3]
    ]
    return ", ".join(parts) + (f" and {len(changed) - 3} more changes" if changed[3:] else "")


def within(settings: Settings | None, *keys: str) -> dict[str, Any]:
    """Return the settings under these keys."""
    return {
        name: value
        for name, value in (settings or {}).items()
        if any(name == key or name.startswith(f"{key}.") for key in keys)
    }
