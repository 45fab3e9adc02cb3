"""Tegmark's quadratic estimator: y_l = x^T C^-1 P^l C^-1 x / 2, less its noise bias."""

import logging
from collections.abc import Sequence
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Progress, Spectra, StrPath
from .._version import __version__
from ..errors import InputError, warn
from ..parallel import Executor
from ..sky.modes import cross_power
from ..sky.observation import Observation
from ..sky.simulation import simulate
from ..sky.spectra import cov_from_spectra, spectra_of, stack_spectra
from . import checks
from .engines.base import Engine, Moments
from .engines.channel import Channel
from .engines.coupling import spectrum_sums
from .engines.harmonic import HarmonicEngine
from .engines.iterative.engine import IterativeEngine
from .engines.pixel import PixelEngine
from .engines.planning import choose_plan
from .result import Compression

logger = logging.getLogger(__name__)


class Estimator:
    """The quadratic estimator for an observation, holding all that no fiducial changes.

    Parameters
    ----------
    obs
        The maps, with their mask, noise and beam.
    lmin, lmax
        The multipoles of the rows of y.
    lmax_signal
        The sky is modelled up to here, by default `lmax`.
    remove_below
        Temperature multipoles below this are removed exactly; 0 removes none.
    engine
        "harmonic" or "pixel" (both exact), "iterative", or "auto" to choose by cost.
    cross
        A second observation of the same sky with independent noise, for cross-spectra.
    accuracy
        For the iterative engine: the solver and Monte Carlo errors allowed, in units of sigma.
    seed, checkpoint, executor, progress
        For the iterative engine: the seed of its probes, a folder that keeps finished ones, the
        MPI ranks that share them, and a function called as ``progress(label, done, total)``.

    Attributes
    ----------
    plan
        The `engine` chosen, with its memory in `bytes`, rough `seconds`, and the `reason`.
    tolerance
        The smallest drift of a fit, in sigma, that is worth a new fiducial.
    """

    def __init__(
        self,
        obs: Observation,
        *,
        lmax: int,
        lmin: int = 2,
        lmax_signal: int | None = None,
        remove_below: int = 2,
        engine: str = "auto",
        cross: Observation | None = None,
        accuracy: float = 0.1,
        seed: int = 0,
        checkpoint: StrPath | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> None:
        observations = [obs] if cross is None else [obs, cross]
        lmax_signal = lmax if lmax_signal is None else lmax_signal
        checks.check_options(observations, lmin, lmax, lmax_signal, remove_below, seed)
        self.observation, self.cross = obs, cross
        self.lmin, self.lmax, self.lmax_signal = int(lmin), int(lmax), int(lmax_signal)
        self.remove_below = int(remove_below)
        self.plan = choose_plan(observations, lmax, lmax_signal, remove_below**2, engine)
        logger.info("Using the %s", self.plan)

        self._channels = [Channel(o, self.lmax_signal, self.remove_below) for o in observations]
        self._settings: dict[str, Any] = {
            "engine": self.plan.engine,
            "fields": obs.stokes,
            "nside": obs.nside,
            "cross": cross is not None,
            **{key: getattr(self, key) for key in ("lmin", "lmax", "lmax_signal", "remove_below")},
        }
        self._engine: Engine
        if self.plan.engine == "iterative":
            options = accuracy, seed, checkpoint, executor, progress
            self._engine = IterativeEngine(self._channels, self.lmax, *options)
            self._settings.update(accuracy=float(accuracy), seed=int(seed))
            self.tolerance = 2 * accuracy
        else:
            exact = HarmonicEngine if self.plan.engine == "harmonic" else PixelEngine
            self._engine = exact(self._channels, self.lmax)
            self.tolerance = 0.01

    def compress(self, fiducial: Spectra) -> Compression:
        """Compress the observation, weighted by the `fiducial` C_l (uK^2, from l = 0)."""
        return self._compress(fiducial, self._own_data, own=True)[0]

    def compress_many(self, fiducial: Spectra, maps: ArrayLike) -> list[Compression]:
        """Compress many skies, shape (n, stokes, npix), through one factorisation.

        For cross-spectra `maps` is a pair of such stacks. The results share their matrices.
        """
        stacks: Any = [maps] if self.cross is None else maps
        if len(stacks) != len(self._channels):
            raise InputError("for cross-spectra, maps must be a pair: one stack for each channel.")
        stacks = [c.obs.stack(s, "maps") for c, s in zip(self._channels, stacks, strict=True)]
        if len(stacks[0]) != len(stacks[-1]) or not len(stacks[0]):
            raise InputError(f"the stacks hold {len(stacks[0])} and {len(stacks[-1])} skies.")
        return self._compress(fiducial, self._prepare(stacks), own=False)

    def filtered_map(self, fiducial: Spectra) -> Array:
        """Return z = C^-1 x in 1/uK, shape (stokes, npix); of the first map, if two are crossed."""
        filter_ = self._engine.filter(self._channels[0], self._cov(fiducial))
        return filter_.filtered_maps(self.observation.maps[None])[0]

    def filtered_noise(
        self, fiducial: Spectra, *, skies: int | None = None, seed: int = 0
    ) -> Array:
        """Return the standard deviation of each pixel of z, the root of the diagonal of C^-1.

        It is exact, at the pixel engine's cost, unless estimated from so many simulated `skies`.
        """
        channel, cov = self._channels[0], self._cov(fiducial)
        if skies is None:
            try:
                choose_plan([channel.obs], 2, self.lmax_signal, self.remove_below**2, "pixel")
            except InputError as error:
                raise InputError(
                    "the exact noise map does not fit in memory: estimate it, as with skies=100."
                ) from error
            return np.sqrt(PixelEngine([channel], self.lmax).filter(channel, cov).diagonal())
        filter_, rng = self._engine.filter(channel, cov), np.random.default_rng(seed)
        spectra, total = self._spectra(cov), np.zeros(channel.mask.shape)
        for _ in range(skies):
            sky = simulate(channel.obs, spectra, lmax=self.lmax_signal, rng=rng, size=1)
            total += filter_.filtered_maps(sky)[0] ** 2
        return np.sqrt(total / skies)

    def log_likelihood(self, spectra: Spectra, maps: ArrayLike | None = None) -> Any:
        """Return the exact Gaussian ln L of the map, up to a constant.

        Each set of `spectra` (they may have leading axes) costs one factorisation. With a stack
        of `maps`, shape (n, stokes, npix), the result has a last axis of length n.
        """
        if self.cross is not None or self.plan.engine == "iterative":
            raise InputError(
                "the exact likelihood needs one map (no cross-spectra) and the harmonic or the "
                "pixel engine. Choose another likelihood, or downgrade the map."
            )
        channel, names = self._channels[0], spectra_of(self.observation.fields)
        data = self._own_data if maps is None else self._prepare([channel.obs.stack(maps, "maps")])
        stacked, values = stack_spectra(spectra, names, self.lmax_signal), []
        for one in stacked.reshape(-1, *stacked.shape[-2:]):
            filter_ = self._engine.filter(channel, self._cov(dict(zip(names, one, strict=True))))
            values.append(-(filter_.apply(data[0]).chi2 + filter_.log_det()) / 2)
        return np.reshape(values, stacked.shape[:-2] + (() if maps is None else (-1,)))[()]

    @cached_property
    def _own_data(self) -> list[Any]:
        return self._prepare([channel.obs.maps[None] for channel in self._channels])

    def _prepare(self, stacks: Sequence[Array]) -> list[Any]:
        return [self._engine.prepare(*pair) for pair in zip(self._channels, stacks, strict=True)]

    def _cov(self, spectra: Spectra) -> Array:
        fields = self.observation.fields
        return cov_from_spectra(spectra, fields, self.lmax_signal, min(self.remove_below, 2))

    def _spectra(self, cov: Array) -> dict[str, Array]:
        fields = self.observation.fields
        return {
            s: cov[:, fields.index(s[0]), fields.index(s[1])].copy() for s in spectra_of(fields)
        }

    def _compress(self, fiducial: Spectra, data: list[Any], *, own: bool) -> list[Compression]:
        cov, doubts = self._cov(fiducial), list[str]()
        for channel in self._channels:
            doubts += checks.check_precision(channel, cov)
            doubts += checks.check_lmax_signal(channel, fiducial)
        filters = [self._engine.filter(channel, cov) for channel in self._channels]
        filtered = [each.apply(maps) for each, maps in zip(filters, data, strict=True)]
        moments = self._engine.moments(filters, cov)
        doubts += moments.doubts

        for channel, each in zip(self._channels, filtered, strict=True):
            doubts += checks.check_map_chi2(np.median(each.chi2), channel.dof)
        template = self._assemble(moments, cov, list(dict.fromkeys(doubts)), own=own)
        for doubt in template.warnings:
            warn(doubt)

        first, second = (filtered[i].alm[..., : (self.lmax + 1) ** 2] for i in (0, -1))
        raw = spectrum_sums(cross_power(first, second), self.observation.fields)[..., self.lmin :]
        chi2, dof = sum(each.chi2 for each in filtered), sum(c.dof for c in self._channels)
        results = []
        for y, value in zip(raw, np.atleast_1d(chi2), strict=True):
            diagnostics = {"map_chi2": float(value), "map_dof": dof, **moments.diagnostics}
            results.append(template.with_y(y.ravel() - template.noise_bias, diagnostics))
        if own:
            logger.info("x^T C^-1 x per degree of freedom: %.4g", np.sum(chi2) / dof)
        return results

    def _assemble(self, moments: Moments, cov: Array, doubts: list[str], own: bool) -> Compression:
        """Return the compression, but for its y."""
        fiducial, rows = self._spectra(cov), slice(self.lmin, None)
        c = np.array(list(fiducial.values()))
        mean = moments.mean[:, rows].ravel()
        response = moments.response[:, rows, :, 2:].reshape(len(mean), -1)
        bias = mean - response @ c[:, 2:].ravel()
        if self.cross is not None and self.plan.engine != "iterative" and not c[:, :2].any():
            bias[:] = 0  # rather than its rounding error
        libraries = {name: version(name) for name in ("numpy", "scipy", "ducc0", "h5py")}
        return Compression(
            y=mean - bias,
            response=response,
            covariance=moments.covariance[:, rows, :, rows].reshape(len(mean), -1),
            noise_bias=bias,
            rows=[(name, l) for name in fiducial for l in range(self.lmin, self.lmax + 1)],
            spectra=tuple(fiducial),
            lmax_signal=self.lmax_signal,
            fiducial=fiducial,
            settings=dict(self._settings),
            provenance={
                "versions": {"qmlinfer": __version__, **libraries},
                "hashes": [dict(channel.hashes) for channel in self._channels] if own else [],
            },
            warnings=doubts,
        )


def compress(obs: Observation, fiducial: Spectra, *, lmax: int, **options: Any) -> Compression:
    """Compress maps to y and F, weighted by the `fiducial` C_l (uK^2, from l = 0).

    This is ``Estimator(obs, lmax=lmax, **options).compress(fiducial)``: see `Estimator` for
    `lmin`, `lmax_signal`, `remove_below`, `engine`, `cross`, `accuracy` and the rest.
    """
    return Estimator(obs, lmax=lmax, **options).compress(fiducial)
