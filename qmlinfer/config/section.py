"""What every section of a config shares: its base class, value types and messages."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..errors import InputError
from ..io.public import PREFIX


class Section(BaseModel):
    """A mapping in a config. An empty value is the same as an absent key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    #: The key that a bare value stands for, as ``mask: a.fits`` does for ``mask: {file: a.fits}``.
    shorthand: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if isinstance(value, cls):
            return value
        if not isinstance(value := cls._expand(value), dict):
            keys = ", ".join(cls.model_fields)
            raise ValueError(f"expected keys and values ({keys}), not {value!r:.60}.")
        given = {key: item for key, item in value.items() if item is not None}
        if cls.model_config["extra"] == "allow":
            return given
        # Pydantic refuses these along with the bad values, and hands the advice on to `explain`.
        unknown = [key for key in value if key not in cls.model_fields]
        advice = {str(key): f"unknown key {key!r}. {cls._advice(str(key))}" for key in unknown}
        return {key: item for key, item in given.items() if key not in unknown} | advice

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Return the long form of a short one."""
        return {cls.shorthand: value} if cls.shorthand and not isinstance(value, dict) else value

    @classmethod
    def _advice(cls, key: str) -> str:
        if ":" in key or "=" in key:
            return "Write `key: value`, with a space after the colon."
        return suggestion(key, cls.model_fields)

    def options(self, *skip: str) -> dict[str, Any]:
        """Return the values that are set, but for `skip`, as keyword arguments."""
        return {key: value for key, value in self if value is not None and key not in skip}

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def _only_with(self, keys: Iterable[str], condition: bool, what: str) -> None:
        """Refuse keys that would be ignored."""
        if not condition and (given := self._given(*keys)):
            raise ValueError(f"`{given[0]}` applies only to {what}. Remove it.")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the choice that a misspelt word is nearest to, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), known, n=1)
    near = near or [choice for choice in known if choice.startswith(word.lower())]
    if near:
        return f"Did you mean {known[near[0]]!r}?"
    return f"The choices are {', '.join(known.values())}."


def one_of(*choices: str, **aliases: str) -> BeforeValidator:
    """Accept these words, in any case."""
    known = {choice.lower(): choice for choice in choices} | aliases

    def check(value: Any) -> str:
        if (word := str(value).strip().lower()) not in known:
            raise ValueError(f"{value!r:.60} is not allowed. {suggestion(word, choices)}")
        return known[word]

    return BeforeValidator(check)


def by_type(kinds: dict[type, Any], otherwise: Any) -> BeforeValidator:
    """Pick one member of a union by the value's type, so that a mistake gives one message."""

    def check(value: Any, info: ValidationInfo) -> Any:
        kind = kinds.get(type(value), otherwise)
        return TypeAdapter(kind).validate_python(value, context=info.context)

    return BeforeValidator(check)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}.")
    return value


def _resolve(text: str, info: ValidationInfo) -> str:
    if not (text := text.strip()) or "\0" in text:
        raise ValueError(f"{text!r} is not a path.")
    if text.startswith(PREFIX):
        return text
    folder = (info.context or {}).get("folder", Path.cwd())
    return str(folder / os.path.expanduser(text))  # noqa: PTH111 (Path's raises on ~nobody)


ONE_OR_MORE = BeforeValidator(_as_list)

Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Multipole = Annotated[Whole, Field(ge=2, le=100_000)]
Nside = Annotated[Count, Field(le=8192)]
InputPath = Annotated[str, AfterValidator(_resolve)]


def explain(error: ValidationError, *, one_channel: bool) -> list[str]:
    """Return a message for each mistake, which starts with its key."""
    mistakes = error.errors(include_url=False)
    misspelt = {each["loc"][:-1] for each in mistakes if each["type"] == "extra_forbidden"}
    # A key that is missing beside an unknown one is most likely the same mistake.
    messages = [
        _message(each)
        for each in mistakes
        if each["type"] != "missing" or each["loc"][:-1] not in misspelt
    ]
    return [re.sub(r"^(`?data)\.0", r"\1", text) for text in messages] if one_channel else messages


def _message(mistake: Mapping[str, Any]) -> str:
    place = mistake["loc"]
    if mistake["type"] == "missing":
        return f"`{'.'.join(map(str, place))}` is missing. Add it."
    if mistake["type"] == "extra_forbidden":
        place = place[:-1]
        problem = mistake["input"]
    elif mistake["type"] == "value_error":
        problem = str(mistake["ctx"]["error"])
    else:
        rule = re.sub(r"^Input |, unable to parse.*", "", mistake["msg"])
        problem = f"{mistake['input']!r:.60} is not allowed: it {rule[0].lower()}{rule[1:]}."
    return f"{'.'.join(map(str, place))}: {problem}" if place else problem


def listed(mistakes: list[str]) -> str:
    """Return one mistake as it is, and several as a list."""
    if len(mistakes) == 1:
        return mistakes[0]
    return "\n  ".join([f"{len(mistakes)} mistakes:", *mistakes])


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Start the message of a mistake with the key under which to mend it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error
