"""Results as small tables: in text for a terminal, and in HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

# The classes keep a notebook from reading a name with dollars in it as mathematics.
_BOX = '<div class="tex2jax_ignore mathjax_ignore" style="margin-bottom: 1em">'
_SCROLL = '<div style="max-height: 24em; overflow: auto">'
_LEFT = 'style="text-align: left"'


class Table(NamedTuple):
    """Rows of text under a header, with `notes` below them. Only HTML shows the `title`."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return the columns aligned with spaces, and then the notes."""
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        """Return the table as HTML, with all its text escaped. A long table scrolls."""
        body = "".join(_row("td", row) for row in self.rows)
        table = f"<table><thead>{_row('th', self.header)}</thead><tbody>{body}</tbody></table>"
        notes = "".join(f"<div>{escape(note)}</div>" for note in self.notes)
        return f"{_BOX}<b>{escape(self.title)}</b>{_SCROLL}{table}</div>{notes}</div>"


class Tabular:
    """A result that a notebook shows as its `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self._table().html()


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag} {_LEFT}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
