import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer.results.bandpowers import write_band_powers


def read_table(path):
    header = [line[2:] for line in path.read_text().splitlines() if line.startswith("#")]
    table = np.genfromtxt(path, names=True, skip_header=len(header) - 1, dtype=None, ndmin=1)
    return header, table


@pytest.mark.parametrize("quantity", ["D", "C", "deltaT"])
def test_table_states_its_conventions_and_reads_back(tmp_path, quantity):
    points = qmlinfer.band_powers(skies.compression(3), width=3, quantity=quantity)
    (path,) = write_band_powers(points, tmp_path / "run.v1")
    assert [p.name for p in tmp_path.iterdir()] == ["run.v1.bandpowers.txt"]
    header, table = read_table(path)
    assert "format version 1" in header[0]
    assert header[1] == f"method: sqrt; quantity: {quantity}"
    assert table["spectrum"].tolist() == points.spectrum.tolist()
    assert_allclose(np.c_[table["l_min"], table["l_max"]], points.bands)
    assert_allclose(table["l_mean"], points.ell, rtol=1e-9)
    assert_allclose(table["value"], points.values, rtol=1e-9)
    assert_allclose(table["error"], points.errors, rtol=1e-9)


def test_the_three_files_are_a_whole_likelihood(tmp_path):
    c = skies.compression(3)
    paths = write_band_powers(qmlinfer.band_powers(c), tmp_path / "run", matrices=True)
    table, windows, covariance = read_table(paths[0])[1], *map(np.loadtxt, paths[1:])
    other = {name: 1.3 * cl for name, cl in c.fiducial.items()}
    dl = np.array([other[name][l] * l * (l + 1) / (2 * np.pi) for name, l in c.columns])
    residual = table["value"] - (windows @ dl - table["offset"])
    assert_allclose(residual @ np.linalg.solve(covariance, residual), c.chi2(other), rtol=1e-7)
