"""A temperature sky with so few modes that its posterior is far from Gaussian."""

from functools import cache

import numpy as np
from cases import make_case

import qmlinfer

LMAX = 5
ELL = np.arange(LMAX + 1)
LIMITS = [(-2.0, 2.0), (-2.0, 2.0)]


def power_law(params):
    shape = np.where(ELL > 1, 6000 / np.maximum(ELL * (ELL + 1), 1), 0)
    return {"TT": np.exp(params["logA"]) * shape * (np.maximum(ELL, 1) / 4) ** params["n"]}


def model(theory=power_law, **params):
    priors = {"logA": qmlinfer.Uniform(*LIMITS[0], ref=0), "n": qmlinfer.Uniform(*LIMITS[1])}
    return qmlinfer.Model(theory, priors | params)


@cache
def case():
    return make_case(power_law({"logA": 0, "n": 0}), LMAX, nside=2, rms=8.0, fwhm=(1200, 1200))


def estimator(**options):
    return qmlinfer.Estimator(case().obs, lmax=LMAX, **options)


def brute_posterior(maps, grid):
    """Return the posterior's weight at each point of a grid of (logA, n), from pixel matrices."""
    slow = case().slow
    kept, x = slow.kept, slow.kept.T @ maps[slow.mask]
    p = np.array([kept.T @ slow.p_matrix("TT", l) @ kept for l in ELL[2:]])
    cl = np.array([power_law({"logA": a, "n": n})["TT"][2:] for a, n in grid])
    cov = np.tensordot(cl, p, 1) + kept.T @ slow.noise @ kept
    log = -(np.linalg.solve(cov, x) @ x + np.linalg.slogdet(cov)[1]) / 2
    return np.exp(log - log.max()) / np.exp(log - log.max()).sum()


def brute_moments(maps, points=60):
    """Return the posterior's means and standard deviations, by the midpoint rule."""
    axes = [low + (np.arange(points) + 0.5) * (high - low) / points for low, high in LIMITS]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    weights = brute_posterior(maps, grid)
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def misses(chain):
    """Return the worst errors of a chain: of a mean, in sigma, and of a width, as a share."""
    mean, sigma = brute_moments(case().obs.maps)
    return (
        np.max(np.abs([*chain.mean.values()] - mean) / sigma),
        np.max(np.abs([*chain.sigma.values()] / sigma - 1)),
    )
