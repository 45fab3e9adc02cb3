"""Noise given as weights: WMAP's table of them, and inverse matrices that may be singular."""

import brute
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from input_files import HEALPIX, extension, fits_file, fits_map, inputs, nested, npy, sky
from numpy.testing import assert_allclose

from qmlinfer import InputError, QMLWarning, compress

pytestmark = pytest.mark.filterwarnings(
    "ignore:lmax_signal = 4 is too low:qmlinfer.QMLWarning",
    "ignore:.* per degree of freedom:qmlinfer.QMLWarning",
)

HITS = 1000 + 300 * np.tanh(sky(seed=1)[0] / 30)
WEIGHTS = np.array([[1, 0, 0], [0, 0.9, 0.2], [0, 0.2, 1.1]])[:, :, None] * HITS


@pytest.fixture
def wmap(tmp_path):
    def observe(fields, noise, weights=WEIGHTS, convention="COSMO"):
        cards = HEALPIX | {"ORDERING": "NESTED", "POLCCONV": convention}
        names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "N_OBS"]
        maps = dict(zip(names, nested([*sky() / 1e3, HITS]), strict=True))
        terms = nested(weights[[0, 1, 1, 2], [0, 1, 2, 2]])
        terms = dict(zip(["N_OBS", "QQ", "QU", "UU"], terms, strict=True))
        tables = extension(None, "mK", cards, **maps), extension(None, None, cards, **terms)
        fits_file(tmp_path / "w.fits", *tables)
        return inputs(tmp_path, {"map": "w.fits", "fields": fields, "noise": noise}).observation

    return observe


@pytest.mark.parametrize(("convention", "sign"), [("COSMO", 1), ("IAU", -1)])
def test_wmaps_weights_are_inverted_in_each_pixel(wmap, convention, sign):
    sigma0 = np.array([2e3, 3e3, 3e3 * sign])
    expected = (np.linalg.inv(WEIGHTS.T) * np.outer(sigma0, sigma0)).T
    noise = {"hits": "w.fits", "unit": "mK"}
    assert_allclose(
        wmap("TQU", noise | {"sigma0": [2, 3]}, WEIGHTS, convention).noise.cov, expected
    )
    for keys in ({}, {"hdu": 2}, {"columns": ["QQ", "QU", "UU"]}):
        found = wmap("QU", noise | keys | {"sigma0": 3}, WEIGHTS, convention)
        assert_allclose(found.noise.cov, expected[1:, 1:])
    for keys in ({}, {"columns": "N_OBS"}):
        assert_allclose(wmap("T", noise | keys | {"sigma0": 2}).noise.rms[0] ** 2, expected[0, 0])


def test_a_pixel_seen_at_one_angle_has_no_polarisation(wmap):
    weights = WEIGHTS.copy()
    weights[1:, 1:, 5] = [[1, 2], [2, 4]]
    with pytest.warns(QMLWarning, match="2 values"):
        obs = wmap("TQU", {"hits": "w.fits", "sigma0": 1}, weights)
    assert list(obs.mask[:, 5]) == [True, False, False]


def test_weights_are_never_read_as_variances(wmap, tmp_path):
    for key in ("variance", "covariance"):
        with pytest.raises(InputError, match="Choose between"):
            wmap("QU", {key: "w.fits", "hdu": 2, "unit": "mK"})
    fits_map(tmp_path / "n.fits", HITS, unit="mK^-2")
    with pytest.raises(InputError, match="is a weight"):
        wmap("T", {"variance": "n.fits", "unit": "mK"})
    with pytest.raises(InputError, match="`hdu`"):
        wmap("T", {"hits": "w.fits", "sigma0": 1}, 2 * WEIGHTS)
    with pytest.warns(QMLWarning, match="named UU, as QQ"):
        wmap("QU", {"hits": "w.fits", "sigma0": 1, "columns": ["UU", "QQ"]})


N = 48
MASK = np.arange(N) % 5 > 0


