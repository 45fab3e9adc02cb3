import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from qmlinfer import InputError
from qmlinfer.io.bandpasses import read_bandpass

GHZ = np.array([80.0, 90, 95, 110])
RESPONSE = np.array([0.1, 1, 0.8, -0.01])


def write(tmp_path, *columns, header=""):
    np.savetxt(path := tmp_path / "band.txt", np.transpose(columns), header=header)
    return path


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ((GHZ, RESPONSE), ""),
        ((GHZ[::-1], RESPONSE[::-1]), "measured in steps of 5000 MHz"),
        ((np.r_[0, GHZ], np.r_[0, RESPONSE]), ""),
        ((RESPONSE, 0 * GHZ, GHZ), "transmission error freq"),
        ((GHZ * 1e9, RESPONSE), "nu [Hz]  response"),
        ((GHZ * 1e3, RESPONSE), "freq_MHz response"),
    ],
)
def test_tables(tmp_path, columns, header):
    band = read_bandpass(write(tmp_path, *columns, header=header))
    assert_allclose([band.ghz, band.response], [GHZ, RESPONSE])


def test_wavenumbers_in_fits(tmp_path):
    columns = {"WAVENUMBER": GHZ / 29.9792458, "TRANSMISSION": RESPONSE, "UNCERTAINTY": 0 * GHZ}
    Table(columns).write(tmp_path / "band.fits")
    assert_allclose(read_bandpass(tmp_path / "band.fits").ghz, GHZ)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((GHZ, RESPONSE, RESPONSE), "Set `columns`"),
        ((GHZ,), "Set `columns`"),
        ((RESPONSE, GHZ), "positive and rising"),
        ((GHZ * 1e9, RESPONSE), "in GHz"),
        ((GHZ, [-20, 0, -1, -30]), "positive integral"),
        ((GHZ, RESPONSE * np.nan), "finite"),
    ],
)
def test_refusals(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        read_bandpass(write(tmp_path, *columns))


def test_chosen_columns(tmp_path):
    path = write(tmp_path, GHZ, 0 * GHZ, RESPONSE)
    assert_allclose(read_bandpass(path, columns=[0, 2]).response, RESPONSE)


@pytest.mark.parametrize(
    ("header", "ghz"),
    [
        ("freq[icm] response", 29.9792458),
        ("nu [cm^{-1}]  response", 29.9792458),
        ("nu (cm**-1)  response", 29.9792458),
        ("converted from wavenumbers to frequencies", 1),
        ("converted from cm-1\nfreq[GHz] response", 1),
    ],
)
def test_spellings_of_the_unit(tmp_path, header, ghz):
    band = read_bandpass(write(tmp_path, 2 * GHZ / ghz, RESPONSE, header=header))
    assert_allclose(band.ghz, 2 * GHZ)


@pytest.mark.parametrize(
    ("header", "ghz"),
    [
        ("The 190 GHz band against wavenumber", 29.9792458),
        ("The 190 GHz band. Frequencies are in cm-1\nfreq response", 29.9792458),
        ("all frequencies in THz", 1e3),
    ],
)
def test_a_unit_that_is_only_hinted_at_is_not_taken_for_ghz(tmp_path, header, ghz):
    with pytest.raises(InputError, match="column no unit"):
        read_bandpass(write(tmp_path, 2 * GHZ / ghz, RESPONSE, header=header))
