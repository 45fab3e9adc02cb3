"""Monte Carlo calibration: simulate many skies, and see how their posteriors hold the truth."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..._types import Array, Progress, ProgressChoice, Spectra, StrPath
from ...errors import ConvergenceError, InputError, warn
from ...estimator.quadratic import Estimator
from ...estimator.result import Compression
from ...estimator.simulations import SimulatedEstimator
from ...parallel import Executor
from ...progress import quiet, reported
from ...resources import require_memory
from ...sky.spectra import stack_spectra
from ...storage import fingerprint
from ...theory.surrogate import WORTH_A_SURROGATE
from ..fitting.fiducials import directions_for
from ..fitting.forecasts import forecast
from ..joint import skies_of
from ..ledger import Ledger
from ..likelihoods.exact import exact_values, require_exact
from ..likelihoods.kinds import KINDS, compressed_likelihood
from ..model import Model
from ..sampling.chain import Chain
from ..terms import as_terms
from .coverage import LEVELS, Calibration, Estimates
from .importance import SharedPoints
from .skies import Skies
from .stand_in import StandIn

_EFFECTIVE = 200  # points behind every posterior; the typical one has several times more
_EXTENSIONS = 3  # of the surrogate; each repeats the posteriors
_CHUNK = 64


@reported
def calibrate(
    estimator: Estimator,
    model: Model,
    *,
    seed: int,
    likelihoods: str | Sequence[str] = "chi2",
    skies: int = 500,
    truth: Mapping[str, float] | None = None,
    fiducial: str = "iterated",
    select: Mapping[str, Any] | None = None,
    surrogate: bool | None = None,
    max_points: int = 16384,
    checkpoint: StrPath | None = None,
    executor: Executor | None = None,
    progress: ProgressChoice = None,
) -> Calibration:
    """Measure each parameter's bias, scatter and coverage on simulated skies.

    The skies are Gaussian, with the mask, beam and noise of the estimator's observation, and no
    power above `lmax_signal`. Their posteriors are integrated on one shared set of points, so
    each point costs one call of the theory and, for the exact likelihood, one factorisation.
    Means, errors and intervals are those that a `Chain` would quote.

    Parameters
    ----------
    estimator, model
        The experiment, whose own map plays no part, and the theory with its priors.
    seed
        The same seed gives the same skies and result, whatever the executor.
    likelihoods
        One or more of "chi2", "hamimeche_lewis" and "exact", all on the same skies.
    skies, truth
        How many skies, and their parameters, if not the model's reference values.
    fiducial
        "iterated": `fit` recompresses each sky until its own best fit is its fiducial. "truth":
        all skies are compressed once, at the true spectra. That is far cheaper, but flatters the
        chi-squared, as no real run knows them.
    select
        The rows to use, as arguments of `Compression.select`. The exact likelihood uses all.
    surrogate
        Whether a checked polynomial stands in for the theory; by default, if the theory is slow.
    max_points
        Points are added until each posterior has 200 effective ones; a warning says if so many
        are not enough.
    checkpoint
        A folder that keeps finished work, so that the same call does only what remains. Each
        sky's iterated compression then lies there, and not in memory.
    executor, progress
        Shares out skies and points; is False for no bar, or ``progress(label, done, total)``.
    """
    kinds = list(dict.fromkeys([likelihoods] if isinstance(likelihoods, str) else likelihoods))
    _check(estimator, kinds, fiducial, seed=seed, skies=skies, max_points=max_points)
    iterated = fiducial == "iterated" and kinds != ["exact"]
    terms = as_terms(estimator, select)
    skies_of(terms, model)
    _require_memory(estimator, kinds, skies, max_points, held=iterated and checkpoint is None)
    rng = np.random.default_rng(seed)
    centre = model.vector(truth)
    truth = model.params(centre)
    doubts = list[str]()
    spectra = model.spectra(truth, estimator.lmax_signal, maps=estimator)
    source = Skies(estimator, spectra, int(seed), directions_for(estimator, model, truth, terms))

    first, *later = source.batches(skies)
    whole, *others = source.at_truth(first)
    chosen = whole.select(**select) if select else whole
    options = {"seed": seed, "skies": skies, "likelihoods": kinds, "fiducial": fiducial}
    options |= {"truth": truth, "surrogate": surrogate, "max_points": max_points}
    identity = model.identity(estimator.lmax_signal) if checkpoint else {}
    identity["experiment"] = fingerprint(chosen.rows, f"{np.abs(chosen.y).sum():.6g}")
    ledger = Ledger(checkpoint, "calibration", identity | options)
    work = _Work(executor or Executor(), progress or quiet, ledger)
    # The iterative engine shares out its own work.
    sharing = Executor() if estimator.plan.engine == "iterative" else work.executor
    batches = chain(
        [[each.y for each in (whole, *others)]], ledger.map("y", source.y_at_truth, later, sharing)
    )
    ys = list(work.count("Simulating skies", chain.from_iterable(batches), skies))
    for kind in set(kinds) - {"exact"}:
        compressed_likelihood(kind, chosen)  # refuses a bad selection before the work
    covariance = _typical_covariance(chosen, model, truth, work.executor)
    stand_in = None
    wanted = model.theory.seconds > WORTH_A_SURROGATE if surrogate is None else surrogate
    if wanted and model.columns:
        stand_in = StandIn(
            model, whole, centre, covariance, rng, work.executor, work.progress, ledger
        )
    quick = stand_in.model if stand_in else model

    compressions: Sequence[Compression]
    if iterated:
        task = partial(source.iterate, quick, truth, select, whole)
        fitted = ledger.map("sky", task, [*enumerate(ys)], work.executor)
        kept = []
        failures = 0
        for each in work.count("Fitting skies", fitted, skies):
            failures += not each.diagnostics["converged"]
            if checkpoint is None:
                kept.append(each)
        compressions = kept or ledger.shelf("sky", skies)
        if failures:
            doubts.append(
                f"the fit did not converge for {failures} of {skies} skies, which keep their last "
                "fiducial. Real runs may do the same: fix the parameters that are hardly measured."
            )
    else:
        rows = [whole.rows.index(row) for row in chosen.rows]
        _ = chosen.whitener  # computed now, it is shared by all the skies
        compressions = tuple(chosen.with_y(y[rows]) for y in ys)

    evaluate = partial(_log_likelihoods, kinds, source, compressions, work)
    for extensions in range(_EXTENSIONS + 1):
        shared = SharedPoints(model.log_prior, partial(evaluate, quick), centre, covariance, rng)
        shared.refine(_EFFECTIVE, max_points)
        shared.line_edges(model.bounds, max_points)
        coarse = _coarseness(shared, kinds)
        if not stand_in or stand_in.holds(shared, partial(evaluate, model)):
            break
        if extensions < _EXTENSIONS:
            stand_in.extend()
        else:
            doubts.append(
                "the surrogate of the theory is off by {error:.2g} sigma rms where the posteriors "
                "lie, and {far_error:.2g} in their far tails. Narrow the priors, or use "
                "surrogate=False.".format(**stand_in.record)
            )
    doubts += coarse
    settings = {"seed": int(seed), "fiducial": fiducial, "points": len(shared.points)}
    if stand_in:
        settings["surrogate"] = stand_in.record
    for doubt in doubts:
        warn(doubt)
    return Calibration(
        truth=truth,
        labels={name: model.label(name) for name in model.names},
        estimates=dict(zip(kinds, _estimates(shared, model, len(kinds)), strict=True)),
        settings=settings,
        warnings=[*whole.warnings, *doubts],
    )


@dataclass(frozen=True)
class _Work:
    executor: Executor
    progress: Progress
    ledger: Ledger

    def map(self, label: str, function: Any, items: Sequence[Any]) -> list[Any]:
        return list(self.count(label, self.executor.map(function, items), len(items)))

    def count(self, label: str, results: Iterable[Any], total: int) -> Iterator[Any]:
        self.progress(label, 0, total)
        for done, result in enumerate(results, 1):
            self.progress(label, done, total)
            yield result


def _check(estimator: Estimator, kinds: list[str], fiducial: str, **counts: int) -> None:
    if not isinstance(estimator, Estimator):
        raise InputError(
            f"calibrate needs an Estimator, to simulate its maps, not a {type(estimator).__name__}."
        )
    if isinstance(estimator, SimulatedEstimator):
        raise InputError(
            "calibration draws its noise from the model, and so cannot test simulations. Give it "
            "the plain Estimator."
        )
    if not kinds or set(kinds) - set(KINDS):
        raise InputError(f"likelihoods is {kinds}: choose one or more of {', '.join(KINDS)}.")
    if "exact" in kinds:
        require_exact(estimator)
    if fiducial not in ("iterated", "truth"):
        raise InputError(f"fiducial must be 'iterated' or 'truth', not {fiducial!r}.")
    if fiducial == "iterated" and estimator.plan.engine == "iterative":
        raise InputError(
            "with the iterative engine, a new fiducial for every sky costs too much. Use "
            "fiducial 'truth', which loses little where many modes are measured."
        )
    for name, least in {"seed": 0, "skies": 10, "max_points": 2048}.items():
        if not isinstance(counts[name], int | np.integer) or counts[name] < least:
            raise InputError(
                f"{name} must be a whole number from {least} up, not {counts[name]!r}."
            )


def _require_memory(
    estimator: Estimator, kinds: list[str], skies: int, max_points: int, *, held: bool
) -> None:
    weights = 32 * len(kinds) * skies * max_points
    maps = 4 * skies * sum(obs.maps.nbytes for obs in estimator.maps.all) * ("exact" in kinds)
    rows = estimator.layout.size
    columns = len(estimator.layout.sky.spectra) * estimator.lmax_signal
    matrices = 16 * rows * (rows + columns) * (skies if held else 1)
    require_memory(
        weights + maps + matrices,
        f"calibrating {skies} skies",
        "Use fewer skies or max_points, or give a checkpoint.",
    )


def _typical_covariance(
    compression: Compression, model: Model, truth: Mapping[str, float], executor: Executor
) -> Array:
    """Return the Fisher covariance, no wider than the priors."""
    scale = np.outer(model.widths, model.widths)
    fisher = forecast(compression, model, at=truth, executor=executor).fisher
    return np.linalg.inv(fisher * scale + np.eye(len(scale))) * scale


def _log_likelihoods(
    kinds: list[str],
    source: Skies,
    compressions: Sequence[Compression],
    work: _Work,
    model: Model,
    points: Array,
) -> Array:
    """Return ln L with shape (kinds * skies, points)."""
    lmax = source.estimator.lmax_signal
    sky = model.sky(source.estimator)

    def block_of(some: Array) -> Array:
        cmb, _, valid = model.predict(some, lmax, work.executor)
        values = np.full((len(kinds), len(compressions), len(some)), -np.inf)
        if not valid.any():
            return values
        params = model.by_name(some[valid])
        cmb = {name: cl[valid] for name, cl in cmb.items()}
        spectra = sky(cmb, {name: params[name] for name in model.sky_names}, lmax)
        for kind, block in zip(kinds, values, strict=True):
            label = f"Posteriors ({kind})"
            if kind != "exact":
                task = partial(_one_sky, kind, compressions, spectra)
                block[:, valid] = work.map(label, task, range(len(compressions)))
            else:
                stacked = stack_spectra(spectra, source.estimator.layout.sky.spectra, lmax)
                chunks = np.array_split(stacked, -(-len(stacked) // _CHUNK))
                maps = source.maps(range(len(compressions)))
                exact = partial(exact_values, source.estimator, maps)
                block[:, valid] = np.vstack(work.map(label, exact, chunks)).T
        return np.where(np.isfinite(values), values, -np.inf)

    # A surrogate that has been extended gives other values at the same points.
    key = fingerprint(points, getattr(model.theory, "nodes", None))[:16]
    return work.ledger.kept(f"posteriors-{key}", lambda: block_of(points)).reshape(-1, len(points))


def _one_sky(kind: str, compressions: Sequence[Compression], spectra: Spectra, index: int) -> Array:
    return compressed_likelihood(kind, compressions[index])(spectra)


def _coarseness(shared: SharedPoints, kinds: list[str]) -> list[str]:
    doubts = []
    for kind, sizes in zip(kinds, shared.effective_sizes.reshape(len(kinds), -1), strict=True):
        if not sizes.all():
            raise ConvergenceError(
                f"the {kind} likelihood of sky {sizes.argmin()} is zero at all "
                f"{len(shared.points)} points. Keep the priors to where the theory is defined."
            )
        if poor := np.sum(sizes < _EFFECTIVE / 2):
            doubts.append(
                f"the {kind} posteriors of {poor} of {len(sizes)} skies are too coarse, with down "
                f"to {sizes.min():.0f} effective points of {len(shared.points)}. Raise max_points, "
                "or free fewer parameters."
            )
    return doubts


def _estimates(shared: SharedPoints, model: Model, kinds: int) -> list[Estimates]:
    """Return what each posterior would quote as a chain; an open side ends at the prior's edge."""
    blank = np.zeros(len(shared.points))
    quotes = []
    fixed: dict[str, Any] = {"names": model.names, "labels": model.names, "ranges": model.ranges}
    for weights in shared.weights:
        samples = Chain(
            samples=shared.points, weights=weights, log_posterior=blank, ensemble=blank, **fixed
        )
        ends = np.array(
            [[samples.interval(n, level) for n in model.names] for level in LEVELS], float
        )
        ends = np.where(np.isnan(ends), model.bounds.T, ends)
        quotes.append(([*samples.mean.values()], [*samples.sigma.values()], ends))
    columns = [*map(np.array, zip(*quotes, strict=True)), shared.effective_sizes]
    return [Estimates(*parts) for parts in zip(*(np.split(c, kinds) for c in columns), strict=True)]
