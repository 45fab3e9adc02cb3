"""One HTML page that shows a whole analysis."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._types import Array, Spectra, StrPath
from .._version import __version__
from ..errors import InputError
from ..estimator.bandpowers.marginal import without_foregrounds
from ..estimator.bandpowers.points import BandPowers
from ..estimator.nulls.result import NullTests
from ..estimator.nulls.scores import from_rows, needs_maps
from ..estimator.result import Compression
from ..inference.fitting.result import Fit
from ..inference.records import rounded, with_error
from ..inference.sampling.chain import Chain
from ..sky.observation import Observation
from ..storage import write_text
from . import contours, convergence, power, sky
from .canvas import Figure, png_bytes
from .goodness import goodness_of_fit, goodness_of_terms
from .page import Page
from .pairs import pairs
from .points import kinds_of, plotted_points

_CAPTIONS = {
    "triangle": "The 68% and 95% regions of the posterior.",
    "spectrum": "Horizontal bars are the rms widths of the windows; faint points are lost in the "
    "noise. Residuals are from the theory seen through the windows.",
    **{
        f"pairs_{kind}": f"{kind} of each pair of maps. Open points and dotted lines are negative."
        for kind in ("TT", "EE", "BB")
    },
    "cmb_spectrum": "The CMB's band powers, with the power of the foregrounds free in every band.",
    "cleaned_map": "One of the maps, and the CMB from all of them as it would see it.",
    "windows": "The windows of some of the band powers above. Each sums to one.",
    "correlations": "The correlations of the estimates y, which the likelihood takes into account.",
    "maps": "The maps, before any modes are removed. Masked pixels are grey.",
    "filtered_maps": "The maps after weighting by their inverse covariance.",
    "rounds": "Each round compresses the map with the previous best fit as its fiducial.",
    "traces": "The mean and standard deviation of each ensemble's walkers along the chain.",
}
_Show = Callable[[str, Callable[[], Figure] | None], None]


def write_report(
    path: StrPath,
    compression: Compression | None,
    *,
    points: BandPowers | None = None,
    observation: sky.Observations | None = None,
    filtered: Any = None,
    filtered_noise: Any = None,
    components: Mapping[str, Spectra] | None = None,
    mixing: Mapping[str, ArrayLike] | None = None,
    nulls: NullTests | None = None,
    cleaned: tuple[Observation, Array] | None = None,
    fit: Fit | None = None,
    chain: Chain | None = None,
    warnings: Iterable[str] = (),
    config: str | None = None,
    title: str = "qmlinfer report",
    images: Mapping[str, StrPath] | None = None,
) -> None:
    """Write a self-contained HTML page, with a section for each result that is given.

    Parameters
    ----------
    compression, fit, chain
        The results. They may have been read back from files. A fit of published band powers has
        no compression.
    points
        The band powers to show, by default `plotted_points` of the compression.
    observation, filtered, filtered_noise
        The maps, z = C^-1 x and its noise map; each by name if there are several.
    components, mixing
        For named maps: the C_l of each part of the model, and the `mixing` of `band_powers`,
        for a figure of the CMB with the foregrounds marginalised.
    nulls
        The result of `null_tests`. By default they are made here, if the rows allow that.
    cleaned
        The observation whose pixels a `cleaned_map` has, and that map.
    warnings
        Shown along with those that the compression and the chain recorded.
    config
        The text of the config that reproduces the results.
    images
        PNG files to use rather than draw again, by the name of the function that drew each:
        ``{"spectrum": "sky.spectrum.png"}``.
    """
    if filtered is not None and observation is None:
        raise InputError("a filtered map needs its observation, for the mask and the pixels.")
    drawn = {name: _read_png(name, file) for name, file in (images or {}).items()}
    page = Page(title, f"{_scope(compression, fit)}Written by qmlinfer {__version__}.")

    def show(name: str, draw: Callable[[], Figure] | None) -> None:
        if png := drawn.get(name) or (png_bytes(draw()) if draw else None):
            page.image(png, name.replace("_", " "), _CAPTIONS[name])

    several = compression is not None and len(compression.tracers) > 1
    if compression and nulls is None and several and not needs_maps(compression):
        nulls = from_rows(compression, fit.spectra if fit else compression.fiducial)
    doubts = [warnings] if isinstance(warnings, str) else list(warnings)
    _warnings(page, compression, fit, chain, doubts + (nulls.warnings if nulls else []))
    _constraints(page, show, fit, chain)
    if compression is not None:
        points = _spectra(page, show, compression, points, fit, components, mixing)
        if nulls:
            _null_tests(page, nulls)
        goodness_of_fit(page, compression, points, fit)
        page.section("Windows and correlations")
        show("windows", partial(power.windows, points))
        show("correlations", partial(power.correlations, compression))
    elif fit:
        goodness_of_terms(page, fit)

    if (
        observation is not None
        or cleaned
        or drawn.keys() & {"maps", "filtered_maps", "cleaned_map"}
    ):
        page.section("Maps")
    show("maps", partial(sky.maps, observation) if observation else None)
    if observation is None or filtered is None:
        show("filtered_maps", None)
    else:
        show("filtered_maps", partial(sky.filtered_maps, observation, filtered, filtered_noise))
    show("cleaned_map", partial(sky.cleaned_map, *cleaned) if cleaned else None)
    if fit:
        _rounds(page, show, fit)
    if chain:
        _convergence(page, show, chain)
    if compression is not None:
        page.section("Settings")
        page.table(["Setting", "Value"], _listed(compression.settings | compression.diagnostics))
        if versions := compression.provenance.get("versions"):
            page.text(f"Compressed with {', '.join(f'{k} {v}' for k, v in versions.items())}.")
    if config is not None:
        page.section("Config")
        page.code(config)
    write_text(path, page.html())


def _scope(compression: Compression | None, fit: Fit | None) -> str:
    if compression is None:
        return f"From {', '.join(term.name for term in fit.terms)}. " if fit else ""
    names = ", ".join(kinds_of(compression))
    if compression.tracers:
        names += f" of {', '.join(compression.tracers)}"
    return f"{names} for \N{SCRIPT SMALL L} = {compression.lmin} to {compression.lmax}. "


def _spectra(
    page: Page,
    show: _Show,
    compression: Compression,
    points: BandPowers | None,
    fit: Fit | None,
    components: Mapping[str, Spectra] | None,
    mixing: Mapping[str, ArrayLike] | None,
) -> BandPowers:
    """Show the spectra of the maps and of the CMB, and return the points of the former."""
    spectra = fit.spectra if fit else compression.fiducial
    label = "Best fit" if fit else "Fiducial"
    cmb = None
    if points is not None and compression.tracers and not points.tracers:
        cmb = points  # they were made with `mixing`
        points = None
    points = plotted_points(compression if points is None else points)
    page.section("Spectrum")
    kind = "correlated" if points.method in ("raw", "deconvolved") else "decorrelated"
    page.text(f"The band powers of each spectrum are {kind} (method: {points.method}).")
    # Band powers of fewer sums than maps leave pairs out, which the compression can still give.
    data = compression if needs_maps(compression) else points
    several = len(compression.tracers) > 1
    triangles = [each for each in kinds_of(points) if several and each[0] == each[1]]
    for each in triangles:
        draw = partial(pairs, data, spectra, components=components, kind=each, label=label)
        show(f"pairs_{each}", draw)
    if not triangles or len(points.spectra) <= power.PANELS:
        show("spectrum", partial(power.spectrum, points, spectra, label=label))
    _cmb(page, show, compression, mixing, cmb)
    return points


def _warnings(
    page: Page,
    compression: Compression | None,
    fit: Fit | None,
    chain: Chain | None,
    more: Iterable[str],
) -> None:
    page.section("Warnings")
    doubts = [
        f"NOT CONVERGED: do not quote the numbers of this {name}."
        for name, result in [("fit", fit), ("chain", chain)]
        if result and result.converged is not None and not result.converged
    ]
    doubts += compression.warnings if compression else []
    doubts += chain.diagnostics.get("warnings", []) if chain else []
    doubts += map(str, more)
    for doubt in dict.fromkeys(doubts):
        page.alert(doubt)
    if not doubts:
        page.text("None.")


def _constraints(page: Page, show: _Show, fit: Fit | None, chain: Chain | None) -> None:
    if not (fit or chain):
        return
    page.section("Constraints")
    best = {n: _signed(with_error(x, fit.sigma[n])) for n, x in fit.best_fit.items()} if fit else {}
    if not chain:
        page.table(["Parameter", "Best fit ± Fisher error"], best.items())
        return
    header = ["Parameter", "Mean ± standard deviation", "68%", "95%"]
    rows = [[name, _signed(mean), *limits] for name, mean, *limits in chain.constraints()]
    if fit:
        header.append("Best fit ± Fisher error")
        rows = [[*row, best.get(row[0], "")] for row in rows]
    page.table(header, rows)
    if chain.derived:
        page.text("* Derived.")
    show("triangle", lambda: contours.triangle(chain))


def _cmb(
    page: Page,
    show: _Show,
    compression: Compression,
    mixing: Mapping[str, ArrayLike] | None,
    points: BandPowers | None,
) -> None:
    """Show the CMB's own spectra, or say why the maps cannot give them."""
    if mixing is None:
        show("cmb_spectrum", None if points is None else partial(power.spectrum, points))
        return
    try:
        alone = without_foregrounds(compression, mixing)
    except InputError as error:
        page.text(f"There are no band powers of the CMB alone: {error}")
        return
    data = plotted_points(compression, mixing=mixing) if points is None else points
    show("cmb_spectrum", lambda: power.spectrum(data, alone.fiducial, label="The fiducial's CMB"))


