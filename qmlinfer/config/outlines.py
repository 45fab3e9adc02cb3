"""What a downgrade would give and cost, found without filling the mask."""

import copy
import warnings

import numpy as np

from ..sky.downgrading import downgrade, needs_dense_noise
from ..sky.matrices import DenseMatrix
from ..sky.observation import Observation
from .channel import Channel
from .noise import added_rms


def downgraded_outline(obs: Observation, channel: Channel, seed: int) -> Observation:
    """Return a blank observation with the mask and the kind of noise that the channel will have.

    Each channel needs its own `seed`, or the estimator would take their maps for one.
    """
    if channel.downgrade is None:
        return obs
    # A blank map needs no fill, and noise that swamps the map's own needs no dense matrix.
    blank = copy.copy(obs)
    blank.maps = np.zeros_like(obs.maps)
    blank.templates = obs.templates[:0]
    variance = obs.covariance.diagonal().sum(axis=1) / obs.mask.sum(axis=1)
    swamping = 100 * np.sqrt(variance.max())
    with warnings.catch_warnings(action="ignore"):
        outline = downgrade(blank, **channel.downgrade.options(), add_rms=swamping, rng=seed)
    outline.draws = frozenset()

    extra = added_rms(channel)
    rms = None if extra is None else extra[:, None]
    if needs_dense_noise(obs, channel.downgrade.nside, outline.mask, rms):
        outline.covariance = DenseMatrix(outline.mask, np.eye(outline.mask.sum()))
    return outline
