"""CAMB's cost and error: of each level of accuracy, and of corrected runs across a posterior.

Run with ``python -m benchmarks.camb_accuracy [levels] [litebird] [megapixel] [deep]``.
"""

import argparse
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import camb
import numpy as np

import qmlinfer

from .harness import table

EDGES = (2, 47, 300, 600, 1000)
SIGMAS = 3
NAMES = ("TT", "EE", "BB", "TE")
PLANCK = {"ombh2": 0.02237, "omch2": 0.12, "cosmomc_theta": 0.0104092, "tau": 0.0544}
PLANCK |= {"logA": 3.044, "ns": 0.9649}


class Survey(NamedTuple):
    """An experiment for Knox's formula: noise in uK arcmin of T and P, and the beam in arcmin.

    The free parameters have the values `truth`, and CAMB is anchored at `reference`. The points
    tried are `SIGMAS` out along the degeneracy of each of `outward`, on the side of its sign.
    """

    lmax: int
    sky: float
    noise: tuple[float, float]
    beam: float
    truth: dict[str, float]
    reference: dict[str, float]
    outward: dict[str, int]
    tau_prior: float = np.inf


SURVEYS = {
    "litebird": Survey(
        lmax=32,
        sky=0.66,
        noise=(220, 2.2),
        beam=510,
        truth={"tau": 0.054, "r": 0.01, "logA": 3.044},
        reference={"tau": 0.06, "r": 0.01, "logA": 3.04},
        outward={"tau": -1, "r": 1, "logA": -1},
    ),
    "megapixel": Survey(
        lmax=1000,
        sky=0.7,
        noise=(300, 1e9),
        beam=13,
        truth=PLANCK,
        reference=PLANCK | {"ombh2": 0.0224, "cosmomc_theta": 0.01041, "ns": 0.965},
        outward={"omch2": -1, "ombh2": -1, "tau": 1},
        tau_prior=0.007,
    ),
    "deep": Survey(
        lmax=1000,
        sky=0.7,
        noise=(2, 2.8),
        beam=10,
        truth=PLANCK | {"r": 0.003},
        reference=PLANCK | {"r": 0.003},
        outward={"omch2": 1, "ns": 1, "tau": -1},
    ),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["levels", *SURVEYS], help="by default all")
    parts = parser.parse_args(argv).parts
    if "levels" in parts:
        print(table(["Level", "CPU seconds", "TT", "EE", "BB"], level_rows()), end="\n\n")
    rows = [[name, *row] for name in SURVEYS if name in parts for row in drift(SURVEYS[name])]
    header = ["Data", "Point", "Delta chi^2", "Largest shift, sigma", "CPU over a direct call's"]
    print(table(header, rows))


def level_rows() -> list[list[str]]:
    """Return each level's cost, and its errors against the highest."""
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
    return rows


def worst_band(cl: np.ndarray, true: np.ndarray) -> float:
    """Return the largest rms fractional error of any band, with each mode counted once."""
    bands = [np.arange(low, high) for low, high in pairwise(EDGES)]
    return max(np.average((cl[ell] / true[ell] - 1) ** 2, weights=ell) for ell in bands) ** 0.5


def drift(survey: Survey) -> list[list[str]]:
    """Return the error of corrected runs far out in the posterior, against direct calls."""
    priors = {n: qmlinfer.Normal(x, abs(x)) for n, x in survey.reference.items()}
    model = qmlinfer.Model(qmlinfer.CAMB(), priors)
    centre = model.spectra(survey.truth, survey.lmax)

    slopes = []
    for name, value in survey.truth.items():
        step = model.theory.step(name, value, 0)
        moved = model.spectra(survey.truth | {name: value + step}, survey.lmax)
        slopes.append(whitened(survey, centre, moved) / step)
    design = np.array(slopes)
    prior = np.diag([survey.tau_prior**-2 * (name == "tau") for name in model.names])
    covariance = np.linalg.inv(design @ design.T + prior)
    sigma = np.sqrt(np.diag(covariance))

    rows = []
    for name, sign in survey.outward.items():
        i = model.names.index(name)
        point = model.params(model.vector(survey.truth) + sign * SIGMAS * covariance[i] / sigma[i])
        start = time.process_time()
        ours = model.spectra(point, survey.lmax)
        middle = time.process_time()
        true = direct(point, survey.lmax)
        cost = (middle - start) / (time.process_time() - middle)
        error = whitened(survey, true, ours)
        shift = np.abs(covariance @ design @ error / sigma).max()
        where = f"{name} = {point[name]:.4g}"
        rows.append([where, f"{error @ error:.4f}", f"{shift:.3f}", f"{cost:.2f}"])
    return rows


def direct(point: Mapping[str, float], lmax: int, **settings: float) -> dict[str, np.ndarray]:
    """Return the spectra of a plain call of CAMB. With no `settings`, that is level 1."""
    named: dict[str, float] = PLANCK | dict(point)
    if "cosmomc_theta" not in point:
        del named["cosmomc_theta"]
        named["H0"] = 67.36
    named["As"] = 1e-10 * np.exp(named.pop("logA"))
    if "r" in point:
        top = max(600, lmax + 100)
        named |= {"WantTensors": True, "max_l_tensor": top, "max_eta_k_tensor": 5 * top}
    results = camb.get_results(camb.set_params(**named, **settings, lmax=2500, WantTransfer=True))
    cl = results.get_total_cls(lmax, CMB_unit="muK", raw_cl=True)
    return dict(zip(NAMES, cl.T, strict=True))


def whitened(
    survey: Survey, true: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the vector whose square is Knox's chi^2 between two sets of spectra."""
    ell = np.arange(2, survey.lmax + 1)
    beam = qmlinfer.gaussian_beam(survey.beam, survey.lmax)[2:, None, None]
    t, p = np.radians(np.array(survey.noise) / 60) ** 2
    total = _matrices(true) + np.diag([t, p, p]) / beam**2
    whitener = np.linalg.inv(np.linalg.cholesky(total))
    change = whitener @ (_matrices(other) - _matrices(true)) @ whitener.swapaxes(1, 2)
    return np.ravel(change * np.sqrt(survey.sky * (ell + 0.5))[:, None, None])


def _matrices(cl: Mapping[str, np.ndarray]) -> np.ndarray:
    tt, ee, bb, te = (cl[name][2:] for name in NAMES)
    return np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]).T


if __name__ == "__main__":
    main()
