import healpy as hp
import numpy as np
import pytest
from input_files import DL, ELL, npy, table
from numpy.testing import assert_allclose

from qmlinfer import InputError, QMLWarning, read_beam

T, P = hp.gauss_beam(0.05, ELL[-1], pol=True).T[:2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "beam.txt"


@pytest.mark.parametrize("first", [0, 1, 2])
@pytest.mark.parametrize(
    ("columns", "header"),
    [([ELL, T], ""), ([T, ELL], "b_l ell"), ([ELL, T, 1e-3 * ELL], "WMAP, with errors")],
)
def test_tables(path, first, columns, header):
    beam = read_beam(table(path, np.array(columns)[:, first:], header))
    assert_allclose(beam, np.where(first > ELL, 1, T))


def test_no_column_of_multipoles(path):
    assert_allclose(read_beam(table(path, T)), T)
    assert_allclose(read_beam(npy(path.with_suffix(".npy"), T)), T)
    with pytest.raises(InputError, match="`lmin`"):
        read_beam(table(path, T[2:]))
    assert_allclose(read_beam(path, lmin=2)[2:], T[2:])


def test_temperature_and_polarisation(path):
    assert_allclose(read_beam(table(path, [ELL, P, T], "l E T")), [T, P])
    with pytest.raises(InputError, match="`columns`"):
        read_beam(table(path, [ELL, T, P]))
    assert_allclose(read_beam(path, columns=[1, 2]), [T, P])
    with pytest.raises(InputError, match="count from 0"):
        read_beam(path, columns=0)
    hp.write_cl(path.with_suffix(".fits"), [T, P, P])
    assert_allclose(read_beam(path.with_suffix(".fits")), [T, P])


def test_a_window_function_must_be_declared(path):
    with pytest.raises(InputError, match="`squared"):
        read_beam(table(path, [ELL, T**2], "l b_l^2"))
    assert_allclose(read_beam(path, squared=True), T)


def test_a_short_beam_is_extended_only_if_it_has_reached_zero(path):
    with pytest.raises(InputError, match=r"ends at l = 60.*lmax_signal = 70"):
        read_beam(table(path, [ELL, T]), lmax=70)
    beam = read_beam(table(path, [ELL, T * (ELL < 50)]), lmax=70)
    assert_allclose(beam, np.pad(T[:50], (0, 21)))


def test_normalisation(path):
    with pytest.raises(InputError, match="not look like a beam"):
        read_beam(table(path, [ELL, DL["TT"]]))
    with pytest.warns(QMLWarning, match="normalisation"):
        read_beam(table(path, [ELL, T / 2]))
