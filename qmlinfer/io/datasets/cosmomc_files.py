"""The maps of a CosmoMC data set, and its tables of spectra, windows and covariance."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..._types import Array
from ...errors import InputError, warn
from ...sky.spectra import dl_factor
from ...sky.tracers import Tracer
from ..bandpasses import read_bandpass
from ..formats.files import require_room
from ..formats.tables import MAX_BYTES, read_table
from ..formats.text import read_text
from ..record import note
from .ini import Ini
from .record import Field, Selection, require_some, spectrum_name


class Files:
    """The files of a data set, read for the maps in use.

    CosmoMC calls each field a map, as in "P353_B". That is here the B of the map "P353".

    Attributes
    ----------
    used
        CosmoMC's names of the fields in use.
    spectra
        The names of all their spectra.
    """

    def __init__(self, ini: Ini, selection: Selection) -> None:
        self._ini = ini
        self._fields = _fields(ini)
        self._maps = list(dict.fromkeys(each.map for each in self._fields.values()))
        self._separator = "x" if "map_names" in ini else ""
        self.used = self._choose(selection)
        required = ini.words("maps_required", "") + ini.words("fields_required", "")
        self._required = {*self.used, *self._known(required)}
        if other := sorted(n for n in self._required if self._fields[n].letter not in tuple("TEB")):
            raise InputError(
                f"{ini.name} uses {other[0]}, whose field is {self._fields[other[0]].letter}. "
                "qmlinfer models T, E and B, but no lensing potential: choose `fields`."
            )
        self.spectra = list(dict.fromkeys(self.name(a, b) for a in self.used for b in self.used))

    def name(self, first: str, second: str) -> str:
        """Return the name of the spectrum of two of CosmoMC's maps."""
        return spectrum_name(self._fields[first], self._fields[second], self._maps)

    def names(self, words: Sequence[str], *, inputs: bool = False) -> list[str | None]:
        """Return the spectrum of each "AxB", or None if it is not in use (nor one of `inputs`)."""
        wanted = self._required if inputs else set(self.used)
        pairs = {f"{a}{self._separator}{b}": (a, b) for a in self._fields for b in self._fields}
        if unknown := [word for word in words if word not in pairs]:
            raise InputError(
                f"{self._ini.name} names the spectrum {unknown[0]!r}, which is not a pair of its "
                f"maps, as {next(iter(pairs))} is. Check its spelling."
            )
        return [self.name(*pairs[w]) if wanted.issuperset(pairs[w]) else None for w in words]

    def tracers(self) -> dict[str, Tracer]:
        """Return the maps, with their bandpasses."""
        files: dict[str, str] = {}
        for name in filter(self._required.__contains__, self._fields):
            own = self._fields[name].map
            files[own] = files.get(own) or self._ini.text(f"bandpass[{name}]", "")
        return {
            name: Tracer(read_bandpass(self._ini.beside(file)) if file else None)
            for name, file in files.items()
        }

    def table(self, stem: str, bins: Array, needed: Sequence[str] = ()) -> Array:
        """Return a file's D_l, shape (bins, spectra). Those not `needed` are zero if missing."""
        path = self._ini.beside(self._ini.text(f"{stem}_file"))
        table = read_table(path)
        width = len(table.values)
        if f"{stem}_order" in self._ini:
            names = self.names(self._ini.words(f"{stem}_order"))
        else:
            # A header may name other columns too, such as the edges of the bins.
            pairs = {f"{a}{self._separator}{b}" for a in self._fields for b in self._fields}
            words = _header(path, width, pairs, stem)[1:]
            names = [self.names([word])[0] if word in pairs else None for word in words]
        if len(names) != width - 1:
            raise self._ini.wrong(f"{stem}_order", f"the {width - 1} spectra of {path.name}")
        _require_once(names, str(path))
        if missing := [name for name in needed if name not in names]:
            raise InputError(f"{path} has no column for {missing[0]}. Add it, or name it rightly.")

        matches = bins[:, None] == table.values[0]
        if (bad := bins[matches.sum(axis=1) != 1]).size:
            raise InputError(f"{path} must have one row that starts with {bad[0]}. Check the file.")
        rows = table.values[1:, matches.argmax(axis=1)]
        absent = [name for name in self.spectra if name not in names]
        note(stem, "D_l in uK^2", f"zero for {', '.join(absent)}" if absent else "", path=path)
        columns = [0.0 * bins if n in absent else rows[names.index(n)] for n in self.spectra]
        return np.transpose(columns)

    def windows(self, stem: str, number: int) -> Iterator[tuple[str, str, Array, Array]]:
        """Yield a bin's windows: the spectrum made, the one used, multipoles and weights of C_l."""
        ini = self._ini
        order = ini.text(f"{stem}_in_order")
        inputs = self.names(order.split(), inputs=True)
        outputs = self.names(ini.words(f"{stem}_out_order", order))
        pattern = ini.text(f"{stem}_files")
        path = ini.beside(re.sub(r"%(\d*)[udi]", lambda m: f"{number:{m[1]}d}", pattern))
        ell, *columns = _read_numbers(path).T
        if not len(inputs) == len(outputs) == len(columns):
            raise InputError(
                f"{path} has {len(columns)} windows, but `{stem}_in_order` names {len(inputs)} "
                f"and `{stem}_out_order` {len(outputs)}. Make them agree."
            )
        if np.any(ell % 1) or len(np.unique(ell)) < len(ell):
            raise InputError(f"the rows of {path} must each start with a multipole of their own.")
        note("window", f"bin {number}", path=path)
        inside = (ell >= ini.integer("cl_lmin")) & (ell <= ini.integer("cl_lmax"))
        for made, used, weights in zip(outputs, inputs, columns, strict=True):
            if made and not used and weights.any():
                warn(
                    f"in {ini.name}, {made} draws on a map that is not in use, and that share is "
                    "left out, as CosmoMC leaves it. To model it, name the map in `maps_required`."
                )
            if made and used:
                if np.abs(weights[~inside]).sum() > 1e-3 * np.abs(weights).sum():
                    warn(f"{path} reaches beyond `cl_lmin` or `cl_lmax`, and is cut off there.")
                yield made, used, ell[inside], (weights * dl_factor(ell))[inside]

    def covariance(self, bins: Array, count: int) -> tuple[list[str], Array]:
        """Return the spectra that it covers, and their covariance in these of `count` bins.

        The bins count from 0, and run outermost.
        """
        names = self.names(self._ini.words("covmat_cl"))
        _require_once(names, f"`covmat_cl` of {self._ini.name}")
        path = self._ini.beside(self._ini.text("covmat_fiducial"))
        matrix = _read_numbers(path)
        if matrix.shape != (count * len(names),) * 2:
            raise InputError(
                f"{path} has shape {matrix.shape}, but {count} bins of the {len(names)} spectra in "
                f"`covmat_cl` need {count * len(names)} rows and columns. Make them agree."
            )
        note("covariance", "by bin, and within a bin by spectrum", path=path)
        index = np.add.outer(bins * len(names), [i for i, name in enumerate(names) if name])
        index = index.ravel().astype(int)
        scale = self._ini.number("covmat_scale", 1)
        return [name for name in names if name], scale * matrix[np.ix_(index, index)]

    def _choose(self, selection: Selection) -> list[str]:
        """Return the fields in use. The user's choice of maps or fields replaces the file's."""
        ini = self._ini
        chosen = selection.choose_fields(self._fields, ini.name)
        letters = ini.words("fields_use", "" if "map_names" in ini or selection.fields else None)
        own = self._known(ini.words("maps_use", ""))
        own = own or [n for n, f in self._fields.items() if not letters or f.letter in letters]
        if selection.maps is None:
            maps = {self._fields[name].map for name in own}
            chosen = [name for name in chosen if self._fields[name].map in maps]
        if selection.fields is None:
            letters = [self._fields[name].letter for name in own]
            named = set(selection.maps or ()) - set(self._maps)
            chosen = [n for n in chosen if self._fields[n].letter in letters or n in named]
        if selection.maps is None and selection.fields is None:
            chosen = [name for name in chosen if name in own]
        require_some(len(chosen), ini.name)
        return chosen

    def _known(self, names: list[str]) -> list[str]:
        if unknown := [name for name in names if name not in self._fields]:
            listing = ", ".join(self._fields)
            raise InputError(f"{self._ini.name} has no map {unknown[0]!r}. It has {listing}.")
        return names


