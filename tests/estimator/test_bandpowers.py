from dataclasses import replace
from itertools import pairwise

import brute
import healpy as hp
import numpy as np
import pytest
import scipy.linalg
import skies
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import InputError, QMLWarning, band_powers

DECORRELATED = ["sqrt", "cholesky_lower", "cholesky_upper", "pca", "eigen"]
METHODS = ["raw", "deconvolved", *DECORRELATED]


def d_factor(ell):
    return np.asarray(ell) * (np.asarray(ell) + 1) / (2 * np.pi)


def present(compression, method, **options):
    """Band powers, with U = diag(l^2) plus a coupling of neighbours for "eigen"."""
    if method == "eigen":
        ell = np.arange(compression.lmin, compression.lmax + 1)
        options["matrix"] = np.diag(ell**2) + (np.abs(ell[:, None] - ell) == 1)
    return band_powers(compression, method, **options)


def tilted(spectra):
    return {name: cl * (0.7 + 0.05 * np.arange(len(cl))) for name, cl in spectra.items()}


def cap(nside, degrees):
    vectors = np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))
    return np.degrees(np.arccos(vectors @ [0.6, 0, 0.8])) < degrees


@pytest.fixture(scope="module")
def patch():
    """So small a sky that F is singular."""
    spectra = brute.toy_spectra(23, 1)
    obs = skies.observation(spectra, 23, nside=8, mask=cap(8, 35), fwhm=300)
    return qmlinfer.compress(obs, spectra, lmax=23)


@pytest.mark.parametrize("quantity", ["D", "C"])
@pytest.mark.parametrize("method", METHODS)
def test_matches_the_papers_formulae(method, quantity):
    c = skies.compression()
    factor = d_factor(c.ell) if quantity == "D" else np.ones(len(c.ell))
    fisher = c.fisher / np.outer(factor, factor)
    y = (c.y - c.response[:, len(c.y) :] @ c.fiducial["TT"][c.lmax + 1 :]) / factor
    u = np.diag(c.ell**2) + (np.abs(c.ell[:, None] - c.ell) == 1)
    rows = {
        "raw": np.eye(len(y)),
        "deconvolved": np.linalg.inv(fisher),
        "sqrt": np.linalg.inv(scipy.linalg.sqrtm(fisher)),
        "cholesky_lower": np.linalg.inv(np.linalg.cholesky(fisher)),
        "cholesky_upper": np.linalg.inv(np.linalg.cholesky(fisher[::-1, ::-1])[::-1, ::-1]),
        "pca": np.linalg.eigh(fisher)[1].T[::-1],
        "eigen": scipy.linalg.eigh(u, fisher)[1].T,
    }[method]
    rows = rows / (rows @ fisher).sum(axis=1, keepdims=True)

    points = present(c, method, quantity=quantity)
    assert_allclose(points.values, rows @ y, rtol=1e-8)
    assert_allclose(points.windows[:, c.ell], rows @ fisher, rtol=1e-7, atol=1e-9)
    expected = rows @ fisher @ rows.T
    assert_allclose(points.errors**2, np.diag(expected), rtol=1e-8)
    scale = np.outer(points.errors, points.errors)
    assert_allclose(points.covariance / scale, expected / scale, atol=1e-8)


def test_mean_and_width_are_those_of_the_window():
    points = band_powers(skies.compression(), "raw")
    ell = np.arange(12)
    assert_allclose(points.ell, points.windows @ ell)
    assert_allclose(points.ell_width**2, points.windows @ ell**2 - points.ell**2)
    lobed = band_powers(skies.compression(), "pca")
    assert ((lobed.ell >= 2) & (lobed.ell <= 9) & (lobed.ell_width > 0)).all()


