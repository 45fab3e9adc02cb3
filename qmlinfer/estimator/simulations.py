"""The noise bias and the covariance from users' end-to-end simulations."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, ProgressChoice, Spectra, StrPath
from ..errors import InputError, QMLWarning, warn
from ..io.maps import read_map
from ..parallel import Executor
from ..progress import reporting
from ..storage import create_hdf5, fingerprint, open_hdf5
from .quadratic import Estimator
from .result import Compression

FORMAT_VERSION = 1

_BATCH_VALUES = 10_000_000  # pixels of all the maps in one batch
_LARGEST_BATCH = 100


class SimulatedEstimator(Estimator):
    """An `estimator` whose compressions take their noise bias and covariance from simulations.

    The estimator's own noise model then only weights the maps: a wrong one costs some precision,
    but makes no bias. Each new fiducial, as in the rounds of `fit`, reads the simulations again.

    Parameters
    ----------
    simulations
        A sequence of maps like the data, with one entry for each simulation: an array in uK, the
        path of a map, or a function that returns either. For named maps an entry has one of those
        by name, and with `cross` a pair. They are loaded a batch at a time.
    spectra
        The C_l of the simulations' sky. By default they are of noise alone, and Gaussian skies of
        the fiducial are added to them for the covariance.
    use
        What to take from them: "bias", "covariance" or "both".
    seed
        Of the added skies.
    checkpoint
        A folder that keeps each finished batch, so that the same maps are not compressed twice.
    executor, progress
        Shares out the batches; is False for no bar, or ``progress(label, done, total)``.
    """

    def __init__(
        self,
        estimator: Estimator,
        simulations: Sequence[Any],
        *,
        spectra: Spectra | None = None,
        use: str = "both",
        seed: int = 0,
        checkpoint: StrPath | None = None,
        executor: Executor | None = None,
        progress: ProgressChoice = None,
    ) -> None:
        if not isinstance(estimator, Estimator) or isinstance(estimator, SimulatedEstimator):
            raise InputError(
                f"simulations need a plain Estimator, not a {type(estimator).__name__}."
            )
        if isinstance(simulations, str | Mapping) or not hasattr(simulations, "__len__"):
            raise InputError(
                "simulations must be a list with one entry for each, not a "
                f"{type(simulations).__name__}. To load them lazily, list paths or functions."
            )
        if use not in ("bias", "covariance", "both"):
            raise InputError(f"use must be bias, covariance or both, not {use!r}.")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
        vars(self).update(vars(estimator))
        self._plain = estimator
        self._simulations = simulations
        self._spectra = spectra
        self._use = use
        self._seed = int(seed)
        self._folder = None if checkpoint is None else Path(checkpoint).expanduser()
        self._executor = executor or Executor()
        self._progress = progress

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_progress": False}

    def compress(self, fiducial: Spectra, *, directions: ArrayLike | None = None) -> Compression:
        """Compress the maps as `Estimator.compress` does, and then the simulations."""
        with reporting(self._progress), _without_doubts():
            modelled = self._plain.compress(fiducial, directions=directions)
        return self._corrected([modelled], directions)[0]

    def compress_many(
        self, fiducial: Spectra, maps: Any, *, directions: ArrayLike | None = None
    ) -> list[Compression]:
        """Compress many skies as `Estimator.compress_many` does, and then the simulations."""
        with reporting(self._progress), _without_doubts():
            modelled = self._plain.compress_many(fiducial, maps, directions=directions)
        return self._corrected(modelled, directions)

    def _corrected(
        self, skies: list[Compression], directions: ArrayLike | None
    ) -> list[Compression]:
        """Return the compressions of `skies` with the simulations' bias and covariance."""
        modelled = skies[0]
        count = len(self._simulations)
        self._require_enough(modelled.dof)
        found = self._measure(modelled, directions)
        excess = np.zeros_like(modelled.y)
        covariance = modelled.covariance if self._use == "bias" else _scatter(found.y)
        if self._use != "covariance":
            excess = found.excess.mean(axis=0)
            covariance = covariance + _scatter(found.excess) / count
        # Only a simulated covariance calls for the likelihood of Sellentin and Heavens.
        counts = {"bias": ["bias_simulations"], "covariance": ["simulations"]}
        keys = counts.get(self._use, ["bias_simulations", "simulations"])
        # The noise model is not meant to describe the map, so the simulations judge its variance.
        doubts = [doubt for doubt in modelled.warnings if not doubt.startswith("x^T C^-1 x")]
        doubts += _doubts_of_variance(skies, found.chi2)
        if self._use != "bias":
            doubts += self._doubts_of_covariance(modelled)
        template = replace(
            modelled,
            noise_bias=modelled.noise_bias + excess,
            covariance=covariance,
            settings=modelled.settings | dict.fromkeys(keys, count),
            provenance=modelled.provenance | {"simulations": fingerprint(found.digests)},
            warnings=doubts,
        )
        for doubt in doubts:
            warn(doubt)
        return [template.with_y(sky.y - excess, sky.diagnostics) for sky in skies]

    def _require_enough(self, dof: int) -> None:
        count = len(self._simulations)
        if self._use != "bias" and count < dof + 3:
            raise InputError(
                f"{count} simulations are too few for the covariance of {dof} numbers: that needs "
                f"at least {dof + 3}, and {_ample(dof)} for errors good to 5%. Give more, use "
                "wider `bands`, or take only the bias from them with use='bias'."
            )
        if count < 10:
            raise InputError(f"{count} simulations are too few for the bias: it needs at least 10.")

    def _measure(self, modelled: Compression, directions: ArrayLike | None) -> "_Measured":
        """Compress all the simulations, in batches that do not depend on the workers."""
        count = len(self._simulations)
        values = sum(obs.mask.size for obs in self.maps.all)
        size = int(np.clip(_BATCH_VALUES // values, 1, _LARGEST_BATCH))
        batches = (
            {i: self._simulations[i] for i in range(start, min(start + size, count))}
            for start in range(0, count, size)
        )
        task = _Task(self._plain, modelled, directions, self._spectra, self._seed, self._folder)
        parts = []
        with reporting(self._progress) as report:
            for part in self._executor.map(task, batches):
                parts.append(part)
                report("Simulations", min(size * len(parts), count), count)
        found = _Measured(*(np.concatenate(each) for each in zip(*parts, strict=True)))
        first: dict[bytes, int] = {}
        for i, digest in enumerate(found.digests):
            if first.setdefault(digest, i) != i:
                raise InputError(
                    f"simulations {first[digest]} and {i} are the same maps. Each must be an "
                    "independent draw: check the list, and the seeds that made them."
                )
        return found

    def _doubts_of_covariance(self, modelled: Compression) -> Iterator[str]:
        count = len(self._simulations)
        if count < _ample(modelled.dof):
            # The scatter that a noisy covariance adds to a fit: Dodelson and Schneider (2013).
            widening = np.sqrt((count - 2) / (count - modelled.dof - 2))
            yield (
                f"with a covariance of {modelled.dof} numbers from {count} simulations, parameters "
                f"scatter up to {widening - 1:.0%} more than their errors say. For 5%, give "
                f"{_ample(modelled.dof)} simulations, or use wider `bands`."
            )
        if self._spectra is None:
            return
        mean = modelled.mean(modelled.fiducial)
        total = np.abs(mean + modelled.noise_bias) + np.sqrt(np.diag(modelled.covariance))
        autos = [len(set(modelled.row_fields.pair(name))) == 1 for name, _ in modelled.rows]
        if np.any((np.abs(modelled.mean(self._spectra) - mean) > 0.2 * total)[autos]):
            yield (
                "the covariance is that of the simulations' sky, whose power is more than 20% from "
                "the fiducial's. Simulate a sky nearer the best fit, or give noise alone."
            )


class _Measured(NamedTuple):
    """For each simulation: y, its `excess` over the model, x^T C^-1 x, and a digest of its maps."""

    y: Array
    excess: Array
    chi2: Array
    digests: Array


@dataclass(frozen=True, eq=False)
class _Task:
    """Compresses a batch of simulations, given by number, as the data were in `modelled`."""

    estimator: Estimator
    modelled: Compression
    directions: ArrayLike | None
    spectra: Spectra | None
    seed: int
    folder: Path | None

    def __call__(self, batch: Mapping[int, Any]) -> _Measured:
        loaded = [self._load(number, entry) for number, entry in batch.items()]
        digests = np.array([fingerprint(*maps) for maps in loaded], dtype="S")
        path = self.folder and self.folder / f"{self._key(list(batch), digests)}.h5"
        if path and path.exists():
            with open_hdf5(path, "batch of simulations", FORMAT_VERSION) as file:
                return _Measured(*(file[name][:] for name in _Measured._fields))
        stacks = [np.concatenate(maps) for maps in zip(*loaded, strict=True)]
        del loaded
        found = _Measured(*self._compress(list(batch), stacks), digests)
        if path:
            with create_hdf5(path, "batch of simulations", FORMAT_VERSION) as file:
                for name, values in found._asdict().items():
                    file.create_dataset(name, data=values, fletcher32=True)
        return found

    def _load(self, number: int, entry: Any) -> list[Array]:
        """Return one simulation's map for each observation, shape (1, stokes, npix)."""
        try:
            stacks = self.estimator.maps.stacks(self._read(entry))
        except InputError as error:
            raise InputError(f"in simulation {number}, {error}") from error
        if len(stacks[0]) != 1:
            raise InputError(f"simulation {number} holds {len(stacks[0])} skies: give one in each.")
        return stacks

    def _read(self, entry: Any) -> Any:
        if callable(entry):
            return self._read(entry())
        if isinstance(entry, str | PathLike):
            return read_map(entry, fields=self.estimator.observation.stokes)
        if isinstance(entry, Mapping):
            return {name: self._read(each) for name, each in entry.items()}
        if isinstance(entry, tuple | list) and self.estimator.cross is not None:
            return [self._read(each) for each in entry]
        return entry

    def _key(self, numbers: list[int], digests: Array) -> str:
        """Return a digest of all that a batch's results depend on."""
        data = self.modelled
        inputs = self.estimator.hashes
        sky = None if self.spectra is None else data.vector(self.spectra)
        rows = data.rows, data.bands, data.directions, data.noise_bias.astype(np.float32)
        return fingerprint(
            inputs, data.settings, data.fiducial, rows, sky, self.seed, numbers, digests
        )

    def _compress(self, numbers: list[int], stacks: list[Array]) -> tuple[Array, Array, Array]:
        data = self.modelled
        count = len(numbers)
        # Noise alone gives the bias with no cosmic variance. But the bias also holds any signal
        # below l = 2, and cancels the iterative engine's error in the response to the fiducial.
        low = self.estimator.remove_below < 2 and any(cl[:2].any() for cl in data.fiducial.values())
        alone = self.spectra is None and not low and self.estimator.plan.engine != "iterative"
        if self.spectra is None:
            skies = zip(stacks, zip(*map(self._signal, numbers), strict=True), strict=True)
            stacks = [np.concatenate([n + np.concatenate(s)] + [n] * alone) for n, s in skies]
        with _without_doubts():
            maps = self.estimator.maps.unstacked(stacks)
            results = self.estimator.compress_many(data.fiducial, maps, directions=self.directions)
        y = np.array([result.y for result in results])
        chi2 = np.array([result.diagnostics["map_chi2"] for result in results])
        sky = data.fiducial if self.spectra is None else self.spectra
        return y[:count], y[count:] if alone else y - data.mean(sky), chi2[:count]

    def _signal(self, number: int) -> list[Array]:
        """Return each observation's map of a Gaussian sky: the same draw of noise cancels."""
        seed = np.random.SeedSequence(self.seed, spawn_key=(number,))
        lmax = self.estimator.lmax_signal
        noisy, noise = (
            self.estimator.maps.simulate(spectra, lmax, np.random.default_rng(seed), 1)
            for spectra in (self.modelled.fiducial, {})
        )
        return [a - b for a, b in zip(noisy, noise, strict=True)]


def _without_doubts() -> "warnings.catch_warnings[None]":
    """Hold back the plain estimator's warnings, which `_corrected` sorts and raises."""
    return warnings.catch_warnings(action="ignore", category=QMLWarning)


def _scatter(values: Array) -> Array:
    return np.atleast_2d(np.cov(values, rowvar=False))


def _ample(dof: int) -> int:
    """Return how many simulations keep the scatter of a fit within 5% of its errors."""
    return 11 * dof + 2


def _doubts_of_variance(skies: Sequence[Compression], simulated: Array) -> Iterator[str]:
    """Doubt simulations whose x^T C^-1 x is unlike the maps'."""
    ratio = np.median([sky.diagnostics["map_chi2"] for sky in skies]) / simulated.mean()
    if not 0.8 < ratio < 1.25 and abs(ratio - 1) > 5 * simulated.std() / simulated.mean():
        yield (
            f"x^T C^-1 x of the map is {ratio:.3g} times that of the simulations. Check their "
            "units (uK) and noise level, and give their `spectra` if they hold a sky."
        )
