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
from . import components
from .job import Job
from .products import Report, Results
from .stages import read, save_round, stage


def analyse(job: Job) -> Results:
    """Compress, fit, sample and report."""
    best, compression, points, parts = fit_and_present(job)
    chain = sample(job, best, compression)
    results = Results(compression, points, best, chain)
    report(job, results, parts)
    return results


def fit_and_present(
    job: Job,
) -> tuple[Fit, Compression | None, BandPowers | None, components.Separation]:
    """Return the fit, and its last compression, band powers and separated components."""
    if not job.config.uses_maps:
        return fit(job, None), None, None, components.Separation()
    best = fit(job, compress(job))
    compression = best.unselected
    points = band_powers(job, compression)
    several = len(job.config.names) > 1
    parts = separate(job, best, compression) if several else components.Separation()
    return best, compression, points, parts


@stage("compression")
def compress(job: Job) -> Compression:
    """Compress the maps to y and F, weighting them by the first fiducial."""
    fiducial = job.fiducial
    # Its doubts are stored in it, and may be gone at a better fiducial.
    with warnings.catch_warnings(action="ignore", category=QMLWarning):
        return job.estimator.compress(fiducial, directions=job.directions)


def fit(job: Job, compression: Compression | None) -> Fit:
    """Fit, and compress again at the best fit, until that is the fiducial."""
    return rounds.fit(
        job.terms_to_fit(),
        job.free_model,
        compression=compression,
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


@stage("separation")
def separate(job: Job, best: Fit, compression: Compression) -> components.Separation:
    """Test the maps against each other, and part the CMB from the foregrounds."""
    options = job.config.bandpowers.options()
    return components.separate(
        job.estimator, compression, job.model, best, job.config.seed, **options
    )


@stage("chain")
def sample(job: Job, best: Fit, compression: Compression | None) -> Chain:
    """Sample the posterior, from the best fit; then reweight to the exact likelihood, if asked."""
    terms = job.terms(compression)
    with blaming("likelihood"):
        for term in terms:
            if term.form == "hamimeche_lewis":
                term.likelihood()  # refuses rows that it cannot use, before any result is replaced
    checkpoint = job.outputs.checkpoint("chain", ".checkpoint.h5")
    options = job.means | job.config.sampler.options()
    chain = sampler.sample(terms, job.model, start=best, checkpoint=checkpoint, **options)
    if not any(entry.reweight for entry in job.config.likelihoods):
        return chain
    exact = job.terms(compression, reweighted=True)
    with job.outputs.unfinished(".reweighting", chain.samples, job.settings("chain")) as folder:
        return reweight(chain, exact, job.model, checkpoint=folder, **job.means)


@stage("report")
def report(job: Job, results: Results, parts: components.Separation) -> Report:
    """Show the results, beside the maps as the estimator weighted them."""
    return Report(results, parts, lambda fiducial: job.estimator.filtered_map(fiducial))
