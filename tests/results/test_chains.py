"""Other programs' chains, against GetDist's reading of them."""

import math

import getdist
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qmlinfer import InputError, QMLWarning, read_chain, write_chain
from qmlinfer.results.info import describe

RNG = np.random.default_rng(0)
TABLE = np.c_[RNG.integers(1, 4, 40), RNG.normal(size=(40, 4))]
ROWS = "".join(" ".join(f"{x:.7E}" for x in row) + "\n" for row in TABLE)
NAMES = "a\t!alpha_1  # a comment\n\nb b\nc*  c^2\n"
HEADER = "#  weight  minuslogpost  {}\n"
RECORD = "likelihood: {}\nparams: {x: {prior: [-9, 9]}}"
CASES = {
    "single": {".txt": ROWS},
    "dotted": {".1.txt": ROWS, ".2.txt": ROWS},
    "both": {".txt": ROWS, "_2.txt": ROWS, ".1.txt": "other"},
    "folder": {"/1.txt": ROWS.replace("\n", " 0\n"), "/updated.yaml": RECORD},
    "ranges": {
        "_1.txt": ROWS,
        ".paramnames": "\ufeff" + NAMES.replace("\n", "\r\n"),
        ".ranges": "a -9 N\nb -0.9E+01 9\nc N N\nfixed 1 1\nremark\n",
    },
    "fraction": {"_1.txt": ROWS, "_2.txt": ROWS, ".properties.ini": "ignore_rows = 0.3\n"},
    "rows": {"_1.txt": ROWS, ".properties.ini": "ignore_rows=7\nburn_removed = F\n"},
    "removed": {"_1.txt": ROWS, ".properties.ini": "ignore_rows=0.3\nburn_removed=T\n"},
}


def written(folder, files):
    for ending, text in files.items():
        (path := folder / f"run{ending}").parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="")
    return str(folder / "run") + "/" * (folder / "run").is_dir()


def assert_as_getdist(root):
    chain = read_chain(root)
    theirs = getdist.loadMCSamples(root, no_cache=True)
    assert_array_equal(chain.weights, theirs.weights)
    assert_array_equal(chain.log_posterior, -theirs.loglikes)
    assert [name for name in chain.names if np.ptp(chain[name])] == theirs.paramNames.list()
    for param, values in zip(theirs.paramNames.names, theirs.samples.T, strict=True):
        assert_array_equal(chain[param.name], values)
        assert chain.labels[chain.names.index(param.name)] == param.label
        assert (param.name in chain.derived) == param.isDerived
        ends = chain.ranges.get(param.name, (-math.inf, math.inf))
        ends = [end if math.isfinite(end) else None for end in ends]
        assert ends == [theirs.getLower(param.name), theirs.getUpper(param.name)]
    return chain


@pytest.mark.parametrize("case", CASES)
def test_layouts(tmp_path, case):
    chain = assert_as_getdist(written(tmp_path, {".paramnames": NAMES} | CASES[case]))
    assert_array_equal(read_chain(tmp_path / "run").samples, chain.samples)
    assert set(chain.ranges) <= set(chain.names)


@pytest.mark.slow
def test_a_run_of_cobaya_and_its_post_processing(tmp_path):
    import cobaya

    info = {
        "likelihood": {"peak": "lambda x, y, k: -(x**2 + y**2) / k"},
        "params": {
            "s": {"derived": "lambda x, y: x + y", "min": -20, "latex": r"\Sigma"},
            "x": {"prior": [-5, 5], "proposal": 1},
            "k": 2,
            "y": {"prior": {"dist": "halfnorm", "scale": 3}, "proposal": 1, "latex": "y_0"},
        },
        "sampler": {"mcmc": {"max_samples": 40, "seed": 1}},
        "output": str(tmp_path / "run"),
        "debug": 40,
    }
    cobaya.run(info)
    chain = assert_as_getdist(info["output"])
    assert chain.points.shape == (40, 2)
    assert chain.ranges["y"] == (0, math.inf)
    assert "40 samples" in "".join(describe(str(tmp_path / "run.1.txt")))

    post = {"suffix": "p", "skip": 10, "add": {"params": {"d": {"derived": "lambda x: 2 * x"}}}}
    cobaya.run({"output": info["output"], "post": post, "debug": 40})
    assert "d" in assert_as_getdist(info["output"] + ".post.p").derived


