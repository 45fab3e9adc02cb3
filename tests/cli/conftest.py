from pathlib import Path

import brute
import numpy as np
import pytest

import qmlinfer

CONFIG = """
data:
  map: sky.fits
  mask: {galactic_cut_deg: 15}
  noise: {rms: 20}
  beam: {fwhm_arcmin: 900}
estimator: {lmax: 20}
theory: sachs_wolfe
params:
  Q: {prior: {min: 5, max: 50}, ref: 15}
  n: {prior: {min: -1, max: 2.5}, ref: 1}
likelihood: hamimeche_lewis
sampler: {ensembles: 2, autocorrelations: 20, r_minus_1: 0.05}
workers: 1
seed: 3
output: out/sky
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with a map and its config, sky.yaml."""
    monkeypatch.chdir(tmp_path)
    beam, noise = qmlinfer.gaussian_beam(900, 20), qmlinfer.WhiteNoise(20)
    obs = qmlinfer.Observation(np.zeros(768), noise=noise, beam=beam)
    sky = qmlinfer.simulate(obs, brute.toy_spectra(20, 1), lmax=20, rng=0)
    qmlinfer.write_map("sky.fits", sky[0])
    Path("sky.yaml").write_text(CONFIG)
    return tmp_path
