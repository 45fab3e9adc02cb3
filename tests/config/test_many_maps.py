"""Named maps, and the keys of ground-based ones: bands, depth, red noise, filters, foregrounds."""

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from astropy import units
from input_files import CL, ELL, NPIX, config_file, fits_map, inputs, lopsided_mask, sky, table
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, QMLWarning
from qmlinfer.config import dump_config, load_config
from qmlinfer.pipeline.job import open_job

SIMULATED = {"simulate": {"nside": 8}, "noise": 1e-7}
HITS = np.where(lopsided_mask(), 2 + hp.pix2vec(8, np.arange(NPIX))[0], 0.02)


def at(*frequencies):
    return [SIMULATED | {"frequency_ghz": ghz} for ghz in frequencies]


@pytest.mark.parametrize(
    ("sections", "names"),
    [
        ({"data": at(93, 145), "channels": "cross"}, ()),
        ({"data": at(93, 145), "channels": "cross", "autos": "f093"}, ("f093", "f145")),
        ({"data": at(93, 93, None), "channels": "cross"}, ("f093_0", "f093_1", "map_2")),
        ({"data": SIMULATED | {"name": 143}}, ("143",)),
        ({"data": [SIMULATED | {"name": "a"}, SIMULATED]}, ()),
    ],
)
def test_names(tmp_path, sections, names):
    config = load_config(config_file(tmp_path, **sections))
    assert config.names == names
    (tmp_path / "again.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "again.yaml") == config


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "a-b"}, "cannot name a map"),
        ({"frequency_ghz": 90, "bandpass": "b.txt"}, "not both"),
        ({"noise": {"rms": 1, "knee": 50}}, "go together"),
        ({"noise": {"rms": 1, "knee": 50, "slope": 2.5}}, "slope: 2.5 is not allowed"),
        ({"noise": {"rms": 1, "knee": 50, "slope": -2, "add_rms": 1}}, "`add_rms` is white"),
        ({"noise": {"uk_arcmin": 1, "depth": "peak"}}, "applies only to `uk_arcmin` with `hits`"),
        ({"beam": {"fwhm_arcmin": 1, "modes": "m.txt"}}, "needs maps that are named"),
        ({"simulate": {"nside": 8, "like": "a.fits"}}, "either `nside`, or `like`"),
        ({"simulate": {"nside": 8, "add": {"file": "a", "beta": 1}}}, "own `frequency_ghz`"),
    ],
)
def test_mistakes(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        inputs(tmp_path, SIMULATED | changes, CL)


def test_frequencies_are_not_silently_combined(tmp_path):
    with pytest.warns(QMLWarning, match="93, 145 GHz are averaged"):
        inputs(tmp_path, at(93, 145), CL)
    assert len(inputs(tmp_path, at(93, 145), CL, channels="combine").channels) == 1


def test_channels_see_one_sky_and_their_pairs_spectra(tmp_path):
    alone = inputs(tmp_path, SIMULATED, CL).observation.maps
    for obs in inputs(tmp_path, at(93, 145, 225), CL, channels="joint").channels:
        assert_allclose(obs.maps, alone, atol=1e-5)
    tt = CL["TT"]
    pairs = {"TT": tt, "TT:f093:f145": 2 * tt, "TT:f145:f145": 4 * tt}
    maps = inputs(tmp_path, at(93, 145), pairs, channels="joint").maps
    assert_allclose(maps["f145"].maps, 2 * maps["f093"].maps, atol=1e-4)


@pytest.mark.parametrize(
    ("depth", "level"), [("peak", HITS.max()), ("weighted", np.mean(HITS**2) / np.mean(HITS))]
)
def test_depth_and_mask_from_hits(tmp_path, depth, level):
    fits_map(tmp_path / "hits.fits", 1000 * HITS, unit=None)
    noise = {"uk_arcmin": 2, "hits": "hits.fits", "depth": depth}
    mask = {"file": "hits.fits", "relative_threshold": 0.01}
    obs = inputs(tmp_path, SIMULATED | {"noise": noise, "mask": mask}, CL).observation
    assert_array_equal(obs.mask[0], lopsided_mask())
    expected = 2 / hp.nside2resol(8, arcmin=True) * np.sqrt(level / HITS)
    assert_allclose(obs.noise.rms[0], expected * lopsided_mask())


def test_healpix_inverse_variance(tmp_path):
    fits_map(tmp_path / "ivar.fits", 1e12 * HITS, unit="1/K^2", nest=True)
    obs = inputs(tmp_path, SIMULATED | {"noise": {"ivar": "ivar.fits"}}, CL).observation
    assert_allclose(obs.covariance.diagonal()[0], 1 / HITS)


@pytest.mark.parametrize(
    ("noise", "knees"),
    [
        ({"rms": 1, "knee": [20, 10], "slope": -2}, [20, 10, 10]),
        ({"T": 1, "P": 2, "knee": 10, "slope": -2}, [10, 10, 10]),
        ({"T": {"add_rms": 1}, "P": {"uk_arcmin": 2, "knee": 10, "slope": -2}}, [0, 10, 10]),
    ],
)
def test_red_noise(tmp_path, noise, knees):
    obs = inputs(tmp_path, SIMULATED | {"fields": "TQU", "noise": noise}, CL).observation
    assert_allclose(obs.red.excess("TEB", 5)[5], (np.array(knees) / 5) ** 2)


@pytest.mark.parametrize("filtered", [False, True])
def test_observation_matrix(tmp_path, filtered):
    """The matrix draws on masked sky, and on its noise if it acted on that."""
    ring = scipy.sparse.csr_array(np.roll(np.eye(NPIX), 40, axis=1))
    order = hp.nest2ring(8, np.arange(NPIX))
    scipy.sparse.save_npz(tmp_path / "obs.npz", ring[order][:, order])
    matrix = {"file": "obs.npz", "ordering": "nested", "filtered_noise": filtered}
    noisy = SIMULATED | {"noise": 1 if filtered else 1e-7}
    data = noisy | {"observation_matrix": matrix, "mask": {"galactic_cut_deg": 20}}
    obs = inputs(tmp_path, data, CL).observation
    whole = inputs(tmp_path, noisy, CL).observation.maps[0]
    assert_allclose(obs.maps[0], obs.mask[0] * (ring @ whole), atol=1e-5)


def test_transfer_function_and_beam_modes(tmp_path):
    table(tmp_path / "f.txt", [ELL, 0 * ELL + 0.25, 0 * ELL + 0.81], "l BB EE")
    table(tmp_path / "modes.txt", [ELL[2:], 1e-3 * ELL[2:], 1e-5 * ELL[2:] ** 2])
    beam = {"fwhm_arcmin": 0, "modes": "modes.txt"}
    data = SIMULATED | {"name": "a", "fields": "QU", "pixel_window": False, "beam": beam}
    obs = inputs(tmp_path, data | {"transfer_function": "f.txt"}, CL).observation
    assert_allclose(obs.transfer(16)[5], [0.9, 0.5])
    assert_allclose(obs.tracer.beam_modes[:, 10], [1e-2, 1e-3])
    table(tmp_path / "f.txt", [ELL, 0 * ELL + 0.81], "l EE")
    with pytest.raises(InputError, match="those of EE, BB"):
        inputs(tmp_path, data | {"transfer_function": "f.txt"}, CL)


def radiance_of_cmb(ghz):
    return units.uK.to("Jy/sr", equivalencies=units.thermodynamic_temperature(ghz * units.GHz))


def radiance_of_rj(ghz):
    return units.uK.to("Jy/sr", equivalencies=units.brightness_temperature(ghz * units.GHz))


def test_a_bandpass_converts_map_and_noise(tmp_path):
    ghz = np.linspace(180, 260, 41)
    response = np.exp(-(((ghz - 220) / 12) ** 2))
    table(tmp_path / "band.txt", [ghz, response])
    fits_map(tmp_path / "map.fits", sky()[0], unit="uK_RJ")
    data = {"map": "map.fits", "bandpass": "band.txt", "noise": {"rms": 1, "unit": "uK_RJ"}}
    obs = inputs(tmp_path, data).observation
    factor = response @ radiance_of_rj(ghz) / (response @ radiance_of_cmb(ghz))
    assert_allclose(obs.maps[0], factor * sky()[0], rtol=1e-4)
    assert_allclose(obs.noise.rms, factor, rtol=1e-4)


def test_added_maps_are_scaled_rotated_and_smoothed(tmp_path):
    rng = np.random.default_rng(0)
    ell, m = hp.Alm.getlm(12)
    alm = (rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)) * (
        ell > 1
    )
    fits_map(tmp_path / "dust.fits", hp.alm2map(alm, 16), unit="uK_RJ", coord="G")
    add = {"file": "dust.fits", "frequency_ghz": 353, "beta": 1.5, "temperature": 20, "scale": 2}
    data = at(145)[0] | {"fields": "TQU", "frame": "equatorial", "pixel_window": False}
    data |= {"beam": {"fwhm_arcmin": 400}}
    clean = inputs(tmp_path, data, CL).observation.maps
    dirty = inputs(tmp_path, data | {"simulate": {"nside": 8, "add": add}}, CL).observation.maps
    dust = (145 / 353) ** 4.5 * np.expm1(0.0479924 * 353 / 20) / np.expm1(0.0479924 * 145 / 20)
    factor = 2 * dust * radiance_of_rj(353) / radiance_of_cmb(145)
    turned = hp.Rotator(coord="GC").rotate_alm(alm)
    assert_allclose(
        dirty - clean, factor * hp.alm2map(turned, 8, fwhm=np.radians(400 / 60)), atol=2e-3
    )
    unscaled = {"nside": 8, "add": {"file": "dust.fits", "frequency_ghz": 353}}
    with pytest.raises(InputError, match="Give its spectral index"):
        inputs(tmp_path, data | {"simulate": unscaled}, CL)


@pytest.mark.parametrize(
    ("changes", "estimator", "message"),
    [
        ({"downgrade": {"nside": 64, "fwhm_arcmin": 160}}, {}, "dense noise covariance"),
        ({}, {"engine": "pixel"}, "pixel engine"),
        ({"downgrade": {"nside": 4, "fwhm_arcmin": 2000}}, {"engine": "iterative"}, "per-pixel"),
    ],
)
def test_the_impossible_is_refused_before_any_theory(
    tmp_path, monkeypatch, changes, estimator, message
):
    monkeypatch.delattr("qmlinfer.config.observations.simulated_spectra")
    data = {"simulate": {"nside": 128}, "fields": "QU", "noise": 1} | changes
    path = config_file(tmp_path, data=data, estimator={"lmax": 11} | estimator)
    with open_job(path, dry_run=True) as job, pytest.raises(InputError, match=message):
        job.describe()
