"""Tables and figures from saved results alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._types import StrPath
from ..config import Config, load_config
from ..config.models import build_model, has_sky_model, true_params
from ..errors import InputError
from ..estimator.bandpowers.banding import band_powers
from ..estimator.bandpowers.marginal import without_foregrounds
from ..estimator.bandpowers.points import BandPowers
from ..estimator.result import Compression, digest_of, load
from ..inference.fitting.result import load_fit
from ..io.formats.safe_yaml import parse_yaml
from ..results.bandpowers import write_band_powers
from ..results.chains import chain_files, read_chain
from ..results.sacc import write_sacc
from .components import mixing_of
from .figures import draw_spectra
from .outputs import Outputs
from .settings import MODEL, within

_CONFIG = (".yaml", ".yml")
_MAIN_FILES = (".qml.h5", ".fit.json", "_1.txt", ".paramnames")


def require_no_other(outputs: Outputs, compression: Compression) -> None:
    """Refuse to put one compression's results beside another."""
    own = outputs.path(".qml.h5")
    if outputs.has(".qml.h5") and digest_of(load(own)) != digest_of(compression):
        raise InputError(f"{outputs.root} has a compression of its own. Use -o for another root.")


def find_root(source: StrPath) -> Outputs:
    """Return the run that a root, a config, or one of the run's main files stands for."""
    if (text := str(source)).endswith(_CONFIG):
        return Outputs(load_config(source).output)
    return Outputs(next((text.removesuffix(e) for e in _MAIN_FILES if text.endswith(e)), text))


def saved_band_powers(
    source: StrPath,
    output: StrPath | None,
    *,
    sacc: bool,
    force: bool,
    cmb: bool = False,
    **options: Any,
) -> BandPowers:
    """Return a saved compression's band powers; with an `output`, write and draw them too.

    With `cmb` they are the CMB's, with the foregrounds of the run's model marginalised.
    """
    direct = Path(source).is_file() and not str(source).endswith(_CONFIG + _MAIN_FILES)
    compression = load(source if direct else find_root(source).path(".qml.h5"))
    if str(source).endswith(_CONFIG):
        overridden = ("edges", "width") if {"edges", "width"} & set(options) else ()
        options = load_config(source).bandpowers.options(*overridden) | options
    shown = compression
    mixing = None
    if cmb:
        mixing = _saved_mixing(source, compression)
        shown = without_foregrounds(compression, mixing)
    points = band_powers(compression, mixing=mixing, **options)
    if output is None:
        if sacc:
            raise InputError("--sacc needs a root to write to: add -o ROOT.")
        return points

    from .. import plots

    outputs = Outputs(output, force=force)
    require_no_other(outputs, compression)
    outputs.require_source("bandpowers", digest_of(compression))
    settings = {f"bandpowers.{key}": value for key, value in options.items()}
    settings |= {"--cmb": True} if cmb else {}
    with outputs.opened(), outputs.making(bandpowers=settings):
        outputs.begin("bandpowers")
        if sacc:
            write_sacc(points, outputs.path(".sacc.fits"))
        write_band_powers(points, outputs.root, matrices=True)
        if not outputs.has(".spectrum.png"):
            figure = plots.spectrum(points, shown.fiducial, label="Fiducial")
            plots.save(figure, outputs.path(".spectrum.png"))
    return points


def _saved_mixing(source: StrPath, compression: Compression) -> dict[str, Any]:
    """Return the components in each map: at the run's best fit, or else at its reference."""
    run = find_root(source)
    config = load_config(source) if str(source).endswith(_CONFIG) else _config_of(run, compression)
    fit = load_fit(run.path(".fit.json")) if run.has(".fit.json") else None
    if not (mixing := config and mixing_of(compression, build_model(config), fit)):
        raise InputError(
            f"--cmb needs `foregrounds`, and maps with frequencies, which {source} lacks."
        )
    return mixing


def _config_of(run: Outputs, compression: Compression | None) -> Config | None:
    """Return the config of a run's report, or else that which compressed its named maps."""
    if run.has(".config.yaml"):
        return load_config(run.path(".config.yaml"))
    text = compression.provenance.get("config") if compression and compression.tracers else None
    return Config.model_validate(parse_yaml(text, str(run.path(".qml.h5")))) if text else None


def redraw(
    sources: Sequence[StrPath],
    output: StrPath | None = None,
    *,
    params: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    suffix: str = "png",
    force: bool = False,
) -> list[Path]:
    """Redraw one run's figures, or overlay several runs' chains. Return the files written."""
    from .. import plots

    runs = [find_root(source) for source in sources]
    run = runs[0]
    target = runs[0] if output is None else Outputs(output)
    if target.root != run.root and target.has(".run.json") and not force:
        raise InputError(f"{target.root} is another run. Choose another root, or use --force.")
    if len(runs) > 1:
        chains = [read_chain(each.root) for each in runs]
        figure = plots.triangle(chains, params=params, labels=labels or [r.root.name for r in runs])
        plots.save(figure, path := target.path(f".overlay.{suffix}"))
        return [path]

    chain = read_chain(run.root) if chain_files(run.root) else None
    if chain is None and not run.has(".qml.h5"):
        raise InputError(
            f"there is nothing to draw: no {run.path('.qml.h5')} and no chain beside it."
        )
    compression = load(run.path(".qml.h5")) if run.has(".qml.h5") else None
    config = _config_of(run, compression)
    written = []
    if chain is not None:
        truth = true_params(config) if config else None
        written.append(target.path(f".triangle.{suffix}"))
        plots.save(plots.triangle(chain, params=params, labels=labels, truth=truth), written[-1])
    fit = load_fit(run.path(".fit.json")) if run.has(".fit.json") else None
    models = [within(run.settings(stage), *MODEL) for stage in ("fit", "chain")]
    if chain is not None and models[0] != models[1]:
        fit = None  # `sample` has since been given another model
    parts: dict[str, Any] = {"fit": fit, "images": {}}
    if compression is not None:
        model = build_model(config) if config and has_sky_model(config) else None
        banding = config.bandpowers.options() if config else {}
        parts = draw_spectra(target, suffix, compression, model, fit, banding)
        written += parts["images"].values()
    # A run's own report also shows the maps, which saved results do not hold.
    if (compression or fit) and (force or not target.has(".report.html")):
        written.append(target.path(".report.html"))
        text = run.path(".config.yaml").read_text("utf-8") if run.has(".config.yaml") else None
        parts |= {"chain": chain, "config": text} | ({} if suffix == "png" else {"images": {}})
        plots.write_report(written[-1], compression, title=run.root.name, **parts)
    return written
