"""The regions inside the priors that the theory rejects, and why it does."""

import re
import warnings
from collections import Counter

import numpy as np

from ..._types import Array
from ...theory.base import RejectedError
from ..model import Model
from ..sampling.ensembles import draw_within_priors
from .covariance import within_priors

_SIZEABLE = 0.03


def cause(model: Model, point: Array, lmax: int) -> str | None:
    """Return why the theory rejects a point, or None if it does not."""
    try:
        # Nobody asked for this point, so whatever happens there must not end the run.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            model.theory.screen(model.theory_params(point), lmax)
    except RejectedError as error:
        return str(error)
    except Exception as error:
        return f"it raises {error!r}"
    return None


def rejected_regions(model: Model, centre: Array, covariance: Array, lmax: int) -> list[str]:
    """Return a message for each cause that rejects much of the priors, or of a fit's Gaussian."""
    if not model.columns:
        return []
    spread = within_priors(model, covariance)
    count = model.theory.screenings
    of_priors, of_fit = _survey(model, centre, spread, lmax, count)
    if of_priors or of_fit:  # few points show that there is a region, but not its size
        of_priors, of_fit = _survey(model, centre, spread, lmax, 4 * count)

    messages = []
    for reason in of_priors | of_fit:
        prior_share = of_priors.get(reason, 0)
        fit_share = of_fit.get(reason, 0)
        if max(prior_share, fit_share) < _SIZEABLE:
            continue
        where = f"about {prior_share:.0%} of the priors" if prior_share else "part of the priors"
        effect = "It lies away from the best fit, but is given zero probability."
        if fit_share:
            where += f", and {fit_share:.0%} of the region that the fit allows"
            effect = "It is given zero probability, which shapes the result."
        messages.append(
            f"the theory rejects {where} ({reason}). {effect} If that is meant, narrow the priors."
        )
    return messages


def _survey(
    model: Model, centre: Array, covariance: Array, lmax: int, count: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the share that each cause rejects of the priors, and of a Gaussian within them."""
    rng = np.random.default_rng(0)
    # A Latin hypercube finds a cut in any one parameter with the fewest points.
    everywhere = [
        prior.quantile((rng.permutation(count) + 0.5) / count) for prior in model.priors.values()
    ]
    nearby = draw_within_priors(model, centre, covariance, count // 2, rng)
    return _shares(model, np.transpose(everywhere), lmax), _shares(model, nearby, lmax)


def _shares(model: Model, points: Array, lmax: int) -> dict[str, float]:
    """Return the share that each cause rejects. Causes that differ only in decimals are one."""
    causes = filter(None, (cause(model, point, lmax) for point in points))
    counts = Counter(re.sub(r"-?\d+\.\d+([eE][-+]?\d+)?", "...", text) for text in causes)
    return {reason: count / len(points) for reason, count in counts.items()}
