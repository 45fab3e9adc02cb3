"""The likelihoods by the names that configs use."""

from ...errors import InputError
from ...estimator.result import Compression
from .base import ChiSquared, Likelihood
from .hamimeche_lewis import HamimecheLewis

KINDS = ("chi2", "hamimeche_lewis", "exact")


def compressed_likelihood(kind: str, compression: Compression) -> Likelihood:
    """Return one of the likelihoods that need nothing but a compression."""
    if kind == "exact":
        raise InputError(
            "the exact likelihood needs the map, which a compression does not hold. Use "
            "'hamimeche_lewis' or 'chi2'."
        )
    if kind not in KINDS:
        raise InputError(f"unknown likelihood {kind!r}: choose from {', '.join(KINDS)}.")
    return ChiSquared(compression) if kind == "chi2" else HamimecheLewis(compression)
