"""Tables of numbers in text files, with whatever their headers say."""

import re
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from statistics import mode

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
_QUOTED = re.compile(r"""(?<!\S)(?:"[^"]*"|'[^']*')(?!\S)|\S+""")
# What is meant as a number, though it cannot be read as one. A date is not.
_SPOILT = re.compile(r"(?!\d{4}-\d\d-\d\d|\d+\.\d+\.\d{4}$)[-+(]?[\d.,' ]*\d[-+\d.,'eE %)]*|#.*")

#: What pandas calls an index that was saved without a name.
UNNAMED_INDEX = "Unnamed: 0"


@dataclass(frozen=True)
class Table:
    """Numbers of shape (columns, rows), the columns' names ("" if none), and the text above.

    A column of words is NaN, and `words` has the message for anyone who needs its numbers.
    """

    values: Array
    names: list[str]
    header: str
    words: dict[int, str] = field(default_factory=dict)


def read_table(path: Path, *, allow_words: bool = False) -> Table:
    """Read a table separated by spaces, tabs, commas or semicolons.

    A column of words is refused, like any cell that is not a number, unless `allow_words`.
    """
    above, rows = _split(path)
    separator = _common_separator(rows)
    heading = "" if not above or _COMMENT.match(above[-1]) else _BRACKETS.sub("", above[-1])
    columns, labels = _columns(path, rows, separator, heading)
    line_numbers = list(rows)
    values = np.full((len(columns), len(rows)), np.nan)
    words = {}
    for index, cells in enumerate(columns):
        try:
            values[index] = list(map(_number, cells))
        except ValueError:
            bad = [row for row, cell in enumerate(cells) if not _is_number(cell)]
            words[index] = (
                f"{path}, line {line_numbers[bad[0]]}: {cells[bad[0]][:40]!r} is not a number. "
                "Write it as 1234.5 or 1.2345e3, or start the line with #."
            )
            spoilt = any(_SPOILT.fullmatch(cells[row]) for row in bad)
            if not allow_words or spoilt or len(bad) < 2 or 2 * len(bad) <= len(cells):
                raise InputError(words[index]) from None
    numeric = [cells for index, cells in enumerate(columns) if index not in words]
    _check_commas(path, numeric, line_numbers)
    header = [_COMMENT.sub("", line).strip()[:500] for line in above]
    whole = [i in words or np.array_equal(row, np.round(row)) for i, row in enumerate(values)]
    if len(blank := [i for i, label in enumerate(labels) if not label]) == 1 and whole[blank[0]]:
        names = [label or UNNAMED_INDEX for label in labels]
    else:
        names = _names(header, len(columns))
    return Table(values, names, "\n".join(header), words)


def bracket_after(name: str, header: str) -> str:
    """Return what follows a column's name in brackets, which `Table.names` leaves out."""
    found = re.search(rf"(?<!\w){re.escape(name)}[ \t]*([\[(].*?[\])])", header)
    return found[1] if name and found else ""


def _split(path: Path) -> tuple[list[str], dict[int, str]]:
    """Return the lines above the data, and the rows of data by the numbers of their lines."""
    lines = {n: line for n, line in enumerate(_lines(path), 1) if line.strip(" \t\n\f,;\"'")}
    rows = {n: _REMARK.sub("", line) for n, line in lines.items() if not _COMMENT.match(line)}
    # Where most of a row is words, the last row shows what the data look like.
    last = _pattern(next(reversed(rows.values()), ""))
    numbers = list(rows)[:1001]
    for number, following in zip(numbers, [*numbers[1:], 0], strict=False):
        pattern = _pattern(rows[number])
        is_data = _is_data(pattern) or (pattern == last and any(last) and len(rows) > 2)
        if is_data and not _numbers_the_columns(rows[number], rows.get(following, "")):
            start = _first_row(lines, rows, number)
            above = [line for n, line in lines.items() if n < start]
            return above[-1000:], {n: row for n, row in rows.items() if n >= start}
    raise InputError(f"{path} holds no table of numbers. Check the path.")


def _first_row(lines: dict[int, str], rows: dict[int, str], number: int) -> int:
    """Return the line on which the data start: a spoilt row above `number` is not a title."""
    above = [n for n in lines if n < number]
    if not above or above[-1] not in rows:
        return number
    separator = _common_separator({n: row for n, row in rows.items() if n >= number})
    cells = _cells(rows[above[-1]], separator)
    width = len(_cells(rows[number], separator))
    if len(cells) != width or not any(map(_is_number, cells)):
        return number
    if _numbers_the_columns(rows[above[-1]], rows[number]):
        return number
    # "Planck 2018" may stand over two columns, but not below their names.
    header = [_COMMENT.sub("", lines[n]) for n in above[-2:-1]]
    return above[-1] if any(_names(header, width)) else number


