"""From what the probes found to the mean, response and covariance of the rows."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from ...._types import Array
from ...layout import Layout
from ..base import Moments, Tally
from .probes import Probe, Prober, octaves
from .system import whitener

_BAND = 32  # multipoles that share the coefficients of the controls
_MODES_PER_CONTROL = 40  # with fewer, fitting them would hide noise
# A mode of F is dropped if it has less than the first share of the strength of the best modes
# near it, or less than the second while it is not clear of the noise in F and in y.
_NEGLIGIBLE = 0.01
_WEAK = 0.3
_CLEAR = 4.0


class Errors(NamedTuple):
    """The Monte Carlo errors, in sigma.

    Attributes
    ----------
    octave, overall
        Of the amplitude of the worst spectrum: in its worst octave of l, and over all the rows.
    chi2
        What the noise in F adds to the mean of chi^2.
    """

    octave: float
    overall: float
    chi2: float

    def excess(self, accuracy: float) -> float:
        """Return how many times the probes so far it would take to reach this accuracy."""
        amplitude = max(self.octave, 2 * self.overall) / accuracy
        return max(amplitude**2, self.chi2 / (2 * accuracy))


def summarise(prober: Prober, probes: list[Probe], rounds: int) -> tuple[Moments, Errors]:
    """Return the statistics of the rows, given the sum over `rounds` of each offset's probes."""
    layout = prober.layout
    kernel = prober.footprint.kernel(layout.lmax_signal)
    rows = np.arange(layout.lmin, layout.lmax + 1)
    power = np.sum([probe.power for probe in probes], axis=0) / rounds
    # Where a patch measures little, as of B at low l, a multipole takes little of the power.
    strength = np.einsum("laa->la", power) / kernel[: len(power), rows].sum(axis=1)[:, None]
    unwhiten = prober.unwhitener

    tally = Tally(layout)
    traces, noise = _traces(prober, probes, rounds)
    for offset, probe in enumerate(probes):
        multipoles = prober.multipoles(offset)
        # The footprint's own coupling shares a probe's power among its multipoles.
        shares = kernel[:, multipoles, None] * np.maximum(strength[multipoles], 1e-200)
        roots = np.sqrt(shares / shares.sum(axis=1, keepdims=True) / rounds)
        for l, root in zip(multipoles, roots.swapaxes(0, 1), strict=True):
            band = int(layout.weights[:, l].argmax())
            side = math.sqrt(layout.weights[band, l]) * unwhiten[l] * root[:, None]
            tally.add_response(band, _sandwich(side, probe.response))
            tally.add_covariance(band, _sandwich(side[: len(power)], probe.covariance))
            tally.add_mean(band, layout.weights[band, l] * unwhiten[l] @ traces[l] @ unwhiten[l].T)
    raw = tally.moments()
    assert raw.covariance is not None

    # Each element of F is measured twice, once from either side of the diagonal.
    scatter = (raw.covariance - raw.covariance.T) / 2
    added = _noise_of_rows(layout, unwhiten, noise)
    covariance = raw.covariance - scatter + added
    response = _symmetrised(layout, raw.response)
    projector, relative = _resolved(layout, covariance, scatter, added)
    chi2 = float(np.sum(relative**2)) / math.sqrt(2 * len(relative))
    errors = Errors(*_amplitude_errors(power, noise), chi2)
    if projector is None:
        return Moments(raw.mean, response, covariance), errors
    covariance = projector @ covariance @ projector.T
    return Moments(projector @ raw.mean, projector @ response, covariance, projector), errors


def _sandwich(side: Array, sums: Array) -> Array:
    """Apply matrices, shape (l', a, b), to both of the rows' fields in sums (l', a, b, spectra)."""
    if side.shape[1] == 1:
        return side[..., None] ** 2 * sums
    once = side[:, None] @ sums
    return (side @ once.reshape(*side.shape[:2], -1)).reshape(sums.shape)


def _traces(prober: Prober, probes: list[Probe], rounds: int) -> tuple[Array, Array]:
    """Return the trace of X at each l, and the Monte Carlo covariance of its upper triangle."""
    layout = prober.layout
    fields = layout.mixing.shape[1]
    a, b = np.triu_indices(fields)
    size = probes[0].traces.shape[1]
    sums = np.zeros((layout.lmax + 1, size))
    noise = np.zeros((layout.lmax + 1, size, size))
    for offset, probe in enumerate(probes):
        sums[prober.multipoles(offset)] = probe.traces / rounds
        noise[prober.multipoles(offset)] = probe.noise / rounds**2
    ell = np.arange(layout.lmin, layout.lmax + 1)
    modes = (2 * ell + 1) * rounds * prober.footprint.sky_fraction
    # The coarse V has done part of the controls' work, so its multipoles need their own slopes.
    coarse = ell**2 < (0 if prober.coarse is None else len(prober.coarse))
    for part in (coarse, ~coarse):
        _take_off_controls(sums, noise, len(a), ell[part], modes[part])

    traces = np.zeros((layout.lmax + 1, fields, fields))
    traces[:, a, b] = traces[:, b, a] = sums[:, : len(a)]
    unfinished = np.sum([probe.unfinished for probe in probes], axis=0) / rounds
    kernel = prober.footprint.kernel(layout.lmax_signal)[: len(unfinished), ell]
    traces[ell] -= np.tensordot((kernel / kernel.sum(axis=1, keepdims=True)).T, unfinished, 1)
    return traces * _present(prober), noise[:, : len(a), : len(a)]


