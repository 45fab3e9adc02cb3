"""Each spectrum freed of the others: u = y_s - F_so F_oo^-1 y_o, which marginalises over them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._types import Array
from ...errors import InputError
from ...sky.spectra import Fields, dl_factor, kind_of, maps_of
from ..layout import mixing_matrix
from ..result import EMPTY, Compression
from .grouping import band_response, within

# A band whose error is this many times that of the best one is not measured at all.
_UNMEASURED = 1e12


class Separated(NamedTuple):
    """The combinations of y that measure one spectrum in each of its bands, and no other.

    Attributes
    ----------
    limits
        The first and last multipole of each band, shape (bands, 2).
    weights, fisher
        The combinations, shape (bands, rows), and their response to power in each band.
    pattern
        The change in each of the columns' spectra that a unit of this spectrum stands for.
    """

    name: str
    limits: Array
    weights: Array
    fisher: Array
    pattern: Array


def separate(
    compression: Compression, edges: Array, quantity: str, spectra: Iterable[str] | None
) -> Iterator[Separated]:
    """Yield the chosen `spectra`, or else as many as the rows can tell apart.

    The unknowns are the powers that the rows look for. If these are of sums of maps, the power of
    a pair of maps is a combination of them, and is found as such.
    """
    patterns = row_patterns(compression)
    limits, band = np.unique(compression.bands, axis=0, return_inverse=True)
    band = band.ravel()
    number = {name: i for i, name in enumerate(compression.row_fields.spectra)}
    spectrum = np.array([number[name] for name, _ in compression.rows])
    response = band_response(compression, limits, quantity)
    if compression.directions is not None:
        response = patterns.T @ response
    fisher = response[:, spectrum, band]

    rows = _measured_rows(compression, np.diag(fisher), spectrum, edges, quantity)
    # This scale gives F the symmetry that it has for C_l.
    scale = dl_factor(compression.ell[rows]) ** (quantity != "C")
    fisher = fisher[np.ix_(rows, rows)] / scale[:, None]
    inverse = None if np.ptp(spectrum[rows]) == 0 else _inverse(fisher)
    measured = np.count_nonzero(patterns[:, spectrum[rows]], axis=1) > 0
    for name in _chosen(compression, measured, spectra):
        shares = patterns[compression.spectra.index(name)]
        own = np.unique(band[rows][shares[spectrum[rows]] != 0])
        combine = (band[rows] == own[:, None]) * shares[spectrum[rows]]
        unmix = combine
        if inverse is not None:
            unmix = _solve(combine @ inverse @ combine.T, combine @ inverse)
        weights = np.zeros((len(own), len(compression.y)))
        weights[:, rows] = unmix / scale
        norm = shares @ shares
        own_fisher = unmix @ fisher @ combine.T / norm
        yield Separated(name, limits[own], weights, own_fisher, patterns @ shares / norm)


def row_patterns(compression: Compression) -> Array:
    """Return the columns' spectra for a unit of each of the rows', shape (columns', rows')."""
    sky = compression.sky_fields
    if compression.directions is None:
        return np.eye(len(sky.spectra))
    return patterns_of(sky, compression.row_fields, mixing_matrix(sky, compression.directions))


def patterns_of(sky: Fields, sources: Fields, mixing: Array) -> Array:
    """Return the maps' spectra for a unit of each spectrum of some sources that they mix."""
    return sky.stack(mixing @ sources.basis @ mixing.T)


def _inverse(fisher: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(fisher)))
    # The ridge only touches modes that whitening drops, and lets F be singular.
    ridged = fisher / scale[:, None] / scale + 0.1 * EMPTY * np.eye(len(scale))
    return np.linalg.inv(ridged) / scale[:, None] / scale


def _solve(matrix: Array, target: Array) -> Array:
    """Solve with a matrix whose diagonal may span many orders of magnitude."""
    scale = np.sqrt(np.abs(np.diag(matrix)))[:, None]
    return np.linalg.solve(matrix / scale / scale.T, target / scale) / scale


def _measured_rows(
    compression: Compression, fisher: Array, spectrum: Array, edges: Array, quantity: str
) -> Array:
    """Return the rows within `edges`, less those that removal or the beam has emptied."""
    sigma = np.sqrt(np.maximum(np.diag(compression.covariance), 0))
    precision = fisher / np.where(sigma > 1e-100, sigma, np.inf)
    precision /= dl_factor(compression.ell) ** (quantity == "C")
    best = np.zeros(spectrum.max() + 1)
    np.maximum.at(best, spectrum, precision)
    keep = within(compression, edges) & (precision * _UNMEASURED > best[spectrum])
    if not keep.any():
        raise InputError(
            f"the map measures no multipole in l = {edges[0]}..{edges[-1] - 1}. Check edges, the "
            "beam and remove_below."
        )
    return np.flatnonzero(keep)


def _chosen(compression: Compression, measured: Array, spectra: Iterable[str] | None) -> list[str]:
    """Return the names of the spectra to present. A plain "BB" asks for that of every pair."""
    present = [name for name, seen in zip(compression.spectra, measured, strict=True) if seen]
    if spectra is None:
        maps = set(_independent_maps(compression))
        return [name for name in present if maps.issuperset(maps_of(name))]
    wanted = [spectra] if isinstance(spectra, str) else list(spectra)
    known = {*present, *map(kind_of, present)}
    if not wanted or not known.issuperset(wanted):
        raise InputError(
            f"cannot make band powers of {[name for name in wanted if name not in known]}: the "
            f"compression measures {', '.join(present):.200}."
        )
    return [name for name in present if name in wanted or kind_of(name) in wanted]


def _independent_maps(compression: Compression) -> list[str]:
    """Return the maps to show: all or, if the rows are k sums, the k least alike."""
    maps = compression.sky_fields.maps
    if compression.directions is None:
        return list(maps)
    span = scipy.linalg.orth(compression.directions.T).T
    order = scipy.linalg.qr(span, pivoting=True)[2]
    return [maps[i] for i in order[: len(span)]]
