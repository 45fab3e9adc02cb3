import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmlinfer import InputError
from qmlinfer.io.formats.safe_yaml import format_yaml, parse_yaml


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2e-9", 2e-9),
        ("1E5", 1e5),
        ("1.0D+03", 1e3),
        ("-.5", -0.5),
        ("-.inf", -float("inf")),
        ("010", 10),
        ("1_000", 1000),
        ("1:30", "1:30"),
        ("2018-07-17", "2018-07-17"),
        ("'2e-9'", "2e-9"),
        ("n", "n"),
        ("no", False),
    ],
)
def test_scalars(text, value):
    found = parse_yaml(f"a: {text}", "test")["a"]
    assert found == value
    assert type(found) is type(value)


def test_tabs_indent_and_separate():
    assert parse_yaml("a:\n\tb:\t1\t# one\n\tc: 2\n", "test") == {"a": {"b": 1, "c": 2}}


def test_aliases_and_merges_share_nothing():
    values = parse_yaml("a: &a {x: {y: 1}, z: 2}\nb: {<<: *a, z: 3}", "test")
    values["b"]["x"]["y"] = 5
    assert values == {"a": {"x": {"y": 1}, "z": 2}, "b": {"x": {"y": 5}, "z": 3}}


def bomb(template):
    lines = [f"a{i + 1}: &a{i + 1} " + template % ", ".join([f"*a{i}"] * 9) for i in range(12)]
    return "\n".join(["a0: &a0 {x: 1}", *lines])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "duplicate key 'a', on lines 1 and 3"),
        ("a: {x: 1, x: 2}", "duplicate key 'x'"),
        (bomb("[%s]"), "aliases"),
        (bomb("{<<: [%s]}"), "aliases"),
        ("a: &a [*a]", "aliases"),
        ("[" * 2000, "nested"),
        ("a: !!python/name:math.pi", "not valid YAML"),
        ("a: !!int x", "not valid YAML"),
        ("a:\n  b: 1\n\tc: 2", "line 3.*spaces, not tabs"),
        ('a: "\\mu"', "single quotes"),
        ("a: [1, 2", "not valid YAML"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "test")


@given(st.lists(st.floats(allow_nan=False) | st.integers() | st.text("0123456789eD.:-\t\xe9 ")))
def test_what_is_written_is_read_back(values):
    assert parse_yaml(format_yaml({"a": values}), "test") == {"a": values}
