"""Calibration and reweighting that are interrupted and go on."""

import low_ell
import numpy as np
import pytest
import toys

import qmlinfer
from qmlinfer import InputError, Model, Uniform


def interrupt(label, after):
    def progress(current, done, total):
        if current.startswith(label) and done >= after:
            raise KeyboardInterrupt

    return progress


@pytest.mark.slow
def test_an_interrupted_calibration_ends_as_an_unbroken_one(tmp_path):
    theory = toys.Counted(lambda p: {"TT": toys.SHAPE * p["a"]})
    model = Model(theory, {"a": Uniform(0.1, 5, ref=1)})

    def run(**options):
        options = {"seed": 1, "skies": 10, "surrogate": True} | options
        return qmlinfer.calibrate(low_ell.estimator(), model, **options).estimates["chi2"]

    unbroken = run()
    for label in "Building", "Fitting", "Posteriors":
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path, progress=interrupt(label, 4))
        fitted = {"Building": 0, "Fitting": 4, "Posteriors": 10}[label]
        assert len([*tmp_path.glob("sky-*")]) == fitted
    with qmlinfer.executor(2) as pool:
        resumed = run(checkpoint=tmp_path, executor=pool)
    np.testing.assert_allclose(resumed.mean, unbroken.mean, rtol=1e-9)
    run(checkpoint=tmp_path, progress=interrupt("Posteriors", 0))
    with pytest.raises(InputError, match="holds a calibration with other skies"):
        run(checkpoint=tmp_path, skies=11)


def test_an_interrupted_reweighting_does_only_the_rest(tmp_path):
    theory = toys.Counted(toys.linear)
    compression, model = toys.linear_problem(theory)
    options = {"seed": 1, "ensembles": 2, "autocorrelations": 10, "r_minus_1": 1}
    chain = qmlinfer.sample(compression, model, surrogate=False, **options)
    terms = [compression, lambda spectra, params: -(params["b"] ** 2)]

    def run(**more):
        return qmlinfer.reweight(chain, terms, model, samples=320, **more)

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, progress=interrupt("Reweighting", 240))
    theory.calls = 0
    resumed = run(checkpoint=tmp_path)
    assert 80 <= theory.calls < 90
    np.testing.assert_array_equal(resumed.weights, run().weights)
    expected = np.exp(-(resumed["b"] ** 2))
    np.testing.assert_allclose(resumed.weights, expected / expected.mean())
    with pytest.raises(InputError, match="other seed"):
        run(checkpoint=tmp_path, seed=5)
    (tmp_path / "samples-3.h5").write_bytes(b"\x89HDF")
    with pytest.raises(InputError, match="is damaged"):
        run(checkpoint=tmp_path)
