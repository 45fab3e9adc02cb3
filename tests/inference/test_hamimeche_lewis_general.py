"""Hamimeche-Lewis for many maps, bands, patches and simulated covariances."""

from dataclasses import replace
from functools import cache

import brute
import healpy as hp
import numpy as np
import pytest
from brute_many import foreground_sky, make_map
from ducc0.misc import GL_thetas, GL_weights
from hypothesis import given
from hypothesis import strategies as st

import qmlinfer
from qmlinfer import Estimator, HamimecheLewis
from qmlinfer.inference.likelihoods import triangular, windows

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")

NAMES = "a", "b", "c"


def observed(observations, spectra, lmax):
    maps = qmlinfer.simulate(observations, spectra, lmax=lmax, rng=1)
    return {name: obs.with_maps(maps[name]) for name, obs in observations.items()}


def even_sky(lmax, stokes, level):
    """On a Gauss-Legendre grid, with noise to match its weights, the harmonics are orthogonal."""
    rings = lmax + 1
    theta, phi = np.meshgrid(GL_thetas(rings), np.arange(2 * rings) * np.pi / rings, indexing="ij")
    rms = level * np.tile(np.repeat(GL_weights(rings, 2 * rings), 2 * rings) ** -0.5, (stokes, 1))
    directions = hp.ang2vec(theta.ravel(), phi.ravel())
    noise = qmlinfer.WhiteNoise(rms)
    return qmlinfer.Observation(0 * rms, noise=noise, directions=directions, pixel_window=False)


@cache
def cut_sky():
    lmax = 8
    maps = {n: make_map(lmax, stokes=2, seed=i, rms=1 + i).obs for i, n in enumerate(NAMES)}
    fiducial = foreground_sky(NAMES, lmax, 2)
    return observed(maps, fiducial, lmax), fiducial


def with_cmb(fiducial, gains):
    """Change the CMB of all maps by these factors, and leave the foregrounds."""
    cmb = brute.toy_spectra(8, 2)
    return {name: cl + (gains[:, None] - 1) * cmb[name[:2]] for name, cl in fiducial.items()}


def moments(grid, log_likelihoods):
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


@pytest.mark.parametrize("stokes", [1, 2, 3])
@pytest.mark.parametrize(
    "options",
    [{}, {"directions": [[1, 2, 0], [0, 1, 1], [3, 0, 1]]}, {"channels": "cross", "autos": True}],
)
def test_it_is_exact_for_several_maps_of_the_full_sky(stokes, options):
    fiducial = foreground_sky(NAMES, 6, stokes)
    maps = observed({n: even_sky(6, stokes, 0.4 + i) for i, n in enumerate(NAMES)}, fiducial, 6)
    rng = np.random.default_rng(2)
    gains = {(f, n): np.exp(rng.normal(0, 0.4, (5, 7))) for f in "TEB" for n in NAMES}
    others = {n: cl * gains[n[0], n[3]] * gains[n[1], n[5]] for n, cl in fiducial.items()}
    values = HamimecheLewis(qmlinfer.compress(maps, fiducial, lmax=6, **options))(others)
    assert np.ptp(values) > 5
    # T is 10^4 times the noise, and the covariance of y loses the square of that to rounding.
    assert np.ptp(values - Estimator(maps, lmax=6).log_likelihood(others)) < 1e-7 * np.ptp(values)


@pytest.mark.parametrize(
    "options", [{}, {"bands": 3}, {"channels": "cross", "autos": True}, {"directions": np.ones(3)}]
)
def test_several_maps_of_a_cut_sky_follow_the_exact_posterior(options):
    maps, fiducial = cut_sky()
    gains = np.linspace(0.2, 3, 40)
    grid = with_cmb(fiducial, gains)
    joint = Estimator(maps, lmax=8)
    stacks = joint.simulate(fiducial, rng=3, size=40)
    mean, sigma = moments(gains, joint.log_likelihood(grid, stacks).T)
    skies = Estimator(maps, lmax=8, **options).compress_many(fiducial, stacks)
    likelihood = HamimecheLewis(skies[0])

    def rms_errors(values):
        found = moments(gains, np.array(values))
        return np.sqrt(np.mean(np.square([(found[0] - mean) / sigma, found[1] / sigma - 1]), 1))

    errors = rms_errors([likelihood.with_y(sky.y)(grid) for sky in skies])
    assert np.all(errors < [0.3, 0.1])


def test_cross_spectra_of_named_maps_need_their_autos():
    maps, fiducial = cut_sky()
    sky = qmlinfer.compress(maps, fiducial, lmax=8, channels="cross", autos=["b"])
    with pytest.raises(qmlinfer.InputError, match=r"without EE:a:a and EE:c:c.*autos=True"):
        HamimecheLewis(sky)


