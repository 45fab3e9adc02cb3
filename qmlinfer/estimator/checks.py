"""Reasons to doubt a compression."""

from collections.abc import Iterator, Sequence
from itertools import combinations, zip_longest
from typing import Any

import numpy as np

from .._types import Array, Spectra
from ..errors import InputError
from ..sky.arrays import as_floats
from ..sky.channels import require_independent
from ..sky.observation import Observation
from ..sky.spectra import dl_factor
from .engines.channel import Channel

# Rounding errors in y and F are about 1e-16 times the signal-to-noise of the strongest mode.
_DOUBTFUL_SIGNAL_TO_NOISE = 1e11
_HOPELESS_SIGNAL_TO_NOISE = 1e14

# The signal-to-noise, in power, that a mode beyond lmax_signal may have without biasing y.
_NEGLIGIBLE = 0.05


def check_options(
    observations: Sequence[Observation],
    lmin: int,
    lmax: int,
    lmax_signal: int,
    remove_below: int,
    seed: int = 0,
    names: Sequence[str] = (),
) -> None:
    """Refuse multipoles that make no sense, and maps that cannot be crossed."""
    named = {"lmin": lmin, "lmax": lmax, "lmax_signal": lmax_signal, "remove_below": remove_below}
    for name, value in (named | {"seed": seed}).items():
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more, not {value!r}.")
    if not 2 <= lmin <= lmax <= lmax_signal:
        raise InputError(
            f"the multipoles must satisfy 2 <= lmin <= lmax <= lmax_signal, but lmin = {lmin}, "
            f"lmax = {lmax} and lmax_signal = {lmax_signal}."
        )
    for obs in observations:
        if not isinstance(obs, Observation):
            raise InputError(
                f"the maps must be an Observation, not a {type(obs).__name__}. Give several by "
                "name: {'a': a, 'b': b}."
            )
        if "T" in obs.stokes and obs.mask[0].sum() <= remove_below**2:
            raise InputError(
                f"remove_below = {remove_below} leaves nothing of the {obs.mask[0].sum()} observed "
                "pixels of T. Lower it, or leave T out."
            )
        if obs.stokes == "T" and remove_below > lmax:
            raise InputError(f"remove_below = {remove_below} leaves nothing up to lmax = {lmax}.")
    # Among named maps a coarse one helps where it can, while the others measure the rest.
    faults = [_out_of_reach(obs, lmin, lmax) for obs in observations]
    if all(faults) if names else any(faults):
        raise InputError(next(filter(None, faults)))
    for (i, first), (j, other) in combinations(enumerate(observations), 2):
        if other.stokes != first.stokes:
            raise InputError(f"cannot cross {first.stokes} with {other.stokes}: the fields differ.")
        pair = f"the maps {names[i]} and {names[j]}" if names else "the maps to cross"
        require_independent(first, other, pair)


def _out_of_reach(obs: Observation, lmin: int, lmax: int) -> str:
    """Return why a map cannot measure these multipoles, or nothing if it can."""
    if obs.nside and lmax > 4 * obs.nside:
        return (
            f"lmax = {lmax} is beyond what a map of Nside {obs.nside} supports. Use at most "
            f"{4 * obs.nside}; there is little to gain above {3 * obs.nside - 1}."
        )
    if obs.transfer_function is None and not obs.transfer(lmin)[lmin].any():
        return f"the beam is zero at lmin = {lmin}. Give b_l from l = 0."
    if obs.transfer_function is not None and not obs.transfer(lmax)[lmin:].any():
        return (
            f"the beam and the transfer function leave no sky at l = {lmin}..{lmax}. Give each "
            "from l = 0, or choose other multipoles."
        )
    return ""


def check_precision(channel: Channel, cov: Array) -> Iterator[str]:
    """Doubt, or refuse, a signal so far above the noise that double precision fails."""
    ratio = channel.signal_to_noise(cov).max()
    message = (
        f"the signal is {ratio:.1e} times the noise in power, so rounding errors in y and F may "
        f"reach {min(ratio * 1e-15, 1):.0e}. Check that the noise is in uK and the fiducial in "
        "uK^2, or add regularising noise (add_rms)."
    )
    if ratio > _HOPELESS_SIGNAL_TO_NOISE:
        raise InputError(message)
    if ratio > _DOUBTFUL_SIGNAL_TO_NOISE:
        yield message


def check_lmax_signal(
    channels: Sequence[Channel], fiducial: Spectra, names: Sequence[str] = ()
) -> list[str]:
    """Doubt an lmax_signal above which the sky still shows, naming the map that needs the most."""
    named = zip_longest(channels, names, fillvalue="")
    doubts = [doubt for channel, name in named for doubt in _visible(channel, fiducial, name)]
    return [max(doubts)[1]] if doubts else []


def _visible(channel: Any, fiducial: Spectra, name: Any) -> Iterator[tuple[int, str]]:
    """Yield the last multipole that shows through one map's beam and noise, with a message."""
    top = channel.lmax
    ell = np.arange(top + 1, 4 * top + 64)
    transfer = _transfer_above(channel, ell)
    for index, field in enumerate(channel.obs.fields):
        spectrum = f"{2 * field}:{name}:{name}" if name else 2 * field
        given = fiducial.get(spectrum, fiducial.get(2 * field, np.zeros(top + 1)))
        cl = as_floats(given, spectrum, "uK2")
        known = np.minimum(ell, len(cl) - 1)  # beyond its end, D_l is taken to stay level
        power = cl[known] * dl_factor(known) / dl_factor(ell) * transfer[:, index] ** 2
        ratio = power / channel.noise_power[index]
        if (visible := ell[ratio > _NEGLIGIBLE]).size:
            enough = f"about {visible[-1]}" if visible[-1] < ell[-1] else f"over {ell[-1]}"
            message = (
                f"lmax_signal = {top} is too low for this beam and noise: above it, {spectrum} "
                f"still has {ratio.max():.2g} times the power of the noise, and what leaks from "
                f"there biases y. Raise lmax_signal to {enough}, or downgrade the map."
            )
            yield int(visible[-1]), message
            return


def _transfer_above(channel: Channel, ell: Array) -> Array:
    """Return the transfer function at `ell`; a table that ends first is continued as a Gaussian."""
    ends = [table.shape[1] - 1 for table in channel.obs.tables if table[:, -1].any()]
    end = min([*ends, ell[-1], max(4 * (channel.obs.nside or ell[-1]), ell[0])])
    transfer = np.abs(channel.obs.transfer(end))
    beyond = np.minimum(transfer[-1], 1) ** (dl_factor(ell) / dl_factor(end))[:, None]
    return np.where((ell <= end)[:, None], transfer[np.minimum(ell, end)], beyond)


def check_map_chi2(chi2: float, dof: int) -> Iterator[str]:
    """Doubt a map whose x^T C^-1 x shows that its units or its noise are wrong."""
    ratio = chi2 / dof
    # The cube root of a reduced chi-squared is close to normal.
    if not 0.8 < ratio < 1.25 and abs(np.cbrt(ratio) - 1) > 5 * np.sqrt(2 / (9 * dof)):
        yield (
            f"x^T C^-1 x per degree of freedom is {ratio:.3g}, not 1: the map has "
            f"{'more' if ratio > 1 else 'less'} variance than the fiducial and the noise give. "
            "Check the units of the map (uK), the noise level, the beam and lmax_signal."
        )
