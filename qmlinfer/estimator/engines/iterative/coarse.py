"""An exact but coarse V, as a control for the lowest multipoles.

They have too few modes for a probe to average over. But the V of a sky that ends at a low l, with
more white noise in place of the rest, is close to the true one there, and is known exactly. So
the error that a probe makes in the coarse V can be taken off what it finds for the true one.
"""

import copy
import math

import numpy as np

from ...._types import Array
from ....sky.matrices import BlockMatrix, add_matrices
from ....sky.modes import per_mode
from ..channel import Channel
from ..harmonic.single import SingleFilter

_MODES = 2000
_TRUSTED = 0.75  # the share of the coarse multipoles for which the two are alike


def coarse_coupling(channel: Channel, cov: Array) -> Array:
    """Return the coarse V of one map, with shape (modes, fields, fields, modes)."""
    lmax = min(math.isqrt(_MODES // channel.fields) - 1, channel.lmax)
    trusted = lmax if lmax == channel.lmax else int(_TRUSTED * lmax)
    beyond = np.einsum("laa->la", channel.observed_cov(cov))[lmax + 1 : 2 * lmax]
    power = beyond.sum(axis=0) / lmax
    power[-2:] = power[-2:].min()  # Q and U share theirs, and E's would drown B

    obs = copy.copy(channel.obs)
    extra = BlockMatrix.from_diagonal(obs.mask, power[:, None] / obs.sphere.area)
    obs.covariance = add_matrices([obs.covariance, extra], obs.mask)
    blurred = Channel(obs, lmax, channel.remove_below)
    blurred.removed = channel.removed  # the same modes, which are slow to find on a large map
    coarse = SingleFilter(blurred, cov[: lmax + 1], trusted)
    return coarse.coupling().dense()[..., : (trusted + 1) ** 2].copy()


def probed_coarsely(coupling: Array, whitener: Array, z: Array) -> tuple[Array, Array]:
    """Return the coarse V times each whitened field of a probe, and of each of its modes alone.

    The shapes are (whitened fields, fields, modes, 1) and (..., modes of the probe).
    """
    modes = np.flatnonzero(z[: len(coupling)])
    sources = per_mode(whitener.transpose(1, 2, 0))[..., modes]
    alone = np.einsum("bai,ibcj->acji", sources, coupling[modes, ..., : len(z)])
    return (alone @ z[modes])[..., None], alone
