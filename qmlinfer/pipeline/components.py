"""What several named maps say of the sky's components, and of each other, at the best fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import ConvergenceError, InputError, warn
from ..estimator.bandpowers.banding import band_powers
from ..estimator.bandpowers.points import BandPowers
from ..estimator.cleaning import cleaned_map
from ..estimator.nulls.result import NullTests
from ..estimator.nulls.scores import null_tests
from ..estimator.quadratic import Estimator
from ..estimator.result import Compression
from ..inference.fitting.fiducials import physical
from ..inference.fitting.result import Fit
from ..inference.model import Model
from ..sky.observation import Observation
from ..sky.spectra import plain_spectra


class Separation(NamedTuple):
    """The CMB's band `points`, the `nulls` and the `cleaned` map; None if the maps give none."""

    points: BandPowers | None = None
    nulls: NullTests | None = None
    cleaned: tuple[Observation, Array] | None = None


def separate(
    estimator: Estimator,
    compression: Compression,
    model: Model,
    best: Fit,
    seed: int,
    **banding: Any,
) -> Separation:
    """Test the maps against each other and, if they hold foregrounds, part the CMB from those."""
    spectra = physical(seen_by(compression, model, best).spectra, compression.lmax_signal)
    found = Separation()
    with _unless_impossible("null tests"):
        nulls = null_tests(compression, spectra, estimator=estimator, seed=seed)
        found = found._replace(nulls=nulls)
    if (mixing := mixing_of(compression, model, best)) is None:
        return found
    with _unless_impossible("band powers of the CMB alone"):
        found = found._replace(points=band_powers(compression, mixing=mixing, **banding))
    with _unless_impossible("cleaned map"):
        maps = estimator.observations
        sharpest = max(maps, key=lambda name: maps[name].transfer(estimator.lmax)[-1].sum())
        cleaned = cleaned_map(estimator, spectra, like=sharpest, amounts=mixing["cmb"])
        found = found._replace(cleaned=(maps[sharpest], cleaned))
    return found


def seen_by(compression: Compression, model: Model, best: Fit) -> Fit:
    """Return the fit with the spectra of these maps, which need not be its first likelihood's."""
    if not model.sky_names:
        return best
    cmb = plain_spectra(best.spectra)
    return replace(best, spectra=cmb | model.seen(cmb, best.best_fit, compression))


def mixing_of(compression: Compression, model: Model, best: Fit | None) -> dict[str, Array] | None:
    """Return what each map holds of each component, for T and P; None with no foregrounds.

    That is at the best fit, or else at the reference values.
    """
    sky = model.sky(compression)
    if not sky.foregrounds:
        return None
    params = model.reference | (best.best_fit if best else {})
    letters = sky.fields.letters
    fields = [sky.mixing(params, letter) for letter in (letters[0], letters[-1])]
    absent = np.zeros(len(sky.tracers))  # as free-free is in polarisation
    names = fields[0] | fields[1]
    return {name: np.array([each.get(name, absent) for each in fields]) for name in names}


def components_of(compression: Compression, model: Model, best: Fit) -> dict[str, Any] | None:
    """Return the best fit's spectra of each component; None with no foregrounds."""
    sky = model.sky(compression)
    if not sky.foregrounds:
        return None
    cmb = plain_spectra(best.spectra)
    return sky.components(cmb, model.reference | best.best_fit, compression.lmax_signal)


@contextmanager
def _unless_impossible(what: str) -> Iterator[None]:
    """Go on without a view that these maps cannot give: the constraints do not rest on it."""
    try:
        yield
    except (InputError, ConvergenceError) as error:
        warn(f"the run has no {what}: {error}")
