"""From a YAML file and overrides to a `Config`, and back."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import ValidationError

from .._types import StrPath
from ..errors import InputError
from ..io.formats.files import locate
from ..io.formats.safe_yaml import MAX_BYTES, format_yaml, parse_yaml
from ..io.formats.text import read_text
from .params import Param, Theory, formula_mistakes, is_set
from .schema import Config
from .section import explain, listed

#: What `qmlinfer init` puts where the files do not say. The rest of the value tells what to give.
MARK = "FILL IN"

# The key that a bare value stands for, for an override that reaches inside it.
_SHORTHANDS = {
    "data": "map",
    "mask": "file",
    "noise": "rms",
    "beam": "file",
    "templates": "file",
    "bandpass": "file",
    "modes": "file",
    "observation_matrix": "file",
    "transfer_function": "file",
    "like": "file",
    "add": "file",
    "fiducial": "file",
    "likelihood": "kind",
}


def load_config(path: StrPath, overrides: Iterable[str] = ()) -> Config:
    """Read and validate a config. No input file is opened, and one error lists every mistake.

    Parameters
    ----------
    overrides
        Each is ``key.path=value``, with a YAML value. A number in the path picks from a list,
        and ``null`` removes a key. Input paths are relative to the config here too.
    """
    path = locate(path)
    values = parse_yaml(read_text(path, limit=MAX_BYTES), str(path))
    if not isinstance(values, dict):
        found = "is empty" if values is None else f"holds only {values!r:.60}"
        raise InputError(f"{path} is not a config: it {found}. It needs keys such as `data:`.")
    for override in overrides:
        _apply(values, override)
    if blanks := list(_blanks(values, "")):
        heading = f"{path} is not complete. Replace each {MARK} with a value:"
        raise InputError("\n  ".join([heading, *blanks]))
    if values.get("output") is None:
        values["output"] = f"chains/{path.stem}"
    params = values["params"] if isinstance(values.get("params"), dict) else {}
    mistakes = list(formula_mistakes(params))
    try:
        config = Config.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        mistakes += explain(error, one_channel=not isinstance(values.get("data"), list))
    if mistakes:
        mistakes += _name_mistakes(values.get("theory") or "camb", params, mistakes)
        raise InputError(f"{path}: {listed(mistakes)}")
    return config


def dump_config(config: Config) -> str:
    """Return YAML that gives the same config from any folder."""
    values = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if len(config.data) == 1:
        values["data"] = values["data"][0]
    order = [key for key in Config.model_fields if key in values]
    return format_yaml({key: values[key] for key in order})


def _blanks(node: Any, place: str) -> Iterator[str]:
    """Yield each value that is still marked, after its key."""
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _blanks(item, f"{place}.{key}".lstrip("."))
    elif isinstance(node, str) and node.startswith(MARK):
        yield f"{place}: {node:.60}"


def _name_mistakes(section: Any, entries: dict[str, Any], reported: list[str]) -> list[str]:
    """Return the names that the theory refuses, to be listed with the other mistakes.

    A sound config meets these checks only when its model is built, as they are slow to import.
    """
    from .models import theory_mistakes

    try:
        theory = Theory.model_validate(section)
    except ValidationError:
        return []
    params = {}
    for name, entry in entries.items():
        try:
            param = Param.model_validate(entry)
        except ValidationError:
            if not is_set(entry):
                continue
            param = Param(value=0)  # its name may be wrong as well
        if param.is_input or not any(text.startswith(f"params.{name}:") for text in reported):
            params[str(name)] = param
    return theory_mistakes(theory, params)


def _apply(values: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    keys = re.sub(r"\[(\d+)\]", r".\1", name.strip()).split(".")
    source = f"--set {override!r:.100}"
    if not equals or not all(keys):
        raise InputError(f"{source} is not key.path=value, as in estimator.lmax=32.")
    value = parse_yaml(text, source)

    node: Any = values
    section = ""
    for depth, key in enumerate(keys):
        slot = _slot(node, key, f"{source}: {'.'.join(keys[:depth])}")
        if depth == len(keys) - 1:
            if value is not None:
                node[slot] = value
            elif isinstance(node, list) or slot in node:
                del node[slot]
            return
        section = section if key in ("T", "P") or key.isdecimal() else key
        child = node[slot] if isinstance(node, list) else node.get(slot)
        if child is None and value is None:
            return
        node[slot] = _opened(child, section, keys[depth + 1])
        node = node[slot]


def _slot(node: Any, key: str, where: str) -> Any:
    """Return the key or index for one step of a path. The index after the last adds an item."""
    if not isinstance(node, list):
        return key
    if not key.isdecimal() or int(key) > len(node):
        raise InputError(
            f"{where} is a list of {len(node)}, so {key!r} is not in it. Put a number from 0 to "
            f"{len(node) - 1} after it."
        )
    if int(key) == len(node):
        node.append(None)
    return int(key)


def _opened(child: Any, section: str, next_key: str) -> Any:
    """Return a value as the list or mapping that the next key can enter."""
    if isinstance(child, list):
        return child
    if next_key.isdecimal():
        return [] if child is None else [child]
    if isinstance(child, dict):
        return child
    if section == "theory" and child == next_key:
        return {child: {}}
    if next_key == "latex":  # a label must not cost a fixed parameter its value
        return {"value": child}
    return {_SHORTHANDS[section]: child} if section in _SHORTHANDS and child is not None else {}
