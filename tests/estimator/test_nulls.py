"""Null tests name a faulty map, and have true probabilities when there is none."""

from functools import cache

import many
import numpy as np
import pytest
import skies
from scipy import stats

import qmlinfer
from qmlinfer import InputError, QMLWarning
from qmlinfer.estimator.nulls.misfit import misfits
from qmlinfer.estimator.nulls.scores import null_tests

LMAX = 15
# The maps see the same sky, or the CMB and two foregrounds at six frequencies.
SKIES = {"same": (3, 0.0), "different": (6, 1.0)}
DIRECTIONS = [np.ones(6), *many.mixing(6).values()]
pytestmark = pytest.mark.filterwarnings("ignore:.*more variance")


@cache
def setup(sky, channels, stokes=1):
    count, foregrounds = SKIES[sky]
    maps = many.observations(
        count, LMAX, stokes, nside=8, rms=2 / stokes**3, foregrounds=foregrounds
    )
    estimator = qmlinfer.Estimator(maps, lmax=LMAX, bands=2, channels=channels)
    return estimator, many.spectra(count, LMAX, stokes, foregrounds)


def spoilt(maps, spectra, name, fault):
    """One sky as the maps see it, but for a fault in one of them."""
    obs = maps[name]
    beam = obs.beam[0] * (qmlinfer.gaussian_beam(350, LMAX + 1) if fault == "beam" else 1)
    true = maps | {name: qmlinfer.Observation(obs.maps, noise=obs.noise, mask=obs.mask, beam=beam)}
    sky = qmlinfer.simulate(true, spectra, lmax=LMAX, rng=3, size=1)
    seen = obs.mask[0]
    if fault == "calibration":
        sky[name] *= 1.1
    if fault == "scrambled":
        sky[name][..., seen] = np.random.default_rng(0).permutation(sky[name][..., seen], axis=-1)
    if fault == "angle":
        turned = (sky[name][:, 0] + 1j * sky[name][:, 1]) * np.exp(2j * np.radians(3))
        sky[name] = np.stack([turned.real, turned.imag], axis=1)
    return sky


@pytest.mark.parametrize("fault", ["scrambled", "calibration", "beam"])
@pytest.mark.parametrize("channels", ["joint", "cross"])
@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("name", ["m1", "m2"])
def test_the_faulty_map_is_named(name, sky, channels, fault):
    estimator, spectra = setup(sky, channels)
    (result,) = estimator.compress_many(
        spectra, spoilt(estimator.observations, spectra, name, fault)
    )
    with pytest.warns(QMLWarning, match=f"the map {name} disagrees"):
        tests = null_tests(result, spectra)
    assert tests.suspects == [name] and f"Suspect: {name}." in tests.summary()
    if fault != "scrambled":
        assert tests.sigma[int(name[1]), tests.tests.index(fault)] > 4


def test_a_turned_map_fails_the_test_of_its_angle():
    estimator, spectra = setup("same", "cross", 2)
    (result,) = estimator.compress_many(
        spectra, spoilt(estimator.observations, spectra, "m0", "angle")
    )
    with pytest.warns(QMLWarning, match=r"the map m0 disagrees .*\(angle \+"):
        null_tests(result)


@pytest.mark.filterwarnings("ignore:the map .* disagrees")
@pytest.mark.parametrize("channels", ["joint", "cross"])
@pytest.mark.parametrize("sky", SKIES)
def test_probabilities_are_uniform_when_all_is_well(sky, channels):
    estimator, spectra = setup(sky, channels)
    results = estimator.compress_many(spectra, estimator.simulate(spectra, rng=0, size=100))
    tests = [null_tests(each) for each in results]
    chances = np.array([each.probability.ravel() for each in tests]).T
    chances = chances[np.isfinite(chances[:, 0])]
    assert len(chances) == SKIES[sky][0] * (3 if channels == "joint" else 2)
    assert min(stats.kstest(each, "uniform").pvalue for each in chances) > 1e-3
    assert sum(bool(each.suspects) for each in tests) <= 1


def test_a_wrong_cosmology_is_no_disagreement_between_maps():
    estimator, spectra = setup("same", "cross")
    wrong = {name: cl * np.linspace(0.7, 1.4, LMAX + 1) for name, cl in spectra.items()}
    assert null_tests(estimator.compress(spectra), wrong).overall > 0.01


def summed(fault, **options):
    estimator, spectra = setup("different", "joint")
    sky = spoilt(estimator.observations, spectra, "m2", fault)
    maps = {name: obs.with_maps(sky[name]) for name, obs in estimator.observations.items()}
    estimator = qmlinfer.Estimator(maps, lmax=LMAX, bands=7, directions=DIRECTIONS, **options)
    return estimator.compress(spectra), estimator


@pytest.mark.parametrize("fault", ["scrambled", "calibration", "beam"])
@pytest.mark.parametrize("engine", ["harmonic", pytest.param("iterative", marks=pytest.mark.slow)])
def test_sums_of_maps_go_back_to_the_maps(fault, engine):
    result, estimator = summed(fault, engine=engine)
    with pytest.warns(QMLWarning, match="the map m2"):
        null_tests(result, estimator=estimator)
    with pytest.raises(InputError, match="Give the `estimator`"):
        null_tests(result)


@pytest.mark.slow
def test_probabilities_from_simulated_skies_are_uniform():
    spectra = many.spectra(4, 7, 1)
    chances = []
    for seed in range(50):
        maps = many.observations(4, 7, 1, seed=seed)
        estimator = qmlinfer.Estimator(maps, lmax=7, directions=np.ones(4))
        tests = null_tests(estimator.compress(spectra), estimator=estimator, seed=1000 + seed)
        chances.append(tests.probability.ravel())
    assert min(stats.kstest(each, "uniform").pvalue for each in np.transpose(chances)) > 1e-3


def test_too_few_maps():
    assert "no null test" in null_tests(many.compression(2, 1, channels="cross")).summary()
    with pytest.raises(InputError, match="two or more maps"):
        null_tests(skies.compression())


def test_misfits_name_what_the_model_lacks():
    c = many.compression(channels="cross")
    assert misfits(c, c.fiducial) == []
    for part, wrong in [
        ("EB:m1:m2", lambda name: name == "EB:m1:m2"),
        ("BB of all the maps", lambda name: name.startswith("BB")),
        ("the map m2", lambda name: "m2" in name),
    ]:
        extra = 5 * c.fiducial["EE:m1:m1"]
        model = {name: cl + extra * wrong(name) for name, cl in c.fiducial.items()}
        assert misfits(c, model)[0].part == part
    one = skies.compression(2)
    assert "BB (chi^2" in str(misfits(one, one.fiducial | {"BB": 9 * one.fiducial["EE"]})[0])
