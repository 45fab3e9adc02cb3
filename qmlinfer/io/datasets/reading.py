"""One way in, for either kind of file."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..._types import StrPath
from ...errors import InputError
from ..formats.files import file_format, locate
from .cosmomc import read_cosmomc
from .record import Dataset, Selection
from .sacc import read_sacc


def read_dataset(
    path: StrPath,
    *,
    maps: Sequence[str] | None = None,
    fields: str | None = None,
    spectra: Sequence[str] | None = None,
    bins: Sequence[int] | None = None,
    lmin: float | None = None,
    lmax: float | None = None,
    settings: Mapping[str, Any] | None = None,
    windows: str | None = None,
    noise: StrPath | None = None,
    fiducial: StrPath | None = None,
) -> Dataset:
    """Read published band powers from a CosmoMC ``.dataset`` or a SACC file.

    Parameters
    ----------
    maps, fields
        The maps to use, as ``["B2K", "P353"]`` or ``["B2K_B"]``, and the fields, as "B" or "EB".
    spectra
        Those that enter the chi-squared, as "BB" or "BB:B2K:P353".
    bins
        The first and the last, counted from 1; multipoles, in a ``.dataset`` with no bins.
    lmin, lmax
        The range in which a bin's centre must lie.
    settings
        For a ``.dataset``: keys to change, as Cobaya's ``dataset_params``. None unsets one.
    windows
        For SACC: "C" or "D", as its windows multiply C_l or D_l.
    noise, fiducial
        For SACC: files of the same band powers for the noise bias and for the signal that the
        covariance assumes. With them the likelihood is Hamimeche-Lewis, and else Gaussian.
    """
    selection = Selection(maps, fields, spectra, bins, lmin, lmax)
    if file_format(locate(path)) in ("FITS", "HDF5"):
        if settings:
            raise InputError(f"`settings` are for a .dataset, but {path} is SACC. Take them out.")
        return read_sacc(path, selection, windows, noise, fiducial)
    if any(option is not None for option in (windows, noise, fiducial)):
        raise InputError(
            f"`windows`, `noise` and `fiducial` are for SACC, but {path} is a .dataset, which "
            "names its own. Change those with `settings`."
        )
    return read_cosmomc(path, selection, settings or {})
