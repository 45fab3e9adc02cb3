"""The iterative engine against the exact one, over seeds: ``python -m benchmarks.agreement``."""

from collections.abc import Mapping

import numpy as np

import qmlinfer
from qmlinfer._types import Spectra

from .harness import print_sections, table
from .planck import best_fit, simulated_sky

CASES = [("T", 64, 128, 120, [600]), ("TQU", 16, 40, 480, [200, 2, 2])]
QUICK_CASES = [("T", 16, 32, 480, [2400]), ("TQU", 8, 20, 960, [400, 4, 4])]


def theory(params: Mapping[str, float]) -> Spectra:
    """Planck's spectra with a free amplitude and tilt, and free amplitudes of E and of B."""
    spectra = {name: cl[:200] for name, cl in best_fit().items()}
    tilt = params["A"] * (np.maximum(np.arange(200), 1) / 30) ** params["tilt"]
    e, b = params.get("E", 1), params.get("B", 1)
    scales = {"TT": 1, "TE": e**0.5, "EE": e, "BB": b}
    return {name: scale * tilt * spectra[name] for name, scale in scales.items()}


def compare(label: str, obs: "qmlinfer.Observation", lmax: int, seeds: int) -> list[str]:
    priors = {"A": qmlinfer.Uniform(0.5, 2, ref=1), "tilt": qmlinfer.Uniform(-1, 1, ref=0)}
    if obs.stokes != "T":
        priors |= {name: qmlinfer.Uniform(0.1, 3, ref=1) for name in "EB"}
    model = qmlinfer.Model(theory, priors)
    exact = qmlinfer.compress(obs, best_fit(), lmax=lmax, engine="harmonic")
    true, variance = qmlinfer.fit(exact, model), np.diag(exact.fisher)
    shifts, ratios, real, added = [], [], [], []
    for seed in range(seeds):
        result = qmlinfer.compress(obs, best_fit(), lmax=lmax, engine="iterative", seed=seed)
        found = qmlinfer.fit(result, model)
        shifts += [(found.best_fit[n] - true.best_fit[n]) / true.sigma[n] for n in priors]
        ratios += [found.sigma[n] / true.sigma[n] - 1 for n in priors]
        error = result.y - result.mean(best_fit()) - exact.y + exact.mean(best_fit())
        real.append(error**2 / variance)
        added.append(np.diag(result.covariance - result.fisher) / variance)
    return [
        label,
        f"{np.sqrt(np.mean(np.square(shifts))):.3f} sigma",
        f"{np.abs(ratios).max():.1%}",
        f"{np.mean(added) ** 0.5:.3f} sigma",
        f"{np.mean(real) ** 0.5:.3f} sigma",
    ]


def planck_mask(quick: bool) -> str:
    seeds = 1 if quick else 10
    rows = []
    for stokes, nside, lmax, fwhm, depths in QUICK_CASES if quick else CASES:
        obs = simulated_sky(nside, lmax, fwhm, depths, uneven=3)
        rows.append(compare(f"{stokes}, Nside {nside}, l <= {lmax}", obs, lmax, seeds))
    header = ["rms shift of parameters", "Largest change in their errors"]
    return table([f"{seeds} seeds", *header, "Stated error of y", "Real error of y"], rows)


if __name__ == "__main__":
    print_sections(__doc__, [planck_mask])
