"""Masks, brought to the pixels and the frame of their map."""

import re
from functools import partial
from typing import Any

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..sky.healpix import pixel_directions
from .conventions.grids import average_onto, look_up, rotation
from .conventions.pixels import Pixels, data_columns
from .conventions.stokes import STOKES_NAMES, map_part
from .formats.columns import UNNAMED, Choice, Columns, open_columns, plain
from .formats.files import locate
from .formats.parts import Hdu
from .record import note
from .skymap import FileOptions, SkyMap, onto_car, read_beside

#: The weight from which a pixel of an apodised mask counts as observed.
THRESHOLD = 0.5
#: The share of a map's pixel that a finer or rotated mask must keep.
COVERAGE = 0.9

_NAMES = {"T": "TMASK|MASKT|MASKI|IMASK|MASKINT", "P": "PMASK|MASKP|MASKPOL"}


def read_mask(
    path: StrPath,
    *,
    like: SkyMap | None = None,
    field: str = "T",
    threshold: float | None = None,
    relative_threshold: float | None = None,
    invert: bool | None = None,
    columns: Choice | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    override_header: bool = False,
    hdu: Hdu | None = None,
) -> Array:
    """Read a mask as booleans, true where observed: in RING order, or (rows, columns) for CAR.

    Parameters
    ----------
    like
        A map from `read_map`, to whose pixels and frame the mask is brought.
    field
        "T" or "P": which mask to take from a file that has both.
    threshold
        The least weight of an observed pixel. An apodised mask is cut at 0.5 by default.
    relative_threshold
        In its place, for a map of hits: pixels above this share of the peak are observed.
    invert
        True if the file has 1 for masked pixels; false to accept one that only looks so.
    columns, ordering, frame, override_header, hdu
        As for `read_map`.
    """
    if field not in _NAMES:
        raise InputError(f"`field` must be T or P, not {field!r}.")
    if relative_threshold is not None and not (threshold is None and 0 <= relative_threshold < 1):
        raise InputError("`relative_threshold` must be from 0 to below 1, with no `threshold`.")
    path = locate(path)
    options = FileOptions(ordering=ordering, frame=frame, override_header=override_header)
    with open_columns(path, hdu) as tables:
        source = map_part(tables, "T", columns, _is_named_as_a_mask, partial(_is_mask_of, field))
        chosen = _candidates(data_columns(source), field, columns)
        pixels = read_beside(source, chosen, like, options)
        if not all(np.array_equal(row, pixels.values[0], equal_nan=True) for row in pixels.values):
            raise InputError(
                f"{path} has several columns that differ: {data_columns(source).listing}. "
                "Set `columns` to the one that is the mask."
            )
    weights = pixels.values[0]
    if relative_threshold is None:
        mask, rule = _binary(weights, threshold, bool(invert), str(path))
    else:
        above = weights > relative_threshold * np.nan_to_num(weights).max()
        mask = (above != bool(invert)) & np.isfinite(weights)
        rule = f"cut at {relative_threshold:g} of its peak" + ", inverted" * bool(invert)
    if not mask.any():
        raise InputError(
            f"{path} is an empty mask: it keeps no pixel. Observed pixels must be 1; "
            "check the file, `threshold` and `invert`."
        )
    if invert is None and pixels.nside and _keeps_only_the_galaxy(mask, pixels.frame):
        raise _inverted(str(path), "it keeps the Galactic plane and removes the high latitudes")
    moved = ""
    if like is not None:
        mask, moved = _onto(mask, pixels, like, str(path))
        has_data: Any = np.isfinite(like.rows).any(axis=0)
        if (
            invert is None
            and has_data[mask].mean() < 0.05
            and has_data[~mask].sum() > 0.9 * max((~mask).sum(), 1)
        ):
            raise _inverted(str(path), "it keeps the pixels where the map has no value")
    note("mask", pixels.summary, rule, moved, f"keeps {mask.mean():.1%}", path=path)
    grid = pixels.car if like is None else like.car
    return mask.reshape(grid.shape) if grid else mask


def latitude_cut(like: SkyMap, degrees: float) -> Array:
    """Return the mask that keeps a map's pixels more than `degrees` from the Galactic plane."""
    directions = like.sphere.directions
    height = directions @ rotation(like.frame or "galactic", "galactic")[2]
    mask = np.abs(height) > (np.sin(np.radians(degrees + 1e-9)) if degrees else -1)
    assumed = "" if like.frame else "the map is taken to be in the Galactic frame"
    note("mask", f"|b| > {degrees:g} degrees", assumed, f"keeps {mask.mean():.1%}")
    return mask


