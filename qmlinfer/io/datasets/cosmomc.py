"""CosmoMC's ``.dataset`` files, as Cobaya's ``CMBlikes`` reads them."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array, StrPath
from ...errors import InputError, warn
from ...sky.spectra import dl_factor
from .cosmomc_files import Files
from .ini import Ini
from .record import Dataset, Matrices, Selection, require_some, window_matrix

_TABLES = ("cl_hat", "cl_noise", "cl_fiducial", "offset", "linear_correction_fiducial")
_WINDOWS = ("bin_window", "linear_correction_bin_window")
_KEYS = {
    *("like_approx", "map_names", "map_fields", "maps_use", "fields_use", "maps_required"),
    *("fields_required", "binned", "nbins", "use_min", "use_max", "cl_lmin", "cl_lmax"),
    *("cl_hat_includes_noise", "cl_fiducial_includes_noise", "number_simulations"),
    *("covmat_cl", "covmat_fiducial", "covmat_scale", "fullsky_exact_fksy", "aberration_coeff"),
    *("calibration_param", "calibration_paramname", "log_calibration_prior"),
    *(f"{stem}_{end}" for stem in _TABLES for end in ("file", "order")),
    *(f"{stem}_{end}" for stem in _WINDOWS for end in ("files", "in_order", "out_order")),
    *(f"fpivot_{x}{end}" for x in ("dust", "sync") for end in ("", "_decorr(1)", "_decorr(2)")),
    *("lform_dust_decorr", "lform_sync_decorr"),
    # These only name the data set, and label parameters.
    *("name", "dataset_format", "nuisance_params"),
}


def read_cosmomc(path: StrPath, selection: Selection, settings: Mapping[str, Any]) -> Dataset:
    """Read a data set, with `settings` in place of its own keys."""
    ini = Ini(path, settings)
    _check_keys(ini)
    form = ini.text("like_approx", "gaussian")
    files = Files(ini, selection)
    numbers, chosen = _bins(ini, selection)
    windows = {number: _windows(ini, files, number) for number in chosen}
    centres = np.array([_centre(windows[number]) for number in chosen])
    bins = chosen[selection.covers(centres)]
    centres = centres[selection.covers(centres)]
    require_some(len(bins), ini.name)

    # The points run bin by bin, and within a bin through every spectrum.
    point = {
        name: i + len(files.spectra) * np.arange(len(bins)) for i, name in enumerate(files.spectra)
    }
    index = np.array([[point[files.name(a, b)] for a in files.used] for b in files.used]).T
    autos = [files.name(a, a) for a in files.used]
    if form == "exact":
        covered = files.spectra
        covariance = _wishart_variances(ini, bins, [name in autos for name in covered])
    else:
        covered, covariance = files.covariance(bins - numbers.start, len(numbers))
    require_some(len(covered), ini.name)
    keep = np.tile(selection.choose_spectra(covered, ini.name), len(bins))
    if form == "exact" and not keep.all():
        raise InputError(f"{ini.name} is an exact likelihood: choose `fields`, not `spectra`.")

    def table(stem: str, needed: Any = ()) -> Array:
        return files.table(stem, bins, needed).ravel()

    values = table("cl_hat", {"gaussian": covered, "HL": files.spectra, "exact": autos}[form])
    has_noise = ini.flag("cl_hat_includes_noise", False)
    noise = table("cl_noise", autos) if has_noise or form != "gaussian" else 0 * values
    total_noise = noise + (table("offset") if "offset_file" in ini else 0)
    matrices = None
    if form == "HL":
        fiducial = table("cl_fiducial", autos) + total_noise
        fiducial -= noise * ini.flag("cl_fiducial_includes_noise", False)
        matrices = Matrices(index, total_noise, fiducial, signed="offset_file" in ini)
    elif form == "exact":
        identity = np.tile([float(name in autos) for name in files.spectra], len(bins))
        matrices = Matrices(index, total_noise, identity)

    corrected = "linear_correction_fiducial_file" in ini
    entries = []
    for i, number in enumerate(bins):
        corrections = files.windows(_WINDOWS[1], number) if corrected else []
        for made, used, ell, weights in [*windows[number], *corrections]:
            entries.append((point[made][i], used, ell, weights))
    spectra, matrix = window_matrix(entries, len(values))
    return Dataset(
        name=Path(ini.name).name,
        tracers=files.tracers(),
        spectra=spectra,
        points=tuple((name, float(ell)) for ell in centres for name in files.spectra),
        values=values - noise * has_noise,
        windows=matrix,
        used=np.transpose([point[name] for name in covered]).ravel()[keep],
        covariance=covariance[np.ix_(*[keep] * covariance.ndim)],
        constant=-table("linear_correction_fiducial") if corrected else 0.0,
        matrices=matrices,
        simulations=ini.integer("number_simulations") if "number_simulations" in ini else None,
        conventions=_conventions(ini),
    )


def _check_keys(ini: Ini) -> None:
    """Refuse what would change the likelihood in a way that is not followed here."""
    known = _KEYS | {f"bandpass[{name}]" for name in ini.words("map_names", "T E B")}
    if unknown := [key for key in ini.values if key not in known]:
        near = difflib.get_close_matches(unknown[0], known, n=1, cutoff=0.85)
        raise InputError(
            f"{ini.name} has the key `{unknown[0]}`, which qmlinfer does not know. "
            + (f"Did you mean `{near[0]}`? " if near else "")
            + f"If it does not matter, unset it with `settings: {{{unknown[0]}: null}}`."
        )
    form = ini.text("like_approx", "gaussian")
    if form not in ("gaussian", "HL", "exact"):
        raise ini.wrong("like_approx", "gaussian, HL or exact")
    if form == "exact" and ini.flag("binned", True):
        raise ini.wrong("binned", "F for an exact likelihood")
    if ini.text("dataset_format", "CMBLike2") != "CMBLike2":
        raise ini.wrong("dataset_format", "CMBLike2")
    if ini.number("aberration_coeff", 0):
        raise ini.wrong("aberration_coeff", "0, since aberration is not modelled")
    calibration = ini.text("calibration_paramname", ini.text("calibration_param", ""))
    if calibration or "log_calibration_prior" in ini:
        warn(
            f"{ini.name} expects a calibration parameter. Here that is A_planck, which stays at 1 "
            "unless you give it a prior."
        )


def _bins(ini: Ini, selection: Selection) -> tuple[range, Array]:
    """Return the numbers of all the bins, or multipoles if there are none, and those chosen."""
    if ini.flag("binned", True):
        numbers = range(1, ini.integer("nbins") + 1)
    else:
        numbers = range(ini.integer("cl_lmin"), ini.integer("cl_lmax") + 1)
    own = [ini.integer("use_min", numbers.start), ini.integer("use_max", numbers.stop - 1)]
    first, last = own if selection.bins is None else selection.bins
    if first not in numbers or last not in numbers or first > last:
        raise InputError(
            f"the bins of {ini.name} run from {numbers.start} to {numbers.stop - 1}, and so not "
            f"from {first} to {last}. Change `bins`, or its `use_min` and `use_max`."
        )
    return numbers, np.arange(int(first), int(last) + 1)


def _windows(ini: Ini, files: Files, number: int) -> list[tuple[str, str, Array, Array]]:
    if ini.flag("binned", True):
        return list(files.windows(_WINDOWS[0], number))
    ell = np.array([number])
    return [(name, name, ell, dl_factor(ell)) for name in files.spectra]


def _centre(windows: list[tuple[str, str, Array, Array]]) -> float:
    """Return the mean multipole of a bin, weighted by the size of its windows on D_l."""
    ell = np.concatenate([[0], *(each[2] for each in windows)])
    weights = np.abs(np.concatenate([[1e-300], *(each[3] for each in windows)]))
    return round(float(np.average(ell, weights=weights / dl_factor(np.maximum(ell, 1)))), 6)


def _wishart_variances(ini: Ini, ell: Array, is_auto: list[bool]) -> Array:
    """Return the variances for which Hamimeche-Lewis, about the identity, is the exact form."""
    modes = (2 * ell + 1) * ini.number("fullsky_exact_fksy", 1)
    return np.outer(1 / modes, np.where(is_auto, 2, 1)).ravel()


def _conventions(ini: Ini) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key in ini.values:
        if key.startswith("lform_"):
            found[key] = ini.text(key)
        elif pair := re.fullmatch(r"(fpivot_.*)\(\d\)", key):
            found[pair[1]] = (ini.number(f"{pair[1]}(1)"), ini.number(f"{pair[1]}(2)"))
        elif key.startswith("fpivot_"):
            found[key] = ini.number(key)
    return found
