"""Ordinary uses that join two features, such as CAR maps with added noise."""

import pickle

import numpy as np
import pytest
from brute import toy_spectra
from brute_many import Problem, car_grid, foreground_sky, make_map

import qmlinfer
from qmlinfer import InputError, Observation, WhiteNoise

pytestmark = pytest.mark.filterwarnings("ignore:lmax_signal = 6 is too low")
SPECTRA = toy_spectra(6)
GRID = 6, 8
WCS = car_grid(*GRID, 15.0, (10, -10), (-1, 1))[0]


def with_sky(obs, seed=0):
    return obs.with_maps(qmlinfer.simulate(obs, SPECTRA, lmax=6, rng=seed))


def car_map(rms=3.0, **options):
    return Observation(np.zeros((2, *GRID)), wcs=WCS, noise=WhiteNoise(rms), **options)


@pytest.mark.parametrize("engine", ["harmonic", "pixel"])
def test_a_used_estimator_can_be_pickled(engine):
    obs = with_sky(make_map(6, stokes=2, seed=1, nside=2, knee=4).obs)
    estimator = qmlinfer.Estimator(obs, lmax=6, engine=engine)
    y = estimator.compress(SPECTRA).y
    np.testing.assert_allclose(pickle.loads(pickle.dumps(estimator)).compress(SPECTRA).y, y)


@pytest.mark.parametrize("engine", ["harmonic", "pixel"])
def test_a_coarse_map_joins_a_fine_one_beyond_its_own_reach(engine):
    maps = {name: make_map(5, stokes=2, seed=n, nside=n) for name, n in [("a", 1), ("b", 2)]}
    spectra = foreground_sky(("a", "b"), 5, 2)
    problem = Problem(maps, spectra, 5)
    observations, x = problem.observations()
    result = qmlinfer.compress(observations, spectra, lmax=5, bands=2, engine=engine)
    assert max(problem.errors(result, x).values()) < 1e-8
    with pytest.raises(InputError, match="beyond what a map of Nside 1 supports"):
        qmlinfer.compress({"a": observations["a"]}, spectra, lmax=5)


def test_selecting_a_pair_among_sums_of_maps_is_explained():
    maps = {"a": with_sky(car_map()), "b": with_sky(car_map(), seed=1)}
    result = qmlinfer.compress(maps, SPECTRA, lmax=6, directions=[[1, 1]])
    with pytest.raises(InputError, match="sums of the maps, such as EE:mix1:mix1"):
        result.select("BB:a:b")


def test_a_transfer_function_may_remove_the_lowest_multipoles():
    function = np.clip(np.arange(8) - 3, 0, 2) / 2
    obs = with_sky(Observation(np.zeros(192), noise=WhiteNoise(3.0), transfer_function=function))
    whole = qmlinfer.compress(obs, SPECTRA, lmax=6)
    rest = qmlinfer.compress(obs, SPECTRA, lmin=4, lmax=6)
    assert whole.dof == 3
    assert whole.chi2(SPECTRA) == pytest.approx(rest.chi2(SPECTRA))
    with pytest.raises(InputError, match=r"leave no sky at l = 2\.\.3"):
        qmlinfer.compress(obs, SPECTRA, lmax=3)


@pytest.mark.parametrize("bands", [[[2, 3], [4]], np.ma.array([2, 4, 6], mask=[0, 1, 0]), np.inf])
def test_malformed_bands_are_refused(bands):
    with pytest.raises(InputError, match="bands"):
        qmlinfer.compress(car_map(), SPECTRA, lmax=6, bands=bands)


@pytest.mark.parametrize("shape", [(2, 1, 1), (6, 1), (1, 8), (2, 6, 1)])
def test_noise_broadcasts_against_a_car_map(shape):
    rms = np.random.default_rng(0).uniform(1, 2, shape)
    expected = np.broadcast_to(rms, (2, *GRID)).reshape(2, -1)
    np.testing.assert_allclose(car_map(rms).noise.rms, expected)


def test_a_list_of_pixell_maps_brings_its_wcs():
    enmap = pytest.importorskip("pixell.enmap")
    maps = [enmap.ones(GRID, WCS), enmap.zeros(GRID, WCS)]
    assert Observation(maps, noise=WhiteNoise(1.0)).car.same_as(car_map().car)


def test_added_noise_and_weights_may_be_car_maps():
    obs = with_sky(car_map())
    values = np.random.default_rng(0).uniform(1, 2, GRID)
    noisier = qmlinfer.add_noise(obs, values, 0)
    np.testing.assert_allclose(noisier.noise.rms[1], np.hypot(3, values).ravel())
    found = qmlinfer.hauser_peebles(obs, SPECTRA, lmax=6, weights=values)
    flat = qmlinfer.hauser_peebles(obs, SPECTRA, lmax=6, weights=values.ravel())
    assert np.array_equal(found.y, flat.y)


def test_noise_can_be_added_after_a_filter_but_not_to_filtered_noise():
    obs = make_map(6, stokes=2, seed=1, nside=2, matrix="sparse").obs
    noisier = qmlinfer.add_noise(obs, 2.0, 0)
    assert noisier.filtering is obs.filtering
    np.testing.assert_allclose(noisier.noise.rms[obs.mask], np.hypot(obs.noise.rms[obs.mask], 2))
    with pytest.raises(InputError, match="red or filtered noise"):
        qmlinfer.add_noise(make_map(6, stokes=2, seed=1, nside=2, matrix="noise").obs, 2.0, 0)


def test_car_maps_with_different_masks_combine():
    north = np.arange(6)[:, None] > 2
    total = qmlinfer.combine([car_map(mask=north), car_map()])
    np.testing.assert_allclose(total.noise.rms[0].reshape(GRID)[:, :1], 3 / np.sqrt(1 + north))


def test_an_average_of_two_frequencies_has_neither():
    low = car_map(frequency_ghz=90)
    assert qmlinfer.combine([low, car_map(frequency_ghz=90)]).tracer.bandpass.centre == 90
    assert qmlinfer.combine([low, car_map(frequency_ghz=150)]).tracer.bandpass is None
