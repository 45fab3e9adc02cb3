"""The way from maps to chains. Each stage is saved, and is not done twice."""

import logging
import shutil
from dataclasses import replace
from typing import Any, NamedTuple

from .._types import StrPath
from ..config import dump_config
from ..config.models import true_params
from ..config.section import blaming
from ..errors import InputError, warn
from ..estimator.bandpowers import band_powers
from ..estimator.points import BandPowers
from ..estimator.result import Compression, load
from ..inference import fitting, sampling
from ..inference.chain import Chain
from ..inference.exact import ExactLikelihood, require_exact
from ..inference.fit_result import Fit, load_fit
from ..inference.kinds import compressed_likelihood
from ..inference.likelihood import Likelihood
from ..inference.reweighting import reweight
from ..inference.validity import check_chi_squared
from ..io.bandpowers import write_band_powers
from ..io.chains import read_chain, write_chain
from ..sky.spectra import spectra_of
from ..storage import fingerprint, write_text
from .job import Job
from .outputs import difference
from .settings import MODEL, settings_of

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
            raise InputError(
                f"{job.outputs.path('.qml.h5')} has been recompressed at a best fit. Use --force "
                "to go back to the first fiducial, or -o for another root."
            )
        compression = _compression(job)
        _write_band_powers(job, compression)
    return compression


def fit(job: Job) -> Fit:
    """Fit, recompressing at the best fit until that is the fiducial."""
    with job.outputs.making(**_stages(job, "compression", "bandpowers", "fit")):
        result = _fit(job)
    if job.config.likelihood.kind == "chi2":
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
    outputs, model = job.outputs, job.free_model
    compression = load(source or outputs.path(".qml.h5"))
    if source is None:
        _require_same_maps(job)
    elif outputs.has(".qml.h5") and fingerprint(load(outputs.path(".qml.h5")).y) != fingerprint(
        compression.y
    ):
        raise InputError(f"{outputs.root} has a compression of its own. Use -o for another root.")
    _repeat_warnings(compression)

    chain = settings_of(job.config, *_CHAIN)
    if not outputs.has(".qml.h5"):
        chain["sha256 of the compression"] = fingerprint(compression.y)
    with outputs.making(chain=chain):
        select = job.config.likelihood.selection
        if outputs.has(".fit.json") and outputs.settings("fit") == settings_of(job.config, *_FIT):
            saved = load_fit(outputs.path(".fit.json"))  # the start that `run` would use
        else:
            saved = None
        best = fitting.fit(compression, model, select=select, resume=saved, executor=job.executor)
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
    if job.outputs.has(".qml.h5"):
        logger.info("Using the compression in %s", job.outputs.path(".qml.h5"))
        compression = load(job.outputs.path(".qml.h5"))
        _repeat_warnings(compression)
        return compression
    compression = job.estimator.compress(job.fiducial)
    job.outputs.begin("compression")
    _save(job, compression)
    return compression


def _save(job: Job, compression: Compression) -> None:
    inputs = {"files": job.hashes, "notes": job.notes, "config": dump_config(job.config)}
    replace(compression, provenance=compression.provenance | inputs).save(
        job.outputs.path(".qml.h5")
    )


def _repeat_warnings(compression: Compression) -> None:
    for message in compression.warnings:
        warn(message)


def _fit(job: Job) -> Fit:
    outputs, first = job.outputs, _compression(job)

    def save(result: Fit) -> None:
        outputs.begin("fit")
        if result.unselected is not first:
            outputs.discard("bandpowers", "filtered", "chain", "report")
            _save(job, result.unselected)
        result.save(outputs.path(".fit.json"))

    result = fitting.fit(
        job.estimator,
        job.free_model,
        compression=first,
        select=job.config.likelihood.selection,
        resume=load_fit(outputs.path(".fit.json")) if outputs.has(".fit.json") else None,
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
        job.outputs.begin("bandpowers")
        write_band_powers(points, job.outputs.root)


def _chain(job: Job, best: Fit) -> Chain:
    outputs, config = job.outputs, job.config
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
    outputs.begin("chain")
    checkpoint, options = outputs.path(".checkpoint.h5"), config.sampler.options()
    chain = sampling.sample(
        likelihood, job.model, start=best, checkpoint=checkpoint, **shared, **options
    )
    if config.likelihood.reweight:
        chain = reweight(chain, _likelihood(job, "exact", best.unselected), job.model, **shared)
    outputs.discard("report")
    for ending in (".constraints.txt", ".triangle.png"):
        outputs.path(ending).unlink(missing_ok=True)
    write_chain(chain, outputs.root)
    write_text(outputs.path(".constraints.txt"), chain.summary() + "\n")
    return chain


def _likelihood(job: Job, kind: str, compression: Compression) -> Likelihood:
    with blaming("likelihood"):
        if kind == "exact":
            return ExactLikelihood(job.estimator, compression)
        return compressed_likelihood(kind, compression)


def _require_same_maps(job: Job) -> None:
    """Refuse a config whose maps or estimator are not those of the root's compression."""
    given = [key for key in ("data", "estimator") if getattr(job.config, key)]
    made = job.outputs.settings("compression")
    old = {key: value for key, value in (made or {}).items() if key.split(".")[0] in given}
    if made is not None and old != (new := settings_of(job.config, *given)):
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
    write_text(outputs.path(".config.yaml"), dump_config(job.config))
    chosen = job.config.bandpowers.options()
    points = _points(job, compression) if chosen else plots.plotted_points(compression)
    plots.save(plots.spectrum(points, best.spectra, label="Best fit"), images["spectrum"])
    _draw_triangle(job, chain)
    filtered = job.estimator.filtered_map(compression.fiducial)
    outputs.begin("report")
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
