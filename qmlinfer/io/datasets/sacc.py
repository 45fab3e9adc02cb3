"""Band powers from SACC files."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array, StrPath
from ...errors import InputError
from ...sky.spectra import dl_factor
from ...sky.tracers import Bandpass, Tracer
from ..formats.files import file_format, locate
from ..record import note
from .record import Dataset, Field, Matrices, Selection, require_some, spectrum_name, window_matrix

_TYPE = re.compile("cl_([0eb])([0eb])")
_LETTERS = {"0": "T", "e": "E", "b": "B"}
_QUANTITIES = ("cmb_temperature", "cmb_polarization", "generic")
_GHZ = {"ghz": 1.0, "mhz": 1e-3, "hz": 1e-9}


class _Point(NamedTuple):
    """A band power: its fields, under their tracers' names, and its row in the file."""

    first: Field
    second: Field
    ell: float
    row: int


def read_sacc(
    path: StrPath,
    selection: Selection,
    windows: str | None,
    noise: StrPath | None,
    fiducial: StrPath | None,
) -> Dataset:
    """Read a SACC file; see `read_dataset`."""
    if (noise is None) != (fiducial is None):
        raise InputError(
            "Hamimeche-Lewis needs both `noise` and `fiducial`. Give both, or neither."
        )
    path = locate(path)
    data = _load(path, "band powers")
    if data.covariance is None:
        raise InputError(f"{path} has no covariance, which a likelihood needs. Add one to it.")
    quantity = _window_quantity(data, windows, path)
    map_of = _map_names(data)
    maps = list(dict.fromkeys(map_of.values()))
    found = _choose(_points(data, path), map_of, selection, path)

    def name_of(point: _Point) -> str:
        a, b = (Field(map_of[each.map], each.letter) for each in (point.first, point.second))
        return spectrum_name(a, b, maps)

    # The EB and the BE of one map are the same band power, which some files hold twice.
    distinct: dict[tuple[str, float], _Point] = {}
    for point in found:
        first = distinct.setdefault((name_of(point), point.ell), point)
        kept = data.data[first.row].value
        if not np.isclose(kept, data.data[point.row].value, rtol=1e-5, atol=0, equal_nan=True):
            raise InputError(
                f"{path} has two values of {name_of(point)} at l = {point.ell:g}. Keep one."
            )
    labels = list(distinct)
    chosen = selection.choose_spectra([name for name, _ in labels], str(path))
    if noise is None:
        labels = [label for label, keep in zip(labels, chosen, strict=True) if keep]
        chosen = chosen[chosen]
    points = [distinct[label] for label in labels]
    rows = np.array([point.row for point in points])

    entries = [
        (i, name, *_window(data.data[row], quantity, path))
        for i, ((name, _), row) in enumerate(zip(labels, rows, strict=True))
    ]
    spectra, matrix = window_matrix(entries, len(points))
    sides = dict.fromkeys(each for point in points for each in (point.first, point.second))
    matrices = None
    if noise is not None and fiducial is not None:
        fields = list(dict.fromkeys(Field(map_of[each.map], each.letter) for each in sides))
        bias = _values(noise, "noise", points)
        total = _values(fiducial, "fiducial", points) + bias
        matrices = Matrices(_index(labels, fields, maps, path), bias, total)
    in_use = {map_of[each.map]: each.map for each in sides}
    return Dataset(
        name=path.name,
        tracers={
            name: _tracer(data.tracers[in_use[name]], path) for name in maps if name in in_use
        },
        spectra=spectra,
        points=tuple(labels),
        values=np.array(data.mean[rows], dtype=float),
        windows=matrix,
        used=np.flatnonzero(chosen),
        covariance=np.array(data.covariance.dense[np.ix_(rows[chosen], rows[chosen])], dtype=float),
        matrices=matrices,
    )


def _load(path: Path, role: str) -> Any:
    try:
        from sacc import Sacc
    except ImportError as error:
        raise InputError("reading SACC needs the sacc package: install qmlinfer[sacc].") from error
    load = Sacc.load_hdf5 if file_format(path) == "HDF5" else Sacc.load_fits
    try:
        data = load(str(path))
    except Exception as error:  # the library raises whatever a damaged file leads it to
        raise InputError(
            f"{path} is damaged, or not a SACC file ({error}). Check the path, or copy it again."
        ) from error
    note(role, "SACC", "taken to be in uK^2, and free of beams", path=path)
    return data


def _window_quantity(data: Any, given: str | None, path: Path) -> str:
    """Return whether the windows multiply C_l or D_l, which SACC itself does not record."""
    stated = re.match(r"multiply ([CD])_l", str(data.metadata.get("windows")))
    if stated and given not in (None, stated[1]):
        raise InputError(f"the windows of {path} {stated[0]}, it says. Take `windows` out.")
    if (quantity := stated[1] if stated else given) not in ("C", "D"):
        raise InputError(
            f"{path} does not say whether its windows multiply C_l or D_l. Set `windows` to C, "
            "as for NaMaster's, or to D."
        )
    return str(quantity)


