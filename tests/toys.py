"""Analytic full-sky compressions and quick theories, for tests of what follows y."""

import time

import numpy as np

import qmlinfer

ELL = np.arange(61)
SHAPE = np.where(ELL > 1, 6000 / np.maximum(ELL * (ELL + 1), 1), 0)


def full_sky(spectra, lmax, *, noise=0.0, seed=None):
    """The compression of uncorrelated fields with white `noise` C_l; scattered, given a seed."""
    ell = np.arange(2, lmax + 1)
    cl = np.concatenate([cl[ell] for cl in spectra.values()])
    fisher = np.tile(ell + 0.5, len(spectra)) / (cl + noise) ** 2
    scatter = 0 if seed is None else np.random.default_rng(seed).standard_normal(len(cl))
    return qmlinfer.Compression(
        y=fisher * cl + np.sqrt(fisher) * scatter,
        response=np.diag(fisher),
        covariance=np.diag(fisher),
        noise_bias=np.zeros(len(cl)),
        rows=[(name, int(l)) for name in spectra for l in ell],
        spectra=tuple(spectra),
        lmax_signal=lmax,
        fiducial=dict(spectra),
    )


def linear(params):
    """Linear in a and b, so that the posterior is Gaussian."""
    a, b = params["a"], params["b"]
    return {"TT": SHAPE * (a + b * ELL / 60), "total": a + b}


def linear_posterior(compression, b_prior=None):
    """The mean and covariance of `linear`, from the normal equations."""
    design = np.column_stack([SHAPE, SHAPE * ELL / 60])[2:]
    precision, pull = design.T @ compression.fisher @ design, design.T @ compression.y
    if b_prior:
        precision[1, 1] += b_prior.scale**-2
        pull[1] += b_prior.loc / b_prior.scale**2
    return np.linalg.solve(precision, pull), np.linalg.inv(precision)


def linear_problem(theory=linear, **params):
    priors = {"a": qmlinfer.Uniform(0, 3), "b": qmlinfer.Uniform(-2, 2)}
    return full_sky({"TT": SHAPE}, 60, seed=1), qmlinfer.Model(theory, priors | params)


def reionised(params):
    """A bump in EE that grows and moves with tau, and BB that is linear in r."""
    tau, r = params["tau"], params["r"]
    bump = 12 * tau**2 * np.exp(-((ELL / (1 + 60 * tau ** (2 / 3))) ** 2))
    return {"EE": bump + 2e-4, "BB": 2e-6 + r * (bump / 50 + 2e-4)}


class Counted:
    """A theory that counts its calls, and can be made to seem slow."""

    def __init__(self, theory, seconds=0.0):
        self.theory, self.seconds, self.calls = theory, seconds, 0

    def __call__(self, params):
        self.calls += 1
        if self.calls <= 3:  # the calls by which a function's cost is judged
            time.sleep(self.seconds)
        return self.theory(params)


def grid_moments(posterior, limits, points=161):
    """The means and standard deviations of a posterior, by the midpoint rule."""
    axes = [low + (np.arange(points) + 0.5) * (high - low) / points for low, high in limits]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(limits))
    values = posterior(grid)
    weights = np.exp(values - values.max())
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
