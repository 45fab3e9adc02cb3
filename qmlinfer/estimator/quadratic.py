"""Tegmark's quadratic estimator: y_l = x^T C^-1 P^l C^-1 x / 2, less its noise bias.

These are equations (24), (25) and (14) of the paper.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, ProgressChoice, Spectra, StrPath
from .._version import __version__
from ..errors import InputError, warn
from ..parallel import Executor
from ..sky.modes import cross_power
from ..sky.observation import Observation
from ..sky.spectra import cov_from_spectra, stack_spectra
from ..storage import fingerprint
from . import checks
from .bands import band_limits
from .engines.base import Engine, Filtered, Moments
from .engines.channel import Channel
from .engines.harmonic.engine import HarmonicEngine
from .engines.iterative.engine import IterativeEngine, Options
from .engines.iterative.linear import LinearChannel
from .engines.iterative.workload import Workload
from .engines.pixel.engine import PixelEngine
from .engines.planning import choose_plan
from .layout import Layout
from .maps import Maps
from .result import Compression

logger = logging.getLogger(__name__)


class Estimator:
    """The quadratic estimator for one or more observations, holding all that no fiducial changes.

    Parameters
    ----------
    obs
        The maps, with their mask, noise and beam: one `Observation`, or several by name.
    lmin, lmax
        The multipoles of the rows of y.
    lmax_signal
        The sky is modelled up to here, by default `lmax`.
    bands
        Makes the rows bands: a width, or edges with ``edges[i] <= l < edges[i + 1]``.
    remove_below
        Temperature multipoles below this are removed exactly; 0 removes none.
    engine
        "harmonic" or "pixel" (both exact), "iterative", or "auto" to choose by cost.
    channels
        For named maps: "joint" (the default) weights them by one C^-1, and is lossless. "cross"
        weights each alone and keeps the spectra between different maps, which have no noise bias.
    autos
        With "cross": the maps whose own spectra to keep too, or True for all.
    directions
        With "joint": spectra in frequency, shape (k, maps), that span the sky and its changes.
        The rows are then the spectra of the k sums of filtered maps, which loses nothing.
    cross
        For one map with no name: a second with independent noise, for their cross-spectra.
    accuracy
        For the iterative engine: the solver and Monte Carlo errors allowed, in units of sigma.
    lmax_filter
        For the iterative engine: C^-1 knows the sky up to here and shuns the edges of the mask,
        which is quick and unbiased, but loses some information. By default it loses none.
    seed, checkpoint, executor
        For the iterative engine: the seed of its probes, a folder that keeps finished ones, and
        the MPI ranks that share them.
    progress
        False for no bar, or a function to call in its place: ``progress(label, done, total)``.

    Attributes
    ----------
    observations
        The observations by name; empty if they have no names.
    plan
        The `engine` chosen, with its memory in `bytes`, rough `seconds`, and the `reason`.
    tolerance
        The smallest drift of a fit, in sigma, that is worth a new fiducial.
    """

    def __init__(
        self,
        obs: Observation | Mapping[str, Observation],
        *,
        lmax: int,
        lmin: int = 2,
        lmax_signal: int | None = None,
        bands: ArrayLike | None = None,
        remove_below: int = 2,
        engine: str = "auto",
        channels: str | None = None,
        autos: bool | Iterable[str] = False,
        directions: ArrayLike | None = None,
        cross: Observation | None = None,
        accuracy: float = 0.1,
        lmax_filter: int | None = None,
        seed: int = 0,
        checkpoint: StrPath | None = None,
        executor: Executor | None = None,
        progress: ProgressChoice = None,
    ) -> None:
        lmax_signal = lmax if lmax_signal is None else lmax_signal
        self.maps = maps = Maps.gather(obs, cross, channels)
        checks.check_options(maps.all, lmin, lmax, lmax_signal, remove_below, seed, maps.names)
        self.observation = maps.all[0]
        self.cross = cross
        self.observations = dict(zip(maps.names, maps.all, strict=False))
        self.lmax_signal = int(lmax_signal)
        self.remove_below = int(remove_below)

        limits = band_limits(bands, int(lmin), int(lmax))
        names = maps.row_spectra(autos)
        whole = Layout(maps.sky, len(maps.all), maps.crossed, names, limits, self.lmax_signal)
        self.layout = whole.along(None if directions is None else maps.directions(directions))
        self.lmin = whole.lmin
        self.lmax = whole.lmax
        self._workload = Workload(maps.all, self.layout, accuracy, lmax_filter)
        self.plan = choose_plan(self._workload, remove_below**2, engine)
        logger.info("Using the %s", self.plan)

        self._settings: dict[str, Any] = {
            "engine": self.plan.engine,
            "fields": self.observation.stokes,
            "nside": self.observation.nside,
            "cross": maps.crossed,
            **{key: getattr(self, key) for key in ("lmin", "lmax", "lmax_signal", "remove_below")},
        }
        self.tolerance = 0.01
        self._latest: tuple[str, list[Filtered]] = "", []
        kind = LinearChannel if self.plan.engine == "iterative" else Channel
        self._channels: list[Any] = [
            kind(each, self.lmax_signal, self.remove_below) for each in maps.all
        ]
        self._engine: Engine
        if self.plan.engine == "harmonic":
            self._engine = HarmonicEngine(self._channels, whole, progress)
        elif self.plan.engine == "pixel":
            self._engine = PixelEngine(self._channels, whole, progress)
        else:
            options = Options(accuracy, seed, checkpoint, executor, progress)
            self._engine = IterativeEngine(self._channels, whole, self._workload, options)
            self._settings.update(accuracy=float(accuracy), seed=int(seed))
            self.tolerance = 2 * accuracy

    def compress(self, fiducial: Spectra, *, directions: ArrayLike | None = None) -> Compression:
        """Compress the maps, weighted by the `fiducial` C_l (uK^2, from l = 0).

        Any `directions` stand in for the estimator's own, in this call alone.
        """
        return self._compress(fiducial, self._own_data, directions, own=True)[0]

    def compress_many(
        self, fiducial: Spectra, maps: Any, *, directions: ArrayLike | None = None
    ) -> list[Compression]:
        """Compress many skies, shape (n, stokes, npix), through one factorisation.

        `maps` is one such stack, a pair of them with `cross`, or one for each name. The results
        share their matrices.
        """
        data = self._prepare(self.maps.stacks(maps))
        return self._compress(fiducial, data, directions, own=False)

    def simulate(
        self, spectra: Spectra, *, rng: np.random.Generator | int, size: int | None = None
    ) -> Any:
        """Draw skies as these maps would see them, in the form that `compress_many` takes."""
        return self.maps.unstacked(self.maps.simulate(spectra, self.lmax_signal, rng, size))

    def filtered_map(self, fiducial: Spectra) -> Any:
        """Return z = C^-1 x in 1/uK, shape (stokes, npix): equation (42).

        Named maps each have one, by name. With `cross` it is that of the first map.
        """
        own = [obs.maps for obs in self.maps.all]
        return self._by_name(self._filtered_maps(self._own_filtered(fiducial), own))

    def filtered_alm(self, fiducial: Spectra) -> Array:
        """Return Y^T C^-1 x up to lmax, with the beam in Y; shape (maps, fields, modes).

        Times the covariance of any component of the sky, it is that one's Wiener-filtered map.
        """
        alm = self._joined(self._own_filtered(fiducial))
        return alm.reshape(len(self._channels), -1, alm.shape[-1])

    def filtered_skies(self, fiducial: Spectra, batches: Iterable[Any]) -> Iterator[Array]:
        """Yield Y^T C^-1 x of the maps, and then of each batch of other skies, by one C^-1.

        A batch is as `compress_many` takes it. Each result has shape (n, all fields, modes).
        """
        filters = self._filters(fiducial)
        yield self._joined(self._apply(filters, self._own_data))
        for maps in batches:
            yield self._joined(self._apply(filters, self._prepare(self.maps.stacks(maps))))

    def filtered_noise(self, fiducial: Spectra, *, skies: int | None = None, seed: int = 0) -> Any:
        """Return the standard deviation of each pixel of z, the root of the diagonal of C^-1.

        It is exact, at the pixel engine's cost, unless estimated from so many simulated `skies`.
        """
        if skies is None:
            return self._by_name(
                [np.sqrt(variance) for variance in self._exact_variances(fiducial)]
            )
        filters = self._filters(fiducial)
        spectra = self.layout.sky.named(self._sky_cov(fiducial))
        rng = np.random.default_rng(seed)
        totals = [np.zeros(obs.mask.shape) for obs in self.maps.all]
        for _ in range(skies):
            maps = self.maps.simulate(spectra, self.lmax_signal, rng, None)
            filtered = self._apply(filters, self._prepare([each[None] for each in maps]))
            for total, z in zip(totals, self._filtered_maps(filtered, maps), strict=True):
                total += z**2
        return self._by_name([np.sqrt(total / skies) for total in totals])

    def log_likelihood(self, spectra: Spectra, maps: Any = None) -> Any:
        """Return the exact Gaussian ln L of the maps, up to a constant.

        Each set of `spectra` (they may have leading axes) costs one factorisation. With `maps` as
        for `compress_many`, the result has a last axis with one value for each sky.
        """
        if self.layout.crossed or self.plan.engine == "iterative":
            raise InputError(
                "the exact likelihood needs one map or joint ones (no cross-spectra), and the "
                "harmonic or the pixel engine. Choose another likelihood, or downgrade the map."
            )
        names = self.layout.sky.spectra
        data = self._own_data if maps is None else self._prepare(self.maps.stacks(maps))
        stacked = stack_spectra(spectra, names, self.lmax_signal)
        values = []
        for one in stacked.reshape(-1, *stacked.shape[-2:]):
            (filter_,) = self._filters(dict(zip(names, one, strict=True)))
            values.append(-(filter_.apply(data).chi2 + filter_.log_det()) / 2)
        return np.reshape(values, stacked.shape[:-2] + (() if maps is None else (-1,)))[()]

    @property
    def hashes(self) -> list[dict[str, str]]:
        """The SHA-256 of each input of each map, as in a compression's provenance."""
        return [dict(channel.hashes) for channel in self._channels]

    @cached_property
    def _own_data(self) -> list[Any]:
        return self._prepare([obs.maps[None] for obs in self.maps.all])

    def _prepare(self, stacks: Sequence[Array]) -> list[Any]:
        pairs = zip(self._channels, stacks, strict=True)
        return [self._engine.prepare(channel, channel.crop(maps)) for channel, maps in pairs]

    def _sky_cov(self, spectra: Spectra) -> Array:
        lowest = min(self.remove_below, 2)
        return cov_from_spectra(spectra, self.layout.sky, self.lmax_signal, lowest)

    def _filters(self, spectra: Spectra) -> list[Any]:
        cov = self.layout.spread(self._sky_cov(spectra))
        return [self._engine.filter(group, cov) for group in self.layout.groups]

    def _apply(self, filters: Sequence[Any], data: list[Any]) -> list[Filtered]:
        groups = zip(filters, self.layout.groups, strict=True)
        return [each.apply(data[group]) for each, group in groups]

    def _own_filtered(self, fiducial: Spectra) -> list[Filtered]:
        """Return the maps as C^-1 filters them. The last compression may have done that."""
        key, filtered = self._latest
        if key == fingerprint(self._sky_cov(fiducial)):
            return filtered
        return self._apply(self._filters(fiducial), self._own_data)

    def _filtered_maps(self, filtered: Sequence[Filtered], maps: Sequence[Array]) -> list[Array]:
        signals = [signal for each in filtered for signal in each.first]
        return [
            channel.pad(self._engine.filtered_map(channel, channel.crop(x), signal))
            for channel, x, signal in zip(self._channels, maps, signals, strict=True)
        ]

    def _exact_variances(self, fiducial: Spectra) -> list[Array]:
        try:
            choose_plan(self._workload, self.remove_below**2, "pixel")
        except InputError as error:
            raise InputError(
                "the exact noise map does not fit in memory: estimate it, as with skies=100."
            ) from error
        channels = [Channel(obs, self.lmax_signal, self.remove_below) for obs in self.maps.all]
        engine = PixelEngine(channels, self.layout)
        cov = self.layout.spread(self._sky_cov(fiducial))
        found = [v for group in self.layout.groups for v in engine.filter(group, cov).diagonal()]
        return [channel.pad(variance) for channel, variance in zip(channels, found, strict=True)]

    def _by_name(self, maps: Sequence[Array]) -> Any:
        return dict(zip(self.maps.names, maps, strict=True)) if self.maps.names else maps[0]

    def _joined(self, filtered: Sequence[Filtered]) -> Array:
        return np.concatenate([each.alm[..., : (self.lmax + 1) ** 2] for each in filtered], axis=1)

    def _compress(
        self, fiducial: Spectra, data: list[Any], directions: ArrayLike | None, *, own: bool
    ) -> list[Compression]:
        sky = self._sky_cov(fiducial)
        cov = self.layout.spread(sky)
        sums = self.layout.directions if directions is None else self.maps.directions(directions)
        layout = self.layout.along(self.maps.by_brightness(sums, cov[self.lmin : self.lmax + 1]))
        doubts = list(self._doubts_of_fiducial(fiducial, cov))
        filtered, moments = self._engine.compress(layout, cov, data)

        for each in filtered:
            doubts += checks.check_map_chi2(np.median(each.chi2), each.dof)
        template = self._without_data(layout, moments, sky, list(dict.fromkeys(doubts)), own=own)
        for doubt in template.warnings:
            warn(doubt)

        fields = layout.mixing.T @ self._joined(filtered)
        raw = layout.bin(layout.to_rows(cross_power(fields, fields)))  # equation (45)
        if moments.projector is not None:
            raw = raw @ moments.projector.T
        chi2 = np.sum([each.chi2 for each in filtered], axis=0)
        dof = sum(each.dof for each in filtered)
        if own:
            self._latest = fingerprint(sky), filtered
            logger.info("x^T C^-1 x per degree of freedom: %.4g", chi2[0] / dof)
        shared = {"map_dof": dof, **moments.diagnostics}
        return [
            template.with_y(y - template.noise_bias, {"map_chi2": float(value), **shared})
            for y, value in zip(raw, chi2, strict=True)
        ]

    def _doubts_of_fiducial(self, fiducial: Spectra, cov: Array) -> Iterator[str]:
        for i, channel in enumerate(self._channels):
            own = self.layout.span(slice(i, i + 1))
            yield from checks.check_precision(channel, cov[:, own, own])
        yield from checks.check_lmax_signal(self._channels, fiducial, self.maps.names)

    def _without_data(
        self, layout: Layout, moments: Moments, sky: Array, doubts: list[str], own: bool
    ) -> Compression:
        """Return the compression of maps whose y is exactly its mean at the fiducial."""
        c = layout.sky.stack(sky)
        bias = moments.mean - moments.response @ c[:, 2:].ravel()
        if layout.crossed and self.plan.engine != "iterative" and not c[:, :2].any():
            # Between different maps it is zero, rather than its rounding error.
            bias *= np.repeat(self.maps.share_noise(layout.names), len(layout.limits))
        covariance = moments.covariance
        limits = np.tile(layout.limits, (len(layout.names), 1))
        names = np.repeat(layout.names, len(layout.limits)).tolist()
        return Compression(
            y=moments.mean - bias,
            response=moments.response,
            covariance=moments.response @ layout.shapes if covariance is None else covariance,
            noise_bias=bias,
            rows=list(zip(names, (limits.sum(axis=1) // 2).tolist(), strict=True)),
            bands=limits,
            spectra=layout.sky.spectra,
            lmax_signal=self.lmax_signal,
            fiducial=layout.sky.named(sky),
            tracers={name: obs.tracer for name, obs in self.observations.items()},
            directions=layout.directions,
            settings=dict(self._settings),
            provenance={
                "versions": dict(_versions()),
                "hashes": self.hashes if own else [],
            },
            warnings=doubts,
        )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "ducc0", "h5py")}
    return {"qmlinfer": __version__, **libraries}


def compress(
    obs: Observation | Mapping[str, Observation], fiducial: Spectra, *, lmax: int, **options: Any
) -> Compression:
    """Compress maps to y and F, weighted by the `fiducial` C_l (uK^2, from l = 0).

    This is ``Estimator(obs, lmax=lmax, **options).compress(fiducial)``: see `Estimator` for
    `lmin`, `lmax_signal`, `bands`, `channels`, `engine`, `accuracy` and the rest.
    """
    return Estimator(obs, lmax=lmax, **options).compress(fiducial)