def _fields(ini: Ini) -> dict[str, Field]:
    """Return the field that each of CosmoMC's maps is."""
    if "map_names" not in ini:
        name = re.sub(r"\W", "_", Path(ini.name).stem)
        return {letter: Field(name, letter) for letter in "TEBP"}
    names = ini.words("map_names")
    letters = ini.words("map_fields")
    if len(letters) != len(names):
        raise ini.wrong("map_fields", f"a letter for each of the {len(names)} maps")
    fields = [Field(n.removesuffix(f"_{x}"), x) for n, x in zip(names, letters, strict=True)]
    if len(set(fields)) < len(names) or ":" in "".join(names):
        raise ini.wrong("map_names", "distinct names with no colon")
    # Fields with bandpasses of their own cannot be one map.
    bands = {(f.map, ini.text(f"bandpass[{n}]", "")) for n, f in zip(names, fields, strict=True)}
    maps = [each for each, file in bands if file]
    return {
        name: Field(name, each.letter) if maps.count(each.map) > 1 else each
        for name, each in zip(names, fields, strict=True)
    }


def _header(path: Path, width: int, pairs: set[str], stem: str) -> list[str]:
    """Return the last line that has a word for each column, and a spectrum among them."""
    for line in reversed(read_text(path, limit=MAX_BYTES).split("\n")):
        words = re.findall(r"""[^\s,;#"']+""", line)
        if len(words) == width and not pairs.isdisjoint(words[1:]):
            return words
    raise InputError(
        f"{path} has no header that names its {width} columns. Add one, as in "
        f"'# L {min(pairs)} ...', or set `{stem}_order`."
    )


def _require_once(names: Sequence[str | None], source: str) -> None:
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{source} has {twice[0]} twice. Keep one.")


def _read_numbers(path: Path) -> Array:
    """Return a table's rows. A plain one is read quickly, and may be of any size."""
    require_room(path, 8 * path.stat().st_size)
    try:
        with warnings.catch_warnings(action="error"):
            return np.loadtxt(path, ndmin=2, encoding="ascii")
    except (ValueError, OSError, UserWarning):
        return read_table(path).values.T
