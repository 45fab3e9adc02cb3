from itertools import product
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qmlinfer import InputError
from qmlinfer.io.bandpasses import read_bandpass
from qmlinfer.sky.spectra import stack_spectra
from qmlinfer.sky.tracers import Bandpass, Tracer
from qmlinfer.theory.microwave.model import SkyModel

ELL = np.arange(121)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
SHAPE = (ELL > 1) / (ELL + 3.0) ** 2
CMB = {"TT": 6e3 * SHAPE, "EE": 3 * SHAPE, "BB": 0.1 * SHAPE, "TE": 50 * SHAPE}
GHZ = {"a": 23, "b": 40, "c": 70, "d": 95, "e": 150, "f": 220, "g": 280, "h": 353}
MODES = np.array([ELL / 1e3, np.cos(ELL / 9) / 50])
TRACERS = {name: Tracer(Bandpass(ghz), MODES) for name, ghz in GHZ.items()}
AMPLITUDES = {"BBdust": 4.0, "BBsync": 2.0, "TTdust": 300.0, "TTsync": 100.0}
BICEP = {
    "BBdust": 4.4, "BBalphadust": -0.3, "BBbetadust": 1.5, "BBTdust": 22.0, "EEtoBB_dust": 1.7,
    "BBsync": 1.5, "BBalphasync": -0.8, "BBbetasync": -2.9, "EEtoBB_sync": 3.0,
    "BBdustsynccorr": -0.3, "delta_dust": 1, "delta_sync": 1,
    "gamma_corr": 0, "gamma_95": 0, "gamma_150": 0, "gamma_220": 0,
}  # fmt: skip


def line(ghz, ell, height, peak=30.0):
    return np.exp(-(np.log(ghz / peak) ** 2)), {"TT": height / ell, "EE": height / 9, "TE": 0.01}


def cobaya(paths):
    """Cobaya's likelihood, with no more set up than its foregrounds need."""
    module = pytest.importorskip("cobaya.likelihoods.bicep_keck_2018")
    peer = object.__new__(module.bicep_keck_2018)
    vars(peer).update(fpivot_dust=353.0, fpivot_sync=23.0, pcl_lmin=2, pcl_lmax=ELL[-1])
    vars(peer).update(fpivot_dust_decorr=[217.0, 353.0], fpivot_sync_decorr=[22.0, 33.0])
    peer.used_map_order = list(paths)
    peer.nmaps_required = len(paths)
    peer.bandpasses = [peer.read_bandpass(path) for path in paths.values()]
    return peer


@pytest.fixture(params=["made up", "real"])
def bandpass_files(request, tmp_path):
    if request.param == "real":
        folder = request.getfixturevalue("data_dir") / "bicep_planck"
        return {name: folder / f"bandpass_{name}.txt" for name in ("B2K", "P100", "P217", "P353")}
    for centre in (30, 95, 280):
        ghz = centre * np.geomspace(0.8, 1.3, 17)
        np.savetxt(tmp_path / f"f{centre:03}", np.c_[ghz, 1.2 + np.sin(ghz)])
    return {path.name: path for path in sorted(tmp_path.iterdir())}


@pytest.mark.parametrize(
    ("form", "changes"),
    [
        ("lin", {}),
        ("lin", {"delta_dust": 0.9, "delta_sync": 0.98}),
        ("quad", {"delta_dust": 1.05}),
        ("flat", {"delta_sync": 0.9}),
    ],
)
def test_against_cobaya(bandpass_files, form, changes):
    peer = cobaya(bandpass_files)
    peer.lform_dust_decorr = peer.lform_sync_decorr = form
    tracers = {name: Tracer(read_bandpass(path)) for name, path in bandpass_files.items()}
    forms = {} if form == "lin" else {"lform_dust_decorr": form, "lform_sync_decorr": form}
    model = SkyModel(tracers, ["sync", "dust"], "EB", forms)
    model.check(BICEP)
    ours = model({"BB": 0 * ELL}, BICEP | changes)
    names = list(tracers)
    for field, kind in [(1, "EE"), (2, "BB")]:
        pairs = [(i, j) for i in range(len(names)) for j in range(i + 1)]
        theirs = {p: SimpleNamespace(theory_ij=(field, field), CL=0.0 * ELL[2:]) for p in pairs}
        peer.add_foregrounds(theirs, BICEP | changes)
        for i, j in pairs:
            dl = ours[f"{kind}:{names[j]}:{names[i]}"] * TO_DL
            assert_allclose(dl[2:], theirs[i, j].CL, rtol=1e-10)


def test_errors_in_band_centres(tmp_path):
    np.savetxt(path := tmp_path / "band", [[85, 1], [95, 2], [105, 1]])
    peer = cobaya({"K95": path})
    tracers = dict.fromkeys(["K95", "f195"], Tracer(read_bandpass(path)))
    model = SkyModel(tracers, ["sync"], "EB")
    expected = [peer.sync_scaling(-3.1, peer.bandpasses[0], 23, x) for x in (1.03, 1)]
    assert_allclose(model.mixing({"gamma_95": 0.02, "gamma_corr": 0.01})["sync"], expected)
    with pytest.raises(InputError, match="would move none"):
        model.mixing({"gamma_150": 0.02})


