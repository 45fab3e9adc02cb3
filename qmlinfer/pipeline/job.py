"""The objects that a config describes, each built when first needed."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from .._types import Progress, Spectra, StrPath
from ..config import Config, load_config
from ..config.models import build_model, fiducial_spectra
from ..config.observations import Inputs, load_observations
from ..config.section import blaming
from ..errors import InputError, QMLWarning
from ..estimator.quadratic import Estimator
from ..inference.model import Model
from ..io.record import Record, recording
from ..parallel import Executor, executor
from .outputs import Outputs
from .settings import MAPS, MODEL, settings_of


class Job:
    """A config, with where its results go and the means to compute them."""

    def __init__(
        self, config: Config, outputs: Outputs, executor: Executor, progress: Progress | None
    ) -> None:
        self.config, self.outputs = config, outputs
        self.executor, self.progress = executor, progress
        self.warnings: list[str] = []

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
    def inputs(self) -> Inputs:
        return load_observations(self.config)

    @cached_property
    def estimator(self) -> Estimator:
        inputs = self.inputs
        assert self.config.estimator is not None  # the inputs could not be read without it
        with blaming("estimator"):
            return Estimator(
                inputs.observation,
                cross=inputs.cross,
                seed=self.config.seed,
                checkpoint=self.outputs.path(".probes"),
                executor=self.executor,
                progress=self.progress,
                **self.config.estimator.options(),
            )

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
        return self.inputs.hashes | self._fiducial_file[1].hashes()

    def describe(self) -> list[str]:
        """Return how the config is understood and what it would cost, having computed nothing."""
        estimator, names = self.estimator, self.config.params and self.model.names
        return [
            *self.notes,
            f"multipoles: {estimator.lmin}..{estimator.lmax}, modelled to {estimator.lmax_signal}",
            f"each compression: {estimator.plan}",
            f"free parameters: {', '.join(names) or 'none'}",
            f"output: {self.outputs.root}.*",
        ]

    def map_settings(self, *keys: str) -> dict[str, Any]:
        """Return what a compression at the first fiducial depends on, and these `keys`."""
        theory = self.config.fiducial is None or any(c.simulate for c in self.config.data)
        self.outputs.protect(self.hashes)
        return settings_of(self.config, *MAPS, *MODEL * theory, *keys, hashes=self.hashes)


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
    settings = load_config(config, overrides)
    if output is not None:
        settings = settings.model_copy(update={"output": str(output)})
    with executor(settings.workers) as pool:
        outputs = Outputs(settings.output, force=force, dry_run=dry_run)
        outputs.protect([config])
        job = Job(settings, outputs, pool, progress)
        with outputs.opened(), _noting_warnings(job.warnings):
            yield job


@contextmanager
def _noting_warnings(noted: list[str]) -> Iterator[None]:
    """Keep each `QMLWarning` for the report, and show it the first time only."""
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in noted:
            show(message, category, *place, **more)
            if issubclass(category, QMLWarning):
                noted.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield
