"""Simulated skies with Planck's mask and spectra. They need the public data."""

from collections.abc import Sequence
from functools import cache

import healpy as hp
import numpy as np

import qmlinfer
from qmlinfer._types import Spectra

THEORY = "COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"


@cache
def best_fit() -> Spectra:
    return qmlinfer.read_spectra(f"public:planck/{THEORY}")


def simulated_sky(
    nside: int, lmax: int, fwhm: float, depths: Sequence[float], uneven: float = 1
) -> "qmlinfer.Observation":
    """Return a sky with no power above `lmax`, and a depth in uK arcmin for each Stokes map.

    The noise rms is `uneven` times higher on the ecliptic than at its poles.
    """
    mask = qmlinfer.read_mask("public:planck/com_mask_cutoff_0.9_nside_128.fits")
    height = np.dot([-0.0965, 0.8623, 0.4972], hp.pix2vec(nside, np.arange(12 * nside**2)))
    pattern = uneven ** -(height**2)
    rms = np.outer(depths, pattern * np.mean(pattern**-2) ** 0.5) / hp.nside2resol(nside, True)
    obs = qmlinfer.Observation(
        np.zeros_like(rms),
        mask=hp.ud_grade(1.0 * mask, nside) > 0.5,
        noise=qmlinfer.WhiteNoise(rms),
        beam=np.append(qmlinfer.gaussian_beam(fwhm, lmax), 0),
    )
    return obs.with_maps(qmlinfer.simulate(obs, best_fit(), lmax=lmax, rng=1))
