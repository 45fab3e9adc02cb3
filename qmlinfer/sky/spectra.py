"""Names, order and matrix form of the angular power spectra."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from ..errors import InputError

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")

#: The harmonic fields that each set of Stokes maps measures.
HARMONIC_FIELDS = {"T": "T", "QU": "EB", "TQU": "TEB"}


def spectra_of(fields: str) -> tuple[str, ...]:
    """Return the spectra of harmonic `fields` ("T", "EB" or "TEB"), in their standard order."""
    return tuple(name for name in SPECTRA if set(name) <= set(fields))


def dl_factor(ell: ArrayLike) -> Array:
    """Return l (l + 1) / 2 pi, which turns C_l into D_l."""
    ell = np.asarray(ell, dtype=float)
    return ell * (ell + 1) / (2 * np.pi)


def stack_spectra(spectra: Spectra, names: Sequence[str], lmax: int) -> Array:
    """Return the named spectra as one array of shape (..., len(names), lmax + 1)."""
    if not isinstance(spectra, Mapping):
        raise InputError(
            f"spectra must be a mapping such as {{'TT': cl}}, not a {type(spectra).__name__}."
        )
    if unknown := [name for name in spectra if name not in SPECTRA]:
        raise InputError(f"unknown spectrum {unknown[0]!r}: the names are {', '.join(SPECTRA)}.")
    given = {name: np.atleast_1d(spectra[name]) for name in names if name in spectra}
    batch = np.broadcast_shapes(*(cl.shape[:-1] for cl in given.values()))
    stacked = np.zeros((*batch, len(names), lmax + 1))
    for name, cl in given.items():
        if cl.shape[-1] <= lmax:
            raise InputError(
                f"the {name} spectrum ends at l = {cl.shape[-1] - 1}, but is needed up to "
                f"lmax_signal = {lmax}. Give a longer one, from l = 0, or lower lmax_signal."
            )
        stacked[..., names.index(name), :] = cl[..., : lmax + 1]
    return stacked


def spectrum_basis(fields: str) -> Array:
    """Return dS/dC for each spectrum, shape (spectra, fields, fields); TE fills both blocks."""
    basis = np.zeros((len(spectra_of(fields)), len(fields), len(fields)))
    for matrix, name in zip(basis, spectra_of(fields), strict=True):
        a, b = (fields.index(field) for field in name)
        matrix[a, b] = matrix[b, a] = 1
    return basis


def cov_from_spectra(spectra: Spectra, fields: str, lmax: int, t_lmin: int = 0) -> Array:
    """Return the covariance of the fields at each multipole, shape (lmax + 1, fields, fields).

    Polarisation below l = 2, and temperature below `t_lmin`, are set to zero. Spectra that are
    not those of any sky are refused.
    """
    names = spectra_of(fields)
    stacked = stack_spectra(spectra, names, lmax)
    if stacked.ndim != 2:
        raise InputError(f"each spectrum must be one-dimensional, not {stacked.ndim - 1}-D.")
    for name, cl in zip(names, stacked, strict=True):
        cl[: max(t_lmin if "T" in name else 0, 0 if name == "TT" else 2)] = 0
        if (bad := np.flatnonzero(~np.isfinite(cl))).size:
            raise InputError(
                f"the {name} spectrum is {cl[bad[0]]} at l = {bad[0]}. Make it finite, or 0."
            )
    cov = np.einsum("sl,sab->lab", stacked, spectrum_basis(fields))

    # Judged as correlations, since TT and BB differ by many orders of magnitude.
    scale = np.sqrt(np.maximum(np.abs(np.einsum("laa->la", cov)), 1e-150))
    lowest = np.linalg.eigvalsh(cov / scale[:, :, None] / scale[:, None, :])[:, 0]
    if (bad := np.flatnonzero(lowest < -1e-10)).size:
        values = ", ".join(f"{n} = {cl[bad[0]]:.4g}" for n, cl in zip(names, stacked, strict=True))
        raise InputError(
            f"the spectra are not positive semi-definite at l = {bad[0]} ({values}). "
            "Auto-spectra cannot be negative, nor TE^2 exceed TT * EE."
        )
    return cov


def root_from_cov(cov: Array, floor: ArrayLike = 1e-100) -> Array:
    """Return an invertible L with L L^T = `cov` at each multipole, though `cov` be singular.

    This is a Cholesky factor whose pivots are raised to `floor`, one for each field. The field
    that stands highest above its floor goes first, so that undoing L cancels no digits.
    """
    rest, root = cov.copy(), np.zeros_like(cov)
    floor = np.broadcast_to(floor, cov.shape[:2])
    ell, left = np.arange(len(cov)), np.ones(cov.shape[:2], dtype=bool)
    for _ in range(cov.shape[1]):
        a = np.argmax(np.where(left, np.einsum("laa->la", rest) / floor, -np.inf), axis=1)
        left[ell, a] = False
        real = rest[ell, a, a] > 1e-14 * cov[ell, a, a]  # else rounding error of a zero pivot
        pivot = np.sqrt(np.maximum(rest[ell, a, a] * real, floor[ell, a]))
        column = rest[ell, :, a] * left * (real / pivot)[:, None]
        column[ell, a] = pivot
        root[ell, :, a] = column
        rest -= column[:, :, None] * column[:, None, :]
    return root


def invert_root(root: Array) -> Array:
    """Invert a `root_from_cov`, keeping its zeros exact whatever the range of its pivots."""
    pivots, identity = np.einsum("laa->la", root), np.eye(root.shape[1])
    nilpotent = root / pivots[:, None, :] - identity
    return (identity - nilpotent + nilpotent @ nilpotent) / pivots[:, :, None]
