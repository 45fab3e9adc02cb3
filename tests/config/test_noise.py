"""Every form of noise, from its file through a config to the observation."""

import healpy as hp
import numpy as np
import pytest
import scipy.io
from astropy.io import fits
from input_files import NPIX, NSIDE, fits_map, inputs, lopsided_mask, nested, npy, sky, table
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, QMLWarning

MASK = lopsided_mask()
FIRST = int(MASK.argmax())
RMS = 20 + 5 * np.tanh(sky(seed=1)[0] / 30)
PLANCK = ["II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV"]
BLOCKS = np.array([[4, 0.1, -0.2], [0.1, 1, 0.3], [-0.2, 0.3, 2]])[:, :, None] * RMS**2


@pytest.fixture
def observe(tmp_path):
    """Return a function from a `noise` section, and other keys, to the observation."""
    fits_map(tmp_path / "map.fits", sky())
    fits_map(tmp_path / "mask.fits", 1.0 * MASK)

    def observe(noise, **keys):
        data = {"map": "map.fits", "mask": "mask.fits", "noise": noise, **keys}
        return inputs(tmp_path, data, estimator={"lmax": 4}).observation

    return observe


def assert_rms(obs, rms):
    assert_allclose(obs.noise.rms, np.where(obs.mask, rms, 0), rtol=1e-12)


@pytest.mark.parametrize(
    ("noise", "rms"),
    [
        ({"rms": 30}, 30),
        (30, 30),
        ({"rms": "30"}, 30),
        ({"variance": 900}, 30),
        ({"rms": 0.03, "unit": "mK"}, 30),
        ({"uk_arcmin": 300}, 300 / hp.nside2resol(NSIDE, arcmin=True)),
        ({"rms": [1, 2, 3]}, [[1], [2], [3]]),
        ({"rms": [1, 2]}, [[1], [2], [2]]),
        ({"T": {"rms": 1}, "P": {"variance": 4}}, [[1], [2], [2]]),
        ({"T": {"rms": 3}, "P": {"rms": 0}, "add_rms": 4}, [[5], [4], [4]]),
        ({"T": {"add_rms": 3}, "P": {"rms": 2}}, [[3], [2], [2]]),
    ],
)
def test_numbers(observe, noise, rms):
    assert_rms(observe(noise, fields="TQU"), rms)


def test_uneven_noise_keeps_its_mean_variance(observe):
    rms = observe({"rms": 30, "uneven": 3}, mask=None).noise.rms[0]
    assert_allclose(np.mean(rms**2), 900)
    assert_allclose(rms.max() / rms.min(), 3, rtol=0.02)
    pole = hp.Rotator(coord="EG")([0, 0, 1.0])
    assert abs(np.dot(hp.pix2vec(NSIDE, rms.argmin()), pole)) > 0.99


def test_added_noise_is_in_the_map_and_seeded(observe):
    obs = observe({"add_rms": 5})
    assert_rms(obs, 5)
    assert_allclose((obs.maps[0] - sky()[0])[MASK].std(), 5, rtol=0.1)
    assert_array_equal(obs.maps, observe({"add_rms": 5}).maps)


@pytest.mark.parametrize(
    ("key", "values", "unit", "name", "more"),
    [
        ("rms", RMS, None, "T", {}),
        ("rms", RMS / 1e6, "K_CMB", "RMS", {}),
        ("rms", RMS / 1e3, None, "T", {"unit": "mK"}),
        ("rms", RMS, "uK", "SIGNAL", {}),
        ("rms", RMS, "uK", "NOISE_RMS", {}),
        ("variance", RMS**2, None, "T", {}),
        ("variance", RMS**2 / 1e12, "(K_CMB)^2", "II_COV", {}),
        ("variance", RMS**2 / 1e12, "K_CMB", "II_COV", {}),
        ("hits", (100 / RMS) ** 2, "counts", "N_OBS", {"sigma0": 100}),
        ("hits", (100 / RMS) ** 2, None, "T", {"sigma0": 0.1, "unit": "mK"}),
    ],
)
@pytest.mark.parametrize("nest", [False, True])
def test_maps(observe, tmp_path, key, values, unit, name, more, nest):
    fits_map(tmp_path / "n.fits", np.where(MASK, values, -1), unit=unit, names=[name], nest=nest)
    assert_rms(observe({key: "n.fits", **more}), RMS)


