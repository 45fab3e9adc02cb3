"""Any number of maps with red noise, filters and bands, as explicit matrices.

It shares no code with the package: harmonics on any grid come from SciPy's, by derivatives.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import healpy as hp
import numpy as np
from brute import NAMES, lopsided_mask, toy_spectra
from scipy import sparse
from scipy.linalg import block_diag, null_space
from scipy.special import sph_harm_y

import qmlinfer

LETTERS = {1: "T", 2: "EB", 3: "TEB"}


def harmonics(theta, phi, l):
    """The maps of the real T, E and B harmonics of one multipole: {field: (3, npix, 2l + 1)}."""
    m = np.arange(l + 1)
    y, first, second = sph_harm_y(l, m, theta[:, None], phi[:, None], diff_n=2)
    sin, cot = np.sin(theta)[:, None], 1 / np.tan(theta)[:, None]
    norm = -1 / np.sqrt(max((l - 1) * l * (l + 1) * (l + 2), 1))
    w = norm * (2 * second[..., 0, 0] + l * (l + 1) * y)
    x = norm * 2 * (second[..., 0, 1] - cot * first[..., 1]) / sin

    def real(values):
        return np.hstack(
            [values[:, :1].real, 2**0.5 * values[:, 1:].real, 2**0.5 * values[:, 1:].imag]
        )

    t, w, x = real(y), real(w), real(x)
    return {
        "T": np.array([t, 0 * t, 0 * t]),
        "E": np.array([0 * t, w, x]),
        "B": np.array([0 * t, -x, w]),
    }


class Map(NamedTuple):
    """One map for the package, and as R[field, l], N and the modes to keep for brute force."""

    obs: qmlinfer.Observation
    response: dict
    noise: np.ndarray
    kept: np.ndarray


def car_grid(rows, columns, step, corner, flip):
    """A WCS, and the angles and areas that Astropy itself gives its pixels."""
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---CAR", "DEC--CAR"
    wcs.wcs.cdelt = np.multiply(flip, step)
    wcs.wcs.crval = corner[0], 0
    wcs.wcs.crpix = columns / 2, 1 - corner[1] / wcs.wcs.cdelt[1]
    row, column = np.divmod(np.arange(rows * columns), columns)
    ra, dec = np.radians(wcs.wcs_pix2world(column, row, 0))
    half = np.radians(step) / 2
    return wcs, np.pi / 2 - dec, ra, 2 * half * (np.sin(dec + half) - np.sin(dec - half))


def make_map(
    lmax,
    *,
    stokes,
    seed,
    nside=4,
    rms=3.0,
    fwhm=600,
    width=0.25,
    knee=0,
    matrix=None,
    car=None,
    **more,
):
    """`matrix` is None, "sparse", "dense", or "noise" for a projection that acts on noise too."""
    rng = np.random.default_rng(seed)
    if car:
        more["wcs"], theta, phi, area = car_grid(*car)
        mask, grid = rng.random(len(theta)) < 0.8, car[:2]
    else:
        theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
        area, grid = np.full(len(theta), hp.nside2pixarea(nside)), theta.shape
        mask = lopsided_mask(nside, width)
    seen = np.tile(mask, stokes)
    sigma = rms * rng.uniform(0.5, 2, (stokes, len(theta)))
    ell = np.arange(lmax + 1)
    beam = np.exp(-ell * (ell + 1) * np.radians(fwhm / 60 / 2.355) ** 2 / 2)
    y = {
        (field, l): harmonics(theta, phi, l)[field][(3 - stokes) % 2 :][:stokes].reshape(
            len(seen), -1
        )
        for field in LETTERS[stokes]
        for l in range(0 if field == "T" else 2, lmax + 1)
    }

    noise = np.diag(sigma.ravel() ** 2)
    model = qmlinfer.WhiteNoise(sigma.reshape(stokes, *grid))
    if knee:
        gain = (sigma * np.sqrt(area)).ravel()
        red = sum((l / knee) ** -2.5 * each @ each.T for (_, l), each in y.items() if l >= 2)
        noise = noise + gain[:, None] * red * gain
        model = qmlinfer.RedNoise(model.rms, knee=knee, slope=-2.5)

    filtering = np.eye(len(seen))
    if matrix == "noise":
        stripes = rng.standard_normal((len(seen), 12))
        stripes[~seen] *= rng.random((np.sum(~seen), 1)) < 0.2
        stripes[:, :6] *= seen[:, None]
        filtering -= stripes @ np.linalg.pinv(stripes)
        noise = filtering @ noise @ filtering.T
        more["filtered_noise"] = True
    elif matrix:
        filtering += 0.2 * sparse.random_array(filtering.shape, density=5 / len(seen), rng=rng)
    if matrix:
        more["observation_matrix"] = (
            sparse.csr_matrix(filtering) if matrix == "sparse" else filtering
        )

    noise = noise[np.ix_(seen, seen)]
    lowest = [filtering[seen] @ y.pop(("T", l)) for l in (0, 1) if stokes != 2]
    removed = np.hstack([*lowest, null_space(noise, rcond=1e-11)])
    obs = qmlinfer.Observation(
        np.zeros((stokes, *grid)),
        mask=mask.reshape(grid),
        noise=model,
        beam=np.append(beam, 0),
        pixel_window=False,
        **more,
    )
    response = {(field, l): beam[l] * filtering[seen] @ each for (field, l), each in y.items()}
    return Map(obs, response, noise, null_space(removed.T) if removed.size else np.eye(len(noise)))


@cache
def foreground_sky(names, lmax, stokes, brightness=1.0):
    """The CMB and two foregrounds, of which one is a little decorrelated, by pair of maps."""
    cmb, count = toy_spectra(lmax, stokes), len(names)
    dust, sync = 1.6 ** np.arange(count), 0.5 ** np.arange(count)
    mixing = brightness * np.outer(dust, dust) + 0.3 * np.outer(sync, sync)
    spectra = {}
    for kind, (i, j) in product(NAMES[stokes], np.ndindex(count, count)):
        if kind[0] != kind[1] or i <= j:
            own = cmb[kind] * np.linspace(1, 0.2, lmax + 1) * (kind[0] == kind[1])
            spectra[f"{kind}:{names[i]}:{names[j]}"] = cmb[kind] + mixing[i, j] * own
    return spectra


class Problem:
    """C, and the P of each spectrum and multipole, over all the maps' observed values."""

    def __init__(self, maps, spectra, lmax_signal):
        self.maps, self.spectra, self.lmax_signal = maps, spectra, lmax_signal
        ends = np.cumsum([len(each.noise) for each in maps.values()])
        self.spans = {
            n: slice(e - len(m.noise), e) for (n, m), e in zip(maps.items(), ends, strict=True)
        }
        self.noise = block_diag(*(each.noise for each in maps.values()))
        self.cov = self.covariance(spectra)

    def p(self, name, l):
        kind, a, b = name.split(":")
        matrix = np.zeros_like(self.noise)
        block = self.maps[a].response[kind[0], l] @ self.maps[b].response[kind[1], l].T
        matrix[self.spans[a], self.spans[b]] = block
        return matrix if (kind[0], a) == (kind[1], b) else matrix + matrix.T

    def covariance(self, spectra):
        terms = product(spectra, range(2, self.lmax_signal + 1))
        return self.noise + sum(spectra[name][l] * self.p(name, l) for name, l in terms)

    def observations(self, seed=0):
        """Draw a sky, and return the observations of it with its vector x."""
        values, vectors = np.linalg.eigh(self.cov)
        white = np.random.default_rng(seed).standard_normal(len(values))
        x = vectors @ (np.sqrt(np.maximum(values, 0)) * white)
        observations = {}
        for name, each in self.maps.items():
            maps = np.zeros(each.obs.mask.shape)
            maps[each.obs.mask] = x[self.spans[name]]
            observations[name] = each.obs.with_maps(maps)
        return observations, x

    def inverse(self, crossed):
        kept = block_diag(*(each.kept for each in self.maps.values()))
        own = block_diag(*(self.cov[span, span] for span in self.spans.values()))
        return kept @ np.linalg.inv(kept.T @ (own if crossed else self.cov) @ kept) @ kept.T

    def log_likelihood(self, x, spectra):
        kept = block_diag(*(each.kept for each in self.maps.values()))
        cov = kept.T @ self.covariance(spectra) @ kept
        return -(x @ kept @ np.linalg.solve(cov, kept.T @ x) + np.linalg.slogdet(cov)[1]) / 2

    def errors(self, result, x, crossed=False):
        """The largest errors of a result with these rows, each against its own sigma."""
        inverse = self.inverse(crossed)
        p = np.array([self.p(name, l) for name, l in result.columns])
        weights = np.zeros((len(result.rows), len(p)))
        for row, (name, _), (first, last) in zip(weights, result.rows, result.bands, strict=True):
            ell = np.arange(first, last + 1)
            level = 1 / (ell * (ell + 1))
            row[[result.columns.index((name, l)) for l in ell]] = level / level.mean()
        e = inverse @ np.tensordot(weights, p, 1) @ inverse / 2
        flat = e.reshape(len(e), -1)
        bias = flat @ self.noise.ravel()
        covariance = 2 * flat @ (self.cov @ e @ self.cov).reshape(flat.shape).T
        sigma = np.sqrt(np.diag(covariance))
        turned = inverse @ p
        scale = np.outer(sigma, np.sqrt(np.einsum("cij,cji->c", turned, turned) / 2))
        return {
            "y": np.max(np.abs(result.y - (e @ x @ x - bias)) / sigma),
            "bias": np.max(np.abs(result.noise_bias - bias) / sigma),
            "response": np.max(np.abs(result.response - flat @ p.reshape(len(p), -1).T) / scale),
            "covariance": np.max(np.abs(result.covariance - covariance) / np.outer(sigma, sigma)),
        }
