"""Real Cobaya, with its own CAMB, on a saved compression."""

import warnings

import brute
import many
import numpy as np
import pytest

import qmlinfer

cobaya = pytest.importorskip("cobaya", reason="needs qmlinfer[cobaya]")

LMAX, NAME = 8, "qmlinfer.cobaya.QML"
FIXED = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "ns": 0.9649}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A sky so deep that lensed B modes matter, the path of its compression, and its model."""
    priors = {"As": qmlinfer.Uniform(1e-9, 4e-9), "r": qmlinfer.Uniform(0, 1, ref=0.001)}
    model = qmlinfer.Model(qmlinfer.CAMB(), FIXED | priors)
    spectra = model.spectra(None, LMAX)
    noise, mask = qmlinfer.WhiteNoise([[1], [1e-3], [1e-3]]), qmlinfer.galactic_cut(4, 10)
    obs = qmlinfer.Observation(np.zeros((3, 192)), noise=noise, mask=mask)
    obs = obs.with_maps(qmlinfer.simulate(obs, spectra, lmax=LMAX, rng=1))
    with warnings.catch_warnings(action="ignore", category=qmlinfer.QMLWarning):
        compression = qmlinfer.compress(obs, spectra, lmax=LMAX)
    path = tmp_path_factory.mktemp("cobaya") / "sky.qml.h5"
    compression.save(path)
    return compression, str(path), model


def test_cobaya_and_its_camb_give_our_likelihoods(saved):
    compression, path, model = saved
    rows = {"EE": [2, 6], "BB": [3, 8]}
    cases = {
        "all": ({}, qmlinfer.ChiSquared(compression)),
        "hl": ({"kind": "hamimeche_lewis"}, qmlinfer.HamimecheLewis(compression)),
        "rows": (
            {"spectra": rows, "lmax": 7},
            qmlinfer.ChiSquared(compression.select(rows, lmax=7)),
        ),
    }
    theirs = cobaya.get_model(
        {
            "likelihood": {
                name: {"class": NAME, "compression": path, **options}
                for name, (options, _) in cases.items()
            },
            "theory": {"camb": {"extra_args": {"lmax": 2500, "lens_potential_accuracy": 4}}},
            "params": FIXED | {name: {"prior": list(ends)} for name, ends in model.ranges.items()},
        }
    )
    for point in {"As": 2.1e-9, "r": 0.0005}, {"As": 1.8e-9, "r": 0.003}:
        found = theirs.loglikes(point, as_dict=True, return_derived=False)
        for name, (_, likelihood) in cases.items():
            assert found[name] == pytest.approx(likelihood(model.spectra(point, LMAX)), abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compression": None}, "needs `compression`"),
        ({"compression": "nowhere.h5"}, "does not exist"),
        ({"kind": "exact"}, "needs the map"),
        ({"kind": "hl"}, "unknown likelihood"),
        ({"spectra": ["TE"], "kind": "hamimeche_lewis"}, "without TT"),
        ({"lmin": 20}, "no TT with l = 20"),
    ],
)
def test_mistakes_are_refused(saved, options, message):
    from qmlinfer.cobaya import QML

    with pytest.raises(qmlinfer.InputError, match=message):
        QML({"compression": saved[1]} | options)


@pytest.mark.slow
def test_cobaya_samples_foreground_and_instrument_parameters(tmp_path):
    compression = many.compression()
    compression.save(tmp_path / "many.qml.h5")
    spectra = {name: np.r_[cl, np.zeros(1000)] for name, cl in brute.toy_spectra(9, 2).items()}
    del spectra["EB"]

    class Fixed(cobaya.theory.Theory):
        params = {"unused": 1.0}  # noqa: RUF012  (Cobaya refuses a theory with none)

        def get_Cl(self, **options):
            return {name.lower(): cl for name, cl in spectra.items()}

    point = {"BBdust": 50.0, "BBbetadust": 1.4, "cal_m1": 1.1, "angle_m2": 3.0}
    entry = {"compression": str(tmp_path / "many.qml.h5"), "foregrounds": ["dust"]}
    theirs = cobaya.get_model(
        {
            "likelihood": {NAME: entry},
            "theory": {"fixed": Fixed},
            "params": {name: {"prior": [0, 99]} for name in point},
        }
    )
    priors = dict.fromkeys(point, qmlinfer.Uniform(0, 99))
    model = qmlinfer.Model(lambda params: spectra, priors, foregrounds=["dust"])
    expected = -compression.chi2(model.spectra(point, 9, maps=compression)) / 2
    assert theirs.loglike(point, return_derived=False) == pytest.approx(expected)
