"""The maps of an estimator, in the three forms that users give them: one, a pair, or by name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._types import Array, Spectra
from ..errors import InputError
from ..sky.arrays import as_floats
from ..sky.channels import combine
from ..sky.observation import Observation
from ..sky.simulation import draw_alm, fields_of, observe, simulate
from ..sky.spectra import Fields, maps_of

# Above this signal-to-noise, the rows of a joint compression are spectra of sums of the maps.
_BRIGHT = 2e4


@dataclass(frozen=True, eq=False)
class Maps:
    """Observations of one sky, with their `names` if they have any, `crossed` or else joint."""

    all: list[Observation]
    names: tuple[str, ...] = ()
    crossed: bool = False

    @classmethod
    def gather(cls, obs: Any, cross: Observation | None, channels: str | None) -> "Maps":
        """Return the maps that an estimator's `obs`, `cross` and `channels` describe."""
        if channels not in (None, "joint", "cross", "combine"):
            raise InputError(f"channels must be joint, cross or combine, not {channels!r}.")
        if not isinstance(obs, Mapping):
            if channels is not None and (channels == "cross") != (cross is not None):
                raise InputError(f"channels={channels!r} needs maps by name: {{'a': a, 'b': b}}.")
            return cls([obs]) if cross is None else cls([obs, cross], crossed=True)
        if cross is not None:
            raise InputError("`cross` is for one map with no name. Use channels='cross'.")
        names = fields_of(obs).maps
        if channels == "combine":
            return cls([combine(list(obs.values()))])
        if channels == "cross" and len(names) < 2:
            raise InputError("channels='cross' needs two maps or more.")
        return cls(list(obs.values()), names, channels == "cross")

    @property
    def sky(self) -> Fields:
        return Fields(self.all[0].fields, self.names)

    def row_spectra(self, autos: bool | Iterable[str]) -> tuple[str, ...]:
        """Return the spectra to estimate: all, or those between maps and of the `autos`."""
        if not (self.crossed and self.names):
            if autos:
                raise InputError("`autos` applies only to named maps with channels='cross'.")
            return self.sky.spectra
        if isinstance(autos, bool):
            autos = self.names if autos else ()
        chosen = {autos} if isinstance(autos, str) else set(autos)
        if unknown := chosen - set(self.names):
            raise InputError(f"autos names {unknown.pop()!r}, but the maps are {self.names}.")
        spectra = self.sky.spectra
        pairs = zip(spectra, self.share_noise(spectra), strict=True)
        return tuple(name for name, own in pairs if not own or maps_of(name)[0] in chosen)

    def share_noise(self, spectra: Sequence[str]) -> list[bool]:
        """Tell, for each of some cross-spectra, whether it is of one map with itself."""
        return [len(set(maps_of(name))) == 1 for name in spectra]

    def directions(self, given: ArrayLike) -> Array:
        """Return independent sums of the maps that span the `given` spectra in frequency."""
        vectors = np.atleast_2d(as_floats(given, "directions"))
        if self.crossed or len(self.names) < 2:
            raise InputError("`directions` applies only to several maps with channels='joint'.")
        if vectors.shape[1:] != (len(self.names),) or not np.isfinite(vectors).all():
            raise InputError(
                f"directions must be finite, with shape (k, {len(self.names)}): one weight for "
                f"each map. It has shape {vectors.shape}."
            )
        lengths = np.linalg.norm(vectors / self._noise, axis=1, keepdims=True)
        if not lengths.any():
            raise InputError("directions are all zero.")
        units = vectors / self._noise / np.where(lengths > 0, lengths, 1)
        return scipy.linalg.orth(units.T, rcond=1e-9).T * self._noise

    def by_brightness(self, directions: Array | None, cov: Array) -> Array | None:
        """Return sums of the maps with the same span, the one with the brightest sky first.

        C^-1 all but erases a bright component. In the spectra of the maps themselves it would
        show only as a tiny difference, and be lost to rounding. So it gets a sum of its own.
        """
        count = len(self.all)
        if self.crossed or count == 1:
            return None
        blocks = cov.reshape(len(cov), count, self.sky.size // count, count, -1)
        ratios = np.einsum("liaja->laij", blocks) / np.outer(self._noise, self._noise)
        if directions is None and np.einsum("laii->la", ratios).max() < _BRIGHT:
            return None
        units = np.eye(count) if directions is None else directions / self._noise
        vectors = np.linalg.eigh(units @ ratios.sum(axis=(0, 1)) @ units.T)[1]
        sums = vectors.T[::-1] @ units
        signs = np.sign(sums[np.arange(len(sums)), np.abs(sums).argmax(axis=1)])
        return signs[:, None] * sums * self._noise / self._noise.min()

    @cached_property
    def _noise(self) -> Array:
        """The root of each map's typical N_l."""
        variance = [np.median(obs.covariance.diagonal()[obs.mask]) for obs in self.all]
        return np.sqrt(variance * np.array([obs.sphere.area.mean() for obs in self.all]))

    def stacks(self, maps: Any) -> list[Array]:
        """Return other skies for these observations, each of shape (n, stokes, npix)."""
        if self.names:
            if not isinstance(maps, Mapping) or set(maps) != set(self.names):
                raise InputError(f"maps must give a stack for each of {', '.join(self.names)}.")
            maps = [maps[name] for name in self.names]
        elif not self.crossed:
            maps = [maps]
        elif len(maps) != 2:
            raise InputError("for cross-spectra, maps must be a pair: one stack for each channel.")
        stacks = [obs.stack(each, "maps") for obs, each in zip(self.all, maps, strict=True)]
        if len({len(stack) for stack in stacks}) > 1 or not len(stacks[0]):
            raise InputError(f"the stacks hold {' and '.join(str(len(s)) for s in stacks)} skies.")
        return stacks

    def unstacked(self, maps: Sequence[Array]) -> Any:
        """Return one array for each observation in the form that `stacks` takes."""
        if self.names:
            return dict(zip(self.names, maps, strict=True))
        return tuple(maps) if self.crossed else maps[0]

    def simulate(
        self, spectra: Spectra, lmax: int, rng: np.random.Generator | int, size: int | None
    ) -> list[Array]:
        """Draw skies, and return each observation's maps of them."""
        rng = np.random.default_rng(rng)
        if self.names:
            named = dict(zip(self.names, self.all, strict=True))
            return list(simulate(named, spectra, lmax=lmax, rng=rng, size=size).values())
        alm = draw_alm(spectra, self.sky, lmax, rng, () if size is None else (size,))
        return [observe(obs, alm, rng) for obs in self.all]
