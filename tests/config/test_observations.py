import hashlib

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from input_files import (
    CL,
    ELL,
    NPIX,
    NSIDE,
    config_file,
    fits_map,
    inputs,
    lopsided_mask,
    npy,
    sky,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import (
    InputError,
    Observation,
    QMLWarning,
    WhiteNoise,
    compress,
    downgrade,
    galactic_cut,
)
from qmlinfer.config import load_config
from qmlinfer.config.observations import read_experiment
from qmlinfer.config.simulations import lazy_simulations, simulation_files

MASK = lopsided_mask()
PLAIN = {"map": "map.fits", "noise": {"rms": 30}}


@pytest.fixture
def folder(tmp_path):
    fits_map(tmp_path / "map.fits", sky())
    fits_map(tmp_path / "mask.fits", 1.0 * MASK)
    return tmp_path


def test_notes_and_hashes(folder):
    fits_map(folder / "map.fits", sky(), unit="mK", nest=True, coord="G")
    found = inputs(folder, PLAIN | {"mask": "mask.fits"})
    for phrase in ("NESTED", "unit mK", "galactic frame", f"{MASK.sum()} of T"):
        assert phrase in "\n".join(found.notes)
    assert found.frame == "galactic"
    paths = [folder / "map.fits", folder / "mask.fits"]
    assert found.hashes == {str(p): hashlib.sha256(p.read_bytes()).hexdigest() for p in paths}


def test_t_and_p_have_their_own_mask_and_beam(folder):
    table(folder / "beam.txt", [ELL, 0.99**ELL])
    mask = {"T": {"file": "mask.fits", "galactic_cut_deg": 25}, "P": {"galactic_cut_deg": 40}}
    beam = {"T": "beam.txt", "P": {"fwhm_arcmin": 300}}
    data = PLAIN | {"fields": "TQU", "mask": mask, "beam": beam, "pixel_window": False}
    obs = inputs(folder, data).observation
    wide = galactic_cut(NSIDE, 40)
    assert_array_equal(obs.mask, [MASK & galactic_cut(NSIDE, 25), wide, wide])
    polarised = hp.gauss_beam(np.radians(5), 16, pol=True)[2:, 1]
    assert_allclose(obs.transfer(16)[2:].T, [0.99 ** ELL[2:17], polarised, polarised])


def test_templates_follow_their_own_ordering_and_the_maps_convention(folder):
    dust, flip = sky(seed=2), [[1], [1], [-1]]
    fits_map(folder / "map.fits", sky(), cards={"POLCCONV": "IAU"})
    fits_map(folder / "dust.fits", dust, unit="MJy/sr", nest=True)
    templates = ["dust.fits", {"file": "dust.fits", "fields": "T"}]
    obs = inputs(folder, PLAIN | {"fields": "TQU", "templates": templates}).observation
    assert_array_equal(obs.templates, [dust * flip, dust * [[1], [0], [0]]])
    fits_map(folder / "map.fits", sky(4))
    with pytest.raises(InputError, match=r"data\.templates: .*768 pixels and the map 192"):
        inputs(folder, PLAIN | {"templates": "dust.fits"})


def test_channels_are_combined_or_crossed(folder):
    channels = [PLAIN, PLAIN | {"noise": {"add_rms": 40}}]
    assert_allclose(inputs(folder, channels).observation.noise.rms, 24)
    crossed = inputs(folder, channels, channels="cross")
    assert_allclose(crossed.observation.noise.rms, 30)
    assert_allclose(crossed.cross.noise.rms, 40)
    with pytest.raises(InputError, match="different beams"):
        inputs(folder, [PLAIN, PLAIN | {"beam": {"fwhm_arcmin": 60}}])
    with pytest.raises(InputError, match="frames differ"):
        inputs(folder, [PLAIN, PLAIN | {"frame": "ecliptic"}])
    with pytest.raises(InputError, match=r"data\.1\.mask: .*not exist"):
        inputs(folder, [PLAIN, PLAIN | {"mask": "nothing.fits"}])


def test_added_noise_differs_between_channels_and_seeds(folder):
    twins = [PLAIN | {"noise": {"add_rms": 1}}] * 2
    one, two = (inputs(folder, twins, channels="cross", seed=seed) for seed in (1, 2))
    draws = [obs.maps[0] - sky()[0] for obs in (one.observation, one.cross, two.observation)]
    assert_allclose(np.corrcoef(draws), np.eye(3), atol=0.15)


def test_downgrade_comes_before_add_rms(folder):
    step = {"nside": 4, "fwhm_arcmin": 1500, "threshold": 0.8}
    data = {"map": "map.fits", "mask": "mask.fits", "noise": {"add_rms": 0.01}, "downgrade": step}
    obs = inputs(folder, data, estimator={"lmax": 8}).observation
    fine = Observation(sky()[0], mask=MASK, noise=WhiteNoise(1e-9))
    expected = downgrade(fine, **step, add_rms=1e-9)
    assert_array_equal(obs.mask, expected.mask)
    assert_allclose(obs.noise.rms[obs.mask], 0.01)
    assert_allclose((obs.maps - expected.maps)[obs.mask].std(), 0.01, rtol=0.3)


def test_simulated_channels_share_a_sky_but_not_their_noise(folder):
    def simulated(rms, **keys):
        channel = {"simulate": {"nside": 16, **keys}, "noise": {"rms": rms}, "mask": "mask.fits"}
        return inputs(folder, [channel] * 2, CL, channels="cross")

    quiet, noisy = simulated(1e-6), simulated(2)
    signal, mask = quiet.observation.maps[0], quiet.observation.mask[0]
    assert_array_equal(mask, hp.ud_grade(1.0 * MASK, 16))
    assert_allclose(quiet.cross.maps[0], signal, atol=1e-4)
    power = np.sum(((2 * ELL + 1) * CL["TT"])[:17]) / (4 * np.pi)
    assert_allclose(signal[mask].var(), power, rtol=0.4)
    noises = [(obs.maps[0] - signal)[mask] for obs in (noisy.observation, noisy.cross)]
    assert_allclose(np.cov(noises), 4 * np.eye(2), atol=0.4)
    assert_array_equal(simulated(2).cross.maps, noisy.cross.maps)
    assert not np.allclose(simulated(2, seed=5).cross.maps, noisy.cross.maps)


def test_a_simulation_regrades_its_noise_file(folder):
    npy(folder / "n.npy", np.full(NPIX, 10.0))
    obs = inputs(folder, {"simulate": {"nside": 16}, "noise": {"rms": "n.npy"}}, CL).observation
    assert_allclose(obs.noise.rms, 20)


def test_zeros_that_may_mark_a_cut_are_doubted(folder):
    fits_map(folder / "map.fits", sky() * MASK)
    with pytest.warns(QMLWarning, match="exactly zero"):
        inputs(folder, PLAIN)


def test_an_lmax_beyond_the_map_is_refused_before_any_theory(folder):
    with pytest.raises(InputError, match=r"Nside 8 .*l = 50000.*= 23"):
        inputs(folder, {"simulate": {"nside": 8}, "noise": 1}, estimator={"lmax": 50_000})


@pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")
@given(
    fields=st.sampled_from(["T", "TQU"]),
    nest=st.tuples(*[st.booleans()] * 3),
    units=st.tuples(*[st.sampled_from([("K", 1e6), ("mK", 1e3), ("uK", 1.0)])] * 2),
    in_header=st.booleans(),
    iau=st.booleans(),
    hidden=st.floats() | st.just(hp.UNSEEN),
    low_modes=st.tuples(*[st.floats(-3e3, 3e3)] * 4),
)
def test_the_result_ignores_ordering_units_masked_values_monopole_and_dipole(
    tmp_path_factory, fields, nest, units, in_header, iau, hidden, low_modes
):
    maps, rms = sky()[: len(fields)], 20 + np.tanh(sky(seed=1)[0])
    clean = compress(Observation(maps, mask=MASK, noise=WhiteNoise(rms)), CL, lmax=10)

    maps[0] += np.dot(low_modes, [np.ones(NPIX), *hp.pix2vec(NSIDE, np.arange(NPIX))])
    maps[2:] *= -1 if iau else 1
    (unit, scale), (noise_unit, noise_scale) = units
    folder = tmp_path_factory.mktemp("forms")
    fits_map(
        folder / "map.fits",
        np.where(MASK, maps / scale, hidden),
        unit=unit if in_header else None,
        nest=nest[0],
        cards={"POLCCONV": "IAU" if iau else "COSMO"},
    )
    fits_map(folder / "mask.fits", 1.0 * MASK, nest=nest[1])
    noise = np.where(MASK, rms / noise_scale, hidden)
    fits_map(folder / "rms.fits", noise, unit=noise_unit, nest=nest[2])
    data = {"map": "map.fits", "fields": fields, "mask": "mask.fits", "noise": {"rms": "rms.fits"}}
    obs = inputs(folder, data | {"unit": None if in_header else unit}).observation
    result = compress(obs, CL, lmax=10)

    sigma = np.sqrt(np.diag(clean.fisher))
    assert_allclose(result.y / sigma, clean.y / sigma, rtol=0, atol=1e-8)
    assert_allclose(
        result.fisher / np.outer(sigma, sigma),
        clean.fisher / np.outer(sigma, sigma),
        rtol=0,
        atol=1e-10,
    )


def test_a_simulation_in_another_frame_is_refused(tmp_path):
    fits_map(tmp_path / "map.fits", sky())
    fits_map(tmp_path / "sim.fits", sky(seed=1), coord="E")
    data = {"map": "map.fits", "noise": 1, "simulations": "sim.fits"}
    config = load_config(config_file(tmp_path, data=data, estimator={"lmax": 8}))
    experiment = read_experiment(config)
    (read,) = lazy_simulations(experiment, simulation_files(experiment))
    with pytest.raises(InputError, match="ecliptic frame"):
        read()
