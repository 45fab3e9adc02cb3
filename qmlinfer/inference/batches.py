"""Calls of a theory, in batches of points that share most of their work."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

from ..parallel import Executor
from ..theory.base import RejectedError, Theory

Point = dict[str, float]

# More points than this are worth sharing out, though each worker repeats what they have in common.
_LONGEST = 48


def batched(points: Sequence[Point], cheap: Collection[str]) -> list[list[int]]:
    """Return the points' indices, in batches whose members differ only in `cheap` parameters."""
    if not cheap:
        return [[index] for index in range(len(points))]
    groups = defaultdict(list)
    for index, point in enumerate(points):
        groups[tuple(value for name, value in point.items() if name not in cheap)].append(index)
    return [
        group[start : start + _LONGEST]
        for group in groups.values()
        for start in range(0, len(group), _LONGEST)
    ]


def results_in_order(
    theory: Theory,
    lmax: int,
    points: Sequence[Point],
    batches: list[list[int]],
    executor: Executor,
) -> Iterator[dict[str, Any]]:
    """Yield the result at each point, empty if it is rejected. A batch goes to one worker."""
    tasks = [[points[index] for index in batch] for batch in batches]
    finished = executor.map(partial(_attempts, theory, lmax), tasks)
    waiting: dict[int, dict[str, Any]] = {}
    following = 0
    for batch, results in zip(batches, finished, strict=True):
        waiting.update(zip(batch, results, strict=True))
        while following in waiting:
            yield waiting.pop(following)
            following += 1


def _attempts(theory: Theory, lmax: int, points: list[Point]) -> list[dict[str, Any]]:
    return [_attempt(theory, lmax, point) for point in points]


def _attempt(theory: Theory, lmax: int, point: Point) -> dict[str, Any]:
    if any(map(math.isnan, point.values())):  # as a masked value is
        return {}
    try:
        return theory.compute(point, lmax)
    except RejectedError:
        return {}
