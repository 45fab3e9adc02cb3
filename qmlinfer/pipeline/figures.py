"""The figures of a compression's spectra, for a run and for its saved results alike."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..estimator.bandpowers.banding import band_powers
from ..estimator.bandpowers.marginal import without_foregrounds
from ..estimator.bandpowers.points import BandPowers
from ..estimator.nulls.scores import needs_maps
from ..estimator.result import Compression
from ..inference.fitting.result import Fit
from ..inference.model import Model
from .components import components_of, mixing_of, seen_by

if TYPE_CHECKING:
    from .root import Root


def draw_spectra(
    root: "Root",
    suffix: str,
    compression: Compression,
    model: Model | None,
    best: Fit | None,
    banding: Mapping[str, Any],
) -> dict[str, Any]:
    """Draw the band powers, those of each pair of maps, and the CMB's with no foregrounds.

    Return the arguments of `write_report` that show the same, with the files as its `images`.
    """
    from .. import plots
    from ..plots.points import kinds_of

    def points_of(**more: Any) -> BandPowers:
        if banding:
            return band_powers(compression, **banding, **more)
        return plots.plotted_points(compression, **more)

    images = {}

    def save(name: str, ending: str, figure: Any) -> None:
        images[name] = root.path(f".{ending}.{suffix}")
        plots.save(figure, images[name])

    mixing = mixing_of(compression, model, best) if model else None
    components = None
    if model and best:
        components = components_of(compression, model, best)
        best = seen_by(compression, model, best)
    theory = best.spectra if best else compression.fiducial
    label = "Best fit" if best else "Fiducial"
    points = points_of()
    save("spectrum", "spectrum", plots.spectrum(points, theory, label=label))
    if len(compression.tracers) > 1:
        data = compression if needs_maps(compression) else points
        for kind in (each for each in kinds_of(points) if each[0] == each[1]):
            figure = plots.pairs(data, theory, components=components, kind=kind, label=label)
            save(f"pairs_{kind}", f"pairs_{kind}", figure)
    if mixing:
        with suppress(InputError):  # the report says why the maps cannot give them
            cmb = without_foregrounds(compression, mixing).fiducial
            figure = plots.spectrum(points_of(mixing=mixing), cmb, label="The fiducial's CMB")
            save("cmb_spectrum", "cmb", figure)
    return {
        "points": points,
        "fit": best,
        "mixing": mixing,
        "components": components,
        "images": images,
    }
