"""The problem that both codes solve in the exact benchmarks."""

from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

import qmlinfer
from qmlinfer._types import Array
from qmlinfer.sky.spectra import HARMONIC_FIELDS, spectra_of

#: y and F, with the (spectrum, l) of each row.
Answer = tuple[Array, Array, list[tuple[str, int]]]


class Problem(NamedTuple):
    """Maps and noise rms, shape (stokes, npix), with one mask and one beam."""

    stokes: str
    nside: int
    lmax: int
    maps: Array
    rms: Array
    mask: Array
    beam: Array
    fiducial: dict[str, Array]

    def observation(self) -> "qmlinfer.Observation":
        noise = qmlinfer.WhiteNoise(self.rms)
        return qmlinfer.Observation(
            self.maps, mask=self.mask, noise=noise, beam=self.beam, pixel_window=False
        )

    def solve(self) -> Answer:
        # QUBE's fastest mode removes no monopole or dipole, so neither code does.
        result = qmlinfer.compress(
            self.observation(), self.fiducial, lmax=self.lmax, remove_below=0
        )
        return result.y, result.fisher, result.rows


def make_problem(stokes: str, nside: int, lmax: int) -> Problem:
    """Simulate a sky on 66% of the sphere; neither the mask nor the noise has any symmetry."""
    rng, ell = np.random.default_rng(1), np.arange(lmax + 2)
    directions = Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2))
    mask = np.abs(directions @ [0.3, -0.2, 0.93] - 0.1) > 0.305
    mask &= directions @ [0.6, 0.48, -0.64] < 0.93

    shape = np.where(ell < 2, 0, 2 * np.pi / np.maximum(ell * (ell + 1), 1))
    tt, ee, bb = 1000 * shape, 0.03 * shape * (1 + ell / 5), 0.003 * shape * (1 + ell / 3)
    spectra = {"TT": tt, "EE": ee, "BB": bb, "TE": 0.4 * np.cos(ell / 5) * np.sqrt(tt * ee)}
    fiducial = {name: spectra.get(name, 0 * tt) for name in spectra_of(HARMONIC_FIELDS[stokes])}

    depth = np.array([[10.0 if name == "T" else 0.3] for name in stokes]) * nside / 32
    rms = depth * rng.uniform(0.7, 1.4, (len(stokes), len(mask)))
    beam = np.exp(-((ell / lmax) ** 2)) * (ell <= lmax)  # the sky has no power above lmax
    blank = Problem(stokes, nside, lmax, 0 * rms, rms, mask, beam, fiducial)
    return blank._replace(maps=qmlinfer.simulate(blank.observation(), fiducial, lmax=lmax, rng=rng))


def differences(ours: Answer, theirs: Answer) -> tuple[float, float]:
    """Return the largest differences: of y in sigma, and of F_ij in units of sqrt(F_ii F_jj)."""
    (y, fisher, rows), order = ours, [theirs[2].index(row) for row in ours[2]]
    sigma = np.sqrt(np.diag(fisher))
    assert len(rows) == len(theirs[2])
    return (
        np.max(np.abs(y - theirs[0][order]) / sigma),
        np.max(np.abs(fisher - theirs[1][np.ix_(order, order)]) / np.outer(sigma, sigma)),
    )
