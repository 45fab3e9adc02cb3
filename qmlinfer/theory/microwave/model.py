"""From the CMB's spectra to those of every pair of maps."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..._types import Array, Spectra
from ...errors import InputError
from ...sky.spectra import Fields, dl_factor, maps_of, spectra_of, stack_spectra
from ...sky.tracers import Tracer
from .bands import Bands
from .foregrounds import BUILT_IN, Foreground, PowerLaw, correlations, geometric_mean
from .instrument import Instrument
from .names import as_foregrounds, parameters_of, refuse_misplaced
from .span import span
from .terms import Params, Term, add_up, column


class SkyModel:
    """The spectra of the CMB and foregrounds, as some maps see them.

    Parameters may be numbers, or arrays over the leading axes of the spectra. Those that it does
    not accept, such as the cosmological ones, are passed over.

    Parameters
    ----------
    tracers
        The maps, by name. It may be empty, for one map with no name.
    foregrounds
        Any of "dust", "sync", "freefree" and "sources", and functions (see `custom.Custom`).
    letters
        The fields of the maps: "T", "EB" or "TEB".
    conventions
        A data set's own pivots, under CosmoMC's keys, such as ``{"fpivot_sync": 150}``.

    Attributes
    ----------
    labels
        The LaTeX label of every parameter that it accepts.
    defaults
        The value of each when none is given. Amplitudes have none.
    """

    def __init__(
        self,
        tracers: Mapping[str, Tracer],
        foregrounds: Sequence[str | Callable[..., Any] | Foreground] = (),
        letters: str = "TEB",
        conventions: Mapping[str, Any] | None = None,
    ) -> None:
        if letters not in ("T", "EB", "TEB"):
            raise InputError(f"the maps' fields must be T, EB or TEB, not {letters!r}.")
        self.tracers = dict(tracers)
        self.fields = Fields(letters, tuple(tracers))
        self.foregrounds = [
            each
            for each in as_foregrounds(foregrounds, conventions or {})
            if not isinstance(each, PowerLaw) or each.prefixes(letters)
        ]
        if self.foregrounds:
            self._bands = _bands(self.tracers, self.foregrounds[0].name)
        self._instrument = Instrument(self.tracers, letters, shifts=bool(self.foregrounds))
        parameters = parameters_of(self.foregrounds, letters) | self._instrument.parameters
        self.labels = {name: each.label for name, each in parameters.items()}
        self.defaults = {name: p.default for name, p in parameters.items() if p.default is not None}

    def check(self, names: Collection[str]) -> None:
        """Refuse names that are meant for another sky model, and the lack of an amplitude."""
        for name in names:
            if name not in self.labels:
                refuse_misplaced(name, self.tracers, self.fields.letters, self.labels)
        self._filled(dict.fromkeys(names))

    def __call__(self, cmb: Spectra, params: Params, lmax: int | None = None) -> Spectra:
        """Return C_l of every pair of maps, up to `lmax` or as far as the CMB's go."""
        if not self.foregrounds and self.labels.keys().isdisjoint(params):
            return cmb
        return self._named(self.stacked(cmb, params, lmax))

    def stacked(self, cmb: Spectra, params: Params, lmax: int | None = None) -> Array:
        """Return the pairs' C_l as one array, shape (..., spectra, l), ordered as `fields`."""
        params = self._filled(params)
        lmax = _reach(cmb) if lmax is None else lmax
        coherent = self._cmb_terms(cmb, lmax)
        parts = []
        for _, terms, coherence in self._foreground_terms(params, lmax):
            if coherence is None:
                coherent += terms  # one product for them all is much the quickest
            else:
                parts.append(self._add_up(terms, params) * coherence)
        total = sum(parts, self._add_up(coherent, params))
        return self._over_batch(self._through_beams(total, params), params)

    def components(
        self, cmb: Spectra, params: Params, lmax: int | None = None
    ) -> dict[str, dict[str, Array]]:
        """Return the spectra of "cmb", of each foreground, and of "dust x sync" and the like.

        They add up to the whole.
        """
        params = self._filled(params)
        lmax = _reach(cmb) if lmax is None else lmax
        parts = {"cmb": self._add_up(self._cmb_terms(cmb, lmax), params)}
        for name, terms, coherence in self._foreground_terms(params, lmax):
            parts[name] = self._add_up(terms, params) * (1 if coherence is None else coherence)
        return {name: self._named(self._through_beams(cl, params)) for name, cl in parts.items()}

    def mixing(self, params: Params, letter: str | None = None) -> dict[str, Array]:
        """Return the uK_CMB in each map for a unit of each component, CMB first, with the gains.

        Temperature and polarisation have spectral indices of their own, so `letter` chooses the
        field: by default the last. Each array has shape (..., maps).
        """
        letter = letter or self.fields.letters[-1]
        if letter not in tuple(self.fields.letters):
            raise InputError(f"the maps hold {self.fields.letters}, but no {letter}.")
        # A power law's spectrum in frequency does not depend on its amplitude.
        amplitudes = {f"{prefix}{name}": 0.0 for prefix in ("TT", "BB") for name in BUILT_IN}
        params = self._filled({**amplitudes, **params})
        gains = self._instrument.gains(params)
        return {"cmb": gains} | {
            each.name: gains * self._sed(each, params, letter)
            for each in self.foregrounds
            if not isinstance(each, PowerLaw) or each.prefixes(letter.replace("E", "B"))
        }

    def directions(self, params: Params, free: Collection[str] = ()) -> Array | None:
        """Return vectors over the maps that span the sky's covariance and its derivatives.

        They are orthonormal rows, shape (k, maps), the CMB's first, and hold at one point
        `params` for the parameters that are `free`. None means that every direction is needed.
        """
        params = {**self.defaults, **params}
        decorrelation = {f"delta_{each.name}" for each in self.foregrounds} & self.labels.keys()
        if any(name in free or params[name] != 1 for name in decorrelation):
            return None
        if self._instrument.tells_maps_apart(params, free):
            return None

        def seds(point: Params) -> Array:
            letters = self.fields.letters.replace("E", "")
            return np.array([sed for x in letters for sed in self.mixing(point, x).values()])

        basis = span(seds, params, [name for name in self.labels if name in free])
        return basis if len(basis) < basis.shape[1] else None

    def _filled(self, params: Params) -> dict[str, Any]:
        """Return its own parameters, with the defaults of those that are not given."""
        given = {name: params[name] for name in self.labels.keys() & params.keys()}
        filled = self.defaults | given
        for each in self.foregrounds if len(filled) < len(self.labels) else ():
            if missing := [n for n in each.parameters(self.fields.letters) if n not in filled]:
                raise InputError(
                    f"the foreground {each.name} needs {' and '.join(missing)}. Give it a prior "
                    f"or a value, which may be 0, or take {each.name} out of `foregrounds`."
                )
        return filled

    def _cmb_terms(self, cmb: Spectra, lmax: int) -> list[Term]:
        each_map = np.eye(max(len(self.tracers), 1))
        if self.tracers and any(map(maps_of, cmb)):
            names = self.fields.spectra
            left, right = each_map[self.fields.pairs // len(self.fields.letters)]
        else:
            names = spectra_of(self.fields.letters)
            left = right = np.ones((len(names), len(each_map)))
        spectra = np.moveaxis(stack_spectra(cmb, names, lmax), -2, 0)
        return [
            Term(name[:2], a, b, cl * (2 if name[0] == name[1] and np.any(a != b) else 1), True)
            for name, a, b, cl in zip(names, left, right, spectra, strict=True)
        ]

    def _foreground_terms(
        self, params: Params, lmax: int
    ) -> Iterator[tuple[str, list[Term], Array | None]]:
        """Yield each component's name, its terms, and the correlation of each pair of maps."""
        letters = self.fields.letters
        ell = np.arange(2.0, lmax + 1)
        power = {}
        seds = {}
        for each in self.foregrounds:
            power[each.name] = each.power(ell, params, letters)
            for letter in set("".join(power[each.name]).replace("E", "B")):
                seds[each.name, letter] = self._sed(each, params, letter)

        def term(kind: str, first: str, second: str, dl: Array) -> Term:
            a, b = list(kind.replace("E", "B"))
            cl = np.zeros((*dl.shape[:-1], lmax + 1))
            cl[..., 2:] = dl / dl_factor(ell)
            return Term(kind, seds[first, a], seds[second, b], cl)

        for each in self.foregrounds:
            terms = [term(kind, each.name, each.name, dl) for kind, dl in power[each.name].items()]
            yield each.name, terms, self._coherence(each, params, lmax)
        for first, second in combinations(self.foregrounds, 2):
            terms = []
            for kind, name in correlations(first, second, letters).items():
                if np.any(params[name]):
                    most = geometric_mean(power[first.name][kind], power[second.name][kind])
                    dl = 2 * column(params, name) * most
                    terms.append(term(kind, first.name, second.name, dl))
            if terms:
                yield f"{first.name} x {second.name}", terms, None

    def _sed(self, foreground: Foreground, params: Params, letter: str) -> Array:
        stretch = self._instrument.stretch(params)
        return self._bands.in_uk_cmb(lambda ghz: foreground.radiance(ghz, params, letter), stretch)

    def _coherence(self, foreground: Foreground, params: Params, lmax: int) -> Array | None:
        stretch = self._instrument.stretch(params)
        centres = self._bands.centres * (1 if stretch is None else stretch)
        # It is computed once for each pair of maps, which many spectra share.
        maps = np.sort(self.fields.pairs // len(self.fields.letters), axis=0)
        pairs, index = np.unique(maps[0] * len(self.tracers) + maps[1], return_inverse=True)
        a, b = np.divmod(pairs, len(self.tracers))
        found = foreground.coherence(centres[..., a], centres[..., b], np.arange(lmax + 1), params)
        return None if found is None else found[..., index, :]

    def _add_up(self, terms: list[Term], params: Params) -> Array:
        mixing = {cmb: self._instrument.mixing(params, cmb=cmb) for cmb in (False, True)}
        return add_up(terms, self.fields, mixing)

    def _through_beams(self, stacked: Array, params: Params) -> Array:
        if (beams := self._instrument.beams(params, stacked.shape[-1] - 1)) is None:
            return stacked
        a, b = self.fields.pairs // len(self.fields.letters)
        return stacked * beams[..., a, :] * beams[..., b, :]

    def _over_batch(self, stacked: Array, params: Params) -> Array:
        """Give spectra the axes of parameters that were passed over for having no effect."""
        batch = np.broadcast_shapes(stacked.shape[:-2], *{np.shape(v) for v in params.values()})
        shape = (*batch, *stacked.shape[-2:])
        return stacked if stacked.shape == shape else np.broadcast_to(stacked, shape).copy()

    def _named(self, stacked: Array) -> dict[str, Array]:
        return dict(zip(self.fields.spectra, np.moveaxis(stacked, -2, 0), strict=True))


def _bands(tracers: Mapping[str, Tracer], needed_by: str) -> Bands:
    known = {name: each.bandpass for name, each in tracers.items() if each.bandpass is not None}
    if not known or len(known) < len(tracers):
        lacking = ", ".join(name for name in tracers if name not in known) or "the map"
        raise InputError(
            f"the foreground {needed_by} needs the frequency of every map. Give {lacking} a "
            "`frequency_ghz` or a `bandpass`, or list no foregrounds."
        )
    return Bands(known)


def _reach(spectra: Spectra) -> int:
    return min(np.shape(cl)[-1] for cl in spectra.values()) - 1
