"""Whole runs beside those of version 0.1.0: ``python -m benchmarks.release [--quick] [NAME...]``.

Each run is a new process with an empty folder. Today's posterior is then weighted to that of
CAMB itself, which is called directly at points of the chain. It needs a clone with its history.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import qmlinfer
from qmlinfer._types import Array, Spectra
from qmlinfer.inference.likelihoods.kinds import compressed_likelihood
from qmlinfer.pipeline.job import open_job

from .camb_accuracy import direct
from .configs import CONFIGS, cost_of
from .harness import print_sections, table

RELEASE = "9efa0b3"
POINTS = 40
FINE = {"AccuracyBoost": 2, "lAccuracyBoost": 2, "lSampleBoost": 2, "lens_potential_accuracy": 8}


def compare(name: str, quick: bool) -> str:
    config = Path("configs", f"{name}.yaml")
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CONFIGS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        seconds, peak = cost_of("run", str(config), "-o", f"{folder}/new")
        rows = [("Today", f"{seconds:.1f} s, {peak / 1e9:.2f} GB")]
        if not quick:
            before, peak = cost_of("run", str(config), "-o", f"{folder}/old", tree=old)
            rows.append(("Version 0.1.0", f"{before:.1f} s, {peak / 1e9:.2f} GB"))
            rows.append(("Speed-up", f"{before / seconds:.2f}"))
        rows += against_camb(CONFIGS.parent / config, f"{folder}/new", quick)
    return table([f"`qmlinfer run {config}`", ""], rows)


def against_camb(config: Path, root: str, quick: bool) -> list[tuple[str, str]]:
    """Return how far the finished chain at `root` is from the posterior of direct calls."""
    compression = qmlinfer.load(f"{root}.qml.h5")
    chain = qmlinfer.read_chain(root)
    with open_job(config, (), output=root) as job:
        model = job.free_model
        likelihood = compressed_likelihood(job.config.likelihoods[0].kind, compression)
    rows = np.random.default_rng(0).choice(len(chain.samples), 4 if quick else POINTS, False)
    points = chain.points[rows]
    centre = model.params(points.mean(axis=0))
    jobs = [(centre, {} if quick else FINE), (centre, {}), *((model.params(p), {}) for p in points)]
    with qmlinfer.executor() as pool:
        fine, plain, *spectra = pool.map(partial(_call, compression.lmax_signal), jobs)

    def shifts(spectra: list[Spectra]) -> str:
        exact = np.array([likelihood(cl) for cl in spectra]) + model.log_prior(points)
        sigma = np.array([chain.sigma[name] for name in model.names])
        return _change(points, exact - chain.log_posterior[rows], sigma)

    # CAMB's own error hardly changes over a posterior, so one slow call corrects them all.
    corrected = [{name: cl[name] + fine[name] - plain[name] for name in cl} for cl in spectra]
    return [
        ("Against CAMB at its default accuracy", shifts(spectra)),
        ("Against CAMB at twice that", shifts(corrected)),
    ]


def _call(lmax: int, job: tuple[dict[str, float], dict[str, float]]) -> Spectra:
    return direct(job[0], lmax, **job[1])


def _change(points: Array, log_weights: Array, sigma: Array) -> str:
    """Describe what weights do to the means and widths of the points."""
    weights = np.exp(log_weights - log_weights.mean())
    mean = np.average(points, axis=0, weights=weights)
    width = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    shift = np.abs((mean - points.mean(axis=0)) / sigma).max()
    widening = np.abs(width / points.std(axis=0) - 1).max()
    return f"means {shift:.3f} sigma, widths {widening:.1%}, ln L {log_weights.std():.3f} rms"


def litebird(quick: bool) -> str:
    return compare("litebird", quick)


def megapixel(quick: bool) -> str:
    return compare("megapixel", quick)


if __name__ == "__main__":
    print_sections(__doc__, [litebird, megapixel])
