from dataclasses import replace
from functools import cache

import brute
import numpy as np
import pytest
import toys
from cases import make_case
from ducc0.misc import GL_thetas, GL_weights
from hypothesis import given
from hypothesis import strategies as st

import qmlinfer
from qmlinfer import HamimecheLewis

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")

LMAX = 8
LOW = np.arange(LMAX + 1) <= 5


@cache
def cut_sky(stokes=3, **options):
    fiducial = brute.toy_spectra(LMAX, stokes)
    obs = make_case(fiducial, LMAX, stokes=stokes, **options).obs
    return qmlinfer.Estimator(obs, lmax=LMAX), fiducial


def scaled(spectra, gains):
    """Scale the low multipoles, which leaves few modes to measure."""
    return {name: cl * np.where(LOW, gains[:, None], 1) for name, cl in spectra.items()}


def moments(gains, log_likelihoods):
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights @ gains, np.sqrt(weights @ gains**2 - (weights @ gains) ** 2)


@pytest.mark.parametrize("stokes", [1, 2, 3])
def test_it_is_exact_on_the_full_sky(stokes):
    # On a Gauss-Legendre grid, with noise to match its weights, the harmonics are orthogonal.
    rings = LMAX + 1
    theta, phi = np.meshgrid(GL_thetas(rings), np.arange(2 * rings) * np.pi / rings, indexing="ij")
    directions = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    rms = np.repeat(GL_weights(rings, 2 * rings), 2 * rings) ** -0.5 * [[3], [0.4], [0.4]][-stokes:]
    options = {"directions": directions.reshape(3, -1).T, "pixel_window": False}
    obs = qmlinfer.Observation(0 * rms, noise=qmlinfer.WhiteNoise(rms), **options)
    fiducial = brute.toy_spectra(LMAX, stokes)
    obs = obs.with_maps(qmlinfer.simulate(obs, fiducial, lmax=LMAX, rng=1))
    estimator = qmlinfer.Estimator(obs, lmax=LMAX)

    rng = np.random.default_rng(2)
    gains = {field: np.exp(rng.normal(0, 0.7, (5, LMAX + 1))) for field in "TEB"}
    gains["E"] *= -1  # which flips TE and EB
    others = {name: cl * gains[name[0]] * gains[name[1]] for name, cl in fiducial.items()}
    values = HamimecheLewis(estimator.compress(fiducial))(others)
    assert np.ptp(values) > 10
    assert np.ptp(values - estimator.log_likelihood(others)) < 1e-7


@pytest.mark.parametrize("stokes", [1, 2, 3])
def test_it_follows_the_exact_posterior_on_a_cut_sky(stokes):
    estimator, fiducial = cut_sky(stokes)
    maps = qmlinfer.simulate(estimator.observation, fiducial, lmax=LMAX, rng=3, size=30)
    gains = np.linspace(0.1, 5, 60)
    grid, skies = scaled(fiducial, gains), estimator.compress_many(fiducial, maps)
    mean, sigma = moments(gains, estimator.log_likelihood(grid, maps).T)

    def rms_errors(kind):
        found = moments(gains, np.array([kind(sky)(grid) for sky in skies]))
        return np.sqrt(np.mean(np.square([(found[0] - mean) / sigma, found[1] / sigma - 1]), 1))

    assert np.all(rms_errors(HamimecheLewis) < [0.15, 0.07])
    assert np.all(rms_errors(qmlinfer.ChiSquared) > [0.25, 0.1])


def test_unequal_masks_bias_no_field():
    fiducial, masks = brute.toy_spectra(LMAX), [brute.lopsided_mask(4, w) for w in (0, 0.4, 0.4)]
    noise = qmlinfer.WhiteNoise([[3], [1], [1]])
    obs = qmlinfer.Observation(np.zeros((3, 192)), mask=masks, noise=noise, pixel_window=False)
    maps = qmlinfer.simulate(obs, fiducial, lmax=LMAX, rng=5, size=1500)
    skies = qmlinfer.Estimator(obs, lmax=LMAX).compress_many(fiducial, maps)
    steps = 1 + 1e-3 * np.array([np.eye(3), -np.eye(3)])
    gains = dict(zip("TEB", steps.transpose(2, 0, 1)[..., None], strict=True))
    near = {name: cl * gains[name[0]] * gains[name[1]] for name, cl in fiducial.items()}
    likelihood = HamimecheLewis(skies[0])
    assert likelihood.with_y(skies[1].y)(fiducial) == HamimecheLewis(skies[1])(fiducial)
    slopes = np.array([np.subtract(*likelihood.with_y(sky.y)(near)) for sky in skies])
    assert np.abs(slopes.mean(axis=0) / slopes.std(axis=0)).max() < 3 / np.sqrt(len(skies))


