"""The estimator's statistics, its invariances, and what it refuses or doubts."""

import logging

import brute
import healpy as hp
import numpy as np
import pytest
from cases import make_case
from hypothesis import given
from hypothesis import strategies as st

import qmlinfer
from qmlinfer import Estimator, InputError, Observation, QMLWarning, WhiteNoise
from qmlinfer.sky.simulation import draw_alm, observe

TT = brute.toy_spectra(40, 1)
SKIES = 3000


def assert_mean(results, spectra):
    """The mean of y is the response times these spectra."""
    white = (np.array([r.y for r in results]) - results[0].mean(spectra)) @ results[0].whitener.T
    pulls = white.mean(axis=0) / white.std(axis=0) * len(white) ** 0.5
    assert abs(np.mean(pulls**2) - 1) < 4 * np.sqrt(2 / len(pulls))
    return white


def assert_unit_covariance(white):
    cov = np.cov(white.T)
    assert np.diag(cov).mean() == pytest.approx(1, abs=0.03)
    assert np.abs(cov - np.eye(len(cov))).max() < 7 / len(white) ** 0.5


@pytest.mark.parametrize("stokes", [1, 3])
def test_y_has_mean_fc_and_covariance_f(stokes):
    spectra = brute.toy_spectra(11, stokes)
    obs = make_case(spectra, 11, stokes=stokes, rms=8, templates=1).obs
    estimator = Estimator(obs, lmax=8, lmax_signal=11)
    skies = qmlinfer.simulate(obs, spectra, lmax=11, rng=0, size=SKIES)
    assert_unit_covariance(assert_mean(estimator.compress_many(spectra, skies), spectra))

    tilted = {name: cl * np.linspace(1.3, 0.7, 12) for name, cl in spectra.items()}
    skies = qmlinfer.simulate(obs, tilted, lmax=11, rng=1, size=SKIES)
    results = estimator.compress_many(spectra, skies)
    assert_mean(results, tilted)
    with pytest.raises(AssertionError):
        assert_mean(results, spectra)


def test_pure_e_on_a_cut_sky_gives_no_b():
    spectra = {"EE": brute.toy_spectra(11)["EE"]}
    obs = make_case(spectra, 11, stokes=2, rms=0.5).obs
    skies = qmlinfer.simulate(obs, spectra, lmax=11, rng=0, size=1000)
    results = Estimator(obs, lmax=11).compress_many(spectra, skies)
    cl = np.linalg.solve(results[0].fisher, np.transpose([r.y for r in results]))
    pulls = (cl.mean(axis=1) - results[0].vector(spectra)) / cl.std(axis=1) * 1000**0.5
    assert np.abs(pulls).max() < 3.5
    ee, bb, _ = cl.mean(axis=1).reshape(3, -1)
    assert np.all(np.abs(bb) < 0.01 * ee)


@pytest.mark.filterwarnings("ignore:x.T C")
@pytest.mark.parametrize("assumed", [1.0, 0.7, 1.3])
def test_cross_spectra_need_no_noise_model(assumed):
    spectra, rng = brute.toy_spectra(8), np.random.default_rng(5)
    setups = [{"rms": 10, "mask": "separate", "seed": 1}, {"rms": 15, "fwhm": (900, 200)}]
    true = [make_case(spectra, 8, stokes=3, **setup).obs for setup in setups]
    one, two = (
        make_case(spectra, 8, stokes=3, **setup | {"rms": assumed * setup["rms"]}).obs
        for setup in setups
    )
    alm = np.array([draw_alm(spectra, "TEB", 8, rng) for _ in range(SKIES)])
    maps = [observe(obs, alm, rng) for obs in true]
    results = Estimator(one, cross=two, lmax=7, lmax_signal=8).compress_many(spectra, maps)
    white = assert_mean(results, spectra)
    if assumed == 1:
        assert_unit_covariance(white)
    else:
        with pytest.raises(AssertionError):
            assert_mean(Estimator(one, lmax=8).compress_many(spectra, maps[0]), spectra)


@given(st.integers(0, 2**32), st.sampled_from(["harmonic", "pixel"]), st.floats(-3, 3))
def test_y_ignores_removed_modes_the_mask_and_the_unit(seed, engine, exponent):
    rng, scale = np.random.default_rng(seed), 10**exponent
    obs = make_case(TT, 9, templates=2, seed=seed).obs
    plain = qmlinfer.compress(obs, TT, lmax=9, engine=engine)
    extra = 2.7e6 + 3e3 * rng.standard_normal(3) @ hp.pix2vec(4, np.arange(192))
    extra = extra + 1e3 * rng.standard_normal(2) @ obs.templates[:, 0]
    other = Observation(
        scale * np.where(obs.mask, obs.maps + extra, 1e12),
        mask=obs.mask,
        noise=WhiteNoise(scale * obs.noise.rms),
        beam=obs.beam,
        pixel_window=False,
        templates=[*obs.templates, 2 * obs.templates[0], np.ones((1, 192))],  # some redundant
    )
    result = qmlinfer.compress(other, {"TT": scale**2 * TT["TT"]}, lmax=9, engine=engine)
    assert np.abs(plain.whitener @ (scale**2 * result.y - plain.y)).max() < 1e-8
    assert result.diagnostics == pytest.approx(plain.diagnostics)