@pytest.mark.parametrize("stokes", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_every_presentation_keeps_chi2_and_has_unit_windows(method, stokes):
    c = skies.compression(stokes)
    points, other = present(c, method), tilted(c.fiducial)
    assert_allclose(points.windows.sum(axis=1), 1, rtol=1e-9)
    assert points.dof == c.dof
    assert_allclose(points.chi2(other), c.chi2(other), rtol=1e-7)
    noiseless = present(c.with_y(c.mean(other)), method)
    assert_allclose(
        noiseless.values / points.errors, points.predict(other) / points.errors, atol=1e-8
    )


def test_predictions_take_batches():
    c = skies.compression(3)
    points, other = band_powers(c), tilted(c.fiducial)
    both = {name: np.array([c.fiducial[name], other[name]]) for name in other}
    assert_allclose(points.chi2(both), [c.chi2(c.fiducial), c.chi2(other)])
    assert_allclose(points.predict(both)[1], points.predict(other))
    assert_allclose(
        points.residuals(other), (points.values - points.predict(other)) / points.errors
    )


@pytest.mark.parametrize("crossed", [False, True])
def test_decorrelated_points_are_unbiased_and_uncorrelated_over_simulations(crossed):
    spectra, n = brute.toy_spectra(11, 1), 4000
    obs = skies.observation(spectra, 11, mask=brute.lopsided_mask(4, 0.45), rms=20)
    second = skies.observation(spectra, 11, mask=brute.lopsided_mask(4, 0.3), rms=30, seed=1)
    estimator = qmlinfer.Estimator(obs, lmax=9, lmax_signal=11, cross=second if crossed else None)
    simulated = qmlinfer.monte_carlo_fisher(estimator, spectra, skies=n, seed=1)
    c, off = simulated.computed, ~np.eye(8, dtype=bool)

    def scatter(method):
        """The points are linear in y, so their moments follow from those of the simulated y."""
        points = present(c.with_y(simulated.mean), method)
        zero = present(c.with_y(np.zeros(8)), method).values
        rows = np.transpose([present(c.with_y(y), method).values - zero for y in np.eye(8)])
        rows /= points.errors[:, None]
        return points.residuals(spectra), rows @ simulated.covariance @ rows.T

    assert np.abs(scatter("raw")[1][off]).max() > 10 / np.sqrt(n)
    for method in DECORRELATED:
        bias, covariance = scatter(method)
        assert np.abs(bias).max() < 4 / np.sqrt(n)
        assert np.abs(covariance[off]).max() < 4.5 / np.sqrt(n)
        assert_allclose(np.diag(covariance), 1, atol=8 / np.sqrt(n))


@given(st.sets(st.integers(2, 10), min_size=2), st.sampled_from(DECORRELATED[:3]))
def test_bands_of_uncorrelated_points_are_their_inverse_variance_means(edges, method):
    c, edges = skies.compression(), sorted(edges)
    single = band_powers(c.select(lmin=edges[0], lmax=edges[-1] - 1), method)
    points = band_powers(c, method, edges=edges)
    starts, weights = np.array(edges[:-1]) - edges[0], single.errors**-2
    total = np.add.reduceat(weights, starts)
    assert_allclose(points.values, np.add.reduceat(weights * single.values, starts) / total)
    assert_allclose(points.covariance * total, np.eye(len(total)), atol=1e-9)
    assert points.bands.tolist() == [[a, b - 1] for a, b in pairwise(edges)]


def test_side_lobes_and_widths():
    c = skies.compression()
    window = {m: band_powers(c, m).windows[:, c.ell] for m in METHODS[:5]}
    assert_allclose(np.tril(window["cholesky_lower"], -1), 0, atol=1e-12)
    assert_allclose(np.triu(window["cholesky_upper"], 1), 0, atol=1e-12)
    assert_allclose(window["deconvolved"], np.eye(8), atol=1e-12)
    assert (band_powers(c, "sqrt").ell_width < band_powers(c, "raw").ell_width).all()


@given(st.integers(0, 1000), st.floats(-3, 3))
def test_temperature_fisher_matrix_has_no_negative_element(seed, log_rms):
    spectra, mask = brute.toy_spectra(11, 1), np.random.default_rng(seed).random(192) < 0.4
    obs = skies.observation(spectra, 11, mask=mask, rms=10**log_rms, seed=seed)
    c = qmlinfer.compress(obs, spectra, lmax=9, lmax_signal=11)
    assert c.response.min() >= 0
    assert band_powers(c, "raw").windows.min() >= 0


def test_window_width_grows_as_the_inverse_of_the_patch_size():
    ell = np.arange(48)
    spectra, radii, widths = {"TT": np.r_[0, 0, 1000 / d_factor(ell[2:])]}, [15, 30, 60], []
    for radius in radii:
        obs = skies.observation(spectra, 47, nside=16, mask=cap(16, radius), fwhm=1)
        points = band_powers(qmlinfer.compress(obs, spectra, lmax=47), "raw")
        # Area over height, since the tails that a sharp edge gives the window swell its rms.
        widths.append(1 / points.windows[points.bands[:, 0] == 24].max())
    slope = np.polyfit(np.log(radii), np.log(widths), 1)[0]
    assert slope == pytest.approx(-1, abs=0.1)


def test_negative_power_stays_negative_in_delta_t():
    c = skies.compression()
    c = c.with_y(c.y * np.where(c.ell == 3, -1, 1))
    power, delta = (band_powers(c, quantity=quantity) for quantity in ("D", "deltaT"))
    assert power.values[1] < 0 < power.values[4]
    assert_allclose(delta.values * np.abs(delta.values), power.values)
    assert_allclose(delta.interval * np.abs(delta.interval), power.interval)
    assert_allclose(delta.predict(c.fiducial) ** 2, power.predict(c.fiducial))
    assert_allclose(delta.chi2(c.fiducial), power.chi2(c.fiducial))
    precise = band_powers(replace(c, covariance=1e-8 * c.covariance), quantity="deltaT")
    assert_allclose(precise.errors, 1e-4 * power.errors / (2 * np.abs(delta.values)), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_each_spectrum_is_blind_to_the_others(method):
    c = skies.compression(3, lmax=9, lmax_signal=9)
    points = present(c, method)
    for name in c.spectra:
        louder = c.fiducial | {name: 100 * c.fiducial[name]}
        shift = (points.predict(louder) - points.predict(c.fiducial)) / points.errors
        assert np.abs(shift[points.spectrum != name]).max() < 1e-6
        if method in DECORRELATED:
            own = points.spectrum == name
            assert_allclose(points.correlation[np.ix_(own, own)], np.eye(8), atol=1e-9)


def test_full_sky_points_are_the_spectra_of_the_maps():
    spectra, nside = brute.toy_spectra(6), 16
    obs = skies.observation(spectra, 6, nside=nside, mask=True, rms=3e-3, fwhm=1e-3)
    points = band_powers(qmlinfer.compress(obs, spectra, lmax=6), quantity="C")
    tt, ee, bb, te, eb, tb = hp.anafast(obs.maps, lmax=6, iter=8)[:, 2:]
    assert_allclose(points.values, np.r_[tt, ee, bb, te, tb, eb], rtol=2e-3, atol=1e-4)


def test_spectra_that_are_left_out_leak_visibly_and_are_taken_off():
    c = skies.compression(3)
    c = c.with_y(c.mean(c.fiducial)).select({"EE": (3, 7), "BB": (2, 5)})
    points = band_powers(c, "deconvolved")
    truth = [c.fiducial[name][l] * d_factor(l) for name, l in c.rows]
    assert_allclose(points.values, truth, rtol=1e-8)
    assert np.abs(points.leak["TE"]).max() > 1e-3
    assert_allclose(points.chi2(tilted(c.fiducial)), c.chi2(tilted(c.fiducial)), rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_response_and_a_larger_covariance(method):
    """As from the iterative engine: F is not symmetric, and is not the covariance."""
    c, rng = skies.compression(3), np.random.default_rng(0)
    c = replace(
        c,
        response=c.response * rng.normal(1, 0.01, c.response.shape),
        covariance=c.covariance + 0.05 * np.diag(np.diag(c.covariance)),
    )
    points = present(c, method)
    assert_allclose(points.chi2(c.fiducial), c.chi2(c.fiducial), rtol=1e-7)
    assert_allclose(points.windows.sum(axis=1), 1)
    if method in DECORRELATED:
        assert_allclose(points.correlation[:8, :8], np.eye(8), atol=1e-9)


@pytest.mark.parametrize("engine", ["harmonic", "pixel"])
@pytest.mark.parametrize("method", METHODS)
def test_empty_rows_give_no_points(method, engine):
    spectra = brute.toy_spectra(10)
    obs = skies.observation(spectra, 7)
    c = qmlinfer.compress(obs, spectra, lmax=10, remove_below=4, engine=engine)
    points = present(c, method)
    assert [np.sum(points.spectrum == name) for name in c.spectra] == [4, 6, 6, 4, 4, 6]
    assert points.bands.max() == 7
    assert_allclose(points.chi2(spectra), c.chi2(spectra), rtol=1e-7)


def test_a_beam_that_falls_by_many_orders_of_magnitude():
    spectra = brute.toy_spectra(16, 1)
    c = qmlinfer.compress(skies.observation(spectra, 16, fwhm=4000), spectra, lmax=16)
    points = band_powers(c)
    assert points.errors.max() > 1e9 * points.errors.min()
    assert len(points) < 15
    assert_allclose(points.correlation, np.eye(len(points)), atol=1e-9)
    assert np.abs(points.ell - points.bands[:, 0]).max() < 2


def test_a_singular_fisher_matrix_is_not_deconvolved_but_its_bands_are(patch):
    with pytest.raises(InputError, match=r"nearly singular.*bands of width \d+") as refusal:
        band_powers(patch, "deconvolved")
    width = int(str(refusal.value).split("bands of width ")[1].split()[0])
    points = band_powers(patch, "deconvolved", width=width)
    sums = np.add.reduceat(points.windows, points.bands[:, 0], axis=1)
    assert_allclose(sums, np.eye(len(points)), atol=1e-7)
    with pytest.raises(InputError, match="no Cholesky factor"):
        band_powers(patch, "cholesky_lower")


def test_a_singular_fisher_matrix_has_fewer_uncorrelated_points(patch):
    with pytest.warns(QMLWarning, match="wider bands"):
        points = band_powers(patch)
    components = band_powers(patch, "pca")
    assert points.dof == len(components) == patch.dof < 22
    for each in (points, components):
        assert_allclose(each.chi2(patch.fiducial), patch.chi2(patch.fiducial), rtol=1e-4)
    assert_allclose(band_powers(patch, width=8).correlation, np.eye(3), atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cholesky"}, "cholesky_lower"),
        ({"quantity": "Dl"}, "'Dl'"),
        ({"width": 0}, "width is 0"),
        ({"width": 2.5}, "width is 2.5"),
        ({"width": 2, "edges": [2, 5]}, "choose one"),
        ({"edges": [5, 2]}, "rising"),
        ({"edges": [2, 4.5]}, "whole"),
        ({"edges": 5}, "two or more"),
        ({"edges": [20, 30]}, "l = 2..9"),
        ({"method": "pca", "width": 2}, "cannot be put in bands"),
        ({"method": "eigen"}, "needs a matrix"),
        ({"matrix": np.eye(8)}, "no other method"),
        ({"method": "eigen", "matrix": np.eye(3)}, "8 x 8"),
        ({"method": "eigen", "matrix": np.tri(8)}, "symmetric"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        band_powers(skies.compression(), **options)
