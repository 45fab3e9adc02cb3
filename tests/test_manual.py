"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import re

import pytest
from commands import ROOT, python
from pages import BLOCK, FIGURE, run

import qmlinfer

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These have tests of their own, which check what they write.
TESTED_ELSEWHERE = {"paper_figures.py"}


def case(page):
    """The pages with figures are whole analyses, which take a while."""
    marks = [pytest.mark.slow] if FIGURE.search(page.read_text()) else []
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if BLOCK.search(page.read_text())])
def test_the_code_runs(page, tmp_path, monkeypatch, request):
    if any("public:" in code for _, code in BLOCK.findall(page.read_text())):
        monkeypatch.setenv("QMLINFER_DATA", str(request.getfixturevalue("data_dir")))
    monkeypatch.chdir(tmp_path)
    assert all(figure.stat().st_size for figure in run(page))


@pytest.mark.parametrize(
    "name", sorted({p.name for p in ROOT.glob("examples/*.py")} - TESTED_ELSEWHERE)
)
def test_the_example_runs(name, tmp_path):
    assert python(ROOT / "examples" / name, cwd=tmp_path).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()
    for target, _, anchor in (
        t.partition("#") for t in re.findall(r"\]\((?!http)(\S+?)\)", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_index_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((\S+)\)", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize("module", [qmlinfer, qmlinfer.plots], ids=lambda module: module.__name__)
def test_every_public_name_has_a_docstring_for_the_reference(module):
    for name in set(module.__all__) - {"__version__"}:
        text = getattr(module, name).__doc__
        # A dataclass with none is given its signature.
        assert text and not text.startswith(f"{name}("), name
