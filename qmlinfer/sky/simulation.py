"""Gaussian skies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..errors import InputError
from .modes import lmax_of, mix_fields, per_mode
from .observation import Observation
from .red import RedMatrix
from .spectra import Fields, cov_from_spectra, root_from_cov


def draw_alm(
    spectra: Spectra,
    fields: Fields | str,
    lmax: int,
    rng: np.random.Generator,
    batch: tuple[int, ...] = (),
) -> Array:
    """Draw the real harmonic coefficients of skies, shape (*batch, fields, modes)."""
    root = root_from_cov(cov_from_spectra(spectra, fields, lmax))
    return mix_fields(root, rng.standard_normal((*batch, root.shape[1], len(root) ** 2)))


def observe(obs: Observation, alm: Array, rng: np.random.Generator) -> Array:
    """Return the maps that `obs` would make of the sky `alm`, shape (..., stokes, npix)."""
    lmax = lmax_of(alm)
    signal = obs.sphere.synthesis(alm * per_mode(obs.transfer(lmax).T))
    filtering = obs.filtering
    before = filtering.noise if filtering else None
    white = before or obs.covariance
    noise = white.correlate(rng.standard_normal(signal.shape))
    if obs.red:
        red = RedMatrix(white, obs.sphere, obs.red.excess(obs.fields, lmax), obs.fields)
        noise += red.draw_excess(rng, alm.shape[:-2])
    if filtering is None:
        return signal * obs.mask + noise
    return filtering.apply(signal + noise) if before else filtering.apply(signal) + noise


def fields_of(observations: Mapping[str, Observation]) -> Fields:
    """Return the fields of named maps, which must be observations of the same Stokes maps."""
    if not observations:
        raise InputError("there are no maps: give at least one Observation.")
    for name, obs in observations.items():
        if not (isinstance(name, str) and name.isascii() and f"_{name}".isidentifier() and name):
            raise InputError(f"{name!r} cannot name a map: use letters, digits and _.")
        if not isinstance(obs, Observation):
            raise InputError(f"the map {name} must be an Observation, not a {type(obs).__name__}.")
    if len({obs.stokes for obs in observations.values()}) > 1:
        listed = ", ".join(f"{name} has {obs.stokes}" for name, obs in observations.items())
        raise InputError(f"the maps' fields differ: {listed}. Give the same of each.")
    return Fields(next(iter(observations.values())).fields, tuple(observations))


def simulate(
    obs: Observation | Mapping[str, Observation],
    spectra: Spectra,
    *,
    lmax: int,
    rng: np.random.Generator | int,
    size: int | None = None,
) -> Any:
    """Draw Gaussian skies with the beam, pixel window, filter, noise and mask of `obs`.

    Parameters
    ----------
    obs
        One observation, or several by name that see the same sky.
    spectra, lmax
        The sky has these C_l up to `lmax`, and no power above; nor has any red noise.
    rng
        A generator or a seed.
    size
        The number of skies.

    Returns
    -------
    Maps in uK of shape (stokes, npix), or (size, stokes, npix), zero where masked; by name if
    the observations are.
    """
    rng = np.random.default_rng(rng)
    batch = () if size is None else (size,)
    if not isinstance(obs, Mapping):
        return observe(obs, draw_alm(spectra, obs.fields, lmax, rng, batch), rng)
    skies = np.split(draw_alm(spectra, fields_of(obs), lmax, rng, batch), len(obs), axis=-2)
    return {name: observe(obs[name], alm, rng) for name, alm in zip(obs, skies, strict=True)}
