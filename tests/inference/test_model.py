import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qmlinfer import InputError, Model, Normal, SachsWolfe, Uniform


@given(st.floats(-30, 30), st.floats(0.1, 5), st.floats(0, 1))
def test_priors_are_normalised_as_scipys(low, width, where):
    x = low + where * width
    cut = stats.truncnorm((low - 1) / 2, (low + width - 1) / 2, 1, 2)
    found = Normal(1, 2, min=low, max=low + width).log_density([low + width / 2, low - 1])
    assert found == pytest.approx([cut.logpdf(low + width / 2), -np.inf])
    assert Normal(1, 2).log_density(x) == pytest.approx(stats.norm(1, 2).logpdf(x))
    assert Uniform(low, low + width).log_density(x) == pytest.approx(-np.log(width), abs=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Uniform(2, 1), "empty"),
        (lambda: Uniform(0, np.inf), "finite"),
        (lambda: Uniform(0, "one"), "must be a number"),
        (lambda: Uniform(0, 1, ref=2), "outside its prior"),
        (lambda: Normal(0, 0), "positive scale"),
        (lambda: Normal(np.nan, 1), "finite loc"),
        (lambda: Model(SachsWolfe, {}), r"SachsWolfe\(\)"),
        (lambda: Model(SachsWolfe(), {"Q": (1, 2)}), "prior or a number"),
        (lambda: Model(toys.linear, {"a b": 1}), "cannot name"),
        (lambda: Model(toys.linear, {"a": 1}).spectra({}, 9), "asks for 'b'"),
        (lambda: Model(toys.linear, {"a": 1, "b": 0}).spectra({"A": 2}, 9), "Did you mean 'a'"),
        (lambda: Model(toys.linear, {"a": 1, "b": 0}).spectra({}, 99), "ends at l = 60"),
        (lambda: Model(toys.linear, {"a": 1, "b": 0}).vector(), "no parameter is free"),
        (lambda: Model(lambda p: toys.SHAPE, {}).spectra({}, 9), "must return spectra"),
        (lambda: Model(lambda p: {"TT": toys.ELL, "ee": toys.ELL}, {}).spectra({}, 9), "'ee'"),
        (lambda: toys.linear_problem()[1].vector({"a": 9}), "outside"),
        (lambda: toys.linear_problem(b=0)[1].vector({"b": 1}), "is fixed"),
        (lambda: toys.linear_problem()[1].log_prior([1, 2, 3]), "2 free parameters"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_reference_is_ref_or_the_usual_value_or_the_centre():
    def reference(prior):
        return Model(SachsWolfe(), {"Q": prior}).reference["Q"]

    priors = Uniform(0, 50, 7), Uniform(0, 50), Uniform(20, 50), Normal(9, 1), Normal(9, 1, min=10)
    assert [reference(prior) for prior in priors] == [7, 18.4, 35, 9, 10]


def test_a_function_rejects_with_none_or_nan_but_not_by_its_monopole():
    def theory(p):
        return None if p["a"] < 0 else {"TT": np.r_[np.nan, 0, 1 if p["a"] < 1 else np.nan]}

    prediction = Model(theory, {"a": Uniform(-2, 2)}).predict(np.array([[-1], [0.5], [2]]), 2)
    assert prediction.valid.tolist() == [False, True, False]
