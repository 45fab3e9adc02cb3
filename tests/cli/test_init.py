"""`qmlinfer init` writes what the files say, and marks what they do not."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from commands import qmlinfer_command

import qmlinfer

NPIX = 12 * 8**2
ANSWERS = {
    "unit": "uK",
    "convention": "COSMO",
    "ordering": "ring",
    "frame": "galactic",
    "frequency_ghz": 90,
    "galactic_cut_deg": 20,
    "uk_arcmin": 3000,
    "fwhm_arcmin": 900,
    "pixel_window": "{nside: 16}",
    "foregrounds": "null",
}
BLANK = re.compile(r"(\w+): FILL IN.*")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, columns, units=None, **cards):
    """Write a HEALPix file. A column that is None is a random sky."""
    rng = np.random.default_rng(list(name.encode()))
    arrays = [
        fits.Column(
            key, "D", (units or {}).get(key), array=rng.normal(0, 30, NPIX) if x is None else x
        )
        for key, x in columns.items()
    ]
    table = fits.BinTableHDU.from_columns(arrays)
    table.header.update({"PIXTYPE": "HEALPIX", "NSIDE": 8, "ORDERING": "RING"} | cards)
    table.writeto(name)


def started(*files, config="analysis.yaml", **answers):
    """Return the marked keys, and the config once they are filled, which passes a dry run."""
    qmlinfer_command("init", *files, "-o", config)
    text = Path(config).read_text()
    blanks = BLANK.findall(text)
    if blanks:
        refusal = qmlinfer_command("run", config, "--dry-run", status=2)
        assert all(key in refusal for key in blanks), refusal
    text = BLANK.sub(lambda match: f"{match[1]}: {(ANSWERS | answers)[match[1]]}", text)
    Path(config).write_text(text)
    assert "engine" in qmlinfer_command("run", config, "--dry-run")
    return blanks, yaml.safe_load(text)


def test_a_file_that_says_everything_leaves_nothing_to_fill():
    stokes = dict.fromkeys(["I_STOKES", "Q_STOKES", "U_STOKES"])
    noise = dict.fromkeys(["II_COV", "QQ_COV", "UU_COV"], np.full(NPIX, 4.0))
    units = dict.fromkeys(stokes, "uK_CMB") | dict.fromkeys(noise, "uK_CMB^2")
    write("a: #b.fits", stokes | noise, units, FREQ="143", BMAJ=15, POLCCONV="COSMO")
    write("cut.fits", {"T": qmlinfer.galactic_cut(8, 20)})
    blanks, config = started("cut.fits", "a: #b.fits", config="runs/a.yaml")
    assert blanks == []
    assert config["data"] == {
        "map": "../a: #b.fits",
        "fields": "TQU",
        "frequency_ghz": 143,
        "mask": {"file": "../cut.fits"},
        "noise": {"variance": "../a: #b.fits"},
        "beam": {"fwhm_arcmin": 900},
        "pixel_window": True,
    }
    assert config["estimator"] == {"lmax": 16, "lmax_signal": 23}
    assert list(config["params"]) == ["logA", "ns", "tau", "r"]


def test_a_bare_array_leaves_all_to_fill_and_each_mark_alone_stops_a_run():
    np.save("sky.npy", np.random.default_rng(0).normal(0, 30, NPIX))
    blanks, _ = started("sky.npy")
    assert blanks == ["ordering", "unit", "galactic_cut_deg", "uk_arcmin", "fwhm_arcmin"]
    qmlinfer_command("init", "sky.npy", "--force")
    text = Path("analysis.yaml").read_text()
    said = qmlinfer_command("run", "analysis.yaml", "--dry-run", status=2)
    assert "is not complete" in said
    assert re.findall(r"data\S*\.(\w+): FILL IN", said) == blanks
    for key in blanks:
        one = BLANK.sub(
            lambda m, key=key: m[0] if m[1] == key else f"{m[1]}: {ANSWERS[m[1]]}", text
        )
        Path("one.yaml").write_text(one)
        assert "FILL IN" in qmlinfer_command("run", "one.yaml", "--dry-run", status=2)


def test_each_map_of_a_patch_gets_its_own_noise_and_name():
    weights = np.where(np.arange(NPIX) < 150, np.linspace(2, 3, NPIX), 0)
    for band in ("f090", "f150"):
        write(f"deep_{band}_900arcmin.fits", {"Q": None, "U": None}, {"Q": "uK", "U": "uK"})
        write(f"deep_{band}_ivar.fits", {"T": weights})
    _, config = started(*sorted(Path().glob("*.fits")))
    for channel, band in zip(config["data"], ("f090", "f150"), strict=True):
        assert channel["name"] == band
        assert channel["frequency_ghz"] == int(band[1:])
        assert channel["beam"] == {"fwhm_arcmin": 900}
        assert channel["noise"]["ivar"] == channel["mask"]["file"] == f"deep_{band}_ivar.fits"
    assert config["estimator"]["lmin"] > 2 and config["estimator"]["bands"] > 1
    assert list(config["params"]) == ["r"]


def test_a_choice_of_extensions_is_left_to_the_user():
    write("one.fits", {"T": None})
    write("two.fits", {"T": None})
    with fits.open("one.fits") as one, fits.open("two.fits") as two:
        fits.HDUList([*one, two[1]]).writeto("both.fits")
    qmlinfer_command("init", "both.fits")
    assert "hdu: FILL IN" in Path("analysis.yaml").read_text()


def test_a_choice_of_masks_is_left_to_the_user():
    write("sky.fits", {"T": None})
    for degrees in (10, 20):
        write(f"cut{degrees}.fits", {"T": qmlinfer.galactic_cut(8, degrees)})
    qmlinfer_command("init", "sky.fits", "cut10.fits", "cut20.fits")
    assert re.search("file: FILL IN.*cut10.*cut20", Path("analysis.yaml").read_text())


def test_nothing_is_overwritten_and_a_mask_is_no_map():
    write("sky.fits", {"T": None})
    write("cut.fits", {"T": qmlinfer.galactic_cut(8, 20)})
    assert "cut.fits (mask)" in qmlinfer_command("init", "cut.fits", status=2)
    Path("analysis.yaml").write_text("mine")
    assert "--force" in qmlinfer_command("init", "sky.fits", status=2)
    assert Path("analysis.yaml").read_text() == "mine"
    assert ".yaml" in qmlinfer_command("init", "sky.fits", "-o", "cut.fits", "--force", status=2)


@pytest.mark.parametrize(
    "patterns",
    [
        ["cobe/*"],
        ["planck/*smica*_16.fits", "planck/*mask*_16.fits"],
        ["wmap/*masked.fits"],
        pytest.param(["car/*"], marks=pytest.mark.slow),
        pytest.param(["pysm/*"], marks=pytest.mark.slow),
        pytest.param(["so_sat/*093*", "so_sat/*145*", "so_sat/nhits*"], marks=pytest.mark.slow),
    ],
    ids=lambda patterns: patterns[0].split("/")[0],
)
def test_real_files(patterns, data_dir):
    files = [path for pattern in patterns for path in sorted(data_dir.glob(pattern))]
    started(*files, fwhm_arcmin=60)
    text = Path("analysis.yaml").read_text()
    assert all(path.name in text for path in files) and "Not used" not in text


@pytest.mark.parametrize(("column", "kind"), [("IVAR", "ivar"), ("I_VAR", "variance")])
@pytest.mark.parametrize("files", [["both.fits"], ["map.fits", "depth.fits"]])
def test_an_inverse_variance_is_told_from_the_variance_of_i(files, column, kind):
    noise = {column: np.linspace(2, 4, NPIX)}
    write("both.fits", {"T": None} | noise, {"T": "uK"})
    write("map.fits", {"T": None}, {"T": "uK"})
    write("depth.fits", noise)
    qmlinfer_command("init", *files)
    noise = yaml.safe_load(Path("analysis.yaml").read_text())["data"]["noise"]
    assert noise.get(kind) == files[-1]
