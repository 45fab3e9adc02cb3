"""A posterior from the exact likelihood: ``python -m benchmarks.exact_likelihood``.

CAMB's tau and r, from polarisation at Nside 16 and l <= 32 outside a 20 degree Galactic cut, with
10 uK arcmin of noise. The chain is then checked against factorisations at its own samples.
"""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import qmlinfer

from .harness import table

DEPTH = 10.0  # uK arcmin, in Q and U


class Counted(qmlinfer.Estimator):
    """An estimator that counts the factorisations of its exact likelihood."""

    factorisations = 0

    def log_likelihood(self, spectra: Any, maps: Any = None) -> Any:
        values = super().log_likelihood(spectra, maps)
        self.factorisations += np.size(values)
        return values


def experiment(model: "qmlinfer.Model", nside: int, fields: str) -> Counted:
    lmax = 2 * nside
    npix = 12 * nside**2
    rms = DEPTH / (60 * np.degrees(np.sqrt(4 * np.pi / npix)))
    obs = qmlinfer.Observation(
        np.zeros((len(fields), npix)),
        mask=qmlinfer.galactic_cut(nside, 20),
        noise=qmlinfer.WhiteNoise([[1.0], [rms], [rms]][-len(fields) :]),
        beam=np.sqrt(1 - np.arange(lmax + 2) ** 2 / (lmax + 1) ** 2),
        pixel_window=False,
    )
    truth = model.spectra({"tau": 0.0544, "r": 0.01}, lmax)
    return Counted(obs.with_maps(qmlinfer.simulate(obs, truth, lmax=lmax, rng=1)), lmax=lmax)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", choices=["QU", "TQU"], default="TQU")
    parser.add_argument("--quick", action="store_true", help="Nside 8")
    args = parser.parse_args(argv)

    priors = {
        "tau": qmlinfer.Uniform(0.02, 0.12, ref=0.0544),
        "r": qmlinfer.Uniform(0, 1, ref=0.01),
    }
    model = qmlinfer.Model(qmlinfer.CAMB(lens_potential_accuracy=0), priors)
    estimator = experiment(model, 8 if args.quick else 16, args.fields)
    start = time.process_time()
    fit = qmlinfer.fit(estimator, model)
    fitted = time.process_time()
    exact = qmlinfer.ExactLikelihood(estimator, fit.compression)
    chain = qmlinfer.sample(exact, model, seed=1, start=fit)
    sampled = time.process_time()
    factorisations = estimator.factorisations

    chosen = np.random.default_rng(2).choice(len(chain.samples), 16, replace=False)
    points = chain.samples[chosen, : len(model.names)]
    spectra = model.predict(points, exact.lmax).spectra
    before = time.process_time()
    true = estimator.log_likelihood(spectra) + model.log_prior(points)
    each = (time.process_time() - before) / len(points)
    errors = 2 * (chain.log_posterior[chosen] - true)
    rows = [
        ("CPU time of the fit", f"{fitted - start:.0f} s"),
        ("CPU time of the chain", f"{sampled - fitted:.0f} s"),
        ("Converged", chain.converged),
        ("Factorisations", f"{factorisations}, of {each:.2g} s each"),
        ("Samples kept", len(chain.samples)),
        ("Error in chi^2, with the theory's surrogate", f"{np.sqrt(np.mean(errors**2)):.2g} rms"),
    ]
    print(table([args.fields, ""], rows), chain.summary(), sep="\n\n")


if __name__ == "__main__":
    main()
