"""How each stage's result is written to its files, and read back."""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..config import dump_config
from ..config.models import true_params
from ..errors import warn
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression, load
from ..inference.calibration.coverage import Calibration
from ..inference.fitting.forecasts import Forecast
from ..inference.fitting.result import Fit, load_fit
from ..inference.sampling.chain import Chain
from ..results import bandpowers, chains
from ..storage import write_text

if TYPE_CHECKING:
    from .job import Job

logger = logging.getLogger(__name__)

FORECAST_FORMAT_VERSION = 1


class Results(NamedTuple):
    """What a run found, at its last fiducial."""

    compression: Compression
    band_powers: BandPowers
    fit: Fit
    chain: Chain


class Report(NamedTuple):
    """What the report shows: the results, and the filtered map z = C^-1 x, made if it is drawn."""

    results: Results
    filtered: Callable[[], Any]


def write_compression(job: "Job", compression: Compression) -> None:
    inputs = {"files": job.hashes, "notes": job.notes, "config": dump_config(job.config)}
    stamped = replace(compression, provenance=compression.provenance | inputs)
    stamped.save(job.outputs.path(".qml.h5"))


def read_compression(job: "Job") -> Compression:
    return load(job.outputs.path(".qml.h5"))


def write_band_powers(job: "Job", points: BandPowers) -> None:
    bandpowers.write_band_powers(points, job.outputs.root)


def write_fit(job: "Job", fit: Fit) -> None:
    fit.save(job.outputs.path(".fit.json"))


def read_fit(job: "Job") -> Fit:
    fit = load_fit(job.outputs.path(".fit.json"))
    if not fit.converged:
        job.outputs.reopen("fit", ", at a fiducial that had not converged")
    return fit


def write_chain(job: "Job", chain: Chain) -> None:
    for path in job.outputs.files("chain"):
        if path.suffixes[-2:-1] in ([".constraints"], [".triangle"]):
            path.unlink()  # of a shorter chain
    chains.write_chain(chain, job.outputs.root)
    doubts = "".join(f"# Warning: {message}\n" for message in job.warnings)
    write_text(job.outputs.path(".constraints.txt"), f"{doubts}{chain.summary()}\n")


def read_chain(job: "Job") -> Chain | None:
    """Return the saved chain, with its warnings repeated, unless it has further to go."""
    chain = chains.read_chain(job.outputs.root)
    if not chain.converged:
        return None
    for message in chain.diagnostics.get("warnings", []):
        warn(message)
    return chain


def draw_triangle(job: "Job", chain: Chain) -> None:
    """Draw the chain, unless that is done."""
    from .. import plots

    if not (path := job.outputs.path(".triangle.png")).exists():
        plots.save(plots.triangle(chain, truth=true_params(job.config)), path)


def write_report(job: "Job", report: Report) -> None:
    from .. import plots

    logger.info("Drawing the figures and the report")
    outputs = job.outputs
    compression, points, best, chain = report.results
    if not job.config.bandpowers.options():
        points = plots.plotted_points(compression)
    images = {name: outputs.path(f".{name}.png") for name in ("spectrum", "triangle")}
    plots.save(plots.spectrum(points, best.spectra, label="Best fit"), images["spectrum"])
    draw_triangle(job, chain)
    config = dump_config(job.config)
    if not outputs.is_input(path := outputs.path(".config.yaml")):
        write_text(path, config)
    plots.write_report(
        outputs.path(".report.html"),
        compression,
        points=points,
        observation=job.inputs.maps,
        filtered=report.filtered(),
        fit=best,
        chain=chain,
        warnings=job.warnings,
        config=config,
        title=outputs.root.name,
        images=images,
    )


def write_forecast(job: "Job", forecast: Forecast) -> None:
    from .. import plots

    record = {"kind": "forecast", "format_version": FORECAST_FORMAT_VERSION}
    record |= {"names": list(forecast.names), "sigma": forecast.sigma}
    record |= {key: getattr(forecast, key).tolist() for key in ("centre", "fisher", "covariance")}
    write_text(job.outputs.path(".forecast.json"), json.dumps(record, indent=2) + "\n")
    plots.save(plots.triangle(forecast), job.outputs.path(".forecast.png"))


def write_calibration(job: "Job", calibration: Calibration) -> None:
    from .. import plots

    calibration.save(job.outputs.path(".calibration.json"))
    plots.save(plots.coverage(calibration), job.outputs.path(".calibration.png"))
