from pathlib import Path

import brute
import h5py
import numpy as np
import pytest
from cases import make_case

import qmlinfer
from qmlinfer import InputError, storage

SPECTRA = brute.toy_spectra(6)
STORED = Path(__file__).parents[1] / "data" / "compression-v1.qml.h5"


@pytest.fixture(scope="module")
def result():
    return qmlinfer.compress(make_case(SPECTRA, 6, stokes=3).obs, SPECTRA, lmax=4, lmax_signal=6)


def test_chi2_is_the_quadratic_form(result):
    residual = result.y - result.response @ np.concatenate([cl[2:] for cl in SPECTRA.values()])
    assert result.chi2(SPECTRA) == pytest.approx(
        residual @ np.linalg.solve(result.fisher, residual)
    )
    assert result.rows[2:4] == [("TT", 4), ("EE", 2)] and result.dof == 18
    both = result.chi2({name: np.outer([1, 2], cl) for name, cl in SPECTRA.items()})
    assert both == pytest.approx(
        [result.chi2({k: s * v for k, v in SPECTRA.items()}) for s in (1, 2)]
    )


def test_a_singular_f_keeps_only_its_modes():
    """Five pixels have 15 pair products, and so no more numbers to give."""
    spectra = brute.toy_spectra(40, 1)
    mask = np.isin(np.arange(3072), [100, 900, 1500, 1777, 2900])
    obs = qmlinfer.Observation(
        np.zeros(3072), mask=mask, noise=qmlinfer.WhiteNoise(10), beam=[1.0] * 41 + [0]
    )
    skies = qmlinfer.simulate(obs, spectra, lmax=40, rng=0, size=4000)
    results = qmlinfer.Estimator(obs, lmax=40, remove_below=0).compress_many(spectra, skies)
    assert results[0].dof == 11  # the five squares share one signal
    assert np.mean([r.chi2(spectra) for r in results]) == pytest.approx(11, rel=0.05)


def test_selection_marginalises_the_rest(result):
    chosen = result.select({"EE": (3, 9), "TT": (2, 2)})
    assert chosen.rows == [("TT", 2), ("EE", 3), ("EE", 4)]
    rows = [0, 4, 5]
    residual = (result.y - result.mean(SPECTRA))[rows]
    expected = residual @ np.linalg.solve(result.fisher[np.ix_(rows, rows)], residual)
    assert chosen.chi2(SPECTRA) == pytest.approx(expected)
    assert result.select("BB", lmax=3).rows == [("BB", 2), ("BB", 3)]
    with pytest.raises(InputError, match="no ET"):
        result.select(["ET"])


def test_round_trip(result, tmp_path):
    result.save(tmp_path / "a b" / "é.h5")
    loaded = qmlinfer.load(tmp_path / "a b" / "é.h5")
    for name in type(result).__dataclass_fields__:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    assert len(loaded.provenance["hashes"][0]["maps"]) == 64
    assert loaded.provenance["versions"]["numpy"] == np.__version__


def test_format_version_1_still_opens(result):
    stored = qmlinfer.load(STORED)
    assert stored.rows == result.rows and stored.settings["lmax_signal"] == 6
    np.testing.assert_allclose(stored.response, result.response, rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(stored.noise_bias, result.noise_bias, rtol=1e-6)
    np.testing.assert_allclose(stored.fiducial["TE"], SPECTRA["TE"])
    assert stored.chi2(SPECTRA) == pytest.approx(15.66649229)


def test_unreadable_files_are_named(tmp_path):
    path, whole = tmp_path / "result.h5", STORED.read_bytes()
    with pytest.raises(InputError, match="does not exist"):
        qmlinfer.load(path)
    y = qmlinfer.load(STORED).y.tobytes()
    for content in (b"", b"l Dl\n", whole[: len(whole) // 2], whole.replace(y, y[::-1])):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged, truncated or not"):
            qmlinfer.load(path)

    for change, message in [
        (lambda file: file.attrs.update(format_version=3), "version 3, newer"),
        (lambda file: file.attrs.update(kind="chain"), "holds a chain"),
        (lambda file: file.create_dataset("big", (10**7, 10**7), "f8", chunks=(9, 9)), "absurd"),
    ]:
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(InputError, match=message):
            qmlinfer.load(path)


def test_a_full_disk_loses_nothing(result, tmp_path, monkeypatch):
    path = tmp_path / "result.h5"
    path.write_text("earlier")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
