"""The report's section on goodness of fit."""

import numpy as np
from scipy.special import chdtrc

from ..estimator.bandpowers.points import BandPowers
from ..estimator.nulls.misfit import misfits
from ..estimator.result import Compression, whitening_matrix
from ..inference.fitting.result import Fit
from ..sky.spectra import kind_of
from .page import Page
from .power import PANELS

# A fit is poor if a larger chi-squared is less likely than this.
_POOR = 1e-3
_Test = tuple[str, float, int]


def goodness_of_fit(
    page: Page, compression: Compression, points: BandPowers, fit: Fit | None
) -> None:
    """Add the chi-squared of the fit or the fiducial, of each spectrum, and of the map."""
    spectra = fit.spectra if fit else compression.fiducial
    tests = _scores(fit) if fit else [("The fiducial", compression.chi2(spectra), compression.dof)]
    is_poor = any(dof > 0 and chdtrc(dof, chi2) < _POOR for _, chi2, dof in tests)
    if len(points.spectra) > 1:
        residuals = points.residuals(spectra)
        kinds = np.array([kind_of(name) for name in points.spectrum])
        groups = points.spectrum if len(points.spectra) <= PANELS else kinds
        for name in dict.fromkeys(groups):
            own = groups == name
            white = whitening_matrix(points.correlation[np.ix_(own, own)]) @ residuals[own]
            tests.append((f"The {name} band powers above", white @ white, len(white)))
    diagnostics = compression.diagnostics
    if "map_chi2" in diagnostics:
        tests.append(("The map, xᵀC⁻¹x", diagnostics["map_chi2"], int(diagnostics["map_dof"])))
    _table(page, tests)
    if is_poor:
        worst = "; ".join(map(str, misfits(compression, spectra)[:3]))
        page.text(f"The misfit lies most in: {worst or 'no one spectrum or map'}.")
    page.text("The chances assume Gaussian estimates, which those at low multipoles are not.")


def goodness_of_terms(page: Page, fit: Fit) -> None:
    """Add the chi-squared of a fit that has no compression to show."""
    _table(page, _scores(fit))


def _scores(fit: Fit) -> list[_Test]:
    tests = [("The best fit, to the estimates it used", fit.chi2, fit.dof)]
    terms = fit.terms if len(fit.terms) > 1 else []
    return tests + [(f"The likelihood {each.name}", each.chi2, each.dof or 0) for each in terms]


def _table(page: Page, tests: list[_Test]) -> None:
    page.section("Goodness of fit")
    rows = [
        (name, f"{chi2:.1f}", dof, f"{chdtrc(dof, chi2):.3g}" if dof > 0 else "")
        for name, chi2, dof in tests
    ]
    page.table(["Test", "χ²", "Degrees of freedom", "Chance of a larger χ²"], rows)
