import brute
import low_ell
import numpy as np
import pytest
from cases import make_case

import qmlinfer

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
