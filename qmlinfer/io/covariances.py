"""Dense noise covariances from .npy, FITS, text or raw binary files."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from .._types import Array, StrPath
from ..errors import InputError
from ..linalg import potrf
from .conventions.grids import can_nest, nested_index
from .conventions.marks import settle
from .formats.files import file_format, is_gzipped, locate, read_npy, require_room
from .formats.fits import card, open_fits
from .formats.tables import read_table
from .formats.text import is_text
from .maps import SkyMap
from .noise import microkelvin, require_microkelvin, require_same_frame, stokes_signs
from .record import note

# The copies of a matrix that reading, reordering and checking it hold at once.
_COPIES = 4


def holds_stokes_columns(path: StrPath) -> bool:
    """Tell a map with columns such as II_COV from a dense matrix."""
    if file_format(path := locate(path)) != "FITS":
        return False
    with open_fits(path) as hdus:
        names = [] if hdus[0].is_image else hdus[0].columns.names
        return any(re.fullmatch(r"(II|TT|QQ)(_?COV)?", name or "", re.I) for name in names)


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
    frequency_ghz: float | None = None,
    override_header: bool = False,
) -> tuple[Array, Array]:
    """Return the covariance in uK^2 of the map `like`, and the part of `mask` that it covers.

    The file covers the full sky or the pixels of `mask`, shape (fields, npix), field by field.
    The result is in RING order. An inverse leaves out the pixels to which it gives no weight.
    """
    path = locate(path)
    sizes = {mask.size: "every pixel"}
    sizes.setdefault(int(mask.sum()), "the pixels that the mask keeps")
    seen = mask & np.isfinite(like.maps)
    sizes.setdefault(int(seen.sum()), "the observed pixels that have a value")
    sizes.setdefault(3 * mask.shape[1], "every pixel of T, Q and U")
    matrix, header, form = _read_matrix(path, sizes, dtype)
    if len(matrix) == seen.sum():
        mask = seen

    marks = {
        "unit": (card(header, "BUNIT", "TUNIT1"), unit),
        "ordering": (card(header, "ORDERING"), ordering),
        "frame": (card(header, "COORDSYS"), frame),
        "convention": (card(header, "POLCCONV"), convention),
    }
    found = {key: settle(key, path, *pair, override_header) for key, pair in marks.items()}
    require_same_frame(found["frame"], like, path)
    if found["ordering"] is None and like.ordering == "NESTED":
        raise InputError(
            f"{path} does not state its pixel ordering, and the map is NESTED. "
            "Set the noise's own `ordering` to ring or nested."
        )
    says_inverse = found["unit"] is not None and found["unit"].power < 0
    if inverse is None and not says_inverse and re.search("inv", path.name, re.IGNORECASE):
        raise InputError(
            f"the name of {path} suggests an inverse covariance. Set `inverse` to true or false."
        )
    inverse = says_inverse if inverse is None else inverse

    rows = _rows(len(matrix), mask, fields, like, found["ordering"], path)
    if inverse:
        matrix, position = _inverted(matrix, path)
        rows = np.where(mask, position[rows], -1)
    covered = mask & (rows >= 0)
    cov = np.asarray(matrix[np.ix_(rows[covered], rows[covered])], dtype=float)
    if found["unit"] is None:
        require_microkelvin(np.diag(cov), like, path)
    scale = microkelvin(found["unit"], path, frequency_ghz) if found["unit"] else 1.0
    signs = stokes_signs(fields, found["convention"] or like.convention)
    factor = scale * np.repeat(signs, covered.sum(axis=1))
    cov *= factor
    cov *= factor[:, None]

    facts = [form, found["ordering"] or "RING (the default)", "inverse" if inverse else ""]
    note("noise covariance", *facts, f"unit {found['unit'] or 'uK (the default)'}", path=path)
    return cov, covered


def _read_matrix(path: Path, sizes: dict[int, str], dtype: str | None) -> tuple[Array, Any, str]:
    """Return a matrix whose side is one of `sizes`, its header, and a note on its form."""
    header: Any = {}
    form = file_format(path)
    if form == "npy":
        values = read_npy(path)
    elif form == "FITS":
        with open_fits(path) as hdus:
            header = hdus[0].header
            require_room(path, _COPIES * hdus[0].size)
            values = np.array(hdus[0].data if hdus[0].is_image else hdus[0].data.field(0), float)
    elif form == "other" and is_text(path):
        values, form = read_table(path).values.T, "text"
    else:
        values, form = _read_raw(path, sizes, dtype)
    side = math.isqrt(values.size)
    square = values.shape == (side, side) or (values.squeeze().ndim == 1 and side**2 == values.size)
    if not square or side not in sizes:
        raise _wrong_size(path, f"shape {values.shape}", sizes)
    require_room(path, _COPIES * 8 * values.size)
    return values.reshape(side, side), header, f"{form}, {side} x {side}, over {sizes[side]}"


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
    size, readings = path.stat().st_size, []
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
    held = "TQU" if side == 3 * npix else fields
    rows = npix * np.array([held.index(field) for field in fields])[:, None] + pixel
    if side != len(held) * npix:
        rows = np.where(mask, np.searchsorted(np.sort(rows[mask]), rows), 0)
    return rows


def _inverted(weight: Array, path: Path) -> tuple[Array, Array]:
    """Invert over the rows that have weight; also return where each row went, or -1."""
    # The whole matrix is inverted before it is cut, which marginalises over the masked pixels.
    seen = np.diagonal(weight) != 0
    weight = np.asarray(weight[np.ix_(seen, seen)], dtype=float)
    scale = np.sqrt(np.abs(np.diag(weight)))
    if not seen.any() or not (np.abs(weight - weight.T) <= 1e-5 * np.outer(scale, scale)).all():
        raise InputError(
            f"the inverse covariance {path} is empty, not finite or not symmetric. Correct it."
        )
    factor, failed = potrf(np.add(weight, weight.T, order="F") / 2)
    if failed:
        raise InputError(
            f"the inverse covariance {path} is not positive definite. If modes were projected "
            "out of it, give the covariance before that, and the modes as `templates`."
        )
    cov = scipy.linalg.cho_solve((factor, True), np.eye(len(weight)), overwrite_b=True)
    return cov, np.where(seen, np.cumsum(seen) - 1, -1)
