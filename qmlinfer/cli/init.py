"""The command that writes a first config."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from .terminal import say, terminal


def init(
    files: Annotated[
        list[str],
        Argument(metavar="MAP...", help="Maps, with any masks, beams, hits or noise maps."),
    ],
    output: Annotated[
        Path, Option("-o", "--output", metavar="FILE", help="The config to write.")
    ] = Path("analysis.yaml"),
    force: Annotated[bool, Option("--force", help="Replace that file if it exists.")] = False,
) -> None:
    """Write a commented starting config from what the files hold.

    What they do not say is marked FILL IN, and the config is refused until you supply it.
    """
    with terminal():
        from ..config.starter import MARK, starting_config
        from ..storage import write_text

        path = output.expanduser()
        if path.suffix not in (".yaml", ".yml"):
            raise InputError(f"{path} is no name for a config. End it in .yaml.")
        if path.exists() and not force:
            raise InputError(f"{path} exists. Name another file with -o, or replace it: --force.")
        text = starting_config(files, path.parent.resolve())
        write_text(path, text)
        blanks = [
            f"  line {number}: {line.split('   #')[0].strip()}"
            for number, line in enumerate(text.splitlines(), start=1)
            if f": {MARK}" in line
        ]
        say(f"Wrote {path}." + " The files leave these for you to complete:" * bool(blanks))
        say("\n".join([*blanks, f"Then check it: qmlinfer run {path} --dry-run"]))
