"""How much work the iterative engine has ahead of it. The rates were measured on one core."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....errors import InputError
from ....resources import thread_count
from ....sky.observation import Observation
from ...layout import Layout

logger = logging.getLogger(__name__)

# Where the sky is brighter than this, C^-1 cannot end: too much would leak in from above.
_BRIGHT = 1000.0


def check_options(layout: Layout, accuracy: float, lmax_filter: int | None, used: bool) -> None:
    """Refuse options of the iterative engine that make no sense."""
    if used and not 1e-3 <= accuracy <= 1:
        raise InputError(f"accuracy must be from 0.001 to 1, in units of sigma, not {accuracy}.")
    if lmax_filter is not None and lmax_filter not in range(
        layout.lmax + 1, layout.lmax_signal + 1
    ):
        raise InputError(
            f"lmax_filter must be a whole number above lmax = {layout.lmax}, and at most "
            f"lmax_signal = {layout.lmax_signal}, not {lmax_filter}."
        )


def pair_seconds(obs: Observation, lmax: int) -> float:
    """Return the core-seconds of one synthesis and its adjoint, on the rings that are observed."""
    sphere = obs.sphere
    used = sphere.rings_with(obs.mask.max(axis=0))
    latitudes = len(np.unique(np.abs(np.cos(sphere.theta[used])).round(12)))  # mirrors are free
    legendre = 9e-11 * (latitudes + 30) * lmax**2 * {"T": 1, "QU": 4.3, "TQU": 5.3}[obs.stokes]
    filtering = 3e-9 * obs.filtering.matrix.size if obs.filtering else 0
    return legendre + len(obs.stokes) * (1.5e-8 * sphere.nphi[used].sum() + 1e-4) + filtering


@dataclass
class Workload:
    """The expected work, before the fiducial is known, and a watch on the real work.

    The sky is taken to be the CMB's, to within a factor of a few.
    """

    observations: Sequence[Observation]
    layout: Layout
    accuracy: float
    lmax_filter: int | None

    @cached_property
    def limits(self) -> list[int]:
        """The multipoles up to which C^-1 may know the sky, in the order to try them."""
        layout = self.layout
        if self.lmax_filter is not None:
            return [int(self.lmax_filter)]
        limits = []
        lmax = layout.lmax + max(3 * layout.lmax // 10, 48)
        while 1.3 * lmax < layout.lmax_signal:
            limits += [lmax] * bool(self._signal_to_noise[lmax] < _BRIGHT)
            lmax = lmax * 8 // 5
        return [*limits, layout.lmax_signal]

    @cached_property
    def seconds(self) -> float:
        """The core-seconds of one compression."""
        return self._seconds(self._probes, self._iterations, self.limits[0])

    @property
    def numbers(self) -> float:
        """How many are held at once."""
        layout = self.layout
        fields, rows = layout.mixing.shape
        modes = (self.limits[0] + 1.0) ** 2
        whole = (layout.lmax_signal + 1.0) ** 2
        outputs = sum(len(obs.fields) * (1 + bool(obs.red)) for obs in self.observations)
        pixels = max(obs.mask.size for obs in self.observations)
        sums = rows**2 * layout.lmax_signal * (fields**2 + rows**2)
        probe = (
            3 * pixels + (14 + 3 * rows) * outputs * modes + 2 * rows * fields * whole + 2 * sums
        )
        kept = min(self._probes * rows * outputs * modes / 2, 2e8) + 8 * sums
        return thread_count() * probe + kept + 6 * pixels + 6 * layout.lmax_signal**2 + 3e7

    def watch(self, probes: int, iterations: int, lmax: int) -> None:
        """Say so at once if `probes` of so many `iterations` would take far longer than planned."""
        seconds = self._seconds(probes, iterations, lmax)
        if seconds < max(2 * self.seconds, 30):
            return
        if lmax > self.limits[0]:
            cause = f"the sky up to l = {lmax} leaks into the rows. Set lmax_filter to cut it short"
        elif iterations / self._iterations > probes / self._probes:
            cause = (
                f"each probe takes {iterations} iterations, as the sky is far above the noise. "
                "Let lmax_signal follow the beam to its end, or add regularising noise (add_rms)"
            )
        else:
            cause = f"it takes {probes} probes. Use wider bands, a higher lmin or a larger accuracy"
        before, after = (format_seconds(s / thread_count()) for s in (self.seconds, seconds))
        logger.warning("This will take about %s, not %s: %s.", after, before, cause)
        self.seconds = seconds

    @cached_property
    def _signal_to_noise(self) -> np.ndarray:
        """That of the brightest field, at each l, where the sky is seen."""
        ell = np.arange(self.layout.lmax_signal + 1.0)
        damping = np.exp(-((ell / 1000) ** 1.5))
        power = {"T": 2e4 / (ell + 1) ** 2 * damping, "E": 7e-4 * damping, "B": 0 * ell}
        ratios = []
        for obs in self.observations:
            weight = np.sum(1 / obs.covariance.diagonal()[0, obs.mask[0]])
            depth = weight / (4 * np.pi * obs.sky_fraction[0])
            windows = obs.transfer(len(ell) - 1).T
            ratios += [depth * power[f] * b**2 for f, b in zip(obs.fields, windows, strict=True)]
        return np.max(ratios, axis=0)

    @cached_property
    def _evenness(self) -> float:
        """Roughly the depth at the edges over the mean. It is the edges that slow a solve."""
        variances = (obs.covariance.diagonal()[0, obs.mask[0]] for obs in self.observations)
        return max(0.1, *(1 / (np.mean(each) * np.mean(1 / each)) for each in variances))

    @cached_property
    def _sky_fraction(self) -> float:
        return min(obs.sky_fraction.min() for obs in self.observations)

    @cached_property
    def _probes(self) -> int:
        layout = self.layout
        modes = ((layout.lmax + 1) ** 2 - layout.lmin**2) * self._sky_fraction
        harder = layout.crossed or any(obs.filtering for obs in self.observations)
        # That of eight probes: overall, doubled as in `Errors.excess`, or in the lowest octave.
        variance = max((1.25 + harder) / math.sqrt(modes), 0.007)
        width = 2.5 / math.sqrt(self._sky_fraction) - np.ptp(layout.limits[0])
        return round(max(8 * variance / self.accuracy**2, width, min(2000 / layout.lmax, 32), 8))

    @cached_property
    def _iterations(self) -> float:
        """Those of one probe, for all its fields."""
        ratio = self._signal_to_noise * self._evenness
        lmax = self.limits[0]
        each = 4 + 2.2 * ratio[min(30, lmax)] ** 0.25 + 0.3 * math.sqrt(ratio[lmax])
        each *= 1.5 if any(obs.filtering for obs in self.observations) else 1
        each *= 1.3 if self.layout.maps > 1 and not self.layout.crossed else 1
        further = len(self.layout.groups) - 1 + (lmax < self.layout.lmax_signal)
        return self.layout.mixing.shape[1] * each * (1 + 0.6 * further)

    def _seconds(self, probes: int, iterations: float, lmax: int) -> float:
        groups = len(self.layout.groups)
        fields = len(self.layout.letters)
        blobs = (6e-11 * lmax**3 + 3e-8 * lmax**2) * min(3 * math.sqrt(self._sky_fraction), 1)
        vectors = 4e-8 * lmax**2 + 3e-4
        step = 0.0  # one iteration in every group
        for obs in self.observations:
            step += (1 + bool(obs.red)) * (1.15 * pair_seconds(obs, lmax) + fields * vectors)
        step += blobs * fields * (groups if self.layout.crossed else min(self.layout.maps, 3))
        step += 2e-3 * groups  # the preconditioner's exact block
        step += 8e-4 * thread_count() * groups  # Python's share, which threads cannot divide
        rows = self.layout.mixing.shape[1]
        maps = 2.5 * iterations / rows * groups
        return step / groups * (probes * (iterations + 2 * rows) + maps + 10) + 0.8 * groups


def format_seconds(seconds: float) -> str:
    """Return a time as people read it."""
    if seconds < 90:
        return f"{seconds:.2g} s"
    return f"{seconds / 60:,.0f} min" if seconds < 3 * 3600 else f"{seconds / 3600:,.0f} h"
