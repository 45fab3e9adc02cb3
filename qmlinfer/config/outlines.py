"""What a downgrade would give and cost, found without filling the mask."""

import copy
import warnings

import numpy as np

from ..resources import require_memory
from ..sky.downgrading import downgrade
from ..sky.matrices import DenseMatrix
from ..sky.observation import Observation
from .channel import Channel
from .noise import added_rms


def downgraded_outline(obs: Observation, channel: Channel) -> Observation:
    """Return a blank observation with the mask and the kind of noise that the channel will have."""
    if channel.downgrade is None:
        return obs
    # A blank map needs no fill, and noise that swamps the map's own needs no dense matrix.
    blank = copy.copy(obs)
    blank.maps = np.zeros_like(obs.maps)
    blank.templates = obs.templates[:0]
    variance = obs.covariance.diagonal().sum(axis=1) / obs.mask.sum(axis=1)
    swamping = 100 * np.sqrt(variance.max())
    with warnings.catch_warnings(action="ignore"):
        outline = downgrade(blank, **channel.downgrade.options(), add_rms=swamping)
    outline.draws = frozenset()

    extra = added_rms(channel)
    averaged = variance * outline.sphere.npix / obs.sphere.npix
    if extra is None or np.any(averaged > 0.01 * extra**2):
        pixels = int(outline.mask.sum())
        modes = len(obs.fields) * (3 * channel.downgrade.nside) ** 2
        require_memory(
            8 * (modes**2 + 3 * modes * pixels + 5 * pixels**2),
            f"the dense noise covariance at Nside {outline.nside}",
            "Remove `downgrade`, with lmax_signal where the map's sky ends: the cost then follows "
            "lmax. Or lower the Nside, or raise add_rms until it swamps the noise.",
        )
        outline.covariance = DenseMatrix(outline.mask, np.eye(pixels))
    return outline
