import hashlib

import healpy as hp
import numpy as np
import pooch
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, read_beam, read_map, read_mask, read_spectra
from qmlinfer.io import public
from qmlinfer.io.bandpasses import read_bandpass
from qmlinfer.io.formats.files import locate


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Stand in for the network: the list holds the replies still to be given."""
    replies = []

    def download(url, target, *args, **kwargs):
        assert url == "https://example.invalid/a.txt"
        if isinstance(reply := replies.pop(0), Exception):
            raise reply
        with open(target, "wb") as file:  # noqa: PTH123
            file.write(reply)

    entry = (hashlib.sha256(b"data").hexdigest(), "https://example.invalid/a.txt")
    monkeypatch.setattr(public, "registry", lambda: {"set/a.txt": entry})
    monkeypatch.setattr(pooch.core, "choose_downloader", lambda *args, **kwargs: download)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("QMLINFER_DATA", raising=False)
    return replies


def test_a_file_is_downloaded_once_and_again_if_damaged(server):
    server += [b"data", b"data"]
    path = locate("public:set/a.txt")
    assert locate("public:set/a.txt") == path
    assert len(server) == 1
    path.write_bytes(b"dat")
    assert locate("public:set/a.txt").read_bytes() == b"data"


@pytest.mark.parametrize("reply", [b"wrong", ConnectionError()])
def test_a_failed_download_leaves_nothing(server, tmp_path, reply):
    server.append(reply)
    with pytest.raises(InputError, match=r"cannot download.*QMLINFER_DATA"):
        locate("public:set/a.txt")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_data_folder_replaces_the_network(server, tmp_path, monkeypatch):
    monkeypatch.setenv("QMLINFER_DATA", str(tmp_path))
    with pytest.raises(InputError, match="is not in QMLINFER_DATA"):
        locate("public:set/a.txt")
    (path := tmp_path / "set/a.txt").parent.mkdir()
    path.write_bytes(b"other")
    with pytest.raises(InputError, match="SHA-256 differs"):
        locate("public:set/a.txt")
    path.write_bytes(b"data")
    assert locate("public:set/a.txt") == path
    with pytest.raises(InputError, match=r"Did you mean public:set/a\.txt"):
        locate("public:set/b.txt")


@pytest.mark.parametrize("name", public.registry())
def test_every_public_file_is_read_as_it_stands(data_dir, name):
    path, name = data_dir / name, f"public:{name}"
    if "bandpass" in name:
        band = read_bandpass(name)
        assert_array_equal(np.c_[band.ghz, band.response], np.loadtxt(path))
    elif name.startswith(("public:bicep_planck/", "public:elica/", "public:car/", "public:pysm/")):
        assert locate(name).samefile(path)  # these are read by their own readers' tests
    elif "apodized" in name or "nhits" in name:
        assert_array_equal(read_mask(name, threshold=0.5), hp.read_map(path) >= 0.5)
    elif "so_sat" in name:
        assert_array_equal(read_map(name, fields="QU"), hp.read_map(path, field=None))
    elif "imap" in name:
        assert_allclose(read_map(name), 1e3 * hp.read_map(path, dtype=float))
    elif "pixel_window" in name:
        assert_array_equal(read_beam(name), hp.read_cl(path))
    elif "beam" in name:
        assert_array_equal(read_beam(name), np.loadtxt(path)[:, 1])
    elif "mask_" in name:
        assert_array_equal(read_mask(name), hp.read_map(path))
    elif name.endswith(".txt"):
        ell, *columns = np.loadtxt(path, skiprows=1).T
        names = ["TT", "TE", "EE", "BB"] if "theory" in name else ["TT"]
        spectra = read_spectra(name)
        assert set(spectra) == set(names)
        for key, dl in zip(names, columns, strict=False):
            assert_allclose(spectra[key][2:] * ell * (ell + 1) / (2 * np.pi), dl)
    elif "cobe" in name:
        sky = read_map(name)
        assert_allclose(np.c_[sky.directions, sky.maps, sky.rms], np.loadtxt(path), atol=1e-7)
    elif "wmap" in name:
        maps = hp.ma(hp.read_map(path, field=None, dtype=float)).filled(np.nan)
        assert_allclose(read_map(name, fields="TQU", unit="mK"), 1e3 * maps)
    else:
        assert_array_equal(read_map(name, unit="uK"), hp.read_map(path))
