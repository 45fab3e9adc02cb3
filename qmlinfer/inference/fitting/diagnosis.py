"""What is wrong with a fit: which data it fails to describe, and which parameters trade off."""

import numpy as np
from scipy.special import chdtrc

from ..._types import Array, Spectra
from ...estimator.result import Compression, whitening_matrix
from ...sky.spectra import plain_spectra
from ...theory.microwave.names import parameters_of
from ..model import Model
from .covariance import prior_terms
from .result import Fit

# Low, because the chi-squared of few modes has a longer tail than its namesake.
_POOR_FIT = 1e-4


def poor_fits(result: Fit, model: Model) -> list[str]:
    """Return a message for each likelihood that is fitted badly, or else for all together."""
    cure = "Check the beam, noise, theory, priors and `ref` values."
    if model.foregrounds:
        cure = "Check the foregrounds, bandpasses, calibrations, beams, noise and priors."
    alone = len(result.terms) < 2
    messages = []
    for score, term in zip(result.terms, result.likelihoods, strict=False):
        dof = result.dof if alone else score.dof
        if verdict := _verdict(score.chi2, dof):
            where = "" if alone else f" for {score.name}"
            if term.chosen and term.chosen.tracers:
                seen = model.seen(plain_spectra(result.spectra), result.best_fit, term.chosen)
                verdict += f" {_worst_spectra(term.chosen, seen)}"
            messages.append(f"the fit is poor{where}: {verdict} {cure}")
    if not messages and (verdict := _verdict(result.chi2, result.dof)):
        messages.append(f"the fit is poor: {verdict} {cure}")
    return messages


def decorrelation_advice(model: Model) -> str:
    """Return a sentence on freeing the foregrounds' decorrelation, or none if none is fixed."""
    listed = parameters_of(model.foregrounds, "TEB")
    fixed = sorted({"delta_dust", "delta_sync"} & set(listed) - set(model.names))
    if not fixed:
        return ""
    return (
        " As the fit is also poor, the foregrounds may decorrelate between frequencies: try a "
        f"prior on {' and '.join(fixed)}."
    )


def _verdict(chi2: float, dof: int | None) -> str | None:
    if dof is None or dof <= 0 or (chance := chdtrc(dof, chi2)) >= _POOR_FIT:
        return None
    return f"chi^2 = {chi2:.1f} for {dof} degrees of freedom has a chance of {chance:.1g}."


def _worst_spectra(compression: Compression, spectra: Spectra) -> str:
    residual = compression.y - compression.mean(spectra)
    names = np.array([name for name, _ in compression.rows])
    excess = {}
    for name in dict.fromkeys(names.tolist()):
        rows = names == name
        white = whitening_matrix(compression.covariance[np.ix_(rows, rows)]) @ residual[rows]
        excess[name] = (white @ white - len(white)) / np.sqrt(2 * max(len(white), 1))
    return f"It is worst in {', '.join(sorted(excess, key=lambda name: -excess[name])[:3])}."


def degeneracies(model: Model, point: Array, jacobian: Array) -> list[str]:
    """Return a message if foreground or instrument parameters can stand in for others.

    That is so where a direction is wider than the priors, though each parameter that moves along
    it would be well measured alone.
    """
    if not model.fast:
        return []
    design = np.vstack([jacobian, np.diag(prior_terms(model, point)[1])]) * model.widths
    _, strengths, directions = np.linalg.svd(design, full_matrices=False)
    # How far each parameter moves across the priors, in units of its error with the rest fixed.
    moves = np.abs(directions[strengths < 0.5]) * np.linalg.norm(design, axis=0)
    involved = (moves > 1).any(axis=0)
    names = [name for name, each in zip(model.names, involved, strict=True) if each]
    if len(names) < 2 or set(names).isdisjoint(model.fast):
        return []
    return [
        f"{', '.join(names[:-1])} and {names[-1]} are degenerate: the data measure each, but not "
        "all together, so their priors' limits shape the result. Fix one of them, or give it a "
        "Gaussian prior."
    ]
