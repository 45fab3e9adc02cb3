import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import qmlinfer


@pytest.mark.parametrize("nside", [8, 16, 32, 128, 512])
@pytest.mark.parametrize("polarized", [False, True])
def test_pixel_window_matches_the_official_tables(data_dir, nside, polarized):
    table = fits.getdata(data_dir / f"healpix/pixel_window_n{nside:04d}.fits")
    official = table.field(int(polarized)).ravel()[: 3 * nside + 1]
    assert np.abs(qmlinfer.pixel_window(nside, 3 * nside, polarized) - official).max() < 2e-4


def test_pixel_window_is_the_power_of_a_pixel():
    """The definition, with each pixel drawn on a much finer grid."""
    powers = []
    for pixel in [*range(4), *range(4), *range(16, 20)]:  # polar faces are twice as many
        fine = np.zeros(12 * 64**2)
        fine[1024 * pixel : 1024 * (pixel + 1)] = 48 / (4 * np.pi)
        powers.append(4 * np.pi * hp.anafast(hp.reorder(fine, n2r=True), lmax=11, iter=0))
    np.testing.assert_allclose(
        qmlinfer.pixel_window(2, 11) ** 2, np.mean(powers, axis=0), atol=5e-4
    )


def test_gaussian_beam_is_healpys():
    expected = hp.gauss_beam(np.radians(1.5), 200, pol=True)
    np.testing.assert_allclose(qmlinfer.gaussian_beam(90, 200), expected[:, 0])
    np.testing.assert_allclose(qmlinfer.gaussian_beam(90, 200, True)[2:], expected[2:, 1])


@pytest.mark.parametrize("call", [(qmlinfer.gaussian_beam, -1, 9), (qmlinfer.pixel_window, 0, 9)])
def test_nonsense_is_refused(call):
    with pytest.raises(qmlinfer.InputError, match=str(call[1])):
        call[0](*call[1:])
