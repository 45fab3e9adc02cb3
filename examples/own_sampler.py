"""Hand the posterior to an optimiser and a sampler of your own."""

import emcee
import numpy as np
from scipy.optimize import minimize

import qmlinfer

NSIDE, LMAX = 16, 40
priors = {"Q": qmlinfer.Uniform(5, 40), "n": qmlinfer.Uniform(0, 2)}
model, rng = qmlinfer.Model(qmlinfer.SachsWolfe(), priors), np.random.default_rng(1)

# A compression of a simulated sky. Yours may come from qmlinfer.load("ROOT.qml.h5").
spectra = model.spectra({"Q": 18.4, "n": 1}, LMAX)
obs = qmlinfer.Observation(
    np.zeros(12 * NSIDE**2),
    mask=qmlinfer.galactic_cut(NSIDE, 20),
    noise=qmlinfer.WhiteNoise(10.0),
    beam=qmlinfer.gaussian_beam(540, 3 * NSIDE),
)
sky = qmlinfer.simulate(obs, spectra, lmax=LMAX, rng=rng)
compression = qmlinfer.compress(obs.with_maps(sky), spectra, lmax=LMAX)

# A plain function of one vector, or of many at once.
posterior = qmlinfer.Posterior(compression, model)
best = minimize(lambda x: -posterior(x), model.vector(), method="Nelder-Mead").x

sampler = emcee.EnsembleSampler(32, len(best), posterior, vectorize=True)
walkers = best + 0.01 * rng.standard_normal((32, len(best)))
sampler.run_mcmc(emcee.State(walkers, random_state=np.random.RandomState(1).get_state()), 2000)
samples = sampler.get_chain(discard=400, flat=True)

for name, peak, column in zip(posterior.names, best, samples.T, strict=True):
    print(f"{name}: peak at {peak:.3f}, mean {column.mean():.3f} +- {column.std():.3f}")
