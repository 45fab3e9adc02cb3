"""The exact Gaussian likelihood of the maps."""

from functools import partial
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...estimator.simulations import SimulatedEstimator
from ...parallel import Executor
from ...sky.spectra import cov_from_spectra, stack_spectra
from ...storage import fingerprint
from .base import Likelihood
from .interpolated import interpolate

_WORTH_INTERPOLATING = 500  # rows of the matrix to factorise
_REMEMBERED = 10_000  # values


class ExactLikelihood(Likelihood):
    """-2 ln L = x^T C^-1 x + ln det C, at the cost of one Cholesky factorisation a point.

    It uses the whole maps and every multipole up to `lmax_signal`, whatever the estimator's
    `lmin`, `lmax` and `bands`. Spectra that no sky can have get ln L = -inf.

    Parameters
    ----------
    estimator
        Of one map or joint ones, with the harmonic or the pixel engine.
    compression
        One that this estimator made, such as a fit's. It guides the sampler and `near`.
    executor
        Shares out the points of one call. That pays once a point takes some 10 ms.
    """

    def __init__(
        self, estimator: Estimator, compression: Compression, *, executor: Executor | None = None
    ) -> None:
        require_exact(estimator)
        super().__init__(compression)
        hashes = [each["maps"] for each in compression.provenance.get("hashes", [])]
        same_map = hashes == [fingerprint(obs.maps) for obs in estimator.maps.all]
        if not same_map or compression.lmax_signal != estimator.lmax_signal:
            raise InputError(
                "the compression is of another map, or another lmax_signal, than the estimator. "
                "Give one from estimator.compress(), or from a fit of this estimator."
            )
        everything = len(compression.row_fields.spectra) * len(estimator.layout.limits)
        if len(compression.rows) != everything:
            raise InputError(
                f"the compression is a selection of {len(compression.rows)} of {everything} rows, "
                "but the exact likelihood cannot leave out spectra or multipoles. Give the whole "
                "compression, or use the Hamimeche-Lewis likelihood."
            )
        self.estimator = estimator
        self._executor = executor or Executor()
        # The sampler, and then `near`, ask again and again for the nodes of a surrogate.
        self._known: dict[str, float] = {}

    def __call__(self, spectra: Spectra) -> Any:
        stacked = stack_spectra(spectra, self.compression.spectra, self.lmax)
        points = stacked.reshape(-1, *stacked.shape[-2:])
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        keys = [fingerprint(point) for point in points] if self._costly else []
        if new := {key: i for i, key in enumerate(keys) if key not in self._known}:
            self._known.update(zip(new, self._values(points[list(new.values())]), strict=True))
        values = [self._known[key] for key in keys] if self._costly else self._values(points)
        return np.reshape(values, stacked.shape[:-2])[()]

    def near(self, spectra: Spectra) -> Likelihood:
        """Return a stand-in that interpolates a few values, and is exact where that fails."""
        try:
            return interpolate(self, spectra) if self._costly else self
        except InputError:  # the compression has no Hamimeche-Lewis likelihood
            return self

    @property
    def _costly(self) -> bool:
        pixels = sum(obs.mask.sum() for obs in self.estimator.maps.all)
        modes = self.compression.sky_fields.size * (self.lmax + 1) ** 2
        return (pixels if self.estimator.plan.engine == "pixel" else modes) > _WORTH_INTERPOLATING

    def _values(self, points: Array) -> Array:
        runner = self._executor if len(points) > 1 else Executor()
        task = partial(exact_values, self.estimator, None)
        return np.concatenate(list(runner.map(task, np.array_split(points, runner.workers))))


def require_exact(estimator: Estimator) -> None:
    """Refuse an estimator that has no exact likelihood."""
    if not isinstance(estimator, Estimator):
        raise InputError(
            f"the exact likelihood needs the map, in an Estimator, not a {type(estimator).__name__}"
            ". From a saved compression, use the Hamimeche-Lewis likelihood."
        )
    if isinstance(estimator, SimulatedEstimator):
        raise InputError(
            "the exact likelihood takes its noise from the model, and cannot use simulations. Use "
            "the Hamimeche-Lewis likelihood, or give the Observation their noise covariance."
        )
    if estimator.maps.crossed or estimator.plan.engine == "iterative":
        has = "cross-spectra" if estimator.maps.crossed else "the iterative engine"
        raise InputError(
            f"there is no exact likelihood with {has}. Use the Hamimeche-Lewis likelihood, or "
            "one map or joint ones with the harmonic or the pixel engine."
        )


def exact_values(estimator: Estimator, maps: Any, points: Array) -> Array:
    """Return ln L for spectra of shape (n, spectra, l), with shape (n,) or (n, len(maps))."""
    names = estimator.maps.sky.spectra
    skies = () if maps is None else (len(estimator.maps.stacks(maps)[0]),)
    values = np.full((len(points), *skies), -np.inf)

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
        spectra = (dict(zip(names, point, strict=True)) for point in points)
        return fill(np.array([_is_a_sky(estimator, sky) for sky in spectra]))


def _is_a_sky(estimator: Estimator, spectra: Spectra) -> bool:
    lowest = min(estimator.remove_below, 2)
    try:
        cov_from_spectra(spectra, estimator.maps.sky, estimator.lmax_signal, lowest)
    except InputError:
        return False
    return True
