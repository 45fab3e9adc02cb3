"""Noise maps: rms, variance, its inverse, hits, and the covariance of I, Q and U in each pixel."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Unpack

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError, warn
from .conventions.grids import average_onto
from .conventions.pixels import data_columns
from .conventions.stokes import column_unit, read_convention, stokes_signs
from .conventions.terms import WORDS, Kind, named_terms, noise_columns, noise_part
from .conventions.units import Band, Unit
from .formats.columns import Columns, open_columns
from .formats.files import locate
from .masks import common_frame
from .record import note
from .skymap import FileOptions, SkyMap, onto_car, read_beside

#: A map for each pair of fields.
Terms = dict[tuple[int, int], Array]

# Relative to a pixel's largest weight, one that single precision cannot tell from zero.
_LEAST_WEIGHT = 1e-6


def read_noise_map(
    path: StrPath,
    kind: Kind,
    like: SkyMap,
    mask: Array,
    fields: str,
    *,
    sigma0: Array | None = None,
    scaled: bool = False,
    unit: str | None = None,
    convention: str | None = None,
    frequency_ghz: float | Band | None = None,
    **options: Unpack[FileOptions],
) -> Array:
    """Return the noise of the map `like` in uK^2, with NaN where there is no data.

    The shape is (fields, npix), or (fields, fields, npix) if the file has terms such as QU_COV,
    or weights such as WMAP's QU among its hits.
    Values outside `mask`, shape (fields, npix), are not judged.
    `sigma0` is in uK, for each field. `scaled` says that the caller sets the fields' levels.
    """
    path = locate(path)
    if like.directions is not None:
        raise InputError(f"{path} cannot serve a table of directions. Give it a sigma column.")
    columns = options.get("columns")
    override_header = options.get("override_header", False)
    with open_columns(path, options.get("hdu")) as tables:
        source = noise_part(tables, kind, fields, columns)
        data = data_columns(source)
        # A matrix of weights is inverted before it is cut, as the map-maker solved for all three.
        is_matrix = kind == "ivar" and columns is None and len(named_terms(data, kind, "TQU")) > 3
        held = "TQU" if is_matrix else fields
        chosen = noise_columns(data, kind, held, columns)
        indices = list(chosen.values())
        pixels = read_beside(source, indices, like, options)
        has_signs = len(chosen) > len(held)
        convention = read_convention(source, convention, override_header) if has_signs else None
    require_same_frame(pixels.frame, like, path)
    planes = onto_car(pixels, pixels.values, like, path) if like.car else pixels.values

    terms = dict(zip(chosen, planes, strict=True))
    for a, field in enumerate(fields):
        _require_positive(terms[held.index(field), held.index(field)], mask[a], kind, like, path)
    if kind == "hits":
        assert sigma0 is not None
        terms = {(a, b): sigma0[a] * sigma0[b] * term for (a, b), term in _inverted(terms).items()}
        scale = f"sigma0 {sigma0} uK"
    else:
        units = {key: _unit(data, i, kind, unit, override_header) for key, i in chosen.items()}
        terms = _in_microkelvin(terms, units, kind, like, path, frequency_ghz)
        scale = f"unit {', '.join(sorted({str(u or 'uK (the default)') for u in units.values()}))}"
    if kind == "ivar" and fields == "TQU" and len(set(indices)) == 1 and not scaled:
        warn(
            f"{path} has one inverse variance, which serves T, Q and U alike. If Q and U have "
            "twice the variance of T, as is usual, set `scale: [1, 1.4142]`; if not, `scale: 1`."
        )

    regraded = ""
    if like.nside and pixels.nside and like.nside != pixels.nside:
        terms = _regraded(terms, pixels.nside, like, path)
        regraded = f"regraded to Nside {like.nside}"
    note(f"noise {kind}", pixels.summary, scale, regraded, path=path)

    own = [held.index(field) for field in fields]
    if not any(a != b and a in own and b in own for a, b in terms):
        return np.stack([terms[a, a] for a in own])
    cov = np.zeros((len(held), len(held), mask.shape[1]))
    signs = stokes_signs(held, convention or like.convention)
    for (a, b), term in terms.items():
        cov[a, b] = cov[b, a] = signs[a] * signs[b] * term
    return cov[np.ix_(own, own)]


def require_same_frame(frame: str | None, like: SkyMap, path: Path) -> None:
    """Refuse a file, other than a mask, that is in another frame than its map."""
    own, target = common_frame(frame, like, str(path))
    if own != target:
        raise InputError(
            f"{path} is in the {own} frame and the map in the {target} frame. Give one in the "
            "map's frame, or set `frame` and `override_header: true` if its header is wrong."
        )


def microkelvin(unit: Unit, path: Path, frequency_ghz: float | Band | None) -> float:
    """Return the uK in a file's unit."""
    try:
        return unit.in_microkelvin(frequency_ghz)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_microkelvin(variance: Array, like: SkyMap, path: Path) -> None:
    """Refuse noise with no unit if the map's own unit is as likely as the default, uK."""
    if like.scale == 1 or not (seen := variance[variance > 0]).size:
        return
    if np.sqrt(np.median(seen)) * like.scale < 3 * np.nanquantile(np.abs(like.maps), 0.75):
        raise InputError(
            f"{path} does not state its unit, and the map is not in uK. Set the noise's own "
            "`unit` to K, mK or uK."
        )


