import json

import brute
import numpy as np
import pytest
import skies
import toys
from scipy.optimize import least_squares, minimize

import qmlinfer
from qmlinfer import InputError, Model, Normal, QMLWarning, SachsWolfe, Uniform
from qmlinfer.inference.fitting.fiducials import relaxation

PLATEAU = Model(SachsWolfe(), {"Q": Uniform(1, 80), "n": Uniform(-1, 3)})


def power_law(p):
    return {"TT": p["a"] * toys.SHAPE * (np.maximum(toys.ELL, 1) / 5) ** p["b"]}


@pytest.fixture(scope="module")
def estimator():
    obs = skies.observation(PLATEAU.spectra({"Q": 30, "n": 1.3}, 11), 11)
    return qmlinfer.Estimator(obs, lmax=11)


@pytest.mark.parametrize("prior", [None, Normal(0.3, 0.1)])
def test_a_linear_fit_solves_the_normal_equations(prior):
    compression, model = toys.linear_problem(**({"b": prior} if prior else {}))
    mean, covariance = toys.linear_posterior(compression, prior)
    fit = qmlinfer.fit(compression, model)
    np.testing.assert_allclose(list(fit.best_fit.values()), mean, atol=1e-8)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-7)
    assert fit.chi2 == pytest.approx(compression.chi2(model.spectra(fit.best_fit, 60)))
    assert (fit.dof, fit.iterations, fit.converged) == (57, 1, True)


@pytest.mark.parametrize(("seconds", "error"), [(0, 1e-3), (0.06, 0.02)])
@pytest.mark.parametrize("lowest", [-2, 0.1])
def test_a_far_start_finds_scipys_bounded_minimum_frugally(lowest, seconds, error):
    theory = toys.Counted(power_law, seconds)
    compression, model = toys.linear_problem(theory, b=Uniform(lowest, 2))
    fit = qmlinfer.fit(compression, model, start={"a": 2.5, "b": 0.8})
    assert fit.converged
    assert theory.calls <= (40 if seconds else 70)

    def residuals(x):
        return compression.whitener @ (compression.y - compression.mean(power_law(model.params(x))))

    best = least_squares(residuals, [1, 0.2], "3-point", model.bounds, xtol=1e-14, ftol=1e-14)
    sigma = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert np.all(np.abs(model.vector(fit.best_fit) - best.x) < error * sigma)
    np.testing.assert_allclose(list(fit.sigma.values()), sigma, rtol=error)


def test_the_fit_steps_round_rejected_points_and_says_if_they_block_it():
    def fenced(limit):
        return toys.linear_problem(lambda p: toys.linear(p) if p["a"] > limit else None)

    free = qmlinfer.fit(*fenced(0))
    with pytest.warns(QMLWarning, match="rejects about 3.% of the priors.*returned None"):
        assert qmlinfer.fit(*fenced(free.best_fit["a"] - 1e-5)).sigma == pytest.approx(free.sigma)
    with (
        pytest.warns(QMLWarning, match="the theory rejects"),
        pytest.warns(QMLWarning, match="fit did not converge"),
    ):
        assert not qmlinfer.fit(*fenced(1.3)).converged
    with pytest.raises(InputError, match=r"rejects a = 1\.5"):
        qmlinfer.fit(*fenced(2))


def test_a_parameter_that_does_nothing_spoils_no_other():
    fit = qmlinfer.fit(*toys.linear_problem(idle=Uniform(0, 1)))
    assert fit.sigma["a"] == pytest.approx(qmlinfer.fit(*toys.linear_problem()).sigma["a"])
    with pytest.warns(QMLWarning, match="hardly constrain idle"):
        qmlinfer.check_chi_squared(fit)


@pytest.mark.filterwarnings("error")  # only the first, poor fiducial is in doubt
def test_the_rounds_end_on_the_maximum_of_the_exact_likelihood(estimator):
    fit = qmlinfer.fit(estimator, PLATEAU, tolerance=1e-4)
    assert fit.converged
    assert fit.rounds[0].drift > 1 > 1e-4 > fit.rounds[-1].drift

    def cost(x):
        return -estimator.log_likelihood(PLATEAU.spectra(PLATEAU.params(x), 11))

    best = minimize(cost, [25, 1], method="Nelder-Mead", options={"xatol": 1e-5}).x
    assert np.all(
        np.abs(PLATEAU.vector(fit.best_fit) - best) < 1e-3 * np.diag(fit.covariance) ** 0.5
    )


@pytest.mark.parametrize(("slope", "left"), [(-0.25, 1e-12), (-1, 1e-12), (-3, 1e-12), (0.3, 0.03)])
def test_rounds_that_overshoot_are_brought_to_their_limit(slope, left):
    fiducial = np.array([1.0, -0.5])
    best_fits = []
    for _ in range(3):
        best_fits.append(slope * fiducial)
        fiducial = fiducial + relaxation(np.array(best_fits)) * (best_fits[-1] - fiducial)
    assert np.abs(fiducial).max() < left


