"""CAR files, against pixell."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from input_files import CL, config_file, fits_map, inputs, lopsided_mask, npy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import sph_harm_y

from qmlinfer import InputError, Observation, QMLWarning, WhiteNoise, read_map, read_mask, write_map
from qmlinfer.config import load_config
from qmlinfer.config.observations import read_experiment
from qmlinfer.config.simulations import lazy_simulations, simulation_files
from qmlinfer.results.info import describe
from qmlinfer.sky.car import CarGrid
from qmlinfer.sky.modes import from_complex

enmap = pytest.importorskip("pixell.enmap")
curvedsky = pytest.importorskip("pixell.curvedsky")

SHAPE, WCS = enmap.fullsky_geometry(res=np.radians(6))
PATCH = np.s_[..., 4:16, 10:35]
CUTS = [np.s_[..., :, :], PATCH, np.s_[..., 15:3:-1, 10:35], np.s_[..., 4:16, 34:9:-1]]


def noise(*planes, seed=0):
    return enmap.enmap(np.random.default_rng(seed).normal(size=(*planes, *SHAPE)), WCS)


def saved(path, maps, **cards):
    enmap.write_map(str(path), maps, extra=cards)
    return path


def observed(folder, section, fields="TQU", **more):
    maps = noise(3)[PATCH]
    saved(folder / "map.fits", maps, BUNIT="uK")
    data = {"map": "map.fits", "fields": fields, "noise": section, **more}
    return inputs(folder, data).observation, maps


@pytest.mark.parametrize("cut", CUTS)
def test_pixells_sky_is_our_synthesis(tmp_path, cut):
    alm = curvedsky.rand_alm(np.eye(3)[:, :, None] * np.ones(13), lmax=12, seed=1)
    maps = curvedsky.alm2map(alm, enmap.zeros((3, *SHAPE), WCS)[cut].copy())
    sky = read_map(saved(tmp_path / "m.fits", maps), fields="TQU", unit="uK")
    obs = Observation(sky, noise=WhiteNoise(1))
    assert sky.frame == "equatorial"
    assert_allclose(obs.maps, obs.sphere.synthesis(from_complex(alm, 12)), atol=1e-10)
    assert_allclose(obs.sphere.area, np.ravel(maps.pixsizemap()), rtol=1e-10)


@pytest.mark.parametrize("planes", [(), (2,), (3,)])
@pytest.mark.parametrize("cut", CUTS)
def test_pixell_reads_what_is_written(tmp_path, planes, cut):
    maps = noise(*planes)[cut]
    write_map(tmp_path / "m.fits", np.array(maps), wcs=maps.wcs, unit="mK", frame="galactic")
    theirs = enmap.read_map(str(tmp_path / "m.fits"))
    assert_array_equal(theirs, maps)
    assert_allclose(theirs.posmap(), maps.posmap(), atol=1e-12)
    ours = read_map(tmp_path / "m.fits", fields={(): "T", (2,): "QU", (3,): "TQU"}[planes])
    assert_allclose(ours.maps, 1e3 * maps)
    assert ours.frame == "galactic"


@pytest.mark.filterwarnings("ignore:FITS file has stokes axis")
def test_the_sign_of_u_is_pixells(tmp_path):
    maps = noise(3)
    for cards in ({}, {"CTYPE3": "STOKES", "POLCCONV": "IAU"}, {"POLCCONV": "COSMO"}):
        path = saved(tmp_path / "m.fits", maps, BUNIT="uK", **cards)
        assert_array_equal(read_map(path, fields="QU").maps, enmap.read_map(str(path))[1:])
    path = saved(tmp_path / "m.fits", maps, BUNIT="uK", CTYPE3="STOKES")
    with pytest.warns(QMLWarning, match="taken to be IAU"):
        assert_array_equal(read_map(path, fields="TQU").maps, enmap.read_map(str(path)))
    assert_array_equal(read_map(path, fields="TQU", convention="COSMO").maps, maps)
    path = saved(tmp_path / "m.fits", maps, BUNIT="uK", POLCCONV="IAU")
    with pytest.warns(QMLWarning, match="pixell would not"):
        assert_array_equal(read_map(path, fields="TQU").maps[2], -maps[2])


@pytest.mark.parametrize("projection", ["TAN", "CEA", "ZEA"])
def test_other_projections_are_refused_by_name(tmp_path, projection):
    shape, wcs = enmap.geometry([0, 0], res=0.01, shape=(8, 8), proj=projection.lower())
    with pytest.raises(InputError, match=f"projection is {projection}"):
        read_map(saved(tmp_path / "m.fits", enmap.ones(shape, wcs)), unit="uK")


def test_doubtful_images_are_refused(tmp_path):
    path = saved(tmp_path / "m.fits", noise(3), BUNIT="uK", CTYPE3="FREQ")
    with pytest.raises(InputError, match="cannot tell which columns"):
        read_map(path, fields="QU")
    fits.setval(path, "LONPOLE", value=180.0)
    with pytest.raises(InputError, match="rotated"):
        read_map(path, columns=0)


@settings(max_examples=15)
@given(st.integers(0, 8), st.integers(-25, 12), st.integers(26, 60), st.booleans(), st.booleans())
def test_a_mask_on_an_aligned_grid(tmp_path_factory, top, left, width, flip_y, flip_x):
    folder = tmp_path_factory.mktemp("mask")
    sky = read_map(saved(folder / "m.fits", noise()[PATCH]), unit="uK")
    whole = 1.0 * (noise(seed=1) > -0.5)
    box = [[top, left], [top + 12, left + max(width, 15 - left)]]
    part = enmap.extract_pixbox(whole, box)
    expected = enmap.extract(part, *enmap.slice_geometry(SHAPE, WCS, PATCH[1:]))
    path = saved(folder / "mask.fits", part[:: 1 - 2 * flip_y, :: 1 - 2 * flip_x])
    assert_array_equal(read_mask(path, like=sky), expected > 0)


def test_masks_on_other_pixels(tmp_path):
    hp = pytest.importorskip("healpy")
    sky = read_map(saved(tmp_path / "m.fits", noise()[PATCH]), unit="uK")
    dec, ra = noise()[PATCH].posmap()
    path = fits_map(tmp_path / "hp.fits", 1.0 * lopsided_mask(64), coord="C")
    expected = lopsided_mask(64)[hp.ang2pix(64, np.pi / 2 - dec, ra)]
    assert (read_mask(path, like=sky) != expected).mean() < 0.01  # centres on an edge
    shifted = noise() * 0 + 1
    shifted.wcs = WCS.deepcopy()
    shifted.wcs.wcs.crpix += [0.5, 0]
    with pytest.raises(InputError, match="do not line up"):
        read_mask(saved(tmp_path / "mask.fits", shifted), like=sky)


@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
def test_a_matrix_of_inverse_variances(tmp_path, fields):
    root = noise(3, 3, seed=2)
    weights = enmap.enmap(np.einsum("abyx,cbyx->acyx", root, root), WCS)
    weights += np.eye(3)[:, :, None, None]
    saved(tmp_path / "ivar.fits", weights)
    obs, _ = observed(tmp_path, {"ivar": "ivar.fits"}, fields)
    cov = np.linalg.inv(np.reshape(weights[PATCH], (3, 3, -1)).T).T
    own = ["TQU".index(field) for field in fields]
    assert_allclose(obs.covariance.blocks(), np.array(cov)[np.ix_(own, own)])


def test_inverse_variances_and_templates(tmp_path):
    weights = 1 + noise(3, seed=3) ** 2
    expected = np.reshape(1 / np.array(weights[PATCH]), (3, -1))
    saved(tmp_path / "three.fits", 1e6 * weights, BUNIT="mK^-2")
    obs, _ = observed(tmp_path, {"ivar": "three.fits"}, templates=["three.fits"])
    assert_allclose(obs.covariance.diagonal(), expected)
    assert_allclose(obs.templates[0], 1e6 / expected)
    saved(tmp_path / "one.fits", weights[0])
    with pytest.warns(QMLWarning, match="twice the variance"):
        observed(tmp_path, {"ivar": "one.fits"})
    obs, _ = observed(tmp_path, {"ivar": "one.fits", "scale": [1, 2]})
    assert_allclose(obs.covariance.diagonal(), np.outer([1, 4, 4], expected[0]))
    obs, _ = observed(tmp_path, {"rms": "one.fits"})
    assert_allclose(obs.covariance.diagonal()[2], expected[0] ** -2)


def test_depth_and_galactic_cut(tmp_path):
    from astropy.coordinates import SkyCoord

    obs, maps = observed(tmp_path, {"uk_arcmin": 10}, "T", mask={"galactic_cut_deg": 20})
    dec, ra = np.reshape(maps.posmap(), (2, -1))
    kept = np.abs(SkyCoord(ra, dec, unit="rad").galactic.b.deg) > 20
    assert_array_equal(obs.mask[0], kept)
    area = np.ravel(maps.pixsizemap()) * np.degrees(60) ** 2
    assert_allclose(obs.covariance.diagonal()[0, kept], 100 / area[kept])
    # Time that is spread evenly over the sky gives the same noise.
    saved(tmp_path / "hits.fits", 1e4 * noise().pixsizemap())
    obs, _ = observed(tmp_path, {"uk_arcmin": 10, "hits": "hits.fits"}, "T")
    assert_allclose(obs.covariance.diagonal()[0], 100 / area)


def test_a_filtered_simulation_on_a_files_pixels(tmp_path):
    saved(tmp_path / "like.fits", noise(3)[PATCH])
    npy(tmp_path / "matrix.npy", 0.5 * np.eye(300))
    data = {"simulate": {"like": "like.fits"}, "noise": 1e-6}
    plain = inputs(tmp_path, data, CL)
    halved = inputs(tmp_path, data | {"observation_matrix": "matrix.npy"}, CL).observation
    assert plain.frame == "equatorial"
    assert plain.observation.car.shape == (12, 25)
    assert_allclose(halved.maps, plain.observation.maps / 2, atol=1e-5)


def test_the_pixel_window_is_that_of_averaged_harmonics():
    """w_l^2 is 4 pi / (2l + 1) times the sum over m of |Y_lm|^2, each averaged over a pixel."""
    grid = CarGrid.from_wcs(noise()[PATCH].wcs, (12, 25))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    theta = np.radians(90 - grid.latitude[:, None] + 3 * nodes)
    area = np.sin(theta) @ weights
    window = grid.window(30, np.ones(300, dtype=bool))
    for l in (2, 10, 20, 30):
        m = np.arange(-l, l + 1)[:, None]
        mean = (sph_harm_y(l, m[..., None], theta, 0).real * np.sin(theta)) @ weights / area
        square = 4 * np.pi / (2 * l + 1) * np.sum((mean * np.sinc(m * 6 / 360)) ** 2, axis=0)
        assert window[0, l] == pytest.approx(np.sqrt(square @ area / area.sum()), abs=5e-4)
    assert_allclose(window[1, 10:], window[0, 10:], rtol=3e-3)


def test_namasters_files(data_dir):
    path = data_dir / "car/mps_car_small.fits"
    sky = read_map(path, fields="TQU", unit="uK")
    assert_array_equal(sky.maps, [fits.getdata(path, hdu) for hdu in range(3)])
    mask = read_mask(data_dir / "car/msk_car_small.fits", like=sky, threshold=0.5)
    assert_array_equal(mask, fits.getdata(data_dir / "car/msk_car_small.fits") >= 0.5)
    obs = Observation(sky, mask=mask, noise=WhiteNoise(1))
    assert obs.sphere.area.sum() == pytest.approx(4 * np.pi)
    assert "CAR 181 x 360 of 60 arcmin" in describe(path, "1")


def simulation_of(folder, maps, **cards):
    """Return a simulation as it is read beside a map on the PATCH."""
    saved(folder / "map.fits", noise()[PATCH], BUNIT="uK")
    saved(folder / "sim.fits", maps, BUNIT="uK", **cards)
    data = {"map": "map.fits", "noise": 1, "simulations": "sim.fits"}
    experiment = read_experiment(load_config(config_file(folder, data=data, estimator={"lmax": 8})))
    return lazy_simulations(experiment, simulation_files(experiment))[0]()


def test_a_simulation_must_lie_on_the_maps_grid(tmp_path):
    maps = noise(seed=1)
    assert_array_equal(simulation_of(tmp_path, maps[PATCH]), [maps[PATCH].ravel()])
    for cut in (*CUTS[2:], np.s_[5:17, 10:35]):
        with pytest.raises(InputError, match="the map's own pixels"):
            simulation_of(tmp_path, maps[cut])
