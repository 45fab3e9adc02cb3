import brute
import brute_many
import many
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer.estimator.cleaning import cleaned_map


@pytest.mark.parametrize("channels", ["joint", "cross"])
@pytest.mark.parametrize("stokes", [1, 3])
def test_the_wiener_map_is_that_of_explicit_matrices(stokes, channels):
    maps = {
        name: brute_many.make_map(5, stokes=stokes, seed=i, nside=2 + i % 2, fwhm=600 * (i + 1))
        for i, name in enumerate("abc")
    }
    spectra = brute_many.foreground_sky(("a", "b", "c"), 5, stokes)
    problem = brute_many.Problem(maps, spectra, 5)
    observations, x = problem.observations()
    cmb = brute.toy_spectra(5, stokes)
    signal = problem.covariance({name: cmb[name[:2]] for name in spectra}) - problem.noise
    expected = (signal @ problem.inverse(False) @ x)[problem.spans["b"]]
    estimator = qmlinfer.Estimator(observations, lmax=5, channels=channels)
    found = cleaned_map(estimator, spectra, like="b", wiener=cmb)
    assert_allclose(found[observations["b"].mask], expected, atol=1e-7 * expected.std())


@pytest.mark.parametrize("component", ["cmb", "dust"])
def test_the_unbiased_map_passes_a_faint_component_whole_and_rejects_the_rest(component):
    maps = many.observations(5, 7, 2, rms=1.0, foregrounds=100.0)
    parts = many.components(5, 7, 2, 100.0)
    spectra = many.spectra(5, 7, 2, 100.0)
    amounts = many.mixing(5).get(component)

    def cleaned(part):
        sky = qmlinfer.simulate(maps, {k: 1e10 * cl for k, cl in part.items()}, lmax=7, rng=1)
        seen = {name: obs.with_maps(sky[name] / 1e5) for name, obs in maps.items()}  # no noise
        found = cleaned_map(qmlinfer.Estimator(seen, lmax=7), spectra, like="m2", amounts=amounts)
        return found * (1 if amounts is None else amounts[2]), seen["m2"].maps

    found, truth = cleaned(parts[component])
    assert np.std(found - truth) < 0.01 * truth.std()
    if component == "cmb":
        found, dust = cleaned(parts["dust"])
        assert found.std() < 0.02 * dust.std()


def test_maps_need_names():
    spectra = brute.toy_spectra(5, 1)
    with pytest.raises(qmlinfer.InputError, match="not named"):
        cleaned_map(qmlinfer.Estimator(skies.observation(spectra, 5), lmax=5), spectra)
    with pytest.raises(qmlinfer.InputError, match="'x', and the maps are m0, m1"):
        cleaned_map(qmlinfer.Estimator(many.observations(2, 5, 1), lmax=5), spectra, like="x")
