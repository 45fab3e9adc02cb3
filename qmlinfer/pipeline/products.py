"""How each stage's result is written to its files, and read back."""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._types import Array, Spectra
from .._version import __version__
from ..config import dump_config
from ..config.models import true_params
from ..errors import warn
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression, load
from ..inference.calibration.coverage import Calibration
from ..inference.fitting.forecasts import Forecast
from ..inference.fitting.result import Fit, load_fit
from ..inference.sampling.chain import Chain
from ..io.maps import write_map
from ..results import bandpowers, chains
from ..sky.observation import Observation
from ..storage import atomic_path, write_text
from .components import Separation
from .figures import draw_spectra

if TYPE_CHECKING:
    from .job import Job

logger = logging.getLogger(__name__)

FORECAST_FORMAT_VERSION = 1
NULLS_FORMAT_VERSION = 1


class Results(NamedTuple):
    """What a run found, at its last fiducial. The first two are those of the config's own maps."""

    compression: Compression | None
    band_powers: BandPowers | None
    fit: Fit
    chain: Chain

    def _repr_html_(self) -> str:
        parts = self.chain, self.fit, self.band_powers, self.compression
        return "".join(part._repr_html_() for part in parts if part is not None)


class Report(NamedTuple):
    """What the report shows: the results, and the filtered map z = C^-1 x, made if it is drawn."""

    results: Results
    separation: Separation
    filtered: Callable[[Spectra], Any]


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


def write_separation(job: "Job", found: Separation) -> None:
    outputs = job.outputs
    for path in outputs.files("separation"):
        path.unlink()  # this time the maps may not give it
    if found.points is not None:
        bandpowers.write_band_powers(found.points, outputs.path(".cmb"), matrices=True)
    if found.nulls:
        header = (
            f"# qmlinfer null tests, format version {NULLS_FORMAT_VERSION}, written by qmlinfer "
            f"{__version__}\n# Each in sigma, with the chance of a result as extreme in brackets.\n"
        )
        write_text(outputs.path(".nulls.txt"), f"{header}{found.nulls.summary()}\n")
    if found.cleaned:
        obs, maps = found.cleaned
        write_maps(job, ".cleaned", obs, maps, "uK", np.full(maps.shape, np.nan))


def write_maps(job: "Job", stem: str, obs: Observation, maps: Array, unit: str, rms: Array) -> None:
    """Write a FITS file or, for arbitrary directions, a table as `read_map` takes."""
    if obs.nside or obs.car:
        values = np.where(obs.mask, maps, np.nan)
        values = values.reshape(-1, *obs.car.shape) if obs.car else values
        wcs = obs.car.wcs if obs.car else None
        path = job.outputs.path(f"{stem}.fits")
        write_map(path, values, unit=unit, frame=job.inputs.frame, wcs=wcs)
        return
    table = np.column_stack([obs.sphere.directions, maps[0], rms[0]])[obs.mask[0]]
    with atomic_path(job.outputs.path(f"{stem}.txt")) as scratch:
        np.savetxt(scratch, table, header=f"x y z T[{unit}] sigma[{unit}]")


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
    compression, _, best, chain = report.results
    parts: dict[str, Any] = {"fit": best, "images": {}}
    if compression is not None:
        banding = job.config.bandpowers.options()
        parts = draw_spectra(outputs, "png", compression, job.model, best, banding)
        parts |= {"observation": job.inputs.maps, "filtered": report.filtered(compression.fiducial)}
    draw_triangle(job, chain)
    parts["images"]["triangle"] = outputs.path(".triangle.png")
    config = dump_config(job.config)
    if not outputs.is_input(path := outputs.path(".config.yaml")):
        write_text(path, config)
    plots.write_report(
        outputs.path(".report.html"),
        compression,
        nulls=report.separation.nulls,
        cleaned=report.separation.cleaned,
        chain=chain,
        warnings=job.warnings,
        config=config,
        title=outputs.root.name,
        **parts,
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
