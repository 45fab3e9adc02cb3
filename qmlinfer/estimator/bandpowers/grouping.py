"""Wider bands, made of whole rows of a compression."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._types import Array
from ...errors import InputError
from ...sky.spectra import dl_factor
from ..result import Compression


def checked_edges(edges: ArrayLike | None, width: int | None, compression: Compression) -> Array:
    """Return the edges that a user asks for. None of them may cut one of the rows' bands."""
    if edges is None:
        step = 1 if width is None else width
        if not isinstance(step, int | np.integer) or step < 1:
            raise InputError(f"width is {width!r}, but must be a whole number, 1 or more.")
        chosen = [compression.lmin]
        for start in np.unique(compression.bands[:, 0]) if compression.banded else ():
            if start >= chosen[-1] + step:
                chosen.append(start)
        regular = np.arange(compression.lmin, compression.lmax + 1, step)
        return np.r_[chosen if compression.banded else regular, compression.lmax + 1]
    if width is not None:
        raise InputError("both edges and width are given: choose one.")
    found = np.asarray(edges)
    listed = found.ndim == 1 and found.size > 1 and found.dtype.kind in "iuf"
    if not (listed and (found % 1 == 0).all() and (found[1:] > found[:-1]).all()):
        raise InputError(
            f"edges is {found.tolist()}, but must be two or more rising whole numbers: "
            "[2, 10, 31] gives the bands l = 2..9 and 10..30."
        )
    for first, last in np.unique(compression.bands, axis=0):
        if (cuts := found[(first < found) & (found <= last)]).size:
            raise InputError(
                f"the edge {cuts[0]:g} cuts the compression's band l = {first}..{last}. Choose "
                f"edges from {own_edges(compression).tolist()}, or give a width."
            )
    return found.astype(int)


def own_edges(compression: Compression) -> Array:
    """Return the edges of the rows' bands."""
    return np.union1d(compression.bands[:, 0], compression.bands[:, 1] + 1)


def nearest_edges(edges: ArrayLike, compression: Compression) -> Array:
    """Move each edge to the nearest one that cuts no band of the rows."""
    allowed = own_edges(compression)
    return np.unique(allowed[np.abs(np.subtract.outer(edges, allowed)).argmin(axis=1)])


def within(compression: Compression, edges: Array) -> Array:
    """Tell which rows lie between the first edge and the last, and refuse if none does."""
    inside = (edges[0] <= compression.bands[:, 0]) & (compression.bands[:, 1] < edges[-1])
    if not (inside & (np.diag(compression.covariance) > 1e-200)).any():
        raise InputError(
            f"the map measures no multipole in l = {edges[0]}..{edges[-1] - 1}: the compression "
            f"has l = {compression.lmin}..{compression.lmax}. Check edges, the beam and "
            "remove_below."
        )
    return inside


def flat_bands(limits: Array, lmax: int, quantity: str = "D") -> Array:
    """Return the C_l, from l = 2, of unit power in each band; shape (multipoles, bands)."""
    ell = np.arange(2, lmax + 1)[:, None]
    return ((limits[:, 0] <= ell) & (ell <= limits[:, 1])) / dl_factor(ell) ** (quantity != "C")


def band_response(compression: Compression, limits: Array, quantity: str = "D") -> Array:
    """Return the mean of y for unit power in each band, shape (rows, spectra, bands)."""
    flat = flat_bands(limits, compression.lmax_signal, quantity)
    response = compression.response.reshape(-1, len(flat)) @ flat
    return response.reshape(len(compression.y), -1, len(limits))


def merged(compression: Compression, edges: Array) -> Compression:
    """Return the compression whose rows are summed between `edges`, as `bands` would sum them."""
    rows = np.flatnonzero(within(compression, edges))
    limits = compression.bands[rows]
    band = np.searchsorted(edges, limits[:, 0], side="right")
    keys = list(zip((compression.rows[i][0] for i in rows), band, strict=True))
    place = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    target = np.array([place[key] for key in keys])
    wide = np.array(
        [[limits[target == i].min(), limits[target == i].max()] for i in place.values()]
    )

    def level(bands: Array) -> Array:
        """The mean of 1 / l (l + 1) over each band."""
        return 1 / (bands[:, 0] * (bands[:, 1] + 1.0))

    weights = level(limits) / level(wide)[target]
    sums = sparse.csr_array((weights, (target, rows)), shape=(len(place), len(compression.y)))
    return replace(
        compression,
        y=sums @ compression.y,
        response=sums @ compression.response,
        covariance=sums @ (sums @ compression.covariance).T,
        noise_bias=sums @ compression.noise_bias,
        rows=[(name, int(l)) for (name, _), l in zip(place, wide.sum(axis=1) // 2, strict=True)],
        bands=wide,
    )
