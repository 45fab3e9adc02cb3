"""All that a user can name: Python's arguments and attributes, flags, and config keys.

Run as a script with a release on the path, and given its docs folder, this prints its record.
"""

import dataclasses
import inspect
import json
import re
import sys
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import qmlinfer
from qmlinfer.cli import app
from qmlinfer.cobaya import QML
from qmlinfer.config import Config

REQUIRED = "required"
SPECIAL = ("__call__", "__getitem__")
STARS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def arguments(function):
    """Return each argument's position, if it has one, and its default."""
    found = {}
    parameters = inspect.signature(function).parameters.values()
    for position, each in enumerate(p for p in parameters if p.name not in ("self", "cls")):
        if each.kind.name in STARS:
            found[STARS[each.kind.name]] = [None, ""]
        else:
            default = REQUIRED if each.default is each.empty else repr(each.default)
            found[each.name] = [None if each.kind is each.KEYWORD_ONLY else position, default]
    return found


def attributes(kind):
    """Return the names that a class's instances have, apart from those of other packages."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("qmlinfer"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            names |= set(re.findall(r"\bself\.(\w+)", inspect.getsource(base)))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL)


def python_names():
    """Return the arguments of each public name and attribute; None if it takes none."""
    public = {name: getattr(qmlinfer, name) for name in qmlinfer.__all__}
    public |= {f"plots.{name}": getattr(qmlinfer.plots, name) for name in qmlinfer.plots.__all__}
    found = {}
    for name, value in public.items():
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = arguments(value) if callable(value) and not is_error else None
        for attribute in attributes(value) if inspect.isclass(value) else ():
            member = getattr(value, attribute, None)
            found[f"{name}.{attribute}"] = arguments(member) if callable(member) else None
    options = inspect.get_annotations(QML)
    return found | {"cobaya.QML": {key: [None, repr(getattr(QML, key))] for key in options}}


def commands():
    """Return each command's arguments and flags, in the form of `arguments`."""
    program = typer.main.get_command(app)
    found = {}
    for name, command in {"qmlinfer": program, **program.commands}.items():
        found[name] = flags = {}
        for param in command.params:
            default = REQUIRED if param.required else repr(param.default)
            if param.param_type_name == "argument":
                position = sum(key.startswith("argument") for key in flags)
                flags[f"argument {position}"] = [position, default]
            else:
                takes = "switch" if param.is_flag else "many" if param.multiple else "value"
                flags |= {flag: [takes, default] for flag in param.opts}
    return found


def config_keys(section=Config, path="config", outer=()):
    """Return each section's keys, in the form of `arguments`."""
    found = {path: {}}
    for key, field in section.model_fields.items():
        default = REQUIRED if field.is_required() else repr(field.default)
        found[path][key] = [None, "" if field.default_factory else default]
        # A mask's T is a mask again, so one level of that is enough.
        for inner in _sections(field.annotation) if section not in outer else ():
            found |= config_keys(inner, f"{path}.{key}", (*outer, section))
    return found


def _sections(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        annotation.model_rebuild()
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in _sections(part)]


def described(names, docs):
    """Keep the attributes that the manual or their class's docstring speaks of: the public ones."""
    manual = " ".join(page.read_text(encoding="utf-8") for page in Path(docs).glob("*.md"))
    code = " ".join(re.findall(r"```.*?```|`[^`\n]+`", manual, re.DOTALL))
    kept = {}
    for name, value in names.items():
        owner, _, attribute = name.rpartition(".")
        words = code + (getattr(qmlinfer, owner).__doc__ or "") if owner[:1].isupper() else name
        if attribute in SPECIAL or re.search(rf"\b{attribute}\b", words):
            kept[name] = value
    return kept


if __name__ == "__main__":
    record = {
        "python": described(python_names(), sys.argv[1]),
        "commands": commands(),
        "config": config_keys(),
    }
    blocks = [
        f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in record.items()
    ]
    print("{" + ",\n".join(blocks) + "}")