def _null_tests(page: Page, nulls: NullTests) -> None:
    page.section("Null tests")
    page.text(
        "Each map against what the others predict for it: in standard deviations, with the chance "
        "of a result as extreme in brackets. One faulty map spoils the tests of the rest too."
    )
    header, *rows = nulls.table()
    page.table([name.capitalize() for name in header], rows)
    page.text(nulls.verdict())


def _rounds(page: Page, show: _Show, fit: Fit) -> None:
    page.section("Fiducial rounds")
    rows = []
    for i, one in enumerate(fit.rounds, 1):
        values = (rounded(one.best_fit[name], sigma / 10) for name, sigma in fit.sigma.items())
        rows.append([i, *values, f"{one.chi2:.2f}", f"{one.drift:.2g}"])
    page.table(["Round", *fit.names, "χ²", "Drift in standard deviations"], rows)
    if len(rows) > 1:
        show("rounds", lambda: convergence.rounds(fit))


def _convergence(page: Page, show: _Show, chain: Chain) -> None:
    page.section("Chain convergence")
    shown = {key: value for key, value in chain.diagnostics.items() if key != "warnings"}
    page.table(["Diagnostic", "Value"], _listed({"samples": len(chain.samples)} | shown))
    show("traces", lambda: convergence.traces(chain))


def _listed(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [(key, _in_words(value)) for key, value in record.items() if value not in (None, [])]


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {text}" for key, text in _listed(value))
    if isinstance(value, list):
        return "; ".join(map(_in_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return str(value)


def _signed(text: str) -> str:
    return text.replace("+-", "±")


def _read_png(name: str, file: StrPath) -> bytes:
    if name not in _CAPTIONS:
        raise InputError(f"the report has no image {name!r}: it has {', '.join(_CAPTIONS)}.")
    path = Path(file).expanduser()
    if not path.is_file() or not (png := path.read_bytes()).startswith(b"\x89PNG"):
        raise InputError(f"the {name} image {path} is missing, or is not a PNG file.")
    return png