def common_frame(frame: str | None, like: SkyMap, name: str) -> tuple[str, str]:
    """Return the frames of a file and its map. An unstated one is taken to be Galactic."""
    frames = (frame or "galactic", like.frame or "galactic")
    if frames[0] != frames[1] and None in (frame, like.frame):
        raise InputError(
            f"{name} is in {f'the {frame}' if frame else 'no stated'} frame (COORDSYS), and the "
            f"map in {f'the {like.frame}' if like.frame else 'no stated'} frame. Set `frame` for "
            f"{'the map' if frame else 'this file'} to galactic, ecliptic or equatorial."
        )
    return frames


def _is_named_as_a_mask(data: Columns) -> bool:
    return "MASK" in data.name.upper() or bool(data.matching(".*MASK.*"))


def _is_mask_of(field: str, data: Columns) -> bool:
    """Tell whether a part is named as the mask of T, or of P: Planck has MASK-INT and MASK-POL."""
    return bool(data.matching(_NAMES[field]) or re.fullmatch(_NAMES[field], plain(data.name)))


def _candidates(data: Columns, field: str, choice: Choice | None) -> list[int]:
    """Return the columns that may be the mask. It is clear which only if they are equal."""
    if choice is not None:
        return data.choose(choice)
    stokes = STOKES_NAMES["T"] if field == "T" else f"{STOKES_NAMES['Q']}|{STOKES_NAMES['U']}"
    named = data.matching(_NAMES[field]) or data.matching(".*MASK.*") or data.matching(stokes)
    if data.matching("NOBS") and data.matching("TEMPERATURE") and not data.matching(".*MASK.*"):
        named = []  # WMAP has put its masks in either column.
    numbers = [i for i in data.matching(UNNAMED)[:1] if len(data.names) > 1 and data.counts(i)]
    return named or [index for index in data.candidates if index not in numbers]


def _binary(weights: Array, threshold: float | None, invert: bool, name: str) -> tuple[Array, str]:
    seen = np.isfinite(weights)
    low = weights.min(where=seen, initial=0)
    high = weights.max(where=seen, initial=0)
    between = int(np.count_nonzero((weights > 1e-6) & (np.abs(weights - 1) > 1e-6)))
    if threshold is None:
        if high == 255 and np.isin(weights[seen], (0, 255)).all():
            between = 0
        elif low < -0.2 or high > 1.2:
            raise InputError(
                f"{name} does not look like a mask: its values run from {low:.4g} to {high:.4g}, "
                "not from 0 to 1. Check the path and `columns`, or set `threshold`."
            )
        if between:
            warn(
                f"{name} is apodised, with {between} weights between 0 and 1. The estimator needs "
                f"no apodisation, so weights of {THRESHOLD} or more count as observed. Set "
                "`threshold` to choose."
            )
    cut = THRESHOLD if threshold is None else threshold
    mask = ((weights >= cut) & (weights > 0)) != invert
    rule = f"cut at the threshold {cut:g}" if between else "binary"
    return mask & seen, rule + ", inverted" * invert


def _keeps_only_the_galaxy(mask: Array, frame: str | None) -> bool:
    directions = pixel_directions(16)
    kept = look_up(mask, directions @ rotation("galactic", frame or "galactic").T)
    height = np.abs(directions[:, 2])
    return bool(kept[height < 0.05].mean() > 0.8 and kept[height > 0.7].mean() < 0.25)


def _inverted(name: str, evidence: str) -> InputError:
    return InputError(
        f"{name} looks inverted: {evidence}. Set `invert: true` if 1 means masked, or "
        "`invert: false` if it is meant as it is."
    )


def _onto(mask: Array, pixels: Pixels, like: SkyMap, name: str) -> tuple[Array, str]:
    nside = pixels.nside
    own, target = common_frame(pixels.frame, like, name)
    turn = None
    steps = []
    if own != target:
        turn = rotation(target, own)
        steps.append(f"rotated from the {own} to the {target} frame")
    if pixels.car:
        if turn is not None:
            raise InputError(f"{name} is CAR, and cannot be {steps[0]}. Give it in the map's.")
        moved = onto_car(pixels, mask, like, name)
        if outside := np.isnan(moved).sum():
            steps.append(f"{outside} of the map's pixels lie outside it, and are masked")
        mask = moved == 1
    elif like.nside is None:
        mask = look_up(mask, like.sphere.directions @ rotation(target, own).T)
    elif turn is not None or like.nside != nside:
        if like.nside != nside:
            steps.append(f"regraded from Nside {nside} to {like.nside}")
        mask = average_onto(mask, like.nside, turn) >= COVERAGE
        steps.append(f"keeping pixels that are at least {COVERAGE:.0%} observed")
    if turn is not None:
        warn(f"{name} was {', '.join(steps)}, to match the map.")
    if not mask.any():
        raise InputError(f"{name} keeps none of the map's pixels. Give a mask made for this map.")
    return mask, ", ".join(steps)
