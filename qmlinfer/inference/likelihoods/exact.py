"""The exact Gaussian likelihood of the map."""

from functools import partial
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...parallel import Executor
from ...sky.spectra import cov_from_spectra, spectra_of, stack_spectra
from ...storage import fingerprint
from .base import Likelihood


class ExactLikelihood(Likelihood):
    """-2 ln L = x^T C^-1 x + ln det C, at the cost of one Cholesky factorisation a point.

    It uses the whole map and every multipole up to `lmax_signal`, whatever the estimator's `lmin`
    and `lmax`. Spectra that no sky can have get ln L = -inf.

    Parameters
    ----------
    estimator
        Of one map, with the harmonic or the pixel engine.
    compression
        One that this estimator made, such as a fit's. It only tells the sampler where to start.
    executor
        Shares out the points of one call. That pays once a point takes some 10 ms.
    """

    def __init__(
        self, estimator: Estimator, compression: Compression, *, executor: Executor | None = None
    ) -> None:
        require_exact(estimator)
        super().__init__(compression)
        hashes = [each["maps"] for each in compression.provenance.get("hashes", [])]
        same_map = hashes == [fingerprint(estimator.observation.maps)]
        if not same_map or compression.lmax_signal != estimator.lmax_signal:
            raise InputError(
                "the compression is of another map, or another lmax_signal, than the estimator. "
                "Give one from estimator.compress(), or from a fit of this estimator."
            )
        everything = len(compression.spectra) * (estimator.lmax - estimator.lmin + 1)
        if len(compression.rows) != everything:
            raise InputError(
                f"the compression is a selection of {len(compression.rows)} of {everything} rows, "
                "but the exact likelihood cannot leave out spectra or multipoles. Give the whole "
                "compression, or use the Hamimeche-Lewis likelihood."
            )
        self.estimator, self._executor = estimator, executor or Executor()

    def __call__(self, spectra: Spectra) -> Any:
        stacked = stack_spectra(spectra, self.compression.spectra, self.lmax)
        points = stacked.reshape(-1, *stacked.shape[-2:])
        runner = self._executor if len(points) > 1 else Executor()
        task = partial(exact_values, self.estimator, None)
        values = np.concatenate(list(runner.map(task, np.array_split(points, runner.workers))))
        return values.reshape(stacked.shape[:-2])[()]


def require_exact(estimator: Estimator) -> None:
    """Refuse an estimator that has no exact likelihood."""
    if not isinstance(estimator, Estimator):
        raise InputError(
            f"the exact likelihood needs the map, in an Estimator, not a {type(estimator).__name__}"
            ". From a saved compression, use the Hamimeche-Lewis likelihood."
        )
    if estimator.cross is not None or estimator.plan.engine == "iterative":
        has = "cross-spectra" if estimator.cross is not None else "the iterative engine"
        raise InputError(
            f"there is no exact likelihood with {has}. Use the Hamimeche-Lewis likelihood, or "
            "one map with the harmonic or the pixel engine."
        )


def exact_values(estimator: Estimator, maps: Array | None, points: Array) -> Array:
    """Return ln L for spectra of shape (n, spectra, l), with shape (n,) or (n, len(maps))."""
    names = spectra_of(estimator.observation.fields)
    values = np.full(len(points) if maps is None else (len(points), len(maps)), -np.inf)

    def fill(rows: Array) -> Array:
        if rows.any():
            spectra = dict(zip(names, points[rows].swapaxes(0, 1), strict=True))
            values[rows] = estimator.log_likelihood(spectra, maps)
        return values

    # Telling the impossible points apart costs as much as a small factorisation, and most calls
    # have none.
    try:
        return fill(np.ones(len(points), dtype=bool))
    except InputError:
        skies = (dict(zip(names, point, strict=True)) for point in points)
        return fill(np.array([_is_a_sky(estimator, sky) for sky in skies]))


def _is_a_sky(estimator: Estimator, spectra: Spectra) -> bool:
    fields, lowest = estimator.observation.fields, min(estimator.remove_below, 2)
    try:
        cov_from_spectra(spectra, fields, estimator.lmax_signal, lowest)
    except InputError:
        return False
    return True
