"""The numerical accuracy that a theory was given for some data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Accuracy:
    """How accurately a theory is computed, and the error that leaves.

    Attributes
    ----------
    level
        The theory's level of accuracy. CAMB's run from 0 to 3, and 1 is CAMB's own default.
    anchor
        The point at which it is computed to that level. If empty, the model's reference.
    error
        An estimate of the most that its error moves any parameter, in sigma. None until a fit
        has found it.
    """

    level: int
    anchor: dict[str, float] = field(default_factory=dict)
    error: float | None = None

    def __str__(self) -> str:
        return f"the theory's numerical error is under about {self.error:.2g} sigma"


def stored_accuracy(record: Mapping[str, Any]) -> Accuracy | None:
    """Return the accuracy in a file's record. Those that name none were made at level 0."""
    stored = record.get("accuracy", {"level": 0})
    return None if stored is None else Accuracy(**stored)
