"""The iterative engine on Planck's mask: ``python -m benchmarks.iterative [--quick] [SECTION...]``.

Times are also given in pairs: one plain ducc0 synthesis and its adjoint, at the same Nside and
lmax, on the same cores, timed just before and after. The sections deep_tqu, planck_size and ranks
run only when named.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qmlinfer
from qmlinfer._types import Array, Spectra
from qmlinfer.sky.modes import sum_over_m

from . import namaster
from .amplitudes import fit_amplitudes
from .harness import Measurement, measure, pair_seconds, print_sections, table, timed
from .planck import best_fit, simulated_sky


class Case(NamedTuple):
    """A sky to `lmax_signal`, with a beam in arcmin and depths in uK arcmin."""

    nside: int
    lmax: int
    lmax_signal: int
    fwhm: float
    depths: tuple[float, ...]
    sky_fraction: float | None = None

    def __str__(self) -> str:
        return f"Nside {self.nside}, l <= {self.lmax}, {self.fwhm:g}', {self.depths[0]:g} uK arcmin"

    def shrunk(self, nside: int) -> "Case":
        """Return the like of it on fewer pixels."""
        factor = self.nside // nside
        limits = self.lmax // factor, self.lmax_signal // factor
        depths = tuple(factor * depth for depth in self.depths)
        return Case(nside, *limits, factor * self.fwhm, depths, self.sky_fraction)

    def observation(self) -> "qmlinfer.Observation":
        sky = self.nside, self.lmax_signal, self.fwhm, self.depths
        return simulated_sky(*sky, uneven=3, sky_fraction=self.sky_fraction)

    def estimator(self, obs: "qmlinfer.Observation", **options: Any) -> "qmlinfer.Estimator":
        limits = {"lmax": self.lmax, "lmax_signal": self.lmax_signal}
        return qmlinfer.Estimator(obs, engine="iterative", **limits, **options)


MEGAPIXEL = Case(512, 1000, 1000, 13, (300,))
DEEP_TQU = Case(256, 500, 767, 30, (5, 5 * 2**0.5, 5 * 2**0.5), sky_fraction=0.7)
PLANCK_SIZE = Case(2048, 2500, 2500, 5, (33,))


def in_pairs(nside: int, lmax: int, *case: Any) -> tuple[Measurement, float]:
    """Measure a case, and return that with its time in pairs."""
    before = pair_seconds(nside, lmax)
    run = measure(*case)
    return run, run.seconds / min(before, pair_seconds(nside, lmax))


def smooth_shapes(lmax: int) -> dict[str, Spectra]:
    """Return the derivatives of TT in a few parameters."""
    tt = best_fit()["TT"]
    ell = np.maximum(np.arange(len(tt)), 1)
    shapes = {
        "amplitude": tt,
        "tilt": tt * np.log(2 * ell / lmax),
        "damping": -tt * (ell / lmax) ** 2,
        "scale of the peaks": np.gradient(tt * ell**2) / ell * (ell > 2),
    }
    return {name: {"TT": shape} for name, shape in shapes.items()}


def prepare_solve(nside: int, fwhm: float, depth: float, accuracy: float) -> Callable[[], Any]:
    """Return the way from a map to its raw y, the plan and the preconditioner included."""
    lmax = 2 * nside
    obs = simulated_sky(nside, lmax, fwhm, [depth])
    make = qmlinfer.Estimator

    def job() -> Array:
        estimator = make(obs, lmax=lmax, engine="iterative", accuracy=accuracy)
        return sum_over_m(estimator.filtered_alm(best_fit())[0, 0] ** 2)[2:] / 2

    return job


def prepare_whole(case: Case, again: bool) -> Callable[[], dict[str, Any]]:
    """Return a whole compression, and perhaps one `again` at a fiducial that is 1% away."""
    obs = case.observation()

    def job() -> dict[str, Any]:
        estimator, setting_up = timed(case.estimator, obs)
        result, seconds = timed(estimator.compress, best_fit())
        amplitude = fit_amplitudes([result], best_fit(), [best_fit()])
        found = result.diagnostics | {
            "seconds": setting_up + seconds,
            "plan": estimator.plan,
            "chi2": f"{result.chi2(best_fit()):.0f} for {result.dof}",
            "amplitude": f"{1 + amplitude.values.item():.4f} +- {amplitude.sigma.item():.4f}",
        }
        if again:
            shapes = list(smooth_shapes(case.lmax).values())
            found["sigma"] = fit_amplitudes([result], best_fit(), shapes).sigma
            tt = best_fit()["TT"]
            change = 1 + 0.01 * np.cos(np.pi * np.arange(len(tt)) / case.lmax)
            found["again"] = timed(estimator.compress, {"TT": change * tt})[1]
        return found

    return job


def whole(case: Case, *, again: bool = False) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the table's rows for a whole compression, and the figures behind them."""
    spins = [0, 2] if len(case.depths) == 3 else [0]

    def pair() -> float:
        return sum(pair_seconds(case.nside, case.lmax, spin) for spin in spins)

    before = pair()
    run = measure(prepare_whole, case, again)
    found = run.result | {"pair": min(before, pair())}
    plan = found["plan"]
    rows = {
        "Time": cost(found["seconds"], found["pair"]),
        "Peak memory of the process": f"{run.peak / 1e9:.2f} GB",
        "Planned time and memory": f"{plan.seconds:.0f} s, {plan.bytes / 1e9:.2f} GB",
        "Probes; their iterations": f"{found['probes']}; {found['iterations']}",
        "Solver error": f"{found['solver_error']:.3f} sigma",
        "Monte Carlo error": f"{found['monte_carlo_error']:.3f} sigma",
        "chi^2 of the true spectrum": found["chi2"],
        "Its amplitude": found["amplitude"],
    }
    return rows, found


