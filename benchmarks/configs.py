"""The shipped configs as whole processes: ``python -m benchmarks.configs [NAME...]``."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from .harness import table

CONFIGS = Path(__file__).parents[1] / "configs"
NAMES = ("demo", "cobe", "planck", "planck128", "litebird", "megapixel")


def timed(*args: str) -> list[str]:
    """Return the wall time of a command, and the peak memory of its largest process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "qmlinfer", *args], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"qmlinfer {' '.join(args)} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [f"{time.perf_counter() - start:.3g} s", f"{peak / 1e6:.0f} MB"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help="configs; by default all")
    parser.add_argument("--keep", metavar="FOLDER", help="keep the results in this new folder")
    args = parser.parse_args(argv)

    rows = [["`qmlinfer --help`", *timed("--help")]]
    with tempfile.TemporaryDirectory() as folder:
        if args.keep:  # it must be new, or the runs would resume
            Path(folder := args.keep).mkdir(parents=True)
        for name in args.names:
            for command in ("compress", "run") if name == "planck128" else ("run",):
                cost = timed(
                    command, str(CONFIGS / f"{name}.yaml"), "-o", f"{folder}/{command}-{name}"
                )
                rows.append([f"`qmlinfer {command} configs/{name}.yaml`", *cost])
    print(table(["Command", "Time", "Peak memory"], rows), end="\n\n")


if __name__ == "__main__":
    main()
