"""The commands that take the analysis part or all of the way: their checks, and their stages."""

import logging
import math
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from .._types import ProgressChoice, StrPath
from ..errors import InputError, warn
from ..estimator.result import Compression, load
from ..inference.fitting import rounds
from ..inference.fitting.fitter import data_digest
from ..inference.fitting.result import Fit
from ..inference.fitting.validity import check_chi_squared
from ..inference.sampling.chain import Chain
from ..inference.terms import Term
from ..progress import reported
from . import analysis
from .job import Job, open_job
from .products import Results, draw_triangle
from .saved import require_no_other
from .settings import MAPS, difference, settings_of, within
from .stages import read

logger = logging.getLogger(__name__)


@reported
def run_config(
    config: StrPath,
    overrides: Iterable[str] = (),
    *,
    output: StrPath | None = None,
    force: bool = False,
    progress: ProgressChoice = None,
) -> Results:
    """Do what ``qmlinfer run`` does, and return the compression, band powers, fit and chain.

    The first two are None if the config has no maps of its own.

    Parameters
    ----------
    config, overrides
        A YAML file, and changes to it such as ``"estimator.lmax=32"``.
    output, force
        The root of the files, if not the config's; and whether to replace earlier results.
    progress
        False for no bar, or a function to call in its place: ``progress(label, done, total)``.
    """
    with open_job(config, overrides, output=output, force=force, progress=progress) as job:
        return run(job)


def compress(job: Job) -> Compression:
    """Compress at the fiducial, and write the band powers."""
    with _from_maps(job, "compression", "bandpowers"):
        compression = analysis.compress(job)
        _repeat_warnings(compression)
        analysis.band_powers(job, compression)
    return compression


def fit(job: Job) -> Fit:
    """Compress and fit, and write the band powers at the last fiducial."""
    with _fitting(job):
        best, *_ = analysis.fit_and_present(job)
    if (entry := job.config.lone_likelihood) and entry.kind != "chi2":
        message = "This fit is of the chi-squared: `run` and `sample` use likelihood: %s"
        logger.info(message, entry.kind)
    if any(term.kind == "chi2" for term in best.terms) or job.config.lone_likelihood:
        check_chi_squared(best)
    return best


def run(job: Job) -> Results:
    """Compress, fit, sample and report."""
    if any(entry.kind == "exact" or entry.reweight for entry in job.config.likelihoods):
        job.terms(reweighted=True)  # refuses maps that have no exact likelihood
    with _fitting(job, "chain", "report"):
        results = analysis.analyse(job)
    if results.fit.converged:  # no further fiducial will start from them
        for ending in (".probes", ".simulations"):
            shutil.rmtree(job.outputs.path(ending), ignore_errors=True)
    return results


def sample(job: Job, source: StrPath | None = None) -> tuple[Fit, Chain]:
    """Sample from a saved compression, by default the root's own. No map is read."""
    model = job.free_model
    if job.config.uses_maps:
        compression = _saved_compression(job, source)
    elif source is None:
        compression = None
        _require_no_compression(job)
    else:
        raise InputError(
            f"no `likelihood` would use {source}. Add an entry such as {{kind: chi2}}."
        )

    with job.making("chain"):
        terms = job.terms_to_fit(compression)
        resume = _saved_start(job, terms)
        # However far off its fiducial is, the compression is used as it is.
        best = rounds.fit(terms, model, tolerance=math.inf, resume=resume, executor=job.executor)
        chain = analysis.sample(job, best, compression)
        draw_triangle(job, chain)
    return best, chain


def _saved_compression(job: Job, source: StrPath | None) -> Compression:
    compression = load(source or job.outputs.path(".qml.h5"))
    if source is None:
        _require_same_maps(job)
    else:
        require_no_other(job.outputs, compression)
        if job.config.estimator and job.config.estimator.lmax != compression.lmax:
            warn(f"{source} has lmax = {compression.lmax}, and `estimator` is not used.")
    _repeat_warnings(compression)
    return compression


@contextmanager
def _fitting(job: Job, *later: str) -> Iterator[None]:
    """Make the fit and these later stages, with those of the config's own maps if it has any."""
    job.free_model  # noqa: B018 (before the maps, which are slower to read)
    if job.config.uses_maps:
        views = ["separation"] * (len(job.config.names) > 1)
        with _from_maps(job, "compression", "bandpowers", "fit", *views, *later):
            for stage in views:
                job.outputs.require_no_input(stage)
            yield
        return
    _require_no_compression(job)
    job.check_sky_model()
    with job.making("fit", *later):
        logger.info("%s", "\n".join(job.notes))
        yield


@contextmanager
def _from_maps(job: Job, *stages: str) -> Iterator[None]:
    """Make these stages, once the job is known to be a possible one."""
    _require_whole_bands(job)
    job.check_sky_model()
    job.outputs.require_space(_disk_space(job) + 2e7 * ("chain" in stages))
    with job.making(*stages):
        logger.info("%s", "\n".join(job.notes))
        yield


def _require_no_compression(job: Job) -> None:
    """Refuse to put results that are of no maps beside those of an earlier run's maps."""
    job.outputs.protect(job.others.hashes)
    if files := job.outputs.files("compression"):
        raise InputError(f"{files[0]} is of maps that this config lacks. Use -o for another root.")


def _require_whole_bands(job: Job) -> None:
    """Refuse now the band powers that could not be made from the finished compression."""
    edges = job.config.bandpowers.edges or []
    for first, last in job.estimator.layout.limits:
        if cuts := [edge for edge in edges if first < edge <= last]:
            raise InputError(
                f"bandpowers: the edge {cuts[0]} cuts the estimator's band l = {first}..{last}. "
                "Choose edges among those of `estimator.bands`, or give a `width`."
            )


def _disk_space(job: Job) -> float:
    """Return the bytes that a compression and its probes take, while the next replaces them."""
    estimator = job.estimator
    rows = estimator.layout.along(job.directions).size
    columns = len(estimator.layout.sky.spectra) * estimator.lmax_signal
    probes = 200 * rows * estimator.lmax_signal * (estimator.plan.engine == "iterative")
    return 16 * rows * (rows + columns) + 2 * probes


def _repeat_warnings(compression: Compression) -> None:
    for message in compression.warnings:
        warn(message)


def _saved_start(job: Job, terms: list[Term]) -> Fit | None:
    """Return the root's fit, if it is the one that `run` would start this chain from."""
    saved: Fit | None = read(job, "fit")
    if saved is None or job.outputs.settings("fit") != job.settings("fit"):
        return None
    return saved if saved.converged and saved.identity["data"] == data_digest(terms) else None


def _require_same_maps(job: Job) -> None:
    """Refuse a config whose maps or estimator are not those of the root's compression."""
    given = [key for key in MAPS if key != "seed" and job.config.data]
    made = job.outputs.settings("compression")
    new = settings_of(job.config, *given)
    if made is not None and (old := within(made, *given)) != new:
        raise InputError(
            f"{job.outputs.path('.qml.h5')} was made with {difference(old, new)}. Compress again, "
            "or name that file with --compression to use it as it is."
        )
