"""What else a config's experiment can tell: filtered maps, forecasts, simulations, calibration."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Spectra
from ..config.models import adds_maps, simulated_spectra, true_params
from ..config.observations import draw_skies
from ..errors import InputError, warn
from ..estimator.montecarlo import MonteCarloFisher, monte_carlo_fisher
from ..estimator.result import load
from ..inference.calibration import trials
from ..inference.calibration.coverage import Calibration
from ..inference.fitting import forecasts
from ..sky.simulation import observe
from ..storage import fingerprint
from .job import Job
from .products import write_maps
from .stages import save

logger = logging.getLogger(__name__)

# The exact noise map inverts C. Above so many values, it is estimated from simulations.
_EXACT_NOISE_MAP = 12_000


def filtered(job: Job, skies: int | None = None) -> list[Path]:
    """Write z = C^-1 x and its noise map, at the root's last fiducial if it has one."""
    from .. import plots

    outputs = job.outputs
    estimator = job.estimator
    shown = _by_ending(job.inputs.maps)
    fiducial = job.fiducial
    if outputs.settings("compression") == job.settings("compression"):
        fiducial = load(outputs.path(".qml.h5")).fiducial
    if skies is None and sum(obs.mask.sum() for obs in shown.values()) > _EXACT_NOISE_MAP:
        skies = 50
    with job.making("filtered", flags={"--skies": skies}):
        maps = _by_ending(estimator.filtered_map(fiducial))
        if skies:
            logger.info("The noise map is from %d skies, good to %.0f%%", skies, 71 / skies**0.5)
        noises = _by_ending(estimator.filtered_noise(fiducial, skies=skies, seed=job.config.seed))
        outputs.begin("filtered")
        for ending, obs in shown.items():
            z = maps[ending]
            noise = noises[ending]
            write_maps(job, f".filtered{ending}", obs, z, "1/uK", noise)
            if obs.nside or obs.car:
                write_maps(job, f".filtered_noise{ending}", obs, noise, "1/uK", noise)
            plots.save(plots.filtered_maps(obs, z, noise), outputs.path(f".filtered{ending}.png"))
    return outputs.files("filtered")


def forecast(job: Job) -> forecasts.Forecast:
    """Forecast the errors at the true or reference values, and draw their ellipses."""
    model = job.free_model
    terms = job.terms_to_fit()
    job.check_sky_model()
    with job.making("forecast"):
        truth = true_params(job.config)
        result = forecasts.forecast(terms, model, at=truth, executor=job.executor)
        save(job, "forecast", result)
    return result


def simulate(job: Job, skies: int) -> list[Path]:
    """Write seeded skies as the estimator would see them, with a file for each of its maps."""
    inputs = job.inputs
    outputs = job.outputs
    channels = _by_ending(inputs.maps)
    if inputs.cross:
        channels = {"a": inputs.observation, "b": inputs.cross}
    if len(channels) < len(job.config.data) and adds_maps(job.config):
        raise InputError(
            "combined channels have no one foreground to write. Set `channels: joint` to write "
            "each with its own `simulate.add`."
        )
    job.check_sky_model()
    spectra = _true_spectra(job)
    added = job.experiment.added_alm()
    outputs.require_space(8 * skies * sum(obs.mask.size for obs in channels.values()))
    with job.making("skies"):
        outputs.begin("skies")
        for number in range(1, skies + 1):
            # Each sky has its own stream, so asking for more leaves the first ones as they were.
            rng = np.random.default_rng([job.config.seed, int(fingerprint("sky"), 16), number])
            drawn = draw_skies(inputs, spectra, job.config.lmax_signal, rng)
            for index, (ending, obs) in enumerate(channels.items()):
                maps = observe(obs, drawn[index] + added[index], rng)
                rms = np.sqrt(obs.covariance.diagonal())
                write_maps(job, f".sky_{number:04d}{ending}", obs, maps, "uK", rms)
            if job.progress:
                job.progress("Simulating", number, skies)
    return outputs.files("skies")


def check_fisher(job: Job, skies: int) -> MonteCarloFisher:
    """Estimate F from simulated skies, beside the computed one."""
    options = {"skies": skies, "seed": job.config.seed}
    spectra = _true_spectra(job)
    return monte_carlo_fisher(job.plain_estimator, spectra, progress=job.progress, **options)


def calibrate(
    job: Job, skies: int, likelihoods: Sequence[str] = (), fiducial: str = "iterated"
) -> Calibration:
    """Fit many simulated skies, with these likelihoods or else the config's."""
    config = job.config
    model = job.free_model
    if (entry := config.lone_likelihood) is None:
        raise InputError(
            "calibration takes one likelihood, of the config's own maps. Choose it, as with "
            "--set likelihood=hamimeche_lewis."
        )
    if any(channel.simulations for channel in config.data):
        raise InputError(
            "calibration draws its noise from the model, and so cannot test `simulations`. Remove "
            "them, as with --set data.simulations=null."
        )
    kinds = list(likelihoods) or [entry.kind]
    if adds_maps(config):
        warn("calibration draws its skies from the model alone, without `simulate.add`.")
    flags: dict[str, object] = {"--skies": skies, "--likelihood": kinds}
    if fiducial != "iterated":
        flags["--fiducial"] = fiducial
    identity = job.settings("calibration"), flags, config.sampler.surrogate
    with (
        job.making("calibration", flags=flags),
        job.outputs.unfinished(".calibrating", *identity) as folder,
    ):
        result = trials.calibrate(
            job.estimator,
            model,
            likelihoods=kinds,
            skies=skies,
            fiducial=fiducial,
            truth=true_params(config),
            select=entry.selection,
            checkpoint=folder,
            surrogate=config.sampler.surrogate,
            **job.means,
        )
        save(job, "calibration", result)
    return result


def _by_ending(maps: Any) -> dict[str, Any]:
    """Return one map, or several by name, by what each adds to the name of its file."""
    return (
        {f".{name}": each for name, each in maps.items()} if isinstance(maps, dict) else {"": maps}
    )


def _true_spectra(job: Job) -> Spectra:
    if job.config.data and job.config.data[0].simulate:
        return simulated_spectra(job.config, job.experiment.as_read.maps)
    return job.fiducial
