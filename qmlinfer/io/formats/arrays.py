"""NumPy's .npy files and .npz archives. Nothing is unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse

from ..._types import Array
from ...errors import InputError
from .files import file_format, require_room
from .fits import card
from .parts import Hdu, Part, Stored, chosen_part

_DAMAGE = (OSError, ValueError, EOFError, OverflowError, SyntaxError, TokenError)
_ZIP_DAMAGE = (*_DAMAGE, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError)
# An array that says which multipole or pixel each value of the others belongs to.
_AXIS = re.compile(r"l|ls|ell?s?|multipoles?|i?pix|pixels?", re.IGNORECASE)
_KEYWORDS = {"UNIT": "BUNIT", "UNITS": "BUNIT", "FRAME": "COORDSYS", "CONVENTION": "POLCCONV"}


def npy_part(path: Path) -> Part:
    """Return the array of a .npy file, or the columns of one that has named fields."""
    try:
        # Mapping it checks the header's shape against the file's size, and allocates nothing.
        array = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except _DAMAGE as error:
        raise InputError(
            f"{path} is truncated, gzipped, or not an array of numbers ({error}). "
            "Write it again with numpy.save."
        ) from error
    require_room(path, 8 * array.size)
    arrays = _stored(path, "", array.shape, array.dtype, lambda: array)
    if all(stored.flaw for stored in arrays):
        raise InputError(str(arrays[0].flaw))
    return Part(path=path, format="npy", arrays=arrays)


def npz_parts(path: Path, hdu: Hdu | None) -> list[Part]:
    """Return the parts of a .npz archive, or the one that `hdu` chooses.

    Single values, such as ``nside``, are its header. Unless `hdu` chooses one of them, vectors of
    one length are the columns of a table. A vector such as ``ell`` goes with every array it fits.
    """
    members = npz_members(path)
    header = _header(path, members)
    unit = card(header, "BUNIT")
    parts = []
    for number, (name, (shape, dtype)) in enumerate(members.items()):
        if shape:
            load = cache(partial(npz_array, path, name))
            arrays = _stored(path, name, shape, dtype, load, unit)
            parts.append(
                Part(
                    path=path, format="npz", arrays=arrays, number=number, name=name, header=header
                )
            )
    if not parts:
        raise InputError(f"{path} holds no array. Write it again with numpy.savez.")
    axes = [part.arrays[0] for part in parts if _is_vector(part) and _AXIS.fullmatch(part.name)]
    if hdu is not None:
        parts = [chosen_part(parts, hdu)]
    else:
        usable = [part for part in parts if not all(stored.flaw for stored in part.arrays)]
        parts = _tables([part for part in usable if part.arrays[0] not in axes] or parts)
    for part in parts:
        shape = part.arrays[0].shape
        part.arrays.extend([a for a in axes if a.shape[0] == max(shape) and a not in part.arrays])
    return parts


def npz_members(path: Path) -> dict[str, tuple[tuple[int, ...], Any]]:
    """Return the shape and type of each array in an archive, without reading the arrays."""
    members = {}
    with _open_zip(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                formats = np.lib.format
                read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
                shape, _, dtype = read(file)
            if not dtype.hasobject and math.prod(shape) * dtype.itemsize > entry.file_size:
                raise ValueError(f"{entry.filename} is shorter than its header says")
            members[entry.filename.removesuffix(".npy")] = (shape, dtype)
    return members


def npz_array(path: Path, name: str) -> Array:
    """Return one array of an archive whose `npz_members` have been checked."""
    with _open_zip(path) as archive:
        require_room(path, 3 * archive.getinfo(f"{name}.npy").file_size)
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def is_sparse(path: Path) -> bool:
    """Tell whether ``scipy.sparse.save_npz`` wrote a file."""
    return file_format(path) == "npz" and {"format", "shape", "data"} <= npz_members(path).keys()


def read_sparse(path: Path) -> Any:
    """Return the matrix that ``scipy.sparse.save_npz`` wrote, with its indices checked."""
    shape, dtype = npz_members(path)["data"]
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {dtype}. Save a matrix of real numbers.")
    # Values and indices, as read, in double precision, and reordered by rows and by columns.
    require_room(path, 48 * math.prod(shape))
    try:
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (*_ZIP_DAMAGE, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a sound sparse matrix ({error}). Copy it again, or write it with "
            "scipy.sparse.save_npz."
        ) from error
    return matrix


@contextmanager
def _open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise InputError(
                    f"{path} is a zip archive (.xlsx or .zip), and not NumPy's .npz. Give a FITS "
                    "file, a NumPy file or a text table."
                )
            yield archive
    except InputError:
        raise
    except _ZIP_DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def _stored(
    path: Path, name: str, shape: tuple[int, ...], dtype: Any, load: Any, unit: str | None = None
) -> list[Stored]:
    """Return an array, or each of its named fields."""
    if dtype.names and not dtype.hasobject:
        return [
            stored
            for key in dtype.names
            for stored in _stored(
                path, key, shape + dtype[key].shape, dtype[key].base, lambda k=key: load()[k], unit
            )
        ]
    flaw = None
    if dtype.kind not in "biuf" or not math.prod(shape):
        flaw = (
            f"{f'{name} in ' if name else ''}{path} holds {math.prod(shape)} values of type "
            f"{dtype}. Save a plain array of real numbers."
        )
    return [Stored(name, unit, shape, load, flaw)]


def _header(path: Path, members: dict[str, Any]) -> dict[str, Any]:
    header = {}
    for name, (shape, dtype) in members.items():
        if not shape and dtype.kind in "biufSU":
            value = npz_array(path, name).item()
            text = value.decode(errors="replace") if isinstance(value, bytes) else value
            header[_KEYWORDS.get(name.upper(), name.upper())] = text
    if isinstance(nest := header.get("NEST", header.get("NESTED")), int):
        header.setdefault("ORDERING", "NESTED" if nest else "RING")
    return header


def _is_vector(part: Part) -> bool:
    return len(part.arrays) == 1 and len(part.arrays[0].shape) == 1


def _tables(parts: list[Part]) -> list[Part]:
    """Join the vectors of each length into one part."""
    groups: dict[Any, list[Part]] = {}
    for part in parts:
        groups.setdefault(part.arrays[0].shape if _is_vector(part) else part.name, []).append(part)
    return [
        Part(
            path=group[0].path,
            format="npz",
            arrays=[stored for part in group for stored in part.arrays],
            number=group[0].number if len(group) == 1 else None,
            name=", ".join(part.name for part in group),
            header=group[0].header,
        )
        for group in groups.values()
    ]
