"""The iterative engine on Planck's mask: ``python -m benchmarks.iterative``.

Times are also given in pairs: one plain ducc0 synthesis and its adjoint, at the same Nside and
lmax, on the same cores, timed just before and after.
"""

import time
from collections.abc import Callable
from typing import Any

import ducc0
import numpy as np

import qmlinfer
from qmlinfer.estimator.engines.channel import Channel
from qmlinfer.estimator.engines.iterative.solver import Solver
from qmlinfer.resources import thread_count
from qmlinfer.sky.healpix import rings
from qmlinfer.sky.modes import sum_over_m
from qmlinfer.sky.spectra import cov_from_spectra

from .harness import measure, table
from .planck import best_fit, simulated_sky


def pair_seconds(nside: int, lmax: int) -> float:
    options = {"lmax": lmax, "spin": 0, "nthreads": thread_count(), **rings(nside)}
    alm, times = np.ones((1, (lmax + 1) * (lmax + 2) // 2), dtype=complex), []
    for _ in range(7):
        start = time.perf_counter()
        ducc0.sht.adjoint_synthesis(map=ducc0.sht.synthesis(alm=alm, **options), **options)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_pairs(nside: int, lmax: int, *case: Any) -> tuple[Any, float]:
    """Measure a case, and return that with its time in pairs."""
    before, run = pair_seconds(nside, lmax), measure(*case)
    return run, run.seconds / min(before, pair_seconds(nside, lmax))


def prepare_solve(nside: int, fwhm: float, depth: float, tolerance: float) -> Callable[[], Any]:
    """Return the way from a map to its raw y, the preconditioner's set-up included."""
    lmax = 2 * nside
    obs, cov = simulated_sky(nside, lmax, fwhm, [depth]), cov_from_spectra(best_fit(), "T", lmax)

    def job() -> tuple[Any, int]:
        channel = Channel(obs, lmax, remove_below=2)
        solver = Solver(channel, cov)
        found = solver.solve(channel.weighted(obs.maps[None]).alm[0], tolerance)
        scale = (solver.norm * channel.transfer)[:, 0] ** 2
        return (scale * sum_over_m(found.filtered[0] ** 2) / 2)[2:], found.iterations

    return job


def prepare_megapixel() -> Callable[[], dict[str, float]]:
    obs = simulated_sky(512, 1000, 13, [300], uneven=3)

    def job() -> dict[str, float]:
        result = qmlinfer.compress(obs, best_fit(), lmax=1000)
        return result.diagnostics | {"chi2": result.chi2(best_fit()), "dof": result.dof}

    return job


def megapixel() -> str:
    run, pairs = in_pairs(512, 1000, prepare_megapixel)
    found = run.result
    rows = [
        ("Time", f"{run.seconds:.0f} s = {pairs:.0f} pairs"),
        ("Peak memory of the process", f"{run.peak / 1e9:.2f} GB"),
        ("Probes; their iterations", f"{found['probes']}; {found['iterations']}"),
        ("Solver error", f"{found['solver_error']:.3f} sigma"),
        ("Monte Carlo error", f"{found['monte_carlo_error']:.3f} sigma"),
        ("chi^2 of the true spectrum", f"{found['chi2']:.0f} for {found['dof']}"),
    ]
    return table(["Whole compression: Nside 512, l <= 1000, 13', 300 uK arcmin", ""], rows)


def deep_map() -> str:
    case = prepare_solve, 256, 30, 40
    run, pairs = in_pairs(256, 512, *case, 0.1**0.5)
    reference = measure(*case, 1e-4).result[0]
    whitener = qmlinfer.compress(
        simulated_sky(256, 512, 30, [40]), best_fit(), lmax=512, accuracy=1
    ).whitener
    rows = [
        ("Time, set-up included", f"{run.seconds:.2f} s = {pairs:.0f} pairs"),
        ("Iterations", run.result[1]),
        (
            "delta chi^2 from a converged solve",
            f"{np.sum((whitener @ (run.result[0] - reference)) ** 2):.3f}",
        ),
    ]
    return table(["y to delta chi^2 < 0.1: Nside 256, l <= 512, 30', 40 uK arcmin", ""], rows)


def scaling() -> str:
    """The megapixel map at every size: a beam of 1.9 pixels, and 44 uK a pixel."""
    nsides = np.array([64, 128, 256, 512, 1024])
    runs = [
        in_pairs(n, 2 * n, prepare_solve, n, 13 * 512 / n, 300 * 512 / n, 0.07)
        for n in nsides.tolist()
    ]
    rows: list[tuple[Any, ...]] = [
        (
            n,
            f"{12 * n**2:.1e}",
            run.result[1],
            f"{run.seconds:.2f} s",
            f"{pairs:.0f}",
            f"{run.working / 1e6:.0f} MB",
        )
        for n, (run, pairs) in zip(nsides, runs, strict=True)
    ]
    logs = np.log([[run.seconds, run.working] for run, _ in runs])
    for label, part in (("all", slice(None)), ("last three", slice(2, None))):
        seconds, memory = np.polyfit(np.log(12.0 * nsides[part] ** 2), logs[part], 1)[0]
        rows.append((f"Exponent in n, {label}", "", "", f"{seconds:.2f}", "", f"{memory:.2f}"))
    return table(
        ["One solve: Nside (l <= 2 Nside)", "Pixels n", "Iterations", "Time", "Pairs", "Memory"],
        rows,
    )


def main() -> None:
    for section in (deep_map, scaling, megapixel):
        print(section(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
