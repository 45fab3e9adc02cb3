"""The rule of stages, on a new one; a config run from Python; and the first release's runs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT
from commands import qmlinfer_command as command

import qmlinfer
from qmlinfer.inference.sampling.checkpoint import read_state
from qmlinfer.pipeline import analysis
from qmlinfer.pipeline.job import open_job
from qmlinfer.pipeline.runs import run_config
from qmlinfer.pipeline.stages import STAGES, Stage, stage

# What commit 9efa0b3 found for unfinished-v1/sky.yaml, when it was left to finish.
BEST_FIT = {"Q": 18.16477, "n": 1.238667}
SIGMA = {"Q": 3.99217, "n": 0.466104}


def test_a_new_stage_is_kept_reused_and_replaced_by_the_same_rule(folder, monkeypatch):
    entry = Stage(
        r"\.total\.txt",
        keys=("sampler",),
        rests_on=("compression",),
        done=(".total.txt",),
        write=lambda job, value: job.outputs.path(".total.txt").write_text(repr(value)),
        read=lambda job: float(job.outputs.path(".total.txt").read_text()),
    )
    monkeypatch.setitem(STAGES, "total", entry)
    calls = []

    @stage("total")
    def total(job, compression):
        calls.append(job)
        return float(compression.y.sum())

    def run(*overrides, force=False):
        with open_job("sky.yaml", overrides, force=force) as job:  # noqa: SIM117
            with job.making("compression", "total"):
                return total(job, analysis.compress(job))

    first = run()
    assert (run("fit.tolerance=0.5"), len(calls)) == (first, 1)
    with pytest.raises(qmlinfer.InputError, match=r"total\.txt .* sampler\.ensembles"):
        run("sampler.ensembles=3")
    assert (run("sampler.ensembles=3", force=True), len(calls)) == (first, 2)
    assert run("data.noise=21", force=True) != first
    command("compress", "sky.yaml", "--force")
    assert not Path("out/sky.total.txt").exists()


@pytest.fixture
def unfinished(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/data/unfinished-v1", tmp_path / "runs"))


@pytest.mark.parametrize("name", ["between-rounds", "within-a-round"])
def test_the_first_release_s_rounds_resume(unfinished, name):
    before = json.loads(Path(name, "sky.fit.json").read_text())["rounds"]
    printed = command("fit", "sky.yaml", "-o", f"{name}/sky")
    assert "Round 1" not in printed and "Round 2" in printed
    fit = qmlinfer.load_fit(f"{name}/sky.fit.json")
    assert fit.converged and fit.rounds[0].best_fit == before[0]["best_fit"]
    for key, sigma in SIGMA.items():
        assert fit.best_fit[key] == pytest.approx(BEST_FIT[key], abs=0.01 * sigma)
        assert fit.sigma[key] == pytest.approx(sigma, rel=0.01)


@pytest.mark.filterwarnings("ignore:lmax_signal = 10 is too low")
@pytest.mark.filterwarnings("ignore:The format attribute was deprecated")  # in GetDist
def test_the_first_release_s_chain_resumes_and_python_gets_the_results(unfinished, caplog):
    caplog.set_level("INFO", logger="qmlinfer")
    before = read_state("in-the-chain/sky.checkpoint.h5").attempt.steps
    results = run_config("sky.yaml", output="in-the-chain/sky")
    after = read_state("in-the-chain/sky.checkpoint.h5").attempt.steps
    assert "at step 24" in caplog.text and "Round" not in caplog.text
    assert len(after) > len(before) == 24
    for old, new in zip(before, after, strict=False):
        np.testing.assert_array_equal(old.walkers, new.walkers)
    assert results.fit.best_fit == pytest.approx(BEST_FIT, rel=1e-6)
    table = np.loadtxt("in-the-chain/sky.bandpowers.txt", usecols=5)
    np.testing.assert_allclose(results.band_powers.values, table, rtol=1e-5)

    # The posterior, on a grid.
    likelihood = qmlinfer.HamimecheLewis(results.compression)
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": 20, "n": 1})
    grid = np.stack(np.meshgrid(np.linspace(5, 60, 40), np.linspace(-1, 2.5, 30))).reshape(2, -1)
    log_like = np.array([likelihood(model.spectra({"Q": q, "n": n}, 10)) for q, n in grid.T])
    means = np.average(grid, axis=1, weights=np.exp(log_like - log_like.max()))
    assert results.chain.converged
    for key, mean in zip(SIGMA, means, strict=True):
        assert results.chain.mean[key] == pytest.approx(mean, abs=0.15 * SIGMA[key])

    again = run_config("sky.yaml", output="in-the-chain/sky")
    assert again.chain.mean == pytest.approx(results.chain.mean)