def test_unnamed_columns_are_numbered(tmp_path):
    files = {"_1.txt": "# a remark\n" + ROWS, ".ranges": "param2 -9 9 periodic"}
    chain = read_chain(written(tmp_path, files))
    assert chain.ranges == {"param2": (-9, 9)}
    assert chain.names == ["param1", "param2", "param3"]
    np.testing.assert_allclose(chain.samples, TABLE[:, 2:], rtol=1e-7)


def test_cobayas_header_serves_without_its_yaml(tmp_path):
    chain = read_chain(written(tmp_path, {".1.txt": HEADER.format("x y chi2__a") + ROWS}))
    assert (chain.names, chain.derived) == (["x", "y", "chi2__a"], ["chi2__a"])


def test_cobayas_yaml_builds_no_object_and_its_temperature_is_told(tmp_path):
    record = f"""
    likelihood: {{a: {{external: !!python/object/apply:os.mkdir [{tmp_path}/ran]}}}}
    params: {{x: {{prior: {{min: -9, max: 9e0}}}}}}
    sampler: {{mcmc: {{temperature: 2}}}}
    """
    files = {".1.txt": HEADER.format("x chi2 chi2__a") + ROWS, ".updated.yaml": record}
    with pytest.warns(QMLWarning, match="temperature 2"):
        assert read_chain(written(tmp_path, files)).ranges == {"x": (-9, 9)}
    assert not (tmp_path / "ran").exists()


def test_empty_files_and_undefined_columns_are_left_out(tmp_path):
    files = {"_1.txt": "", "_2.txt": "1 0 1 2 nan\n1 0 3 4 5\n", ".paramnames": NAMES}
    with pytest.warns(QMLWarning) as caught:
        chain = read_chain(written(tmp_path, files))
    assert ["no samples" in str(w.message) for w in caught] == [True, False]
    assert chain.mean == {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({".txt": HEADER.format("b a c") + ROWS, ".paramnames": NAMES}, "different orders"),
        ({f".{n}.txt": HEADER.format(f"a b c{n}") + ROWS for n in (1, 2)}, "different headers"),
        ({".txt": ROWS, ".paramnames": "a\nb\na\n"}, "names a twice"),
        ({".txt": ROWS, ".paramnames": ""}, "names no parameter"),
        ({".txt": ROWS + "1 2 3"}, "number of columns changed"),
        ({".txt": "1 2\n"}, "should have 3 columns"),
        ({".txt": "1 0 1\n1 0 nan\n"}, "param1 has a value that is not finite"),
        ({".txt": "-1 0 1\n"}, "negative"),
        ({".txt": ROWS, ".ranges": "a low high"}, r"run\.ranges"),
        ({".txt": ROWS, ".updated.yaml": "- 1"}, "not the record of a Cobaya run"),
        ({".txt": ROWS, ".properties.ini": "ignore_rows = 99"}, "after its burn-in"),
    ],
)
def test_doubtful_chains_are_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_chain(written(tmp_path, files))


def test_writing_neither_removes_nor_reads_back_a_neighbours_files(tmp_path):
    root = written(tmp_path, {".txt": ROWS, ".1.txt": ROWS})
    chain = read_chain(root)
    with pytest.warns(QMLWarning, match="GetDist will take"):
        write_chain(chain, root)
    assert (tmp_path / "run.1.txt").exists()
    assert_array_equal(read_chain(root).samples, chain.samples)
