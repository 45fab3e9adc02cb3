"""Rerun every benchmark, and print the tables of the manual: ``python -m benchmarks``."""

import subprocess
import sys

# Each has its own process, so that none inherits another's memory or warm caches.
for name in (
    "exact",
    "iterative",
    "patch",
    "agreement",
    "sampling",
    "exact_likelihood",
    "calibration",
    "foregrounds",
    "camb_accuracy",
    "configs",
):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
    print(flush=True)
