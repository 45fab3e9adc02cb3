"""From a compression to band powers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array
from ...errors import InputError, warn
from ...sky.spectra import dl_factor
from ..result import Compression, whitening_matrix
from . import presentations
from .points import BandPowers

_DECORRELATIONS = {
    "sqrt": presentations.square_root,
    "cholesky_lower": presentations.lower_cholesky,
    "cholesky_upper": presentations.upper_cholesky,
}
METHODS = ("raw", "deconvolved", *_DECORRELATIONS, "pca", "eigen")
QUANTITIES = ("D", "C", "deltaT")

# A multipole whose error is this many times that of the best one is not measured at all.
_UNMEASURED = 1e12
# Decorrelated points that are still correlated by more than this get a warning.
_CORRELATED = 0.1


def band_powers(
    compression: Compression,
    method: str = "sqrt",
    *,
    edges: Sequence[int] | Array | None = None,
    width: int | None = None,
    quantity: str = "D",
    matrix: ArrayLike | None = None,
) -> BandPowers:
    """Present a compression as points on the power spectrum (Tegmark 1997, Section V A).

    Each spectrum is first freed of the others, by marginalising over them. Decorrelation then
    acts within a spectrum: an honest TT and TE at one multipole are correlated, as they are on
    the full sky. Power outside the range of the points is taken off at the fiducial.

    Parameters
    ----------
    method
        "raw" (y, normalised), "deconvolved" (F^-1 y), or uncorrelated points: "sqrt",
        "cholesky_lower", "cholesky_upper", "pca" (best first) or "eigen".
    edges, width
        Bands ``edges[i] <= l < edges[i + 1]``, or bands of `width` multipoles. Points are
        averaged with inverse-variance weights; "deconvolved" solves for flat bands instead.
        The default is one point for each multipole that the map measures.
    quantity
        "D" for l (l + 1) C_l / 2 pi, "C" for C_l, or "deltaT" for the signed root of D.
    matrix
        For "eigen", the symmetric U of U X = F X Lambda, over l = lmin..lmax.
    """
    _check_choices(method, quantity, banded=edges is not None or width is not None)
    u = _checked_matrix(matrix, method, compression)
    limits = _checked_edges(edges, width, compression)
    rows = _measured_rows(compression, limits)
    ell = compression.ell[rows]
    names = np.array([compression.rows[i][0] for i in rows])
    groups = [np.flatnonzero(names == name) for name in dict.fromkeys(names)]

    # From here on y, its response and its covariance refer to the power that is plotted.
    factor = dl_factor([l for _, l in compression.columns]) ** (quantity != "C")
    own_columns = compression.row_columns[rows]
    scale = factor[own_columns]
    y = compression.y[rows] / scale
    response = compression.response[rows] / scale[:, None] / factor
    covariance = compression.covariance[np.ix_(rows, rows)] / scale[:, None] / scale
    fisher = response[:, own_columns]

    blocks, bands, owners = [], [], []
    for own, unmix in zip(groups, presentations.unmixing_matrices(fisher, groups), strict=True):
        band = np.searchsorted(limits, ell[own], side="right")
        members = band == np.unique(band)[:, None]
        index = ell[own] - compression.lmin
        block = _combinations(
            method,
            unmix @ fisher[:, own],
            unmix @ covariance @ unmix.T,
            members,
            None if u is None else u[np.ix_(index, index)],
        )
        if method in ("pca", "eigen"):
            members = np.ones((len(block), len(own)), dtype=bool)
        blocks.append(block @ unmix)
        bands += [ell[own][inside][[0, -1]] for inside in members]
        owners += [names[own[0]]] * len(block)
    weights, spectrum = np.vstack(blocks), np.array(owners)

    leak = weights @ response
    windows = np.zeros((len(weights), compression.lmax_signal + 1))
    for own in groups:
        points = np.flatnonzero(spectrum == names[own[0]])[:, None]
        windows[points, ell[own]] = leak[points, own_columns[own]]
        leak[points, own_columns[own]] = 0
    offset = leak @ (factor * compression.vector(compression.fiducial))
    leaks = np.split(leak, len(compression.spectra), axis=1)
    result = BandPowers(
        method=method,
        quantity=quantity,
        spectrum=spectrum,
        bands=np.array(bands),
        power=weights @ y - offset,
        power_covariance=presentations.combined_covariance(weights, covariance),
        windows=windows,
        leak={
            name: np.pad(part, ((0, 0), (2, 0)))
            for name, part in zip(compression.spectra, leaks, strict=True)
        },
        offset=offset,
    )
    if method == "sqrt":
        _warn_if_correlated(result)
    return result


def _combinations(
    method: str, fisher: Array, covariance: Array, members: Array, matrix: Array | None
) -> Array:
    """Return the rows that turn one spectrum's y into points whose windows sum to one."""
    total = fisher.sum(axis=1)
    if method == "raw":
        rows = members * (total / np.diag(covariance))
    else:
        whitener = whitening_matrix(covariance)
        root = whitener @ fisher
        if method == "deconvolved":
            rows = presentations.deconvolution(root, members)
        elif method in _DECORRELATIONS:
            # These points have unit variance, so each one's weight is the sum of its window.
            rows = _DECORRELATIONS[method](root)
            rows = (members * (rows @ root.sum(axis=1))) @ rows
        else:
            rows = presentations.eigenmodes(root, matrix)
        rows = rows @ whitener
    sums = rows @ total
    if not sums.all():
        raise InputError(
            f"a window of method {method!r} sums to zero, so it cannot be normalised. Use "
            "another method or matrix."
        )
    return rows / sums[:, None]


