"""What is saved, used again, replaced and resumed.

There is one rule. A stage's files stand for as long as what they were made from is the same: its
settings, and the stages that it rests on. While they stand they are read back, not made again, so
running a command again resumes it. Once they do not, they go with all that rests on them: only
with --force, and only when the first new file is ready.

To add a stage, give it an entry in `STAGES`, put `@stage(name)` on the function that computes it,
and name it in the `job.making(...)` of each command that calls that function.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ..estimator.result import Compression, digest_of
from ..inference.fitting.result import Fit
from . import products
from .settings import MODEL

if TYPE_CHECKING:
    from .job import Job

logger = logging.getLogger(__name__)

Compute = TypeVar("Compute", bound=Callable[..., Any])


@dataclass(frozen=True)
class Stage:
    """A step whose result is kept in files named ROOT + an ending.

    Attributes
    ----------
    endings
        A regular expression for the endings of all its files.
    keys, maps
        The keys of the config that it depends on; and whether on the maps and estimator too.
    rests_on
        The stages that it is made from.
    remakes
        The one of those that it makes again as it goes. The two stand and fall together.
    disposable
        It only shows other results, and so is replaced without --force.
    done
        The endings that show it to be complete. With none, it is always made again.
    write, read
        Save its result, and get that back (or None, to go on with it). A result with no `read`
        is computed again, but not written.
    """

    endings: str
    keys: tuple[str, ...] = ()
    maps: bool = False
    rests_on: tuple[str, ...] = ()
    remakes: str | None = None
    disposable: bool = False
    done: tuple[str, ...] = ()
    write: Callable[["Job", Any], None] | None = None
    read: Callable[["Job"], Any] | None = None


_PICTURE = r"\.(png|pdf|svg|eps|jpg)"
_ROWS = ("likelihood.spectra", "likelihood.lmin", "likelihood.lmax")
_POSTERIOR = (*MODEL, "likelihood", "likelihoods")
_CHAIN = r"paramnames|ranges|chain\.json|checkpoint\.h5|constraints\.txt"

STAGES = {
    "compression": Stage(
        r"\.qml\.h5",
        maps=True,
        done=(".qml.h5",),
        write=products.write_compression,
        read=products.read_compression,
    ),
    "bandpowers": Stage(
        rf"\.bandpowers(\.\w+)?\.txt|\.sacc\.fits|\.spectrum{_PICTURE}",
        keys=("bandpowers",),
        rests_on=("compression",),
        done=(".bandpowers.txt",),
        write=products.write_band_powers,
    ),
    "fit": Stage(
        r"\.fit\.json",
        keys=(*MODEL, "fit", "likelihoods", *_ROWS),
        rests_on=("compression",),
        remakes="compression",
        done=(".fit.json",),
        write=products.write_fit,
        read=products.read_fit,
    ),
    "separation": Stage(
        r"\.cmb\.bandpowers(\.\w+)?\.txt|\.nulls\.txt|\.cleaned\.(fits|txt)",
        keys=("bandpowers",),
        rests_on=("fit",),
        disposable=True,
        write=products.write_separation,
    ),
    "filtered": Stage(r"\.filtered(_noise)?(\.\w+)?\.(fits|txt|png)", maps=True, rests_on=("fit",)),
    "chain": Stage(
        rf"_\d+\.txt|\.({_CHAIN})|\.triangle{_PICTURE}",
        keys=(*_POSTERIOR, "sampler", "seed"),
        rests_on=("fit",),
        done=("_1.txt", ".constraints.txt"),
        write=products.write_chain,
        read=products.read_chain,
    ),
    "report": Stage(
        rf"\.report\.html|\.config\.yaml|\.(cmb|pairs_\w\w){_PICTURE}",
        rests_on=("chain",),
        disposable=True,
        done=(".report.html", ".spectrum.png", ".triangle.png"),
        write=products.write_report,
    ),
    "forecast": Stage(
        r"\.forecast\.(json|png)",
        keys=_POSTERIOR,
        maps=True,
        write=products.write_forecast,
    ),
    "calibration": Stage(
        r"\.calibration\.(json|png)",
        keys=_POSTERIOR,
        maps=True,
        write=products.write_calibration,
    ),
    "skies": Stage(r"\.sky_\d+([ab]|\.\w+)?\.(fits|txt)", maps=True),
}


def resting_on(name: str) -> list[str]:
    """Return the stages that rest on this one, directly or not. `STAGES` has them in order."""
    found = [name]
    for later, entry in STAGES.items():
        if set(entry.rests_on) & set(found):
            found.append(later)
    return found[1:]


def stage(name: str) -> Callable[[Compute], Compute]:
    """Make ``compute(job, *inputs)`` give the saved result if that stands, and else save its own.

    The stage is tied to the compressions among its inputs.
    """

    def decorate(compute: Compute) -> Compute:
        @wraps(compute)
        def kept(job: "Job", *inputs: Any) -> Any:
            if sources := [each for each in inputs if isinstance(each, Compression)]:
                job.outputs.require_source(name, digest_of(*sources))
            if _is_done(job, name) and STAGES[name].read is None:
                return compute(job, *inputs)
            if (result := read(job, name)) is not None:
                logger.info("Using the %s in %s", name, job.outputs.path(STAGES[name].done[0]))
                return result
            result = compute(job, *inputs)
            save(job, name, result)
            return result

        return cast(Compute, kept)

    return decorate


def read(job: "Job", name: str) -> Any:
    """Return a stage's saved result, or None if there is none that stands."""
    reader = STAGES[name].read
    if reader is None or not _is_done(job, name):
        return None
    job.saved[name] = reader(job)
    if isinstance(job.saved[name], Compression):  # another may have been copied over it
        job.outputs.require_source(name, digest_of(job.saved[name]))
    if not _is_done(job, name):
        del job.saved[name]
    return job.saved.get(name)


def save(job: "Job", name: str, result: Any) -> None:
    """Write a stage's result, and remove what rested on the one before."""
    writer = STAGES[name].write
    assert writer is not None
    # A compression is its own source. After a kill, its file may be this one or the one before.
    either = [each for each in (result, job.saved.get(name)) if isinstance(each, Compression)]
    job.outputs.renew(name, *map(digest_of, either))
    writer(job, result)
    job.saved[name] = result


def save_round(job: "Job", latest: Fit) -> None:
    """Save a round of the fit, with its compression if that is new."""
    if latest.compressions and latest.unselected is not job.saved["compression"]:
        save(job, "compression", latest.unselected)
    save(job, "fit", latest)


def _is_done(job: "Job", name: str) -> bool:
    endings = STAGES[name].done
    return bool(endings) and all(map(job.outputs.has, endings))
