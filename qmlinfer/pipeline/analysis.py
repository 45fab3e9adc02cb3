"""The way from maps to chains. Each stage is saved, and is not done twice."""

import logging
import shutil
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from .._types import StrPath
from ..config import dump_config
from ..config.models import true_params
from ..config.section import blaming
from ..errors import InputError, QMLWarning, warn
from ..estimator.bandpowers.banding import band_powers
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression, load
from ..inference.fitting import rounds
from ..inference.fitting.result import Fit, load_fit
from ..inference.fitting.validity import check_chi_squared
from ..inference.likelihoods.base import Likelihood
from ..inference.likelihoods.exact import ExactLikelihood, require_exact
from ..inference.likelihoods.kinds import compressed_likelihood
from ..inference.sampling import sampler
from ..inference.sampling.chain import Chain
from ..inference.sampling.reweighting import reweight
from ..results.bandpowers import write_band_powers
from ..results.chains import read_chain, write_chain
from ..sky.spectra import spectra_of
from ..storage import write_text
from .job import Job
from .saved import digest, require_no_other
from .settings import MODEL, difference, settings_of, within

logger = logging.getLogger(__name__)

_FIT = (*MODEL, "fit", "likelihood.spectra", "likelihood.lmin", "likelihood.lmax")
_CHAIN = (*MODEL, "likelihood", "sampler", "seed")


class Results(NamedTuple):
    """What a run found."""

    compression: Compression
    fit: Fit
    chain: Chain


def compress(job: Job) -> Compression:
    """Compress at the fiducial, and write the band powers."""
    with job.outputs.making(**_stages(job, "compression", "bandpowers")):
        if job.outputs.has(".fit.json"):
            job.outputs.replace("compression", ", and has been recompressed at a best fit")
        compression = _compression(job)
        _repeat_warnings(compression)
        _write_band_powers(job, compression)
    return compression


def fit(job: Job) -> Fit:
    """Fit, recompressing at the best fit until that is the fiducial."""
    with job.outputs.making(**_stages(job, "compression", "bandpowers", "fit")):
        result = _fit(job)
    if (kind := job.config.likelihood.kind) != "chi2":
        logger.info("This fit is of the chi-squared: `run` and `sample` use likelihood: %s", kind)
    check_chi_squared(result)
    return result


def run(job: Job) -> Results:
    """Fit, sample, draw and report."""
    if job.config.likelihood.kind == "exact" or job.config.likelihood.reweight:
        with blaming("likelihood"):
            require_exact(job.estimator)
    with job.outputs.making(**_stages(job, "compression", "bandpowers", "fit", "chain", "report")):
        best = _fit(job)
        results = Results(best.unselected, best, _chain(job, best))
        _draw(job, results)
    if best.converged:  # no further fiducial will start from them
        shutil.rmtree(job.outputs.path(".probes"), ignore_errors=True)
    return results


def sample(job: Job, source: StrPath | None = None) -> Results:
    """Sample from a saved compression, by default the root's own. No map is read."""
    outputs, config, model = job.outputs, job.config, job.free_model
    compression = load(source or outputs.path(".qml.h5"))
    if source is None:
        _require_same_maps(job)
    else:
        require_no_other(outputs, compression)
        if config.estimator and config.estimator.lmax != compression.lmax:
            warn(f"{source} has lmax = {compression.lmax}, and `estimator` is not used.")
    _repeat_warnings(compression)

    with outputs.making(chain=settings_of(config, *_CHAIN)):
        saved = load_fit(outputs.path(".fit.json")) if outputs.has(".fit.json") else None
        ours = outputs.settings("fit") == settings_of(config, *_FIT)
        if not (
            saved and ours and saved.converged and saved.identity["data"] == digest(compression)
        ):
            saved = None  # else it is the start that `run` would use
        select = config.likelihood.selection
        best = rounds.fit(compression, model, select=select, resume=saved, executor=job.executor)
        results = Results(compression, best, _chain(job, best))
        _draw_triangle(job, results.chain)
    return results


def _stages(job: Job, *names: str) -> dict[str, dict[str, Any]]:
    """Return the settings of these stages, once the job is known to be a possible one."""
    if "fit" in names:
        job.free_model  # noqa: B018 (before the maps, which are slower to read)
    estimator, config = job.estimator, job.config
    size = len(spectra_of(estimator.observation.fields)) * estimator.lmax_signal
    probes = 200 * size * estimator.lmax_signal * (estimator.plan.engine == "iterative")
    job.outputs.require_space(32 * size**2 + 2 * probes + 2e7 * ("chain" in names))
    settings = {
        "compression": job.map_settings(),
        "bandpowers": settings_of(config, "bandpowers"),
        "fit": settings_of(config, *_FIT),
        "chain": settings_of(config, *_CHAIN),
        "report": {},
    }
    return {name: settings[name] for name in names}


def _compression(job: Job) -> Compression:
    """Return the saved compression, or else make it at the first fiducial."""
    outputs = job.outputs
    logger.info("%s", "\n".join(job.notes))
    if outputs.has(".qml.h5"):
        compression = load(outputs.path(".qml.h5"))
        outputs.require_source("compression", digest(compression))
        if outputs.has(".qml.h5"):
            logger.info("Using the compression in %s", outputs.path(".qml.h5"))
            return compression
    # Its doubts are stored in it, and may be gone at a better fiducial.
    fiducial = job.fiducial
    with warnings.catch_warnings(action="ignore", category=QMLWarning):
        compression = job.estimator.compress(fiducial)
    _save(job, compression)
    return compression


