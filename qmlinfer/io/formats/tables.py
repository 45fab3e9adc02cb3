"""Tables of numbers in text files, with whatever their headers say."""

import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._types import Array
from ...errors import InputError
from .text import read_text

MAX_BYTES = 25_000_000
MAX_LINES = 500_000
MAX_LINE_LENGTH = 50_000

# A spreadsheet's error, such as #N/A, is a bad value and not the start of a comment.
_HASH = r"#(?!N/A|(?:VALUE|REF|NUM|NULL|DIV/0)!|NAME\?)"
_COMMENT = re.compile(rf"""^[\s"']*(?:{_HASH}|[!%]|//)+""")
_REMARK = re.compile(f"{_HASH}.*")
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")  # 1.0D+03, and 1.0-100
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:[eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_BRACKETS = re.compile(r"\s*\[[^\]]*\]|\s+\([^)]*\)")


@dataclass(frozen=True)
class Table:
    """Numbers of shape (columns, rows), the columns' names ("" if none), and the text above."""

    values: Array
    names: list[str]
    header: str


def read_table(path: Path) -> Table:
    """Read a table separated by spaces, tabs, commas or semicolons."""
    header: list[str] = []
    numbers, width, separator = array("d"), 0, None
    commas: list[tuple[int, str]] = []
    for number, line in enumerate(_lines(path), 1):
        if not line.strip(" \t\n\f,;\"'"):
            continue
        row = "" if _COMMENT.match(line) else _REMARK.sub("", line)
        if not width:
            separator = _separator(row)
            if not _is_data(_cells(row, separator)):
                header.append(_COMMENT.sub("", line).strip()[:500])
                if len(header) > 1000:
                    break
                continue
        if not (cells := _cells(row, separator)):
            continue
        width = width or len(cells)
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values where the lines above have "
                f"{width}: {row.strip()[:60]!r}. Complete the line, or start it with #."
            )
        if separator != "," and "," in row:
            commas += [(number, cell) for cell in cells if "," in cell]
        try:
            numbers.extend(map(_number, cells))
        except ValueError:
            bad = next(cell for cell in cells if not _is_number(cell))
            raise InputError(
                f"{path}, line {number}: {bad[:40]!r} is not a number. Write it as 1234.5 or "
                "1.2345e3, or start the line with #."
            ) from None
    if not width:
        raise InputError(f"{path} holds no table of numbers. Check the path.")
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands. Write numbers as 1234.5."
        )
    values = np.array(numbers).reshape(-1, width).T
    return Table(values, _names(header, width), "\n".join(header))


def _lines(path: Path) -> list[str]:
    text = read_text(path, limit=MAX_BYTES).replace("\N{MINUS SIGN}", "-")
    lines = text.split("\n", MAX_LINES + 1)
    if len(lines) > MAX_LINES + 1 or max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(
            f"{path} is beyond the limit for a text table, {MAX_LINES} lines of up to "
            f"{MAX_LINE_LENGTH} characters. Check the path; save large arrays as FITS or .npy."
        )
    return lines


def _separator(row: str) -> str | None:
    if ";" in row:
        return ";"
    spaced = re.search(r"""[\d.]["']?\s+["']?[-+.\d]""", row)
    return "," if "," in row and not spaced else None


def _cells(row: str, separator: str | None) -> list[str]:
    row = row.strip()
    if separator is None and '"' not in row and "'" not in row:
        return row.split()
    if separator == ",":
        row = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "\0"), row)
    cells = row.strip(f"{separator or ''} \t").split(separator) if row else []
    # A quoted comma in a comma-separated file is left as something that no number holds.
    return [cell.strip(" \t\"'").replace("\0", ", ") for cell in cells]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if _DECIMAL_COMMA.fullmatch(cell):
            cell = cell.replace(",", ".")
        return float(_FORTRAN.sub("e", cell))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _is_data(cells: list[str]) -> bool:
    """Tell a row of data, even a damaged one, from a title."""
    return bool(cells) and 2 * sum(map(_is_number, cells)) >= len(cells) + (
        not _is_number(cells[0])
    )


def _names(header: list[str], width: int) -> list[str]:
    """Find the columns' names: in "Column 2 = ..." lines, or the last line with a word for each."""
    pattern = r"^col(?:umn)?\.? *(\d+) *[=:] *(.*)"
    if described := dict(re.findall(pattern, "\n".join(header), re.IGNORECASE | re.MULTILINE)):
        return [described.get(str(column + 1), "") for column in range(width)]
    for line in reversed(header):
        line = re.sub(r"^columns?\b[^:]*:|\b\d+:", " ", _BRACKETS.sub("", line), flags=re.I)
        for separator in (";", ",", "\t", None):
            words = [word.strip(" \t\"'") for word in line.split(separator)]
            words = [word for word in words if word]
            if len(words) == width and all(re.search(r"[^\W\d]", word) for word in words):
                return words
    return [""] * width
