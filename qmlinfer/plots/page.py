"""A self-contained HTML page. All text passes through here, and is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

# The page may load nothing and run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem; background: #fff; color: #1c2128;
       font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin-bottom: 0.2rem }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #d0d7de; font-size: 1.25rem }
nav a { display: inline-block; margin-right: 1rem; color: #0067a3; text-decoration: none }
figure { margin: 1.2rem 0; text-align: center; break-inside: avoid }
figcaption { color: #57606a; font-size: 0.9rem; text-align: left }
img { max-width: 100% }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: 0.25rem 1.6rem 0.25rem 0; text-align: left; border-bottom: 1px solid #e6e9ec }
th { border-bottom-color: #57606a }
pre { padding: 1rem; background: #f6f8fa; white-space: pre-wrap }
.alert { margin: 0.6rem 0; padding: 0.5rem 1rem; border-left: 4px solid #d55e00;
         background: #fdf1e7 }
"""
# Figures have 180 dots an inch, and are shown at 120.
_ZOOM = 2 / 3


class Page:
    """A document that is written from top to bottom."""

    def __init__(self, title: str, subtitle: str) -> None:
        self._title = escape(title)
        self._subtitle = escape(subtitle)
        self._links: list[str] = []
        self._body: list[str] = []

    def section(self, heading: str) -> None:
        anchor = f"section-{len(self._links) + 1}"
        self._links.append(f'<a href="#{anchor}">{escape(heading)}</a>')
        self._body.append(f'<h2 id="{anchor}">{escape(heading)}</h2>')

    def text(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def alert(self, text: str) -> None:
        self._body.append(f'<p class="alert">{escape(text)}</p>')

    def code(self, text: str) -> None:
        self._body.append(f"<pre>\n{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [_row("th", header), *(_row("td", row) for row in rows)]
        self._body.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def image(self, png: bytes, name: str, caption: str) -> None:
        width = round(_ZOOM * int.from_bytes(png[16:20]))
        source = "data:image/png;base64," + base64.b64encode(png).decode()
        self._body.append(
            f'<figure><img alt="{escape(name)}" width="{width}" src="{source}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{self._title}</h1>\n<p>{self._subtitle}</p>",
            f"<nav>{' '.join(self._links)}</nav>",
            *self._body,
            "</body>\n</html>\n",
        ]
        # A file name that is not valid Unicode must not cost the whole report.
        return "\n".join(lines).encode(errors="replace").decode()


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
