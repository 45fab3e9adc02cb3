import brute
import numpy as np
import pytest
import skies
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import plots


@pytest.mark.parametrize("quantity", ["D", "C", "deltaT"])
def test_spectrum_shows_the_points_and_the_theory_through_the_windows(quantity):
    c = skies.compression()
    points = qmlinfer.band_powers(c, quantity=quantity)
    top, below = plots.spectrum(points, c.fiducial, label="costs $1 or $2_^").axes
    lines = {line.get_label(): line for line in top.lines}
    assert_allclose(lines["Through the windows"].get_ydata(), points.predict(c.fiducial))
    drawn = np.vstack([bars.lines[0].get_xydata() for bars in top.containers])
    assert_allclose(drawn, np.c_[points.ell, points.values])
    assert_allclose(below.lines[-1].get_ydata(), points.residuals(c.fiducial))
    assert top.figure._repr_png_().startswith(b"\x89PNG")


def test_each_spectrum_has_a_panel():
    c = skies.compression(3)
    labels = [ax.get_ylabel() for ax in plots.spectrum(c).axes[::2]]
    assert all(name in label for name, label in zip(c.spectra, labels, strict=True))
    assert len(plots.windows(c.select(["EE", "BB"])).axes) == 2
    assert len(plots.spectrum(qmlinfer.band_powers(c.select("BB", lmax=2))).axes) == 1


def test_long_ranges_are_banded_and_keep_the_lowest_multipoles():
    c = skies.banded_compression(400)
    points = plots.plotted_points(c)
    assert 30 < len(points) < 60
    assert points.bands[0].tolist() == [2, 2]
    assert points.bands[-1, 1] == 400
    assert (points.bands[1:, 0] == points.bands[:-1, 1] + 1).all()
    low, high = plots.spectrum(points, c.fiducial).axes[0].get_ylim()
    assert low < points.values.min() < points.values.max() < high


@pytest.mark.filterwarnings("error")
def test_a_small_sky_gets_bands_wide_enough_to_be_uncorrelated():
    spectra = brute.toy_spectra(23, 1)
    obs = skies.observation(spectra, 23, nside=8, mask=np.arange(768) < 60, fwhm=300)
    points = plots.plotted_points(qmlinfer.compress(obs, spectra, lmax=23))
    assert 2 < len(points) < 12
    assert_allclose(points.correlation, np.eye(len(points)), atol=0.1)


def test_correlations_are_those_of_the_data():
    c = skies.compression(3)
    sigma, off = np.sqrt(np.diag(c.fisher)), ~np.eye(len(c.y), dtype=bool)
    image = plots.correlations(c).axes[0].images[0].get_array()
    assert_allclose(image[off], (c.fisher / np.outer(sigma, sigma))[off], atol=1e-12)
    points = qmlinfer.band_powers(skies.compression())
    assert np.abs(plots.correlations(points).axes[0].images[0].get_array()).max() < 1e-9