def test_cross_spectra_get_an_offset_and_survive_negative_estimates():
    fiducial, npix = brute.toy_spectra(LMAX, 2), 192
    options = {"mask": brute.lopsided_mask(4), "pixel_window": False}
    obs = qmlinfer.Observation(np.zeros((2, npix)), noise=qmlinfer.WhiteNoise(6.0), **options)
    rng, count = np.random.default_rng(4), 200
    # The sum and difference of these have independent noise, of twice the variance.
    common = qmlinfer.simulate(obs, fiducial, lmax=LMAX, rng=rng, size=count)
    difference = qmlinfer.simulate(obs, {}, lmax=LMAX, rng=rng, size=count)
    half = qmlinfer.Observation(obs.maps, noise=qmlinfer.WhiteNoise(6.0 * np.sqrt(2)), **options)
    estimator = qmlinfer.Estimator(half, cross=half.with_maps(common[0]), lmax=LMAX)
    skies = estimator.compress_many(fiducial, (common + difference, common - difference))
    assert np.mean([sky.y[sky.rows.index(("BB", 2))] < 0 for sky in skies]) > 0.1

    gains = np.linspace(0, 5, 101)
    values = np.array([HamimecheLewis(sky)(scaled(fiducial, gains)) for sky in skies])
    assert np.isfinite(values).all()
    best, sigma = gains[values.argmax(axis=1)], moments(gains, values)[1]
    assert abs(best.mean() - 1) < 3 * best.std() / np.sqrt(count)
    assert 0.75 < best.std() / np.sqrt(np.mean(sigma**2)) < 1.1


def test_an_estimate_that_turns_negative_makes_no_jump():
    sky = toys.full_sky({"TT": toys.SHAPE}, 6)
    spectra = {"TT": np.array([[0.5], [1], [2]]) * toys.SHAPE}

    def shape(gain):
        values = HamimecheLewis(sky.with_y(sky.y * [gain, 1, 1, 1, 1]))(spectra)
        return values - values[1]

    np.testing.assert_allclose(shape(1e-6), shape(-1e-6), atol=1e-4)
    assert shape(-3)[0] > shape(-1)[0] > shape(1e-6)[0] > shape(1)[0]


@pytest.mark.parametrize("mask", ["separate", "cap"])
@pytest.mark.parametrize(
    "selection",
    [
        None,
        "EE",
        ["TT", "EE", "BB", "TE"],
        ["TT", "BB"],
        {"TT": (2, 8), "EE": (2, 5), "TE": (3, 4)},
    ],
)
def test_it_is_the_chi_squared_of_the_selection_to_first_order(selection, mask):
    estimator, fiducial = cut_sky(mask=mask)
    sky = estimator.compress(fiducial).select(selection)
    sky = sky.with_y(sky.mean(fiducial) + 1e-4 * (sky.y - sky.mean(fiducial)))
    near = scaled(fiducial, np.array([1, 1 + 2e-4]))
    np.testing.assert_allclose(-2 * HamimecheLewis(sky)(near), sky.chi2(near), rtol=2e-3)


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ("TE", "TE without TT and EE"),
        ({"TT": (2, 8), "EE": (2, 5), "TE": (2, 6)}, "TE without EE, as at l = 6"),
        (["TT", "EE", "BB", "TE", "EB"], "without TB"),
    ],
)
def test_part_of_a_matrix_is_refused(selection, message):
    estimator, fiducial = cut_sky()
    with pytest.raises(qmlinfer.InputError, match=message):
        HamimecheLewis(estimator.compress(fiducial).select(selection))


def test_it_needs_only_the_file_and_takes_batches(tmp_path):
    estimator, fiducial = cut_sky()
    sky = estimator.compress(fiducial)
    sky.save(tmp_path / "sky.h5")
    gains = np.array([[1, 2], [np.nan, -50]])
    batch = {name: gains[..., None] * cl for name, cl in fiducial.items()}
    values = HamimecheLewis(qmlinfer.load(tmp_path / "sky.h5"))(batch)
    assert values[0, 0] == pytest.approx(HamimecheLewis(sky)(fiducial), rel=1e-12)
    assert values[1].tolist() == [-np.inf, -np.inf]


def test_removed_multipoles_and_a_fiducial_without_b_modes():
    estimator, fiducial = cut_sky()
    plain = {name: fiducial[name] for name in ("TT", "EE", "TE")}
    sky = qmlinfer.compress(estimator.observation, plain, lmax=LMAX, remove_below=4)
    likelihood = HamimecheLewis(sky)
    assert -np.inf < likelihood(plain) < likelihood(plain | {"BB": fiducial["BB"]})


def test_a_fiducial_with_no_total_power_is_refused():
    sky = replace(toys.full_sky({"TT": toys.SHAPE}, 6), fiducial={"TT": 0 * toys.SHAPE})
    with pytest.raises(qmlinfer.InputError, match="not positive at l = 2"):
        HamimecheLewis(sky)


@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3))
def test_the_units_of_each_field_do_not_matter(exponents):
    estimator, fiducial = cut_sky()
    sky, unit = (
        estimator.compress(fiducial),
        dict(zip("TEB", 10.0 ** np.array(exponents), strict=True)),
    )
    gain = {name: unit[name[0]] * unit[name[1]] for name in fiducial}
    rows = np.array([gain[name] for name, _ in sky.rows])
    other = replace(
        sky,
        y=sky.y / rows,
        noise_bias=sky.noise_bias / rows,
        response=sky.response / np.outer(rows, rows),
        covariance=sky.covariance / np.outer(rows, rows),
        fiducial={name: gain[name] * cl for name, cl in sky.fiducial.items()},
    )
    gains = np.array([0.5, 2])
    np.testing.assert_allclose(
        HamimecheLewis(other)(scaled(other.fiducial, gains)),
        HamimecheLewis(sky)(scaled(fiducial, gains)),
        rtol=1e-8,
    )
