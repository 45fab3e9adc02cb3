"""Foreground templates, whose amplitude and so whose unit do not matter."""

from functools import partial
from typing import Unpack

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from .conventions.pixels import data_columns
from .conventions.stokes import map_part, may_hold, read_convention, stokes_columns, stokes_signs
from .formats.columns import open_columns
from .formats.files import locate
from .noise import require_same_frame
from .record import note
from .skymap import FileOptions, SkyMap, onto_car, read_beside


def read_template(
    path: StrPath,
    like: SkyMap,
    fields: str,
    *,
    convention: str | None = None,
    **options: Unpack[FileOptions],
) -> Array:
    """Return a template on the pixels of the map `like`, shape (fields, npix)."""
    path = locate(path)
    npix = like.sphere.npix
    columns = options.get("columns")
    with open_columns(path, options.get("hdu")) as tables:
        source = map_part(tables, fields, columns, partial(may_hold, fields))
        data = data_columns(source)
        chosen = stokes_columns(data, fields, columns)
        if like.directions is not None:
            values = np.stack([data.read(index) for index in chosen])
            summary = "one value for each direction"
        else:
            pixels = read_beside(source, chosen, like, options)
            require_same_frame(pixels.frame, like, path)
            values = onto_car(pixels, pixels.values, like, path) if like.car else pixels.values
            summary = pixels.summary
        convention = read_convention(source, convention, options.get("override_header", False))
    if values.shape[1] != npix:
        raise InputError(
            f"{path} has {values.shape[1]} pixels and the map {npix}. Give the template at the "
            "map's Nside, smoothed to its beam."
        )
    note("template", summary, path=path)
    return values * stokes_signs(fields, convention or like.convention)[:, None]
