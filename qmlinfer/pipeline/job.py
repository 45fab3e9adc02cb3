"""The objects that a config describes, each built when first needed."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

from .._types import Progress, Spectra, StrPath
from ..config import Config, load_config
from ..config.models import build_model, fiducial_spectra
from ..config.observations import Experiment, Inputs, read_experiment
from ..config.section import blaming
from ..errors import InputError, QMLWarning
from ..estimator.quadratic import Estimator
from ..estimator.result import Compression
from ..inference.likelihoods.base import Likelihood
from ..inference.likelihoods.exact import ExactLikelihood
from ..inference.likelihoods.kinds import compressed_likelihood
from ..inference.model import Model
from ..io.record import Record, recording
from ..parallel import Executor, executor
from ..parallel.ranks import join_ranks
from .outputs import Outputs
from .settings import MAPS, MODEL, Settings, settings_of
from .stages import STAGES


class Job:
    """A config, with where its results go and the means to compute them."""

    def __init__(
        self, config: Config, outputs: Outputs, executor: Executor, progress: Progress | None
    ) -> None:
        self.config = config
        self.outputs = outputs
        self.executor = executor
        self.progress = progress
        self.warnings: list[str] = []
        self.saved: dict[str, Any] = {}  # by stage, the result that is in its files

    @property
    def means(self) -> dict[str, Any]:
        """The arguments that every long, random calculation takes."""
        return {"seed": self.config.seed, "executor": self.executor, "progress": self.progress}

    @cached_property
    def model(self) -> Model:
        return build_model(self.config)

    @property
    def free_model(self) -> Model:
        """The model, for a command that needs something to vary."""
        if not self.model.names:
            raise InputError(
                "params: no parameter has a prior, so there is nothing to fit. Add one, as in "
                "`logA: {prior: {min: 2.5, max: 3.5}}`."
            )
        return self.model

    @cached_property
    def experiment(self) -> Experiment:
        return read_experiment(self.config)

    @cached_property
    def inputs(self) -> Inputs:
        return self.experiment.inputs()

    @cached_property
    def estimator(self) -> Estimator:
        if self.experiment.is_slow:  # refuse an impossible plan before the maps are made
            outline = self.experiment.outline
            with _silently():
                self._estimator_of(outline)
        checkpoint = self.outputs.path(".probes")
        return self._estimator_of(self.inputs, checkpoint=checkpoint, **self.means)

    def _estimator_of(self, inputs: Inputs, **means: Any) -> Estimator:
        assert self.config.estimator is not None  # the inputs could not be read without it
        options = self.config.estimator.options() | self.config.weighting | means
        with blaming("estimator"):
            return Estimator(inputs.maps, cross=inputs.cross, **options)

    def likelihood(self, kind: str, compression: Compression) -> Likelihood:
        """Return a likelihood of this kind. Only the exact one reads the maps."""
        with blaming("likelihood"):
            if kind == "exact":
                return ExactLikelihood(self.estimator, compression)
            return compressed_likelihood(kind, compression)

    @property
    def fiducial(self) -> Spectra:
        """The first fiducial."""
        if self.config.fiducial is None:
            return fiducial_spectra(self.config, self.model)
        return self._fiducial_file[0]

    @cached_property
    def _fiducial_file(self) -> tuple[Spectra, Record]:
        with recording() as record:
            return {} if self.config.fiducial is None else fiducial_spectra(self.config), record

    @property
    def notes(self) -> list[str]:
        """How each input was understood."""
        default = ["fiducial: the theory at the reference values"]
        return self.inputs.notes + (self._fiducial_file[1].notes or default)

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each input file."""
        return self.experiment.hashes | self._fiducial_file[1].hashes()

    def describe(self) -> list[str]:
        """Return how the config is understood and what it would cost, having computed nothing."""
        estimator, names = self.estimator, self.config.params and self.model.names
        rows = f"{estimator.lmin}..{estimator.lmax}"
        if (count := len(estimator.layout.limits)) <= estimator.lmax - estimator.lmin:
            rows += f" in {count} bands"
        maps = self.config.names and [
            f"maps: {', '.join(self.config.names)}; {self.config.weighting['channels']}"
        ]
        return [
            *self.notes,
            *maps,
            f"multipoles: {rows}, modelled to {estimator.lmax_signal}",
            f"each compression: {estimator.plan}",
            f"free parameters: {', '.join(names) or 'none'}",
            f"output: {self.outputs.root}.*",
        ]

    def settings(self, stage: str) -> dict[str, Any]:
        """Return all that a stage depends on in the config and the input files."""
        entry = STAGES[stage]
        if not entry.maps:
            return settings_of(self.config, *entry.keys)
        uses_theory = self.config.fiducial is None or any(c.simulate for c in self.config.data)
        keys = (*MAPS, *(MODEL if uses_theory else ()), *entry.keys)
        self.outputs.protect(self.hashes)
        return settings_of(self.config, *keys, hashes=self.hashes)

    def making(self, *stages: str, flags: Settings | None = None) -> AbstractContextManager[None]:
        """Declare a command's stages, and any of its `flags` that change their results."""
        return self.outputs.making(
            **{stage: {**self.settings(stage), **(flags or {})} for stage in stages}
        )


@contextmanager
def open_job(
    config: StrPath,
    overrides: Iterable[str] = (),
    *,
    output: StrPath | None = None,
    force: bool = False,
    progress: Progress | None = None,
    dry_run: bool = False,
) -> Iterator[Job]:
    """Yield the job of a config file, with its workers started and its root held."""
    join_ranks()  # first, so that rank 0 alone reads the config and reports its mistakes
    settings = load_config(config, overrides)
    if output is not None:
        settings = settings.model_copy(update={"output": str(output)})
    with executor(settings.workers) as pool:
        outputs = Outputs(settings.output, force=force, dry_run=dry_run)
        outputs.protect([config])
        job = Job(settings, outputs, pool, progress)
        with nullcontext() if dry_run else outputs.opened(), _noting_warnings(job.warnings):
            yield job


@contextmanager
def _silently() -> Iterator[None]:
    """Drop the notes and warnings of a rehearsal, as the real thing will give them."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


@contextmanager
def _noting_warnings(noted: list[str]) -> Iterator[None]:
    """Show a warning the first time only, and keep each `QMLWarning` for the report."""
    show = warnings.showwarning
    shown: set[str] = set()

    def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, category, *place, **more)
            if issubclass(category, QMLWarning):
                noted.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield
