import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose

from qmlinfer import InputError
from qmlinfer.io.bandpasses import read_bandpass
from qmlinfer.sky.tracers import Bandpass, Tracer


def radiance(ghz, unit):
    """Astropy's MJy/sr in one of `unit`."""
    nu = ghz * units.GHz
    rules = {
        "uK_RJ": units.brightness_temperature(nu),
        "uK_CMB": units.thermodynamic_temperature(nu, 2.7255 * units.K),
    }
    return units.uK.to("MJy/sr", 1, rules[unit]) if unit in rules else np.ones_like(ghz)


@pytest.mark.parametrize("unit", ["uK_RJ", "MJy/sr"])
def test_units_against_astropy(unit):
    expected = radiance(353.0, unit) / radiance(353.0, "uK_CMB")
    assert_allclose(Bandpass(353).to_uk_cmb(unit), expected, rtol=1e-9)
    ghz = np.geomspace(100, 300, 400)
    response = np.exp(-(((ghz - 190) / 25) ** 2))
    source, cmb = (np.trapezoid(response * radiance(ghz, u), ghz) for u in (unit, "uK_CMB"))
    assert_allclose(Bandpass(ghz, response).to_uk_cmb(unit), source / cmb, rtol=1e-6)


def test_plancks_own_conversion(data_dir):
    # Planck 2013 IX gives 287.45 MJy/sr for a K_CMB, over all the detectors at 353 GHz.
    band = read_bandpass("public:bicep_planck/bandpass_P353.txt")
    assert_allclose(1e6 / band.to_uk_cmb("MJy/sr", nominal_ghz=353), 287.45, rtol=0.01)


def test_refusals():
    with pytest.raises(InputError, match="uK_RJ or MJy/sr"):
        Bandpass(90).to_uk_cmb("K")
    with pytest.raises(InputError, match="one response for each"):
        Bandpass([])
    with pytest.raises(InputError, match="must be finite"):
        Tracer(beam_modes=[0, np.nan])
