"""Bands, red noise, filters, CAR and many maps in the exact engines, against explicit matrices."""

import brute
import brute_many
import healpy as hp
import numpy as np
import pytest
from brute_many import Problem, foreground_sky, make_map

import qmlinfer
from qmlinfer import Estimator, InputError

ENGINES = ["harmonic", "pixel"]
CAR_PATCH = 7, 12, 15.0, (350, 50), (-1, -1)
CAR_WHOLE = 9, 18, 20.0, (10, -80), (1, 1)


def assert_exact(maps, spectra, lmax_signal, crossed=False, **options):
    problem = Problem(maps, spectra, lmax_signal)
    observations, x = problem.observations()
    options |= {"lmax_signal": lmax_signal, "channels": "cross" if crossed else "joint"}
    for engine in ENGINES:
        result = qmlinfer.compress(observations, spectra, engine=engine, **options)
        found = problem.errors(result, x, crossed)
        assert max(found.values()) < 1e-8, (engine, found)
        assert result.diagnostics["map_chi2"] == pytest.approx(x @ problem.inverse(crossed) @ x)
        assert result.diagnostics["map_dof"] == sum(m.kept.shape[1] for m in maps.values())
    return result


def test_the_two_references_have_the_same_harmonics():
    ours = brute_many.harmonics(*hp.pix2ang(2, np.arange(48)), 3)
    theirs = brute.harmonics(2, 3)
    for a, b in ("TE", "EE", "EB", "TB"):
        product = ours[a].reshape(144, -1) @ ours[b].reshape(144, -1).T
        np.testing.assert_allclose(product, theirs[a] @ theirs[b].T, atol=1e-12)


@pytest.mark.parametrize(
    ("stokes", "setup"),
    [
        (1, {"knee": 8}),
        (2, {"knee": 5, "matrix": "sparse"}),
        (3, {"matrix": "dense", "nside": 3}),
        (1, {"matrix": "noise", "knee": 4}),
        (2, {"matrix": "noise", "width": 0.7}),
        (3, {"car": CAR_PATCH, "knee": 6}),
        (2, {"car": CAR_WHOLE, "matrix": "sparse"}),
        (1, {"car": CAR_PATCH, "rms": 0.1}),
    ],
)
def test_one_map(stokes, setup):
    maps = {"a": make_map(8, stokes=stokes, seed=1, **setup)}
    result = assert_exact(maps, foreground_sky(("a",), 8, stokes), 8, lmax=7, lmin=3, bands=2)
    assert result.bands[:3].tolist() == [[3, 4], [5, 6], [7, 7]]
    assert np.array_equal(result.fisher, result.covariance)


def unlike_maps(stokes, lmax):
    return {
        "a": make_map(lmax, stokes=stokes, seed=1, nside=2, rms=4),
        "b": make_map(lmax, stokes=stokes, seed=2, nside=3, fwhm=1500, width=0.6, knee=4),
        "c": make_map(
            lmax, stokes=stokes, seed=3, car=(5, 8, 20.0, (0, 0), (-1, 1)), matrix="sparse"
        ),
    }


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize(("stokes", "bands"), [(1, None), (2, [2, 3, 5]), (3, 3)])
def test_three_unlike_maps(stokes, bands, crossed):
    spectra = foreground_sky(("a", "b", "c"), 5, stokes)
    options = {"autos": ["b"]} if crossed else {}
    result = assert_exact(
        unlike_maps(stokes, 5), spectra, 5, crossed, lmax=4, bands=bands, **options
    )
    names = [name.split(":")[1:] for name, _ in result.rows]
    assert (["a", "a"] in names) != crossed and ["b", "b"] in names
    assert [bool(b) for b in result.noise_bias] == [a == b or not crossed for a, b in names]


