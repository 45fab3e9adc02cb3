"""FITS as the standard allows it, and as missions and HEALPix write it."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from input_files import (
    CL,
    HEALPIX,
    NPIX,
    extension,
    fits_file,
    fits_map,
    inputs,
    lopsided_mask,
    nested,
    sky,
    table,
)
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import InputError, QMLWarning, read_beam, read_map, read_mask, read_spectra
from qmlinfer.results.info import describe

TQU = sky()
T = TQU[0]
MASK = lopsided_mask()
BEAMS = hp.gauss_beam(0.05, 60), hp.gauss_beam(0.06, 60)
STORED = np.where(MASK, np.round(100 * T), -32768).astype("i2")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.fits"


def one_table(path, *columns, cards=HEALPIX, kind=fits.BinTableHDU, **later):
    """Write a table, then set cards that astropy would act on; None removes one."""
    hdu = kind.from_columns(columns)
    hdu.header.update(cards)
    data = fits_file(path, hdu).read_bytes()
    header = fits.Header.fromstring(data[2880:5760])
    for key, value in later.items():
        header.remove(key, ignore_missing=True)
        header.update({} if value is None else {key: value})
    path.write_bytes(data[:2880] + header.tostring().encode() + data[5760:])
    return path


def test_several_maps_need_hdu(path):
    fits_file(path, extension("F100", I_STOKES=T), extension("F143", CMB=2 * T))
    with pytest.raises(InputError, match=r"1 \(F100\), 2 \(F143\).*`hdu`"):
        read_map(path)
    for hdu in (2, "f143", "2"):
        assert_array_equal(read_map(path, hdu=hdu), 2 * T)
    assert_array_equal(read_map(path, columns="CMB"), 2 * T)
    for hdu in (0, 3, "F217"):
        with pytest.raises(InputError, match=r"no data in `hdu.*1 \(F100\)"):
            read_map(path, hdu=hdu)
    assert "hdu 2 (F143)" in describe(path)
    with pytest.raises(InputError, match="Remove `hdu`"):
        read_map(table(path.with_suffix(".txt"), T), hdu=1)


def test_the_one_extension_that_can_be_meant_is_found(path):
    beam = extension(cards={}, INT_BEAM=BEAMS[0], POL_BEAM=BEAMS[1])
    parts = [extension(HITS=np.ones(NPIX)), beam, extension(TMASK=MASK), extension(I_STOKES=T)]
    fits_file(path, *parts, primary={"ORDERING": "RING"})
    assert_array_equal(read_map(path), T)
    assert_array_equal(read_mask(path), MASK)
    assert_array_equal(read_beam(path), BEAMS)


def test_plancks_masks_of_intensity_and_polarisation(path):
    other = np.roll(MASK, 1)
    fits_file(path, extension("MASK-INT", F100=MASK), extension("MASK-POL", F100=other))
    assert_array_equal(read_mask(path), MASK)
    assert_array_equal(read_mask(path, field="P"), other)


def test_plancks_beams(path):
    def vectors(name, cards=None, **columns):
        listed = [fits.Column(key, f"{len(v)}D", array=[v]) for key, v in columns.items()]
        return fits.BinTableHDU.from_columns(listed, fits.Header(cards or {}), name=name)

    t, p = BEAMS
    fits_file(path, vectors("TT", TT_2_TT=t**2, TT_2_EE=0 * t), vectors("EE", EE_2_EE=p**2))
    assert_allclose(read_beam(path, squared=True), BEAMS)
    with pytest.raises(InputError, match="`squared"):
        read_beam(path, hdu="EE")
    late = vectors("BEAMWF_143X143", {"LMIN": 2}, NOMINAL=p[2:], EIGEN_1=1 - p[2:] / 9)
    fits_file(path, vectors("BEAMWF_100X100", NOMINAL=t), late)
    with pytest.raises(InputError, match="`hdu`"):
        read_beam(path)
    assert_array_equal(read_beam(path, hdu="BEAMWF_143x143"), [1, 1, *p[2:]])


def test_hdu_in_every_section_of_a_config(tmp_path):
    def pair(name, first, second, **options):
        parts = [extension("A", X=first, **options), extension("B", X=second, **options)]
        fits_file(tmp_path / f"{name}.fits", *parts)
        return {"file": f"{name}.fits", "hdu": "B"}

    pair("map", 2 * T, T)
    pair("rms", np.ones(NPIX), np.full(NPIX, 3))
    data = {"map": "map.fits", "hdu": 2, "noise": {"rms": "rms.fits", "hdu": 2}}
    data["mask"] = pair("mask", np.ones(NPIX), MASK)
    data["beam"] = pair("beam", *BEAMS, cards={})
    data["templates"] = pair("dust", T, TQU[1])
    obs = inputs(tmp_path, data).observation
    assert_array_equal(obs.maps[0], T * MASK)
    assert_array_equal(obs.noise.rms[0], 3 * MASK)
    assert_array_equal(obs.beam[0], BEAMS[1])
    assert_array_equal(obs.templates[0, 0], TQU[1] * MASK)


def test_spectra_in_several_extensions(path):
    fits_file(path, *(extension(n, cards={}, TT=k * CL["TT"]) for k, n in enumerate("AB", 1)))
    with pytest.raises(InputError, match="`hdu`"):
        read_spectra(path)
    assert_allclose(read_spectra(path, hdu="B")["TT"], 2 * CL["TT"])


@pytest.mark.parametrize(
    "names", [["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], ["CUT"] * 3]
)
def test_a_polarised_cut_sky_has_an_extension_for_each_field(tmp_path, path, names):
    masks = np.array([MASK, MASK & (T > -30), MASK & (T > -30)])
    cards = HEALPIX | {"ORDERING": "NESTED", "OBJECT": "PARTIAL", "GRAIN": 1, "POLAR": True}
    parts = []
    for rms, (name, values, mask) in enumerate(zip(names, TQU, masks, strict=True), 1):
        pixels = np.flatnonzero(mask)
        ones = np.ones(len(pixels))
        columns = {"SIGNAL": values[pixels], "N_OBS": ones / rms**2, "SERROR": rms * ones}
        parts.append(extension(name, cards=cards, PIXEL=hp.ring2nest(8, pixels), **columns))
    fits_file(path, *parts)
    expected = np.where(masks, TQU, np.nan)
    assert_array_equal(read_map(path, fields="TQU"), expected)
    assert_array_equal(read_map(path, fields="QU"), expected[1:])
    assert_array_equal(read_map(path), expected[0])
    for noise in ({"rms": path.name}, {"hits": path.name, "sigma0": 1}):
        with pytest.warns(QMLWarning, match="join it"):
            found = inputs(tmp_path, {"map": path.name, "fields": "TQU", "noise": noise})
        assert_allclose(found.observation.noise.rms, masks * [[1], [2], [3]])
    parts[2].header["ORDERING"] = "RING"
    with pytest.raises(InputError, match="differ in ORDERING"):
        read_map(fits_file(path, *parts), fields="QU")


def test_an_image_for_each_field(path):
    header = fits.Header({"BUNIT": "uK"})
    images = [fits.ImageHDU(v, header, name=n) for n, v in zip("UQI", TQU[::-1], strict=True)]
    assert_array_equal(read_map(fits_file(path, *images, primary=HEALPIX), fields="TQU"), TQU)


@pytest.mark.parametrize("name", ["MAP", None])
def test_repeated_or_missing_names(path, name):
    columns = [fits.Column(n, "D", "uK", array=v) for n, v in zip("ABC", TQU, strict=True)]
    one_table(path, *columns, TTYPE1=name, TTYPE2=name, TTYPE3=name)
    assert_array_equal(read_map(path, fields="TQU"), TQU)
    one_table(path, *columns, TTYPE1="T", TTYPE2="T", TTYPE3=name)
    assert_array_equal(read_map(path, columns=1), TQU[1])
    for columns in (None, "T"):
        with pytest.raises(InputError, match="`columns`"):
            read_map(path, columns=columns)


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (0.01, 0), (0.01, 5), (1, 32768)])
@pytest.mark.parametrize("form", ["table", "ASCII", "image", "compressed"])
def test_null_values_are_found_before_scaling(path, scale, zero, form):
    if form == "table":
        column = fits.Column("T", "I", "uK", array=STORED)
        one_table(path, column, TNULL1=-32768, TSCAL1=scale, TZERO1=zero)
    elif form == "ASCII":
        column = fits.Column("T", "I6", "uK", array=STORED)
        one_table(path, column, kind=fits.TableHDU, TNULL1="-32768", TSCAL1=scale, TZERO1=zero)
    else:
        hdu = (fits.ImageHDU if form == "image" else fits.CompImageHDU)(STORED)
        hdu.header.update(HEALPIX, BUNIT="uK", BLANK=-32768, XSCALE=scale, XZERO=zero)
        data = fits_file(path, hdu).read_bytes()
        path.write_bytes(data.replace(b"XSCALE", b"BSCALE").replace(b"XZERO", b"BZERO"))
    assert_allclose(read_map(path), np.where(MASK, zero + scale * STORED.astype(float), np.nan))


@pytest.mark.parametrize("bad", [-999.0, "-999", 0])
def test_bad_data_in_the_primary_header(path, bad):
    hdu = extension(cards={}, T=nested(np.where(MASK, T, float(bad))))
    fits_file(path, hdu, primary={"ORDERING": "NESTED", "BAD_DATA": bad, "SKYCOORD": "Ecliptic"})
    assert_array_equal(read_map(path), np.where(MASK, T, np.nan))
    assert read_map(path).frame == "ecliptic"


@pytest.mark.parametrize("cards", [HEALPIX, {"ORDERING": "RING"}])
@pytest.mark.parametrize(
    "column",
    [
        fits.Column("IQU", "3D", "uK", array=TQU.T),
        fits.Column("IQU", f"{NPIX}D", "uK", array=TQU),
        fits.Column("IQU", f"{3 * NPIX}D", "uK", dim=f"({NPIX},3)", array=TQU[None]),
    ],
    ids=["a pixel a row", "a map a row", "TDIM"],
)
def test_three_maps_in_one_column(path, column, cards):
    assert_array_equal(read_map(one_table(path, column, cards=cards), fields="TQU"), TQU)


def test_four_values_a_pixel_are_not_a_finer_map(path):
    column = fits.Column("IQUV", "4D", "uK", array=np.transpose([*TQU, T]))
    with pytest.raises(InputError, match="`columns`"):
        read_map(one_table(path, column, cards={"ORDERING": "RING"}))


def test_other_layouts_of_one_map(path):
    padded = fits.Column("T", "1024D", "uK", array=np.pad(T, (0, 256))[None])
    varying = fits.Column("T", "PD()", "uK", array=np.array([T[:9], T[9:]], dtype=object))
    words = fits.Column("NOTE", "3A", array=["sky"] * NPIX)
    for columns in ([padded], [varying], [words, fits.Column("CMB", "D", "uK", array=T)]):
        assert_array_equal(read_map(one_table(path, *columns)), T)
    fits.PrimaryHDU(T.reshape(24, 32), fits.Header(HEALPIX)).writeto(path, overwrite=True)
    assert_array_equal(read_map(path, unit="uK"), T)


def test_partial_skies(path):
    fits_file(path, extension(cards=HEALPIX | {"FIRSTPIX": 100, "LASTPIX": 291}, T=T[100:292]))
    assert_array_equal(read_map(path), np.pad(T[100:292], (100, 476), constant_values=np.nan))
    fits_file(path, extension(cards=HEALPIX | {"FIRSTPIX": 1, "LASTPIX": NPIX}, T=T))
    assert_array_equal(read_map(path), T)
    pixels = np.flatnonzero(MASK)
    for cards in ({"OBJECT": "PARTIAL"}, {"INDXSCHM": "EXPLICIT"}):
        columns = {"HPX": np.pad(pixels, (0, 9)), "T": np.pad(T[MASK], (0, 9))}
        fits_file(path, extension(cards=HEALPIX | cards | {"OBS_NPIX": len(pixels)}, **columns))
        assert_array_equal(read_map(path), np.where(MASK, T, np.nan))


def test_a_spectral_index_is_no_pixel_number(path):
    assert_array_equal(read_map(fits_map(path, TQU[:2], names=["I_STOKES", "INDEX"])), T)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"NSIDE": 4}, "NSIDE = 4, which has 192 pixels, but holds 768"),
        ({"NSIDE": 16, "FIRSTPIX": 5, "LASTPIX": 9}, "FIRSTPIX to LASTPIX are 5, but holds 768"),
        ({"INDXSCHM": "EXPLICIT"}, "INDXSCHM or OBJECT makes its first column"),
        ({"INDXSCHM": "SPARSE"}, "INDXSCHM = SPARSE"),
        ({"PIXTYPE": "HEALSPARSE"}, "PIXTYPE = HEALSPARSE"),
        ({"GRAIN": 4}, "GRAIN = 4"),
        ({"ORDERING": "NUNIQ"}, "NUNIQ"),
        ({"TDIM1": "(2,2)"}, "TDIM1"),
        ({"TEMPTYPE": "ANTENNA"}, "TEMPTYPE = ANTENNA.*not a thermodynamic"),
    ],
)
def test_a_header_at_odds_with_its_data_is_named(path, cards, message):
    columns = [fits.Column(name, "D", "uK", array=T) for name in ("T", "OTHER")]
    with pytest.raises(InputError, match=message):
        read_map(one_table(path, *columns, **cards), columns=0)


def test_antenna_temperature_is_converted(path):
    expected = read_map(fits_map(path, T, unit="uK_RJ"), frequency_ghz=143)
    fits_map(path, T, cards={"TEMPTYPE": "ANTENNA"})
    assert_array_equal(read_map(path, frequency_ghz=143), expected)
    assert_array_equal(read_map(path, unit="uK", override_header=True), T)


def test_a_checksum_is_checked(path):
    extension(T=T).writeto(path, checksum=True)
    assert_array_equal(read_map(path), T)
    data = bytearray(path.read_bytes())
    data[6004] ^= 1
    path.write_bytes(data)
    with pytest.warns(QMLWarning, match="DATASUM"):
        read_map(path)
