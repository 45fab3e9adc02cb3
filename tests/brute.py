"""The estimator as the paper writes it, with explicit P^l matrices. It shares no code with the
package: temperature uses Legendre polynomials, and polarisation healpy's harmonics."""

from functools import cache

import healpy as hp
import numpy as np
from scipy.linalg import null_space
from scipy.special import eval_legendre

NAMES = {1: ["TT"], 2: ["EE", "BB", "EB"], 3: ["TT", "EE", "BB", "TE", "TB", "EB"]}


def toy_spectra(lmax, stokes=3):
    """Spectra with a red TT, all three correlations, and no two alike."""
    ell = np.arange(lmax + 1)
    shape = np.where(ell < 2, 0, 1 / np.maximum(ell * (ell + 1), 1))
    tt, ee, bb = 6000 * shape, 40 * shape * (1 + ell / 5), 3 * shape * (1 + ell)
    spectra = {"TT": tt, "EE": ee, "BB": bb, "TE": 0.5 * np.cos(ell / 2) * np.sqrt(tt * ee)}
    spectra |= {"TB": 0.1 * np.sqrt(tt * bb), "EB": -0.2 * np.sqrt(ee * bb)}
    return {name: spectra[name] for name in NAMES[stokes]}


def lopsided_mask(nside, width=0.25):
    """A tilted band and a hole: no symmetry at all."""
    vectors = np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))
    band = np.abs(vectors @ [0.3, -0.2, 0.93] - 0.1) > width
    return band & (vectors @ [0.6, 0.48, -0.64] < 0.93)


@cache
def harmonics(nside, l):
    """The maps of the real T, E and B harmonics of one multipole: {field: (3 npix, 2l + 1)}."""
    result = {}
    for index, field in enumerate("TEB"):
        columns = []
        for m in range(l + 1):
            for value in [1.0] if m == 0 else [0.5**0.5, 0.5**0.5 * 1j]:
                alm = np.zeros((3, hp.Alm.getsize(l)), dtype=complex)
                alm[index, hp.Alm.getidx(l, l, m)] = value
                columns.append(hp.alm2map(alm, nside, lmax=l, pol=True).ravel())
        result[field] = np.transpose(columns)
    return result


class Experiment:
    """Observed values x, their noise, and the P^l between two experiments.

    `mask` has shape (stokes, npix); `beam` maps "T", "E" and "B" to b_l.
    """

    def __init__(self, mask, noise, beam=None, remove_below=2, templates=(), directions=None):
        self.mask, self.noise, self.beam = np.atleast_2d(mask), noise, beam
        self.stokes = len(self.mask)
        if directions is None:
            self.nside = hp.npix2nside(self.mask.shape[1])
            directions = np.transpose(hp.pix2vec(self.nside, np.arange(self.mask.shape[1])))
        self.directions = directions[self.mask[0]]
        removed = [np.atleast_2d(template)[self.mask] for template in templates]
        if self.stokes != 2:
            x, y, z = self.directions.T
            powers = [p for p in np.ndindex((remove_below,) * 3) if sum(p) < remove_below]
            padding = (0, self.mask.sum() - len(x))
            removed += [np.pad(x**i * y**j * z**k, padding) for i, j, k in powers]
        self.removed = np.array(removed)
        self.kept = null_space(self.removed) if removed else np.eye(self.mask.sum())

    def b(self, field, l):
        return 1.0 if self.beam is None else self.beam[field][l]

    def y_matrix(self, field, l):
        rows = harmonics(self.nside, l)[field].reshape(3, self.mask.shape[1], -1)
        return self.b(field, l) * rows[3 - self.stokes :][self.mask]

    def p_matrix(self, name, l, other=None):
        other = other or self
        if self.stokes == 1:
            cosine = np.clip(self.directions @ other.directions.T, -1, 1)
            norm = self.b("T", l) * other.b("T", l) * (2 * l + 1) / (4 * np.pi)
            return norm * eval_legendre(l, cosine)
        pairs = {(name[0], name[1]), (name[1], name[0])}
        return sum(self.y_matrix(a, l) @ other.y_matrix(b, l).T for a, b in pairs)

    def signal(self, spectra, lmax, other=None):
        terms = [(name, l) for name in spectra for l in range(2, lmax + 1)]
        return sum(spectra[name][l] * self.p_matrix(name, l, other) for name, l in terms)

    def inverse(self, spectra, lmax):
        """C^-1 on the modes that are kept."""
        cov = self.kept.T @ (self.signal(spectra, lmax) + self.noise) @ self.kept
        return self.kept @ np.linalg.inv(cov) @ self.kept.T

    def log_likelihood(self, maps, spectra, lmax):
        cov = self.kept.T @ (self.signal(spectra, lmax) + self.noise) @ self.kept
        x = self.kept.T @ np.atleast_2d(maps)[self.mask]
        return -(x @ np.linalg.solve(cov, x) + np.linalg.slogdet(cov)[1]) / 2


def estimate(first, maps, spectra, lmax, lmax_signal, second=None, second_maps=None):
    """Return y, the response, the covariance of y, the noise bias, and each column's F_ll."""
    crossed = second is not None
    second = second or first
    x1 = np.atleast_2d(maps)[first.mask]
    x2 = np.atleast_2d(second_maps)[second.mask] if crossed else x1
    m1, m2 = first.inverse(spectra, lmax_signal), second.inverse(spectra, lmax_signal)
    columns = [(name, l) for name in NAMES[first.stokes] for l in range(2, lmax_signal + 1)]
    rows = [i for i, (_, l) in enumerate(columns) if l <= lmax]
    p = np.array([first.p_matrix(name, l, second) for name, l in columns])
    e = m1 @ p @ m2 / 2
    diagonal, e = np.sum(e * p, axis=(1, 2)), e[rows]
    response = e.reshape(len(e), -1) @ p.reshape(len(p), -1).T
    raw = (m1 @ x1) @ p[rows] @ (m2 @ x2) / 2
    if not crossed:
        bias = np.sum(e * first.noise, axis=(1, 2))
        return raw - bias, response, response[:, rows], bias, diagonal
    c1 = first.signal(spectra, lmax_signal) + first.noise
    c2 = second.signal(spectra, lmax_signal) + second.noise
    c12 = first.signal(spectra, lmax_signal, second)
    wick = c1 @ e @ c2 + c12 @ e.mT @ c12
    return raw, response, e.reshape(len(e), -1) @ wick.reshape(len(e), -1).T, 0 * raw, diagonal
