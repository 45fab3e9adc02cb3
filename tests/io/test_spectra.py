import healpy as hp
import numpy as np
import pytest
from input_files import CL, DL, ELL, fits_map, npy, sky, table
from numpy.testing import assert_allclose

from qmlinfer import InputError, QMLWarning, read_spectra

CLASS = """dimensionless total [l(l+1)/2pi] C_l's
for l=2 to 60, i.e. number of multipoles equal to 59

-> for CMB lensing (phi), these are C_l^phi-phi for the lensing potential.

1:l      2:TT     3:EE     4:TE     5:BB     6:phiphi"""
CLASS_AS_CAMB = "total [l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:TT 3:EE 4:BB 5:TE"
WMAP = """Column 1 = multipole moment l
Column 2 = TT power spectrum, units = uK^2, = l(l+1)/2pi * C_l.
Column 3 = error of the TT power spectrum"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cls.txt"


def write(path, spectra, order, header, *, first=2, scale=1.0, comments="# "):
    columns = [ELL if n == "l" else scale * spectra.get(n, 0 * ELL + 7) for n in order.split()]
    return table(path, np.array(columns)[:, first:], header, comments)


def assert_read(found, names="TT EE BB TE"):
    assert list(found) == names.split()
    for name, cl in found.items():
        assert_allclose(cl, CL[name], rtol=1e-12)


@pytest.mark.parametrize("first", [0, 1, 2])
@pytest.mark.parametrize("comments", ["# ", ""])
@pytest.mark.parametrize(
    ("spectra", "order", "header", "scale"),
    [
        (DL, "l TT EE BB TE", "L TT EE BB TE", 1),
        (DL, "l TT TE EE BB PP", "L TT TE EE BB PP", 1),
        (DL, "TE BB l EE TT", "ET BB ell EE TT", 1),
        (CL, "l TT EE BB TE", "l TT EE BB TE", 1),
        (CL, "l TT EE BB TE", "ell Cl_TT Cl_EE Cl_BB Cl_TE", 1),
        (DL, "l TT EE BB TE", "D_l in K^2\nl TT EE BB TE", 1e-12),
        (DL, "l TT EE TE BB phi", CLASS, 2.7255e6**-2),
        (DL, "l TT EE BB TE", CLASS_AS_CAMB, 1),
    ],
    ids=["CAMB", "Planck", "shuffled", "bare C_l", "named C_l", "K", "CLASS", "CLASS as CAMB"],
)
def test_tables(path, spectra, order, header, scale, first, comments):
    header = "\n".join(comments + line for line in header.split("\n"))
    assert_read(
        read_spectra(write(path, spectra, order, header, first=first, scale=scale, comments=""))
    )


@pytest.mark.parametrize(
    ("spectra", "order", "header"),
    [(DL, "l TT x", WMAP), (DL, "l TT x x", "l Dl -dDl +dDl"), (DL, "l TT", ""), (CL, "l TT", "")],
)
def test_temperature_alone(path, spectra, order, header):
    assert_read(read_spectra(write(path, spectra, order, header)), "TT")


def test_a_spectrum_named_by_its_file(tmp_path):
    assert_read(read_spectra(write(tmp_path / "CMB-EE-full.txt", DL, "l EE", "l Dl")), "EE")
    with pytest.raises(InputError, match=r"`columns: \[l, EE\]`"):
        read_spectra(write(tmp_path / "CMB.txt", DL, "l EE", "l Dl"))


def test_camb_itself(path):
    from camb.results import save_cmb_power_array

    save_cmb_power_array(path, np.transpose(list(DL.values())), "TT EE BB TE")
    assert_allclose(read_spectra(path)["TE"], CL["TE"], rtol=1e-7)


def test_healpy_fits(tmp_path):
    path, cls = tmp_path / "cl.fits", np.array(list(CL.values()))
    hp.write_cl(path, list(cls))
    assert_read(read_spectra(path))
    hp.write_cl(path, list(cls * 1e-12), overwrite=True)
    with pytest.raises(InputError, match="Set `unit`"):
        read_spectra(path)
    assert_read(read_spectra(path, unit="K"))
    hp.write_cl(path, [*cls, cls[2] / 2, cls[2] / 3], overwrite=True)
    with pytest.raises(InputError, match="order differently"):
        read_spectra(path)
    found = read_spectra(path, columns=["TT", "EE", "BB", "TE", "EB", "TB"])
    assert_allclose(found["TB"], cls[2] / 3)
    with pytest.raises(InputError, match="is a map"):
        read_spectra(fits_map(path, sky()[0]))


def test_unnamed_columns_must_be_named(path):
    write(path, DL, "l TT TE x EE", "")
    with pytest.raises(InputError, match="`columns: "):
        read_spectra(path)
    assert_read(read_spectra(path, columns=["l", "TT", "te", "-", "EE"]), "TT EE TE")
    assert_read(read_spectra(path, columns=["TT", "TE"]), "TT TE")
    for columns in (["l", "TT", "TT"], ["l", "TX"], ["l"], ["l", "-", "-", "-", "-", "TT"]):
        with pytest.raises(InputError, match="does not fit"):
            read_spectra(path, columns=columns)


def test_no_column_of_multipoles(path):
    assert_read(read_spectra(npy(path.with_suffix(".npy"), CL["TT"])), "TT")
    with pytest.raises(InputError, match="`lmin`"):
        read_spectra(write(path, DL, "TT", ""))
    assert_read(read_spectra(path, lmin=2), "TT")


def test_the_quantity_is_settled_not_guessed(path):
    with pytest.raises(InputError, match="`quantity: Cl` or `quantity: Dl`"):
        read_spectra(write(path, DL, "l EE BB", "l EE BB"))
    assert_read(read_spectra(path, quantity="Dl"), "EE BB")
    with pytest.raises(InputError, match=r"marked as C_l.*looks like the CMB's D_l"):
        read_spectra(write(path, DL, "l TT", "l Cl"))
    assert_read(read_spectra(path, quantity="D_l"), "TT")
    with pytest.warns(QMLWarning, match="looks like D_l"):
        read_spectra(path, quantity="Cl")


def test_an_unstated_unit_is_not_guessed(path):
    write(path, DL, "l TT", "l TT", scale=2.7255e6**-2)
    with pytest.raises(InputError, match="`unit`"):
        read_spectra(path)
    assert_read(read_spectra(path, unit="dimensionless"), "TT")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ELL[2:30], "ends at l = 29.*lmax_signal = 40"),
        (ELL[30:], "starts at l = 30"),
        (ELL[2::5], "from l = 2 to l = 7"),
        (np.delete(ELL, 20), "from l = 19 to l = 21"),
    ],
)
def test_missing_multipoles(path, rows, message):
    with pytest.raises(InputError, match=message):
        read_spectra(table(path, [rows, DL["TT"][rows]], "l Dl"), lmax=40)


def test_values_must_be_finite_from_l_2(path):
    assert_read(read_spectra(table(path, [ELL, np.where(ELL, CL["TT"], np.nan)])), "TT")
    with pytest.raises(InputError, match="nan at l = 9"):
        read_spectra(table(path, [ELL, np.where(ELL == 9, np.nan, CL["TT"])]))


@pytest.mark.parametrize("remark", ["no l(l+1)/2pi factor", "not multiplied by l(l+1)/(2 pi)"])
def test_a_factor_that_the_header_denies_is_not_taken_off(path, remark):
    write(path, CL, "l EE BB", f"C_l in uK^2, {remark}\nl EE BB")
    assert_allclose(read_spectra(path)["EE"], CL["EE"])


def test_a_factor_with_a_bracket_marks_d_l(path):
    write(path, DL, "l EE BB", "l(l+1) C_l / (2 pi) in uK^2, with no lensing\nl EE BB")
    assert_allclose(read_spectra(path)["EE"], CL["EE"])
