"""The solves that apply V and X to one probe.

V z takes one solve for each field. X z takes more: one for each other map that is weighted
apart, and one for any part of C that C^-1 does not know of.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._types import Array
from ....sky.modes import cross_power, mix_fields, per_mode, sum_over_m
from ..base import coupling_sums
from .coarse import probed_coarsely
from .probes import Probe, Prober, overlaps
from .solver import Iterate, Judge, Start, resized

# A change of this share in F counts as one sigma, when a solve is judged.
_FISHER_SIGMA = 0.15
# Under a taper the leak from above C^-1 has no bound. No judge sees the response to that sky,
# which is as good as the rest of F once the solve is this much stricter.
_TAPERED = 8


class _Image(NamedTuple):
    """The first solve for one field of a probe.

    Attributes
    ----------
    solver
        Which solver the field belongs to.
    v
        V z, shape (fields, modes to lmax_signal).
    change
        How the amplitudes differ from those of a full sky. Its product with the residual of any
        solve is the error, to first order, of that solve's overlap with this field of z.
    residual, unknown
        This solve's residual, and the map that holds what C^-1 does not know of C.
    """

    solver: int
    v: Array
    change: Array
    residual: Array
    unknown: dict[str, Array]


class Probing:
    """One probe. With the arrays that it gave at an `earlier` fiducial, it starts from those."""

    def __init__(
        self, prober: Prober, offset: int, round_: int, earlier: dict[str, Array] | None
    ) -> None:
        self._prober = prober
        self._layout = prober.layout
        self._multipoles = prober.multipoles(offset)
        self._z = prober.draw(offset, round_)
        self._earlier = earlier or {}
        self._starts: list[Start] = []
        self._errors: list[float] = []
        self._iterations = 0

    def run(self) -> dict[str, Array]:
        """Return the arrays of its `Probe`, and those for the next fiducial."""
        prober = self._prober
        layout = self._layout
        first = [self._apply_v(field) for field in range(layout.mixing.shape[1])]
        found = [self._apply_x(image, first) for image in first]
        x = np.array([image for image, _ in found])
        unfinished = np.stack([errors for _, errors in found], axis=1)

        v = np.array([image.v for image in first])
        response = coupling_sums(v[..., None])
        sums = coupling_sums(x[..., None])
        if prober.coarse is not None:
            self._take_off_coarse(prober.coarse, x, response, sums)

        modes = np.flatnonzero(self._z)
        controls = self._earlier.get("controls")
        if controls is None:
            controls = prober.footprint.images(self._z)[:, modes]
        a, b = np.triu_indices(len(x))
        probed = x[..., modes]
        images = np.concatenate([(probed[a, b] + probed[b, a]) / 2, controls])

        unwhiten = prober.unwhitener[:, None, None]
        probe = Probe(
            *overlaps(self._z[modes], images, self._multipoles),
            unfinished=(unfinished + unfinished.mT) / 2,
            response=layout.to_columns(response),
            covariance=layout.to_partners(unwhiten @ sums @ unwhiten.mT),
            power=np.einsum("labab->lab", sums),
            leak=np.max([self._leak(field, image) for field, image in enumerate(first)]),
            error=np.max(self._errors),
            iterations=np.array(self._iterations),
        )
        most = max(len(start.filtered) for start in self._starts)
        starts = [np.pad(s.filtered, ((0, most - len(s.filtered)), (0, 0))) for s in self._starts]
        enough = np.array([start.enough for start in self._starts])
        return probe._asdict() | {
            "starts": np.array(starts),
            "enough": enough,
            "controls": controls,
        }

    def _apply_v(self, field: int) -> _Image:
        prober = self._prober
        layout = self._layout
        index = field // len(layout.letters) if layout.crossed else 0
        solver = prober.solvers[index]
        system = solver.system
        span = prober.spans[index]
        amplitude = layout.mixing[span] @ prober.whitener[..., field].T
        seen = per_mode(amplitude * system.transfer[: layout.lmax + 1].T) * self._z
        outputs = system.as_outputs(resized(seen, (system.lmax + 1) ** 2))
        simple = solver.full_sky_answer(outputs)
        judge = partial(self._judge_v, index, field, simple)
        strictness = _TAPERED if any(channel.is_tapered for channel in system.channels) else 1
        found = self._solve(
            index, judge, strictness, outputs=outputs, order=1 if layout.crossed else 2
        )

        rest = outputs - system.signal(found.amplitudes)
        filtered, unknown = system.beyond(rest, found.filtered)
        v = np.zeros((len(layout.mixing), filtered.shape[1]))
        v[span] = filtered[system.sky] * per_mode(system.transfer.T)
        return _Image(index, v, found.amplitudes - simple, found.residual, unknown)

    def _apply_x(self, image: _Image, first: list[_Image]) -> tuple[Array, Array]:
        """Return X z for one field, and the error that unfinished solves leave in its overlaps."""
        prober = self._prober
        x = self._whitened(image.v[:, : len(self._z)])
        errors = self._overlap_errors(image.solver, image.residual, first)
        own = prober.spans[image.solver]
        for index, (solver, span) in enumerate(zip(prober.solvers, prober.spans, strict=True)):
            target: dict[str, Any] = image.unknown
            if index != image.solver:
                shared = solver.system.transfer[:, :, None] * prober.cov[:, span, own]
                target = {"outputs": solver.system.as_outputs(mix_fields(shared, image.v[own]))}
            if target:
                judge = partial(self._judge_x, index, first)
                found = self._solve(index, judge, order=2, guarded=False, **target)
                x += self._fields(index, found)
                errors += self._overlap_errors(index, found.residual, first)
        return x, errors

    def _take_off_coarse(self, coupling: Array, x: Array, response: Array, sums: Array) -> None:
        """Take the errors of this probe in the coarse V off X z and the sums, in place."""
        z = self._z
        if not z[: len(coupling)].any():
            return
        together, alone = probed_coarsely(coupling, self._prober.whitener, z)
        error = coupling_sums(together) - coupling_sums(alone)
        response[: len(error)] -= error
        whitener = self._prober.whitener[: len(error)]
        sums[: len(error)] -= whitener.mT[:, None, None] @ error @ whitener[:, None, None]

        modes = np.flatnonzero(z[: alone.shape[2]])
        off_diagonal = together[..., 0]
        off_diagonal[..., modes] -= alone[..., modes, np.arange(len(modes))] * z[modes]
        x[..., : alone.shape[2]] -= mix_fields(whitener.mT, off_diagonal)

    def _leak(self, field: int, image: _Image) -> float:
        system = self._prober.solvers[image.solver].system
        known = self._whitened(image.v[:, : len(self._z)])[field] @ self._z
        high = slice(system.lmax + 1, None)
        if not known or system.lmax == self._layout.lmax_signal:
            return 0.0
        return float(np.vdot(self._prober.cov[high], cross_power(image.v, image.v)[high]) / known)

    def _solve(self, index: int, judge: Judge, strictness: float = 1, **options: Any) -> Iterate:
        prober = self._prober
        solver = prober.solvers[index]
        count = len(self._starts)
        if count < len(self._earlier.get("enough", ())):
            filtered = self._earlier["starts"][count, : len(solver.system.typical)]
            options["start"] = Start(filtered, self._earlier["enough"][count])
        solution = solver.solve(judge, prober.tolerance / strictness, **options)
        self._starts.append(Start(solution.found.filtered.astype(np.float32), solution.enough))
        self._errors.append(solution.error)
        self._iterations += solution.iterations
        return solution.found

    def _overlap_errors(self, index: int, residual: Array, first: list[_Image]) -> Array:
        """Return the error of one solve in the overlap with each field of z; shape (l, fields)."""
        errors = np.zeros((self._prober.per_sigma.shape[1], len(first)))
        for field, image in enumerate(first):
            if image.solver == index:
                errors[:, field] = _dot_by_l(image.change, residual)
        return errors

    def _whitened(self, sky: Array, span: slice = slice(None)) -> Array:
        return mix_fields((self._layout.mixing[span] @ self._prober.whitener).mT, sky)

    def _fields(self, index: int, found: Iterate) -> Array:
        """Return the whitened fields of the rows, from one solver's iterate."""
        system = self._prober.solvers[index].system
        mixing = self._layout.mixing[self._prober.spans[index]] @ self._prober.whitener
        mixing *= system.transfer[: len(mixing), :, None]
        return mix_fields(mixing.mT, found.filtered[system.sky, : len(self._z)])

    def _judge_v(self, index: int, field: int, simple: Array, found: Iterate) -> Array:
        image = self._fields(index, found)
        per_sigma = self._prober.per_sigma
        of_rows = per_sigma[:, : self._layout.lmax + 1]
        trace = of_rows @ sum_over_m(self._z * image[field])
        trace -= per_sigma @ _dot_by_l(found.amplitudes - simple, found.residual)
        power = of_rows @ _dot_by_l(image, image)
        if not self._layout.crossed:  # it is then F, not the mean of y, and need not be as exact
            power *= np.minimum(2 * of_rows.max(axis=1) / self._prober.period / _FISHER_SIGMA, 1)
        return np.concatenate([trace, power])

    def _judge_x(self, index: int, first: list[_Image], found: Iterate) -> Array:
        per_sigma = self._prober.per_sigma
        traces = sum_over_m(self._z * self._fields(index, found)).T
        errors = self._overlap_errors(index, found.residual, first)
        return per_sigma[:, : len(traces)] @ traces - per_sigma @ errors


def _dot_by_l(left: Array, right: Array) -> Array:
    return sum_over_m(np.einsum("fi,fi->i", left, right))
