import numpy as np
import pytest
import skies
import toys

import qmlinfer
from qmlinfer import Model, QMLWarning, Uniform

AMPLITUDE = Model(toys.linear, {"a": Uniform(0, 30, ref=1), "b": 0})


@pytest.mark.parametrize("lmax", [4, 60])
def test_the_modes_behind_an_amplitude_are_those_on_the_sky(lmax):
    fit = qmlinfer.fit(toys.full_sky({"TT": toys.SHAPE}, lmax), AMPLITUDE)
    assert fit.modes["a"] == pytest.approx((lmax + 1) ** 2 - 4)


def test_a_cut_sky_has_fewer_modes():
    spectra = {"TT": toys.SHAPE[:17]}
    obs = skies.observation(spectra, 16, nside=8, mask=np.arange(768) < 384, rms=30, fwhm=60)
    fit = qmlinfer.fit(qmlinfer.compress(obs, spectra, lmax=16), AMPLITUDE)
    assert fit.modes["a"] == pytest.approx(17**2 / 2, rel=0.25)


def test_few_modes_an_edge_and_a_far_fiducial_are_warned_of():
    compression = toys.full_sky({"TT": toys.SHAPE}, 60)
    assert qmlinfer.check_chi_squared(qmlinfer.fit(compression, AMPLITUDE)) == []
    for fit, message in [
        (qmlinfer.fit(compression.select(lmax=8), AMPLITUDE), "only about 77 modes"),
        (qmlinfer.fit(*toys.linear_problem(b=Uniform(0, 1))), "b: it lies 0.0 sigma from"),
        (qmlinfer.fit(compression.with_y(2 * compression.y), AMPLITUDE), "from the fiducial"),
    ]:
        with pytest.warns(QMLWarning, match=message):
            assert len(qmlinfer.check_chi_squared(fit)) == 1
