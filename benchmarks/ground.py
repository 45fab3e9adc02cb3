"""Simulated surveys from the ground, in Q and U. They need the public data."""

from functools import cache
from typing import Any

import camb
import healpy as hp
import numpy as np
from scipy import sparse

import qmlinfer
from qmlinfer._types import Array, Spectra
from qmlinfer.io.public import fetch

from .planck import best_fit, height

DEPTH = 2.0  # uK arcmin, where the hits peak
SHAPES = ("cap", "strip", "ragged, with holes", "tapered hits")
_CENTRE = hp.ang2vec(180, -40, lonlat=True)


@cache
def tensor() -> Spectra:
    """Return CAMB's tensor spectra for r = 1, with no tilt."""
    cosmology = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9}
    params = camb.set_params(
        **cosmology, r=1, nt=0, WantTensors=True, WantScalars=False, max_l_tensor=1000
    )
    params.max_eta_k_tensor = 3000
    params.DoLensing = False
    cl = camb.get_results(params).get_tensor_cls(800, CMB_unit="muK", raw_cl=True)
    return {"EE": cl[:, 1], "BB": cl[:, 2]}


def so_map(name: str, nside: int) -> Array:
    """Return a map of the Simons Observatory's small telescopes, with a peak of one."""
    values = hp.ud_grade(hp.read_map(fetch(f"so_sat/{name}"), dtype=float), nside)
    return values / values.max()


def so_hits(nside: int) -> Array:
    """Return their hits, where above 1% of the peak."""
    hits = so_map("nhits_SAT_r7.FITS", nside)
    return hits * (hits > 0.01)


def patch_hits(shape: str, nside: int, fraction: float) -> Array:
    """Return hits that cover this `fraction` of the sky, in one of the `SHAPES`."""
    distance = np.arccos(height(nside, _CENTRE))
    if shape == "strip":
        lon, lat = hp.pix2ang(nside, np.arange(len(distance)), lonlat=True)
        distance = np.hypot((lon - 180) / 8, lat + 40 - (lon - 180) / 15)
    if shape == "ragged, with holes":
        rng = np.random.default_rng(0)
        bumps = hp.smoothing(rng.standard_normal(len(distance)), fwhm=fraction**0.5 / 2)
        distance *= np.exp(0.2 * bumps / bumps.std())
        distance[rng.random(len(distance)) < 0.03] = np.pi
    edge = np.quantile(distance, fraction)
    hits = 0.01 ** ((distance / edge) ** 2) if shape == "tapered hits" else 1.0
    return hits * (distance <= edge)


def ring_filter(scanned: Array, order: int = 3) -> Any:
    """Return the matrix that takes a polynomial off Q and U, along each ring's `scanned` pixels."""
    pixels = np.flatnonzero(scanned)
    ring = hp.pix2ring(hp.npix2nside(len(scanned)), pixels)
    blocks = []
    for length in np.unique(ring, return_counts=True)[1]:
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, length), order + 1))[0]
        blocks.append(np.eye(length) - basis @ basis.T if length > order + 1 else np.eye(length))
    pick = sparse.eye_array(len(scanned), format="csr")[pixels]
    one = pick.T @ sparse.block_diag(blocks) @ pick
    return sparse.block_diag([one, one], format="csr")


def survey(hits: Array, fwhm: float, **options: Any) -> "qmlinfer.Observation":
    """Return a lensed sky with r = 0, up to l = 3 Nside - 1, as seen with these hits."""
    nside = hp.npix2nside(len(hits))
    lmax = 3 * nside - 1
    rms = DEPTH / hp.nside2resol(nside, arcmin=True) / np.sqrt(np.where(hits > 0, hits, 1))
    obs = qmlinfer.Observation(
        np.zeros((2, len(hits))),
        mask=hits > 0,
        noise=qmlinfer.WhiteNoise(rms),
        beam=np.append(qmlinfer.gaussian_beam(fwhm, lmax), 0),
        **options,
    )
    return obs.with_maps(qmlinfer.simulate(obs, best_fit(), lmax=lmax, rng=1))
