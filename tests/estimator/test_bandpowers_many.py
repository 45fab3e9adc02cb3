"""Band powers from bands, pairs of maps, sums of maps and projected rows."""

import brute
import many
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import InputError, band_powers

METHODS = ["sqrt", "raw", "deconvolved", "cholesky_lower", "cholesky_upper", "pca"]
CASES = {
    "joint": {"bands": 2},
    "cross": {"channels": "cross", "bands": 3},
    "sums": {"sums": True, "bands": 2},
    "bright": {"stokes": 1, "rms": 0.1},
}


def tilted(spectra):
    return {name: cl * np.linspace(1.5, 0.7, len(cl)) for name, cl in spectra.items()}


def average(compression, spectra):
    """The compression of a sky whose y is its mean."""
    return compression.with_y(compression.mean(spectra))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_points_keep_chi2_and_predict_their_mean(case, method):
    c = many.compression(**CASES[case])
    other = tilted(c.fiducial)
    points = band_powers(c, method)
    assert len(points) == len(c.y) and set(points.spectra) <= set(c.spectra)
    assert_allclose(points.windows.sum(axis=1), 1, rtol=1e-6)
    if case != "bright":  # there the pairs' covariance is singular in double precision
        assert points.chi2(other) == pytest.approx(c.chi2(other), rel=1e-6)
    assert np.abs(band_powers(average(c, other), method).residuals(other)).max() < 1e-6


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("quantity", ["D", "C"])
def test_deconvolved_points_return_level_spectra(case, quantity):
    c = many.compression(**CASES[case])
    ell = np.maximum(np.arange(10), 1)
    shape = 2 * np.pi / (ell * (ell + 1)) if quantity == "D" else np.ones(10)
    level = {name: cl[5] * shape for name, cl in c.fiducial.items()}
    kind = c.spectra[0][:2]
    points = band_powers(average(c, level), "deconvolved", width=4, quantity=quantity, spectra=kind)
    assert len(points.spectra) == (6 if case == "cross" else 10)
    expected = [c.fiducial[name][5] for name in points.spectrum]
    assert_allclose(points.power + points.offset, expected, rtol=1e-5)


def test_the_bands_of_rows_are_grouped_and_never_cut():
    c = many.compression(**CASES["joint"])
    assert band_powers(c, width=3, spectra="BB:m0:m1").bands.tolist() == [[2, 5], [6, 9]]
    assert band_powers(c, edges=[4, 8], spectra="BB:m0:m1").bands.tolist() == [[4, 7]]
    assert len(band_powers(c, "eigen", matrix=np.diag([1, 2, 3, 4]))) == len(c.y)
    with pytest.raises(InputError, match=r"edge 5 cuts .* 4\.\.5.*\[2, 4, 6, 8, 10\]"):
        band_powers(c, edges=[2, 5, 10])
    with pytest.raises(InputError, match="'TT'"):
        band_powers(c, spectra=["TT"])


@pytest.mark.parametrize("case", CASES)
def test_cmb_points_are_blind_to_foregrounds(case):
    options = CASES[case] | {"bands": None, "count": 5 if case == "cross" else 4}
    c = many.compression(**options)
    count, stokes = options["count"], options.get("stokes", 2)
    cmb = tilted(brute.toy_spectra(9, stokes))
    sky = tilted(many.spectra(count, 9, stokes, foregrounds=30.0))
    points = band_powers(average(c, sky), "deconvolved", mixing=many.mixing(count))
    assert points.spectra == tuple(cmb)
    assert np.abs(points.residuals(cmb)).max() < 1e-4
    ell = points.bands[:, 0]
    truth = [cmb[name][l] for name, l in zip(points.spectrum, ell, strict=True)]
    assert (
        np.abs((points.values - truth * ell * (ell + 1) / (2 * np.pi)) / points.errors).max() < 1e-4
    )


@pytest.mark.parametrize("channels", ["joint", "cross"])
def test_cmb_points_scatter_as_stated_in_bands_with_a_leak_from_above(channels):
    spectra = many.spectra(5, 9, 1, 10.0)
    maps = many.observations(5, 9, 1, foregrounds=10.0)
    estimator = qmlinfer.Estimator(maps, lmax=7, lmax_signal=9, bands=2, channels=channels)
    results = estimator.compress_many(spectra, estimator.simulate(spectra, rng=0, size=300))
    cmb = brute.toy_spectra(9, 1)
    pulls = np.array([band_powers(c, mixing=many.mixing(5)).residuals(cmb) for c in results])
    assert np.abs(pulls.mean(axis=0)).max() < 3.5 / 300**0.5
    assert_allclose(pulls.std(axis=0), 1, atol=0.17)


def test_too_many_foregrounds_and_bad_mixing_are_refused():
    with pytest.raises(InputError, match="cannot tell the CMB"):
        band_powers(many.compression(3, 1, channels="cross"), mixing=many.mixing(3))
    with pytest.raises(InputError, match="a number for each of m0, m1, m2"):
        band_powers(many.compression(3, 1), mixing={"dust": [1, 2]})
    with pytest.raises(InputError, match="maps by name"):
        band_powers(skies.compression(), mixing={"dust": [1]})


def test_information_loss_of_cross_spectra_in_bands():
    joint = many.compression(**CASES["joint"])
    assert qmlinfer.information_loss(joint, joint).lossless
    cross = many.compression(channels="cross", autos=True, bands=2)
    loss = qmlinfer.information_loss(cross, joint)
    assert 0 < loss.efficiency[0] < 0.9 and loss.efficiency[-1] < 1 + 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this sky is too small")
def test_projected_rows_give_the_exact_engines_points():
    spectra = brute.toy_spectra(31, 2)
    obs = skies.observation(spectra, 31, nside=16, mask=np.arange(3072) < 312, fwhm=200)
    exact = qmlinfer.compress(obs, spectra, lmax=31, engine="pixel", bands=10)
    rough = qmlinfer.compress(obs, spectra, lmax=31, engine="iterative")
    assert rough.dof < len(rough.y)
    expected, found = band_powers(exact, "deconvolved"), band_powers(rough, "deconvolved", width=10)
    assert_allclose(found.errors, expected.errors, rtol=0.1)
    assert np.abs(found.residuals(spectra) - expected.residuals(spectra)).max() < 0.3
    assert np.abs(band_powers(rough).residuals(spectra)).max() < 5
