"""Points that differ only in cheap parameters share a worker, and a surrogate makes use of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmlinfer import CAMB, Model, Normal, Uniform
from qmlinfer.inference.batches import batched, results_in_order
from qmlinfer.inference.sampling import training
from qmlinfer.parallel import Executor
from qmlinfer.theory.base import Function


@given(st.lists(st.integers(0, 2), max_size=120), st.sampled_from([(), ("b",), ("a", "b")]))
def test_results_come_in_the_order_of_the_points(values, cheap):
    points = [{"a": a, "b": b} for b, a in enumerate(values)]
    theory = Function(lambda p: {"TT": np.ones(3), "b": p["b"]} if p["a"] else None)
    batches = batched(points, cheap)
    results = results_in_order(theory, 2, points, batches, Executor())
    assert [each.get("b") for each in results] == [p["b"] if p["a"] else None for p in points]
    if "a" not in cheap:
        assert all(len({values[index] for index in batch}) == 1 for batch in batches)


def test_a_few_interpolated_points_are_one_batch_and_many_are_shared_out():
    model = Model(CAMB(), {"tau": Uniform(0.02, 0.1), "r": Uniform(0, 1)})
    points = [{"tau": tau, "r": 0.1} for tau in np.linspace(0.02, 0.1, 200)]
    assert len(batched(points[:40], model.cheap(100))) == 1
    assert len(batched(points, model.cheap(100))) > 2
    assert not model.cheap(2000)


@pytest.mark.parametrize("highest", [4, 3.05])
def test_paired_nodes_need_fewer_runs_and_cover_the_same_region(highest):
    priors = {"omch2": Normal(0.12, 1), "logA": Uniform(2, highest), "H0": Normal(67, 100)}
    model = Model(CAMB(), priors)
    sigma = np.array([0.002, 0.02, 1])
    covariance = np.array([[1, 0.5, -0.9], [0.5, 1, -0.3], [-0.9, -0.3, 1]]) * np.outer(
        sigma, sigma
    )
    rng = np.random.default_rng(0)
    nodes = rng.multivariate_normal([0.12, 3.04, 67], covariance, 4000)
    nodes = nodes[nodes[:, 1] < highest]
    paired = training.paired(model, nodes, covariance, 100)
    assert np.isfinite(model.log_prior(paired)).all()
    assert len(np.unique(paired, axis=0)) == len(nodes)
    assert len(np.unique(paired[:, [0, 2]], axis=0)) < 0.65 * len(nodes)
    np.testing.assert_allclose(np.cov((paired / sigma).T), np.cov((nodes / sigma).T), atol=0.07)
    # A run that is stopped before its first call pairs the nodes again.
    np.testing.assert_array_equal(training.paired(model, paired, covariance, 100), paired)
