"""Combine a saved compression with other data in Cobaya.

    python examples/with_cobaya.py OUTPUT_FOLDER

Needs qmlinfer[cobaya]. Replace the simulated sky with any ROOT.qml.h5 of your own.
"""

import argparse
from pathlib import Path

import cobaya
import numpy as np

import qmlinfer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", default="chains")
path = parser.parse_args().folder / "with_cobaya.qml.h5"

# A sky with Planck's 2018 parameters, so logA = 3.044.
spectra = qmlinfer.Model(qmlinfer.CAMB(), {}).spectra(None, lmax=40)
obs = qmlinfer.Observation(
    np.zeros(12 * 16**2),
    mask=qmlinfer.galactic_cut(16, 20),
    noise=qmlinfer.WhiteNoise(5.0),
    beam=qmlinfer.gaussian_beam(600, 64),
)
obs = obs.with_maps(qmlinfer.simulate(obs, spectra, lmax=40, rng=2))
qmlinfer.compress(obs, spectra, lmax=32, lmax_signal=40).save(path)

info = {
    "likelihood": {
        "qmlinfer.cobaya.QML": {"compression": str(path), "kind": "hamimeche_lewis"},
        "other_data": lambda ns: -(((ns - 0.965) / 0.02) ** 2) / 2,
    },
    "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 0}}},
    "params": {
        "logA": {"prior": {"min": 2.5, "max": 3.5}, "ref": 3.0, "proposal": 0.05, "drop": True},
        "As": {"value": lambda logA: 1e-10 * np.exp(logA)},
        "ns": {"prior": {"min": 0.8, "max": 1.2}, "ref": 0.96, "proposal": 0.02},
        **{"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544},
    },
    # For a chain, use {"mcmc": None}.
    "sampler": {"minimize": {"method": "scipy", "best_of": 1, "seed": 1}},
}
best = cobaya.run(info)[1].products()["minimum"]
print(f"best fit: logA = {best['logA']:.3f}, ns = {best['ns']:.3f}")
