"""From a config's `likelihood` to the terms of a posterior."""

from dataclasses import dataclass

from ..errors import warn
from ..estimator.result import load
from ..inference.likelihoods.external import GaussianPrior
from ..inference.likelihoods.published import Published
from ..inference.terms import Term
from ..io.datasets.reading import read_dataset
from ..io.formats.files import locate
from ..io.record import note, recording
from .likelihoods import LikelihoodSection
from .schema import Config
from .section import blaming


@dataclass(frozen=True)
class Others:
    """The likelihoods that are not of the config's own maps.

    Attributes
    ----------
    terms
        Each by its place in the list.
    notes, hashes
        How each input was understood, and the SHA-256 of each file by its path.
    """

    terms: dict[int, Term]
    notes: list[str]
    hashes: dict[str, str]


def read_others(config: Config) -> Others:
    """Read the saved compressions, data sets and priors that a config lists."""
    terms = {}
    with recording() as record:
        for number, entry in enumerate(config.likelihoods):
            if not entry.is_own:
                with blaming(key_of(config, number)):
                    terms[number] = _read(entry)
    return Others(terms, record.notes, record.hashes())


def key_of(config: Config, number: int) -> str:
    """Return where an entry is in the config."""
    return f"likelihood.{number}" if isinstance(config.likelihood, list) else "likelihood"


def _read(entry: LikelihoodSection) -> Term:
    if entry.prior:
        return Term(GaussianPrior(entry.prior.mean, entry.prior.covariance), name=entry.name)
    if entry.dataset:
        return Term(Published(read_dataset(entry.dataset, **entry.choices)), name=entry.name)
    assert entry.compression is not None
    path = locate(entry.compression)
    compression = load(path)
    note("compression", repr(compression).strip("<>"), path=path)
    for doubt in compression.warnings:
        warn(f"{path.name}: {doubt}")
    term = Term(compression, kind=entry.kind, name=entry.name, **entry.selection)
    term.chosen  # noqa: B018 (it refuses rows that are not there)
    return term
