"""Null tests: for each fault that one map may have, the best quadratic estimate of its size.

A fault changes the spectra by some dC, so its estimate is x^T C^-1 dC C^-1 x less its mean, as
in equation (24) of the paper. C^-1 takes out the sky that the maps share, so this compares each
map with what the others predict for it, whatever their frequencies, beams and masks.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ..._types import Array, Spectra
from ...errors import InputError, warn
from ...sky.modes import cross_power
from ...sky.spectra import Fields, kind_of, maps_of, stack_spectra
from ..bandpowers.grouping import band_response, flat_bands
from ..bandpowers.marginal import span_of
from ..quadratic import Estimator
from ..result import Compression
from .result import NullTests

# The simulated skies, for rows that are sums of maps. Each costs the iterative engine a solve.
_SKIES = {"iterative": 20, "exact": 200}
_BATCH = 10
# A difference in chi-squared that tells two explanations apart.
_CLEAR = 6


def null_tests(
    compression: Compression,
    spectra: Spectra | None = None,
    *,
    estimator: Estimator | None = None,
    seed: int = 0,
) -> NullTests:
    """Test each named map against all the others, and warn of one that disagrees.

    The tests are of its calibration, its beam's width, its polarisation angle, and of excess power
    that no other map shares, as a scrambled map has.

    Parameters
    ----------
    spectra
        The C_l of the pairs of maps, from a fit; by default the fiducial. They say how the maps
        should agree. The probabilities hold if the fiducial is close to them.
    estimator, seed
        Needed if `directions` left fewer sums than maps, for such rows have lost the maps'
        differences. The tests then go back to the maps, and compare them with simulated skies.
    """
    sky = compression.sky_fields
    if len(sky.maps) < 2:
        raise InputError("null tests need two or more maps by name: {'a': a, 'b': b}.")
    spectra = compression.fiducial if spectra is None else spectra
    if not needs_maps(compression):
        result = from_rows(compression, spectra)
    elif estimator is None or estimator.layout.sky != sky or estimator.layout.crossed:
        raise InputError(
            "the rows of this compression are sums of the maps, and have lost their differences. "
            "Give the `estimator` that made it."
        )
    else:
        result = _from_maps(estimator, spectra, seed)
    for doubt in result.warnings:
        warn(doubt)
    return result


def needs_maps(compression: Compression) -> bool:
    """Tell whether the rows are of fewer sums than there are maps."""
    return len(compression.row_fields.maps) < len(compression.sky_fields.maps)


def from_rows(compression: Compression, spectra: Spectra) -> NullTests:
    """Return the tests as combinations of y, whose covariance is known."""
    sky = compression.sky_fields
    whitener = compression.whitener
    stacked = stack_spectra(spectra, sky.spectra, compression.lmax_signal)
    changes = [sky.stack(each)[:, 2:].ravel() for each in _faults(sky, sky.matrices(stacked))]
    design = (np.array(changes) @ compression.response.T) @ whitener.T
    in_bands = list(_excess_power(compression))
    excess = np.array([each.sum(axis=1) for each in in_bands])
    design = np.concatenate([design.reshape(len(sky.maps), -1, len(whitener)), excess[:, None]], 1)

    # Chance in the sky itself, or a wrong cosmology, is no disagreement between maps.
    shared = span_of(whitener @ _shared_power(compression, stacked))
    own = design - design @ shared @ shared.T
    length = np.linalg.norm(own, axis=-1)
    length[length <= 1e-6 * np.linalg.norm(design, axis=-1)] = np.nan
    mean = compression.mean(spectra)
    residual = whitener @ (compression.y - mean)
    sigma = own @ residual / length

    probability = 2 * stats.norm.sf(np.abs(sigma))
    # Excess power is a sum of squares, so it has the long tail of a chi-squared.
    level = excess @ (whitener @ (mean + compression.noise_bias))
    modes = np.maximum(2 * level**2 / np.maximum(np.sum(excess**2, axis=1), 1e-300), 1)
    probability[:, -1] = stats.chi2.sf(modes + np.sqrt(2 * modes) * sigma[:, -1], modes)

    # Blame goes to the map whose faults, with any spectrum of excess power, explain the most.
    residual -= shared @ (residual @ shared)
    explained = np.zeros(len(sky.maps))
    for i, power in enumerate(in_bands):
        faults = np.hstack([own[i, np.isfinite(length[i])].T, power])
        span = span_of(np.hstack([shared, faults]))
        explained[i] = np.sum((residual @ span) ** 2) - (span.shape[1] - shared.shape[1])
    # A gross fault also adds noise, which shows in what is left.
    noise = (residual @ residual - explained.max()) / max(len(residual) - shared.shape[1], 1)
    return NullTests(
        maps=sky.maps,
        tests=_tests(sky),
        sigma=sigma,
        probability=probability,
        explained=explained,
        margin=_CLEAR * max(noise, 1) + 0.01 * explained.max(),
    )


def _from_maps(estimator: Estimator, spectra: Spectra, seed: int) -> NullTests:
    """Return the tests from the filtered maps, with means and variances from simulated skies."""
    sky = estimator.layout.sky
    count = _SKIES["iterative" if estimator.plan.engine == "iterative" else "exact"]
    rng = np.random.default_rng(seed)
    batches = (estimator.simulate(spectra, rng=rng, size=_BATCH) for _ in range(count // _BATCH))
    filtered = estimator.filtered_skies(spectra, batches)
    products = np.concatenate([cross_power(u, u)[:, estimator.lmin :] for u in filtered])

    cov = sky.matrices(stack_spectra(spectra, sky.spectra, estimator.lmax))
    changes = np.array(list(_faults(sky, cov)))[:, estimator.lmin :]
    scores = np.tensordot(products, changes, ([1, 2, 3], [1, 2, 3]))
    power = np.einsum("nlaa->nla", products)
    modes = 2 * np.arange(estimator.lmin, estimator.lmax + 1)[:, None] + 1
    excess = np.sum(modes * power / np.maximum(power[1:].mean(axis=0), 1e-300), axis=1)
    by_map = len(products), len(sky.maps), -1
    values = np.dstack([scores.reshape(by_map), excess.reshape(by_map).sum(axis=-1)])

    def standardised(values: Array) -> Array:
        scatter = values[1:].std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
        return (values[0] - values[1:].mean(axis=0)) / np.where(scatter > 0, scatter, np.nan)

    sigma = standardised(values)
    probability = 2 * stats.t.sf(np.abs(sigma), count - 1)
    # The cube root of a chi-squared is very nearly Gaussian.
    probability[:, -1] = stats.t.sf(standardised(np.cbrt(values[..., -1])), count - 1)
    explained = np.nan_to_num(sigma**2).max(axis=1)
    return NullTests(
        maps=sky.maps,
        tests=_tests(sky),
        sigma=sigma,
        probability=probability,
        explained=explained,
        margin=_CLEAR + 3 / np.sqrt(count) * explained.max(),  # the error of the variances
    )


def _tests(sky: Fields) -> tuple[str, ...]:
    return ("calibration", "beam", *["angle"] * ("B" in sky.letters), "excess power")


def _faults(sky: Fields, cov: Array) -> Iterator[Array]:
    """Yield the change in the fields' covariance, (l, fields, fields), for each fault of each map.

    They are a higher gain, a wider beam and, for polarisation, a turn of E into B.
    """
    size = len(sky.letters)
    ell = np.arange(len(cov))[:, None, None]
    faults = [np.eye(size), -ell * (ell + 1) * np.eye(size)]
    if "B" in sky.letters:
        faults.append(np.pad([[0.0, -1], [1, 0]], (size - 2, 0)))
    for start in range(0, sky.size, size):
        own = slice(start, start + size)
        for fault in faults:
            half = np.zeros_like(cov)
            half[:, own] = fault @ cov[:, own]
            yield half + half.mT


def _excess_power(compression: Compression) -> Iterator[Array]:
    """Yield the whitened response to power in each map alone, shape (dof, bands of each field).

    The bands are scaled so that their sum stands equally far above the noise in every mode.
    """
    limits = np.unique(compression.bands, axis=0)
    response = band_response(compression, limits)
    modes = (limits[:, 1] + 1) ** 2 - limits[:, 0] ** 2
    sky = compression.sky_fields
    measured = {kind_of(name) for name, _ in compression.rows}
    for name in sky.maps:
        own = [
            maps_of(each) == [name, name] and kind_of(each) in measured & {"TT", "EE", "BB"}
            for each in sky.spectra
        ]
        design = np.tensordot(compression.whitener, response[:, own], 1)
        length = np.linalg.norm(design, axis=0)
        scaled = design * np.sqrt(modes) / np.where(length > 0, length, np.inf)
        yield scaled.reshape(len(design), -1)


def _shared_power(compression: Compression, stacked: Array) -> Array:
    """Return the response to scaling one kind of spectrum in one band, for all pairs at once."""
    inside = flat_bands(np.unique(compression.bands, axis=0), compression.lmax_signal, "C")
    kinds = np.array([kind_of(name) for name in compression.spectra])
    response = compression.response.reshape(len(compression.y), len(kinds), -1)
    parts = [
        np.einsum("rsl,sl->rl", response, stacked[:, 2:] * (kinds == kind)[:, None]) @ inside
        for kind in dict.fromkeys(kind_of(name) for name, _ in compression.rows)
    ]
    return np.hstack(parts)
