import brute
import brute_many
import healpy as hp
import many
import numpy as np
import pytest
import skies
from astropy import units
from numpy.testing import assert_allclose

import qmlinfer
from qmlinfer import plots

NSIDE = 8
VECTORS = np.transpose(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))


def picture(values, **options):
    noise = qmlinfer.WhiteNoise(1)
    obs = qmlinfer.Observation(values, noise=noise, pixel_window=False, **options)
    return plots.maps(obs).axes[0].images[0].get_array()


def test_the_projection_is_healpys():
    values, mask = np.arange(len(VECTORS), dtype=float), brute.lopsided_mask(NSIDE)
    drawn = picture(values, mask=mask).filled(-1)
    expected = hp.projector.MollweideProj(xsize=drawn.shape[1]).projmap(
        np.where(mask, values, -1), lambda *xyz: hp.vec2pix(NSIDE, *xyz)
    )
    assert np.mean(drawn == np.maximum(expected, -1)) > 0.97


def test_arbitrary_directions_cover_their_own_part_of_the_sky():
    mask = brute.lopsided_mask(NSIDE)
    grid = picture(VECTORS[:, 1], mask=mask)
    loose = picture(VECTORS[mask, 1], directions=VECTORS[mask])
    assert np.mean(grid.mask == loose.mask) > 0.93
    assert np.abs(grid - loose).max() < 0.2


def test_a_patch_fills_the_picture_with_north_up_and_east_left():
    mask = VECTORS[:, 0] > 0.85
    east, north = (picture(VECTORS[:, axis], mask=mask) for axis in (1, 2))
    assert np.mean(~east.mask) > 0.4
    middle = len(east) // 2
    assert east[:, :middle].mean() > 0.1
    assert north[middle:].mean() > 0.1


def test_filtered_maps_have_a_row_for_each_stokes_parameter():
    obs = skies.observation(brute.toy_spectra(6), 6)
    figure = plots.filtered_maps(obs, obs.maps, np.ones_like(obs.maps))
    images = [ax.images[0] for ax in figure.axes if ax.images]
    assert len(images) == 6
    assert_allclose(images[4].get_array().max(), obs.maps[2].max())
    with pytest.raises(qmlinfer.InputError, match=r"\(3, 192\)"):
        plots.filtered_maps(obs, obs.maps[0])


@pytest.mark.parametrize("flip", [(-1, 1), (1, -1)])
def test_a_car_map_has_north_up_and_east_left_however_it_is_stored(flip):
    wcs, theta, phi, _ = brute_many.car_grid(6, 10, 2.0, (100, -30), flip)
    drawn = picture(np.degrees(phi - 100 * theta).reshape(6, 10), wcs=wcs)
    assert_allclose(np.diff(drawn, axis=0), 200)
    assert_allclose(np.diff(drawn, axis=1), -2)


def test_several_maps_each_have_their_own_pixels():
    maps = many.observations(2, 5, 2) | {"fine": many.observations(1, 5, 2, nside=8)["m0"]}
    axes = [ax for ax in plots.maps(maps).axes if ax.images]
    assert [ax.get_title() for ax in axes][3:5] == ["m1: U [μK]", "fine: Q [μK]"]
    assert axes[4].images[0].get_array().max() == maps["fine"].maps[0].max()
    with pytest.raises(qmlinfer.InputError, match="none for m1"):
        plots.filtered_maps(maps, {"m0": maps["m0"].maps})


def test_a_panel_keeps_its_mask_and_its_unit():
    obs = qmlinfer.Observation(VECTORS[:, 0], noise=qmlinfer.WhiteNoise(1))

    def drawn(cleaned):
        return [ax.images[0] for ax in plots.cleaned_map(obs, cleaned).axes if ax.images][1]

    hidden = drawn(np.ma.masked_greater(VECTORS[:, 0], 0.5))
    assert hidden.get_array().max() <= 0.5
    converted = drawn(VECTORS[:, 0] * units.mK)
    assert_allclose(converted.get_array().max(), 1e3 * VECTORS[:, 0].max())
