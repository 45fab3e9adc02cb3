"""A posterior with many foreground and instrument parameters: its cost, in steps and CPU time.

Run as ``python -m benchmarks.foregrounds [MAPS [NSIDE]]``. With up to six maps, each has a
calibration and an angle too, which makes 20 parameters.
"""

import sys
import time
import warnings

import numpy as np

import qmlinfer
from qmlinfer import Normal, Uniform

ELL = np.arange(200)


def reionised(params):
    """A bump in EE that grows and moves with tau, and BB that is linear in r."""
    tau = params["tau"]
    bump = 12 * tau**2 * np.exp(-((ELL / (1 + 60 * tau ** (2 / 3))) ** 2))
    return {"EE": bump + 2e-4, "BB": 2e-6 + params["r"] * (bump / 50 + 2e-4)}


def main(count=6, nside=4):
    lmax = 3 * nside - 1
    params = {
        "tau": Uniform(0.02, 0.1, ref=0.055),
        "r": Uniform(0, 0.2, ref=0.02),
        "BBdust": Uniform(0, 30, ref=5),
        "BBalphadust": Uniform(-1.5, 0.5),
        "BBbetadust": Uniform(1, 2),
        "EEtoBB_dust": Uniform(0.5, 4),
        "BBsync": Uniform(0, 20, ref=2),
        "BBalphasync": Uniform(-2, 0.5),
        "BBbetasync": Uniform(-4, -2),
        "BBdustsynccorr": Uniform(-1, 1),
    }
    for i in range(1, count if count <= 6 else 0):
        params |= {f"cal_m{i}": Normal(1, 0.02), f"angle_m{i}": Normal(0, 1)}
    model = qmlinfer.Model(reionised, params, foregrounds=["dust", "sync"])
    empty = {
        f"m{i}": qmlinfer.Observation(
            np.zeros((2, 12 * nside**2)),
            noise=qmlinfer.WhiteNoise(0.003 * nside),
            mask=qmlinfer.galactic_cut(nside, 20),
            beam=np.r_[qmlinfer.gaussian_beam(2400 / nside, lmax), 0],
            frequency_ghz=ghz,
        )
        for i, ghz in enumerate(np.geomspace(30, 350, count))
    }
    sky = qmlinfer.simulate(empty, model.spectra({}, lmax, maps=empty), lmax=lmax, rng=0)
    maps = {name: obs.with_maps(sky[name]) for name, obs in empty.items()}

    start = time.process_time()
    fit = qmlinfer.fit(qmlinfer.Estimator(maps, lmax=lmax), model)
    print(fit.summary())
    print(f"{fit.compression.response.shape} response, {fit.iterations} rounds", end=", ")
    print(f"{time.process_time() - start:.0f} s", flush=True)
    for kind in qmlinfer.ChiSquared, qmlinfer.HamimecheLewis:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
            chain = qmlinfer.sample(kind(fit.compression), model, start=fit, seed=1, surrogate=True)
        print(
            f"{kind.__name__}: converged {chain.converged} in {chain.diagnostics['steps']} steps, "
            f"tau {max(chain.tau.values()):.0f}, {time.process_time() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
