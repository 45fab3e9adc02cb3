"""From a compression to band powers."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array
from ...errors import InputError, warn
from ...sky.spectra import dl_factor
from ..result import Compression, whitening_matrix
from . import presentations
from .grouping import checked_edges, merged, own_edges
from .marginal import without_foregrounds
from .points import BandPowers
from .separation import Separated, separate

_DECORRELATIONS = {
    "sqrt": presentations.square_root,
    "cholesky_lower": presentations.lower_cholesky,
    "cholesky_upper": presentations.upper_cholesky,
}
METHODS = ("raw", "deconvolved", *_DECORRELATIONS, "pca", "eigen")
QUANTITIES = ("D", "C", "deltaT")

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
    spectra: Iterable[str] | None = None,
    mixing: Mapping[str, ArrayLike] | None = None,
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
        The default is one point for each row. The rows' own bands are never cut.
    quantity
        "D" for l (l + 1) C_l / 2 pi, "C" for C_l, or "deltaT" for the signed root of D.
    matrix
        For "eigen", the symmetric U of U X = F X Lambda, over l = lmin..lmax or the rows' bands.
    spectra
        The spectra to present, such as "BB" or "BB:f090:f150"; the rest are still marginalised.
    mixing
        Gives the CMB's spectra, with the foregrounds of many maps marginalised. It holds, by name,
        the uK_CMB in each map for a unit of each foreground: shape (maps,), or (2, maps) for T
        and P. An entry "cmb" holds the maps' gains, by default one.
    """
    banded = edges is not None or width is not None
    _check_choices(method, quantity, banded=banded)
    u = _checked_matrix(matrix, method, compression)
    starts = checked_edges(None, 1, compression)
    limits = checked_edges(edges, width, compression)
    if method not in ("pca", "eigen") and is_projected(compression):
        limits = limits if banded else _resolved_edges(compression)
        compression = merged(compression, limits)
    if mixing is not None:
        compression = without_foregrounds(compression, mixing)

    parts = list(separate(compression, limits, quantity, spectra))
    blocks = []
    bands = []
    for part in parts:
        band = np.searchsorted(limits, part.limits[:, 0], side="right")
        members = band == np.unique(band)[:, None]
        index = np.searchsorted(starts, part.limits[:, 0])
        covariance = part.weights @ compression.covariance @ part.weights.T
        own_u = None if u is None else u[np.ix_(index, index)]
        block = _combinations(method, part, covariance, members, own_u)
        if method in ("pca", "eigen"):
            members = np.ones((len(block), len(band)), dtype=bool)
        blocks.append(block @ part.weights)
        bands += [[part.limits[inside].min(), part.limits[inside].max()] for inside in members]
    result = _points(compression, parts, blocks, np.array(bands), method, quantity)
    if method == "sqrt":
        _warn_if_correlated(result)
    return result


def _points(
    compression: Compression,
    parts: list[Separated],
    blocks: list[Array],
    bands: Array,
    method: str,
    quantity: str,
) -> BandPowers:
    """Return the points that each spectrum's block of weights makes of y."""
    weights = np.vstack(blocks)
    spectrum = np.repeat([part.name for part in parts], [len(block) for block in blocks])
    ell = np.arange(compression.lmax_signal + 1)
    factor = dl_factor(ell[2:]) ** (quantity != "C")
    leak = np.zeros((len(compression.spectra), len(weights), len(ell)))
    for out, response in zip(leak, np.hsplit(compression.response, len(leak)), strict=True):
        out[:, 2:] = weights @ response / factor

    windows = np.zeros(leak.shape[1:])
    for part in parts:
        own = spectrum == part.name
        measured = ((part.limits[:, :1] <= ell) & (ell <= part.limits[:, 1:])).any(axis=0)
        windows[own] = np.tensordot(part.pattern, leak[:, own], 1) * measured
        leak[compression.spectra.index(part.name), own] -= windows[own]
    fiducial = factor * compression.vector(compression.fiducial).reshape(len(leak), -1)
    offset = np.einsum("spl,sl->p", leak[..., 2:], fiducial)
    return BandPowers(
        method=method,
        quantity=quantity,
        spectrum=spectrum,
        bands=bands,
        power=weights @ compression.y - offset,
        power_covariance=presentations.combined_covariance(weights, compression.covariance),
        windows=windows,
        leak=dict(zip(compression.spectra, leak, strict=True)),
        offset=offset,
        tracers=compression.tracers,
    )


def is_projected(compression: Compression) -> bool:
    """Tell whether the iterative engine has dropped many weak modes from rows of several spectra.

    Free power in each row of the other spectra could then mimic any one of them.
    """
    several = len({name for name, _ in compression.rows}) > 1
    iterative = compression.settings.get("engine") == "iterative"
    return several and iterative and compression.dof < 0.95 * _filled_rows(compression)


def _filled_rows(compression: Compression) -> int:
    return int(np.count_nonzero(np.diag(compression.covariance) > 1e-290))


def _resolved_edges(compression: Compression) -> Array:
    """Return edges that make half as many bands as the rows have independent modes."""
    edges = own_edges(compression)
    step = int(2 * _filled_rows(compression) / compression.dof) + 1
    return np.r_[edges[: max(len(edges) - step, 1) : step], edges[-1]]


def _combinations(
    method: str, part: Separated, covariance: Array, members: Array, matrix: Array | None
) -> Array:
    """Return the rows that turn one spectrum's y into points whose windows sum to one."""
    total = part.fisher.sum(axis=1)
    if method == "raw":
        rows = members * (total / np.diag(covariance))
    else:
        whitener = whitening_matrix(covariance)
        root = whitener @ part.fisher
        if method == "deconvolved":
            rows = presentations.deconvolution(root, members, np.diff(part.limits).max() + 1)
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
    u = np.asarray(matrix, dtype=float)
    size = len(checked_edges(None, 1, compression)) - 1
    if u.shape != (size, size):
        raise InputError(
            f"matrix has shape {u.shape}, but must be {size} x {size}, with a row for each of "
            f"{'the bands in ' * compression.banded}l = {compression.lmin}..{compression.lmax}."
        )
    if not np.isfinite(u).all() or np.abs(u - u.T).max() > 1e-8 * np.abs(u).max():
        raise InputError("matrix must be finite and symmetric: try (U + U.T) / 2.")
    return u
