"""Blocks as Cobaya itself writes them, and configs with many mistakes."""

import math
from dataclasses import replace
from importlib.resources import files

import pytest
import yaml
from cobaya.cosmo_input import create_input, input_database
from cobaya.yaml import yaml_dump
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qmlinfer import InputError, Normal, QMLWarning, Uniform
from qmlinfer.config import dump_config, load_config
from qmlinfer.config.formulas import STOCK, stock_name
from qmlinfer.config.models import build_model
from qmlinfer.pipeline.settings import settings_of

PRESETS = [
    {"preset": name}
    for name in input_database.preset
    if name.endswith("_camb") and "DES_lensingonly" not in name
]
EXTENSIONS = [
    {"preset": "planck_2018_camb", part: choice}
    for part in ("primordial", "geometry", "hubble", "neutrinos", "dark_energy", "bbn")
    for choice in getattr(input_database, part)
    if choice != "SFSR_DESpriors"
]
PLANCK_NAMES = {"preset": "planck_2018_camb", "geometry": "omegak", "planck_names": True}


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "run.yaml").write_text(text, encoding="utf-8")
        return load_config(tmp_path / "run.yaml", overrides)

    return load


def pasted(info):
    return yaml_dump({key: info[key] for key in ("theory", "params")})


@pytest.mark.parametrize(
    "choices", [*PRESETS, *EXTENSIONS], ids=lambda choices: list(choices.values())[-1]
)
def test_presets_need_no_edit(load, choices):
    info = create_input(**choices)
    config = load(pasted(info))
    model = build_model(config)
    sampled = [name for name, p in info["params"].items() if isinstance(p, dict) and "prior" in p]
    assert model.names == sampled
    assert [model.reference[n] for n in sampled] == [
        info["params"][n]["ref"]["loc"] for n in sampled
    ]
    extra_args = info["theory"]["camb"]["extra_args"]
    assert config.theory.camb == {k: v for k, v in extra_args.items() if v is not None}
    assert load(dump_config(config)).model_dump() == config.model_dump()


def test_plancks_names_and_the_wrappers_options_give_the_same_model(load):
    info = create_input(**PLANCK_NAMES | {"planck_names": False})
    defaults = yaml.safe_load((files("cobaya") / "theories/camb/camb.yaml").read_text())
    updated = info | {"theory": {"camb": defaults | info["theory"]["camb"]}}
    texts = [pasted(each) for each in (info, create_input(**PLANCK_NAMES), updated)]
    assert "omegabh2:" in texts[1] and "stop_at_error" in texts[2]
    plain, *others = (build_model(load(text)) for text in texts)
    for model in others:
        assert model.priors == plain.priors
        assert model.theory.describe() == plain.theory.describe()


@pytest.mark.slow
def test_a_preset_gives_cobayas_own_spectra_and_derived_parameters(load):
    from cobaya.model import get_model

    info = create_input(preset="planck_2018_bicep_camb")
    model = build_model(load(pasted(info)))
    point = model.params(model.vector({"r": 0.05}))
    ours = model.theory.compute(model.reference | point, 300)

    blocks = {key: info[key] for key in ("theory", "params")}
    theirs = get_model(blocks | {"likelihood": {"one": None}})
    theirs.add_requirements({"Cl": {"tt": 1000}})
    derived = theirs.logposterior(point, as_dict=True)["derived"]
    assert len(derived) > 15
    assert {name: ours[name] for name in derived} == pytest.approx(derived, rel=1e-3, abs=0)
    spectrum = theirs.provider.get_Cl(units="FIRASmuK2")["tt"]
    assert_allclose(ours["TT"][2:], spectrum[2:301], rtol=3e-3)


def test_biceps_foreground_parameters_parse(load):
    text = (files("cobaya") / "likelihoods/bicep_keck_2018/bicep_keck_2018.yaml").read_text()
    params = load(text[text.index("\nparams:") :]).params
    assert list(params) == list(yaml.safe_load(text)["params"])
    assert params["BBbetadust"].prior.bounds == (0.8, 2.4)
    assert params["BBbetasync"].reference == -3.1
    assert params["BBTdust"].value == 19.6


def test_other_definitions_are_refused_by_name(load):
    with pytest.raises(InputError) as error:
        load(pasted(create_input(preset="planck_2018_DES_lensingonly_camb")))
    for name in ("As", "ombh2", "omch2"):
        assert f"params.{name}: 'lambda" in str(error.value)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        *((text, name) for name, text in STOCK.items()),
        ("lambda logA:np.exp( logA )/10**10", "As"),
        ("lambda H0, sigma8: 10 * sigma8 / np.sqrt(H0)", "s8h5"),
        ("lambda As, tau: As / np.exp(tau)**2 * 1e9", "clamp"),
        ("lambda logA: 1e-9 * np.exp(logA)", None),
        ("lambda logA: 1e-10 * np.exp(-logA)", None),
        ("lambda logA: 1e-10 * np.exp(logA) + 1e-12", None),
        ("lambda logA: 1e-10 * np.exp2(logA)", None),
        ("lambda As: np.log10(1e10 * As)", None),
        ("lambda logA=3: 1e-10 * np.exp(logA)", None),
        ("lambda x: 9**9**9**9", None),
        ("lambda x: x / 0", None),
        ("lambda x: " + "-" * 10_000 + "x", None),
        ("lambda", None),
    ],
    ids=lambda value: str(value)[:40],
)
def test_definitions_are_known_by_their_form(text, name):
    assert stock_name(text) == name


