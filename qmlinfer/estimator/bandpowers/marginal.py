"""What many maps say about the CMB, whatever the power of the foregrounds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._types import Array
from ...errors import InputError
from ...linalg import square
from ...sky.arrays import as_floats
from ...sky.spectra import Fields, kind_of, maps_of, spectra_of
from ..result import Compression
from .grouping import band_response
from .separation import patterns_of, row_patterns


def without_foregrounds(compression: Compression, mixing: Mapping[str, ArrayLike]) -> Compression:
    """Return the compression of the CMB alone, as if from one map.

    Every spectrum of two components has free power in each band, and the new rows are the best
    combinations of y that are blind to all but the CMB's. See `band_powers` for `mixing`.
    """
    sky = compression.sky_fields
    sources, matrix = components(mixing, sky)
    patterns = patterns_of(sky, sources, matrix)
    shares = np.array([maps_of(name).count("cmb") for name in sources.spectra])
    kinds = np.array([kind_of(name) for name in sources.spectra])
    cmb = shares == 2
    free = _free_spectra(compression, patterns, shares, kinds)

    limits, band = np.unique(compression.bands, axis=0, return_inverse=True)
    present = np.zeros((len(kinds), len(limits)), dtype=bool)
    for (name, _), i in zip(compression.rows, band.ravel(), strict=True):
        present[kinds == kind_of(name), i] = True
    design = patterns.T @ band_response(compression, limits)
    signal = compression.whitener @ design[:, present & cmb[:, None]]
    nuisance = span_of(compression.whitener @ design[:, present & free[:, None]])
    for _ in range(2):  # the second pass takes off the first one's rounding error
        signal -= nuisance @ (nuisance.T @ signal)
    spectrum, band = np.nonzero(present & cmb[:, None])
    # Each row then looks for C_l with a mean of one over its band, as the estimator's do.
    signal *= limits[band, 0] * (limits[band, 1] + 1) / (2 * np.pi)
    weights = signal.T @ compression.whitener

    response = (weights @ compression.response).reshape(len(weights), len(sky.spectra), -1)
    power = _fiducial_power(compression, patterns)
    # Foregrounds still leak in from other multipoles, and by their shape within a band.
    leak = np.tensordot(response, patterns[:, ~cmb] @ power[~cmb, 2:])
    middles = limits[band].sum(axis=1) // 2
    return replace(
        compression,
        y=weights @ compression.y - leak,
        response=(patterns[:, cmb].T @ response).reshape(len(weights), -1),
        covariance=square(signal.T),
        noise_bias=weights @ compression.noise_bias + leak,
        rows=list(zip(kinds[spectrum].tolist(), middles.tolist(), strict=True)),
        bands=limits[band],
        spectra=spectra_of(sky.letters),
        fiducial=dict(zip(spectra_of(sky.letters), power[cmb], strict=True)),
        tracers={},
        directions=None,
    )


def components(mixing: Mapping[str, ArrayLike], sky: Fields) -> tuple[Fields, Array]:
    """Return the fields of the components, CMB first, and the share of each in the maps' fields."""
    if not sky.maps or not isinstance(mixing, Mapping):
        raise InputError(
            "`mixing` needs maps by name, and gives what each holds of a component: "
            "{'dust': [0.02, 0.05, 1]}."
        )
    count = len(sky.maps)
    given = {"cmb": np.ones(count), **mixing}
    matrix = np.zeros((count, len(sky.letters), len(given), len(sky.letters)))
    for k, (name, values) in enumerate(given.items()):
        amounts = np.atleast_2d(as_floats(values, f"the mixing of {name}"))
        if amounts.shape not in ((1, count), (2, count)) or not np.isfinite(amounts).all():
            raise InputError(
                f"the mixing of {name} must be finite, with a number for each of "
                f"{', '.join(sky.maps)}: shape ({count},), or (2, {count}) for T and P. It has "
                f"shape {np.shape(values)}."
            )
        for i, letter in enumerate(sky.letters):
            matrix[:, i, k, i] = amounts[0 if letter == "T" else -1]
    names = "cmb", *(f"foreground{k}" for k in range(1, len(given)))
    return Fields(sky.letters, names), matrix.reshape(sky.size, -1)


def span_of(vectors: Array) -> Array:
    """Return orthonormal columns that span these, whatever their lengths."""
    lengths = np.linalg.norm(vectors, axis=0)
    units = vectors[:, lengths > 0] / lengths[lengths > 0]
    return scipy.linalg.orth(units, rcond=1e-11) if units.size else units


def _free_spectra(compression: Compression, patterns: Array, shares: Array, kinds: Array) -> Array:
    """Tell which spectra to marginalise over, given how many of their two fields are the CMB's.

    Those of the CMB with a foreground are zero but for chance. Freeing them takes that chance out
    of the result at little cost, so they are free if the rows are enough.
    """
    names = {name for name, _ in compression.rows}
    measured = [name in names for name in compression.row_fields.spectra]
    seen = row_patterns(compression)[:, measured].T @ patterns
    cmb = span_of(seen[:, (shares == 2) & np.isin(kinds, [kind_of(name) for name in names])])
    for free in (shares < 2, shares == 0):
        others = span_of(seen[:, free])
        rest = cmb - others @ (others.T @ cmb)
        if rest.size and scipy.linalg.svdvals(rest).min() > 1e-9:
            return free
    raise InputError(
        "these spectra of maps cannot tell the CMB from so many foregrounds. Give `mixing` fewer "
        "components, add frequencies, or keep the maps' own spectra (joint, or `autos`)."
    )


def _fiducial_power(compression: Compression, patterns: Array) -> Array:
    """Return the components' spectra that best make up the fiducial, shape (spectra, l)."""
    fiducial = np.array([compression.fiducial[name] for name in compression.spectra])
    lengths = np.linalg.norm(patterns, axis=0)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(patterns / lengths, fiducial)[0] / lengths[:, None]