@pytest.mark.parametrize("key", ["variance", "covariance"])
@pytest.mark.parametrize(("fields", "rows"), [("TQU", slice(3)), ("QU", slice(1, 3))])
@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_planck_columns(observe, tmp_path, key, fields, rows, convention):
    signs = np.array([[1], [1], [-1 if convention == "IAU" else 1]])
    terms = (BLOCKS * signs * signs[:, None])[np.triu_indices(3)]
    fits_map(
        tmp_path / "map.fits",
        np.concatenate([sky() * signs / 1e6, [RMS], terms / 1e12]),
        names=["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", *PLANCK],
        unit=["Kcmb"] * 3 + [None] + ["Kcmb^2"] * 6,
        nest=True,
        cards={"POLCCONV": convention},
    )
    obs = observe({key: "map.fits"}, fields=fields)
    assert_allclose(obs.maps, sky()[rows] * MASK)
    assert_allclose(obs.noise.cov[..., MASK], BLOCKS[rows, rows][..., MASK])
    assert_rms(observe({key: "map.fits"}), 2 * RMS)
    split = observe({"T": {"rms": 7}, "P": {key: "map.fits"}}, fields="TQU").noise.cov[..., MASK]
    assert_allclose(split[1:, 1:], BLOCKS[1:, 1:, MASK])
    assert_allclose(split[0].T, np.broadcast_to([49, 0, 0], (MASK.sum(), 3)))


@pytest.mark.parametrize(("key", "value"), [("hits", 0), ("rms", np.inf), ("rms", hp.UNSEEN)])
def test_unobserved_pixels_join_the_mask(observe, tmp_path, key, value):
    npy(tmp_path / "n.npy", np.where(np.arange(NPIX) == FIRST, value, RMS))
    with pytest.warns(QMLWarning, match="1 values outside the mask"):
        obs = observe({key: "n.npy", "sigma0": 1 if key == "hits" else None})
    assert_array_equal(np.flatnonzero(obs.mask[0] != MASK), [FIRST])


@pytest.mark.parametrize("key", ["rms", "variance", "hits"])
def test_negative_values_are_refused(observe, tmp_path, key):
    npy(tmp_path / "n.npy", np.where(np.arange(NPIX) == FIRST, -1, RMS))
    with pytest.raises(InputError, match=f"data.noise: .*negative {key} in 1 observed"):
        observe({key: "n.npy", "sigma0": 1 if key == "hits" else None})


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        ("rms", {"unit": "uK^2"}, "not the unit of an rms"),
        ("variance", {"unit": "uK"}, "not the unit of a variance"),
        ("rms", {"names": ["HITS"]}, "Choose between"),
        ("rms", {"coord": "E"}, "`frame`"),
    ],
)
def test_the_wrong_kind_of_file(observe, tmp_path, key, options, message):
    fits_map(tmp_path / "n.fits", RMS, **options)
    with pytest.raises(InputError, match=message):
        observe({key: "n.fits"})


def test_no_noise_is_refused(observe):
    with pytest.raises(InputError, match=r"data\.noise: it is missing"):
        observe(None)
    with pytest.raises(InputError, match="add_rms"):
        observe({"rms": 0})


def test_an_unmarked_file_beside_a_map_in_kelvin(observe, tmp_path):
    fits_map(tmp_path / "map.fits", sky() / 1e6, unit="K")
    assert_rms(observe({"rms": str(npy(tmp_path / "n.npy", RMS))}), RMS)
    with pytest.raises(InputError, match="noise's own `unit`"):
        observe({"rms": str(npy(tmp_path / "n.npy", RMS / 1e6))})


def test_another_nside_keeps_the_noise_per_area(observe, tmp_path):
    npy(tmp_path / "n.npy", 2 * hp.ud_grade(RMS, 2 * NSIDE))
    with pytest.warns(QMLWarning, match="multiplied by 0.5"):
        assert_rms(observe({"rms": "n.npy"}), RMS)


