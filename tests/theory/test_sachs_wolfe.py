import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma

import qmlinfer
from qmlinfer import Model, SachsWolfe, Uniform


@given(st.floats(0.1, 100), st.floats(-2, 4))
def test_it_is_the_ratio_of_gamma_functions(q, n):
    ell = np.arange(2, 41)
    shape = gamma(ell + (n - 1) / 2) / gamma(ell + (5 - n) / 2)
    cl = Model(SachsWolfe(), {}).spectra({"Q": q, "n": n}, 40)["TT"]
    np.testing.assert_allclose(cl, np.r_[0, 0, 4 * np.pi * q**2 / 5 * shape / shape[0]], rtol=1e-11)


def test_a_batch_equals_its_points_and_marks_those_rejected():
    model = Model(SachsWolfe(), {"n": Uniform(-9, 9), "Q": 20})
    spectra, _, valid = model.predict(np.array([[1.0], [-4.0], [0.5]]), 10)
    assert valid.tolist() == [True, False, True]
    np.testing.assert_array_equal(spectra["TT"][2], model.spectra({"n": 0.5}, 10)["TT"])
    with pytest.raises(qmlinfer.InputError, match=r"rejects.*Q = -1"):
        model.spectra({"Q": -1}, 10)


def test_another_theorys_parameter_is_refused():
    with pytest.raises(qmlinfer.InputError, match=r"no parameter 'ns'.*'n'"):
        Model(SachsWolfe(), {"ns": 1})