def _map_names(data: Any) -> dict[str, str]:
    """Return the map of each tracer. NAME_s0 and NAME_s2 are one, if they share their band."""
    names = {name: re.sub("_s[02]$", "", name) for name in data.tracers}
    for name, short in names.items():
        pair = [data.tracers[each] for each in data.tracers if re.sub("_s[02]$", "", each) == short]
        bands = [[getattr(each, key, ()) for key in ("nu", "bandpass")] for each in pair]
        alike = all(np.array_equal(band, bands[0]) for band in bands)
        names[name] = (short if alike and short not in data.tracers else name).replace(":", "_")
    return names


def _points(data: Any, path: Path) -> list[_Point]:
    """Return the band powers that are of the microwave sky."""
    points = []
    for row, point in enumerate(data.data):
        kind = _TYPE.fullmatch(point.data_type)
        quantities = [getattr(data.tracers.get(name), "quantity", None) for name in point.tracers]
        if kind and len(quantities) == 2 and all(each in _QUANTITIES for each in quantities):
            a, b = (Field(point.tracers[i], _LETTERS[kind[i + 1]]) for i in (0, 1))
            points.append(_Point(a, b, float(point.tags["ell"]), row))
    if not points:
        raise InputError(f"{path} has no spectra of CMB maps, of types such as cl_00 and cl_bb.")
    if others := len(data.data) - len(points):
        note("band powers", f"{others} points that are not of CMB maps are left out", path=path)
    return points


def _choose(
    points: list[_Point], map_of: dict[str, str], selection: Selection, path: Path
) -> list[_Point]:
    sides = dict.fromkeys(each for point in points for each in (point.first, point.second))
    fields = {f"{f.map}_{f.letter}": Field(map_of[f.map], f.letter) for f in sides}
    names = selection.choose_fields(fields, str(path))
    centres: dict[tuple[Field, Field], list[float]] = {}
    for point in sorted(points, key=lambda point: point.ell):
        centres.setdefault((point.first, point.second), []).append(point.ell)
    first, last = (1, np.inf) if selection.bins is None else selection.bins
    chosen = [
        point
        for point in points
        if all(f"{f.map}_{f.letter}" in names for f in (point.first, point.second))
        if first <= centres[point.first, point.second].index(point.ell) + 1 <= last
        if selection.covers(np.array(point.ell))
    ]
    require_some(len(chosen), str(path))
    return chosen


def _window(point: Any, quantity: str, path: Path) -> tuple[Array, Array]:
    """Return the multipoles of a band power, and the weight of C_l at each."""
    window = point.tags.get("window")
    ell = np.asarray(getattr(window, "values", []), dtype=float)
    if not ell.size or ell[0] % 1 or ell[0] < 0 or np.any(np.diff(ell) != 1):
        raise InputError(
            f"the band power of {point.data_type} at l = {point.tags['ell']:g} in {path} has no "
            "window with a weight for every multipole. Give it a sacc.BandpowerWindow."
        )
    weights = np.asarray(window.weight)
    weights = weights[:, int(point.tags["window_ind"])] if weights.ndim == 2 else weights
    return ell, weights.astype(float) * (dl_factor(ell) if quantity == "D" else 1)


def _tracer(tracer: Any, path: Path) -> Tracer:
    unit = str(getattr(tracer, "map_unit", "none"))
    if unit.lower().replace("mu", "u") not in ("none", "uk", "uk_cmb", "ukcmb"):
        raise InputError(f"{path}: the map {tracer.name} is in {unit}. Convert it to uK_CMB.")
    if not hasattr(tracer, "nu"):
        return Tracer()
    if (factor := _GHZ.get(str(tracer.nu_unit).lower())) is None:
        raise InputError(f"{path}: the band of {tracer.name} is in {tracer.nu_unit}. Use GHz.")
    try:
        return Tracer(Bandpass(np.ravel(tracer.nu) * factor, np.ravel(tracer.bandpass)))
    except InputError as error:
        raise InputError(f"{path}, tracer {tracer.name}: {error}") from None


def _values(path: StrPath, role: str, points: list[_Point]) -> Array:
    """Return another file's values at the same points, in whichever order it holds them."""
    data = _load(path := locate(path), role)
    values = {
        (frozenset(point[:2]), np.float32(point.ell)): data.data[point.row].value
        for point in _points(data, path)
    }
    keys = [(frozenset(point[:2]), np.float32(point.ell)) for point in points]
    if missing := [point for point, key in zip(points, keys, strict=True) if key not in values]:
        a, b, ell, _ = missing[0]
        raise InputError(
            f"{path} has no {a.letter}{b.letter} of {a.map} and {b.map} at l = {ell:g}. The {role} "
            "needs the same tracers and bands as the data."
        )
    return np.array([values[key] for key in keys], dtype=float)


def _index(
    labels: list[tuple[str, float]], fields: list[Field], maps: list[str], path: Path
) -> Array:
    """Return the point at each element of each bin's matrix."""
    number = {label: i for i, label in enumerate(labels)}
    names = [spectrum_name(a, b, maps) for a in fields for b in fields]
    wanted = [(name, ell) for ell in sorted({ell for _, ell in labels}) for name in names]
    if missing := [label for label in wanted if label not in number]:
        raise InputError(
            f"Hamimeche-Lewis works on whole matrices, but {path} has no {missing[0][0]} at "
            f"l = {missing[0][1]:g}. Choose fewer `maps` or `fields`, or leave out `noise` and "
            "`fiducial`."
        )
    return np.reshape([number[label] for label in wanted], (-1, len(fields), len(fields)))
