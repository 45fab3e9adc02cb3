"""Published band powers against Cobaya's reading of them, sums by hand, and published results."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.linalg import funm, inv, sqrtm
from scipy.stats import norm

from qmlinfer import CAMB, InputError, read_spectra
from qmlinfer.inference.likelihoods.published import Published
from qmlinfer.io.datasets.reading import read_dataset
from qmlinfer.io.public import registry
from qmlinfer.io.record import recording
from qmlinfer.sky.spectra import dl_factor
from qmlinfer.theory.microwave.model import SkyModel

BICEP = "public:bicep_planck/BKPlanck_detset_comb_dust.dataset"
ELICA = "public:elica/elica.dataset"
BASELINE = {"maps": ["B2K", "P217", "P353"], "fields": "B", "bins": [1, 5]}


@pytest.fixture(scope="module")
def planck(data_dir):
    return read_spectra(next(data_dir.glob("planck/*theory*")))


@pytest.mark.parametrize(
    ("maps", "bins"),
    [(["B2K_B", "P217_B", "P353_B"], [1, 5]), (["B2K_E", "B2K_B", "P353_E", "P100_B"], [2, 9])],
)
def test_bicep_planck_against_cobaya(data_dir, planck, tmp_path, maps, bins):
    peer = pytest.importorskip("cobaya.likelihoods.bicep_keck_2018").bicep_keck_2018
    (tmp_path / "x.paramnames").write_text("BBdust A\n")
    settings = {"maps_use": " ".join(maps), "use_min": bins[0], "use_max": bins[1]}
    theirs = object.__new__(peer)  # spared its search for an installation
    theirs.lform_dust_decorr = theirs.lform_sync_decorr = "lin"
    path = data_dir / BICEP.removeprefix("public:")
    theirs.load_dataset_file(
        str(path), settings | {"nuisance_params": str(tmp_path / "x.paramnames")}
    )
    ours = Published(read_dataset(BICEP, maps=maps, bins=bins))
    assert ours.identity() == Published(read_dataset(BICEP, settings=settings)).identity()
    sky = SkyModel(ours.tracers, ["dust", "sync"], ours.letters, ours.dataset.conventions)
    params = sky.defaults | {"BBdust": 3.0, "BBsync": 2e-4, "BBdustsynccorr": 0.3}
    params |= {"delta_dust": 0.9}
    dl = {name.lower(): cl * dl_factor(np.arange(len(cl))) for name, cl in planck.items()}
    assert_allclose(ours(sky(planck, params)), theirs.log_likelihood(dl, **params), rtol=1e-6)


def test_elica_by_hand(data_dir, planck):
    def matrices(name):
        columns = np.loadtxt(data_dir / "elica" / f"{name}.dat")[:, 1:]
        return columns[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]

    def g(x):
        return np.sign(x) * np.sign(abs(x) - 1) * np.sqrt(2 * (abs(x) - np.log(abs(x)) - 1))

    noise, offset = matrices("cl_noise"), matrices("offset")
    model = (planck["EE"][2:30] * dl_factor(range(2, 30)))[:, None, None] + noise + offset
    fiducial = matrices("cl_fiducial") + noise + offset
    x = []
    for e, c, f in zip(matrices("cl_hat") + offset, model, fiducial, strict=True):
        matrix = sqrtm(f) @ funm(inv(sqrtm(c)) @ e @ inv(sqrtm(c)), g) @ sqrtm(f)
        x += [matrix[0, 1], matrix[0, 2], matrix[1, 2], matrix[2, 2]]
    chi2 = x @ inv(np.loadtxt(data_dir / "elica/covmat_elica.dat")) @ x

    like = Published(read_dataset(ELICA))
    assert (like.lmax, like.dof, like.letters) == (29, 112, "EB")
    batch = {"EE": np.multiply.outer([[1, -50], [np.nan, 2]], planck["EE"])}
    assert_allclose(like.chi2(batch)[0, 0], chi2, rtol=1e-8)
    assert_allclose(like(batch)[0], [-250 * np.log(1 + chi2 / 499), -np.inf], rtol=1e-8)
    assert like(batch)[1, 0] == -np.inf
    assert_allclose(np.sum(like.residuals(batch) ** 2, axis=-1), -2 * like(batch), rtol=1e-12)
    with pytest.raises(InputError, match="needs EE"):
        like({"TT": planck["TT"]})
    with pytest.raises(InputError, match="need at least 113"):
        Published(read_dataset(ELICA, settings={"number_simulations": 100}))


def test_every_companion_is_public_and_recorded(data_dir):
    with recording() as record:
        read_dataset(BICEP)
        read_dataset(ELICA)
    public = [name for name in registry() if name.startswith(("bicep_planck/", "elica/"))]
    assert {path.resolve() for path in record.files} == {data_dir / name for name in public}


def test_the_identity_follows_the_data_and_not_their_folder(data_dir, tmp_path):
    moved = shutil.copytree(data_dir / "elica", tmp_path / "elica") / "elica.dataset"
    first = Published(read_dataset(ELICA)).identity()
    assert Published(read_dataset(moved)).identity() == first
    assert Published(read_dataset(moved, lmax=20)).identity()["data"] != first["data"]
    other = Published(read_dataset(moved, settings={"number_simulations": None})).identity()
    assert other["data"] == first["data"]
    assert other["likelihood"] != first["likelihood"]


@pytest.mark.slow
def test_the_limit_on_r_of_bicep_and_planck(data_dir):
    like = Published(read_dataset(BICEP, **BASELINE))
    sky = SkyModel(like.tracers, ["dust"], like.letters)
    theory = CAMB(nt=0)
    low, high = (theory.compute({"r": r}, like.lmax)["BB"] for r in (0.0, 0.1))
    r = np.linspace(0, 0.3, 61)
    dust = np.linspace(0, 8, 33)
    cmb = {"BB": low + (high - low) * r[:, None, None] / 0.1}
    posterior = sum(
        np.exp(like(sky(cmb, {"BBdust": dust, "BBbetadust": beta}))) * norm.pdf(beta, 1.59, 0.11)
        for beta in np.linspace(1.15, 2.03, 11)
    )
    of_r = np.trapezoid(posterior, axis=1)
    below = cumulative_trapezoid(of_r, initial=0)
    limit = np.interp(0.95, below / below[-1], r)
    assert limit == pytest.approx(0.119, abs=0.005)
    assert r[of_r.argmax()] == pytest.approx(0.05, abs=0.006)
    assert dust[posterior.sum(axis=0).argmax()] == pytest.approx(3.25, abs=0.3)


@pytest.mark.slow
def test_the_optical_depth_of_elica(data_dir):
    like = Published(read_dataset(ELICA))
    nodes = np.linspace(0.035, 0.085, 6)
    ee = [CAMB().compute({"tau": t, "As": 1.884e-9 * np.exp(2 * t)}, 29)["EE"] for t in nodes]
    tau = np.linspace(0.03, 0.09, 241)
    weights = np.exp(like({"EE": CubicSpline(nodes, ee)(tau)}))
    mean = np.average(tau, weights=weights)
    sigma = np.sqrt(np.average((tau - mean) ** 2, weights=weights))
    assert (mean, sigma) == pytest.approx((0.0575, 0.0054), abs=0.0005)