def test_the_appendixs_three_ways_of_removal_agree():
    obs, slow = make_case(TT, 9)
    x, cov = obs.maps[obs.mask], slow.signal(TT, 9) + slow.noise
    p = np.array([slow.p_matrix("TT", l) for l in range(2, 10)])
    z = np.linalg.qr(slow.removed.T)[0]
    projector = np.eye(len(x)) - z @ z.T
    result = qmlinfer.compress(obs, TT, lmax=9)

    def check(inverse, tolerance):
        e = inverse @ p @ inverse / 2
        y, fisher = e @ x @ x - np.sum(e * slow.noise, (1, 2)), np.einsum("aij,bij->ab", e, p)
        assert np.abs(result.whitener @ (y - result.y)).max() < tolerance
        assert np.abs(result.whitener @ fisher @ result.whitener.T - np.eye(8)).max() < tolerance

    fewer = np.delete(projector, [0, 30, 70, 100], axis=0)
    check(fewer.T @ np.linalg.inv(fewer @ cov @ fewer.T) @ fewer, 1e-8)
    check(np.linalg.inv(cov + 1e10 * z @ z.T), 1e-4)
    for eta in (1e-2, 1, 1e5, -3):
        check(
            projector @ np.linalg.inv(projector @ cov @ projector + eta * z @ z.T) @ projector, 1e-8
        )

    huge = {"TT": np.concatenate([[1e10, 1e10], TT["TT"][2:]])}
    swamped = qmlinfer.compress(obs, huge, lmax=9, remove_below=0)
    assert np.abs(result.whitener @ (swamped.y - result.y)).max() < 1e-4


def test_many_maps_give_what_each_would():
    obs = make_case(TT, 9).obs
    skies = qmlinfer.simulate(obs, TT, lmax=9, rng=0, size=3)
    options = {"lmin": 4, "lmax": 7, "lmax_signal": 9}
    for sky, result in zip(skies, Estimator(obs, **options).compress_many(TT, skies), strict=True):
        alone = qmlinfer.compress(obs.with_maps(sky), TT, **options)
        np.testing.assert_allclose(result.y, alone.y, rtol=1e-10)
    assert result.rows == [("TT", l) for l in (4, 5, 6, 7)] and result.response.shape == (4, 8)


def sky(nside, rms=30.0, fwhm=900, **options):
    beam = qmlinfer.gaussian_beam(fwhm, 3000)
    obs = Observation(np.zeros(12 * nside**2), noise=WhiteNoise(rms), beam=beam, **options)
    return obs.with_maps(qmlinfer.simulate(obs, TT, lmax=40, rng=0))


def test_auto_chooses_by_cost_and_says_so(caplog):
    with caplog.at_level(logging.INFO, "qmlinfer"):
        assert Estimator(sky(32), lmax=20).plan.engine == "harmonic"
    assert "harmonic engine" in caplog.text
    assert Estimator(sky(16, mask=np.arange(3072) < 100), lmax=60).plan.engine == "pixel"
    assert Estimator(sky(128), lmax=300).plan.engine == "iterative"


def test_a_job_too_large_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"needs [\d,.]+ GB .* use engine: iterative"):
        Estimator(sky(256), lmax=700, engine="harmonic")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmax": 33}, "beyond what a map of Nside 8 supports"),
        ({"lmax": 9.5}, "whole number"),
        ({"lmax_signal": 5}, "lmax <= lmax_signal"),
        ({"lmin": 0}, "2 <= lmin"),
        ({"remove_below": 30}, "leaves nothing"),
        ({"seed": None}, "seed must be"),
        ({"engine": "fast"}, "not 'fast'"),
        ({"engine": "iterative", "accuracy": 0}, "accuracy"),
        ({"cross": sky(8)}, "are the same"),
        ({"fiducial": {"tt": TT["TT"]}}, "unknown spectrum 'tt'"),
        ({"fiducial": TT["TT"]}, "must be a mapping"),
        ({"fiducial": {"TT": TT["TT"][:9]}}, "ends at l = 8"),
        ({"fiducial": {"TT": np.where(np.arange(41) == 7, -1, TT["TT"])}}, "at l = 7"),
        ({"fiducial": {"TT": np.where(np.arange(41) == 7, np.nan, TT["TT"])}}, "nan at l = 7"),
        ({"fiducial": {"TT": 1e18 * TT["TT"]}}, "times the noise"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        qmlinfer.compress(sky(8), **{"fiducial": TT, "lmax": 20} | options)


def test_an_impossible_te_is_refused_with_its_multipole():
    spectra = brute.toy_spectra(6)
    obs = make_case(spectra, 6, stokes=3, nside=2).obs
    spectra["TE"][5] = 1.01 * np.sqrt(spectra["TT"][5] * spectra["EE"][5])
    with pytest.raises(InputError, match="not positive semi-definite at l = 5"):
        qmlinfer.compress(obs, spectra, lmax=6)


@pytest.mark.filterwarnings("error")
def test_doubts_arise_only_with_cause():
    obs = sky(8)
    result = qmlinfer.compress(obs, TT, lmax=20)
    assert result.diagnostics["map_chi2"] / 764 == pytest.approx(1, abs=0.15)
    assert not result.warnings
    for factor, word in ((1e-3, "less"), (1.4, "more")):
        with pytest.warns(QMLWarning, match=f"{word} variance"):
            result = qmlinfer.compress(obs.with_maps(factor * obs.maps), TT, lmax=20)
        assert word in result.warnings[0]
    with pytest.warns(QMLWarning, match="lmax_signal = 8 is too low.* to about 15"):
        qmlinfer.compress(obs, TT, lmax=8)
