"""New observations from old: channels combined, and noise added."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..storage import fingerprint
from .matrices import add_matrices
from .noise import WhiteNoise, noise_matrix
from .observation import Observation
from .tracers import Tracer


def add_noise(obs: Observation, rms: ArrayLike, rng: np.random.Generator | int) -> Observation:
    """Draw white noise of `rms` uK per pixel, and add it to the maps and to their noise model.

    This regularises a smoothed map, whose smallest scales have neither signal nor noise.
    """
    if obs.red or (obs.filtering and obs.filtering.noise):
        raise InputError(
            "add_noise cannot add white noise to red or filtered noise: the sum is neither. Give "
            "the noise as a DenseNoise, or leave the maps as they are."
        )
    noise = WhiteNoise(obs.per_pixel(rms, "the noise rms"))
    extra = noise_matrix(noise, obs.mask, obs.mask, np.ones(len(obs.mask)))
    white = np.random.default_rng(rng).standard_normal(obs.maps.shape)
    noisier = obs.with_maps(obs.maps + extra.correlate(white))
    noisier.covariance = add_matrices([obs.covariance, extra], obs.mask)
    noisier.draws = obs.draws | {float(white[0, 0])}
    return noisier


def combine(channels: Sequence[Observation]) -> Observation:
    """Average channels with independent noise, with minimum variance, wherever any is observed.

    They must share their pixels, beam and pixel window. An offset between them survives as a
    pattern that is not a monopole, so channels that disagree beyond their noise draw a warning.
    """
    if not channels:
        raise InputError("there are no channels to combine.")
    first, *others = channels
    if not others:
        return first
    first.require_plain("combine")
    for number, channel in enumerate(others, start=1):
        channel.require_plain("combine")
        _check_alike(first, channel, number)
        for earlier, other in enumerate(channels[:number]):
            require_independent(other, channel, f"channels {earlier} and {number}")

    weights = [channel.covariance.inverse() for channel in channels]
    total = copy.copy(first)
    total.draws = first.draws.union(*(channel.draws for channel in others))
    total.tracer = _shared_tracer([channel.tracer for channel in channels])
    total.mask = np.any([channel.mask for channel in channels], axis=0)
    total.covariance = add_matrices(weights, total.mask).inverse()
    pairs = list(zip(weights, channels, strict=True))
    total.maps = total.covariance.apply(np.sum([w.apply(c.maps) for w, c in pairs], axis=0))
    total.templates = total.covariance.apply(
        np.concatenate([w.apply(c.templates) for w, c in pairs])
    )

    dof = sum(channel.mask.sum() for channel in channels) - total.mask.sum()
    chi2 = sum(np.vdot(c.maps - total.maps, w.apply(c.maps - total.maps)) for w, c in pairs)
    if dof and not len(total.templates) and chi2 / dof > 1 + max(0.25, 5 * np.sqrt(2 / dof)):
        warn(
            f"the channels disagree: their differences have chi^2/dof = {chi2 / dof:.3g}. Check "
            "their units and noise, and take off any monopole or dipole between them."
        )
    return total


def require_independent(first: Observation, second: Observation, names: str) -> None:
    """Refuse two observations that plainly share their noise."""
    if first.maps.any() and np.array_equal(first.maps, second.maps):
        raise InputError(f"{names} are the same, but their noise must be independent.")
    if first.draws & second.draws:
        raise InputError(
            f"{names} had noise added from the same seed, but their noise must be independent. "
            "Give `add_noise` or `downgrade` another `rng` for each."
        )


def _shared_tracer(tracers: Sequence[Tracer]) -> Tracer:
    """Return the first tracer, but with no bandpass if they differ: their average has none."""
    bands = [tracer.bandpass for tracer in tracers]
    tables = {fingerprint(band.ghz, band.weights) if band else None for band in bands}
    return tracers[0] if len(tables) == 1 else replace(tracers[0], bandpass=None)


def _check_alike(first: Observation, other: Observation, number: int) -> None:
    names = f"channels 0 and {number}"
    if first.stokes != other.stokes:
        raise InputError(f"{names} hold different fields: {first.stokes} and {other.stokes}.")
    if not first.sphere.same_as(other.sphere):
        raise InputError(f"{names} have different pixels: {first!r} and {other!r}.")
    windows = [*first.tables, *other.tables]
    lengths = [w.shape[1] for w in windows]
    lmax = min(lengths, default=3 * (first.nside or 64)) - 1
    other = copy.copy(other)
    other.mask = first.mask  # the window of CAR pixels is a mean over the observed ones
    ours = first.transfer(lmax)[2:]
    theirs = other.transfer(lmax)[2:]
    if (gap := np.abs(ours - theirs)).max() > 1e-6:
        worst = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"{names} have different beams or pixel windows ({ours[worst]:.4g} and "
            f"{theirs[worst]:.4g} at l = {worst[0] + 2}), so they cannot be averaged pixel by "
            "pixel. Bring them to one beam with `downgrade`, or take their cross-spectrum."
        )
