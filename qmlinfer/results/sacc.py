"""Band powers as a SACC file."""

from itertools import product
from pathlib import Path

import numpy as np

from .._types import Array, StrPath
from .._version import __version__
from ..errors import InputError, warn
from ..estimator.bandpowers.points import BandPowers
from ..sky.spectra import dl_factor, kind_of, maps_of
from ..sky.tracers import Tracer
from ..storage import atomic_path

FORMAT_VERSION = 1

_TRACERS = {0: "cmb_temperature", 2: "cmb_polarization"}
# A leak that is frozen at the fiducial gets a warning above this many sigma.
_NOTABLE = 0.1


def write_sacc(points: BandPowers, path: StrPath, *, name: str = "cmb") -> None:
    """Write band powers, with their windows and covariance, as a SACC file in FITS format.

    The data types are ``cl_00``, ``cl_0e``, ``cl_ee`` and so on, between the tracers
    ``NAME_s0`` (temperature) and ``NAME_s2`` (polarisation). Named maps each have their own, with
    their bandpass. Whether the points are D_l or C_l, the mean of each is its window times the
    sky's C_l in uK^2, from l = 0, with no beam.

    A SACC window covers one spectrum. If other spectra leak into the points, as E does into B
    from above lmax, the whole leak stays subtracted at the fiducial, with a warning if it
    exceeds 0.1 sigma.
    """
    try:
        import sacc
    except ImportError as error:
        raise InputError("writing SACC needs the sacc package: install qmlinfer[sacc].") from error
    if points.quantity == "deltaT":
        raise InputError(
            "SACC cannot hold band powers with quantity 'deltaT', which is not linear in the "
            "spectrum. Use quantity 'D' or 'C'."
        )
    if not (name.isascii() and name.isidentifier()):
        raise InputError(f"the tracer name {name!r} must be of letters, digits and underscores.")
    if points.dof < len(points):
        warn(
            f"only {points.dof} of the {len(points)} band powers are independent, so readers of "
            f"{Path(path).name} cannot invert their covariance. Use wider bands."
        )

    values, windows, leak = _representable(points)
    ell = np.arange(windows.shape[1])
    if points.quantity == "D":
        windows = windows * dl_factor(ell)
    data = sacc.Sacc()
    data.metadata.update(
        creator=f"qmlinfer {__version__}",
        format_version=FORMAT_VERSION,
        method=points.method,
        quantity=f"{points.quantity}_l in uK^2",
        windows="multiply C_l in uK^2",
        leak=leak,
    )
    sides = {each: _sides(each, name) for each in points.spectra}
    used = {side for pair in sides.values() for side in pair}
    for map_name, spin in product(points.tracers or [name], _TRACERS):
        if (map_name, spin) not in used:
            continue
        options = {"ell": ell, "beam": np.ones(len(ell)), "map_unit": "uK_CMB", "spin": spin}
        if band := points.tracers.get(map_name, Tracer()).bandpass:
            options |= {"nu": band.ghz, "bandpass": band.response, "nu_unit": "GHz"}
        kind = "NuMap" if band else "Map"
        data.add_tracer(kind, f"{map_name}_s{spin}", quantity=_TRACERS[spin], **options)
    for spectrum in points.spectra:
        own = points.spectrum == spectrum
        data.add_ell_cl(
            "cl_" + kind_of(spectrum).lower().replace("t", "0"),
            *(f"{map_name}_s{spin}" for map_name, spin in sides[spectrum]),
            points.ell[own],
            values[own],
            window=sacc.BandpowerWindow(ell, windows[own].T),
        )
    data.add_covariance(points.power_covariance)
    with atomic_path(path) as scratch:
        data.save_fits(str(scratch))


def _sides(spectrum: str, name: str) -> list[tuple[str, int]]:
    """Return the map and the spin of each of a spectrum's two fields."""
    spins = [0 if letter == "T" else 2 for letter in kind_of(spectrum)]
    return list(zip(maps_of(spectrum) or [name, name], spins, strict=True))


def _representable(points: BandPowers) -> tuple[Array, Array, str]:
    """Return the values and the one-spectrum windows that give their mean, and how leak went."""
    if not any(leak[points.spectrum != name].any() for name, leak in points.leak.items()):
        return (
            points.power + points.offset,
            points.windows + sum(points.leak.values()),
            "in windows",
        )
    shifts = np.abs(points.offset) / points.errors
    if shifts[worst := np.argmax(shifts)] > _NOTABLE:
        low, high = points.bands[worst]
        warn(
            "SACC windows cannot mix spectra, so the power that leaks into the points stays "
            f"subtracted at the fiducial. It reaches {shifts[worst]:.2g} sigma, in "
            f"{points.spectrum[worst]} at l = {low}..{high}. Compress with a higher lmax, or fit "
            "from the compression, which models the leak."
        )
    return points.power, points.windows, "subtracted at the fiducial"