def _save(job: Job, compression: Compression, *earlier: Compression) -> None:
    """Write a compression. After a kill the file may be this one or the `earlier`."""
    job.outputs.begin("compression", *map(digest, (compression, *earlier)))
    inputs = {"files": job.hashes, "notes": job.notes, "config": dump_config(job.config)}
    saved = replace(compression, provenance=compression.provenance | inputs)
    saved.save(job.outputs.path(".qml.h5"))


def _repeat_warnings(compression: Compression) -> None:
    for message in compression.warnings:
        warn(message)


def _fit(job: Job) -> Fit:
    outputs, latest = job.outputs, _compression(job)
    resume = load_fit(outputs.path(".fit.json")) if outputs.has(".fit.json") else None
    if resume and not resume.converged:
        for stage in {"filtered", "chain"} - outputs.wanted:
            outputs.replace(stage, ", at a fiducial that had not converged")

    def save(result: Fit) -> None:
        nonlocal latest
        if result.unselected is not latest:
            outputs.discard("bandpowers", "filtered", "chain", "report")
            _save(job, result.unselected, latest)
            latest = result.unselected
        outputs.begin("fit")
        result.save(outputs.path(".fit.json"))

    result = rounds.fit(
        job.estimator,
        job.free_model,
        compression=latest,
        select=job.config.likelihood.selection,
        resume=resume,
        on_round=save,
        executor=job.executor,
        **job.config.fit.options(),
    )
    _write_band_powers(job, result.unselected)
    return result


def _points(job: Job, compression: Compression) -> BandPowers:
    with blaming("bandpowers"):
        return band_powers(compression, **job.config.bandpowers.options())


def _write_band_powers(job: Job, compression: Compression) -> None:
    if not job.outputs.has(".bandpowers.txt"):
        points = _points(job, compression)
        job.outputs.begin("bandpowers", digest(compression))
        write_band_powers(points, job.outputs.root)


def _chain(job: Job, best: Fit) -> Chain:
    outputs, config = job.outputs, job.config
    outputs.require_source("chain", digest(best.unselected))
    if outputs.has(".constraints.txt") and (chain := read_chain(outputs.root)).converged:
        logger.info("Using the chain in %s", outputs.path("_1.txt"))
        for message in chain.diagnostics.get("warnings", []):
            warn(message)
        return chain

    shared: dict[str, Any] = {
        "seed": config.seed,
        "executor": job.executor,
        "progress": job.progress,
    }
    likelihood = _likelihood(job, config.likelihood.kind, best.compression)
    outputs.begin("chain", digest(best.unselected))
    checkpoint, options = outputs.path(".checkpoint.h5"), config.sampler.options()
    chain = sampler.sample(
        likelihood, job.model, start=best, checkpoint=checkpoint, **shared, **options
    )
    if config.likelihood.reweight:
        chain = reweight(chain, _likelihood(job, "exact", best.unselected), job.model, **shared)
    outputs.discard("report")
    for path in outputs.files("chain"):
        if path.suffixes[-2:-1] in ([".constraints"], [".triangle"]):
            path.unlink()  # of a shorter chain
    write_chain(chain, outputs.root)
    doubts = "".join(f"# Warning: {message}\n" for message in job.warnings)
    write_text(outputs.path(".constraints.txt"), f"{doubts}{chain.summary()}\n")
    return chain


def _likelihood(job: Job, kind: str, compression: Compression) -> Likelihood:
    with blaming("likelihood"):
        if kind == "exact":
            return ExactLikelihood(job.estimator, compression)
        return compressed_likelihood(kind, compression)


def _require_same_maps(job: Job) -> None:
    """Refuse a config whose maps or estimator are not those of the root's compression."""
    given = ("data", "channels", "estimator", "fiducial") if job.config.data else ()
    made, new = job.outputs.settings("compression"), settings_of(job.config, *given)
    if made is not None and (old := within(made, *given)) != new:
        raise InputError(
            f"{job.outputs.path('.qml.h5')} was made with {difference(old, new)}. Compress again, "
            "or name that file with --compression to use it as it is."
        )


def _draw_triangle(job: Job, chain: Chain) -> None:
    from .. import plots

    if not (path := job.outputs.path(".triangle.png")).exists():
        plots.save(plots.triangle(chain, truth=true_params(job.config)), path)


def _draw(job: Job, results: Results) -> None:
    from .. import plots

    outputs, (compression, best, chain) = job.outputs, results
    images = {name: outputs.path(f".{name}.png") for name in ("spectrum", "triangle")}
    if outputs.has(".report.html") and all(path.exists() for path in images.values()):
        return
    logger.info("Drawing the figures and the report")
    chosen = job.config.bandpowers.options()
    points = _points(job, compression) if chosen else plots.plotted_points(compression)
    plots.save(plots.spectrum(points, best.spectra, label="Best fit"), images["spectrum"])
    _draw_triangle(job, chain)
    filtered = job.estimator.filtered_map(compression.fiducial)
    outputs.begin("report")
    if not outputs.is_input(path := outputs.path(".config.yaml")):
        write_text(path, dump_config(job.config))
    plots.write_report(
        outputs.path(".report.html"),
        compression,
        points=points,
        observation=job.inputs.observation,
        filtered=filtered,
        fit=best,
        chain=chain,
        warnings=job.warnings,
        config=dump_config(job.config),
        title=outputs.root.name,
        images=images,
    )
