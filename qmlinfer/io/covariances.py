"""Dense noise covariances from NumPy, FITS, text or raw binary files."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._types import Array, StrPath
from ..errors import InputError
from .conventions.grids import can_nest, nested_index, smoother_ordering
from .conventions.marks import settle
from .conventions.pixels import stated_nside
from .conventions.stokes import stokes_signs
from .conventions.units import Band, Unit
from .conventions.weights import invert
from .formats.columns import as_columns, open_parts
from .formats.files import file_format, is_gzipped, locate, require_room
from .formats.fits import CONVENTION_KEYS, FRAME_KEYS, card
from .formats.parts import Hdu, Part, Stored, chosen_part, only_part
from .formats.text import is_text
from .noise import microkelvin, require_microkelvin, require_same_frame
from .record import note
from .skymap import SkyMap

# The copies of a matrix that reading, reordering and checking it hold at once.
_COPIES = 4


class DenseCovariance(NamedTuple):
    """Noise in uK^2 over `mask`, and maps of the `modes` in which it is infinite."""

    values: Array
    mask: Array
    modes: Array


def holds_stokes_columns(path: StrPath, hdu: Hdu | None = None) -> bool:
    """Tell a map with columns such as II_COV from a dense matrix."""
    if file_format(path := locate(path)) not in ("FITS", "npz"):
        return False
    with open_parts(path, hdu) as parts:
        return any(as_columns(part).matching("(II|TT|QQ)(COV)?") for part in parts)


def read_covariance(
    path: StrPath,
    like: SkyMap,
    mask: Array,
    fields: str,
    *,
    inverse: bool | None = None,
    dtype: str | None = None,
    unit: str | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    convention: str | None = None,
    frequency_ghz: float | Band | None = None,
    override_header: bool = False,
    hdu: Hdu | None = None,
) -> DenseCovariance:
    """Return the covariance in uK^2 of the map `like`, and the part of `mask` that it covers.

    The file covers the full sky or the pixels of `mask`, shape (fields, npix), field by field.
    The result is in RING order. An inverse leaves out the pixels to which it gives no weight, and
    any other modes without weight are returned, shape (n, fields, npix), to be removed.
    """
    path = locate(path)
    sizes = {mask.size: "every pixel"}
    sizes.setdefault(int(mask.sum()), "the pixels that the mask keeps")
    seen = mask & np.isfinite(like.maps)
    sizes.setdefault(int(seen.sum()), "the observed pixels that have a value")
    sizes.setdefault(3 * mask.shape[1], "every pixel of T, Q and U")
    matrix, part, form = _read_matrix(path, hdu, sizes, dtype, like.nside)
    header = part.header
    if len(matrix) == seen.sum():
        mask = seen

    marks = {
        "unit": (part.arrays[0].unit, unit),
        "ordering": (card(header, "ORDERING"), ordering),
        "frame": (card(header, *FRAME_KEYS), frame),
        "convention": (card(header, *CONVENTION_KEYS), convention),
    }
    found = {key: settle(key, path, *pair, override_header) for key, pair in marks.items()}
    require_same_frame(found["frame"], like, path)
    if found["ordering"] is None:
        _require_ring(matrix, like, path)
    inverse = _is_inverse(part, found["unit"], inverse, override_header)

    rows = _rows(len(matrix), mask, fields, like, found["ordering"], path)
    if inverse:
        # The whole matrix is inverted before it is cut, which marginalises over the masked pixels.
        whole = invert(matrix, path)
        covered = mask & whole.seen[rows]
        cov, null = whole.cut(rows[covered], _monopole_and_dipole(like, fields)[:, covered])
    else:
        covered = mask
        cov = np.asarray(matrix[np.ix_(rows[mask], rows[mask])], dtype=float)
        null = np.empty((0, len(cov)))
    if found["unit"] is None:
        require_microkelvin(np.diag(cov), like, path)
    scale = microkelvin(found["unit"], path, frequency_ghz) if found["unit"] else 1.0
    signs = stokes_signs(fields, found["convention"] or like.convention)
    factor = scale * np.repeat(signs, covered.sum(axis=1))
    cov *= factor
    cov *= factor[:, None]
    modes = np.zeros((len(null), *mask.shape))
    modes[:, covered] = null * factor

    facts = [part.title and f"hdu {part.title}", form, found["ordering"] or "RING (the default)"]
    facts.append("inverse" if inverse else "")
    facts.append(f"{len(modes)} modes without weight are removed" if len(modes) else "")
    note("noise covariance", *facts, f"unit {found['unit'] or 'uK (the default)'}", path=path)
    return DenseCovariance(cov, covered, modes)


def _require_ring(matrix: Array, like: SkyMap, path: Path) -> None:
    """Refuse a matrix that does not state its ordering, if there is a reason to doubt RING."""
    npix = np.shape(like.maps)[-1]
    is_whole = like.nside is not None and len(matrix) % npix == 0
    looks = smoother_ordering(np.diagonal(matrix)[:npix].astype(float)) if is_whole else None
    if "NESTED" in (like.ordering, looks):
        reason = "the map is" if like.ordering == "NESTED" else "its diagonal looks"
        raise InputError(
            f"{path} does not state its pixel ordering, and {reason} NESTED. "
            "Set the noise's own `ordering` to ring or nested."
        )


def _is_inverse(part: Part, unit: Unit | None, given: bool | None, override_header: bool) -> bool:
    stated = unit is not None and unit.power < 0
    if stated and given is False and not override_header:
        raise InputError(
            f"{part.path} is in {unit}, which conflicts with `inverse: false`. Remove `inverse`, "
            "or set `override_header: true` if the unit is wrong."
        )
    if given is not None:
        return given
    names = f"{part.path.name} {part.name} {part.arrays[0].name}"
    remarks = str(part.header.get("COMMENT", "")) + part.text
    if not stated and (re.search("(?i)inv", names) or re.search("(?i)inverse", remarks)):
        raise InputError(
            f"the name or header of {part.path} suggests an inverse covariance. Set `inverse` to "
            "true or false."
        )
    return stated


def _monopole_and_dipole(like: SkyMap, fields: str) -> Array:
    """Return the four modes of T that are usually removed, shape (4, fields, npix)."""
    directions = like.sphere.directions
    assert directions is not None
    modes = np.vstack([np.ones(len(directions)), directions.T])
    return modes[:, None] * np.array([field == "T" for field in fields])[:, None]


def _read_matrix(
    path: Path, hdu: Hdu | None, sizes: dict[int, str], dtype: str | None, nside: int | None
) -> tuple[Array, Part, str]:
    """Return a matrix whose side is one of `sizes`, its part of the file, and a note on it."""
    if file_format(path) == "other" and not is_text(path):
        values, form = _read_raw(path, sizes, dtype)
        part = Part(path=path, format=form, arrays=[Stored("", None, values.shape, values.view)])
        part = part if hdu is None else chosen_part([part], hdu)
    else:
        with open_parts(path, hdu) as parts:
            part = only_part(
                parts, lambda part: math.prod(part.arrays[0].shape) in np.square([*sizes])
            )
            values = matrix_of(part)
        form = part.format
    if (stated := stated_nside(part)) and nside:
        if stated != nside:
            raise InputError(
                f"the covariance {path} has NSIDE = {stated}, and the map Nside {nside}. Give the "
                "two at one resolution."
            )
        sizes = {48 * nside**2: "every pixel of T, Q, U and WMAP's spurious signal"} | sizes
    side = math.isqrt(values.size)
    square = values.shape == (side, side) or (values.squeeze().ndim == 1 and side**2 == values.size)
    if not square or side not in sizes:
        raise _wrong_size(path, f"shape {values.shape}", sizes)
    require_room(path, _COPIES * 8 * values.size)
    return values.reshape(side, side), part, f"{form}, {side} x {side}, over {sizes[side]}"


def matrix_of(part: Part) -> Array:
    """Return the one array of a part, or the matrix whose columns its arrays are."""
    for stored in part.arrays:
        if stored.flaw:
            raise InputError(stored.flaw)
    require_room(part.path, 8 * sum(math.prod(stored.shape) for stored in part.arrays))
    if part.format == "text":
        return np.transpose([stored.load() for stored in part.arrays])
    if len(part.arrays) > 1 and (part.format != "npz" or part.number is None):
        raise InputError(
            f"{part.path} has the columns {as_columns(part).listing}, and is not one matrix. "
            "Check the path and `hdu`."
        )
    return part.arrays[0].load()


def _wrong_size(path: Path, found: str, sizes: dict[int, str]) -> InputError:
    wanted = ", or ".join(f"{side} for {what}" for side, what in sizes.items())
    return InputError(
        f"the covariance {path} has {found}, but must be square, of side {wanted}. "
        "Check `fields`, the Nside, and that `mask` is the one it was cut with."
    )


def _read_raw(path: Path, sizes: dict[int, str], dtype: str | None) -> tuple[Array, str]:
    """Read bare numbers, or Fortran records: the size gives the layout, the diagonal the type."""
    if is_gzipped(path):
        raise InputError(f"{path} is gzipped raw binary. Unpack it first.")
    size = path.stat().st_size
    readings = []
    for code in [dtype] if dtype else ["<f8", ">f8", "<f4", ">f4"]:
        width = np.dtype(code).itemsize
        for side in sizes:
            # (bytes before the first number, between rows): bare, one record, a record a row.
            for start, gap in ((0, 0), (4, 0), (4, 8)):
                if size == side * (side * width + gap) + 2 * start - gap:
                    buffer = np.memmap(path, mode="r")
                    strides = (side * width + gap, width)
                    matrix = np.ndarray((side, side), code, buffer, start, strides)
                    readings.append((matrix, f"raw binary {code}"))
    if not readings:
        raise _wrong_size(path, f"{size} bytes", sizes)
    likely = [reading for reading in readings if dtype or _is_plausible(reading[0])]
    if len(likely) != 1:
        raise InputError(
            f"cannot tell the byte order of {path} from its values. Set `dtype` to '<f8', '>f8', "
            "'<f4' or '>f4'."
        )
    return likely[0]


def _is_plausible(matrix: Array) -> bool:
    """Tell whether the diagonal could be a variance: swapped bytes give wild exponents."""
    with np.errstate(invalid="ignore"):
        diagonal = np.diagonal(matrix).astype(float)
    seen = diagonal[(diagonal != 0) & ~np.isnan(diagonal)]
    return bool(seen.size and np.mean((seen > 1e-25) & (seen < 1e25)) > 0.9)


def _rows(
    side: int, mask: Array, fields: str, like: SkyMap, order: str | None, path: Path
) -> Array:
    """Return the matrix's row for each value of the maps, shape (fields, npix)."""
    npix = mask.shape[1]
    pixel = np.arange(npix)
    if order == "NESTED":
        if like.nside is None or not can_nest(like.nside):
            raise InputError(f"{path} cannot be NESTED for this map. Set `ordering: ring`.")
        pixel = nested_index(like.nside)
    held = {3 * npix: "TQU", 4 * npix: "TQUS"}.get(side, fields)
    rows = npix * np.array([held.index(field) for field in fields])[:, None] + pixel
    if side != len(held) * npix:
        rows = np.where(mask, np.searchsorted(np.sort(rows[mask]), rows), 0)
    return rows
