"""Small experiments, each built twice: for the package and for the brute-force calculation."""

from typing import NamedTuple

import brute
import numpy as np

import qmlinfer


class Case(NamedTuple):
    obs: qmlinfer.Observation
    slow: brute.Experiment


def make_case(
    spectra,
    lmax_signal,
    *,
    stokes=1,
    nside=4,
    mask="lopsided",
    noise="white",
    rms=3.0,
    fwhm=(600, 900),
    remove_below=2,
    templates=0,
    seed=0,
):
    rng = np.random.default_rng(seed)
    npix = 12 * nside**2
    shape = stokes, npix
    masks = {
        "full": np.ones(shape, dtype=bool),
        "lopsided": np.broadcast_to(brute.lopsided_mask(nside), shape),
        "separate": np.array([brute.lopsided_mask(nside, w) for w in (0.1, 0.3, 0.35)[:stokes]]),
        "scattered": rng.random(shape) < 0.6,
        "cap": np.broadcast_to(np.arange(npix) < npix // 5, shape),
    }
    observed = masks[mask]
    sigma = rms * rng.uniform(0.5, 2, shape) * np.array([[1.0], [0.3], [0.4]])[-stokes:]
    if noise == "white":
        model, cov = qmlinfer.WhiteNoise(sigma), np.diag(sigma[observed] ** 2)
    elif noise == "stokes":
        root = np.eye(stokes) + 0.3 * rng.standard_normal((npix, stokes, stokes))
        blocks = (root @ root.mT + 0.1 * np.eye(stokes)).T * sigma * sigma[:, None]
        whole = np.block([[np.diag(entry) for entry in row] for row in blocks])
        model, cov = qmlinfer.StokesNoise(blocks), whole[np.ix_(observed.ravel(), observed.ravel())]
    else:
        stripes = rng.standard_normal((observed.sum(), 20)) / 4
        cov = (np.eye(len(stripes)) + stripes @ stripes.T) * np.outer(*[sigma[observed]] * 2)
        model = qmlinfer.DenseNoise(cov)

    ell = np.arange(lmax_signal + 1)
    beam = np.array([np.exp(-ell * (ell + 1) * np.radians(f / 60 / 2.355) ** 2 / 2) for f in fwhm])
    patterns = rng.standard_normal((templates, *shape))
    beams = {"T": beam[0], "E": beam[1], "B": beam[1]}
    slow = brute.Experiment(observed, cov, beams, remove_below, patterns)

    maps = np.full(shape, np.nan)
    root = np.linalg.cholesky(slow.signal(spectra, lmax_signal) + cov)
    maps[observed] = root @ rng.standard_normal(len(root))
    if len(slow.removed):
        maps[observed] += 30 * rms * rng.standard_normal(len(slow.removed)) @ slow.removed
    beam = np.pad(beam, ((0, 0), (0, 1)))  # the sky has no power above lmax_signal
    options = {"beam": beam, "pixel_window": False, "templates": patterns}
    return Case(qmlinfer.Observation(maps, mask=observed, noise=model, **options), slow)


def errors(result, y, response, covariance, bias, diagonal):
    """The largest errors of y, in sigma, and of the matrices, against sqrt(F_ii F_jj)."""
    # Removed multipoles are exactly zero here, and rounding error in the brute-force result.
    removed = [("T" in name and l < result.settings["remove_below"]) for name, l in result.columns]
    assert not result.response[:, removed].any()
    scale = np.sqrt(np.where(removed, np.inf, diagonal))
    rows = result.row_columns
    sigma = np.sqrt(np.where(np.array(removed)[rows], np.inf, np.diag(covariance)))
    return {
        "y": np.max(np.abs(result.y - y) / sigma),
        "bias": np.max(np.abs(result.noise_bias - bias) / sigma),
        "response": np.max(np.abs(result.response - response) / np.outer(scale[rows], scale)),
        "covariance": np.max(np.abs(result.covariance - covariance) / np.outer(sigma, sigma)),
    }
