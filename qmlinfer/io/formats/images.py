"""FITS images of the sky, whose planes serve as the columns of a table."""

import math
import re
from dataclasses import replace
from functools import partial
from itertools import product

from ..._types import Array
from .fits import card, number_card
from .parts import Part, Stored

_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}
_MOST_PLANES = 1000


def is_projected(part: Part) -> bool:
    """Tell whether a part is an image with a projection, as in ``CTYPE1 = 'RA---CAR'``."""
    axis = card(part.header, "CTYPE1") or ""
    return not part.is_table and re.match(r"[A-Z-]{4}-[A-Z]{3}", axis) is not None


def stokes_axes(part: Part) -> list[int]:
    """Return the FITS numbers of the axes that a header calls STOKES."""
    return [n for n in range(3, 10) if card(part.header, f"CTYPE{n}") == "STOKES"]


def planes(part: Part, image: Stored) -> list[Stored]:
    """Return each plane of an image, named after its Stokes parameters where those are known."""
    count = math.prod(image.shape[:-2])
    if len(image.shape) < 2 or count > _MOST_PLANES:
        return [replace(image, flaw=f"{part.path} has shape {image.shape}, which is not a map's.")]

    def take(index: int) -> Array:
        return image.load().reshape(count, -1)[index]

    names = _names(part, image.shape) or [""] * count
    return [
        Stored(name, image.unit, image.shape[-2:], partial(take, index))
        for index, name in enumerate(names)
    ]


def _names(part: Part, shape: tuple[int, ...]) -> list[str] | None:
    lengths = {len(shape) - i: length for i, length in enumerate(shape[:-2])}
    axes = [axis for axis, length in lengths.items() if length > 1]
    axes = axes or [axis for axis in stokes_axes(part) if axis in lengths][:1]
    if not axes:
        described = card(part.header, "DESCR")  # as NaMaster names its extensions
        return [described] if described in ("T", "I", "Q", "U") else None
    letters = [_letters(part, axis, lengths[axis]) for axis in axes]
    if len(letters) == 1 and letters[0]:
        return [f"{letter}_STOKES" for letter in letters[0]]
    if len(letters) == 2 and letters[0] and letters[0] == letters[1]:
        # A symmetric matrix in each pixel: its upper half says all.
        return [a + b if a <= b else "" for a, b in product(*letters)]
    return None


def _letters(part: Part, axis: int, length: int) -> str:
    """Return the Stokes parameters along an axis. Unlabelled, they are in pixell's order."""
    if axis not in stokes_axes(part):
        labelled = card(part.header, f"CTYPE{axis}")
        return "" if labelled else {2: "QU", 3: "IQU"}.get(length, "")
    found = (number_card(part.header, f"{key}{axis}") for key in ("CRVAL", "CRPIX", "CDELT"))
    value, place, step = (1.0 if number is None else number for number in found)
    codes = [round(value + step * (i + 1 - place)) for i in range(length)]
    return "".join(_STOKES_CODES[c] for c in codes) if set(codes) <= set(_STOKES_CODES) else ""
