"""Small simulated skies, and exact full-sky compressions, for tests of what follows y."""

from functools import cache

import brute
import numpy as np

import qmlinfer


def observation(spectra, lmax, *, nside=4, mask=None, rms=3.0, fwhm=600, seed=0):
    """A sky with uneven noise, no power above `lmax`, and by default a lopsided mask."""
    stokes, rng = {1: 1, 3: 2, 6: 3}[len(spectra)], np.random.default_rng(seed)
    shape = stokes, 12 * nside**2
    sigma = rms * np.linspace(0.7, 1.5, shape[1]) * np.array([[1.0], [0.3], [0.4]])[-stokes:]
    obs = qmlinfer.Observation(
        np.zeros(shape),
        mask=brute.lopsided_mask(nside) if mask is None else mask,
        noise=qmlinfer.WhiteNoise(sigma),
        beam=np.r_[qmlinfer.gaussian_beam(fwhm, lmax), 0],
        pixel_window=False,
    )
    return obs.with_maps(qmlinfer.simulate(obs, spectra, lmax=lmax, rng=rng))


@cache
def compression(stokes=1, lmax=9, lmax_signal=11):
    spectra = brute.toy_spectra(lmax_signal, stokes)
    obs = observation(spectra, lmax_signal)
    return qmlinfer.compress(obs, spectra, lmax=lmax, lmax_signal=lmax_signal)


def banded_compression(lmax, *, seed=0):
    """A long temperature compression with acoustic peaks, and F made up without a map."""
    ell = np.arange(2, lmax + 1)
    cl = (1000 + 4500 * np.sin(ell / 140) ** 2 * np.exp(-ell / 900)) * 2 * np.pi / ell / (ell + 1)
    root = np.sqrt(0.7 * (ell + 0.5)) / (cl + 2e-3 * np.exp((ell / 500) ** 2))
    fisher = root[:, None] * 0.2 ** np.abs(ell[:, None] - ell) * root
    scatter = np.linalg.cholesky(fisher) @ np.random.default_rng(seed).standard_normal(len(ell))
    return qmlinfer.Compression(
        y=fisher @ cl + scatter,
        response=fisher,
        covariance=fisher,
        noise_bias=np.zeros(len(ell)),
        rows=[("TT", int(l)) for l in ell],
        spectra=("TT",),
        lmax_signal=lmax,
        fiducial={"TT": np.r_[0, 0, cl]},
    )