def cost(seconds: float, pair: float) -> str:
    return f"{seconds:.1f} s = {seconds / pair:.0f} pairs"


def pseudo_spectrum(case: Case) -> tuple[float, Array]:
    """Return NaMaster's time with its covariance, and each parameter's least error.

    The weights tried are 1 / (signal + noise) at three multipoles. The time is that of one, made
    beforehand, and of the usual covariance. The errors are from that for uneven noise.
    """
    obs = case.observation()
    mask = namaster.apodised(obs.mask[0], 0.5 * 512 / case.nside)
    noise = obs.covariance.diagonal()[0] * 4 * np.pi / len(mask)
    signal = best_fit()["TT"][: case.lmax + 1] * obs.transfer(case.lmax)[:, 0] ** 2
    edges = np.append(np.arange(2, case.lmax - 5, 10), case.lmax + 1)
    shapes = list(smooth_shapes(case.lmax).values())

    def job(weight: Array) -> namaster.PseudoSpectrum:
        pseudo = namaster.PseudoSpectrum(obs, weight, edges, case.lmax)
        pseudo.band_powers(obs.maps)
        pseudo.gaussian_covariance(best_fit())
        return pseudo

    pivots = [round(share * case.lmax) for share in (0.4, 0.6, 0.8)]
    runs = [timed(job, mask / (1 + np.where(mask > 0, noise, 0) / signal[l])) for l in pivots]
    errors = [
        pseudo.errors(pseudo.gaussian_covariance(best_fit(), uneven=True), shapes)
        for pseudo, _ in runs
    ]
    return min(seconds for _, seconds in runs), np.min(errors, axis=0)


def megapixel(quick: bool) -> str:
    case = MEGAPIXEL.shrunk(64) if quick else MEGAPIXEL
    ours, found = whole(case, again=True)
    ours["A later fiducial round"] = f"{found['again'] / found['seconds']:.2f} of the first"

    def errors(sigma: Array) -> dict[str, str]:
        named = zip(smooth_shapes(case.lmax), sigma, strict=True)
        return {f"Error of the {name}, of four parameters": f"{x:.3g}" for name, x in named}

    columns = {"qmlinfer": ours | errors(found["sigma"])}
    if namaster.INSTALLED:
        seconds, sigma = pseudo_spectrum(case)
        theirs = {"Time": cost(seconds, found["pair"])} | errors(sigma)
        columns["NaMaster, with its covariance"] = theirs
    rows = [[row, *(each.get(row, "") for each in columns.values())] for row in columns["qmlinfer"]]
    return table([f"Whole compression: {case}", *columns], rows)


def deep_tqu(quick: bool) -> str:
    """A pair here is one of spin 0 and one of spin 2."""
    case = DEEP_TQU.shrunk(16) if quick else DEEP_TQU
    title = f"TQU on 70% of the sky, which reaches l = {case.lmax_signal}: {case}"
    return table([title, ""], whole(case)[0].items())


