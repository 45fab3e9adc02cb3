"""From CMB maps to cosmological parameters, without losing information."""

from importlib import import_module
from typing import Any

from . import resources  # noqa: F401  (it mends the environment before any library reads it)
from ._version import __version__

# Names load on first use, which keeps `import qmlinfer` and `qmlinfer --help` quick.
_PUBLIC = {
    "errors": ["ConvergenceError", "InputError", "QMLWarning", "WorkerError"],
    "sky.observation": ["Observation"],
    "sky.noise": ["DenseNoise", "RedNoise", "StokesNoise", "WhiteNoise"],
    "sky.tracers": ["Bandpass"],
    "sky.beams": ["gaussian_beam", "pixel_window"],
    "sky.healpix": ["galactic_cut"],
    "sky.simulation": ["simulate"],
    "sky.channels": ["add_noise", "combine"],
    "sky.downgrading": ["downgrade"],
    "estimator.quadratic": ["Estimator", "compress"],
    "io.maps": ["read_map", "write_map"],
    "io.masks": ["read_mask"],
    "io.spectra": ["read_spectra"],
    "io.bandpasses": ["read_bandpass"],
    "io.observation_matrices": ["read_observation_matrix"],
    "io.datasets.reading": ["read_dataset"],
    "inference.likelihoods.published": ["Published"],
    "pipeline.runs": ["run_config"],
    "io.beams": ["read_beam"],
    "estimator.result": ["Compression", "load"],
    "estimator.bandpowers.banding": ["band_powers"],
    "estimator.bandpowers.points": ["BandPowers"],
    "results.bandpowers": ["write_band_powers"],
    "estimator.simulations": ["SimulatedEstimator"],
    "estimator.nulls.scores": ["null_tests"],
    "estimator.nulls.result": ["NullTests"],
    "estimator.cleaning": ["cleaned_map"],
    "estimator.pseudo": ["hauser_peebles"],
    "estimator.lossless": ["information_loss"],
    "estimator.montecarlo": ["monte_carlo_fisher"],
    "inference.fitting.loss": ["parameter_loss"],
    "parallel": ["executor"],
    "theory.camb": ["CAMB"],
    "theory.sachs_wolfe": ["SachsWolfe"],
    "inference.priors": ["Normal", "Uniform"],
    "inference.model": ["Model"],
    "inference.likelihoods.base": ["ChiSquared", "Likelihood"],
    "inference.likelihoods.external": ["GaussianPrior"],
    "inference.terms": ["Term"],
    "inference.posterior": ["Posterior"],
    "inference.fitting.rounds": ["fit"],
    "inference.fitting.result": ["Fit", "load_fit"],
    "inference.fitting.validity": ["check_chi_squared"],
    "inference.sampling.sampler": ["sample"],
    "inference.sampling.chain": ["Chain"],
    "results.chains": ["read_chain", "write_chain"],
    "inference.fitting.forecasts": ["Forecast", "forecast"],
    "inference.likelihoods.hamimeche_lewis": ["HamimecheLewis"],
    "inference.likelihoods.exact": ["ExactLikelihood"],
    "inference.sampling.reweighting": ["reweight"],
    "inference.calibration.trials": ["calibrate"],
    "inference.calibration.coverage": ["Calibration", "load_calibration"],
    "results.sacc": ["write_sacc"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(".plots", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'qmlinfer' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