def test_too_few_rounds_are_flagged(estimator):
    with pytest.warns(QMLWarning) as caught:
        fit = qmlinfer.fit(estimator, PLATEAU, max_rounds=1)
    assert "per degree of freedom" in str(caught[0].message)
    assert "fiducial did not converge" in str(caught[1].message)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()


def test_a_given_fiducial_or_compression_starts_the_rounds(estimator):
    fiducial = PLATEAU.spectra({"Q": 28}, 11)
    first = estimator.compress(fiducial)
    rounds = qmlinfer.fit(estimator, PLATEAU, fiducial=fiducial).rounds
    assert rounds == qmlinfer.fit(estimator, PLATEAU, compression=first).rounds
    assert rounds[0] == qmlinfer.fit(first, PLATEAU).rounds[0]
    with pytest.raises(InputError, match="lmax = 9"):
        qmlinfer.fit(estimator, PLATEAU, compression=first.select(lmax=9))


@pytest.mark.parametrize(("fits", "compressions"), [(1, 1), (1, 2), (None, None)])
def test_saved_rounds_resume_to_the_same_fit(estimator, tmp_path, fits, compressions):
    saved, again, options = [], [], {"select": {"lmax": 9}}
    whole = qmlinfer.fit(estimator, PLATEAU, on_round=saved.append, **options)
    assert (whole.compression.lmax, whole.unselected.lmax) == (9, 11)
    saved[:fits][-1].save(tmp_path / "fit.json")
    saved[:compressions][-1].unselected.save(tmp_path / "qml.h5")
    options["resume"] = qmlinfer.load_fit(tmp_path / "fit.json")
    options["compression"] = qmlinfer.load(tmp_path / "qml.h5")
    resumed = qmlinfer.fit(estimator, PLATEAU, on_round=again.append, **options)
    assert resumed.rounds == whole.rounds
    assert resumed.converged
    assert resumed.compression.rows == whole.compression.rows
    np.testing.assert_array_equal(resumed.covariance, whole.covariance)
    assert len(again) == len(saved) - len(saved[:fits])
    with pytest.raises(InputError, match="other parameters"):
        qmlinfer.fit(estimator, Model(SachsWolfe(), {"Q": Uniform(1, 80)}), **options)


def test_a_best_fit_that_no_sky_could_have_gives_a_possible_fiducial():
    spectra = brute.toy_spectra(8, 3)

    def theory(p):
        return spectra | {"BB": p["b"] * spectra["BB"], "TE": p["t"] * spectra["TE"]}

    model = Model(theory, {"b": Uniform(-2, -0.1), "t": Uniform(20, 30)})
    estimator = qmlinfer.Estimator(skies.observation(spectra, 8), lmax=8)
    with pytest.warns(QMLWarning):  # the map is nothing like this fiducial
        fiducial = qmlinfer.fit(estimator, model).compression.fiducial
    assert not fiducial["BB"].any()
    assert np.all(fiducial["TE"] ** 2 <= fiducial["TT"] * fiducial["EE"] * (1 + 1e-12))


def test_the_file_is_plain_json_and_a_newer_or_broken_one_is_refused(tmp_path):
    path = tmp_path / "fit.json"
    qmlinfer.fit(*toys.linear_problem(b=Normal(0, 1))).save(path)
    record = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert {"best_fit", "sigma", "chi2", "dof", "iterations", "converged"} <= set(record)
    assert qmlinfer.load_fit(path).ranges["b"] == (-np.inf, np.inf)
    for text, message in [
        (json.dumps(record | {"format_version": 99}), "Upgrade"),
        (json.dumps(record | {"rounds": []}), "damaged"),
        (json.dumps(record)[:99], "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            qmlinfer.load_fit(path)


@pytest.mark.parametrize(
    ("n", "best", "sigma"),
    [(1, [16.89], [1.37]), (Uniform(-1, 3), [16.23, 1.060], [3.33, 0.304])],
)
def test_cobe_gives_the_known_answers(data_dir, n, best, sigma):
    table = np.loadtxt(data_dir / "cobe/cobe_dmr_53GHz_n16.dat")
    obs = qmlinfer.Observation(
        table[:, 3],
        noise=qmlinfer.WhiteNoise(table[:, 4]),
        directions=table[:, :3],
        beam=np.loadtxt(data_dir / "cobe/cobe_dmr_beam.dat")[:, 1],
        pixel_window=16,
    )
    model = Model(SachsWolfe(), {"Q": Uniform(1, 50), "n": n})
    fit = qmlinfer.fit(qmlinfer.Estimator(obs, lmax=47), model, tolerance=1e-3)
    assert list(fit.best_fit.values()) == pytest.approx(best, rel=6e-4)
    assert list(fit.sigma.values()) == pytest.approx(sigma, rel=2e-3)
    assert fit.chi2 == pytest.approx(51.6, abs=0.05)
