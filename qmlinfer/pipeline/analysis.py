"""The way from maps to constraints: compress, fit, sample, report.

Each `@stage` is saved, and is not done twice: see `stages.py`.
"""

import warnings

from ..config.section import blaming
from ..errors import QMLWarning
from ..estimator.bandpowers import banding
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression
from ..inference.fitting import rounds
from ..inference.fitting.result import Fit
from ..inference.sampling import sampler
from ..inference.sampling.chain import Chain
from ..inference.sampling.reweighting import reweight
from .job import Job
from .products import Report, Results
from .stages import read, save_round, stage


def analyse(job: Job) -> Results:
    """Do it all."""
    compression = compress(job)
    best = fit(job, compression)
    points = band_powers(job, best.unselected)
    chain = sample(job, best)
    results = Results(best.unselected, points, best, chain)
    report(job, results)
    return results


@stage("compression")
def compress(job: Job) -> Compression:
    """Compress the maps to y and F, weighting them by the first fiducial."""
    fiducial = job.fiducial
    # Its doubts are stored in it, and may be gone at a better fiducial.
    with warnings.catch_warnings(action="ignore", category=QMLWarning):
        return job.estimator.compress(fiducial)


def fit(job: Job, compression: Compression) -> Fit:
    """Fit, and compress again at the best fit, until that is the fiducial."""
    return rounds.fit(
        job.estimator,
        job.free_model,
        compression=compression,
        select=job.config.likelihood.selection,
        resume=read(job, "fit"),
        on_round=lambda latest: save_round(job, latest),
        executor=job.executor,
        **job.config.fit.options(),
    )


@stage("bandpowers")
def band_powers(job: Job, compression: Compression) -> BandPowers:
    """Turn y into points to plot."""
    with blaming("bandpowers"):
        return banding.band_powers(compression, **job.config.bandpowers.options())


@stage("chain")
def sample(job: Job, best: Fit) -> Chain:
    """Sample the posterior, from the best fit; then reweight to the exact likelihood, if asked."""
    likelihood = job.likelihood(job.config.likelihood.kind, best.compression)
    checkpoint = job.outputs.checkpoint("chain", ".checkpoint.h5")
    options = job.means | job.config.sampler.options()
    chain = sampler.sample(likelihood, job.model, start=best, checkpoint=checkpoint, **options)
    if job.config.likelihood.reweight:
        return reweight(chain, job.likelihood("exact", best.unselected), job.model, **job.means)
    return chain


@stage("report")
def report(job: Job, results: Results) -> Report:
    """Show the results, beside the map as the estimator weighted it."""
    return Report(results, lambda: job.estimator.filtered_map(results.compression.fiducial))
