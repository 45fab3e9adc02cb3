"""Effective samples a second on the surrogate, beside emcee calling CAMB at every step.

Run with ``python -m benchmarks.sampling``.
"""

import time

import numpy as np

import qmlinfer
from qmlinfer import Normal, Uniform
from qmlinfer.inference.accuracy import Accuracy

from .harness import table

LMAX = 1000
FRESH_POINTS = 24
PRIORS = {
    "ombh2": Uniform(0.015, 0.03),
    "omch2": Uniform(0.08, 0.16),
    "thetastar": Uniform(0.0102, 0.0106),
    "tau": Normal(0.0544, 0.0073, min=0.01),
    "logA": Uniform(2.7, 3.4),
    "ns": Uniform(0.85, 1.1),
}


def planck_like(cl: np.ndarray, rng: np.random.Generator) -> qmlinfer.Compression:
    """Return the compression of a full sky in temperature, with a 7' beam and 33 uK arcmin."""
    ell = np.arange(2, LMAX + 1)
    noise = np.radians(33 / 60) ** 2 / qmlinfer.gaussian_beam(7, LMAX)[2:] ** 2
    fisher = (ell + 0.5) / (cl[2:] + noise) ** 2
    measured = (cl[2:] + noise) * rng.chisquare(2 * ell + 1) / (2 * ell + 1)
    return qmlinfer.Compression(
        y=fisher * (measured - noise),
        response=np.diag(fisher),
        covariance=np.diag(fisher),
        noise_bias=fisher * noise,
        rows=[("TT", int(l)) for l in ell],
        spectra=("TT",),
        lmax_signal=LMAX,
        fiducial={"TT": cl},
    )


def main() -> None:
    """Print the table."""
    rng, model = np.random.default_rng(1), qmlinfer.Model(qmlinfer.CAMB(), PRIORS)
    compression = planck_like(model.spectra({}, LMAX)["TT"], rng)
    with qmlinfer.executor() as pool:
        start = time.perf_counter()
        chain = qmlinfer.sample(compression, model, seed=1, executor=pool)
        seconds = time.perf_counter() - start

        # These calls both rate the baseline and test the surrogate, apart from its own check.
        fresh = rng.choice(len(chain.samples), FRESH_POINTS, replace=False)
        accurate = model.at_accuracy(Accuracy(**chain.diagnostics["accuracy"]))
        posterior = qmlinfer.Posterior(compression, accurate, executor=pool)
        posterior(chain.points[: pool.workers])  # each worker makes the anchor's run, off the clock
        start = time.perf_counter()
        errors = 2 * (posterior(chain.points[fresh]) - chain.log_posterior[fresh])
        per_call = (time.perf_counter() - start) / FRESH_POINTS

    samples, tau = chain.diagnostics["effective_samples"], max(chain.tau.values())
    # The baseline has the same workers and moves, and is charged for no fit and no burn-in.
    direct, quick = 1 / (tau * per_call), samples / seconds
    rows = [
        ["Workers", pool.workers],
        ["CAMB's level of accuracy", chain.diagnostics["accuracy"]["level"]],
        ["Seconds a CAMB call, over all workers", f"{per_call:.2f}"],
        ["Autocorrelation time in steps", f"{tau:.1f}"],
        ["Effective samples a second, direct CAMB", f"{direct:.3f}"],
        ["Seconds for the fit, surrogate, chain and check", f"{seconds:.0f}"],
        ["CAMB calls in the surrogate", chain.diagnostics["surrogate"]["nodes"]],
        ["Effective samples", f"{samples:.0f}" + ("" if chain.converged else " (not converged)")],
        ["Effective samples a second, surrogate", f"{quick:.1f}"],
        ["Speed-up", f"{quick / direct:.0f}"],
        [f"Error in chi^2 at {FRESH_POINTS} fresh points, rms", f"{np.mean(errors**2) ** 0.5:.3f}"],
    ]
    print(table([f"Six parameters, TT to l = {LMAX}", ""], rows))


if __name__ == "__main__":
    main()
