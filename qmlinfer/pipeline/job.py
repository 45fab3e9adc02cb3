"""The objects that a config describes, each built when first needed."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from .._types import Array, ProgressChoice, Spectra, StrPath
from ..config import Config, load_config
from ..config.models import build_model, fiducial_spectra, has_sky_model, spectra_in
from ..config.observations import Experiment, Inputs, read_experiment
from ..config.section import blaming
from ..config.simulations import lazy_simulations, simulation_files
from ..config.terms import Others, key_of, read_others
from ..errors import InputError, QMLWarning
from ..estimator.quadratic import Estimator
from ..estimator.result import Compression
from ..estimator.simulations import SimulatedEstimator
from ..inference.fitting.fiducials import FEW_MAPS, sums_of
from ..inference.joint import skies_of
from ..inference.model import Model
from ..inference.terms import Term, as_terms
from ..io.record import Record, note, recording
from ..parallel import Executor, executor
from ..parallel.ranks import join_ranks
from ..sky.spectra import maps_of
from .outputs import Outputs
from .settings import MAPS, MODEL, Settings, settings_of
from .stages import STAGES


class Job:
    """A config, with where its results go and the means to compute them."""

    def __init__(
        self, config: Config, outputs: Outputs, executor: Executor, progress: ProgressChoice
    ) -> None:
        self.config = config
        self.outputs = outputs
        self.executor = executor
        self.progress = progress
        self.warnings: list[str] = []
        self.saved: dict[str, Any] = {}  # by stage, the result that is in its files

    @property
    def means(self) -> dict[str, Any]:
        """The `seed`, `executor` and `progress` that every long, random calculation takes."""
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
        """The estimator, with any simulations of the maps."""
        files, spectra, _ = self._simulations
        if not files:
            return self.plain_estimator
        return SimulatedEstimator(
            self.plain_estimator,
            lazy_simulations(self.experiment, files),
            spectra=spectra,
            use=self.config.simulations.use,
            checkpoint=self.outputs.path(".simulations"),
            **self.means,
        )

    @cached_property
    def plain_estimator(self) -> Estimator:
        """The estimator that knows only the model of the noise."""
        if self.experiment.is_slow:  # refuse an impossible plan before the maps are made
            outline = self.experiment.outline
            with _silently():
                self._estimator_of(outline)
        checkpoint = self.outputs.path(".probes")
        return self._estimator_of(self.inputs, checkpoint=checkpoint, **self.means)

    def _estimator_of(self, inputs: Inputs, **means: Any) -> Estimator:
        assert self.config.estimator is not None  # the inputs could not be read without it
        options = self.config.estimator.options() | self.config.weighting | means
        sums = self.directions
        with blaming("estimator"):
            estimator = Estimator(inputs.maps, cross=inputs.cross, directions=sums, **options)
        if sums is not None:
            # They were for its plan. Each round of a fit finds its own, at its own fiducial.
            layout = estimator.layout
            estimator.layout = replace(layout, names=layout.sky.spectra, directions=None)
        return estimator

    @cached_property
    def directions(self) -> Array | None:
        """The few sums of many maps that the first compression keeps, if it keeps any."""
        config = self.config
        chosen = [name for each in config.likelihoods if each.is_own for name in each.spectra or ()]
        if len(config.names) <= FEW_MAPS or config.channels != "joint" or any(map(maps_of, chosen)):
            return None
        with blaming("params"):
            return sums_of(self.experiment.as_read.maps, self.model, None)

    @cached_property
    def _simulations(self) -> tuple[list[list[Path]], Spectra | None, Record]:
        """Each channel's files, and the spectra of their sky if they hold one."""
        if not any(channel.simulations for channel in self.config.data):
            return [], None, Record()
        files = simulation_files(self.experiment)
        section = self.config.simulations.spectra
        with recording() as record, blaming("simulations.spectra"):
            spectra = spectra_in(section, self.config) if section else None
            for paths in files:
                held = "sky and noise" if section else "noise alone"
                note("simulations", f"{len(paths)} of {held}", f"{paths[0]} to {paths[-1].name}")
                record.files += paths
        return files, spectra and self._seen(spectra), record

    @cached_property
    def others(self) -> Others:
        return read_others(self.config)

    def terms(
        self, compression: Compression | None = None, *, reweighted: bool = False
    ) -> list[Term]:
        """Return the likelihoods, with those of the config's own maps on their `compression`.

        Without one they are on the estimator. Of the others, only the exact one reads the maps.
        """
        terms = dict(self.others.terms)
        for number, entry in enumerate(self.config.likelihoods):
            if not entry.is_own:
                continue
            options = {"kind": entry.kind, "name": entry.name, **entry.selection}
            if reweighted and entry.reweight:
                # Alone, it is a stepping stone to the exact likelihood of the whole map.
                options = ({} if self.config.lone_likelihood else options) | {"kind": "exact"}
            with blaming(key_of(self.config, number)):
                if compression is None or options["kind"] == "exact":
                    terms[number] = Term(self.estimator, compression=compression, **options)
                else:
                    terms[number] = Term(compression, **options)
        return as_terms([terms[number] for number in sorted(terms)])

    def terms_to_fit(self, compression: Compression | None = None) -> list[Term]:
        """Return the `terms`, but a lone one as its chi-squared, whose fit serves any kind."""
        if entry := self.config.lone_likelihood:
            return [Term(compression or self.estimator, **entry.selection)]
        return self.terms(compression)

    def check_sky_model(self) -> None:
        """Refuse foregrounds, or parameters of an instrument, that no map has."""
        if has_sky_model(self.config):
            terms = self.terms_to_fit()
            with blaming("params"):
                skies_of(terms, self.model)

    @property
    def fiducial(self) -> Spectra:
        """The first fiducial."""
        if self.config.fiducial is None:
            return self._seen(fiducial_spectra(self.config, self.model))
        return self._seen(self._fiducial_file[0])

    def _seen(self, cmb: Spectra) -> Spectra:
        """Return the maps' spectra, with the foregrounds and instrument at their reference."""
        if not has_sky_model(self.config):
            return cmb
        return self.model.seen(cmb, {}, self.experiment.as_read.maps)

    @cached_property
    def _fiducial_file(self) -> tuple[Spectra, Record]:
        with recording() as record:
            return {} if self.config.fiducial is None else fiducial_spectra(self.config), record

    @property
    def notes(self) -> list[str]:
        """How each input was understood."""
        default = ["fiducial: the theory at the reference values"]
        if not self.config.uses_maps:
            return self.others.notes
        fiducial = self._fiducial_file[1].notes or default
        return self.inputs.notes + self._simulations[2].notes + fiducial + self.others.notes

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each file behind the compression."""
        records = self._fiducial_file[1], self._simulations[2]
        return self.experiment.hashes | records[0].hashes() | records[1].hashes()

    def describe(self) -> list[str]:
        """Return how the config is understood and what it would cost, having computed nothing."""
        config = self.config
        plan = self._describe_compression() if config.uses_maps else []  # it may refuse at once
        lines = [*self.notes, *plan]
        if config.foregrounds:
            lines.append(f"foregrounds: {', '.join(config.foregrounds)}")
        if not config.lone_likelihood:
            lines.append(f"likelihoods: {', '.join(str(term.name) for term in self.terms())}")
        names = config.params and self.model.names
        lines.append(f"free parameters: {', '.join(names) or 'none'}")
        return [*lines, f"output: {self.outputs.root}.*"]

    def _describe_compression(self) -> list[str]:
        estimator = self.estimator
        rows = f"{estimator.lmin}..{estimator.lmax}"
        if (count := len(estimator.layout.limits)) <= estimator.lmax - estimator.lmin:
            rows += f" in {count} bands"
        maps = self.config.names and [
            f"maps: {', '.join(self.config.names)}; {self.config.weighting['channels']}"
        ]
        return [
            *maps,
            f"multipoles: {rows}, modelled to {estimator.lmax_signal}",
            f"each compression: {estimator.plan}",
        ]

    def settings(self, stage: str) -> dict[str, Any]:
        """Return all that a stage depends on in the config and the input files."""
        entry = STAGES[stage]
        keys = entry.keys
        hashes = self.others.hashes if "likelihoods" in keys else {}
        if entry.maps and self.config.uses_maps:
            simulates = any(channel.simulate for channel in self.config.data)
            uses_model = self.config.fiducial is None or simulates or has_sky_model(self.config)
            keys = (*MAPS, *(MODEL if uses_model else ()), *keys)
            hashes = self.hashes | hashes
        self.outputs.protect(hashes)
        return settings_of(self.config, *keys, hashes=hashes)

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
    progress: ProgressChoice = None,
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
