import re

import h5py
import numpy as np
import pytest
import scipy.sparse
from input_files import CL, DL, ELL, fits_map, lopsided_mask, npy, sky, table

from qmlinfer import InputError, Observation, WhiteNoise, compress
from qmlinfer.io.public import registry
from qmlinfer.results.info import describe
from qmlinfer.storage import create_hdf5


def assert_says(path, *phrases):
    text = describe(path)
    assert [phrase for phrase in phrases if phrase not in text] == [], text


def test_maps_and_masks(tmp_path):
    maps = np.where(np.arange(768) < 5, np.nan, sky())
    path = fits_map(tmp_path / "m.fits", maps, unit="mK", nest=True, coord="E")
    assert_says(path, "HEALPix map", "Nside 8", "NESTED", "ecliptic", "[mK]", "5 missing", "COSMO")
    assert_says(npy(tmp_path / "m.npy", maps), "HEALPix map", "needs:", "`unit`")
    mask = lopsided_mask()
    assert_says(npy(tmp_path / "m.npy", mask), "HEALPix mask", f"keeps {mask.mean():.1%}")
    assert_says(npy(tmp_path / "m.npy", ~mask), "looks inverted")


def test_spectra_and_beams(tmp_path):
    path = tmp_path / "t.txt"
    assert_says(table(path, [ELL, CL["TT"]]), "spectra", "C_l", "909 at l = 2")
    assert_says(table(path, [ELL, *DL.values()]), "needs:", "`columns")
    assert_says(table(path, [ELL, 0.9 ** (ELL / 3)]), "beam", "below 1/2 at l = 20")


@pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")
def test_saved_results(tmp_path):
    path = tmp_path / "r.h5"
    compress(Observation(sky()[0], noise=WhiteNoise(30)), CL, lmax=8).save(path)
    assert_says(path, "compression, format version 2", "TT, l = 2..8", "engine = ")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        describe(path)
    with create_hdf5(path, "checkpoint", 1) as file:
        file["steps"] = np.zeros((4, 2))
    assert_says(path, "checkpoint, format version 1", "steps: (4, 2)")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        describe(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="did not write"):
        describe(path)


@pytest.mark.parametrize(
    "name",
    [name for name in registry() if not re.match("bicep_planck/|elica/|car/|.*nhits", name)],
)
def test_public_files(data_dir, name):
    kinds = {"window": "beam", "beam": "beam", "mask_": "mask", ".txt": "spectra", "cobe": "table"}
    kind = next((kind for word, kind in kinds.items() if word in name), "map")
    assert (
        describe(data_dir / name).split("\n")[1].strip().removeprefix("HEALPix ").startswith(kind)
    )


def test_hits_bandpasses_and_data_sets(data_dir):
    assert_says(data_dir / "so_sat/nhits_SAT_r7.FITS", "HEALPix hits", "above 1% of the peak on")
    assert_says(data_dir / "bicep_planck/bandpass_P353.txt", "bandpass (text)", "1 uK_RJ is 14.0")
    assert_says(data_dir / "elica/elica.dataset", "published band powers", "EE", "Hamimeche-Lewis")


def test_observation_matrix(tmp_path):
    scipy.sparse.save_npz(tmp_path / "obs.npz", scipy.sparse.eye_array(3 * 768, format="csr"))
    assert_says(tmp_path / "obs.npz", "observation matrix", "TQU at Nside 8", "`ordering`")
