"""The three likelihoods on simulated skies: ``python -m benchmarks.calibration``.

T, Q and U at Nside 8 and l <= 12, outside a 20 degree Galactic cut, with CAMB's logA, tau and r
free. So few modes make this about the hardest case for an approximate likelihood.
"""

import argparse
from collections.abc import Sequence

import numpy as np

import qmlinfer
from qmlinfer import plots

from .harness import table

LIKELIHOODS = ("chi2", "hamimeche_lewis", "exact")
DEPTH = 10.0  # uK arcmin, in Q and U


def experiment(nside: int) -> "qmlinfer.Estimator":
    """Return the estimator for a beam that falls from 1 to 0 just above l = 1.5 Nside."""
    lmax, npix = 3 * nside // 2, 12 * nside**2
    rms = DEPTH / (60 * np.degrees(np.sqrt(4 * np.pi / npix)))
    obs = qmlinfer.Observation(
        np.zeros((3, npix)),
        mask=qmlinfer.galactic_cut(nside, 20),
        noise=qmlinfer.WhiteNoise([[1.0], [rms], [rms]]),
        beam=np.sqrt(1 - np.arange(lmax + 2) ** 2 / (lmax + 1) ** 2),
        pixel_window=False,
    )
    return qmlinfer.Estimator(obs, lmax=lmax)


def calibrate(r: float, nside: int, skies: int) -> "qmlinfer.Calibration":
    priors = {
        "logA": qmlinfer.Uniform(2.0, 4.0, ref=3.044),
        "tau": qmlinfer.Uniform(0.02, 0.12, ref=0.0544),
        "r": qmlinfer.Uniform(0, 1, ref=r),
    }
    model = qmlinfer.Model(qmlinfer.CAMB(lens_potential_accuracy=0), priors)
    with qmlinfer.executor() as pool:
        return qmlinfer.calibrate(
            experiment(nside), model, likelihoods=LIKELIHOODS, skies=skies, seed=1, executor=pool
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--r", type=float, nargs="+", default=[0.01, 0], help="the true values")
    parser.add_argument("--quick", action="store_true", help="Nside 4 and 20 skies")
    parser.add_argument("--save", metavar="ROOT", help="also write ROOT-R.json and ROOT-R.png")
    args = parser.parse_args(argv)

    for r in args.r:
        result = calibrate(r, 4, 20) if args.quick else calibrate(r, 8, 500)
        header, *rows = result.rows()
        print(f"r = {r:g}; {result.skies} skies; {result.settings}", end="\n\n")
        print(table(header, rows), end="\n\n", flush=True)
        if args.save:
            result.save(f"{args.save}-{r:g}.json")
            plots.save(plots.coverage(result), f"{args.save}-{r:g}.png")


if __name__ == "__main__":
    main()
