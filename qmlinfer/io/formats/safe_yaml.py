"""YAML as people mean it (2e-9 is a number), without duplicate keys, code or alias bombs."""

import re
from typing import Any

import yaml

from ...errors import InputError

MAX_BYTES = 100_000
MAX_VALUES = 20_000
MAX_DEPTH = 30

_TAG = "tag:yaml.org,2002:"
_NUMBERS = {
    "int": r"[-+]?\d+(?:_\d+)*$",
    "float": r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|\.(?i:inf|nan))$",
}


class _Resolver(yaml.resolver.Resolver):
    """Decimal numbers only: YAML 1.1 has 010 = 8, 1:30 = 90, and 2e-9 as a string."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0]:
            for name, pattern in _NUMBERS.items():
                if re.match(pattern, value):
                    return _TAG + name
        tag = super().resolve(kind, value, implicit)
        unwanted = tag.removeprefix(_TAG) in ("int", "float", "timestamp", "value")
        return _TAG + "str" if unwanted else tag


class _Loader(_Resolver, yaml.SafeLoader):
    pass


class _ForeignLoader(_Loader):
    pass


class _Dumper(_Resolver, yaml.SafeDumper):
    pass


def _float(loader: Any, node: Any) -> float:
    return float(re.sub(r"\.(?=inf|nan)", "", node.value.lower()).replace("d", "e"))


_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))
_Loader.add_constructor(_TAG + "float", _float)
_ForeignLoader.add_multi_constructor("", lambda loader, tag, node: tag)


def parse_yaml(text: str, source: str, *, foreign: bool = False) -> Any:
    """Return the plain values in a YAML text. `source` names it in messages.

    Another program's, which is `foreign`, may be long, and any object in it is read as its tag.
    """
    try:
        loader = (_ForeignLoader if foreign else _Loader)(_without_tabs(text))
        if (root := loader.get_single_node()) is None:
            return None
        _check(root, source, MAX_VALUES + len(text) * foreign)
        return _unshared(loader.construct_document(root))
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{source} is nested more than {MAX_DEPTH} deep. Flatten it.") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = text.split("\n")
        row = min(mark.line, len(lines) - 1) if mark else 0
        cure = "Check the indentation, quotes and brackets"
        if "\t" in lines[row]:
            cure = "Indent with spaces, not tabs"
        elif "\\" in lines[row]:
            cure = "Put text that has backslashes in single quotes"
        raise InputError(
            f"{source}, line {row + 1}, is not valid YAML ({error.problem}): "
            f"{lines[row].strip()[:80]!r}. {cure}."
        ) from error
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{source} is not valid YAML: {str(error)[:200]}") from error


def format_yaml(values: Any) -> str:
    """Return YAML that `parse_yaml` reads back as `values`."""
    return yaml.dump(
        values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _without_tabs(text: str) -> str:
    """Replace tabs by spaces, unless they mix with spaces in indentation, whose width they hide."""
    indents = "".join(re.findall(r"^[ \t]+(?=[^\s#])", text, re.MULTILINE))
    return text if " " in indents and "\t" in indents else text.replace("\t", "  ")


def _check(root: yaml.Node, source: str, most: int) -> None:
    """Walk the document as its aliases would expand it, within a budget."""
    stack = [(root, 0)]
    budget = most
    while stack:
        node, depth = stack.pop()
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _refuse_duplicates([key for key, _ in node.value], source)
            children = [child for pair in node.value for child in pair]
        budget -= len(children)
        if budget < 0 or depth > MAX_DEPTH:
            raise InputError(
                f"{source} is too large once its aliases are expanded: the limits are "
                f"{most} values, nested {MAX_DEPTH} deep. Use fewer aliases."
            )
        stack += [(child, depth + 1) for child in children]


def _refuse_duplicates(keys: list[yaml.Node], source: str) -> None:
    lines: dict[str, int] = {}
    for key in keys:
        if isinstance(key, yaml.ScalarNode):
            if key.value in lines:
                raise InputError(
                    f"{source} has the duplicate key {key.value!r}, on lines {lines[key.value]} "
                    f"and {key.start_mark.line + 1}. Keep one."
                )
            lines[key.value] = key.start_mark.line + 1


def _unshared(value: Any) -> Any:
    """Copy what aliases share, so that changing one place changes no other."""
    if isinstance(value, dict):
        return {key: _unshared(item) for key, item in value.items()}
    return [_unshared(item) for item in value] if isinstance(value, list) else value
