"""The linear system behind C^-1 for some channels: K = I + root^T R^T N^-1 R root."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...._types import Array
from ....sky.modes import mix_fields
from ....sky.spectra import thin_root
from ..base import spans_of
from .linear import LinearChannel


class System:
    """The channels' outputs, laid end to end, as ``root @ a`` for amplitudes of unit variance.

    There is an amplitude for each mode, up to `lmax`, of each component of the sky and of each
    map's red noise.

    Attributes
    ----------
    sky
        Which outputs are the fields of the sky.
    transfer, cov
        The beam of each of those fields, and the covariance of the outputs, up to lmax_signal.
    typical, sky_fraction
        Those of the channels, for all the outputs.
    jacobi
        K^-1 for a full sky of the typical depth, shape (l, amplitudes, amplitudes).
    """

    def __init__(self, channels: Sequence[LinearChannel], cov: Array, lmax: int) -> None:
        self.channels = channels
        self.lmax = lmax
        self.spans = spans_of([channel.outputs for channel in channels])
        self.sky = np.concatenate([s.start + np.arange(channels[0].fields) for s in self.spans])
        self.transfer = np.hstack([channel.transfer for channel in channels])
        self.typical = scipy.linalg.block_diag(*(channel.typical for channel in channels))
        self.sky_fraction = np.concatenate([channel.sky_fraction for channel in channels])

        red = np.setdiff1d(np.arange(len(self.typical)), self.sky)
        components = self.transfer[:, :, None] * thin_root(cov)
        root = np.zeros((len(cov), len(self.typical), components.shape[2] + len(red)))
        root[:, self.sky, : components.shape[2]] = components
        if len(red):
            excess = np.hstack([channel.red.excess for channel in channels if channel.red])
            root[:, red, components.shape[2] + np.arange(len(red))] = np.sqrt(excess)
        self.cov = root @ root.mT
        self.root = root[: lmax + 1]
        self.jacobi = self.isotropic_inverse(self.typical)

    def isotropic_inverse(self, information: Array) -> Array:
        """Return K^-1 if R^T N^-1 R were this matrix for every mode."""
        return np.linalg.inv(np.eye(self.root.shape[2]) + self.root.mT @ information @ self.root)

    @property
    def typical_coupling(self) -> Array:
        """The V of the sky as observed, on a full sky of the typical depth; (l, fields, fields)."""
        values, vectors = np.linalg.eigh(self.typical)
        half = vectors * np.sqrt(np.maximum(values, 0))
        total = np.eye(len(half)) + half.T @ self.cov[: self.lmax + 1] @ half
        return half[self.sky] @ np.linalg.inv(total) @ half[self.sky].T

    def as_outputs(self, sky: Array) -> Array:
        """Return harmonics of the sky as outputs, with no red noise."""
        if len(self.sky) == len(self.typical):
            return sky
        outputs = np.zeros((len(self.typical), sky.shape[1]))
        outputs[self.sky] = sky
        return outputs

    def inform(self, outputs: Array) -> Array:
        """Return R^T N^-1 R outputs."""
        parts = zip(self.channels, self.spans, strict=True)
        found = [channel.inform(outputs[span], self.lmax) for channel, span in parts]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def signal(self, amplitudes: Array) -> Array:
        """Return the outputs that amplitudes make."""
        return mix_fields(self.root, amplitudes)

    def beyond(self, rest: Array, filtered: Array) -> tuple[Array, dict[str, Array]]:
        """Account for what K leaves out of C: the outputs above `lmax`, and any error in N.

        Given the `rest` of a map that a solve has not explained, and its `filtered` R^T C^-1 x,
        return that up to lmax_signal. Also return the left-out part of C times C^-1 x, as the
        arguments that give this map to a solver.
        """
        lmax_signal = len(self.cov) - 1
        noisy = any(channel.approximates_noise for channel in self.channels)
        if self.lmax == lmax_signal and not noisy:
            return filtered, {}
        parts = zip(self.channels, self.spans, strict=True)
        z = [(c, c.weigh(c.observe(rest[span]))) for c, span in parts]
        unknown = {}
        if self.lmax < lmax_signal:
            whole = np.concatenate([channel.adjoint(m, lmax_signal) for channel, m in z])
            whole[:, : filtered.shape[1]] = 0
            unknown["outputs"] = mix_fields(self.cov, whole)
            whole[:, : filtered.shape[1]] = filtered
            filtered = whole
        if noisy:
            weighted = [c.adjoint(c.weigh(c.unmodelled_noise(m)), self.lmax) for c, m in z]
            unknown["weighted"] = np.concatenate(weighted)
        return filtered, unknown


def whitener(cov: Array) -> Array:
    """Return W with W^T cov W = I at each l, close to diagonal; zero where `cov` is empty."""
    variance = np.einsum("laa->la", cov)
    unit = np.where(variance > 1e-280, 1 / np.sqrt(np.maximum(variance, 1e-280)), 0)
    values, vectors = np.linalg.eigh(cov * unit[:, :, None] * unit[:, None])
    inverse = np.where(values > 1e-12, 1 / np.sqrt(np.maximum(values, 1e-12)), 0)
    return unit[:, :, None] * ((vectors * inverse[:, None]) @ vectors.mT)
