"""The cost and the error of each of CAMB's levels of accuracy, against the highest.

Run with ``python -m benchmarks.camb_accuracy``.
"""

import time
from itertools import pairwise

import numpy as np

import qmlinfer

from .harness import table

EDGES = (2, 47, 300, 600, 1000)


def main() -> None:
    theory = qmlinfer.CAMB()
    spectra = []
    seconds = []
    for level in range(theory.finest + 1):
        start = time.process_time()
        spectra.append(theory.anchored(level, {}).compute({}, EDGES[-1]))
        seconds.append(time.process_time() - start)

    rows = []
    for level, found in enumerate(spectra):
        errors = [worst_band(found[name], spectra[-1][name]) for name in ("TT", "EE", "BB")]
        rows.append([str(level), f"{seconds[level]:.1f}", *(f"{error:.3%}" for error in errors)])
    print(table(["Level", "CPU seconds", "TT", "EE", "BB"], rows))


def worst_band(cl: np.ndarray, true: np.ndarray) -> float:
    """Return the largest rms fractional error of any band, with each mode counted once."""
    bands = [np.arange(low, high) for low, high in pairwise(EDGES)]
    return max(np.average((cl[ell] / true[ell] - 1) ** 2, weights=ell) for ell in bands) ** 0.5


if __name__ == "__main__":
    main()