def information(result, shapes):
    design = result.whitener @ np.transpose([result.mean(shape) for shape in shapes])
    residual = result.whitener @ (result.y - result.mean(result.fiducial))
    return design.T @ design, design.T @ residual


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("brightness", [1.0, 1e5])
def test_sums_along_the_components_lose_nothing(engine, brightness):
    names = "a", "b", "c", "d", "e"
    maps = {n: make_map(5, stokes=2, seed=i, nside=2, fwhm=300 * i) for i, n in enumerate(names)}
    spectra = foreground_sky(names, 5, 2, brightness)
    problem = Problem(maps, spectra, 5)
    observations, x = problem.observations()
    clean = foreground_sky(names, 5, 2, 0.0)
    shapes = [{"BB": brute.toy_spectra(5)["BB"]}, {n: spectra[n] - clean[n] for n in spectra}]

    inverse = problem.inverse(False)
    plain = {name: shapes[0]["BB"] for name in spectra if name.startswith("BB")}
    slopes = [inverse @ (problem.covariance(s) - problem.noise) for s in (plain, shapes[1])]
    fisher = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    score = np.array([(x @ a @ inverse @ x - np.trace(a)) / 2 for a in slopes])
    sigma = np.sqrt(np.diag(fisher))

    seds = [np.ones(5), 1.6 ** np.arange(5), 0.5 ** np.arange(5), np.ones(5) * 2]
    for directions in (None, seds):
        result = qmlinfer.compress(
            observations, spectra, lmax=5, directions=directions, engine=engine
        )
        found = information(result, shapes)
        assert np.abs((found[0] - fisher) / np.outer(sigma, sigma)).max() < 1e-6
        assert np.abs((found[1] - score) / sigma).max() < 1e-5
    assert len(result.rows) == 21 * 4 and result.directions.shape == (3, 5)


def test_the_directions_of_one_call_do_not_outlast_it():
    spectra = foreground_sky(("a", "b", "c"), 5, 3)
    observations, _ = Problem(unlike_maps(3, 5), spectra, 5).observations()
    estimator = Estimator(observations, lmax=5)
    before = estimator.compress(spectra)
    summed = estimator.compress(spectra, directions=[1, 1, 1])
    skies = {name: obs.maps[None] for name, obs in observations.items()}
    (again,) = estimator.compress_many(spectra, skies, directions=[1, 1, 1])
    assert len(summed.rows) == 6 * 4 and again.y == pytest.approx(summed.y)
    assert estimator.compress(spectra).rows == before.rows


@pytest.mark.parametrize("engine", ENGINES)
def test_the_joint_likelihood_and_filtered_maps(engine):
    spectra = foreground_sky(("a", "b", "c"), 5, 3)
    problem = Problem(unlike_maps(3, 5), spectra, 5)
    observations, x = problem.observations()
    estimator = Estimator(observations, lmax=5, engine=engine)
    other = foreground_sky(("a", "b", "c"), 5, 3, 3.0)
    expected = problem.log_likelihood(x, other) - problem.log_likelihood(x, spectra)
    found = estimator.log_likelihood(other) - estimator.log_likelihood(spectra)
    assert found == pytest.approx(expected, abs=1e-7)

    inverse = problem.inverse(False)
    z, noise = estimator.filtered_map(spectra), estimator.filtered_noise(spectra)
    for name, span in problem.spans.items():
        mask = observations[name].mask
        np.testing.assert_allclose(z[name][mask], (inverse @ x)[span], atol=1e-9)
        np.testing.assert_allclose(noise[name][mask] ** 2, np.diag(inverse)[span], rtol=1e-8)


@pytest.mark.parametrize("channels", ["joint", "cross"])
def test_simulated_skies_have_the_mean_and_covariance(channels):
    maps = unlike_maps(2, 5) | {"a": make_map(5, stokes=2, seed=1, nside=2, matrix="noise", knee=3)}
    spectra = foreground_sky(("a", "b", "c"), 5, 2)
    observations = Problem(maps, spectra, 5).observations()[0]
    estimator = Estimator(observations, lmax=5, bands=2, channels=channels)
    results = estimator.compress_many(spectra, estimator.simulate(spectra, rng=0, size=3000))
    white = (np.array([r.y for r in results]) - results[0].mean(spectra)) @ results[0].whitener.T
    assert np.abs(white.mean(axis=0)).max() < 4 / 3000**0.5
    assert np.mean(white**2) == pytest.approx(1, abs=0.02)


