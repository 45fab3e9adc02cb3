"""The panels that stand in for LAPACK on large matrices, against numpy on small ones."""

import os
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmlinfer import linalg

sizes = st.integers(1, 30)


def panels(width):
    return patch.multiple(linalg, _SAFE=width, _PANEL=width)


@given(sizes, sizes, sizes, st.sampled_from("CF"))
def test_squares(size, rank, width, order):
    rng = np.random.default_rng(size)
    root, before = np.array(rng.normal(size=(size, rank)), order=order), rng.random((size, size))
    matrix, expected = before.copy(order="F"), np.einsum("ik,jk->ij", root, root)
    with panels(width):
        assert linalg.add_square(matrix, root, -2.0) is matrix
        np.testing.assert_allclose(linalg.square(root), expected, atol=1e-12)
    np.testing.assert_allclose(matrix, before - 2 * np.tril(expected), atol=1e-12)


@given(sizes, sizes)
def test_factors(size, width):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    matrix = root @ root.T
    expected, junk = np.linalg.cholesky(matrix), np.triu(np.full_like(matrix, 7), 1)
    lower = np.asfortranarray(np.tril(matrix) + junk)
    with panels(width):
        factor, failed = linalg.potrf(lower)
        np.testing.assert_allclose(linalg.lower_factor(matrix), expected, atol=1e-10)
    assert factor is lower and not failed
    np.testing.assert_allclose(factor, expected + junk, atol=1e-10)


@given(st.integers(0, 29), sizes)
def test_the_row_that_is_not_positive_is_named(row, width):
    matrix = np.eye(30) + 0.1
    matrix[row, row] = -1
    with panels(width):
        assert linalg.potrf(matrix.copy(order="F"))[1] == row + 1
        with pytest.raises(np.linalg.LinAlgError, match=f"row {row}"):
            linalg.lower_factor(matrix)


def test_a_size_that_crashes_openblas():
    code = (
        "import numpy as np; from qmlinfer.linalg import add_square;"
        "print(add_square(np.zeros((17000, 17000)).T, np.ones((17000, 800)))[-1].mean())"
    )
    env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=env)) == 800
