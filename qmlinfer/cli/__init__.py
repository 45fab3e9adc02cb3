"""The `qmlinfer` command."""

from .commands import app


def main() -> None:
    app(prog_name="qmlinfer")
