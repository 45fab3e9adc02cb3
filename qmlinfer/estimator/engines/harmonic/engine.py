"""From the harmonic filters to the statistics of the rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...._types import Array, Progress
from ....progress import reporting
from ....sky.modes import mix_fields
from ...layout import Layout
from ..base import Engine, Filtered, Moments, Tally, coupling_sums
from .coupling import Coupling, couple, spectrum_sums
from .joint import JointFilter
from .single import SingleFilter


class HarmonicEngine(Engine):
    def filter(self, group: slice, cov: Array) -> Any:
        span = self.layout.span(group)
        channels = self.channels[group]
        if len(channels) == 1:
            return SingleFilter(channels[0], cov[:, span, span], self.layout.lmax)
        return JointFilter(channels, cov[:, span, span])

    def compress(
        self, layout: Layout, cov: Array, data: Sequence[Any]
    ) -> tuple[list[Filtered], Moments]:
        with reporting(self.progress) as report:
            # LAPACK says nothing while it works, so each factorisation is one step.
            steps = len(layout.groups) + 1
            filters: list[Any] = []
            for group in layout.groups:
                report("Exact C^-1 and F", len(filters), steps)
                filters.append(self.filter(group, cov))
            filtered = [f.apply(data[g]) for f, g in zip(filters, layout.groups, strict=True)]
            report("Exact C^-1 and F", len(filters), steps)
            if layout.maps == 1:
                moments = _single_moments(layout, filters[0].coupling())
            else:
                moments = _many_moments(layout, filters, cov, report)
            report("Exact C^-1 and F", steps, steps)
        return filtered, moments


def _many_moments(layout: Layout, filters: Sequence[Any], cov: Array, report: Progress) -> Moments:
    """Return the statistics for several maps, from the rows of V, a multipole at a time."""
    multipoles = range(layout.lmin, layout.lmax + 1)
    rows: Iterator[tuple[Array, Array | None]]
    if layout.crossed:
        rows = _crossed_rows([f.coupling().dense() for f in filters], cov, multipoles)
    else:
        rows = ((v, None) for v in filters[0].rows(layout.mixing, multipoles))
    tally = Tally(layout)
    modes = (layout.lmax + 1) ** 2 - layout.lmin**2
    for l, (v, x) in zip(multipoles, rows, strict=True):
        band = int(layout.weights[:, l].argmax())
        weight = layout.weights[band, l]
        own = slice(l**2, (l + 1) ** 2)
        sums = coupling_sums(np.moveaxis(v, 0, -1))
        tally.add_response(band, weight * layout.to_columns(sums))
        if x is None:
            tally.add_mean(band, weight * np.einsum("macm->ac", v[..., own]) @ layout.mixing)
        else:
            tally.add_mean(band, weight * np.einsum("mabm->ab", x[..., own]))
            sums = coupling_sums(np.moveaxis(x, 0, -1))
            tally.add_covariance(band, weight * layout.to_partners(sums))
        report("Modes", own.stop - layout.lmin**2, modes)
    return tally.moments()


def _single_moments(layout: Layout, v: Coupling) -> Moments:
    """Return the statistics for one map, whose V need never be formed."""
    mean = layout.bin(spectrum_sums(v.trace(), layout.letters).T)
    response = couple(v, v, layout.letters)[..., 2:]
    binned = layout.weights @ response.reshape(*response.shape[:2], -1)
    return Moments(mean, binned.reshape(layout.size, -1))


def _crossed_rows(
    each: Sequence[Array], cov: Array, multipoles: range
) -> Iterator[tuple[Array, Array]]:
    """Yield the rows at each multipole of V and of X, given `each` map's own V.

    X is the covariance of the filtered maps: V within one map, and V_i S V_j between two.
    """
    low, fields, _, modes = each[0].shape
    size = fields * len(each)
    spans = [slice(start, start + fields) for start in range(0, size, fields)]
    for l in multipoles:
        v = np.zeros((2 * l + 1, size, size, modes))
        for span, own in zip(spans, each, strict=True):
            v[:, span, span] = own[l**2 : (l + 1) ** 2]
        sky = mix_fields(cov, v)
        x = np.empty((2 * l + 1, size, size, low))
        for span, own in zip(spans, each, strict=True):
            shared = sky[:, :, span].reshape(-1, fields * modes) @ own.reshape(low * fields, -1).T
            x[:, :, span] = shared.reshape(2 * l + 1, size, low, fields).mT
            x[:, span, span] = v[:, span, span, :low]
        yield v, x
