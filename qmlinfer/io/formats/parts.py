"""The parts of a file: the extensions of a FITS file, or the arrays of a .npz archive."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from ..._types import Array
from ...errors import InputError

#: A part by its name, or by its number: 0 is the primary HDU, or an archive's first array.
Hdu = int | str


@dataclass(frozen=True)
class Stored:
    """An image, or a column of a table. ``load()`` gives its physical values, NaN where null.

    `flaw` says why it cannot be read as numbers, if it cannot.
    """

    name: str
    unit: str | None
    shape: tuple[int, ...]
    load: Callable[[], Array]
    flaw: str | None = None


@dataclass(frozen=True, kw_only=True)
class Part:
    """Arrays that share a header. `number` is None if `hdu` cannot choose this part alone."""

    path: Path
    format: str
    arrays: list[Stored]
    number: int | None = None
    name: str = ""
    header: Any = field(default_factory=dict)
    text: str = ""
    is_table: bool = False

    @property
    def title(self) -> str:
        """The part's number and name, for the user."""
        if self.number is None:
            return self.name
        return f"{self.number} ({self.name})" if self.name else str(self.number)


AnyPart = TypeVar("AnyPart", bound=Part)


def chosen_part(parts: Sequence[AnyPart], hdu: Hdu) -> AnyPart:
    """Return the part that the user chose."""
    path = parts[0].path
    if parts[0].format not in ("FITS", "npz"):
        raise InputError(f"{path} is neither FITS nor .npz, so has no `hdu: {hdu}`. Remove `hdu`.")
    if isinstance(hdu, str):
        word = hdu.strip()
        found = [part for part in parts if part.name == word]
        found = found or [part for part in parts if part.name.upper() == word.upper()]
        found = found or [part for part in parts if str(part.number) == word]
    else:
        found = [part for part in parts if part.number == hdu and not isinstance(hdu, bool)]
    if not found:
        raise InputError(
            f"{path} has no data in `hdu: {hdu}`. Set `hdu` to one of {_listing(parts)}."
        )
    return only_part(found)


def only_part(parts: Sequence[AnyPart], *tests: Callable[[AnyPart], Any]) -> AnyPart:
    """Return the one part that is left when each test in turn has dropped those that fail it.

    A test that all fail drops none, so that the reader can say what is wrong.
    """
    for test in tests:
        if len(parts) > 1:
            parts = [part for part in parts if test(part)] or parts
    if len(parts) > 1:
        what = "extensions" if parts[0].format == "FITS" else "arrays"
        raise InputError(
            f"{parts[0].path} has {len(parts)} {what} that may be meant: {_listing(parts)}. "
            "Set `hdu` to the number or the name of one."
        )
    return parts[0]


def _listing(parts: Sequence[Part]) -> str:
    return ", ".join(part.title for part in parts[:30]) + ", ..." * (len(parts) > 30)
