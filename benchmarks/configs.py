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

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
NAMES = ("demo", "cobe", "planck", "planck128", "litebird", "megapixel")


def cost_of(*args: str, tree: Path = CONFIGS.parent) -> tuple[float, int]:
    """Return the wall time of a command of the package in `tree`, and its largest process's RSS."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "qmlinfer", *args]
    own = os.environ | {"PYTHONPATH": str(tree)}
    process = subprocess.Popen(command, cwd=tree, env=own, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"qmlinfer {' '.join(args)} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def timed(*args: str) -> list[str]:
    seconds, peak = cost_of(*args)
    return [f"{seconds:.3g} s", f"{peak / 1e6:.0f} MB"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help="configs; by default all")
    parser.add_argument("--keep", metavar="FOLDER", help="keep the results in this new folder")
    args = parser.parse_args(argv)

    rows = [["`qmlinfer --help`", *timed("--help")]]
    with tempfile.TemporaryDirectory() as folder:
        if args.keep:  # it must be new, or the runs would resume
            folder = str(Path(args.keep).resolve())
            Path(folder).mkdir(parents=True)
        for name in args.names:
            for command in ("compress", "run") if name == "planck128" else ("run",):
                cost = timed(
                    command, str(CONFIGS / f"{name}.yaml"), "-o", f"{folder}/{command}-{name}"
                )
                rows.append([f"`qmlinfer {command} configs/{name}.yaml`", *cost])
    print(table(["Command", "Time", "Peak memory"], rows), end="\n\n")


if __name__ == "__main__":
    main()
