import numpy as np

from qmlinfer.theory.base import Prediction
from qmlinfer.theory.surrogate import Surrogate

SCALE = np.array([1e-9, 1.0, 1e4])


def theory(points):
    """A power law, a spectrum that changes sign, and one that is linear but nearly vanishes."""
    x, y, z = (points / SCALE).T[..., None]
    ell = np.arange(2, 12)
    spectra = {"TT": np.exp(x) * ell**y, "TE": (x - y * z) * ell, "BB": 1e-3 + (z + 1) * ell}
    return Prediction(spectra, {"cube": (x * y * z).ravel()}, np.ones(len(points), dtype=bool))


def test_it_finds_the_form_of_each_output_whatever_the_parameters_units():
    nodes, fresh = np.random.default_rng(0).uniform(-1, 1, (2, 40, 3)) * SCALE
    surrogate = Surrogate(nodes, theory(nodes), np.linspace(0.2, 1, 40))
    found, true = surrogate(fresh), theory(fresh)
    for name, cl in true.spectra.items():
        np.testing.assert_allclose(found.spectra[name], cl, atol=1e-10)
    np.testing.assert_allclose(found.derived["cube"], true.derived["cube"], atol=1e-12)


def test_leverage_shows_extrapolation():
    nodes = np.random.default_rng(0).uniform(-1, 1, (40, 3)) * SCALE
    surrogate = Surrogate(nodes, theory(nodes), np.ones(40))
    np.testing.assert_allclose(surrogate.leverage(nodes).sum(), 10)  # the quadratic's terms
    assert surrogate.leverage(4 * SCALE[None]) > 30