def projected(stokes, modes, seed=0):
    """Return a correlated, uneven covariance, and its inverse with `modes` projected out."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(stokes * N, 300)) * rng.uniform(0.03, 0.3, (stokes * N, 1))
    weight = np.linalg.inv(root @ root.T)
    weighted = weight @ modes.T
    return root @ root.T, weight - weighted @ np.linalg.solve(modes @ weighted, weighted.T)


@pytest.fixture
def observe(tmp_path):
    fits_map(tmp_path / "map.fits", sky(2))
    fits_map(tmp_path / "mask.fits", 1.0 * MASK)

    def observe(fields, noise):
        data = {"map": "map.fits", "fields": fields, "mask": "mask.fits", "pixel_window": False}
        return inputs(tmp_path, data | {"noise": noise}, estimator={"lmax": 4}).observation

    return observe


def assert_as_brute_force(obs, cov, modes, tolerance):
    """Compare with the covariance that the weights were made from, and its modes removed."""
    stokes = len(obs.mask)
    kept = np.tile(MASK, stokes)
    templates = modes.reshape(-1, stokes, N)
    experiment = brute.Experiment([MASK] * stokes, cov[np.ix_(kept, kept)], templates=templates)
    spectra = brute.toy_spectra(4, stokes)
    y, _, fisher, _, _ = brute.estimate(experiment, obs.maps, spectra, 4, 4)
    result = compress(obs, spectra, lmax=4, lmax_signal=4)
    sigma = np.sqrt(np.diag(fisher))
    assert_allclose(result.y / sigma, y / sigma, rtol=tolerance, atol=tolerance)
    assert_allclose((result.fisher - fisher) / np.outer(sigma, sigma), 0, atol=tolerance)


class TestSingular:
    @pytest.mark.parametrize("seed", range(4))
    @pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-8), ("f4", 1e-4)])
    def test_as_wmap_gives_it(self, observe, tmp_path, seed, dtype, tolerance):
        modes = np.random.default_rng(seed).normal(size=(3, 2 * N))
        modes[2] *= ~np.tile(MASK, 2)  # wholly under the mask, so that it costs nothing
        cov, weight = projected(2, modes, seed)
        order = np.concatenate([nested(np.arange(N)), N + nested(np.arange(N))])
        signs = np.repeat([1, -1], N)
        weight = (1e6 * weight * np.outer(signs, signs))[np.ix_(order, order)]
        cards = {"ORDERING": "NESTED", "NSIDE": 2, "BUNIT": "mK^-2", "POLCCONV": "IAU"}
        fits.PrimaryHDU(weight.astype(dtype), fits.Header(cards)).writeto(tmp_path / "w.fits")
        obs = observe("QU", {"covariance": "w.fits"})
        assert len(obs.templates) == 2
        assert_as_brute_force(obs, cov, modes[:2], tolerance)

    def test_a_rounded_monopole_and_dipole_are_removed_once(self, observe, tmp_path):
        modes = np.array([np.ones(N), *hp.pix2vec(2, np.arange(N)), sky(2, seed=3)[0] ** 2])
        cov, weight = projected(1, modes)
        npy(tmp_path / "w.npy", weight.astype("f4").astype("f8"))
        obs = observe("T", {"covariance": "w.npy", "inverse": True})
        assert_as_brute_force(obs, cov, modes[4:], 1e-4)

    def test_a_part_of_the_fields(self, observe, tmp_path):
        modes = np.random.default_rng(0).normal(size=(2, 3 * N))
        modes[1, N:] = 0
        cov, weight = projected(3, modes)
        np.savetxt(tmp_path / "w.txt", weight, fmt="%.6e")
        noise = {"covariance": "w.txt", "inverse": True}
        assert_as_brute_force(observe("QU", noise), cov[N:, N:], modes[:1, N:], 1e-4)
        split = observe("TQU", {"T": {"rms": 1}, "P": noise})
        assert_allclose(split.templates[:, 1:], observe("QU", noise).templates)
        assert not split.templates[:, 0].any()


def test_a_wide_range_of_weights_is_not_singular_unless_rounding_hides_it(observe, tmp_path):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    variances = np.geomspace(1e-4, 1e5, N)
    weight = axes / variances @ axes.T
    noise = {"covariance": "w.npy", "inverse": True}
    npy(tmp_path / "w.npy", weight)
    obs = observe("T", noise)
    assert not len(obs.templates)
    assert_allclose(obs.noise.cov, (axes * variances @ axes.T)[np.ix_(MASK, MASK)], atol=0.1)
    npy(tmp_path / "w.npy", weight.astype("f4"))
    with pytest.warns(QMLWarning, match="rank is in doubt"):
        assert len(observe("T", noise).templates)


def test_what_a_matrixs_header_says(observe, tmp_path):
    def read(matrix, cards, **keys):
        fits.PrimaryHDU(matrix, fits.Header(cards)).writeto(tmp_path / "w.fits", overwrite=True)
        return observe("QU", {"covariance": "w.fits", **keys}).noise.cov

    four = np.diag(np.repeat([1.0, 2, 4, 8], N))
    expected = np.diag(np.repeat([1 / 2, 1 / 4], MASK.sum()))
    assert_allclose(read(four, {"NSIDE": 2}, inverse=True), expected)
    two = np.eye(2 * N)
    with pytest.raises(InputError, match="NSIDE = 4, and the map Nside 2"):
        read(two, {"NSIDE": 4})
    with pytest.raises(InputError, match="conflicts with `inverse: false`"):
        read(two, {"BUNIT": "uK^-2"}, inverse=False)
    with pytest.raises(InputError, match="Set `inverse`"):
        read(two, {"COMMENT": "N-Inverse file"})
    np.savez(tmp_path / "c.npz", a=two, b=3 * two)
    with pytest.raises(InputError, match="`hdu`"):
        observe("QU", {"covariance": "c.npz"})
    assert_allclose(np.diag(observe("QU", {"covariance": "c.npz", "hdu": "b"}).noise.cov), 3)