def test_pure_e_through_a_filter_that_mixes_it_into_b():
    spectra = {"EE": brute.toy_spectra(9)["EE"]}
    obs = make_map(9, stokes=2, seed=1, rms=0.1, matrix="sparse").obs
    skies = qmlinfer.simulate(obs, spectra, lmax=9, rng=0, size=400)
    blind = qmlinfer.Observation(
        obs.maps, mask=obs.mask, noise=obs.noise, beam=obs.beam, pixel_window=False
    )

    def pulls(observation):
        results = Estimator(observation, lmax=9).compress_many(spectra, skies)
        bb = np.linalg.solve(results[0].fisher, np.transpose([r.y for r in results]))[8:16]
        return bb.mean(axis=1) / bb.std(axis=1) * 400**0.5

    assert np.abs(pulls(obs)).max() < 3.5
    with pytest.warns(qmlinfer.QMLWarning, match="more variance"):
        assert pulls(blind).min() > 10


@pytest.mark.parametrize("engine", ENGINES)
def test_a_transfer_function_scales_each_field(engine):
    spectra = brute.toy_spectra(6)
    obs = make_map(6, stokes=3, seed=1, nside=3).obs
    shares = {name: np.linspace(0.2, end, 8) for name, end in [("TT", 1), ("EE", 0.9), ("BB", 0.6)]}
    options = {"mask": obs.mask, "noise": obs.noise, "beam": obs.beam, "pixel_window": False}
    left = {n: cl * np.sqrt(shares[2 * n[0]] * shares[2 * n[1]])[:7] for n, cl in spectra.items()}
    sky = qmlinfer.simulate(obs, left, lmax=6, rng=0)
    filtered = qmlinfer.Observation(sky, transfer_function=shares, **options)
    found = qmlinfer.compress(filtered, spectra, lmax=6, engine=engine)
    expected = qmlinfer.compress(obs.with_maps(sky), left, lmax=6, engine="harmonic")
    assert found.chi2(spectra) == pytest.approx(expected.chi2(left))


def test_named_maps_and_bands_survive_a_file(tmp_path):
    band = qmlinfer.Bandpass([80, 90, 100], [0.5, 1, 0.2])
    extras = [{"frequency_ghz": 30}, {"bandpass": band, "beam_modes": np.ones((2, 6))}, {}]
    maps = {n: make_map(5, stokes=2, seed=i, nside=2, **extras[i]) for i, n in enumerate("zab")}
    spectra = foreground_sky(("z", "a", "b"), 5, 2)
    observations = Problem(maps, spectra, 5).observations()[0]
    result = qmlinfer.compress(observations, spectra, lmax=5, bands=2, directions=np.eye(3)[:2])
    result.save(tmp_path / "many.h5")
    loaded = qmlinfer.load(tmp_path / "many.h5")
    assert list(loaded.tracers) == ["z", "a", "b"] and loaded.rows == result.rows
    assert loaded.tracers["a"].bandpass.response.tolist() == [0.5, 1, 0.2]
    assert loaded.tracers["a"].beam_modes.shape == (2, 6) and loaded.tracers["b"].bandpass is None
    assert np.array_equal(loaded.fisher, result.fisher)
    assert loaded.chi2(spectra) == result.chi2(spectra)
    assert loaded.select("BB", lmin=3).bands.tolist() == [[4, 5]] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": 0}, "must be a width"),
        ({"bands": [2, 4, 9]}, "beyond lmin = 2 and lmax = 5"),
        ({"channels": "both"}, "joint, cross or combine"),
        ({"autos": True}, "only to named maps with channels='cross'"),
        ({"channels": "cross", "autos": ["x"]}, "autos names 'x'"),
        ({"directions": [[1, 2, 3]]}, r"shape \(k, 2\)"),
        ({"fiducial": {"TT:a:x": np.ones(6)}}, "'TT:a:x', but none for 'TT:a:a'"),
        ({"fiducial": {"TT": np.ones(6), "TT:b:a": np.full(6, 2)}}, "positive semi-definite"),
        ({"lmax_filter": 9}, "lmax_filter must be"),
    ],
)
def test_bad_options_are_named(options, message):
    maps = {name: make_map(5, stokes=1, seed=1, nside=2).obs for name in "ab"}
    with pytest.raises(InputError, match=message):
        qmlinfer.compress(maps, **{"fiducial": {"TT": np.ones(6)}, "lmax": 5} | options)