def _require_positive(values: Array, mask: Array, kind: Kind, like: SkyMap, path: Path) -> None:
    negative = mask & (average_onto(values < 0, like.nside) > 0 if like.nside else values < 0)
    if negative.any():
        raise InputError(
            f"{path} has negative {kind} in {negative.sum()} observed pixels, the first being "
            f"{'RING ' * bool(like.nside)}pixel {negative.argmax()}. Check `columns`, or mask them."
        )


def _unit(data: Columns, index: int, kind: Kind, given: str | None, override: bool) -> Unit | None:
    found = column_unit(data, index, given, override)
    # `unit` confirms a doubtful power, but does not turn a weight into a variance.
    if found and (not given or found.power < 0):
        _check_power(found, kind, data, index)
    return found


def _in_microkelvin(
    terms: Terms,
    units: dict[tuple[int, int], Unit | None],
    kind: Kind,
    like: SkyMap,
    path: Path,
    band: float | Band | None,
) -> Terms:
    """Return the covariances in uK^2 that a file's rms, variances or inverse variances give."""
    scales = {key: microkelvin(u, path, band) ** 2 if u else 1.0 for key, u in units.items()}
    if kind == "ivar":
        coupled = [(a, b) for (a, b), term in terms.items() if a == b or np.nan_to_num(term).any()]
        terms = _inverted({key: terms[key] / scales[key] for key in coupled})
    else:
        terms = {key: scales[key] * (t**2 if kind == "rms" else t) for key, t in terms.items()}
    for (a, b), term in terms.items():
        if a == b and units[a, b] is None:
            require_microkelvin(term, like, path)
    return terms


def _regraded(terms: Terms, nside: int, like: SkyMap, path: Path) -> Terms:
    assert like.nside is not None
    ratio = like.nside / nside
    if np.any(like.maps):
        warn(
            f"{path} has Nside {nside} and the map Nside {like.nside}. It is taken as white noise "
            f"in its own pixels, so the rms is multiplied by {ratio:g}. If it was only resampled, "
            "give it at the map's Nside."
        )
    return {key: average_onto(term, like.nside) * ratio**2 for key, term in terms.items()}


def _check_power(unit: Unit, kind: Kind, data: Columns, index: int) -> None:
    if kind == "ivar":
        if unit.power != -2:
            raise InputError(
                f"column {data.label(index)} of {data.path} is in {unit}, which is not the unit "
                "of an inverse variance. Check the path, or set `unit` to confirm it."
            )
        return
    if unit.power < 0:
        raise InputError(
            f"column {data.label(index)} of {data.path} is in {unit}, so it is a weight and no "
            f"{kind}. Give it as `ivar`."
        )
    power = 1 if kind == "rms" else 2
    if unit.power != power and not (
        unit.power > 0 and index in data.matching(f".*{WORDS[kind]}.*")
    ):
        raise InputError(
            f"column {data.label(index)} of {data.path} is in {unit}, which is not the unit of "
            f"{'an' if kind == 'rms' else 'a'} {kind}. Choose between `rms` and `variance`, or "
            "set `unit` to confirm it."
        )


def _inverted(weights: Terms) -> Terms:
    """Invert the matrix of weights in each pixel. One that is singular gives NaN: no data."""
    count = max(a for a, _ in weights) + 1
    coupled = sorted({field for a, b in weights if a != b for field in (a, b)})
    terms = {
        (a, a): 1 / np.where(weights[a, a] > 0, weights[a, a], np.nan)
        for a in range(count)
        if a not in coupled
    }
    if coupled:
        zero = np.zeros_like(weights[0, 0])
        rows = [[weights.get((min(a, b), max(a, b)), zero) for b in coupled] for a in coupled]
        blocks: Array = np.nan_to_num(np.transpose(rows))
        spectrum = np.linalg.eigvalsh(blocks)
        seen = spectrum[:, 0] > _LEAST_WEIGHT * np.abs(spectrum[:, -1])
        blocks[seen] = np.linalg.inv(blocks[seen])
        blocks[~seen] = np.nan
        for (i, a), (j, b) in combinations_with_replacement(enumerate(coupled), 2):
            terms[a, b] = blocks[:, i, j]
    return terms
