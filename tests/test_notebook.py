"""In a notebook, long calls show bars and results show as tables."""

import re
from html import unescape

import numpy as np
import pytest
from commands import ROOT

import qmlinfer
from qmlinfer.display import Table
from qmlinfer.inference.calibration.coverage import Estimates

# So that the bars appear however quick the machine is.
AT_ONCE = "from qmlinfer.progress import Screen\nScreen.delay = 0\nScreen.interval = 0.02"


def test_the_example_shows_bars_and_tables(tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    import nbformat

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    silent = "qmlinfer.sample(likelihood, model, start=best, seed=0, max_steps=10, progress=False);"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(AT_ONCE))
    notebook.cells.append(nbformat.v4.new_code_cell(silent))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)

    *cells, last = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert not [output for outputs in cells for output in outputs if "data" not in output]
    tables = "".join(outputs[-1].data["text/html"] for outputs in cells if outputs)
    titles = [title.split()[0] for title in re.findall("<b>(.*?)</b><div[^>]*><table>", tables)]
    assert titles == ["Plan", "Forecast", "Fit", "Compression", "Band", "Chain"]
    bar, _ = cells[-1]
    assert re.search(r'Sampling <progress value="(\d+)" max="\1">', bar.data["text/html"])
    assert not [output for output in last if "data" in output]


def test_a_table_escapes_all_its_text():
    html = Table("<i>", ["<i>"], [["<i>"]], ["<i>"]).html()
    assert "<i>" not in html and html.count("&lt;i&gt;") == 4


def test_the_html_has_the_words_of_the_summary():
    nulls = qmlinfer.NullTests(
        maps=("a<b", "c"),
        tests=("gain",),
        sigma=np.array([[1.0], [np.nan]]),
        probability=np.array([[0.3], [np.nan]]),
        explained=np.zeros(2),
        margin=1,
    )
    means = np.arange(3.0)[:, None]
    intervals = np.tile([-1.0, 1.0], (3, 2, 1, 1))
    estimates = {"chi2": Estimates(means, np.ones((3, 1)), intervals, np.ones(3))}
    calibration = qmlinfer.Calibration(
        truth={"r": 0}, labels={"r": "r"}, estimates=estimates, settings={}, warnings=[]
    )
    for result in (nulls, calibration):
        shown = re.sub("<[^>]*>", " ", result._repr_html_().partition("</b>")[2])
        assert unescape(shown).split() == result.summary().split()
