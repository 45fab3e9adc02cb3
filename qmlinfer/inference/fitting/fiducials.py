"""The spectra that weight an estimator's maps, and its compression at a model's point."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import QMLWarning
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...sky import spectra as named
from ...sky.spectra import SPECTRA, Fields, maps_of, plain_spectra, spectrum_basis, stack_spectra
from ..model import Model
from ..terms import Term
from .result import Fit

logger = logging.getLogger(__name__)

_LEAST_SHARE = 0.1  # of the way from a fiducial to its best fit

# Up to so many maps, every pair keeps its rows, as they show where a model fails.
FEW_MAPS = 6


def first_compression(
    estimator: Estimator,
    model: Model,
    params: Mapping[str, float] | None = None,
    *,
    fiducial: Spectra | None = None,
    terms: Sequence[Term] = (),
) -> Compression:
    """Compress as the first round of `fit` does: at the model's `params`, or at a `fiducial`.

    Doubts are kept in the result's `warnings`, and not raised, as a better fiducial may remove
    them. If any of the `terms` selects a pair of maps, the rows are never sums of maps.
    """
    if fiducial is None:
        lmax = estimator.lmax_signal
        fiducial = physical(model.spectra(params, lmax, maps=estimator), lmax)
    directions = directions_for(estimator, model, params, terms)
    with warnings.catch_warnings(record=True, action="always", category=QMLWarning) as caught:
        compression = estimator.compress(fiducial, **along(directions))
    for each in caught:
        if str(each.message) in compression.warnings:
            logger.debug("At this fiducial, %s", each.message)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return compression


def along(directions: Array | None) -> dict[str, Array]:
    """Return `directions` as a keyword, if there are any: a user's subclass may not take it."""
    return {} if directions is None else {"directions": directions}


def directions_for(
    estimator: Estimator, model: Model, params: Mapping[str, float] | None, terms: Sequence[Term]
) -> Array | None:
    """Return a few sums of many maps that lose nothing on the model, or None to keep all."""
    layout = estimator.layout
    if layout.maps <= FEW_MAPS or layout.crossed or layout.directions is not None:
        return None
    for term in terms:
        chosen = [term.spectra] if isinstance(term.spectra, str) else term.spectra or ()
        if term.estimator is estimator and any(map(maps_of, chosen)):
            return None
    return sums_of(estimator, model, params)


def sums_of(maps: Any, model: Model, params: Mapping[str, float] | None) -> Array | None:
    """Return the components' spectra in frequency and their slopes: see `SkyModel.directions`."""
    values = model.reference | dict(params or {})
    own = {name: values[name] for name in model.sky_names}
    return model.sky(maps).directions(own, model.fast)


def next_fiducial(result: Fit, model: Model, last: Compression) -> dict[str, Array]:
    """Return the best fit, or a step towards it if the rounds have been swinging to and fro."""
    points = np.array([list(one.best_fit.values()) for one in result.rounds])
    share = relaxation(points / list(result.sigma.values()))
    lmax = last.lmax_signal
    cmb = plain_spectra(result.spectra)
    best = physical(model.seen(cmb, result.best_fit, last), lmax)
    names = last.spectra if last.tracers else SPECTRA
    old = stack_spectra(last.fiducial, names, lmax)
    new = stack_spectra(best, names, lmax)
    return dict(zip(names, share * new + (1 - share) * old, strict=True))


def relaxation(best_fits: Array) -> float:
    """Return how far to go from the fiducial to the last of the rounds' best fits, in (0, 1].

    This is Aitken's acceleration, in the form of Irons and Tuck (1969): if each round overshoots
    by the same fraction, the step ends on their limit. The earlier steps are worked out again, so
    that a resumed fit takes the same. The best fits, shape (rounds, ndim), are in sigma.
    """
    share = 1.0
    fiducial = best_fits[0]
    before = np.zeros_like(fiducial)
    for best in best_fits[1:]:
        drift = best - fiducial
        if before.any():
            left = drift @ before / (before @ before)
            share = float(np.clip(share / (1 - min(left, 0.5)), _LEAST_SHARE, 1))
        fiducial = fiducial + share * drift
        before = drift
    return share


def physical(spectra: Spectra, lmax: int) -> dict[str, Array]:
    """Return the spectra with no negative power, and no correlation stronger than a sky's."""
    if any(map(maps_of, spectra)):
        fields = Fields.of(list(spectra))
        matrices = fields.matrices(stack_spectra(spectra, fields.spectra, lmax))
        return fields.named(named.physical(matrices))
    stacked = stack_spectra(spectra, SPECTRA, lmax)
    stacked[:3] = np.maximum(stacked[:3], 0)
    basis = spectrum_basis("TEB")[3:]
    limit = np.sqrt([stacked[a] * stacked[b] for a, b in ((0, 1), (0, 2), (1, 2))])
    stacked[3:] = np.clip(stacked[3:], -limit, limit)
    correlation = np.einsum("sl,sab->lab", stacked[3:] / np.where(limit > 0, limit, 1), basis)
    stacked[3:] /= np.maximum(-np.linalg.eigvalsh(correlation)[:, 0], 1)
    return dict(zip(SPECTRA, stacked, strict=True))