def planck_size(quick: bool) -> str:
    case = PLANCK_SIZE.shrunk(64) if quick else PLANCK_SIZE
    return table([f"Whole compression: {case}", ""], whole(case)[0].items())


def time_on_ranks(case: Case) -> None:
    """Under mpiexec, print the seconds of a whole compression, and of bare pairs on every rank."""
    with qmlinfer.executor() as pool:
        obs = case.observation()
        print(timed(lambda: case.estimator(obs, executor=pool).compress(best_fit()))[1])
        pairs = pool.map(partial(pair_seconds, lmax=case.lmax), [case.nside] * 2 * pool.workers)
        print(np.median(list(pairs)) / pool.workers)


def ranks(quick: bool) -> str:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not (mpiexec and find_spec("mpi4py")):
        return "MPI is not installed."
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DUCC0_NUM_THREADS"], "1")

    def seconds(case: Case, count: int) -> Array:
        script = f"from benchmarks.iterative import Case, time_on_ranks; time_on_ranks({case!r})"
        command = [mpiexec, "-n", str(count), sys.executable, "-c", script]
        return np.array(subprocess.check_output(command, env=os.environ | threads).split(), float)

    nside = 16 if quick else 64
    cases = {"T": MEGAPIXEL.shrunk(8 * nside), "TQU": DEEP_TQU.shrunk(nside)}
    rows = []
    for fields, case in cases.items():
        # In turns, as the machine's speed drifts.
        turns = [[seconds(case, 1), seconds(case, 2)] for _ in range(1 if quick else 2)]
        one, two = np.mean(turns, axis=0)
        gains = [f"{gain:.2f}" for gain in one / two]
        rows.append([f"{fields}, {case}", f"{one[0]:.1f} s", f"{two[0]:.1f} s", *gains])
    return table(["MPI ranks of one thread", "One", "Two", "Gain", "That of bare transforms"], rows)


def deep_map(quick: bool) -> str:
    nside = 64 if quick else 256
    fwhm = 30 * 256 / nside
    depth = 40 * 256 / nside
    case = prepare_solve, nside, fwhm, depth
    # A map's solve is allowed half of the square of the accuracy.
    run, pairs = in_pairs(nside, 2 * nside, *case, 0.2**0.5)
    reference = measure(*case, 1e-3).result
    obs = simulated_sky(nside, 2 * nside, fwhm, [depth])
    rough = qmlinfer.compress(obs, best_fit(), lmax=2 * nside, engine="iterative", accuracy=1)
    chi2 = np.sum((rough.whitener @ (run.result - reference)) ** 2)
    rows = [
        ("Time, set-up included", f"{run.seconds:.2f} s = {pairs:.0f} pairs"),
        ("delta chi^2 from a converged solve", f"{chi2:.3f}"),
    ]
    sky = Case(nside, 2 * nside, 2 * nside, fwhm, (depth,))
    return table([f"y to delta chi^2 < 0.1: {sky}", ""], rows)


def scaling(quick: bool) -> str:
    """The megapixel map at every size: a beam of 1.9 pixels, and 44 uK a pixel."""
    nsides = np.array([64, 128] if quick else [64, 128, 256, 512, 1024])
    runs = [
        in_pairs(n, 2 * n, prepare_solve, n, 13 * 512 / n, 300 * 512 / n, 0.1)
        for n in nsides.tolist()
    ]
    rows: list[tuple[Any, ...]] = [
        (
            n,
            f"{12 * n**2:.1e}",
            f"{run.seconds:.2f} s",
            f"{pairs:.0f}",
            f"{run.working / 1e6:.0f} MB",
        )
        for n, (run, pairs) in zip(nsides, runs, strict=True)
    ]
    logs = np.log([[run.seconds, run.working] for run, _ in runs])
    for label, part in (("all", slice(None)), ("last three", slice(-3, None))):
        seconds, memory = np.polyfit(np.log(12.0 * nsides[part] ** 2), logs[part], 1)[0]
        rows.append((f"Exponent in n, {label}", "", f"{seconds:.2f}", "", f"{memory:.2f}"))
    return table(
        ["One solve: Nside (l <= 2 Nside)", "Pixels n", "Time", "Pairs", "Memory"],
        rows,
    )


if __name__ == "__main__":
    print_sections(__doc__, [deep_map, scaling, megapixel], [deep_tqu, planck_size, ranks])
