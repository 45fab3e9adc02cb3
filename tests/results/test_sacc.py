import warnings

import brute
import many
import numpy as np
import pytest
from cases import make_case

import qmlinfer
from qmlinfer.results.sacc import write_sacc

sacc = pytest.importorskip("sacc", reason="needs qmlinfer[sacc]")

KINDS = {
    "TT": ("cl_00", "cmb_s0", "cmb_s0"),
    "EE": ("cl_ee", "cmb_s2", "cmb_s2"),
    "BB": ("cl_bb", "cmb_s2", "cmb_s2"),
    "TE": ("cl_0e", "cmb_s0", "cmb_s2"),
    "TB": ("cl_0b", "cmb_s0", "cmb_s2"),
    "EB": ("cl_eb", "cmb_s2", "cmb_s2"),
}


def compressed(stokes, lmax, lmax_signal, **options):
    fiducial = brute.toy_spectra(lmax_signal, stokes)
    obs = make_case(fiducial, lmax_signal, stokes=stokes, nside=8, **options).obs
    return qmlinfer.compress(obs, fiducial, lmax=lmax, lmax_signal=lmax_signal)


def read(path, spectra):
    """Return the file, and what a user of SACC would predict for its points."""
    data = sacc.Sacc.load_fits(str(path))
    mean = np.full(len(data.mean), np.nan)
    for name, cl in spectra.items():
        index = data.indices(KINDS[name][0], KINDS[name][1:])
        window = data.get_bandpower_windows(index)
        mean[index] = cl[window.values] @ window.weight
    return data, mean


@pytest.mark.parametrize("quantity", ["D", "C"])
@pytest.mark.parametrize(("stokes", "lmax_signal"), [(1, 14), (2, 9), (3, 9)])
def test_sacc_gives_the_chi2_of_the_compression(tmp_path, stokes, lmax_signal, quantity):
    compression = compressed(stokes, 9, lmax_signal)
    with warnings.catch_warnings(action="error", category=qmlinfer.QMLWarning):
        write_sacc(qmlinfer.band_powers(compression, quantity=quantity), tmp_path / "a.fits")
    tilt = 1.2 + np.arange(lmax_signal + 1) / 20
    other = {name: cl * tilt for name, cl in compression.fiducial.items()}
    data, mean = read(tmp_path / "a.fits", other)
    residual = data.mean - mean
    chi2 = residual @ np.linalg.solve(data.covariance.dense, residual)
    assert chi2 == pytest.approx(compression.chi2(other), rel=1e-7)
    assert data.metadata["quantity"] == f"{quantity}_l in uK^2"


def test_a_leak_between_spectra_is_frozen_with_a_warning(tmp_path):
    compression = compressed(2, 7, 14).select("BB")
    points = qmlinfer.band_powers(compression, width=2)
    with pytest.warns(qmlinfer.QMLWarning, match="cannot mix spectra.*sigma"):
        write_sacc(points, tmp_path / "a.fits")
    data, mean = read(tmp_path / "a.fits", {"BB": compression.fiducial["BB"]})
    np.testing.assert_allclose(mean, points.predict(compression.fiducial), rtol=1e-9)
    np.testing.assert_array_equal(data.mean, points.values)
    assert data.metadata["leak"] == "subtracted at the fiducial"


def test_a_singular_covariance_gets_a_warning(tmp_path):
    points = qmlinfer.band_powers(compressed(1, 20, 20, mask="cap"), "raw")
    with pytest.warns(qmlinfer.QMLWarning, match="cannot invert"):
        write_sacc(points, tmp_path / "a.fits")


def test_what_sacc_cannot_hold_is_refused(tmp_path):
    compression = compressed(1, 6, 6)
    with pytest.raises(qmlinfer.InputError, match="deltaT"):
        write_sacc(qmlinfer.band_powers(compression, quantity="deltaT"), tmp_path / "a.fits")
    with pytest.raises(qmlinfer.InputError, match="tracer name"):
        write_sacc(qmlinfer.band_powers(compression), tmp_path / "a.fits", name="a/b")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"channels": "cross"}, {"stokes": 3, "count": 2}])
def test_each_map_has_a_tracer_with_its_band(tmp_path, options):
    compression = many.compression(**options | {"autos": "channels" in options})
    points = qmlinfer.band_powers(compression, width=2)
    write_sacc(points, tmp_path / "a.fits")
    data = qmlinfer.read_dataset(tmp_path / "a.fits")
    centres = {name: tracer.bandpass.centre for name, tracer in data.tracers.items()}
    assert centres == {name: each.bandpass.centre for name, each in compression.tracers.items()}
    assert [name for name, _ in data.points] == points.spectrum.tolist()
    other = {name: 1.3 * cl for name, cl in compression.fiducial.items()}
    file = sacc.Sacc.load_fits(str(tmp_path / "a.fits"))
    mean = [
        other[name] @ point.tags["window"].weight[:, point.tags["window_ind"]]
        for name, point in zip(points.spectrum, file.data, strict=True)
    ]
    assert np.abs((data.values - mean) / points.errors - points.residuals(other)).max() < 1e-5
