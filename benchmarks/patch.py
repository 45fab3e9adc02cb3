"""B modes on part of the sky: ``python -m benchmarks.patch [--quick] [SECTION...]``.

Times are also given in pairs: one plain spin-2 ducc0 synthesis and its adjoint, over the whole
sphere, to l = 3 Nside - 1, on the same cores. r is the amplitude of a tensor spectrum, with lensing
fixed, and is zero in every sky.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import healpy as hp
import numpy as np

import qmlinfer
from qmlinfer._types import Array

from . import namaster
from .amplitudes import Amplitudes, fit_amplitudes
from .ground import SHAPES, patch_hits, ring_filter, so_hits, so_map, survey, tensor
from .harness import measure, pair_seconds, print_sections, table, timed
from .planck import best_fit

BATCH = 10  # skies in memory at once


class Case(NamedTuple):
    """The Simons Observatory's hits, with a beam in arcmin and bands of 10."""

    nside: int
    fwhm: float
    lmin: int
    lmax: int

    def __str__(self) -> str:
        return f"SO hits, Nside {self.nside}, {self.fwhm:g}', l = {self.lmin}..{self.lmax}"

    @property
    def lmax_signal(self) -> int:
        return 3 * self.nside - 1

    @property
    def edges(self) -> Array:
        return np.arange(self.lmin, self.lmax + 2, 10)

    def observation(self) -> "qmlinfer.Observation":
        return survey(so_hits(self.nside), self.fwhm)

    def run(self) -> "Run":
        rows = {"lmin": self.lmin, "lmax": self.lmax, "bands": 10}
        return run(self.observation(), **rows, lmax_signal=self.lmax_signal, engine="iterative")

    def skies(self, count: int, seed: int) -> Iterator[Array]:
        """Yield batches of skies, which are the same for the same seed."""
        obs = self.observation()
        rng = np.random.default_rng(seed)
        for _ in range(count // BATCH):
            yield qmlinfer.simulate(obs, best_fit(), lmax=self.lmax_signal, rng=rng, size=BATCH)


SO = Case(128, 30, 30, 259)
QUICK = Case(32, 120, 10, 59)


class Run(NamedTuple):
    """An estimator, its first compression, and the wall time of both."""

    estimator: "qmlinfer.Estimator"
    result: "qmlinfer.Compression"
    seconds: float


def run(obs: "qmlinfer.Observation", **options: Any) -> Run:
    estimator, setting_up = timed(qmlinfer.Estimator, obs, **options)
    result, compressing = timed(estimator.compress, best_fit())
    return Run(estimator, result, setting_up + compressing)


@cache
def so_run(case: Case) -> tuple[Run, float]:
    """Return the case's compression, and the seconds of a pair: the less of before and after."""
    before = pair_seconds(case.nside, case.lmax_signal, spin=2)
    ours = case.run()
    return ours, min(before, pair_seconds(case.nside, case.lmax_signal, spin=2))


def our_r(case: Case, skies: int) -> Amplitudes:
    estimator = so_run(case)[0].estimator
    results = []
    for batch in case.skies(skies, seed=2):
        results += estimator.compress_many(best_fit(), batch)
    return fit_amplitudes(results, best_fit(), [tensor()])


def best_weight(nside: int) -> Array:
    """Return the best of the `weightings`: 1 / (lensing + noise), smoothed and apodised."""
    hits = so_hits(nside)
    scale = 128 / nside
    smooth = np.maximum(hp.smoothing(hits, fwhm=np.radians(3 * scale), iter=0), 0)
    return smooth / (smooth + 0.3) * namaster.apodised(hits > 0, 7 * scale)


def their_r(case: Case, weight: Array, skies: int, simulations: int) -> tuple[Amplitudes, float]:
    """Return NaMaster's r of our skies, and the time of one with a covariance from other skies.

    Making the skies is not charged to it.
    """
    options = weight, case.edges, case.lmax_signal
    pseudo, seconds = timed(namaster.PseudoSpectrum, case.observation(), *options)
    simulated = [timed(pseudo.band_powers, x) for xs in case.skies(simulations, 3) for x in xs]
    powers = [pseudo.band_powers(x) for xs in case.skies(skies, seed=2) for x in xs]
    found = pseudo.fit(np.array(powers), np.array([each for each, _ in simulated]), [tensor()])
    return found, seconds + (simulations + 1) * np.mean([each for _, each in simulated])


def statistics(r: Amplitudes) -> dict[str, str]:
    skies = len(r.values)
    sigma = r.sigma[0]
    scatter = r.values.std(ddof=1)
    mean = f"{r.values.mean() / sigma:+.2f} +- {scatter / sigma / skies**0.5:.2f} sigma"
    return {
        "Stated sigma(r)": f"{1e3 * sigma:.3f}e-3",
        f"Scatter of r over {skies} skies": f"{1e3 * scatter:.3f}e-3",
        "Scatter / stated": f"{scatter / sigma:.2f} +- {(2 * skies - 2) ** -0.5:.2f}",
        "Mean r": mean,
    }


def effort(ours: Run) -> dict[str, str]:
    found = ours.result.diagnostics
    return {
        "Planned time": f"{ours.estimator.plan.seconds:.1f} s",
        "Probes; their iterations": f"{found['probes']}; {found['iterations']}",
        "Monte Carlo error, common to all skies": f"{found['monte_carlo_error']:.2f} sigma",
    }


def so(quick: bool) -> str:
    """Both codes on the same skies."""
    case, skies, simulations = (QUICK, 20, 50) if quick else (SO, 100, 500)
    ours, pair = so_run(case)

    def cost(seconds: float) -> dict[str, str]:
        return {"Time": f"{seconds:.1f} s = {seconds / pair:.0f} pairs"}

    columns = {"qmlinfer": cost(ours.seconds) | effort(ours) | statistics(our_r(case, skies))}
    if namaster.INSTALLED:
        r, seconds = their_r(case, best_weight(case.nside), skies, simulations)
        name = f"NaMaster: pure B, covariance from {simulations} other skies"
        columns[name] = cost(seconds) | statistics(r)
    rows = [[row, *(each.get(row, "") for each in columns.values())] for row in columns["qmlinfer"]]
    return table([case, *columns], rows)


def sharper(quick: bool) -> str:
    """The same survey in pixels half as wide, which hold the sky to twice the multipole."""
    coarse, skies = (QUICK, 10) if quick else (SO, 20)
    case = coarse._replace(nside=2 * coarse.nside)
    # In turns, as the machine's speed drifts.
    turns = [[each.run().seconds for each in (coarse, case)] for _ in range(1 if quick else 3)]
    usual, seconds = np.mean(turns, axis=0)
    ours = so_run(case)[0]
    rows = {"Time": f"{seconds:.1f} s = {seconds / usual:.2f} of that at Nside {coarse.nside}"}
    rows |= effort(ours) | statistics(our_r(case, skies))
    return table([f"{case}, sky to l = {case.lmax_signal}", ""], rows.items())


def weightings(quick: bool) -> str:
    """NaMaster's sigma(r) under several weights. Each takes as long as its part of `so`."""
    if not namaster.INSTALLED:
        return "NaMaster is not installed."
    case, simulations = (QUICK, 20) if quick else (SO, 500)
    hits = so_hits(case.nside)
    mask = so_map("mask_apodized_r7.fits", case.nside) * (hits > 0)
    weights = {
        "Hits": hits,
        "The survey's apodised mask": mask,
        "Their product": hits * mask,
        "1 / (lensing + noise), smoothed and apodised": best_weight(case.nside),
    }
    rows = [
        (name, f"{1e3 * their_r(case, weight, BATCH, simulations)[0].sigma[0]:.3f}e-3")
        for name, weight in weights.items()
    ]
    return table([f"NaMaster's weight: {case}", "sigma(r)"], rows)


def compare(shape: str, fraction: float, nside: int, seeds: int) -> tuple[Array, Array, list[str]]:
    """Return each seed's shifts of E and B in sigma, their errors' changes, and the times."""
    obs = survey(patch_hits(shape, nside, fraction), 30 * 128 / nside)
    width = 20 if fraction < 0.02 else 10
    lmax = 2 * nside // width * width - 1
    options = {"lmin": width, "lmax": lmax, "lmax_signal": 3 * nside - 1, "bands": width}
    exact = run(obs, engine="pixel", **options)
    runs = [run(obs, engine="iterative", seed=seed, **options) for seed in range(seeds)]

    ee, bb = best_fit()["EE"], best_fit()["BB"]
    shapes = [{"EE": ee, "BB": 0 * bb}, {"EE": 0 * ee, "BB": bb}]
    true, *found = (fit_amplitudes([each.result], best_fit(), shapes) for each in [exact, *runs])
    shifts = np.array([(each.values[0] - true.values[0]) / true.sigma for each in found])
    changes = np.array([each.sigma / true.sigma - 1 for each in found])
    seconds = np.mean([each.seconds for each in runs])
    times = [
        f"{exact.seconds:.1f} s ({exact.estimator.plan.seconds / exact.seconds:.2f})",
        f"{seconds:.1f} s ({runs[0].estimator.plan.seconds / seconds:.2f})",
    ]
    return shifts, changes, times


def differences(shifts: Array, changes: Array) -> list[str]:
    rms = np.sqrt(np.mean(shifts**2, axis=0))
    return [*(f"{each:.3f} sigma" for each in rms), f"{np.abs(changes).max():.1%}"]


def agreement(quick: bool) -> str:
    """The iterative engine against the pixel engine, in the amplitudes of E and of B."""
    sizes = {0.1: 16} if quick else {0.01: 64, 0.03: 32, 0.1: 32}
    seeds = 1 if quick else 2
    found = {
        f"{fraction:.0%} {shape}, Nside {nside}": compare(shape, fraction, nside, seeds)
        for fraction, nside in sizes.items()
        for shape in SHAPES[: 1 if quick else None]
    }
    rows = [[name, *differences(*each[:2]), *each[2]] for name, each in found.items()]
    shifts, changes, _ = zip(*found.values(), strict=True)
    rows.append(["All", *differences(np.vstack(shifts), np.vstack(changes)), "", ""])
    header = ["rms shift of E", "rms shift of B", "Largest change in their errors"]
    times = ["Exact time (plan / time)", "Iterative time (plan / time)"]
    return table([f"QU in bands, {seeds} seeds", *header, *times], rows)


def prepare_filtered(nside: int, lmax: int) -> Callable[[], Any]:
    # The scans run past the edge of the mask, so the filter draws on masked sky.
    matrix = ring_filter(patch_hits("cap", nside, 0.012) > 0)
    obs = survey(patch_hits("cap", nside, 0.01), 30 * 128 / nside, observation_matrix=matrix)

    skies = qmlinfer.simulate(obs, best_fit(), lmax=3 * nside - 1, rng=2, size=50)

    def job() -> Any:
        rows = {"lmin": 21, "lmax": lmax, "lmax_signal": 3 * nside - 1, "bands": 20}
        estimator = qmlinfer.Estimator(obs, engine="pixel", **rows)
        results = estimator.compress_many(best_fit(), skies)
        return estimator.plan, np.mean([r.chi2(best_fit()) for r in results]), results[0].dof

    return job


def filtered(quick: bool) -> str:
    """A small patch with a cubic taken off each ring, compressed exactly."""
    nside, lmax = (32, 80) if quick else (128, 300)
    found = measure(prepare_filtered, nside, lmax)
    plan, chi2, dof = found.result
    memory = f"{found.working / 1e9:.2f} GB ({found.peak / 1e9:.2f})"
    rows = [
        ("Time", f"{found.seconds:.1f} s", f"{plan.seconds:.1f} s"),
        ("Peak memory (of the whole process)", memory, f"{plan.bytes / 1e9:.2f} GB"),
        ("chi^2 of the true spectra, mean of 50 skies", f"{chi2:.1f} for {dof}", ""),
    ]
    title = f"Exact, filtered 1% patch: QU, Nside {nside}, bands of 20 to l = {lmax}"
    return table([title, "Measured", "Planned"], rows)


if __name__ == "__main__":
    print_sections(__doc__, [so, sharper, agreement, filtered], [weightings])
