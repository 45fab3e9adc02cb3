"""The iterative engine with bands, red noise, filters, CAR, sharp maps and many maps."""

import brute
import numpy as np
import pytest
from brute_many import foreground_sky, make_map

import qmlinfer
from qmlinfer import Estimator
from qmlinfer.estimator.engines.iterative import preconditioner
from qmlinfer.sky.healpix import pixel_directions


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(preconditioner, "_ALL_EXACT", 0)


def assert_agrees(maps, spectra, accuracy=0.2, **options):
    """Whitened by the exact covariance, all three moments agree to about the accuracy."""
    exact = Estimator(maps, engine="harmonic", **options)
    skies = exact.simulate(spectra, rng=1, size=1)
    (slow,) = exact.compress_many(spectra, skies)
    fast = Estimator(maps, engine="iterative", accuracy=accuracy, **options)
    (found,) = fast.compress_many(spectra, skies)
    assert found.rows == slow.rows and found.dof == slow.dof
    white = slow.whitener
    error = white @ (found.y - found.mean(spectra) - slow.y + slow.mean(spectra))
    assert error.std() < 0.75 * accuracy
    ratios = np.linalg.eigvalsh(white @ found.covariance @ white.T)
    assert abs(ratios.mean() - 1) < 0.05 and ratios.std() < accuracy
    for kind in {name[:2] for name in spectra} & {"TT", "EE", "BB"}:
        shape = {name: cl for name, cl in spectra.items() if name.startswith(kind)}
        expected = white @ slow.mean(shape)
        assert np.linalg.norm(white @ found.mean(shape) - expected) < 0.1 * np.linalg.norm(expected)
    return found, slow


@pytest.mark.parametrize(
    ("stokes", "setup"),
    [
        (1, {"knee": 10, "rms": 20}),
        (2, {"knee": 6, "matrix": "sparse"}),
        (3, {"car": (10, 24, 15.0, (0, -65), (-1, 1)), "rms": 8}),
    ],
)
def test_one_map(stokes, setup):
    obs = make_map(11, stokes=stokes, seed=1, **{"rms": 2} | setup).obs
    found, slow = assert_agrees(
        obs, brute.toy_spectra(11, stokes), lmax=10, lmax_signal=11, bands=3
    )
    assert found.diagnostics["map_dof"] == pytest.approx(slow.diagnostics["map_dof"], abs=4)


@pytest.mark.parametrize(
    "options",
    [{}, {"directions": [[1, 1, 1], [1, 1.6, 2.56]]}, {"channels": "cross", "autos": ["a"]}],
    ids=["joint", "directions", "cross"],
)
def test_three_unlike_maps(options):
    maps = {
        "a": make_map(9, stokes=2, seed=1, rms=4).obs,
        "b": make_map(9, stokes=2, seed=2, nside=3, fwhm=900, width=0.1, knee=4).obs,
        "c": make_map(9, stokes=2, seed=3, width=0.35, rms=6).obs,
    }
    spectra = foreground_sky(("a", "b", "c"), 9, 2)
    assert_agrees(maps, spectra, accuracy=0.3, lmax=9, bands=4, **options)


def test_filtered_noise_is_weighted_a_little_worse_but_modelled_exactly():
    spectra = brute.toy_spectra(8, 2)
    obs = make_map(8, stokes=2, seed=1, nside=3, matrix="noise", knee=4, rms=4).obs
    estimator = Estimator(obs, lmax=8, bands=4, engine="iterative")
    results = estimator.compress_many(spectra, estimator.simulate(spectra, rng=0, size=400))
    first = results[0]
    white = (np.array([r.y for r in results]) - first.mean(spectra)) @ first.whitener.T
    assert np.abs(white.mean(axis=0)).max() < 0.2
    assert np.mean(white**2) == pytest.approx(1, abs=0.1)
    best = Estimator(obs, lmax=8, bands=4, engine="pixel")
    best = best.compress_many(spectra, best.simulate(spectra, rng=0, size=1))[0]
    significance = [np.linalg.norm(r.whitener @ r.mean(spectra)) for r in (first, best)]
    assert significance[0] == pytest.approx(significance[1], rel=0.05)
    assert first.diagnostics["map_dof"] == pytest.approx(best.diagnostics["map_dof"], rel=0.05)


def sharp_map(mask, depth=1.0):
    """Q and U with far more E than B, and a sky that goes on to l = 95."""
    ell = np.arange(96)
    spectra = {"EE": np.where(ell >= 2, 1.0, 0), "BB": np.where(ell >= 2, 0.01, 0)}
    obs = qmlinfer.Observation(
        np.zeros((2, 12288)),
        mask=mask,
        noise=qmlinfer.WhiteNoise(2 / np.sqrt(depth)),
        beam=np.append(qmlinfer.gaussian_beam(150, 95), 0),
    )
    return obs.with_maps(qmlinfer.simulate(obs, spectra, lmax=95, rng=5)), spectra


@pytest.mark.slow
def test_a_filter_cut_short_is_unbiased_and_scatters_as_it_says():
    obs, spectra = sharp_map(pixel_directions(32) @ [0.6, 0, 0.8] > -0.2)
    options = {"lmax": 13, "lmax_signal": 95, "bands": 4, "engine": "iterative"}
    estimator = Estimator(obs, lmax_filter=30, **options)
    results = estimator.compress_many(spectra, estimator.simulate(spectra, rng=0, size=150))
    first = results[0]
    white = (np.array([r.y for r in results]) - first.mean(spectra)) @ first.whitener.T
    assert np.abs(white.mean(axis=0)).max() < 0.3
    assert np.mean(white**2) == pytest.approx(1, abs=0.15)
    assert first.diagnostics["lmax_filter"] == 30

    # A sky that is brighter only above the cut still has the mean that the response gives.
    brighter = spectra | {"EE": spectra["EE"] * np.where(np.arange(96) > 30, 100, 1)}
    with pytest.warns(qmlinfer.QMLWarning, match="more variance"):
        results = estimator.compress_many(spectra, estimator.simulate(brighter, rng=1, size=50))
    white = (np.array([r.y for r in results]) - first.mean(brighter)) @ first.whitener.T
    assert np.abs(white.mean(axis=0) / white.std(axis=0)).max() < 0.6


@pytest.mark.parametrize(("smooth", "expected"), [(True, 61), (False, 95)])
def test_the_filter_goes_as_far_as_the_leak_needs(smooth, expected):
    height = pixel_directions(32) @ [0.6, 0, 0.8]
    depth = np.maximum(height, 1e-3) ** 4 if smooth else 30.0
    obs, spectra = sharp_map(height > 0.1, depth)
    options = {"lmax": 13, "lmax_signal": 95, "bands": 4, "engine": "iterative", "accuracy": 0.5}
    result = qmlinfer.compress(obs, spectra, **options)
    assert result.diagnostics["lmax_filter"] == expected
    assert result.chi2(spectra) < 25