class TestDense:
    """At Nside 2, where Q and U have 96 values."""

    mask = np.arange(48) % 5 > 0
    root = np.random.default_rng(0).normal(size=(96, 200))
    cov = root @ root.T
    kept = np.tile(mask, 2)
    cut = cov[np.ix_(kept, kept)]

    @pytest.fixture
    def dense(self, observe, tmp_path):
        fits_map(tmp_path / "map.fits", sky(2))
        fits_map(tmp_path / "mask.fits", 1.0 * self.mask)
        return lambda path, **keys: observe({"covariance": str(path), **keys}, fields="QU")

    @pytest.mark.parametrize("full", [False, True])
    @pytest.mark.parametrize("ordering", ["ring", "nested"])
    @pytest.mark.parametrize("inverse", [False, True])
    def test_layouts(self, dense, tmp_path, full, ordering, inverse):
        pixels = nested(np.arange(48)) if ordering == "nested" else np.arange(48)
        pixels = pixels if full else pixels[self.mask[pixels]]
        rows = np.concatenate([pixels, 48 + pixels])
        matrix = self.cov[np.ix_(rows, rows)]
        path = npy(tmp_path / "c.npy", np.linalg.inv(matrix) if inverse else matrix)
        assert_allclose(dense(path, ordering=ordering, inverse=inverse).noise.cov, self.cut)

    @pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4", ">f4"])
    @pytest.mark.parametrize("records", [0, 1, 96])
    def test_raw_binary(self, dense, tmp_path, dtype, records):
        path, values = tmp_path / "c.dat", self.cov.astype(dtype)
        values.tofile(path)
        if records:
            with scipy.io.FortranFile(path, "w", dtype[0] + "u4") as file:
                for record in values.reshape(records, -1):
                    file.write_record(record)
        assert_allclose(dense(path).noise.cov, self.cut, rtol=1e-6)

    def test_fits_and_text(self, dense, tmp_path):
        signs = np.repeat([1, -1], 48)
        header = fits.Header({"BUNIT": "mK^-2", "POLCCONV": "IAU"})
        weight = np.linalg.inv(self.cov * signs * signs[:, None] / 1e6)
        fits.PrimaryHDU(weight, header).writeto(tmp_path / "image.fits")
        column = fits.Column("MATRIX", "96D", "uK^2", array=self.cov)
        fits.BinTableHDU.from_columns([column]).writeto(tmp_path / "table.fits")
        for path in ("image.fits", "table.fits", table(tmp_path / "c.txt", self.cov)):
            assert_allclose(dense(path).noise.cov, self.cut)

    def test_a_part_of_tqu_and_a_part_of_the_noise(self, dense, observe, tmp_path):
        path = npy(tmp_path / "c.npy", scipy.linalg.block_diag(9 * np.eye(48), self.cov))
        assert_allclose(dense(path).noise.cov, self.cut)
        obs = observe({"T": {"rms": 3}, "P": {"covariance": "c.npy"}}, fields="TQU")
        white = 9 * np.eye(self.mask.sum())
        assert_allclose(obs.noise.cov, scipy.linalg.block_diag(white, self.cut))

    def test_an_inverse_with_empty_rows_masks_them(self, dense, tmp_path):
        seen = self.kept & (np.arange(96) != 1)
        weight = np.zeros((96, 96))
        weight[np.ix_(seen, seen)] = np.linalg.inv(self.cov[np.ix_(seen, seen)])
        path = npy(tmp_path / "ninv.npy", weight)
        with pytest.raises(InputError, match="Set `inverse`"):
            dense(path)
        with pytest.warns(QMLWarning, match="1 values"):
            assert_allclose(dense(path, inverse=True).noise.cov, self.cov[np.ix_(seen, seen)])

    def test_add_rms_regularises_a_singular_one(self, dense, tmp_path):
        low = self.root[:, :9] @ self.root[:, :9].T
        with pytest.raises(InputError, match=r"not positive definite.*add_rms"):
            dense(npy(tmp_path / "c.npy", low))
        expected = (low + 4 * np.eye(96))[np.ix_(self.kept, self.kept)]
        assert_allclose(dense("c.npy", add_rms=2).noise.cov, expected)

    @pytest.mark.parametrize("inverse", [False, True])
    def test_refusals(self, dense, tmp_path, inverse):
        for matrix, message in (
            (self.cov + np.triu(self.cov, 1), "not symmetric"),
            (self.cov - 150 * np.eye(96), "not positive definite"),
            (self.cov[:50, :50], "96 for every pixel, or 76 for the pixels that the mask keeps"),
        ):
            with pytest.raises(InputError, match=message):
                dense(npy(tmp_path / "c.npy", matrix), inverse=inverse)
        self.cov[1:].tofile(tmp_path / "c.dat")
        with pytest.raises(InputError, match="72960 bytes"):
            dense("c.dat")

    def test_beside_a_nested_map_the_ordering_must_be_stated(self, dense, tmp_path):
        fits_map(tmp_path / "map.fits", sky(2), nest=True)
        with pytest.raises(InputError, match="own `ordering`"):
            dense(npy(tmp_path / "c.npy", self.cov))


def test_a_column_named_ivar_is_not_the_variance_of_i(observe, tmp_path):
    fits_map(tmp_path / "both.fits", [RMS**-2, RMS**2], names=["IVAR", "VAR"], unit="")
    assert_rms(observe({"variance": "both.fits"}), RMS)
    assert_rms(observe({"ivar": "both.fits"}), RMS)
    fits_map(tmp_path / "one.fits", RMS**-2, names=["IVAR"], unit="")
    with pytest.raises(InputError, match="Choose between"):
        observe({"variance": "one.fits"})


@pytest.mark.parametrize("names", [["IVAR", "QVAR", "UVAR"], ["I_VAR", "Q_VAR", "U_VAR"]])
def test_the_variances_of_i_q_and_u_are_no_inverse(observe, tmp_path, names):
    rms = RMS * np.array([[1], [2], [3]])
    fits_map(tmp_path / "var.fits", rms**2, names=names, unit="")
    assert_rms(observe({"variance": "var.fits"}, fields="TQU"), rms)
    with pytest.raises(InputError, match="Choose between"):
        observe({"ivar": "var.fits"})
