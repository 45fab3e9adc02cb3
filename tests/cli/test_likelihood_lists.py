"""Configs with several likelihoods, with no maps, and with simulations."""

from pathlib import Path

import numpy as np
import pytest
from commands import qmlinfer_command as command
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer.config import load_config
from qmlinfer.inference.likelihoods.external import GaussianPrior
from qmlinfer.pipeline.settings import settings_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning"),
    pytest.mark.usefixtures("folder"),
]

QUICK = "--set=sampler={ensembles: 2, autocorrelations: 5, r_minus_1: 0.5}"
PRIOR = "{prior: {mean: {Q: 17, n: 1}, covariance: [[4, -0.1], [-0.1, 0.01]]}}"


def test_a_list_of_one_has_the_settings_of_that_one():
    plain = load_config("sky.yaml")
    listed = load_config("sky.yaml", ["likelihood=[hamimeche_lewis]"])
    keys = "likelihood", "likelihoods"
    assert settings_of(plain, *keys) == {"likelihood.kind": "hamimeche_lewis"}
    assert settings_of(listed, *keys) == settings_of(plain, *keys)


def test_the_order_of_a_priors_names_is_a_setting():
    swapped = PRIOR.replace("Q: 17, n: 1", "n: 1, Q: 17")
    configs = [load_config("sky.yaml", [f"likelihood=[chi2, {p}]"]) for p in (PRIOR, swapped)]
    assert settings_of(configs[0], "likelihoods") != settings_of(configs[1], "likelihoods")


def test_a_splice_is_fitted_and_then_sampled():
    splice = "--set=likelihood=[{kind: hamimeche_lewis, lmax: 6, name: low}, {lmin: 7, name: high}]"
    said = command("fit", "sky.yaml", splice)
    assert "low: " in said
    assert [term.dof for term in qmlinfer.load_fit("out/sky.fit.json").terms] == [5, 14]
    said = command("sample", "sky.yaml", splice, QUICK)
    assert "high: chi^2" in said
    assert "Round" not in said  # the saved fit served
    refusal = command("fit", "sky.yaml", splice, "--set=likelihood.1.lmin=8", status=2)
    assert "lmin = 7 (now 8)" in refusal
    twice = command("fit", "sky.yaml", splice, "--set=likelihood.1.lmin=6", "--force", status=2)
    assert "count it twice" in twice
    assert "one likelihood" in command("calibrate", "sky.yaml", splice, status=2)


def test_a_saved_compression_and_a_prior_need_no_maps():
    command("compress", "sky.yaml")
    bare = ["sky.yaml", "--set=data=null", "--set=estimator=null"]
    bare.append(f"--set=likelihood=[{{compression: out/sky.qml.h5, lmin: 4}}, {PRIOR}]")
    assert "likelihoods: chi2, prior" in command("run", *bare, "-o", "both", "--dry-run")
    command("fit", *bare, "-o", "both")

    prior = GaussianPrior({"Q": 17, "n": 1}, [[4, -0.1], [-0.1, 0.01]])
    params = {"Q": qmlinfer.Uniform(5, 50), "n": qmlinfer.Uniform(-1, 2.5)}
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), params)
    expected = qmlinfer.fit([qmlinfer.load("out/sky.qml.h5").select(lmin=4), prior], model)
    found = qmlinfer.load_fit("both.fit.json")
    assert found.best_fit == pytest.approx(expected.best_fit, rel=1e-3)
    assert "Q" in command("forecast", *bare, "-o", "both")

    command("compress", "sky.yaml", "--set=data.noise.rms=25", "--force")
    assert "other contents in sky.qml.h5" in command("fit", *bare, "-o", "both", status=2)


@pytest.mark.slow
def test_the_exact_likelihood_in_a_splice():
    splice = "--set=likelihood=[{kind: exact, lmax: 6}, {lmin: 7}]"
    command("fit", "sky.yaml", splice)
    command("sample", "sky.yaml", splice, QUICK)
    chain = qmlinfer.read_chain("out/sky")
    assert chain.diagnostics["likelihood"] == "ExactLikelihood + ChiSquared"
    best = qmlinfer.load_fit("out/sky.fit.json")
    assert abs(chain.mean["n"] - best.best_fit["n"]) < best.sigma["n"]


@pytest.mark.slow
def test_the_report_has_each_likelihood_and_one_may_be_reweighted():
    entries = f"[{{kind: hamimeche_lewis, lmax: 9, reweight: true}}, {{lmin: 10}}, {PRIOR}]"
    command("run", "sky.yaml", f"--set=likelihood={entries}")
    assert "The likelihood prior" in Path("out/sky.report.html").read_text()
    assert qmlinfer.read_chain("out/sky").diagnostics["likelihood"].startswith("ExactLikelihood + ")
    assert not Path("out/sky.reweighting").exists()


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_simulations_mend_a_wrong_noise_model(workers):
    rng = np.random.default_rng(0)
    noises = 20 * rng.standard_normal((12, 768))
    for number, noise in enumerate(noises):
        np.save(f"noise_{number}.npy", noise / 1e3)
    sky = qmlinfer.read_map("sky.fits").maps
    np.save("sky.npy", sky.ravel() / 1e3)
    given = ["sky.yaml", "--set=data.map=sky.npy", "--set=data.unit=mK", "--set=data.ordering=ring"]
    given += ["--set=data.noise.rms=10", "--set=data.simulations=noise_*.npy"]
    given.append(f"--set=workers={workers}")
    assert "too few" in command("compress", *given, status=2)
    given.append("--set=simulations.use=bias")
    assert "12 of noise alone" in command("compress", *given)

    found = qmlinfer.load("out/sky.qml.h5")
    obs = qmlinfer.Observation(
        sky,
        mask=qmlinfer.galactic_cut(8, 15),
        noise=qmlinfer.WhiteNoise(10),
        beam=qmlinfer.gaussian_beam(900, 20),
    )
    alone = qmlinfer.Estimator(obs, lmax=20).compress_many(found.fiducial, noises[:, None])
    bias = np.mean([each.y + each.noise_bias for each in alone], axis=0)
    assert_allclose(found.noise_bias, bias, rtol=1e-6)
    assert list(Path("out/sky.simulations").glob("*.h5"))

    assert "cannot test `simulations`" in command("calibrate", *given, status=2)
    np.save("noise_3.npy", np.ones(192))
    assert "other contents in noise_3.npy" in command("compress", *given, status=2)
    assert "has 192 pixels" in command("compress", *given, "--force", status=2)
    assert "no file matches" in command("compress", *given, "--set=data.simulations=x*", status=2)
