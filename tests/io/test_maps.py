import gzip
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from input_files import NPIX, NSIDE, fits_map, lopsided_mask, nested, npy, sky, table
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, Observation, QMLWarning, WhiteNoise, read_map, write_map

TQU = sky()
T = TQU[0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "carte c\xe9leste.fits"


@pytest.mark.parametrize("word", ["NESTED", "NEST", "nested", "nest ", "RING", "ring"])
def test_orderings(path, word):
    fits_map(path, T, nest=word[0] in "Nn", cards={"ORDERING": word})
    assert_array_equal(read_map(path), T)


def test_a_missing_ordering_must_be_given(path):
    fits_map(path, T, nest=True, cards={"ORDERING": None})
    with pytest.raises(InputError, match=r"looks NESTED.*`ordering: nested`"):
        read_map(path)
    assert_array_equal(read_map(path, ordering="nest"), T)


def test_a_header_with_the_wrong_ordering_is_doubted_and_can_be_overruled(path):
    fits_map(path, nested(T))
    with pytest.warns(QMLWarning, match="smoother as NESTED"):
        read_map(path)
    with pytest.raises(InputError, match=r"conflicts.*override_header"):
        read_map(path, ordering="nested")
    assert_array_equal(read_map(path, ordering="nested", override_header=True), T)


def test_npy_is_ring_unless_it_looks_nested(tmp_path):
    assert_array_equal(read_map(npy(tmp_path / "r.npy", T), unit="uK"), T)
    with pytest.raises(InputError, match="looks NESTED"):
        read_map(npy(tmp_path / "n.npy", nested(T)), unit="uK")
    assert_array_equal(read_map(tmp_path / "n.npy", unit="uK", ordering="nested"), T)


def test_white_noise_looks_like_neither_ordering(tmp_path):
    for noise in np.random.default_rng(0).normal(size=(20, NPIX)):
        assert_array_equal(read_map(npy(tmp_path / "n.npy", noise), unit="uK"), noise)


@pytest.mark.parametrize("form", [">f8", "<f4", ">f4", "transposed"])
def test_npy_layouts(tmp_path, form):
    values = TQU.T if form == "transposed" else TQU.astype(form)
    found = read_map(npy(tmp_path / "m.npy", values), fields="QU", unit="uK").maps
    assert found.dtype == np.float64
    assert_allclose(found, TQU[1:], rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("zipped", [False, True])
def test_fits_layouts(path, dtype, vectors, zipped):
    maps = sky(16)
    fits_map(path, maps, dtype=dtype, fits_IDL=vectors)
    assert fits.getval(path, "TFORM1", ext=1).startswith("1024") == vectors
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    found = read_map(path, fields="TQU").maps
    assert found.dtype == np.float64
    assert_array_equal(found, maps.astype(dtype))


def test_an_image_and_a_map_behind_a_beam(path):
    fits.PrimaryHDU(T, fits.Header({"ORDERING": "RING", "BUNIT": "uK"})).writeto(path)
    assert_array_equal(read_map(path), T)
    with fits.open(fits_map(path, T)) as hdus:
        hdus.insert(1, fits.BinTableHDU.from_columns([fits.Column("INT_BEAM", "D", array=T[:9])]))
        hdus.writeto(path.with_name("both.fits"))
    assert_array_equal(read_map(path.with_name("both.fits")), T)


def test_columns_by_name_or_number(path):
    fits_map(path, TQU[::-1], names=["U_STOKES", "Q_STOKES", "I_STOKES"])
    assert_array_equal(read_map(path, fields="TQU"), TQU)
    assert_array_equal(read_map(path, columns="q_stokes"), TQU[1])
    assert_array_equal(read_map(path, fields="QU", columns=[1, 0]), TQU[1:])
    with pytest.raises(InputError, match="Did you mean I_STOKES"):
        read_map(path, columns="I_STOKE")
    with pytest.raises(InputError, match="no column 3"):
        read_map(path, columns=3)
    with pytest.raises(InputError, match="needs 2 different"):
        read_map(path, fields="QU", columns=[1, 1])


@pytest.mark.parametrize(
    ("names", "fields"),
    [(["TEMPERATURE", "N_OBS"], "QU"), (["Q_STOKES", "U_STOKES"], "T"), (["A", "B"], "T")],
)
def test_columns_are_not_guessed(path, names, fields):
    with pytest.raises(InputError, match="`columns`"):
        read_map(fits_map(path, TQU[:2], names=names), fields=fields)


@pytest.mark.parametrize("nest", [False, True])
def test_partial_sky(path, nest):
    mask = lopsided_mask()
    fits_map(path, np.where(mask, TQU, hp.UNSEEN), nest=nest, partial=True)
    assert_array_equal(read_map(path, fields="TQU"), np.where(mask, TQU, np.nan))
    assert_array_equal(read_map(path, columns=0), np.where(mask, T, np.nan))


@pytest.mark.parametrize(
    ("pixels", "nside", "message"),
    [([1, 1], 8, "more than once"), ([1, NPIX], 8, "has pixels 0 to"), ([1, 2], 2**20, "limit")],
)
def test_bad_pixel_lists(path, pixels, nside, message):
    columns = [fits.Column("PIXEL", "J", array=pixels), fits.Column("T", "D", "uK", array=[1, 2])]
    header = fits.Header({"ORDERING": "RING", "NSIDE": nside, "INDXSCHM": "EXPLICIT"})
    fits.BinTableHDU.from_columns(columns, header).writeto(path)
    with pytest.raises(InputError, match=message):
        read_map(path)


@pytest.mark.parametrize("bad", [hp.UNSEEN, hp.UNSEEN * 1e-6, np.nan, np.inf, -np.inf])
def test_missing_values_join_the_mask_with_a_count(path, bad):
    found = read_map(fits_map(path, np.where(np.arange(NPIX) < 7, bad, T), dtype=np.float32))
    with pytest.warns(QMLWarning, match="7 values"):
        obs = Observation(found, noise=WhiteNoise(1))
    assert_array_equal(obs.mask[0], np.arange(NPIX) >= 7)


UNITS = {1e6: ["K", "K_CMB", "Kcmb", "kelvin"], 1e3: ["mK", "mK, thermodynamic", "mK_CMB"]}
UNITS[1] = ["uK", "uK_CMB", "muK", "microK", "UK"]


@pytest.mark.parametrize(("scale", "unit"), [(s, x) for s, names in UNITS.items() for x in names])
def test_units(path, scale, unit):
    assert_allclose(read_map(fits_map(path, T / scale, unit=unit)), T, rtol=1e-14)
    assert_allclose(read_map(path, unit=UNITS[scale][0]), T, rtol=1e-14)
    assert_allclose(read_map(fits_map(path, T / scale, unit=None), unit=unit), T, rtol=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_micro_sign(path, encoding):
    unit = "\N{MICRO SIGN}K"
    assert_array_equal(read_map(fits_map(path, T), unit=unit), T)
    path.write_bytes(path.read_bytes().replace(b"'uK  ", b"'" + unit.encode(encoding).ljust(4)))
    assert_array_equal(read_map(path), T)


@pytest.mark.parametrize(
    ("marked", "given", "message"),
    [
        (None, None, "Set `unit` to K, mK or uK"),
        ("unknown", None, "Set `unit` to K, mK or uK"),
        ("K", "uK", "'K' in its header, which conflicts with `unit: uK`"),
        ("counts", "uK", "'counts'.*override_header"),
        ("K_CMB^2", None, "no temperature"),
        ("K_RJ", None, "not a thermodynamic.*`frequency_ghz`"),
        ("mK, antenna", None, "not a thermodynamic"),
        ("MJy/sr", None, "not a thermodynamic"),
        ("K_RJ", "K", "conflicts"),
        (None, "furlong", "not a known unit"),
    ],
)
def test_doubtful_units(path, marked, given, message):
    with pytest.raises(InputError, match=message):
        read_map(fits_map(path, T, unit=marked), unit=given)


def test_intensities_convert_as_astropy_does(path):
    frequency = 143 * u.GHz
    intensity = (T * u.uK).to(u.MJy / u.sr, u.thermodynamic_temperature(frequency, 2.7255 * u.K))
    antenna = intensity.to(u.mK, u.brightness_temperature(frequency))
    for values, unit in ((intensity, "MJy/sr"), (antenna, "mK_RJ")):
        assert_allclose(read_map(fits_map(path, values.value, unit=unit), frequency_ghz=143), T)


def test_polarisation_conventions(path):
    iau = TQU * [[1], [1], [-1]]
    assert_array_equal(read_map(fits_map(path, iau, cards={"POLCCONV": "IAU"}), fields="TQU"), TQU)
    with pytest.raises(InputError, match="conflicts"):
        read_map(path, fields="TQU", convention="COSMO")
    assert_array_equal(read_map(fits_map(path, iau), fields="QU", convention="iau"), TQU[1:])


def test_tables_of_directions(tmp_path):
    xyz, path = np.array(hp.pix2vec(NSIDE, np.arange(50))), tmp_path / "t.dat"
    columns = [*xyz, T[:50] / 1e3, np.full(50, 0.03)]
    with pytest.raises(InputError, match="`unit`"):
        read_map(table(path, columns))
    for found in (
        read_map(path, unit="mK"),
        read_map(table(path, columns[::-1], "SIGMA [MK], T [MK], Z, Y, X")),
        read_map(table(path, columns[::-1]), unit="mK", columns=[4, 3, 2, 1, 0]),
    ):
        assert_allclose(found.maps, T[:50])
        assert_allclose(found.rms, 30)
        assert_allclose(found.directions, xyz.T)
    with pytest.raises(InputError, match=r"not 1.*`columns`"):
        read_map(path, unit="mK")
    assert read_map(table(path, columns[:4], "x y z T"), unit="mK").rms is None
    with pytest.raises(InputError, match="cannot tell which columns"):
        read_map(table(path, columns[:4], "x y z T sigma"), unit="mK")


def with_card(data, key, value):
    start = data.rindex(f"{key:8}=".encode())
    return data[:start] + f"{key:8}= {value:>20}".ljust(80).encode() + data[start + 80 :]


DAMAGE = {
    "truncated data": (lambda data: data[:7000], "truncated"),
    "truncated header": (lambda data: data[:3000], "truncated"),
    "no table": (lambda data: data[:2880], "no data"),
    "truncated gzip": (lambda data: gzip.compress(data)[:3000], "truncated"),
    "absurd rows": (lambda data: with_card(data, "NAXIS2", 10**13), "header claims"),
    "absurd gzip": (lambda data: gzip.compress(with_card(data, "NAXIS2", 10**9)), "header claims"),
    "absurd fields": (lambda data: with_card(data, "TFIELDS", 10**9), "TFIELDS"),
    "absurd vectors": (lambda data: with_card(data, "TFORM1", "'99999999D'"), "damaged"),
    "absurd Nside": (lambda data: with_card(data, "NSIDE", 2**29), "NSIDE"),
    "wrong Nside": (lambda data: with_card(data, "NSIDE", 16), "but holds 768"),
    "endless header": (lambda data: gzip.compress(data[:80] + b" " * 10**7), "no end"),
    "empty": (lambda data: b"", "empty"),
    "web page": (lambda data: b"<!DOCTYPE html><html>404", "web page"),
    "picture": (lambda data: b"\x89PNG\r\n", "PNG"),
    "noise": (lambda data: data[6000:], "not a .fits file"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_fits_is_refused_with_little_memory(path, damage):
    change, message = DAMAGE[damage]
    path.write_bytes(change(fits_map(path, T).read_bytes()))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_map(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_damaged_npy_and_paths(tmp_path):
    path = npy(tmp_path / "m.npy", T)
    whole = path.read_bytes()
    for data in (
        whole[:500],
        whole[:20],
        whole.replace(b"(768,), }" + b" " * 9, b"(768000000000,), }"),
    ):
        path.write_bytes(data)
        with pytest.raises(InputError, match="truncated"):
            read_map(path, unit="uK")
    for values, message in (
        (np.array([{}], dtype=object), "not an array of numbers"),
        (T * 1j, "real numbers"),
        (T[:-1], "not a HEALPix map"),
        (np.zeros((48, 48)), "shape"),
    ):
        with pytest.raises(InputError, match=message):
            read_map(npy(path, values), unit="uK")
    for name, message in ((tmp_path / "x", "not exist"), (tmp_path, "not a regular file")):
        with pytest.raises(InputError, match=message):
            read_map(name)


@pytest.mark.parametrize(("fields", "rows"), [("T", 0), ("QU", [1, 2]), ("TQU", [0, 1, 2])])
def test_written_maps_are_read_by_healpy_and_by_us(path, fields, rows):
    maps = np.where(lopsided_mask(), TQU[rows], np.nan)
    write_map(path, maps, frame="ecliptic")
    theirs, header = hp.read_map(path, field=None, h=True)
    assert_array_equal(theirs, np.nan_to_num(maps, nan=hp.UNSEEN))
    marks = {"TUNIT1": "uK", "ORDERING": "RING", "POLCCONV": "COSMO", "COORDSYS": "E"}
    assert marks.items() <= dict(header).items()
    assert_array_equal(read_map(path, fields=fields), maps)


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def full_disk(self, scratch):
        scratch.write_bytes(b"SIMPLE")
        raise OSError(28, "No space left on device")

    write_map(path, T)
    monkeypatch.setattr(fits.BinTableHDU, "writeto", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_map(path, 2 * T)
    assert_array_equal(read_map(path), T)
    assert list(path.parent.iterdir()) == [path]


def test_a_map_that_was_read_is_written_with_its_unit_and_frame(path, tmp_path):
    found = read_map(fits_map(path, T, coord="C"))
    write_map(copy := tmp_path / "copy.fits", found, unit="K")
    assert_allclose(hp.read_map(copy), T / 1e6)
    assert read_map(copy).frame == "equatorial"
    with pytest.raises(InputError, match="must be in MJy/sr"):
        write_map(copy, found, unit="MJy/sr")


def test_a_millijansky_is_not_a_megajansky(path):
    mega = read_map(fits_map(path, T, unit="MJY/SR"), frequency_ghz=100)
    milli = read_map(fits_map(path, T, unit="mJy/sr"), frequency_ghz=100)
    assert_allclose(milli.maps, mega.maps / 1e9)


@pytest.mark.parametrize("header", ["T in units of 1e-6 K_CMB", "T [10^{-3} mK]"])
def test_a_multiple_of_a_unit_is_not_that_unit(tmp_path, header):
    path = table(tmp_path / "map.txt", [T], header)
    with pytest.raises(InputError, match="which is not K, mK or uK"):
        read_map(path)
    assert_allclose(read_map(path, unit="uK", override_header=True).maps, T)


def test_each_column_of_text_has_its_own_unit(tmp_path):
    columns = [*hp.pix2vec(NSIDE, np.arange(NPIX)), T / 1e3, np.full(NPIX, 30)]
    path = table(tmp_path / "map.txt", columns, "x y z T[mK] sigma[uK]")
    with pytest.raises(InputError, match="conflicts with `unit: mK`"):
        read_map(path, unit="mK")
    found = read_map(path)
    assert_allclose([found.maps, found.rms], [T, columns[-1]])
