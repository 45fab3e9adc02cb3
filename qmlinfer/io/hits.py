"""Maps of hits, as the relative depth of a survey."""

from typing import Unpack

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from .conventions.grids import average_onto
from .conventions.pixels import data_columns
from .conventions.terms import noise_columns, noise_part
from .formats.columns import open_columns
from .formats.files import locate
from .noise import require_same_frame
from .record import note
from .skymap import FileOptions, SkyMap, onto_car, read_beside


def read_relative_hits(
    path: StrPath, like: SkyMap, depth: str = "peak", **options: Unpack[FileOptions]
) -> Array:
    """Return the hits per solid angle, h, on the pixels of `like`; NaN where there are none.

    They are relative to the level at which a `depth` is quoted: the "peak" of h over the whole
    file, or its "weighted" mean <h^2> / <h>.
    """
    path = locate(path)
    if like.directions is not None:
        raise InputError(f"{path} cannot serve a table of directions. Give it a sigma column.")
    columns = options.get("columns")
    with open_columns(path, options.get("hdu")) as tables:
        source = noise_part(tables, "hits", "T", columns)
        chosen = [*noise_columns(data_columns(source), "hits", "T", columns).values()]
        pixels = read_beside(source, chosen, like, options)
    require_same_frame(pixels.frame, like, path)
    hits = np.nan_to_num(pixels.values[0])
    if hits.min() < 0 or not hits.any():
        raise InputError(
            f"{path} does not look like hits: its values run from {hits.min():.4g} to "
            f"{hits.max():.4g}. Check the path and `columns`."
        )
    density = hits / pixels.car.sphere.area if pixels.car else hits
    level = density.max() if depth == "peak" else np.average(density, weights=hits)
    relative = density / level
    if like.nside:
        relative = average_onto(relative, like.nside)
    else:
        relative = onto_car(pixels, relative, like, path)
    rule = "the deepest pixel" if depth == "peak" else "the level <h^2> / <h>"
    note("noise hits", pixels.summary, f"the depth is that of {rule}", path=path)
    return np.where(relative > 0, relative, np.nan)
