import subprocess
import sys
from pathlib import Path

import pytest

from qmlinfer import InputError
from qmlinfer.config import dump_config, load_config

TEXT = """\
data:
  map: ciel \xe9toil\xe9/sky.fits
  fields: T
  unit: uK
  mask: ~/mask.fits
  noise: {rms: 30}
  beam: {fwhm_arcmin: 60}
  pixel_window: true
estimator: {lmin: 2, lmax: 64, lmax_signal: 95, remove_below: 2, engine: auto}
theory: camb
params:
  logA: {prior: {min: 2.5, max: 3.5}, ref: 3.04}
  tau: {prior: {dist: norm, loc: 0.054, scale: 7e-3}}
  H0: 67.36
fiducial: {file: cls.txt}
seed: 1
output: chains/sky
"""
SHIPPED = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "run.yaml").write_text(TEXT, encoding="utf-8")
    return path


def test_paths(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/somewhere")
    monkeypatch.chdir(tmp_path.parent)
    config = load_config(path.relative_to(tmp_path.parent))
    assert config.data[0].map == str(tmp_path / "ciel \xe9toil\xe9/sky.fits")
    assert config.data[0].mask.file == "/somewhere/mask.fits"
    assert config.output == "chains/sky"
    assert load_config(path, ["output=~/sky"]).output == "/somewhere/sky"
    assert load_config(path, ["output=null"]).output == "chains/run"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(path, encoding):
    clean = load_config(path)
    path.write_bytes(TEXT.replace("\n", "\r\n").replace("\n  ", "\n\t").encode(encoding))
    assert load_config(path) == clean


@pytest.mark.parametrize(
    ("override", "read", "value"),
    [
        ("estimator.lmax=32", lambda c: c.estimator.lmax, 32),
        ("params.As=2e-9", lambda c: c.params["As"].value, 2e-9),
        ("params.H0=null", lambda c: list(c.params), ["logA", "tau"]),
        ("params.H0.latex=H", lambda c: c.params["H0"].value, 67.36),
        ("params.H0.prior=[60, 80]", lambda c: c.params["H0"].prior.bounds, (60, 80)),
        ("params.logA.ref=[3.1, 0.01]", lambda c: c.params["logA"].reference, 3.1),
        ("params.logA.ref={min: 3, max: 3.5}", lambda c: c.params["logA"].reference, 3.25),
        ("data.0.unit=mK", lambda c: c.data[0].unit, "mK"),
        ("data[0].fields=iqu", lambda c: c.data[0].fields, "TQU"),
        ("data.1={map: /b.fits}", lambda c: c.data[1].map, "/b.fits"),
        ("data.mask.threshold=0.9", lambda c: Path(c.data[0].mask.file).name, "mask.fits"),
        ("data.templates.0=/dust.fits", lambda c: c.data[0].templates[0].file, "/dust.fits"),
        ("data.pixel_window.nside=16", lambda c: c.data[0].pixel_window.nside, 16),
        ("theory.camb.lmax=900", lambda c: c.theory.camb, {"lmax": 900}),
        ("likelihood=exact", lambda c: c.likelihood.kind, "exact"),
        ("likelihood.spectra=ee", lambda c: c.likelihood.selection, {"spectra": ["EE"]}),
        ("likelihood.spectra.TT=[2, 9]", lambda c: c.likelihood.spectra, {"TT": [2, 9]}),
        ("sampler.max_steps=1e5", lambda c: c.sampler.options(), {"max_steps": 100000}),
        ("sampler.surrogate=false", lambda c: c.sampler.surrogate, False),
        ("sampler.surrogate=auto", lambda c: c.sampler.options(), {}),
        ("sampler.walkers=null", lambda c: c.sampler.options(), {}),
        ("output=2018", lambda c: c.output, "2018"),
    ],
)
def test_overrides_and_their_dump(path, tmp_path, override, read, value):
    config = load_config(path, [override])
    assert read(config) == value
    (copy := tmp_path / "elsewhere/copy.yaml").parent.mkdir()
    copy.write_text(dump_config(config), encoding="utf-8")
    assert load_config(copy).model_dump() == config.model_dump()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("estimator.lmaxx=3", "estimator: unknown key 'lmaxx'. Did you mean 'lmax'?"),
        ("data.noise.rsm=3", "data.noise: unknown key 'rsm'. Did you mean 'rms'?"),
        ("data.beam={fwhm: 3}", "Did you mean 'fwhm_arcmin'?"),
        ("data.1.masc=x", "data.1: unknown key 'masc'. Did you mean 'mask'?"),
        ("lmax=3", "It belongs under `estimator`"),
        ("theory=cmab", "Did you mean 'camb'?"),
        ("estimator={lmax:3}", "space after the colon"),
        ("estimator.engine=harmonik", "estimator.engine: 'harmonik' is not allowed. Did you mean"),
        ("estimator.lmax=null", "`estimator.lmax` is missing"),
        ("estimator.lmax=true", "estimator.lmax: expected a number, not true"),
        ("estimator.lmax=6.5", "estimator.lmax: 6.5 is not allowed"),
        ("estimator.lmax=1e9", "less than or equal to 100000"),
        ("estimator.lmax=100", "lmax_signal = 95 is below lmax = 100"),
        ("estimator=5", "expected keys and values"),
        ("data.unit=mJ", "data.unit: 'mJ' is not a known unit"),
        ("data.noise.rms=-1", "data.noise.rms: -1 is not allowed"),
        ("data.noise.rms=.nan", "data.noise.rms: nan is not allowed"),
        ("data.noise.variance=1", "`rms` and `variance` both"),
        ("data.noise={hits: h.fits}", "`sigma0`"),
        ("data.noise.inverse=true", "`inverse` applies only to `covariance`"),
        ("data.noise.T.rms=1", "`rms` cannot stand beside T or P"),
        ("data.mask={P: m.fits}", "needs `mask.T` too"),
        ("data.beam=60", "{fwhm_arcmin: 60}"),
        ("data.simulate.nside=8", "either a `map` or `simulate`"),
        ("data.1.simulate.nside=8", "one sky"),
        ("data.1={map: b, fields: QU}", "`fields` differ"),
        ("channels=cross", "needs two channels"),
        ("params.logA.ref=4", "params.logA: ref = 4.0 is outside the prior"),
        ("params.logA.prior.max=2", "must be below"),
        ("params.tau.prior.dist=null", "`dist: norm` with `loc`"),
        ("params.ns={ref: 1}", "give a `prior`"),
        ("params.As.value='lambda logA: logA'", "never run as code"),
        ("likelihood={kind: exact, spectra: TT}", "`spectra` applies only"),
        ("likelihood=[]", "at least 1 item"),
        ("likelihood=[chi2, {kind: chi2, bins: [1, 5]}]", "likelihood.1: `bins` applies only"),
        ("likelihood=[chi2, {dataset: a, compression: b}]", "are two likelihoods"),
        ("likelihood=[chi2, {dataset: a, kind: chi2}]", "a form of its own"),
        ("likelihood=[chi2, {compression: a, kind: exact}]", "needs maps"),
        ("likelihood=[chi2, {prior: {mean: {a: 1}, covariance: []}}]", "a row and a column"),
        ("likelihood={dataset: a}", "no `likelihood` is of the maps"),
        ("foregrounds=[dusts]", "Did you mean 'dust'"),
        ("simulations.use=bias", "Name the files"),
        ("bandpowers={edges: [9, 2]}", "rising"),
        ("seed", "not key.path=value"),
        ("data.2.unit=K", "data is a list of 1"),
        ("seed=[1", "not valid YAML"),
    ],
)
def test_mistakes_get_one_message(path, override, message):
    with pytest.raises(InputError) as error:
        load_config(path, [override])
    assert message in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "empty"), ("# hi", "is empty"), ("- 1", "not a config"), ("#" * 300_000, "the limit")],
    ids=["empty", "comment", "list", "huge"],
)
def test_files_that_are_not_configs(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(path)


@pytest.mark.parametrize("shipped", SHIPPED, ids=lambda path: path.name)
def test_shipped_configs_survive_a_dump(path, shipped):
    path.write_text(dump_config(config := load_config(shipped)), encoding="utf-8")
    assert load_config(path).model_dump() == config.model_dump()


def test_reading_a_config_loads_no_heavy_library(path):
    code = "import sys, qmlinfer.config as c; c.load_config(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert not {"scipy", "astropy", "camb", "matplotlib", "h5py", "pooch"} & set(loaded)
