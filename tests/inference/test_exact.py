import brute
import low_ell
import numpy as np
import pytest
from brute_many import Problem, foreground_sky, make_map
from cases import make_case

import qmlinfer
from qmlinfer.inference.likelihoods import exact as exact_module

pytestmark = pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")


def test_the_posterior_matches_a_brute_force_grid():
    estimator, model = low_ell.estimator(engine="pixel"), low_ell.model()
    fit = qmlinfer.fit(estimator, model)
    exact = qmlinfer.ExactLikelihood(estimator, fit.compression)
    chain = qmlinfer.sample(exact, model, seed=1, start=fit, surrogate=False, autocorrelations=35)
    assert chain.converged
    in_mean, in_width = low_ell.misses(chain)
    assert in_mean < 0.05
    assert in_width < 0.03

    # The test can fail: the chi-squared is well off on this sky.
    assert low_ell.misses(qmlinfer.sample(fit.compression, model, seed=1, max_steps=200))[0] > 0.3


@pytest.mark.parametrize("engine", ["harmonic", "pixel"])
def test_batches_of_polarised_spectra_match_pixel_matrices(engine):
    fiducial = brute.toy_spectra(6)
    obs, slow = make_case(fiducial, 6, stokes=3, mask="separate")
    estimator = qmlinfer.Estimator(obs, lmax=4, lmax_signal=6, engine=engine)
    exact = qmlinfer.ExactLikelihood(estimator, estimator.compress(fiducial))
    gains = np.array([[1.0, 2.5], [-1.0, np.nan]])
    values = exact(fiducial | {"BB": gains[..., None] * fiducial["BB"]})
    brighter = fiducial | {"BB": 2.5 * fiducial["BB"]}
    first, second = (slow.log_likelihood(obs.maps, each, 6) for each in (fiducial, brighter))
    assert values[0, 1] - values[0, 0] == pytest.approx(second - first, abs=1e-7)
    assert values[1].tolist() == [-np.inf, -np.inf]
    assert exact(fiducial) == values[0, 0]
    assert exact(fiducial | {"TE": 10 * fiducial["TE"]}) == -np.inf


def test_what_has_no_exact_likelihood_is_refused():
    estimator, obs = low_ell.estimator(), low_ell.case().obs
    compression = estimator.compress(low_ell.power_law({"logA": 0, "n": 0}))
    other = qmlinfer.Estimator(obs.with_maps(2 * obs.maps), lmax=low_ell.LMAX)
    crossed = low_ell.estimator(cross=obs.with_maps(2 * obs.maps))
    for arguments, message in [
        ((compression, compression), "needs the map"),
        ((crossed, compression), "cross-spectra"),
        ((other, compression), "another map"),
        ((estimator, compression.select(lmax=3)), "cannot leave out"),
    ]:
        with pytest.raises(qmlinfer.InputError, match=message):
            qmlinfer.ExactLikelihood(*arguments)
    with pytest.raises(qmlinfer.InputError, match="ends at l = 2"):
        qmlinfer.ExactLikelihood(estimator, compression)({"TT": np.ones(3)})


def test_joint_maps_in_bands_match_pixel_matrices():
    spectra = foreground_sky(("a", "b"), 5, 2)
    maps = {n: make_map(5, stokes=2, seed=i, nside=2 + i) for i, n in enumerate("ab")}
    problem = Problem(maps, spectra, 5)
    observations, x = problem.observations()
    estimator = qmlinfer.Estimator(observations, lmax=5, bands=2)
    compression = estimator.compress(spectra, directions=[1, 1])
    exact = qmlinfer.ExactLikelihood(estimator, compression)
    other = foreground_sky(("a", "b"), 5, 2, 3.0)
    expected = problem.log_likelihood(x, other) - problem.log_likelihood(x, spectra)
    assert exact(other) - exact(spectra) == pytest.approx(expected, abs=1e-7)
    assert exact(spectra | {"BB:a:b": 10 * spectra["BB:a:b"]}) == -np.inf

    changed = observations | {"b": observations["b"].with_maps(2 * observations["b"].maps)}
    with pytest.raises(qmlinfer.InputError, match="another map"):
        qmlinfer.ExactLikelihood(qmlinfer.Estimator(changed, lmax=5, bands=2), compression)
    with pytest.raises(qmlinfer.InputError, match="cross-spectra"):
        crossed = qmlinfer.Estimator(observations, lmax=5, channels="cross")
        qmlinfer.ExactLikelihood(crossed, compression)


def curved(points):
    """Spectra with a bump in E that moves as it grows, as tau's does, and an amplitude of B."""
    spectra = brute.toy_spectra(8, 2)
    bump, height = np.exp(points.T)[..., None]
    bump = 1 + 3 * bump * np.exp(-((np.arange(9) / (4 * bump**0.5)) ** 2))
    return {"EE": bump * spectra["EE"], "BB": height * spectra["BB"]}


@pytest.mark.parametrize("options", [{"lmax": 8}, {"lmax": 8, "bands": 3}, {"lmax": 4}])
def test_the_stand_in_is_right_inside_and_outside_its_stack(options, monkeypatch):
    monkeypatch.setattr(exact_module, "_WORTH_INTERPOLATING", 0)
    fiducial = curved(np.zeros(2))
    obs = make_case(fiducial, 8, stokes=2).obs
    estimator = qmlinfer.Estimator(obs, lmax_signal=8, **options)
    exact = qmlinfer.ExactLikelihood(estimator, estimator.compress(fiducial))
    rng = np.random.default_rng(1)
    quick = exact.near(curved(rng.normal(0, 0.4, (30, 2))))
    assert quick is not exact

    spectra = curved(rng.normal(0, 0.3, (200, 2)))
    true = estimator.log_likelihood(spectra)
    factorised = len(exact._known)
    errors = 2 * (quick(spectra) - true) * np.exp((true - true.max()) / 2)
    assert np.sqrt(np.mean(errors**2)) < 0.03
    assert len(exact._known) - factorised < 10
    assert np.std(2 * (qmlinfer.HamimecheLewis(exact.compression)(spectra) - true)) > 0.1

    unlike = fiducial | {"EE": fiducial["EE"] * np.where(np.arange(9) == 7, 2, 1)}
    assert quick(unlike) == estimator.log_likelihood(unlike)
    assert quick(fiducial | {"BB": -1e-3 * fiducial["BB"]}) == -np.inf
    assert quick(fiducial | {"BB": np.nan * fiducial["BB"]}) == -np.inf
