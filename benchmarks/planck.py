"""Simulated skies with Planck's mask and spectra. They need the public data."""

from collections.abc import Sequence
from functools import cache

import healpy as hp
import numpy as np

import qmlinfer
from qmlinfer._types import Array, Spectra

THEORY = "COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"
ECLIPTIC_POLE = (-0.0965, 0.8623, 0.4972)


@cache
def best_fit() -> Spectra:
    return qmlinfer.read_spectra(f"public:planck/{THEORY}")


def simulated_sky(
    nside: int,
    lmax: int,
    fwhm: float,
    depths: Sequence[float],
    uneven: float = 1,
    sky_fraction: float | None = None,
) -> "qmlinfer.Observation":
    """Return a sky with no power above `lmax`, and a depth in uK arcmin for each Stokes map.

    The noise rms is `uneven` times higher on the ecliptic than at its poles. A `sky_fraction`
    is reached by also masking the lowest Galactic latitudes.
    """
    pattern = uneven ** -(height(nside, ECLIPTIC_POLE) ** 2)
    pattern *= np.mean(pattern**-2) ** 0.5 / hp.nside2resol(nside, arcmin=True)
    rms = np.outer(depths, pattern)
    del pattern
    obs = qmlinfer.Observation(
        np.zeros(rms.shape),
        mask=_mask(nside, sky_fraction),
        noise=qmlinfer.WhiteNoise(rms),
        beam=np.append(qmlinfer.gaussian_beam(fwhm, lmax), 0),
    )
    return obs.with_maps(qmlinfer.simulate(obs, best_fit(), lmax=lmax, rng=1))


def height(nside: int, pole: Sequence[float]) -> Array:
    """Return the cosine of each pixel's angle from `pole`, never holding all their vectors."""
    parts = np.split(np.arange(12 * nside**2), 12)
    return np.concatenate([np.dot(pole, hp.pix2vec(nside, part)) for part in parts])


def _mask(nside: int, sky_fraction: float | None) -> Array:
    mask = qmlinfer.read_mask("public:planck/com_mask_cutoff_0.9_nside_128.fits")
    mask = hp.ud_grade(mask.astype(np.float32), nside) > 0.5
    if sky_fraction is None:
        return mask
    latitude = mask * np.abs(height(nside, (0, 0, 1)))
    return latitude > np.quantile(latitude, 1 - sky_fraction)
