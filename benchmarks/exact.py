"""The exact estimator beside QUBE and bare LAPACK: ``python -m benchmarks.exact``.

Each job runs in a process of its own, after its imports and a tiny problem that compiles QUBE's
numba kernels. The clock runs from arrays in memory to y and F. Memory is the peak RSS above that
at the start of the clock, with the whole process's peak in brackets.
"""

import argparse
from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np
from scipy.linalg import lapack

from .harness import Measurement, best_of, measure, table
from .peer import guard_cholesky, qube_job
from .problem import Answer, Problem, differences, make_problem

CASES = [("T", 32, 64), ("TQU", 16, 32), ("QU", 32, 64)]
QUICK_CASES = [("T", 8, 16), ("TQU", 4, 8), ("QU", 8, 12)]


def prepare_ours(problem: Problem) -> Callable[[], Answer]:
    make_problem(problem.stokes, 4, 6).solve()
    return problem.solve


def prepare_qube(problem: Problem) -> Callable[[], Answer]:
    guard_cholesky()
    qube_job(make_problem(problem.stokes, 4, 6))()
    return qube_job(problem)


def prepare_lapack(size: int) -> Callable[[], None]:
    """Return the in-place inversion of one positive definite matrix."""
    matrix = np.random.default_rng(0).random((size, size)).T
    matrix[np.diag_indices(size)] += size
    lapack.dpotri(lapack.dpotrf(np.eye(200))[0])

    def job() -> None:
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        if failed or lapack.dpotri(factor, lower=True, overwrite_c=True)[1]:
            raise RuntimeError("the test matrix is not positive definite")

    return job


def compare(problem: Problem, rounds: int, *, peer: bool) -> dict[str, str]:
    """Return one column of the table."""
    size = len(problem.stokes) * (problem.lmax + 1) ** 2
    ours, bare = best_of(rounds, (prepare_ours, problem), (prepare_lapack, size))
    column = {
        "Sky observed": f"{problem.mask.mean():.0%}",
        "qmlinfer, time": f"{ours.seconds:.3g} s",
        "qmlinfer, memory": _memory(ours),
        "`potrf` + `potri`, time (side)": f"{bare.seconds:.3g} s ({size})",
        "qmlinfer / LAPACK, time": f"{ours.seconds / bare.seconds:.2f}",
    }
    if not peer:
        return column
    qube = measure(prepare_qube, problem)
    in_y, in_fisher = differences(ours.result, qube.result)
    return column | {
        "QUBE, time": f"{qube.seconds:.3g} s",
        "QUBE, memory": _memory(qube),
        "QUBE / qmlinfer, time": f"{qube.seconds / ours.seconds:.1f}",
        "QUBE / qmlinfer, memory": f"{qube.working / ours.working:.1f} "
        f"({qube.peak / ours.peak:.1f})",
        "Largest difference in y / sigma": f"{in_y:.0e}",
        "Largest difference in F_ij / sqrt(F_ii F_jj)": f"{in_fisher:.0e}",
    }


def resolution_table(nsides: Sequence[int], lmax: int, rounds: int) -> str:
    """Time one range of multipoles on ever more pixels."""
    runs = best_of(rounds, *[(prepare_ours, make_problem("T", nside, lmax)) for nside in nsides])
    rows = [
        (nside, f"{run.seconds:.3g} s", _memory(run), f"{run.seconds / runs[0].seconds:.2f}")
        for nside, run in zip(nsides, runs, strict=True)
    ]
    return table([f"Nside (T, l <= {lmax})", "Time", "Memory", f"Time / Nside {nsides[0]}"], rows)


def _memory(run: Measurement) -> str:
    return f"{run.working / 1e6:.0f} MB ({run.peak / 1e6:.0f})"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    parser.add_argument("--no-peer", action="store_true", help="skip QUBE")
    args = parser.parse_args(argv)
    if not args.no_peer and find_spec("qube") is None:
        parser.error("QUBE is not installed: install qmlinfer[bench], or pass --no-peer.")

    cases, rounds = (QUICK_CASES, 1) if args.quick else (CASES, 3)
    columns = [compare(make_problem(*c), rounds, peer=not args.no_peer) for c in cases]
    header = [f"{stokes}, Nside {nside}, l <= {lmax}" for stokes, nside, lmax in cases]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print(table(["", *header], rows), end="\n\n", flush=True)
    _, nside, lmax = cases[0]
    print(resolution_table([nside, 16 * nside], lmax, rounds))


if __name__ == "__main__":
    main()