def test_temperature_by_hand():
    model = SkyModel(TRACERS, ["sources", "freefree", line, "sync", "dust"], "TEB")
    params = AMPLITUDES | {"TTfreefree": 50, "TTsources": 7, "BBsources": 0, "height": 2}
    params |= {"TTsyncfreefreecorr": 0.4, "TTbetadust": 1.7, "TEdustcorr": 0.3}
    parts = model.components(CMB, params)
    assert list(parts) == ["cmb", "dust", "sync", "freefree", "sources", "line", "sync x freefree"]

    def cmb_per_rj(ghz):
        x = ghz / 56.7902
        return np.expm1(x) ** 2 / x**2 / np.exp(x)

    def sed(ghz, pivot, beta):
        return (ghz / pivot) ** beta * cmb_per_rj(ghz) / cmb_per_rj(pivot)

    def dust(ghz, beta):
        return sed(ghz, 353, beta + 1) * np.expm1(353 / 408.398) / np.expm1(ghz / 408.398)

    x = 40 / 80
    mixed = sed(40, 23, -3.1) * sed(150, 23, -2.14) + sed(40, 23, -2.14) * sed(150, 23, -3.1)
    own = np.prod([line(ghz, 1, 1)[0] * cmb_per_rj(ghz) for ghz in (40, 150)])
    expected = {
        ("freefree", "TT:b:e"): 50 * x**-0.3 * sed(40, 23, -2.14) * sed(150, 23, -2.14),
        ("freefree", "EE:b:e"): 0,
        ("sources", "TT:b:e"): 7 * 40 * 41 / (80 * 81) * sed(40, 150, -2.7),
        ("sync x freefree", "TT:b:e"): 0.4 * np.sqrt(100 * 50) * x**-0.45 * mixed,
        ("dust", "TE:e:b"): 0.3 * np.sqrt(300 * 8) * x**-0.42 * dust(150, 1.7) * dust(40, 1.59),
        ("line", "TT:b:e"): 2 / 40 * own,
        ("line", "TE:e:b"): 0.01 * own,
    }
    for (part, name), dl in expected.items():
        assert_allclose(parts[part][name][40] * TO_DL[40], dl, rtol=1e-4, err_msg=part)


def test_against_maps_turned_and_scaled_by_hand():
    lmax = 8
    rng = np.random.default_rng(0)
    ell, m = hp.Alm.getlm(lmax)
    shape = (2, 3, len(ell))
    cmb, dust = (rng.normal(size=shape) + 1j * (m > 0) * rng.normal(size=shape)) * (ell > 1)

    def spectra(a, b):
        return {
            x + y: hp.alm2cl(a[i], b[j]) for (i, x), (j, y) in product(enumerate("TEB"), repeat=2)
        }

    def kinds(alm):
        return {k: spectra(alm, alm)[k] for k in ("TT", "EE", "BB", "TE", "TB", "EB")}

    def emission(ghz, ell):
        return ghz / 100, {k: (cl * TO_DL[: lmax + 1])[2:] for k, cl in kinds(dust).items()}

    def observed(alm, gain, degrees, beam):
        t, q, u = hp.alm2map(alm, 16, lmax)
        p = (q + 1j * u) * np.exp(2j * np.radians(degrees))
        seen = hp.map2alm(gain / 1.02 * np.array([t, p.real, p.imag]), lmax, iter=5)
        return seen * beam[ell]

    model = SkyModel({name: TRACERS[name] for name in "de"}, [emission])
    params = {"cal_d": 1.1, "angle_d": 7, "angle_e": -20, "birefringence": 3, "A_planck": 1.02}
    parts = model.components(kinds(cmb), params | {"beam_e_1": 4, "beam_e_2": -2})
    beam = 1 + 4 * MODES[0] - 2 * MODES[1]
    sed = [ghz / 100 * Bandpass(ghz).to_uk_cmb("uK_RJ") for ghz in (95, 150)]
    by_hand = {
        "cmb": [observed(cmb, 1.1, 10, beam**0), observed(cmb, 1, -17, beam)],
        "emission": [observed(dust, 1.1 * sed[0], 7, beam**0), observed(dust, sed[1], -20, beam)],
    }
    for part, alms in by_hand.items():
        for name, cl in parts[part].items():
            kind, a, b = name.split(":")
            expected = spectra(alms["de".index(a)], alms["de".index(b)])[kind]
            assert_allclose(cl, expected, atol=1e-7, err_msg=name)


EVERYTHING = SkyModel({name: TRACERS[name] for name in "bde"}, ["dust", "sync", line])


