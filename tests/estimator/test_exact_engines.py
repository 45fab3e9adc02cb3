"""Both exact engines against explicit P^l matrices."""

import brute
import numpy as np
import pytest
from cases import errors, make_case

import qmlinfer
from qmlinfer import linalg

ENGINES = ["harmonic", "pixel"]


def assert_exact(spectra, lmax, lmax_signal, tolerance=1e-8, **options):
    obs, slow = make_case(spectra, lmax_signal, **options)
    expected = brute.estimate(slow, obs.maps, spectra, lmax, lmax_signal)
    x = obs.maps[obs.mask]
    chi2 = x @ slow.inverse(spectra, lmax_signal) @ x
    for engine in ENGINES:
        result = qmlinfer.compress(
            obs,
            spectra,
            lmax=lmax,
            lmax_signal=lmax_signal,
            remove_below=options.get("remove_below", 2),
            engine=engine,
        )
        found = errors(result, *expected)
        assert max(found.values()) < tolerance, (engine, found)
        assert np.array_equal(result.fisher, result.covariance)
        assert result.diagnostics["map_chi2"] == pytest.approx(chi2, rel=100 * tolerance)
        assert result.diagnostics["map_dof"] == slow.kept.shape[1]


@pytest.mark.parametrize("mask", ["full", "lopsided", "scattered", "cap"])
@pytest.mark.parametrize("noise", ["white", "dense"])
def test_temperature(mask, noise):
    assert_exact(brute.toy_spectra(11, 1), 8, 11, mask=mask, noise=noise, templates=2)


@pytest.mark.parametrize("stokes", [1, 3])
@pytest.mark.parametrize("noise", ["white", "dense"])
def test_through_the_panels_of_large_matrices(stokes, noise, monkeypatch):
    monkeypatch.setattr(linalg, "_SAFE", 10)
    monkeypatch.setattr(linalg, "_PANEL", 9)
    assert_exact(brute.toy_spectra(8, stokes), 6, 8, stokes=stokes, noise=noise, templates=1)


@pytest.mark.parametrize("remove_below", [0, 1, 2, 4])
@pytest.mark.parametrize("stokes", [1, 3])
def test_removed_multipoles(remove_below, stokes):
    assert_exact(brute.toy_spectra(7, stokes), 7, 7, stokes=stokes, remove_below=remove_below)


