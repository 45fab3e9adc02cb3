import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmlinfer import InputError
from qmlinfer.io.formats import tables
from qmlinfer.io.formats.tables import read_table

CLEAN = "# l TT\n2 1000.5\n3 -0.25\n4 12\n"
VALUES = [[2, 3, 4], [1000.5, -0.25, 12]]
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Latin-1 title": ("# Donn\xe9es\n" + CLEAN).encode("latin-1"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": b"l\tTT\n2\t1000.5\n3\t-0.25\n4\t12\n",
    "commas": b"l,TT\n2,1000.5\n3, -0.25\n4,12\n",
    "semicolons": b"l;TT;\n2;1000.5;\n3;-0.25;\n4;12;\n",
    "decimal commas": b"l;TT\n2;1000,5\n3;-0,25\n4;12\n",
    "quotes": b'"l","TT"\n"2","1000.5"\n"3","-0.25"\n"4","12"\n',
    "title and empty rows": b"Best fit of 2018,\n,\n\nl,TT\n2,1000.5\n,\n3,-0.25\n\n4,12\n,\n",
    "Fortran": b"L TT\n2 1.0005D+03\n3 -2.5d-1\n4 0.12+002\n",
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "comments": b"! made by hand\n% l TT\n2 1000.5 # peak\n# gap\n3 -0.25\n4 12\n",
    "units in brackets": b"# l  TT [uK^2]\n2 1000.5\n3 -0.25\n4 12\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    path = tmp_path / "donn\xe9es de test.txt"
    path.write_bytes(FORMS[form])
    found = read_table(path)
    np.testing.assert_array_equal(found.values, VALUES)
    assert [name.upper() for name in found.names] == ["L", "TT"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"2 1\n3\n", "line 2, has 1 values"),
        (b"2 1\n3 x\n", "line 2: 'x' is not a number"),
        (b"2 1O\n3 4\n", "line 1: '1O' is not a number"),
        (b"l TT EE\nx 1 2\n3 4 5\n", "line 2: 'x' is not a number"),
        (b"2,1\n#N/A,4\n", "line 2: '#N/A' is not a number"),
        (b"2,#DIV/0!\n3,4\n", "line 1: '#DIV/0!' is not a number"),
        (b"nu R\n9O.5 1\n91 2\n92 3\n", "line 2: '9O.5' is not a number"),
        (b"2 a\n3 b\n", "line 1: 'a' is not a number"),
        (b"2,,1\n", "'' is not a number"),
        (b"2;1,234\n3;5,678\n", "decimals or thousands"),
        (b"2;1,234\n3;978.5\n", "decimals or thousands"),
        (b'2,"1,234.5"\n', "is not a number"),
        (b"only words\n", "no table of numbers"),
        (bytes(range(256)), "is not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_damage_is_named(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("piece", [b"1\n", b"1 "])
def test_too_many_lines_or_one_too_long(tmp_path, piece):
    (tmp_path / "t").write_bytes(piece * 10**6)
    with pytest.raises(InputError, match="the limit"):
        read_table(tmp_path / "t")


def test_a_gzip_bomb_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 1000)
    (tmp_path / "t").write_bytes(gzip.compress(b"1 2\n" * 10**5))
    with pytest.raises(InputError, match="the limit"):
        read_table(tmp_path / "t")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=5),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_exactly(tmp_path_factory, rows, separator, encoding):
    path = tmp_path_factory.mktemp("table") / "t"
    path.write_text("\n".join(separator.join(map(repr, row)) for row in rows), encoding=encoding)
    np.testing.assert_array_equal(read_table(path).values.T, rows)
