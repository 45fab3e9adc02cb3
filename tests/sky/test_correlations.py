"""Covariances from correlation functions, against those from the harmonics themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmlinfer.sky.correlations import Separations
from qmlinfer.sky.modes import per_mode
from qmlinfer.sky.sphere import Sphere

LETTERS = st.sampled_from(["T", "EB", "TEB"])


def harmonics(sphere, letters, lmax):
    return sphere.harmonics(np.ones((len(letters), sphere.npix), dtype=bool), lmax)


def points(rng, same):
    """Pixels of two grids, with antipodes and repeats among them."""
    first = Sphere.from_nside(2).subset(rng.random(48) < 0.9)
    poles = [[0, 0, 1], [0, 0, -1]]
    others = np.vstack([Sphere.from_nside(3).directions[::3], first.directions[:5], poles])
    return first, first if same else Sphere.from_directions(others)


@given(st.integers(0, 2**32), LETTERS, LETTERS, st.integers(2, 20), st.booleans())
def test_the_covariance_is_y_s_y(seed, left, right, lmax, same):
    rng = np.random.default_rng(seed)
    first, second = points(rng, same)
    cov = rng.standard_normal((lmax + 1, len(left), len(right)))
    sides = harmonics(first, left, lmax), harmonics(second, right, lmax)
    expected = np.einsum("iap,abi,ibq->pq", sides[0], per_mode(cov.T).swapaxes(0, 1), sides[1])
    found = Separations(first, second, lmax, True).covariance(cov, left, right)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-11)


@given(st.integers(0, 2**32), LETTERS, st.booleans(), st.booleans())
def test_spectra_are_the_transpose(seed, letters, same, symmetric):
    rng = np.random.default_rng(seed)
    pairs = Separations(*points(rng, same), 9, letters != "T")
    cov = rng.standard_normal((10, len(letters), len(letters)))
    image = pairs.covariance(cov, letters, letters)
    matrix = rng.standard_normal(image.shape)
    if symmetric and same:
        matrix += matrix.transpose(2, 3, 0, 1).copy()
    spectra = pairs.spectra(lambda i, j: matrix[:, i, :, j].copy(), letters, symmetric and same)
    assert np.vdot(spectra, cov) == pytest.approx(np.vdot(matrix, image), abs=1e-9)
