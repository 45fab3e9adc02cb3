"""What a splice costs, against the exact likelihood of the whole map.

Run as ``python -m benchmarks.splice [SKIES [LMAX [SPLIT]]]``. "chi2 + chi2" is compared with the
unspliced chi-squared, and so shows the cost of ignoring the two parts' correlation alone.
"""

import sys
import warnings

import numpy as np

import qmlinfer
from qmlinfer import Uniform
from qmlinfer.inference.terms import Term

MODEL = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": Uniform(5, 45), "n": Uniform(-1, 3)})


def observation(lmax, seed):
    """A Sachs-Wolfe sky at Nside 16, outside a cut of 15 degrees."""
    empty = qmlinfer.Observation(
        np.zeros(3072),
        mask=qmlinfer.galactic_cut(16, 15),
        noise=qmlinfer.WhiteNoise(10.0),
        beam=np.r_[qmlinfer.gaussian_beam(300, lmax), 0],
    )
    sky = qmlinfer.simulate(empty, MODEL.spectra({}, lmax), lmax=lmax, rng=seed)
    return empty.with_maps(sky)


def moments(likelihood, fit):
    """The posterior's means and errors, by Gauss-Hermite quadrature in ln Q and n."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    unit = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    best = MODEL.vector(fit.best_fit)
    steps = unit @ np.linalg.cholesky(fit.covariance).T
    grid = np.c_[best[0] * np.exp(steps[:, 0] / best[0]), best[1] + steps[:, 1]]
    values = qmlinfer.Posterior(likelihood, MODEL)(grid) + np.sum(unit**2, axis=1) / 2
    weights = np.outer(weights, weights).ravel() * grid[:, 0] * np.exp(values - values.max())
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.average((grid - mean) ** 2, axis=0, weights=weights) ** 0.5


def errors(seed, lmax, split):
    """For each splice, the shifts of the means in sigma, and the errors' fractional changes."""
    obs = observation(lmax, seed)
    full = qmlinfer.Estimator(obs, lmax=lmax)
    fit = qmlinfer.fit(full, MODEL)
    data = fit.compression
    high = Term(data, lmin=split + 1)
    exact = moments(qmlinfer.ExactLikelihood(full, data), fit)

    def against(truth, *terms):
        mean, sigma = moments(list(terms), fit)
        return (mean - truth[0]) / truth[1], sigma / truth[1] - 1

    return {
        "chi2 alone": against(exact, data),
        "chi2 + chi2": against(moments(data, fit), Term(data, lmax=split), high),
        "HL + chi2": against(exact, Term(data, kind="hamimeche_lewis", lmax=split), high),
        "exact + chi2": against(
            exact, Term(full, kind="exact", lmax=split, compression=data), high
        ),
    }


def main(skies=10, lmax=40, split=29):
    with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
        found = [errors(seed, lmax, split) for seed in range(skies)]
    for name in found[0]:
        shifts, changes = np.abs([each[name] for each in found]).swapaxes(0, 1)
        print(
            f"{name:13} means: {np.sqrt(np.mean(shifts**2)):.3f} sigma rms, {shifts.max():.3f} at "
            f"worst; errors: {changes.max():.1%} at worst"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
