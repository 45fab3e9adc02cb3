"""From a simulated sky to constraints on the amplitude and tilt of the primordial spectrum."""

import numpy as np

import qmlinfer

NSIDE, LMAX = 16, 40
priors = {"logA": qmlinfer.Uniform(1.5, 4.5), "ns": qmlinfer.Uniform(0.4, 1.5)}
model = qmlinfer.Model(qmlinfer.CAMB(), priors)

# The experiment. To use your own sky, give its map here and skip the simulation.
obs = qmlinfer.Observation(
    np.zeros(12 * NSIDE**2),
    mask=qmlinfer.galactic_cut(NSIDE, 20),
    noise=qmlinfer.WhiteNoise(10.0),
    beam=qmlinfer.gaussian_beam(540, 3 * NSIDE),
)
truth = {"logA": 3.044, "ns": 0.965}
sky = qmlinfer.simulate(obs, model.spectra(truth, LMAX), lmax=LMAX, rng=np.random.default_rng(1))

# Compress, fit, and compress again at the best fit until it stays put. Then sample.
fit = qmlinfer.fit(qmlinfer.Estimator(obs.with_maps(sky), lmax=LMAX), model)
chain = qmlinfer.sample(fit.compression, model, start=fit, seed=1)
qmlinfer.write_chain(chain, "chains/example")

print(f"Truth: {truth}", fit.summary(), chain.summary(), sep="\n\n")
