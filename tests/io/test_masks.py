from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from input_files import NPIX, NSIDE, fits_map, lopsided_mask, nested, npy, sky
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, QMLWarning, galactic_cut, read_mask
from qmlinfer.io.conventions.grids import rotation
from qmlinfer.io.maps import SkyMap
from qmlinfer.io.masks import latitude_cut

MASK = lopsided_mask()
LIKE = SkyMap(maps=sky()[0], nside=NSIDE)
LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mask.fits"


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.float32, float])
@pytest.mark.parametrize("nest", [False, True])
def test_types_and_orderings(path, dtype, nest):
    found = read_mask(fits_map(path, MASK.astype(dtype), dtype=dtype, nest=nest), like=LIKE)
    assert found.dtype == bool
    assert_array_equal(found, MASK)
    assert_array_equal(read_mask(npy(path.with_suffix(".npy"), MASK.astype(dtype))), MASK)


@pytest.mark.parametrize(("observed", "masked"), [(255, 0), (1, np.nan), (1, hp.UNSEEN)])
def test_other_marks(path, observed, masked):
    assert_array_equal(read_mask(fits_map(path, np.where(MASK, observed, masked))), MASK)


def test_apodised_masks_state_their_threshold(path):
    weights = np.clip(hp.smoothing(1.0 * MASK, fwhm=0.3), 0, 1)
    with pytest.warns(QMLWarning, match=r"0\.5 or more.*`threshold`"):
        assert_array_equal(read_mask(fits_map(path, weights)), weights >= 0.5)
    assert_array_equal(read_mask(path, threshold=0.9), weights >= 0.9)
    assert_array_equal(read_mask(path, threshold=0), weights > 0)


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.zeros(NPIX), "empty mask"), (sky()[0], "not look like a mask"), (1.0 - MASK, "`invert")],
)
def test_refusals(path, values, message):
    with pytest.raises(InputError, match=message):
        read_mask(fits_map(path, values))


def test_invert_settles_it(path):
    fits_map(path, 1.0 - MASK)
    assert_array_equal(read_mask(path, invert=True), MASK)
    assert_array_equal(read_mask(path, invert=False), ~MASK)


def test_a_mask_that_keeps_only_missing_pixels_is_inverted(path):
    patch = np.arange(NPIX) < 200
    with pytest.raises(InputError, match="looks inverted"):
        read_mask(fits_map(path, 1.0 * ~patch), like=replace(LIKE, maps=np.where(patch, 1, np.nan)))


def test_columns(path):
    other = galactic_cut(NSIDE, 30)
    fits_map(path, 1.0 * np.array([MASK, other]), names=["TMASK", "PMASK"])
    assert_array_equal(read_mask(path), MASK)
    assert_array_equal(read_mask(path, field="P"), other)
    fits_map(path, 1.0 * np.array([MASK, other]), names=["GAL020", "GAL040"])
    with pytest.raises(InputError, match=r"GAL020, GAL040.*`columns`"):
        read_mask(path)
    assert_array_equal(read_mask(path, columns="GAL040"), other)


@pytest.mark.parametrize("nside", [4, 32])
def test_another_nside(path, nside):
    mask = lopsided_mask(nside)
    fits_map(path, mask.astype(np.uint8), dtype=np.uint8)
    assert_array_equal(read_mask(path, like=LIKE), hp.ud_grade(1.0 * mask, NSIDE) >= 0.9)


def test_an_unmarked_mask_beside_a_nested_map(tmp_path):
    path, like = npy(tmp_path / "m.npy", nested(MASK)), replace(LIKE, ordering="NESTED")
    with pytest.raises(InputError, match="`ordering"):
        read_mask(path, like=like)
    assert_array_equal(read_mask(path, like=like, ordering="nested"), MASK)


@pytest.mark.parametrize("source", LETTERS)
@pytest.mark.parametrize("target", LETTERS)
def test_rotations_match_healpy(source, target):
    theirs = hp.Rotator(coord=[LETTERS[source], LETTERS[target]]).mat
    assert_allclose(rotation(source, target), theirs, atol=1e-5)


@pytest.mark.parametrize("frame", ["ecliptic", "equatorial"])
def test_another_frame(path, frame):
    like = SkyMap(maps=np.ones(12 * 32**2), nside=32, frame=frame)
    z = hp.Rotator(coord=[LETTERS[frame], "G"])(hp.pix2vec(32, np.arange(12 * 32**2)))[2]
    latitude = np.degrees(np.arcsin(np.abs(z)))
    clear = np.abs(latitude - 20) > 1e-3
    assert_array_equal(latitude_cut(like, 20)[clear], latitude[clear] > 20)

    with pytest.warns(QMLWarning, match=f"rotated from the galactic to the {frame}"):
        found = read_mask(fits_map(path, 1.0 * galactic_cut(64, 20), coord="G"), like=like)
    assert found[latitude > 22].all()
    assert not found[latitude < 19.5].any()
    with pytest.raises(InputError, match="Set `frame` for this file"):
        read_mask(fits_map(path, 1.0 * MASK), like=like)
    with pytest.raises(InputError, match="Set `frame` for the map"):
        read_mask(fits_map(path, 1.0 * MASK, coord=LETTERS[frame]), like=LIKE)


def test_a_table_of_directions_looks_its_mask_up(path):
    pixels = np.arange(0, NPIX, 3)
    like = SkyMap(maps=1.0 * pixels, nside=None, directions=np.transpose(hp.pix2vec(NSIDE, pixels)))
    assert_array_equal(read_mask(fits_map(path, 1.0 * MASK), like=like), MASK[pixels])
    assert_array_equal(latitude_cut(like, 30), galactic_cut(NSIDE, 30)[pixels])
