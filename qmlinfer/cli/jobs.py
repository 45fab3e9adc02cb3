"""How the commands that take a config begin and end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ..parallel.ranks import join_ranks
from .terminal import NOT_CONVERGED, say, terminal

if TYPE_CHECKING:
    from ..inference.fitting.result import Fit
    from ..inference.sampling.chain import Chain
    from ..pipeline.job import Job


@contextmanager
def working_on(
    config: Path, overrides: list[str] | None, output: str | None, force: bool, dry_run: bool
) -> Iterator["Job"]:
    """Yield a config's job, with its messages on the terminal. A dry run only describes it."""
    with terminal(uses_ranks=True) as bars:
        join_ranks()  # before the slow imports, as the other ranks wait for this one
        from ..pipeline.job import open_job
        from ..pipeline.outputs import DryRunOver

        with open_job(
            config, overrides or [], output=output, force=force, progress=bars, dry_run=dry_run
        ) as job:
            try:
                yield job
            except DryRunOver:
                print("\n".join(job.describe()))


def show_chain(job: "Job", best: "Fit", chain: "Chain") -> None:
    """Print the constraints, and finish."""
    from ..config.models import true_params

    print(chain.summary())
    print(f"Best fit: chi^2 = {best.chi2:.1f} for {best.dof} degrees of freedom")
    for term in best.terms if len(best.terms) > 1 else ():
        print(f"  {term.name}: chi^2 = {term.chi2:.1f} for {term.dof} numbers")
    for name, truth in true_params(job.config).items():
        if name in best.names:
            pull = (chain.mean[name] - truth) / chain.sigma[name]
            print(
                f"The sky was simulated with {name} = {truth:g}: the mean is {pull:+.1f} sigma off"
            )
    finish(job, fit=best.converged, chain=bool(chain.converged))


def finish(job: "Job", **converged: bool) -> None:
    """Say where the results are, and exit with a status of its own if any has not converged."""
    say(f"Results are in {job.outputs.root}.*")
    if failed := [name for name, done in converged.items() if not done]:
        say(f"NOT CONVERGED: the {' and the '.join(failed)}. See the warnings above.", "red")
        raise typer.Exit(NOT_CONVERGED)
