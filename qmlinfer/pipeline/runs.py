"""The commands that take the analysis part or all of the way: their checks, and their stages."""

import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from .._types import Progress, StrPath
from ..config.section import blaming
from ..errors import InputError, warn
from ..estimator.result import Compression, load
from ..inference.fitting import rounds
from ..inference.fitting.result import Fit
from ..inference.fitting.validity import check_chi_squared
from ..inference.likelihoods.exact import require_exact
from ..inference.sampling.chain import Chain
from . import analysis
from .job import Job, open_job
from .products import Results, draw_triangle
from .saved import require_no_other
from .settings import difference, settings_of, within
from .stages import digest, read

logger = logging.getLogger(__name__)


def run_config(
    config: StrPath,
    overrides: Iterable[str] = (),
    *,
    output: StrPath | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Do what ``qmlinfer run`` does, and return the compression, band powers, fit and chain.

    Parameters
    ----------
    config, overrides
        A YAML file, and changes to it such as ``"estimator.lmax=32"``.
    output, force
        The root of the files, if not the config's; and whether to replace earlier results.
    progress
        Called as ``progress(label, done, total)``.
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
    with _from_maps(job, "compression", "bandpowers", "fit"):
        best = analysis.fit(job, analysis.compress(job))
        analysis.band_powers(job, best.unselected)
    if (kind := job.config.likelihood.kind) != "chi2":
        logger.info("This fit is of the chi-squared: `run` and `sample` use likelihood: %s", kind)
    check_chi_squared(best)
    return best


def run(job: Job) -> Results:
    """Compress, fit, sample and report."""
    if job.config.likelihood.kind == "exact" or job.config.likelihood.reweight:
        with blaming("likelihood"):
            require_exact(job.estimator)
    with _from_maps(job, "compression", "bandpowers", "fit", "chain", "report"):
        results = analysis.analyse(job)
    if results.fit.converged:  # no further fiducial will start from them
        shutil.rmtree(job.outputs.path(".probes"), ignore_errors=True)
    return results


def sample(job: Job, source: StrPath | None = None) -> tuple[Fit, Chain]:
    """Sample from a saved compression, by default the root's own. No map is read."""
    model = job.free_model
    compression = load(source or job.outputs.path(".qml.h5"))
    if source is None:
        _require_same_maps(job)
    else:
        require_no_other(job.outputs, compression)
        if job.config.estimator and job.config.estimator.lmax != compression.lmax:
            warn(f"{source} has lmax = {compression.lmax}, and `estimator` is not used.")
    _repeat_warnings(compression)

    with job.making("chain"):
        best = rounds.fit(
            compression,
            model,
            select=job.config.likelihood.selection,
            resume=_saved_start(job, compression),
            executor=job.executor,
        )
        chain = analysis.sample(job, best)
        draw_triangle(job, chain)
    return best, chain


@contextmanager
def _from_maps(job: Job, *stages: str) -> Iterator[None]:
    """Make these stages, once the job is known to be a possible one."""
    if "fit" in stages:
        job.free_model  # noqa: B018 (before the maps, which are slower to read)
    job.outputs.require_space(_disk_space(job) + 2e7 * ("chain" in stages))
    _require_whole_bands(job)
    with job.making(*stages):
        logger.info("%s", "\n".join(job.notes))
        yield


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
    rows = estimator.layout.size
    columns = len(estimator.layout.sky.spectra) * estimator.lmax_signal
    probes = 200 * rows * estimator.lmax_signal * (estimator.plan.engine == "iterative")
    return 16 * rows * (rows + columns) + 2 * probes


def _repeat_warnings(compression: Compression) -> None:
    for message in compression.warnings:
        warn(message)


def _saved_start(job: Job, compression: Compression) -> Fit | None:
    """Return the root's fit, if it is the one that `run` would start this chain from."""
    saved: Fit | None = read(job, "fit")
    if saved is None or job.outputs.settings("fit") != job.settings("fit"):
        return None
    return saved if saved.converged and saved.identity["data"] == digest(compression) else None


def _require_same_maps(job: Job) -> None:
    """Refuse a config whose maps or estimator are not those of the root's compression."""
    given = ("data", "channels", "autos", "estimator", "fiducial") if job.config.data else ()
    made = job.outputs.settings("compression")
    new = settings_of(job.config, *given)
    if made is not None and (old := within(made, *given)) != new:
        raise InputError(
            f"{job.outputs.path('.qml.h5')} was made with {difference(old, new)}. Compress again, "
            "or name that file with --compression to use it as it is."
        )