@pytest.mark.parametrize("stokes", [1, 2, 3])
@pytest.mark.parametrize("ratio", [1e-6, 1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("noise", ["white", "dense"])
def test_signal_to_noise(stokes, ratio, noise):
    """The ratio is that of the power in the strongest mode to the mean noise power."""
    spectra = brute.toy_spectra(8, stokes)
    strongest = spectra["EE"][2] / 0.35**2 if stokes == 2 else spectra["TT"][2] / 0.4**2
    rms = np.sqrt(strongest / ratio * 192 / (4 * np.pi))
    assert_exact(spectra, 6, 8, stokes=stokes, rms=rms, noise=noise, templates=1)


@pytest.mark.parametrize("stokes", [2, 3])
@pytest.mark.parametrize("noise", ["white", "stokes", "dense"])
@pytest.mark.parametrize("mask", ["separate", "scattered"])
def test_polarisation(stokes, noise, mask):
    assert_exact(brute.toy_spectra(8, stokes), 6, 8, stokes=stokes, noise=noise, mask=mask)


@pytest.mark.parametrize("rms", [0.05, 3, 300])
@pytest.mark.parametrize("names", [["TT", "EE", "TE"], ["TT"], ["BB"]])
def test_fiducial_with_zeros(names, rms):
    spectra = {name: brute.toy_spectra(7)[name] for name in names}
    assert_exact(spectra, 6, 7, stokes=3, rms=rms)


def test_fully_correlated_fiducial():
    spectra = {name: brute.toy_spectra(7)[name] for name in ("TT", "EE")}
    assert_exact(spectra | {"TE": -np.sqrt(spectra["TT"] * spectra["EE"])}, 7, 7, stokes=3)


@pytest.mark.parametrize("fwhm", [(6000, 0), (0, 6000)])
def test_one_field_beyond_its_beam(fwhm):
    assert_exact(brute.toy_spectra(7), 7, 7, stokes=3, rms=0.3, fwhm=fwhm)


@pytest.mark.parametrize("stokes", [1, 2])
def test_many_more_rings_than_multipoles(stokes):
    assert_exact(
        brute.toy_spectra(5, stokes), 4, 5, stokes=stokes, nside=8, rms=0.2, noise="stokes"
    )


def test_more_modes_than_pixels():
    assert_exact(brute.toy_spectra(20, 1), 14, 20, fwhm=(200, 200))


@pytest.mark.parametrize("engine", ENGINES)
def test_arbitrary_directions(engine):
    rng = np.random.default_rng(3)
    directions = np.vstack([rng.standard_normal((150, 3)) + np.array([0, 1, 0]), [0, 0, 1]])
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    spectra, rms = brute.toy_spectra(9, 1), rng.uniform(2, 6, 151)
    slow = brute.Experiment(np.ones(151, bool), np.diag(rms**2), directions=directions)
    x = np.linalg.cholesky(slow.signal(spectra, 9) + slow.noise) @ rng.standard_normal(151)
    noise = qmlinfer.WhiteNoise(rms)
    obs = qmlinfer.Observation(x, noise=noise, directions=directions, pixel_window=False)
    spectra = {"TT": np.append(spectra["TT"], 0)}  # no power above lmax_signal
    result = qmlinfer.compress(obs, spectra, lmax=7, lmax_signal=9, engine=engine)
    assert max(errors(result, *brute.estimate(slow, x, spectra, 7, 9)).values()) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("stokes", [1, 2, 3])
def test_cross_spectra(engine, stokes):
    spectra = brute.toy_spectra(7, stokes)
    spectra.pop("BB", None), spectra.pop("TB", None), spectra.pop("EB", None)
    one = make_case(spectra, 7, stokes=stokes, mask="separate", templates=1, seed=1)
    two = make_case(spectra, 7, stokes=stokes, noise="dense", rms=8, fwhm=(1200, 300), seed=2)
    result = qmlinfer.compress(
        one.obs, spectra, cross=two.obs, lmax=6, lmax_signal=7, engine=engine
    )
    expected = brute.estimate(one.slow, one.obs.maps, spectra, 6, 7, two.slow, two.obs.maps)
    assert max(errors(result, *expected).values()) < 1e-8
    assert not result.noise_bias.any()
    assert not np.allclose(result.covariance, result.fisher, rtol=1e-3, atol=0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("stokes", [1, 3])
def test_filtered_map_and_likelihood(engine, stokes):
    spectra = brute.toy_spectra(7, stokes)
    obs, slow = make_case(spectra, 7, stokes=stokes, noise="stokes", templates=1)
    estimator = qmlinfer.Estimator(obs, lmax=5, lmax_signal=7, engine=engine)
    inverse, z = slow.inverse(spectra, 7), estimator.filtered_map(spectra)
    np.testing.assert_allclose(
        z[obs.mask], inverse @ obs.maps[obs.mask], atol=1e-9 * np.abs(z).max()
    )
    assert not z[~obs.mask].any()
    noise = estimator.filtered_noise(spectra)[obs.mask]
    np.testing.assert_allclose(noise, np.sqrt(np.diag(inverse)), rtol=1e-9)
    ratio = estimator.filtered_noise(spectra, skies=200)[obs.mask] / noise
    assert abs(ratio.mean() - 1) < 0.015 and ratio.std() < 0.06

    scales = np.array([0.5, 1, 3])
    fast = estimator.log_likelihood({name: np.outer(scales, cl) for name, cl in spectra.items()})
    exact = [
        slow.log_likelihood(obs.maps, {k: s * v for k, v in spectra.items()}, 7) for s in scales
    ]
    np.testing.assert_allclose(np.diff(fast), np.diff(exact), atol=1e-7)
    assert estimator.log_likelihood(spectra, [obs.maps] * 2) == pytest.approx([fast[1]] * 2)