@given(st.floats(1e-3, 1e3))
def test_no_other_multiple_passes_for_theta(factor):
    found = stock_name(f"lambda theta_MC_100: {factor!r} * theta_MC_100")
    assert (found == "cosmomc_theta") == math.isclose(factor, 0.01)


def test_a_lambda_is_never_run(load, tmp_path):
    with pytest.raises(InputError, match=r"params\.x: .*never run"):
        load(f"params:\n  x: \"lambda: open('{tmp_path}/ran', 'w')\"")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("entry", "prior"),
    [
        ("{prior: [0, 9], ref: {dist: halfnorm, loc: 0, scale: 2}}", Uniform(0, 9, 1.34898)),
        ("{prior: [0, 9], ref: {dist: loguniform, a: 1, b: 4}}", Uniform(0, 9, 2)),
        ("{prior: [0, 9], ref: {dist: beta, a: 2, b: 2, min: 1, max: 5}}", Uniform(0, 9, 3)),
        ("{prior: [0, 9], ref: {loc: 1, scale: 2}}", Uniform(0, 9, 2)),
        ("{prior: [0, 9], ref: {min: -9, max: 1}}", Uniform(0, 9, 0.5)),
        ("{prior: [0, 9], ref: .nan, periodic: true, min: 0}", Uniform(0, 9)),
        ("[0, 9, 4, 0.1, 0.2]", Uniform(0, 9, 4)),
        ("[0, 9]", Uniform(0, 9)),
        ("{prior: {dist: halfnorm, scale: 2}}", Normal(0, 2, min=0)),
    ],
)
def test_refs_and_priors(load, entry, prior):
    found = build_model(load(f"theory: sachs_wolfe\nparams: {{Q: {entry}}}")).priors["Q"]
    assert replace(found, ref=found.ref and round(found.ref, 5)) == prior


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("params: {As: 'lambda logA: 1e-10*np.exp(logA)'}", "made from logA"),
        ("params: {s8: {derived: 'lambda As: 1e9*As'}}", "Name this parameter A"),
        ("params: {A: {value: 2, derived: 'lambda As: 1e9*As'}}", "both set and `derived`"),
        ("params: {ns: {min: 0.9, max: 1}}", "give a `prior`"),
        ("params: {rdrog: }", "Did you mean 'rdrag'"),
        ("params: {ombh2: 0.02, omegabh2: 0.03}", "ombh2 is also given"),
        ("params: {ns: {prior: [0, 2], ref: {dist: gauss}}}", "scipy.stats lacks"),
        ("params: {ns: {prior: [0, 2], ref: {dist: norm, lco: 1}}}", "check its loc, scale"),
        ("params: {ns: {prior: [0, 2], ref: [9, 0.1]}}", "outside the prior"),
        ("params: {ns: {prior: {dist: loguniform, a: 1, b: 2}}}", "'loguniform' is not allowed"),
        ("theory: {camb: {path: /my/camb}}", "`path` would bring in other code"),
        ("theory: {camb: {lmax: 9, extra_args: {lmax: 8}}}", "`lmax` is given both"),
    ],
)
def test_what_would_change_a_result_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        build_model(load(text))


def test_limits_that_are_no_prior_are_pointed_out(load):
    with pytest.warns(QMLWarning, match=r"params\.H0: .* cut no samples"):
        assert build_model(load("params: {H0: {min: 60, max: 80}}")).names == []


def test_every_mistake_is_reported_at_once(load):
    text = """
    data: {map: a.fits, maks: b.fits, noise: {rms: -1, unevn: 2}}
    estimator: {lmaxx: 8, engine: fast}
    theory: {camb: {extra_args: {AccuracyBost: 2}}}
    params:
      nss: {prior: [2, 1]}
      taau: 0.05
      As: "lambda x: x"
      sigma9: {latex: s}
    sed: 1
    """
    with pytest.raises(InputError, match="12 mistakes") as error:
        load(text)
    lines = str(error.value).splitlines()[1:]
    words = ["'maks'", "rms: -1", "'unevn'", "'lmaxx'", "'fast'", "AccuracyBost", "must be below"]
    for word in [*words, "'nss'", "'taau'", "params.As", "params.sigma9", "'sed'"]:
        assert sum(word in line for line in lines) == 1, word


def test_a_sound_config_with_unknown_names_lists_them_all(load):
    with pytest.raises(InputError, match=r"(?s)2 mistakes.*'nss'.*'taau'"):
        build_model(load("params: {nss: 1, H0: 70, taau: 0.05}"))


def test_only_what_changes_a_result_is_a_setting(load):
    def settings(*overrides):
        text = "theory: camb\nparams: {ns: {prior: [0, 2], ref: [1, 0.1]}, H0: 70}"
        return settings_of(load(text, *overrides), "theory", "params")

    assert settings() == {
        "theory.camb": {},
        "params.ns.prior.min": 0,
        "params.ns.prior.max": 2,
        "params.ns.ref.dist": "norm",
        "params.ns.ref.loc": 1,
        "params.ns.ref.scale": 0.1,
        "params.H0.value": 70,
    }
    assert settings("params.ns.renames=n", "params.ns.drop=no", "theory.camb.speed=2") == settings()
    assert settings("params.age.latex=t") != settings()
    assert settings("theory.camb.extra_args.lmax=900") == settings("theory.camb.lmax=900")
