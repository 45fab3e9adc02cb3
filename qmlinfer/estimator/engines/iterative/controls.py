"""Control variates, which take most of the Monte Carlo noise out of the probed mean of y.

Over a few multipoles V is close to Y^T W Y, for a weight W on the pixels that lies between the
mask and N^-1. The trace of that is known exactly, by the addition theorem. So the error that a
probe makes in it can be seen, and taken off the probe's estimate for V.
"""

from collections.abc import Sequence

import numpy as np

from ...._types import Array
from ....sky.sphere import Sphere
from ..channel import Channel

_BAND = 32  # multipoles that share their coefficients
_MODES_PER_CONTROL = 100  # with fewer, fitting them would hide noise


def control_weights(channels: Sequence[Channel]) -> Array:
    """Return weights for signal above, at and below the noise, shape (controls, npix)."""
    stokes, weights = channels[0].obs.stokes, []
    for rows in [slice(1)] * ("T" in stokes) + [slice(-2, None)] * ("Q" in stokes):
        patterns = [_patterns(c.weight.diagonal()[rows].mean(axis=0)) for c in channels]
        weights += list(np.prod(patterns, axis=0))
    return np.array([4 * np.pi * w / w.sum() if w.any() else w for w in weights])


def control_images(sphere: Sphere, weights: Array, z: Array, threads: int | None) -> Array:
    """Return matrices with no trace at any l, applied to a probe; shape (controls, modes)."""
    sky, lmax = sphere.synthesis(z[None], threads), round(len(z) ** 0.5) - 1
    return np.array([sphere.adjoint(w * sky, lmax, threads)[0] - z * w.any() for w in weights])


def take_off_controls(traces: Array, noise: Array, scale: Array) -> tuple[Array, Array]:
    """Return the mean of y and its Monte Carlo variance, each of shape (spectra, l).

    The rows of `traces` are the spectra and then the controls, and `noise`, shape (rows, rows, l),
    is their covariance. `scale` is the rough size of V, and must not depend on the probes.
    """
    count, size = scale.shape
    mean, variance = traces[:count].copy(), np.einsum("ssl->sl", noise)[:count].copy()
    errors, shared, own = traces[count:], noise[count:, :count], noise[count:, count:]
    relative = np.divide(shared, scale, out=np.zeros_like(shared), where=scale != 0)
    for band in np.array_split(np.arange(size), max(size // _BAND, 1)):
        if np.sum(2 * band + 1) < _MODES_PER_CONTROL * len(errors):
            continue
        sums = own[..., band].sum(axis=-1), relative[..., band].sum(axis=-1)
        slopes = np.linalg.lstsq(*sums, rcond=1e-8)[0][..., None] * scale[:, band]
        mean[:, band] -= np.einsum("ksl,kl->sl", slopes, errors[:, band])
        change = np.einsum("jkl,ksl->jsl", own[..., band], slopes) - 2 * shared[..., band]
        variance[:, band] += np.sum(slopes * change, axis=0)
    return mean, np.maximum(variance, 0)


def _patterns(weight: Array) -> Array:
    usual = weight.sum() / max(np.count_nonzero(weight), 1)
    return np.array([weight > 0, weight / (weight + usual), weight / usual])
