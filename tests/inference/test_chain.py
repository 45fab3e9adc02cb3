from dataclasses import replace

import getdist
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import qmlinfer
from qmlinfer import InputError
from qmlinfer.inference.records import with_error
from qmlinfer.inference.sampling.ensembles import measure_mixing


@pytest.fixture(scope="module")
def chain():
    rng, n = np.random.default_rng(0), 12_000
    x, r, y = rng.standard_normal((3, n))
    return qmlinfer.Chain(
        names=["As", "r", "flat", "twice"],
        labels=[r"A_\mathrm{s}", "r", "f", "2 A"],
        derived=["twice"],
        samples=np.column_stack([2e-9 + 1e-10 * x, np.abs(r), rng.random(n), 2 * x + y]),
        weights=np.ones(n),
        log_posterior=-(x**2 + r**2) / 2,
        ensemble=np.arange(n) // 4000,
        ranges={"As": (-np.inf, np.inf), "r": (0, np.inf), "flat": (0, 1)},
        diagnostics={"converged": True, "tau": {"As": 3.0}},
    )


def test_limits_are_one_sided_against_a_priors_edge(chain):
    assert chain.interval("As") == pytest.approx((1.804e-9, 2.196e-9), abs=1e-11)
    assert chain.interval("r") == (None, pytest.approx(norm.ppf(0.975), abs=0.05))
    assert chain.interval("flat") == (None, None)
    rows = chain.summary().splitlines()
    assert "< 1.9" in rows[2]
    assert "set by the prior" in rows[3]
    assert rows[4].startswith("twice*")


@pytest.mark.parametrize("peak", [0.5, 1.5, 2.5])
def test_each_level_is_one_sided_when_it_is_for_getdist(chain, peak):
    samples = chain.samples.copy()
    samples[:, 1] = truncnorm(-peak, np.inf, peak).rvs(len(samples), random_state=1)
    chain = replace(chain, samples=samples)
    limits = chain.to_getdist().getMargeStats().parWithName("r").limits
    for level, limit in zip((0.68, 0.95), limits, strict=False):
        lower = chain.interval("r", level)[0]
        assert (lower is None) == limit.onetail_upper == (peak < norm.ppf((1 + level) / 2))


def test_weights_count(chain):
    shifted = replace(chain, weights=np.exp((chain["As"] - 2e-9) / 2e-10))
    assert shifted.mean["As"] == pytest.approx(2.05e-9, abs=4e-12)
    assert shifted.sigma["As"] == pytest.approx(1e-10, rel=0.03, abs=0)
    assert shifted.interval("As", 0.68) == pytest.approx((1.95e-9, 2.15e-9), abs=6e-12)
    assert shifted.to_getdist().mean("As") / shifted.mean["As"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(16.893, 1.37, "16.9 +- 1.4"), (2.1e-9, 3e-11, "2.100e-09 +- 3.0e-11"), (1, 0, "1 +- 0")],
)
def test_numbers_are_quoted_to_their_errors(value, error, text):
    assert with_error(value, error) == text


def test_getdist_reads_the_files_and_no_stale_one(chain, tmp_path):
    root = tmp_path / "my [run].v1"
    (tmp_path / "my [run].v1_7.txt").write_text("1 0 9 9 9 9\n")
    (other := tmp_path / "my [run].v1_2_1.txt").write_text("another chain")
    qmlinfer.write_chain(chain, root)
    assert other.exists()
    for samples in getdist.loadMCSamples(str(root), no_cache=True), chain.to_getdist():
        np.testing.assert_array_equal(samples.samples, chain.samples)
        np.testing.assert_array_equal(samples.loglikes, -chain.log_posterior)
        assert (samples.getLower("r"), samples.getUpper("r")) == (0, None)
        assert samples.paramNames.parWithName("twice").isDerived
        assert samples.paramNames.parWithName("As").label == r"A_\mathrm{s}"
    steps = chain.points.reshape(3, -1, 1, 3).swapaxes(0, 1)
    assert samples.getGelmanRubin() == pytest.approx(measure_mixing(steps).r_minus_1, rel=1e-3)
    limit = samples.getMargeStats().parWithName("r").limits[1]
    assert limit.onetail_upper
    assert limit.upper == pytest.approx(chain.interval("r")[1], rel=0.01)


def test_the_files_read_back_exactly(chain, tmp_path):
    qmlinfer.write_chain(chain, tmp_path / "run")
    np.testing.assert_equal(vars(qmlinfer.read_chain(tmp_path / "run")), vars(chain))
    (tmp_path / "run.txt").touch()
    with pytest.warns(qmlinfer.QMLWarning, match="GetDist will take"):
        qmlinfer.write_chain(chain, tmp_path / "run")


def test_missing_mixed_or_broken_files_are_refused(chain, tmp_path):
    root = tmp_path / "run"
    with pytest.raises(InputError, match="does not exist"):
        qmlinfer.read_chain(root)
    qmlinfer.write_chain(chain, root)
    (tmp_path / "run_3.txt").unlink()
    with pytest.raises(InputError, match="incomplete or from two runs"):
        qmlinfer.read_chain(root)
    (tmp_path / "run.chain.json").unlink()
    assert qmlinfer.read_chain(root).converged is None
    (tmp_path / "run_2.txt").write_text("1 2 3\n")
    with pytest.raises(InputError, match=r"run_2\.txt.*6 columns"):
        qmlinfer.read_chain(root)