@given(
    st.sets(
        st.sampled_from(
            sorted(set(EVERYTHING.labels) - {"gamma_95", "gamma_150", "gamma_220", "gamma_corr"})
        ),
        min_size=1,
    ),
    st.integers(0, 99),
)
def test_a_batch_is_its_points_and_the_sum_of_its_components(free, seed):
    rng = np.random.default_rng(seed)
    fixed = EVERYTHING.defaults | AMPLITUDES | {"height": 2.0}
    batch = {name: fixed[name] - rng.uniform(0, 0.2, 3) for name in sorted(free)}
    cmb = CMB | {"BB": np.multiply.outer([[1], [2]], CMB["BB"])}
    whole = EVERYTHING.stacked(cmb, fixed | batch, 12)
    assert whole.shape[:2] == (2, 3)
    point = fixed | {name: values[1] for name, values in batch.items()}
    parts = EVERYTHING.components(CMB, point, 12).values()
    total = sum(stack_spectra(part, EVERYTHING.fields.spectra, 12) for part in parts)
    assert_allclose(whole[0, 1], total, rtol=1e-9, atol=1e-11)


def test_spectra_that_name_pairs_and_maps_with_no_name():
    model = SkyModel({"a": Tracer(), "b": Tracer()})
    cmb = CMB | {"BB:b:a": 7 * SHAPE, "TE:b:a": 9 * SHAPE}
    assert model(cmb, {"r": 0.1}) is cmb
    seen = model(cmb, {"cal_b": 2})
    for name, height in {"BB:a:b": 14, "BB:b:b": 0.4, "TE:b:a": 18, "TE:a:b": 100}.items():
        assert_allclose(seen[name], height * SHAPE)
    turned = SkyModel({}, letters="EB")(CMB, {"birefringence": 5, "A_planck": 2})
    assert_allclose(turned["EB"], np.sin(np.radians(20)) * (CMB["EE"] - CMB["BB"]) / 2 / 4)


@pytest.mark.parametrize(
    ("letters", "free", "count"),
    [
        ("EB", ["BBdust", "BBalphadust", "birefringence", "A_planck", "BBdustsynccorr"], 3),
        ("EB", ["BBbetadust", "BBbetasync", "BBTdust"], 6),
        ("TEB", ["TTbetasync", "TEdustcorr"], 5),
    ],
)
def test_directions_span_the_sky_and_its_derivatives(letters, free, count):
    model = SkyModel(TRACERS, ["dust", "sync"], letters)
    params = model.defaults | AMPLITUDES | {"cal_b": 1.1, "TTbetadust": 1.8}
    basis = model.directions(params, ["r", *free])
    assert_allclose(basis @ basis.T, np.eye(count), atol=1e-12)
    assert_allclose(basis[0] / basis[0, 0], model.mixing(params)["cmb"])
    outside = np.kron(np.eye(len(GHZ)) - basis.T @ basis, np.eye(len(letters)))
    for name in free:
        steps = {name: params[name] + np.array([-1e-4, 0, 1e-4])}
        low, centre, high = model.fields.matrices(model.stacked(CMB, params | steps, 4))
        for matrix in (centre, high - low):
            assert np.abs(outside @ matrix).max() < 1e-6 * np.abs(matrix).max()


def test_some_models_need_every_direction():
    model = SkyModel(TRACERS, ["dust"], "EB")
    for name in ("cal_a", "angle_a", "beam_a_1", "delta_dust"):
        assert model.directions({}, [name]) is None
        assert (model.directions({name: 0.9}) is None) == (name != "cal_a")
    assert SkyModel({"a": TRACERS["a"], "b": TRACERS["b"]}, ["dust"]).directions({}) is None


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("BBsync", "Add sync to `foregrounds`"),
        ("TTdust", "needs maps of temperature"),
        ("cal_z", "names no map: the maps are a, b"),
        ("beam_a_3", "has 2 error modes"),
        ("BBbeta_dust", "Did you mean 'BBbetadust'"),
    ],
)
def test_misplaced_parameters(name, message):
    model = SkyModel(TRACERS, ["dust", "freefree"], "EB")
    model.check(["BBdust", "tau", "cal_a"])
    with pytest.raises(InputError, match=message):
        model.check(["BBdust", name])


def test_refusals():
    with pytest.raises(InputError, match="dust needs BBdust"):
        SkyModel(TRACERS, ["dust"]).check(["TTdust"])
    with pytest.raises(InputError, match="line needs height"):
        SkyModel(TRACERS, [line])(CMB, {})
    with pytest.raises(InputError, match="Give z a `frequency_ghz`"):
        SkyModel(TRACERS | {"z": Tracer()}, ["dust"])
    with pytest.raises(InputError, match="no foreground 'ame'"):
        SkyModel(TRACERS, ["ame"])
    with pytest.raises(InputError, match="must return its brightness"):
        SkyModel(TRACERS, [lambda ghz, ell: ghz])(CMB, {})
    with pytest.raises(InputError, match="ends at l = 120"):
        SkyModel(TRACERS)({"TT": np.ones(200)}, {"beam_a_1": 1})
