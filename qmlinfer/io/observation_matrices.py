"""Observation matrices, which say what a map-maker's filters do to the sky."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array, StrPath
from ..errors import InputError, warn
from ..sky.spectra import HARMONIC_FIELDS
from .conventions.grids import can_nest, nested_index, smoother_ordering
from .conventions.marks import settle
from .conventions.pixels import stated_nside
from .conventions.stokes import stokes_signs
from .covariances import matrix_of
from .formats.arrays import is_sparse, read_sparse
from .formats.columns import open_parts
from .formats.files import locate, require_room
from .formats.fits import CONVENTION_KEYS, card
from .formats.parts import Hdu, only_part
from .record import note

# A leak between fields that is below this is the rounding of single precision.
_NO_LEAK = 1e-6


def read_observation_matrix(
    path: StrPath,
    *,
    nside: int | None = None,
    npix: int | None = None,
    fields: str,
    ordering: str | None = None,
    convention: str | None = None,
    override_header: bool = False,
    hdu: Hdu | None = None,
) -> Any:
    """Read the matrix that takes the sky to a filtered map.

    The file covers the whole sky: T, then Q, then U, or only T, or only Q and U. It is sparse, as
    ``scipy.sparse.save_npz`` and TOAST write it, or a dense NumPy or FITS array.

    Parameters
    ----------
    nside, fields
        Those of the map. The block of `fields` is taken from a matrix that has all three.
    npix
        In place of `nside`, the number of pixels of a CAR map, which run row by row.
    ordering
        "ring" or "nested". It must be given unless the file states it, as TOAST's do not.
    convention
        "COSMO", the default, or "IAU".
    override_header, hdu
        As for `read_map`.

    Returns
    -------
    A CSR array if the file is sparse, or else a dense one: float64, RING order and COSMO.
    """
    if fields not in HARMONIC_FIELDS:
        raise InputError(f"`fields` must be T, QU or TQU, not {fields!r}.")
    if (nside is None) == (npix is None) or (npix and ordering):
        raise InputError("give `nside` for a HEALPix map; or else `npix`, and no `ordering`.")
    npix = npix or 12 * (nside or 0) ** 2
    path = locate(path)
    matrix, header = _read(path, hdu, nside)
    held = _fields_held(matrix.shape, nside, npix, fields, path)
    order = settle("ordering", path, card(header, "ORDERING"), ordering, override_header)
    signs = settle("convention", path, card(header, *CONVENTION_KEYS), convention, override_header)
    if nside and order is None:
        raise InputError(
            f"{path} does not state its pixel ordering. Set `ordering` to ring or nested; TOAST's "
            "is that of its pixels, usually nested."
        )
    if nside and order == "NESTED" and not can_nest(nside):
        raise InputError(f"{path} cannot be NESTED at Nside {nside}. Set `ordering: ring`.")

    sparse = scipy.sparse.issparse(matrix)
    matrix = scipy.sparse.csr_array(matrix, dtype=float) if sparse else matrix
    if not np.isfinite(matrix.data if sparse else matrix).all():
        raise InputError(f"{path} has values that are not finite. Correct the file.")
    pixels = nested_index(nside) if nside and order == "NESTED" else np.arange(npix)
    kept = np.concatenate([npix * held.index(field) + pixels for field in fields])
    rows = matrix[kept]
    block = rows[:, kept].astype(float, copy=False)
    if not _norm(block):
        raise InputError(f"{path} is zero in the block of {fields}. Check the path and `fields`.")
    _check_leak(rows, block, kept, held.replace(fields, ""), path)
    looks = nside and smoother_ordering(matrix.diagonal()[kept.min() :][:npix].astype(float))
    if looks and looks != order:
        warn(f"{path} is read as {order}, but its diagonal looks {looks}. Check `ordering`.")

    form = f"sparse, {block.nnz} values" if sparse else "dense"
    part = f"the {fields} block of {held}" if held != fields else fields
    sign = f"{signs or 'COSMO (the default)'} convention" if "U" in fields else ""
    note(
        "observation matrix",
        form,
        part,
        f"Nside {nside}; {order}" if nside else "",
        sign,
        path=path,
    )
    return _with_signs(block, np.repeat(stokes_signs(fields, signs or "COSMO"), npix))


def _read(path: Path, hdu: Hdu | None, nside: int | None) -> tuple[Any, Any]:
    """Return the matrix as the file has it, and its header."""
    if is_sparse(path):
        if hdu is not None:
            raise InputError(f"{path} is one sparse matrix, so has no `hdu: {hdu}`. Remove `hdu`.")
        return read_sparse(path), {}
    with open_parts(path, hdu) as parts:
        part = only_part(parts, lambda part: len(part.arrays[0].shape) == 2)
        if (stated := stated_nside(part)) not in (None, nside):
            raise InputError(
                f"{path} has NSIDE = {stated}, and the map Nside {nside}. Give the two at one "
                "resolution."
            )
        require_room(path, 24 * math.prod(part.arrays[0].shape))
        return matrix_of(part), part.header


def _fields_held(
    shape: tuple[int, ...], nside: int | None, npix: int, fields: str, path: Path
) -> str:
    for held in (fields, "TQU"):
        if shape == (len(held) * npix,) * 2:
            return held
    sides = " or ".join(f"{len(held) * npix} for {held}" for held in dict.fromkeys((fields, "TQU")))
    size = f"at Nside {nside}" if nside else f"for {npix} pixels"
    raise InputError(
        f"{path} has shape {shape}, but {size} must be square, of side {sides}. It must cover "
        "every pixel of the map, observed or not."
    )


def _check_leak(rows: Any, block: Any, kept: Array, others: str, path: Path) -> None:
    """Warn if the fields that are left out reach those that are kept."""
    if not others:
        return
    leak = _norm(rows[:, np.setdiff1d(np.arange(rows.shape[1]), kept)]) / _norm(block)
    if leak > _NO_LEAK:
        warn(
            f"{path} leaks {others} into the other fields, at {leak:.2g} of their own response, "
            "and the block taken from it leaves that out. Use `fields: TQU`, unless the leak has "
            "been taken off the map."
        )


def _norm(matrix: Any) -> float:
    return float(np.linalg.norm(matrix.data if scipy.sparse.issparse(matrix) else matrix))


def _with_signs(matrix: Any, signs: Array) -> Any:
    """Return diag(signs) matrix diag(signs), in place."""
    if scipy.sparse.issparse(matrix):
        matrix.sum_duplicates()
        if (signs < 0).any():
            matrix.data *= np.repeat(signs, np.diff(matrix.indptr)) * signs[matrix.indices]
    else:
        matrix *= signs
        matrix *= signs[:, None]
    return matrix