def _measured_rows(compression: Compression, edges: Array) -> Array:
    """Return the rows within `edges`, less those that removal or the beam has emptied."""
    ell, names = compression.ell, np.array([name for name, _ in compression.rows])
    sigma = np.sqrt(np.maximum(np.diag(compression.covariance), 0))
    precision = np.diag(compression.fisher) / np.where(sigma > 1e-100, sigma, np.inf)
    precision /= dl_factor(ell)
    keep = (edges[0] <= ell) & (ell < edges[-1])
    for name in compression.spectra:
        own = names == name
        keep[own] &= precision[own] * _UNMEASURED > precision[own].max(initial=0)
    if not keep.any():
        raise InputError(
            f"the map measures no multipole in l = {edges[0]}..{edges[-1] - 1}: the compression "
            f"has l = {compression.lmin}..{compression.lmax}. Check edges, the beam and "
            "remove_below."
        )
    return np.flatnonzero(keep)


def _warn_if_correlated(points: BandPowers) -> None:
    same = points.spectrum[:, None] == points.spectrum
    worst = np.abs(np.triu(points.correlation * same, 1)).max()
    if worst > _CORRELATED:
        warn(
            f"this sky is too small for {len(points)} uncorrelated band powers: they are still "
            f"correlated by up to {worst:.2f}. Use wider bands, or their covariance."
        )


def _check_choices(method: str, quantity: str, *, banded: bool) -> None:
    for key, value, choices in [("method", method, METHODS), ("quantity", quantity, QUANTITIES)]:
        if value not in choices:
            raise InputError(f"unknown {key} {value!r}: choose from {', '.join(choices)}.")
    if banded and method in ("pca", "eigen"):
        raise InputError(
            f"the points of method {method!r} belong to no multipole, so they cannot be put in "
            "bands. Leave out edges and width, or use method 'sqrt'."
        )


def _checked_edges(edges: ArrayLike | None, width: int | None, compression: Compression) -> Array:
    if edges is None:
        step = 1 if width is None else width
        if not isinstance(step, int | np.integer) or step < 1:
            raise InputError(f"width is {width!r}, but must be a whole number, 1 or more.")
        return np.r_[compression.lmin : compression.lmax + 1 : step, compression.lmax + 1]
    if width is not None:
        raise InputError("both edges and width are given: choose one.")
    found = np.asarray(edges)
    listed = found.ndim == 1 and found.size > 1 and found.dtype.kind in "iuf"
    if not (listed and (found % 1 == 0).all() and (found[1:] > found[:-1]).all()):
        raise InputError(
            f"edges is {found.tolist()}, but must be two or more rising whole numbers: "
            "[2, 10, 31] gives the bands l = 2..9 and 10..30."
        )
    return found.astype(int)


def _checked_matrix(
    matrix: ArrayLike | None, method: str, compression: Compression
) -> Array | None:
    if (matrix is None) == (method == "eigen"):
        raise InputError(
            f"method 'eigen' needs a matrix U, and no other method takes one: method is "
            f"{method!r} and matrix is {'missing' if matrix is None else 'given'}."
        )
    if matrix is None:
        return None
    u, size = np.asarray(matrix, dtype=float), compression.lmax - compression.lmin + 1
    if u.shape != (size, size):
        raise InputError(
            f"matrix has shape {u.shape}, but must be {size} x {size}, with a row for each of "
            f"l = {compression.lmin}..{compression.lmax}."
        )
    if not np.isfinite(u).all() or np.abs(u - u.T).max() > 1e-8 * np.abs(u).max():
        raise InputError("matrix must be finite and symmetric: try (U + U.T) / 2.")
    return u