def _present(prober: Prober) -> Array:
    """Return which pairs of fields exist at each l: removal or a beam may leave nothing."""
    exists = np.any(prober.whitener, axis=1)
    return exists[:, :, None] & exists[:, None]


def _take_off_controls(sums: Array, noise: Array, count: int, ell: Array, modes: Array) -> None:
    """Correct the first `count` sums, in place, by the errors of the controls after them.

    `sums` has shape (l, rows) and `noise` (l, rows, rows). `modes` counts those at each `ell`.
    """
    controls = sums.shape[1] - count
    enough = _MODES_PER_CONTROL * controls
    if modes.sum() < enough:
        return
    starts = [0]
    for index in range(_BAND, len(ell) - _BAND // 2, _BAND):
        if min(modes[starts[-1] : index].sum(), modes[index:].sum()) >= enough:
            starts.append(index)
    for band, number in zip(np.split(ell, starts[1:]), np.add.reduceat(modes, starts), strict=True):
        own = noise[band, count:, count:]
        shared = noise[band, count:, :count]
        slopes = np.linalg.lstsq(own.sum(axis=0), shared.sum(axis=0), rcond=1e-8)[0]
        sums[band, :count] -= sums[band, count:] @ slopes
        noise[band, :count, :count] += slopes.T @ (own @ slopes - shared) - shared.mT @ slopes
        noise[band] *= 1 + 4 * controls / number  # the slopes were fitted to this same noise


def _noise_of_rows(layout: Layout, unwhiten: Array, noise: Array) -> Array:
    """Return the Monte Carlo covariance of the mean of the rows."""
    fields = unwhiten.shape[1]
    a, b = np.triu_indices(fields)
    units = np.zeros((len(a), fields, fields))
    units[np.arange(len(a)), a, b] = units[np.arange(len(a)), b, a] = 1
    to_rows = layout.to_rows(unwhiten[:, None] @ units @ unwhiten.mT[:, None])
    by_band = np.tensordot(layout.weights**2, to_rows.mT @ noise @ to_rows, 1)
    bands = np.arange(len(by_band))
    whole = np.zeros((len(layout.names), len(bands)) * 2)
    whole[:, bands, :, bands] = by_band
    return whole.reshape(layout.size, -1)


def _amplitude_errors(power: Array, noise: Array) -> tuple[float, float]:
    """Return `Errors.octave` and `Errors.overall`."""
    autos = np.einsum("laa->la", power)
    variances = np.einsum("lss->sl", noise)
    worst = np.zeros(2)
    for a, b, variance in zip(*np.triu_indices(power.shape[1]), variances, strict=True):
        modes = np.sqrt(autos[:, a] * autos[:, b])
        if modes.any():
            sampling = modes * (1 + (a == b))
            members = octaves(modes) / (2 * np.arange(len(modes)) + 1)  # each l counts alike
            octave = np.max(members @ variance / (members @ sampling))
            ratios = octave, variance.sum() / sampling.sum()
            worst = np.maximum(worst, ratios)
    return math.sqrt(worst[0]), math.sqrt(worst[1])


def _symmetrised(layout: Layout, response: Array) -> Array:
    """Return the response with its square part made symmetric."""
    shapes = layout.shapes
    fisher = response @ shapes
    change = splu((shapes.T @ shapes).tocsc()).solve((fisher - fisher.T) / 2)
    return response + (shapes @ change).T


def _resolved(
    layout: Layout, covariance: Array, scatter: Array, added: Array
) -> tuple[Array | None, Array]:
    """Return the projector onto the modes of F that stand above its noise, and their noise.

    A patch cannot tell close multipoles apart, so F has weak modes, which the probes cannot
    measure and no smooth spectrum needs. Without them chi^2 keeps its distribution.
    """
    bands = len(layout.limits)
    whiten = np.zeros_like(covariance)
    unwhiten = np.zeros_like(covariance)
    for band in range(bands):
        rows = np.ix_(*[np.arange(band, layout.size, bands)] * 2)
        whiten[rows] = whitener(covariance[rows][None])[0]
        unwhiten[rows] = covariance[rows] @ whiten[rows]
    seen = whiten.any(axis=0)
    whiten = sparse.csc_array(whiten[:, seen])
    correlation = whiten.T @ (whiten.T @ covariance).T
    values, vectors = scipy.linalg.eigh(correlation, driver="evd")
    noise = np.linalg.norm((whiten.T @ (whiten.T @ scatter).T) @ vectors, axis=0)
    near = np.linalg.norm(correlation, axis=0) ** 2 @ vectors**2
    keep = values > np.clip(_CLEAR * noise, _NEGLIGIBLE * near, _WEAK * near)
    modes = whiten @ vectors
    keep &= (values > _WEAK * near) | (np.sum(modes * (added @ modes), axis=0) < _WEAK * values)
    relative = noise[keep] / values[keep]
    if keep.all() and np.array_equal(seen, np.diag(covariance) != 0):
        return None, relative
    return (unwhiten[:, seen] @ vectors[:, keep]) @ modes[:, keep].T, relative