def _common_separator(rows: dict[int, str]) -> str | None:
    return mode(map(_separator, islice(rows.values(), 21)))


def _columns(
    path: Path, rows: dict[int, str], separator: str | None, heading: str
) -> tuple[list[tuple[str, ...]], list[str]]:
    """Return the cells of each column, and the cell of `heading` above each if it has one.

    Columns at the edges that are empty, and have no heading, are left out.
    """
    table = [_cells(row, separator) for row in rows.values()]
    labels = _cells(heading, separator)
    if not separator and heading.startswith((" ", "\t", '"')) and len(labels) + 1 == len(table[0]):
        labels.insert(0, "")  # pandas and R give an index no name
    if len(labels) != len(table[0]) or not any(labels):
        labels = []
    everything = [labels, *table] if labels else table
    width = max(len(cells) - _empty(cells[::-1]) for cells in everything)
    indent = min(map(_empty, everything))
    table = [cells[indent:width] for cells in table]
    for (number, row), cells in zip(rows.items(), table, strict=True):
        if len(cells) != len(table[0]):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values where the lines above have "
                f"{len(table[0])}: {row.strip()[:60]!r}. Complete the line, or start it with #."
            )
    return list(zip(*table, strict=True)), labels[indent:width]


def _empty(cells: list[str]) -> int:
    """Count the empty cells at the start."""
    return next((index for index, cell in enumerate(cells) if cell), len(cells))


def _check_commas(path: Path, columns: list[tuple[str, ...]], line_numbers: list[int]) -> None:
    commas = [(row, cell) for cells in columns for row, cell in enumerate(cells) if "," in cell]
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        row, cell = min(commas)
        raise InputError(
            f"{path}, line {line_numbers[row]}: the comma in {cell!r} may mark decimals or "
            "thousands. Write numbers as 1234.5."
        )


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
    row = re.sub(r'"[^"]*[^\W\d_eEdD][^"]*"', "word", row)
    if ";" in row:
        return ";"
    spaced = re.search(r"""[\d.]["']?\s+["']?[-+.\d]""", row)
    if "," in row and not spaced:
        return ","
    # Between tabs, words may have spaces in them.
    return "\t" if "\t" in row and re.search(r"[^\W\d_]{2} +\w", row) and not _padded(row) else None


def _padded(row: str) -> bool:
    """Tell whether tabs only line the values up, as spaces might."""
    return "\t\t" in row or any(sum(map(_is_number, cell.split())) > 1 for cell in row.split("\t"))


def _cells(row: str, separator: str | None) -> list[str]:
    if separator is None:
        if '"' not in row and "'" not in row:
            return row.split()
        return [cell.strip(" \"'") for cell in _QUOTED.findall(row)]
    row = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(separator, "\0"), row)
    # A quoted separator is left as something that no number holds.
    return [cell.strip(" \t\f\"'").replace("\0", ", ") for cell in row.split(separator)]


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


def _pattern(row: str) -> list[bool]:
    """Tell which of a row's cells are numbers."""
    return [_is_number(cell) for cell in _cells(row, _separator(row)) if cell]


def _is_data(pattern: list[bool]) -> bool:
    """Tell a row of data, even a damaged one, from a title."""
    return bool(pattern) and 2 * sum(pattern) >= len(pattern) + (not pattern[0])


def _numbers_the_columns(row: str, following: str) -> bool:
    """Recognise the header that pandas writes for columns without names: 0, 1, 2..."""
    cells = _cells(row, _separator(row))
    labels = cells[_empty(cells) :]
    if labels != [str(number) for number in range(len(labels))]:
        return False
    below = _cells(following, _separator(following))
    if len(below) - _empty(below) == len(labels) + 1:
        return True  # over an index
    if len(labels) == 1:
        return bool(re.fullmatch(r"-?\d+\.0", following.strip()))  # 0 would have been 0.0
    # A beam's table may well start with l = 0 and b_0 = 1.
    return "," in row and below[:1] not in ([], ["1"])


def _names(header: list[str], width: int) -> list[str]:
    """Find the columns' names: in "Column 2 = ..." lines, or the last line with a word for each."""
    pattern = r"^col(?:umn)?\.? *(\d+) *[=:] *(.*)"
    if described := dict(re.findall(pattern, "\n".join(header), re.IGNORECASE | re.MULTILINE)):
        return [described.get(str(column + 1), "") for column in range(width)]
    for line in reversed(header):
        line = re.sub(r"^columns?\b[^:]*:|\b\d+:", " ", _BRACKETS.sub("", line), flags=re.I)
        for separator in (";", ",", "\t", None):
            cells = line.split(separator) if separator else _cells(line, None)
            words = [word.strip(" \t\"'") for word in cells]
            words = [word for word in words if word]
            if len(words) == width and all(re.search(r"[^\W\d]", word) for word in words):
                return words
    return [""] * width
