"""Made-up data sets, written in both formats, against sums by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import funm, inv, sqrtm

from qmlinfer import (
    ChiSquared,
    InputError,
    Observation,
    QMLWarning,
    WhiteNoise,
    band_powers,
    compress,
)
from qmlinfer.inference.likelihoods.published import Published
from qmlinfer.io.datasets.reading import read_dataset
from qmlinfer.results.sacc import write_sacc

rng = np.random.default_rng(1)
ELL = np.arange(31)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
# The T of map a, and the E of a and of b. The spectra are in no standard order.
COLUMNS = ["b_Exa_T", "a_Txa_T", "a_Exb_E", "a_Txa_E", "b_Exb_E", "a_Exa_E"]
NAMES = ["TE:a:b", "TT:a:a", "EE:a:b", "TE:a:a", "EE:b:b", "EE:a:a"]
LAYOUT = np.array([[1, 3, 0], [3, 5, 2], [0, 2, 4]])
AUTO = np.array([0, 1, 0, 0, 1, 1])
THEORY = {
    n: (0.2 + a) * rng.uniform(1, 2, 31) / (1 + TO_DL) for n, a in zip(NAMES, AUTO, strict=True)
}
WINDOWS = (1 + rng.random((3, 6, 31))) / 15 * (np.c_[:3] == (ELL - 1) // 10)[:, None] * (ELL > 1)
MEAN = np.einsum("bsl,sl->bs", WINDOWS, TO_DL * np.array(list(THEORY.values())))
DATA = MEAN + rng.normal(0, 0.1, (3, 6))
NOISE = AUTO * rng.uniform(1, 2, (3, 6))
FIDUCIAL = 1.2 * MEAN
COVARIANCE = np.cov(rng.normal(size=(18, 60)))
KEYS = f"""# A comment
map_names = a_T a_E b_E
map_fields = T E E
nbins = 3
cl_lmin = 2
cl_lmax = 30
cl_hat_file = hat.txt
cl_noise_file = noise.txt
cl_fiducial_file = fiducial.txt
covmat_cl = {" ".join(COLUMNS)}
covmat_fiducial = cov.txt
bin_window_files = window%u.txt
bin_window_in_order = {" ".join(COLUMNS)}
bandpass[b_E] = band.txt
"""


def chi2(excess, keep=True):
    keep = np.broadcast_to(keep, (3, 6)).ravel()
    return excess.ravel()[keep] @ inv(COVARIANCE[np.ix_(keep, keep)]) @ excess.ravel()[keep]


def transformed():
    excess = np.empty((3, 6))
    for row, *totals in zip(excess, DATA + NOISE, MEAN + NOISE, FIDUCIAL + NOISE, strict=True):
        e, c, f = (total[LAYOUT] for total in totals)
        ratio = inv(sqrtm(c)) @ e @ inv(sqrtm(c))
        g = funm(ratio, lambda x: np.sign(x - 1) * np.sqrt(2 * (x - np.log(x) - 1)))
        row[LAYOUT] = sqrtm(f) @ g @ sqrtm(f)
    return excess


def write_dataset(folder):
    tables = {"hat": DATA, "noise": NOISE, "fiducial": FIDUCIAL, "total": DATA + NOISE}
    for name, table in (tables | {"fiducial_total": FIDUCIAL + NOISE}).items():
        np.savetxt(folder / f"{name}.txt", np.c_[1:4, table], header=" ".join(["bin", *COLUMNS]))
    for number, windows in enumerate(WINDOWS, 1):
        np.savetxt(folder / f"window{number}.txt", np.c_[ELL, windows.T])
    np.savetxt(folder / "cov.txt", COVARIANCE)
    np.savetxt(folder / "band.txt", [[80, 1], [100, 1]])
    (folder / "made.dataset").write_text(KEYS)
    return folder / "made.dataset"


def write_as_sacc(path, values, *, windows=WINDOWS, unit="uK_CMB", covariance=COVARIANCE):
    sacc = pytest.importorskip("sacc")
    data = sacc.Sacc()
    beam = {"ell": ELL, "beam": ELL**0, "map_unit": unit}
    data.add_tracer("Map", "a_s0", quantity="cmb_temperature", spin=0, **beam)
    data.add_tracer("Map", "a_s2", quantity="cmb_polarization", spin=2, **beam)
    band = {"nu": [80e3, 100e3], "bandpass": [1, 1], "nu_unit": "MHz"}
    data.add_tracer("NuMap", "b", quantity="cmb_polarization", spin=2, **beam, **band)
    tracers = {"a_T": ("a_s0", "0"), "a_E": ("a_s2", "e"), "b_E": ("b", "e")}
    for i, column in enumerate(COLUMNS):
        (a, x), (b, y) = map(tracers.get, column.split("x"))
        window = None if windows is None else sacc.BandpowerWindow(ELL, windows[:, i].T)
        data.add_ell_cl(f"cl_{x}{y}", a, b, [6.0, 15.5, 25.5], values[:, i], window=window)
    order = np.arange(18).reshape(3, 6).T.ravel()
    if covariance is not None:
        data.add_covariance(covariance[np.ix_(order, order)])
    (data.save_hdf5 if path.suffix == ".h5" else data.save_fits)(str(path))
    return path


@pytest.fixture
def dataset(tmp_path):
    return write_dataset(tmp_path)


@pytest.fixture(scope="module", params=[".dataset", ".fits"])
def either(request, tmp_path_factory):
    """A file, the options that it needs, and those that make it Hamimeche-Lewis."""
    folder = tmp_path_factory.mktemp("published")
    if request.param == ".dataset":
        return write_dataset(folder), {}, {"settings": {"like_approx": "HL"}}
    others = {"noise": NOISE, "fiducial": FIDUCIAL}
    others = {name: write_as_sacc(folder / f"{name}.h5", x) for name, x in others.items()}
    return write_as_sacc(folder / "data.fits", DATA), {"windows": "D"}, others


@pytest.mark.parametrize(
    ("choice", "keep"),
    [
        ({}, True),
        ({"bins": [2, 3]}, np.c_[:3] > 0),
        ({"lmin": 10, "lmax": 20}, np.c_[:3] == 1),
        ({"maps": ["a"]}, [name.endswith("a:a") for name in NAMES]),
        ({"fields": "E"}, [name.startswith("EE") for name in NAMES]),
        ({"spectra": ["TE", "EE:b:a"]}, AUTO == 0),
    ],
)
def test_gaussian(either, choice, keep):
    path, options, _ = either
    like = Published(read_dataset(path, **options, **choice))
    assert_allclose(-2 * like(THEORY), chi2(DATA - MEAN, keep))
    assert like.residuals(THEORY).shape == (like.dof,)


def test_hamimeche_lewis(either):
    path, options, more = either
    like = Published(read_dataset(path, **options, **more))
    assert (like.letters, like.lmax, list(like.tracers)) == ("TEB", 30, ["a", "b"])
    assert like.tracers["b"].bandpass.centre == 90
    assert_allclose(like.chi2(THEORY), chi2(transformed()))
    crossed = Published(read_dataset(path, **options, **more, spectra=["TE", "EE:a:b"]))
    assert_allclose(crossed.chi2(THEORY), chi2(transformed(), AUTO == 0))


def test_keys_that_change_the_numbers(dataset):
    def result(**settings):
        return Published(read_dataset(dataset, settings=settings)).chi2(THEORY)

    noisy = {"cl_hat_file": "total.txt", "cl_hat_includes_noise": True}
    assert_allclose(result(**noisy, covmat_scale=2), chi2(DATA - MEAN) / 2)
    noisy |= {"cl_fiducial_file": "fiducial_total.txt", "cl_fiducial_includes_noise": "T"}
    assert_allclose(result(**noisy, like_approx="HL"), chi2(transformed()))
    correction = {
        "linear_correction_fiducial_file": "fiducial.txt",
        "linear_correction_bin_window_files": "window%u.txt",
        "linear_correction_bin_window_in_order": COLUMNS,
        "linear_correction_bin_window_out_order": COLUMNS[::-1],
    }
    assert_allclose(result(**correction), chi2(DATA - (MEAN + MEAN[:, ::-1] - FIDUCIAL)))

    (outer := dataset.with_name("outer.dataset")).write_text("DEFAULT(made.dataset)\nuse_max=1\n")
    assert_allclose(Published(read_dataset(outer)).chi2(THEORY), chi2(DATA - MEAN, np.c_[:3] < 1))


def test_leaks_from_a_map_that_is_not_in_use(dataset):
    swapped = {"bin_window_out_order": COLUMNS[::-1]}
    with pytest.warns(QMLWarning, match="maps_required"), pytest.raises(InputError):
        read_dataset(dataset, maps=["a"], settings=swapped)
    data = read_dataset(dataset, maps=["a"], settings=swapped | {"maps_required": "b_E"})
    keep = [name.endswith("a:a") for name in NAMES]
    assert list(data.tracers) == ["a", "b"]
    assert_allclose(Published(data).chi2(THEORY), chi2(DATA - MEAN[:, ::-1], keep))


def test_the_exact_form(tmp_path):
    ell = ELL[2:]
    estimate = np.c_[3 + np.sin(ell), 2 + np.cos(ell), 0.5 + 0 * ell]
    np.savetxt(tmp_path / "hat", np.c_[ell, estimate], header="L TT EE TE")
    np.savetxt(tmp_path / "noise", np.c_[ell, ell / 9, ell / 7], header="L TT EE")
    keys = "like_approx=exact binned=F cl_lmin=2 cl_lmax=30 cl_hat_file=hat cl_noise_file=noise"
    (path := tmp_path / "x.dataset").write_text("\n".join(keys.split()))
    like = Published(read_dataset(path, fields="TE", settings={"fullsky_exact_fksy": 0.7}))
    expected = 0
    for l, (tt, ee, te) in zip(ell, estimate, strict=True):
        noise = np.diag([l / 9, l / 7])
        ratio = inv(np.array([[3, 1], [1, 2]]) + noise) @ (np.array([[tt, te], [te, ee]]) + noise)
        expected += 0.7 * (2 * l + 1) * (np.trace(ratio) - np.log(np.linalg.det(ratio)) - 2)
    unit = 1 / np.maximum(TO_DL, 1e-9)
    assert_allclose(-2 * like({"TT": 3 * unit, "EE": 2 * unit, "TE": unit}), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maps": ["c"]}, "no map 'c' to choose"),
        ({"fields": "B"}, "no field 'B'"),
        ({"bins": [2, 4]}, "run from 1 to 3"),
        ({"lmin": 40}, "no band power"),
        ({"windows": "C"}, "are for SACC"),
        ({"settings": {"covmat_scal": 2}}, "Did you mean `covmat_scale`"),
        ({"settings": {"bin_window_fix_cl_file": "x"}}, "`bin_window_fix_cl_file`, which"),
        ({"settings": {"aberration_coeff": -0.0004}}, "aberration is not modelled"),
        ({"settings": {"map_fields": "T P E"}}, "no lensing potential"),
        ({"settings": {"like_approx": "lognormal"}}, "gaussian, HL or exact"),
        ({"settings": {"nbins": None}}, "has no `nbins`"),
        ({"settings": {"covmat_cl": COLUMNS[1:]}}, "need 15 rows"),
        ({"settings": {"cl_hat_order": COLUMNS[1:]}}, "the 6 spectra of hat.txt"),
        ({"settings": {"cl_hat_order": [*COLUMNS[1:], "a_Exa_T"]}}, "TE:a:a twice"),
        ({"settings": {"bin_window_out_order": COLUMNS[:1] * 6}}, "no window for"),
        ({"settings": {"covmat_scale": -1}}, "not symmetric and positive"),
    ],
)
def test_refusals(dataset, options, message):
    with pytest.raises(InputError, match=message):
        Published(read_dataset(dataset, **options))


def test_damaged_files(dataset):
    with pytest.warns(QMLWarning, match="cut off"):
        read_dataset(dataset, settings={"cl_lmax": 25})
    with pytest.warns(QMLWarning, match="A_planck"):
        read_dataset(dataset, settings={"calibration_param": "cal.paramnames"})
    np.savetxt(
        dataset.with_name("noise.txt"), np.c_[1:4, -9 * NOISE], header="L " + " ".join(COLUMNS)
    )
    with pytest.raises(InputError, match="not positive definite at l = 6"):
        Published(read_dataset(dataset, settings={"like_approx": "HL"}))
    np.savetxt(dataset.with_name("hat.txt"), np.c_[:3, DATA], header="L " + " ".join(COLUMNS))
    with pytest.raises(InputError, match="one row that starts with 3"):
        read_dataset(dataset)
    for line, message in [("nbins = 2", "set twice"), ("INCLUDE(made.dataset)", "includes itself")]:
        dataset.write_text(KEYS + line)
        with pytest.raises(InputError, match=message):
            read_dataset(dataset)


@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ({}, {"windows": None}, "multiply C_l or D_l"),
        ({}, {"noise": "noise.fits"}, "Give both"),
        ({"windows": None}, {}, "no window"),
        ({"unit": "K_RJ"}, {}, "is in K_RJ"),
        ({"covariance": None}, {}, "no covariance"),
    ],
)
def test_sacc_refusals(tmp_path, written, options, message):
    path = write_as_sacc(tmp_path / "data.fits", DATA, **written)
    with pytest.raises(InputError, match=message):
        read_dataset(path, **{"windows": "D"} | options)


@pytest.mark.filterwarnings("ignore::qmlinfer.QMLWarning")
def test_our_own_sacc_files_give_back_the_chi_squared(tmp_path):
    pytest.importorskip("sacc")
    fiducial = {"TT": 100 / (1 + TO_DL)}
    sky = Observation(np.random.default_rng(0).normal(0, 10, 192), noise=WhiteNoise(3))
    compression = compress(sky, fiducial, lmax=8)
    write_sacc(band_powers(compression), tmp_path / "ours.fits")
    like = Published(read_dataset(tmp_path / "ours.fits"))
    theory = {"TT": 130 / (3 + TO_DL)}
    assert_allclose(like(theory), ChiSquared(compression)(theory))
