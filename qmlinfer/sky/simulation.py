"""Gaussian skies."""

import numpy as np

from .._types import Array, Spectra
from .modes import lmax_of, mix_fields, per_mode
from .observation import Observation
from .spectra import cov_from_spectra, root_from_cov


def draw_alm(spectra: Spectra, fields: str, lmax: int, rng: np.random.Generator) -> Array:
    """Draw the real harmonic coefficients of a sky, shape (fields, modes)."""
    return _draw(root_from_cov(cov_from_spectra(spectra, fields, lmax)), rng)


def observe(obs: Observation, alm: Array, rng: np.random.Generator) -> Array:
    """Return the maps that `obs` would make of the sky `alm`, shape (..., stokes, npix)."""
    signal = obs.sphere.synthesis(alm * per_mode(obs.transfer(lmax_of(alm)).T))
    return signal * obs.mask + obs.covariance.correlate(rng.standard_normal(signal.shape))


def simulate(
    obs: Observation,
    spectra: Spectra,
    *,
    lmax: int,
    rng: np.random.Generator | int,
    size: int | None = None,
) -> Array:
    """Draw Gaussian skies with the beam, pixel window, noise and mask of `obs`.

    Parameters
    ----------
    spectra, lmax
        The sky has these C_l up to `lmax`, and no power above.
    rng
        A generator or a seed.
    size
        The number of skies.

    Returns
    -------
    Maps in uK of shape (stokes, npix), or (size, stokes, npix); zero where masked.
    """
    rng = np.random.default_rng(rng)
    root = root_from_cov(cov_from_spectra(spectra, obs.fields, lmax))
    return observe(obs, _draw(root, rng, () if size is None else (size,)), rng)


def _draw(root: Array, rng: np.random.Generator, batch: tuple[int, ...] = ()) -> Array:
    return mix_fields(root, rng.standard_normal((*batch, root.shape[1], len(root) ** 2)))
