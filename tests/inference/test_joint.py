"""One posterior from a list of likelihoods."""

from pathlib import Path

import numpy as np
import pytest
import skies
import toys
from scipy.stats import multivariate_normal

import qmlinfer
from qmlinfer import InputError, Model, QMLWarning, Uniform
from qmlinfer.inference.likelihoods.external import GaussianPrior
from qmlinfer.inference.terms import Term

QUICK = {"seed": 1, "ensembles": 2, "autocorrelations": 30, "r_minus_1": 0.1}
PRIOR = GaussianPrior({"total": 1.05, "b": 0.02}, [[4e-3, 2e-3], [2e-3, 9e-3]])


def own(spectra, params):
    return -(((spectra["TT"][10] / toys.SHAPE[10] - params["total"] + 0.05) / 0.1) ** 2) / 2


def members():
    first, model = toys.linear_problem()
    second = toys.full_sky({"TT": toys.SHAPE}, 30, noise=5, seed=2)
    return [first, Term(second, lmin=5, name="second"), PRIOR, Term(own, lmax=10)], model


def product(points):
    """The members' ln L, written out for each point."""
    first, second, *_ = members()[0]
    second = second.data.select(lmin=5)
    prior = multivariate_normal([1.05, 0.02], PRIOR.covariance)
    a, b = points.T
    cl = {"TT": toys.SHAPE * (a[:, None] + b[:, None] * toys.ELL / 60)}
    maps = -(first.chi2(cl) + second.chi2(cl)) / 2
    return maps + prior.logpdf(np.c_[a + b, b]) - ((0.05 - 5 * b / 6) / 0.1) ** 2 / 2


