"""F from simulated skies (Tegmark 1997, section IV D), as a check on the computed one."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, ProgressChoice, Spectra
from ..errors import InputError
from ..linalg import square
from ..progress import reported
from .quadratic import Estimator
from .result import Compression

# Skies go through the estimator in batches of this many values.
_BATCH = 2e7


@dataclass(frozen=True, eq=False)
class MonteCarloFisher:
    """The mean and covariance of y over simulated skies.

    Attributes
    ----------
    mean, mean_error
        The mean of y, shape (rows,), and its standard error.
    covariance, covariance_error
        The covariance of y, which is F (except for cross-spectra), and its standard error.
    computed
        A compression that holds the estimator's own response and covariance.
    """

    mean: Array
    mean_error: Array
    covariance: Array
    covariance_error: Array
    computed: Compression

    @property
    def mean_deviation(self) -> Array:
        """The simulated less the computed mean, in standard errors: near N(0, 1) if all is well."""
        return _ratio(self.mean - self.computed.mean(self.computed.fiducial), self.mean_error)

    @property
    def covariance_deviation(self) -> Array:
        """The simulated less the computed covariance, in standard errors."""
        return _ratio(self.covariance - self.computed.covariance, self.covariance_error)


@reported
def monte_carlo_fisher(
    estimator: Estimator,
    fiducial: Spectra,
    *,
    skies: int,
    seed: int,
    progress: ProgressChoice = None,
) -> MonteCarloFisher:
    """Estimate F as the covariance of y over so many `skies`, drawn from the `fiducial`."""
    if skies < 10:
        raise InputError(f"skies is {skies}, too few for a covariance: use 10 or more.")
    rngs = np.random.default_rng(seed).spawn(skies)
    batch = max(1, int(_BATCH / sum(obs.maps.size for obs in estimator.maps.all)))
    results: list[Compression] = []
    y = []
    for start in range(0, skies, batch):
        drawn = [
            estimator.maps.simulate(fiducial, estimator.lmax_signal, rng, None)
            for rng in rngs[start : start + batch]
        ]
        maps = estimator.maps.unstacked([np.array(stack) for stack in zip(*drawn, strict=True)])
        results = estimator.compress_many(fiducial, maps)
        y += [result.y for result in results]
        if progress:
            progress("Simulated skies", len(y), skies)

    mean = np.mean(y, axis=0)
    residual = np.array(y) - mean
    covariance = square(residual.T) / (skies - 1)
    # From the fourth moments, since y is far from Gaussian at low l.
    spread = np.maximum(residual.T**2 @ residual**2 / (skies - 1) - covariance**2, 0)
    return MonteCarloFisher(
        mean, np.sqrt(np.diag(covariance) / skies), covariance, np.sqrt(spread / skies), results[0]
    )


def _ratio(difference: Array, error: Array) -> Array:
    return np.divide(difference, error, out=np.zeros_like(difference), where=error > 0)