@pytest.mark.parametrize("selection", [None, "BB", ["EE:a:a", "EE:c:c", "EE:a:c", "BB:b:b"]])
def test_residuals_of_bands_are_the_chi_squared_to_first_order(selection):
    maps, fiducial = cut_sky()
    sky = qmlinfer.compress(maps, fiducial, lmax=8, bands=[2, 5, 9]).select(selection)
    sky = sky.with_y(sky.mean(fiducial) + 1e-4 * (sky.y - sky.mean(fiducial)))
    spectra = with_cmb(fiducial, np.array([1, 1 + 2e-4, -1e3]))
    residuals = HamimecheLewis(sky).residuals(spectra)
    assert residuals.shape == (3, sky.dof) and np.isposinf(residuals[2]).all()
    np.testing.assert_allclose(np.sum(residuals**2, 1)[:2], sky.chi2(spectra)[:2], rtol=2e-3)


def test_a_simulated_covariance_gets_the_t_distribution():
    maps, fiducial = cut_sky()
    sky = qmlinfer.compress(maps, fiducial, lmax=8, bands=7)
    spectra = with_cmb(fiducial, np.array([1, 3, -1e3]))
    likelihood = HamimecheLewis(replace(sky, settings=sky.settings | {"simulations": 50}))
    expected = 50 * np.log(1 - 2 * HamimecheLewis(sky)(spectra) / 49)
    np.testing.assert_allclose(-2 * likelihood(spectra), expected)
    np.testing.assert_allclose(np.sum(likelihood.residuals(spectra) ** 2, axis=1), expected)


def test_near_is_right_inside_and_outside_the_span_of_its_stack(monkeypatch):
    monkeypatch.setattr(windows, "_WORTH_REDUCING", 0)
    maps, fiducial = cut_sky()
    sky = qmlinfer.compress(maps, fiducial, lmax=8)
    full = HamimecheLewis(sky)
    quick = full.near(with_cmb(fiducial, np.array([0.8, 1, 1.5])))
    assert len(quick._windows.basis) == 2
    spectra = with_cmb(fiducial, np.array([0.5, 2, 1, 1, np.nan]))
    spectra["BB:b:b"][2:4] *= [[1.001], [1.5]]
    np.testing.assert_allclose(quick(spectra), full(spectra), atol=1e-3, rtol=0)
    one = {name: cl[3] for name, cl in spectra.items()}
    assert quick.with_y(1.1 * sky.y)(one) == pytest.approx(full.with_y(1.1 * sky.y)(one))


@pytest.mark.parametrize(
    "options",
    [
        {"bands": 10},
        {"bands": 10, "crossed": True},
        pytest.param({"engine": "iterative"}, marks=pytest.mark.slow),
    ],
)
def test_r_is_calibrated_on_a_small_patch(options):
    ell = np.maximum(np.arange(41), 2)
    tensors = 3 * np.exp(-((ell / 25) ** 2)) / ell**2

    def spectra(r):
        return {"EE": 10.0 / ell**2, "BB": 1e-3 + np.multiply.outer(r, tensors)}

    mask = hp.pix2vec(16, np.arange(3072))[0] > 0.88
    noise = qmlinfer.WhiteNoise(0.5)
    obs = qmlinfer.Observation(np.zeros((2, 3072)), mask=mask, noise=noise, pixel_window=False)
    options = {"engine": "pixel"} | options
    if options.pop("crossed", False):
        options["cross"] = obs.with_maps(np.ones((2, 3072)))
    estimator = Estimator(obs, lmin=11, lmax=40, **options)
    count = 100 if options["engine"] == "iterative" else 400
    skies = estimator.compress_many(spectra(1), estimator.simulate(spectra(1), rng=1, size=count))
    likelihood = HamimecheLewis(skies[0])
    r = np.linspace(0, 5, 201)
    values = np.array([likelihood.with_y(sky.y)(spectra(r)) for sky in skies])
    best = r[values.argmax(axis=1)]
    drop = 2 * (values.max(axis=1) - values[:, 40])
    assert abs(best.mean() - 1) < 3 * best.std() / count**0.5
    for level, share in [(1, 0.683), (3.84, 0.95)]:
        assert abs(np.mean(drop < level) - share) < 3 * np.sqrt(share * (1 - share) / count)
    residuals = likelihood.residuals(spectra(r))
    assert residuals.shape == (201, skies[0].dof)
    np.testing.assert_allclose(np.sum(residuals**2, axis=1), -2 * values[0])


@given(st.integers(1, 7), st.integers(0, 100))
def test_stacks_of_factors_match_lapack(size, seed):
    roots = np.random.default_rng(seed).normal(size=(2, 3, size, size + 3))
    matrices = roots @ roots.mT
    factors = np.linalg.cholesky(matrices)
    solved = triangular.solve_lower(factors, factors[0])
    np.testing.assert_allclose(solved, np.linalg.solve(factors, factors[0]), atol=1e-9)
    matrices[1, 2] *= -1
    found = triangular.cholesky(matrices)
    assert np.isnan(found[1, 2, 0, 0])
    np.testing.assert_allclose(found[:, :2], factors[:, :2], atol=1e-9)
