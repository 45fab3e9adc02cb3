import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from input_files import lopsided_mask, nested, npy
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, QMLWarning
from qmlinfer.io.observation_matrices import read_observation_matrix
from qmlinfer.io.record import recording

NPIX = 48
MATRIX = scipy.sparse.random(3 * NPIX, 3 * NPIX, 0.2, random_state=0, dtype=np.float32).toarray()


def saved(folder, matrix, form="csr"):
    if form == "dense":
        return npy(folder / "obs.npy", matrix)
    scipy.sparse.save_npz(folder / "obs.npz", scipy.sparse.coo_matrix(matrix).asformat(form))
    return folder / "obs.npz"


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dense"])
@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_it_filters_a_ring_sky_as_the_file_does_a_nested_one(tmp_path, form, convention):
    path = saved(tmp_path, MATRIX, form)
    found = read_observation_matrix(
        path, nside=2, fields="TQU", ordering="nested", convention=convention
    )
    assert found.dtype == np.float64
    assert getattr(found, "format", "dense") == ("dense" if form == "dense" else "csr")
    sky = np.random.default_rng(0).normal(size=(3, NPIX))
    signs = [[1], [1], [-1 if convention == "IAU" else 1]]
    theirs = (MATRIX @ nested(sky * signs).ravel()).reshape(3, NPIX)
    assert_allclose(found @ sky.ravel(), (hp.reorder(theirs, n2r=True) * signs).ravel())


@pytest.mark.parametrize("form", ["csr", "dense"])
def test_a_block_is_noted_and_a_leak_warned_of(tmp_path, form):
    options = {"nside": 2, "fields": "QU", "ordering": "ring"}
    with pytest.warns(QMLWarning, match="leaks T into"):
        read_observation_matrix(saved(tmp_path, MATRIX, form), **options)
    tight = MATRIX.copy()
    tight[NPIX:, :NPIX] = 0
    with recording() as record:
        found = read_observation_matrix(saved(tmp_path, tight, form), **options)
    assert "the QU block of TQU" in record.notes[0]
    assert_array_equal(found @ np.eye(2 * NPIX), MATRIX[NPIX:, NPIX:])


def test_the_ordering_is_never_guessed(tmp_path):
    path = saved(tmp_path, scipy.sparse.diags(1.0 * nested(lopsided_mask(16))))
    with pytest.raises(InputError, match="Set `ordering`"):
        read_observation_matrix(path, nside=16, fields="T")
    with pytest.warns(QMLWarning, match="diagonal looks NESTED"):
        read_observation_matrix(path, nside=16, fields="T", ordering="ring")


def test_bad_files(tmp_path):
    def refused(path, message, nside=2):
        with pytest.raises(InputError, match=message):
            read_observation_matrix(path, nside=nside, fields="TQU", ordering="ring")

    refused(saved(tmp_path, MATRIX), "side 576 for TQU", nside=4)
    refused(saved(tmp_path, MATRIX[NPIX:, NPIX:]), "side 144 for TQU")
    refused(saved(tmp_path, MATRIX * np.nan), "not finite")
    refused(saved(tmp_path, MATRIX * 1j), "real numbers")
    refused(saved(tmp_path, MATRIX * 0), "is zero")
    path = saved(tmp_path, MATRIX)
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | {"indices": arrays["indices"] + 1000})
    refused(path, "not a sound sparse matrix")
    np.savez(path, **arrays | {"indices": np.array([{}])})
    refused(path, "not a sound sparse matrix")
    path.write_bytes(path.read_bytes()[:500])
    refused(path, "truncated")
