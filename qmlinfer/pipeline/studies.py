"""What else a config's experiment can tell: filtered maps, forecasts, simulations, calibration."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._types import Array, Spectra
from ..config.models import simulated_spectra, true_params
from ..estimator.montecarlo import MonteCarloFisher, monte_carlo_fisher
from ..estimator.result import load
from ..inference.calibration import trials
from ..inference.calibration.coverage import Calibration
from ..inference.fitting import forecasts
from ..io.maps import write_map
from ..sky.observation import Observation
from ..sky.simulation import draw_alm, observe
from ..storage import atomic_path, fingerprint
from .job import Job
from .stages import save

logger = logging.getLogger(__name__)

# The exact noise map inverts C. Above so many values, it is estimated from simulations.
_EXACT_NOISE_MAP = 12_000


def filtered(job: Job, skies: int | None = None) -> list[Path]:
    """Write z = C^-1 x and its noise map, at the root's last fiducial if it has one."""
    from .. import plots

    outputs = job.outputs
    obs = job.inputs.observation
    fiducial = job.fiducial
    if outputs.settings("compression") == job.settings("compression"):
        fiducial = load(outputs.path(".qml.h5")).fiducial
    if skies is None and obs.mask.sum() > _EXACT_NOISE_MAP:
        skies = 50
    with job.making("filtered", flags={"--skies": skies}):
        z = job.estimator.filtered_map(fiducial)
        if skies:
            logger.info("The noise map is from %d skies, good to %.0f%%", skies, 71 / skies**0.5)
        noise = job.estimator.filtered_noise(fiducial, skies=skies, seed=job.config.seed)
        outputs.begin("filtered")
        _write_maps(job, ".filtered", obs, z, "1/uK", noise)
        if obs.nside:
            _write_maps(job, ".filtered_noise", obs, noise, "1/uK", noise)
        plots.save(plots.filtered_maps(obs, z, noise), outputs.path(".filtered.png"))
    return outputs.files("filtered")


def forecast(job: Job) -> forecasts.Forecast:
    """Forecast the errors at the true or reference values, and draw their ellipses."""
    model = job.free_model
    with job.making("forecast"):
        result = forecasts.forecast(
            job.estimator,
            model,
            at=true_params(job.config),
            select=job.config.likelihood.selection,
            executor=job.executor,
        )
        save(job, "forecast", result)
    return result


def simulate(job: Job, skies: int) -> list[Path]:
    """Write seeded skies as the estimator would see them: a pair for each, if two are crossed."""
    inputs = job.inputs
    spectra = _true_spectra(job)
    outputs = job.outputs
    channels = (
        {"a": inputs.observation, "b": inputs.cross} if inputs.cross else {"": inputs.observation}
    )
    outputs.require_space(8 * skies * sum(obs.mask.size for obs in channels.values()))
    with job.making("skies"):
        outputs.begin("skies")
        for number in range(1, skies + 1):
            # Each sky has its own stream, so asking for more leaves the first ones as they were.
            rng = np.random.default_rng([job.config.seed, int(fingerprint("sky"), 16), number])
            alm = draw_alm(spectra, inputs.observation.fields, job.config.lmax_signal, rng)
            for letter, obs in channels.items():
                maps = observe(obs, alm, rng)
                rms = np.sqrt(obs.covariance.diagonal())
                _write_maps(job, f".sky_{number:04d}{letter}", obs, maps, "uK", rms)
            if job.progress:
                job.progress("Simulating", number, skies)
    return outputs.files("skies")


def check_fisher(job: Job, skies: int) -> MonteCarloFisher:
    """Estimate F from simulated skies, beside the computed one."""
    options = {"skies": skies, "seed": job.config.seed}
    return monte_carlo_fisher(job.estimator, _true_spectra(job), progress=job.progress, **options)


def calibrate(job: Job, skies: int, likelihoods: Sequence[str] = ()) -> Calibration:
    """Fit many simulated skies, with these likelihoods or else the config's."""
    config = job.config
    model = job.free_model
    kinds = list(likelihoods) or [config.likelihood.kind]
    with job.making("calibration", flags={"--skies": skies, "--likelihood": kinds}):
        result = trials.calibrate(
            job.estimator,
            model,
            likelihoods=kinds,
            skies=skies,
            truth=true_params(config),
            select=config.likelihood.selection,
            surrogate=config.sampler.surrogate,
            **job.means,
        )
        save(job, "calibration", result)
    return result


def _true_spectra(job: Job) -> Spectra:
    return simulated_spectra(job.config) if job.config.data[0].simulate else job.fiducial


def _write_maps(job: Job, stem: str, obs: Observation, maps: Array, unit: str, rms: Array) -> None:
    """Write a HEALPix FITS file or, for arbitrary directions, a table as `read_map` takes."""
    if obs.nside:
        values = np.squeeze(np.where(obs.mask, maps, np.nan))
        write_map(job.outputs.path(f"{stem}.fits"), values, unit=unit, frame=job.inputs.frame)
        return
    table = np.column_stack([obs.sphere.directions, maps[0], rms[0]])[obs.mask[0]]
    with atomic_path(job.outputs.path(f"{stem}.txt")) as scratch:
        np.savetxt(scratch, table, header=f"x y z T[{unit}] sigma[{unit}]")
