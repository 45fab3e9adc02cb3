"""Files that could be misread in silence: each is read rightly, or the doubt is spoken."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st
from input_files import CL, DL, ELL, NPIX, fits_map, lopsided_mask, nested, npy, sky, table
from numpy.testing import assert_allclose, assert_array_equal

from qmlinfer import (
    InputError,
    QMLWarning,
    read_beam,
    read_map,
    read_mask,
    read_spectra,
    write_map,
)
from qmlinfer.io.conventions.grids import smoother_ordering

TQU = sky()
T = TQU[0]
MASK = lopsided_mask()
XYZ = np.array(hp.pix2vec(8, np.arange(NPIX)))
BEAM = hp.gauss_beam(0.05, ELL[-1])
FROM_2 = np.where(ELL < 2, 1, BEAM)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


def written(path, header, row, *columns):
    """Write `row`, a format, for the number of each row from 0 and its values."""
    rows = [row.format(*values) for values in zip(range(len(columns[0])), *columns, strict=True)]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",ell,bl", "{0},{1},{2}"),
        (",bl,ell", "{0},{2},{1}"),
        ("bl,,ell", "{2},{0},{1}"),
        ("Planck 2018", "{1} {2}"),
        (",0,1", "{0},{1},{2}"),
        ("0,1", "{1},{2}"),
        (",bl", "{1},{2}"),
        ("\tell\tbl", "{0}\t{1}\t{2}"),
        ("   ell  bl", "{0}  {1}  {2}"),
        ('"","ell","bl"', '"{0}",{1},{2}'),
        ('"ell" "bl"', '"{0}" {1} {2}'),
        (",Unnamed: 0,ell,bl", "{0},{0},{1},{2}"),
        ("index,n,bl", "{0},{1},{2}"),
        ("", "{0} {1} {2}"),
        ("", "{2} {1}"),
        ("band,ell,bl", "100GHz,{1},{2}"),
        ("ell bl date", "{1} {2} 2018-07-17"),
        ("name kind flag ell bl", "K1 main ok {1} {2}"),
        ("", '{1} {2} "main beam"'),
        ("ell\tbl\tnote", "{1}\t{2}\tmain beam"),
        ("ell,bl,note", '{1},{2},"main, as fitted"'),
    ],
)
def test_a_beam_beside_row_numbers_or_words(path, header, row):
    assert_array_equal(read_beam(written(path, header, row, ELL[2:], BEAM[2:])), FROM_2)


def test_an_index_alone_is_not_taken_for_l(path):
    written(path, ",bl", "{0},{1}", BEAM[2:])
    with pytest.raises(InputError, match="`lmin`"):
        read_beam(path)
    assert_array_equal(read_beam(path, lmin=2), FROM_2)
    with pytest.raises(InputError, match="may be l or the row's number"):
        read_beam(written(path, ",bl", "{1},{2}", ELL[1:], FROM_2[1:]))


def test_spectra_saved_by_pandas(path):
    written(path, ",ell,TT,EE,kind", "{0},{1},{2},{3},lensed", ELL[2:], DL["TT"][2:], DL["EE"][2:])
    for columns in (None, ["l", "TT", "EE"], ["TT", "EE"], ["-", "l", "TT", "EE"]):
        assert_allclose(read_spectra(path, columns=columns)["EE"], CL["EE"])
    # The header of a series with no name is a zero.
    assert_allclose(read_spectra(written(path, "0", "{1}", CL["TT"]))["TT"], CL["TT"])


def test_words_are_refused_where_numbers_are_needed(path):
    written(path, "ell,bl,note", "{1},{2},good", ELL, BEAM)
    with pytest.raises(InputError, match="line 2: 'good' is not a number"):
        read_beam(path, columns="note")
    with pytest.raises(InputError, match="line 2: 'NA' is not a number"):
        read_spectra(written(path, "ell,TT,TE", "{1},{2},NA", ELL, DL["TT"]))
    with pytest.raises(InputError, match="line 2: '' is not a number"):
        read_mask(written(path, "pixel,mask", "{0},", MASK))


def test_maps_saved_by_pandas(path):
    written(path, ",I,Q,U", "{0},{1},{2},{3}", *TQU)
    assert_array_equal(read_map(path, fields="TQU", unit="uK"), TQU)
    with pytest.raises(InputError, match="cannot tell which columns"):
        read_map(written(path, ",I,Q,U", "{0},{1},{2},", *TQU[:2]), fields="TQU", unit="uK")
    assert_array_equal(read_map(written(path, ",0", "{0},{1}", T), unit="uK"), T)
    assert_array_equal(read_mask(written(path, "", "{0} {1}", 1 * MASK)), MASK)
    written(path, "pixel T", "{1} {2}", np.arange(NPIX)[::-1], T[::-1])
    assert_array_equal(read_map(path, unit="uK"), T)
    with pytest.raises(InputError, match="out of order"):
        read_map(written(path, ",T", "{1},{2}", np.argsort(T), np.sort(T)), unit="uK")


def test_spectra_whose_header_contradicts_the_keys(path):
    table(path, [ELL, DL["TT"], DL["TE"], DL["EE"]], "D_l in uK^2\nL TT TE EE")
    for columns in (["l", "TT", "EE", "TE"], ["TT", "EE"]):
        with pytest.raises(InputError, match="named TE, as EE"):
            read_spectra(path, columns=columns)
    found = read_spectra(path, columns=["l", "TT", "EE"], override_header=True)
    assert_allclose(found["EE"], CL["TE"])
    with pytest.warns(QMLWarning, match="its header says uK"):
        read_spectra(path, unit="mK")
    with pytest.warns(QMLWarning, match="is marked D_l"):
        read_spectra(path, columns=["l", "-", "-", "EE"], quantity="Cl")


def test_other_columns_that_contradict_their_names(tmp_path, path):
    maps = fits_map(tmp_path / "m.fits", TQU)
    for fields, columns in (("QU", [0, 1]), ("T", 1), ("QU", ["U_POLARISATION", "Q_POLARISATION"])):
        with pytest.warns(QMLWarning, match="against the header"):
            read_map(maps, fields=fields, columns=columns)
    with pytest.warns(QMLWarning, match="named E, as the T beam"):
        read_beam(table(path, [ELL, BEAM, BEAM], "l E T"), columns=[1, 2])
    with pytest.warns(QMLWarning, match="named y, as x"):
        read_map(table(path, [*XYZ, T], "y x z T"), unit="uK", columns=[0, 1, 2, 3])


@pytest.mark.parametrize(
    "columns",
    [
        [*hp.pix2ang(8, np.arange(NPIX)), T],
        [*hp.pix2ang(8, np.arange(NPIX), lonlat=True), T],
        [np.arange(NPIX), T, np.full(NPIX, 30)],
        [3 * T, T, 1.1 * T],
        [T, 100 + T, MASK],
    ],
    ids=["theta phi T", "l b T", "pixel T sigma", "frequencies", "T hits mask"],
)
def test_three_unnamed_columns_are_not_always_t_q_and_u(tmp_path, path, columns):
    for file in (table(path, columns), npy(tmp_path / "m.npy", columns)):
        with pytest.raises(InputError, match="`columns`"):
            read_map(file, unit="uK")
        assert_allclose(read_map(file, unit="uK", columns=2, ordering="ring"), columns[2])
    assert_allclose(read_map(table(path, TQU), unit="uK"), T)


def test_t_and_sigma_without_names_must_show_which_is_which(path):
    sigma = 30 + XYZ[0]
    for last in ([sigma, T], [T + 1000, sigma]):
        with pytest.raises(InputError, match=r"sigma.*`columns`"):
            read_map(table(path, [*XYZ, *last]), unit="uK")


def test_direction_tables_in_numpy_files(tmp_path):
    columns = dict(zip(["x", "y", "z", "T", "sigma"], [*XYZ, T, 30 + XYZ[0]], strict=True))
    rows = np.array(list(columns.values()))
    np.savez(tmp_path / "t.npz", **columns)
    for file in (
        npy(tmp_path / "rows.npy", rows),
        npy(tmp_path / "columns.npy", rows.T),
        npy(tmp_path / "named.npy", np.rec.fromarrays(rows, names=list(columns))),
        tmp_path / "t.npz",
    ):
        found = read_map(file, unit="uK")
        assert_allclose([*found.directions.T, found.maps, found.rms], rows, atol=1e-15)


def test_npz_archives(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, maps=nested(TQU) / 1e3, mask=nested(MASK), nest=True, unit="mK")
    assert_allclose(read_map(path, fields="TQU"), TQU)
    assert_array_equal(read_mask(path), MASK)
    np.savez(path, map=T, mask=MASK)
    assert_array_equal(read_map(path, unit="uK"), T)
    np.savez(path, f090=TQU, f150=2 * TQU, notes=np.array([{}]))
    with pytest.raises(InputError, match=r"0 \(f090\), 1 \(f150\).*`hdu`"):
        read_map(path, unit="uK")
    assert_array_equal(read_map(path, unit="uK", hdu="f150"), 2 * T)
    with pytest.raises(InputError, match="real numbers"):
        read_map(path, unit="uK", hdu="notes")
    np.savez(path, ell=ELL[2:], narrow=BEAM[2:], wide=BEAM[2:] ** 2)
    assert_array_equal(read_beam(path, hdu="wide"), FROM_2**2)
    with pytest.raises(InputError, match="which column"):
        read_beam(path)
    np.savez(path, ell=ELL[2:], tt=CL["TT"][2:], ee=CL["EE"][2:])
    assert_allclose(read_spectra(path)["EE"], CL["EE"])
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_spectra(path)


@pytest.mark.parametrize("nside", [8, 64])
def test_the_ordering_of_apodised_masks(tmp_path, nside):
    latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    # NaMaster's test mask is a cap of 40% of the sky about the pole, tapered over 20 degrees.
    x = np.clip((latitude - 11.5) / 20, 0, 1)
    for weights in (
        np.clip((abs(latitude) - 20) / 10, 0, 1),
        x - np.sin(2 * np.pi * x) / 2 / np.pi,
    ):
        found = read_mask(npy(tmp_path / "m.npy", weights), threshold=0.5)
        assert_array_equal(found, weights >= 0.5)
        with pytest.raises(InputError, match="looks NESTED"):
            read_mask(npy(tmp_path / "m.npy", nested(weights)), threshold=0.5)


@given(
    nside=st.sampled_from([4, 8, 16]),
    tilt=st.just(0) | st.floats(0, 2),
    centre=st.floats(-1, 1),
    width=st.floats(0, 0.9),
    taper=st.floats(1e-3, 0.5),
)
def test_no_band_or_cap_is_judged_backwards(nside, tilt, centre, width, taper):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    height = z * np.cos(tilt) + x * np.sin(tilt)
    weights = np.clip((np.abs(height - centre) - width) / taper, 0, 1)
    assert smoother_ordering(weights) != "NESTED"
    assert smoother_ordering(nested(weights)) != "RING"


def test_written_arrays_keep_their_mask_and_unit(tmp_path):
    path = tmp_path / "m.fits"
    hidden = [np.ma.array(row, mask=~MASK) for row in TQU]
    for maps in (hidden, np.ma.array(hidden)):
        write_map(path, maps)
        assert_array_equal(read_map(path, fields="TQU"), np.where(MASK, TQU, np.nan))
    for unit in ("uK", "K_CMB", "mK, thermodynamic"):
        write_map(path, T / 1e3 * u.mK, unit=unit)
        assert_allclose(read_map(path), T)
    with pytest.raises(InputError, match="has the unit"):
        write_map(path, T * u.MJy / u.sr)
    write_map(path, T * u.MJy / u.sr, unit="MJy/sr")
    assert_allclose(read_map(path, frequency_ghz=1.43e11 * u.Hz), read_map(path, frequency_ghz=143))