@pytest.mark.parametrize("surrogate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_joint_posterior_is_the_product_of_its_likelihoods(surrogate):
    terms, model = members()
    points = np.random.default_rng(0).uniform([0.7, -0.3], [1.3, 0.3], (200, 2))
    assert np.ptp(qmlinfer.Posterior(terms, model)(points) - product(points)) < 1e-9
    mean, sigma = toys.grid_moments(product, [(0.6, 1.4), (-0.5, 0.5)])
    fit = qmlinfer.fit(terms, model)
    assert np.all(np.abs(model.vector(fit.best_fit) - mean) < 1e-3 * sigma)
    for result in fit, qmlinfer.forecast(terms, model):
        np.testing.assert_allclose([*result.sigma.values()], sigma, rtol=1e-4)
    chain = qmlinfer.sample(terms, model, start=fit, surrogate=surrogate, **QUICK)
    assert np.all(np.abs(chain.points.mean(axis=0) - mean) < 0.08 * sigma)
    np.testing.assert_allclose(chain.points.std(axis=0), sigma, rtol=0.05)


def test_a_fit_keeps_each_likelihoods_chi_squared(tmp_path):
    terms, model = members()
    fit = qmlinfer.fit(terms, model)
    fit.save(tmp_path / "fit.json")
    saved = qmlinfer.load_fit(tmp_path / "fit.json")
    listed = [(each.name, each.dof) for each in saved.terms]
    assert listed == [("chi2", 59), ("second", 26), ("prior", 2), ("own", None)]
    assert saved.terms[0].chi2 == pytest.approx(terms[0].chi2(fit.spectra))
    assert (fit.dof, fit.chi2) == (85, pytest.approx(sum(t.chi2 for t in fit.terms[:3])))
    assert "second: " in saved.summary()
    assert qmlinfer.fit(terms, model, resume=saved, on_round=pytest.fail).rounds == fit.rounds
    with pytest.raises(InputError, match="other selection"):
        qmlinfer.fit([*terms[:3], lambda cl, p: -(p["b"] ** 2)], model, resume=saved)
    far = GaussianPrior({"a": 2}, 1e-4)
    with pytest.warns(QMLWarning, match="the fit is poor for (chi2|prior)"):
        qmlinfer.fit([terms[0], far], model)


def test_a_list_needs_no_maps(tmp_path):
    def skewed(spectra, params):
        return 9 * np.log(params["M"]) - 3 * params["M"]

    model = Model(qmlinfer.SachsWolfe(), {"Q": Uniform(5, 40), "M": Uniform(0, 12)}, nuisance=["M"])
    terms = [GaussianPrior({"Q": 20}, 4), skewed]
    fit = qmlinfer.fit(terms, model)
    assert fit.best_fit == pytest.approx({"Q": 20, "M": 3}, abs=1e-3)
    assert fit.sigma == pytest.approx({"Q": 2, "M": 1}, rel=1e-3)
    assert fit.compression is None
    chain = qmlinfer.sample(terms, model, checkpoint=tmp_path / "chain.h5", **QUICK)
    assert chain.mean == pytest.approx({"Q": 20, "M": 10 / 3}, abs=0.12)
    assert chain.sigma == pytest.approx({"Q": 2, "M": 10**0.5 / 3}, rel=0.06)
    with pytest.raises(InputError, match="other data"):
        qmlinfer.sample(
            [GaussianPrior({"Q": 21}, 4), skewed], model, checkpoint=tmp_path / "chain.h5", **QUICK
        )


def test_multipoles_are_never_counted_twice():
    whole = skies.compression(3)
    model = Model(
        lambda p: {k: p["a"] * cl for k, cl in whole.fiducial.items()}, {"a": Uniform(0, 3)}
    )
    apart = [Term(whole, lmax=5), Term(whole, lmin=6, spectra="TT"), whole.select("EE", lmin=6)]
    assert np.isfinite(qmlinfer.Posterior(apart, model)([1]))
    with pytest.raises(InputError, match=r"chi2_3 and hamimeche_lewis both use EE .* l = 7..8"):
        qmlinfer.fit([*apart, qmlinfer.HamimecheLewis(whole.select("EE", lmin=7, lmax=8))], model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [], "is empty"),
        (lambda: ["sky.qml.h5"], "not a str"),
        (lambda: [Term(PRIOR, lmin=3)], "cannot change a GaussianPrior"),
        (lambda: [Term(members()[0][0], kind="exact")], "needs the map"),
        (lambda: [GaussianPrior({"a": 1, "b": 0}, [[1, 2], [2, 1]])], "not symmetric and positive"),
        (lambda: [GaussianPrior({"totl": 1}, 1)], "Did you mean 'total'"),
        (lambda: [lambda cl, p: p["c"]], "asks for 'c'"),
        (lambda: [lambda cl, p: cl["TT"]], "one number"),
        (lambda: [lambda cl, p: None], "lambda is zero at a = 1.5"),
    ],
)
def test_bad_members_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        qmlinfer.fit(make(), members()[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hamimeche_lewis", "exact"])
def test_the_splice_is_the_exact_likelihood(kind, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks import splice

    estimator = qmlinfer.Estimator(splice.observation(40, seed=0), lmax=40)
    terms = [Term(estimator, kind=kind, lmax=29), Term(estimator, lmin=30)]
    fit = qmlinfer.fit(terms, splice.MODEL)
    mean, sigma = splice.moments(fit.likelihoods, fit)
    exact = splice.moments(qmlinfer.ExactLikelihood(estimator, fit.unselected), fit)
    assert np.all(np.abs(mean - exact[0]) < 0.1 * exact[1])
    np.testing.assert_allclose(sigma, exact[1], rtol=0.05)


def test_two_estimators_are_iterated_and_resumed():
    model = Model(toys.linear, {"a": Uniform(0, 9, ref=3), "b": 0})
    truth = {"TT": toys.SHAPE[:9]}
    first, second = (
        qmlinfer.Estimator(skies.observation(truth, 8, nside=4, rms=rms), lmax=8) for rms in (3, 30)
    )
    terms = [Term(first, kind="exact"), second]
    saved = []
    fit = qmlinfer.fit(terms, model, tolerance=1e-3, on_round=saved.append)
    exact = [
        qmlinfer.ExactLikelihood(*pair)
        for pair in zip((first, second), fit.compressions, strict=True)
    ]
    grid = fit.best_fit["a"] + fit.sigma["a"] * np.array([[-0.01], [0], [0.01]])
    assert qmlinfer.Posterior(exact, model)(grid).argmax() == 1
    early = {"resume": saved[0], "compression": saved[0].compressions}
    assert qmlinfer.fit(terms, model, tolerance=1e-3, **early).rounds == fit.rounds
    assert len(fit.rounds) > 1
