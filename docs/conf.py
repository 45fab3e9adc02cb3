"""Sphinx's settings. The pages stay plain Markdown: what only the site needs is added here."""

import inspect
import re
from pathlib import Path

from sphinx.errors import ExtensionError

import qmlinfer

DOCS = Path(__file__).parent

project = "qmlinfer"
release = qmlinfer.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"  # `Estimator` in a docstring is a link
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: quotes in docstrings are Python's

add_module_names = False
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # NumPy's expand to several lines; the docstrings give the shapes
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"qmlinfer {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["figures.css"]

# In api.md, this comment stands for the public names that are defined in the packages it lists.
GROUP = re.compile(r"<!-- (.+): names from (.+) -->")


def public_names(packages):
    """The public functions and classes that are defined in these packages of qmlinfer."""
    found = {}
    for module in (qmlinfer, qmlinfer.plots):
        prefix = "" if module is qmlinfer else "plots."
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and (packages is None or value.__module__.split(".")[1] in packages):
                found[prefix + name] = value
    return {name: found[name] for name in sorted(found, key=str.lower)}


def described_members(cls, manual):
    """A class's methods and properties that the manual names. The rest are not promised."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("qmlinfer")]
    members = {name: value for base in ours for name, value in vars(base).items()}
    return [
        name
        for name, value in members.items()
        if inspect.isroutine(value) or isinstance(value, property)
        if name == "__call__" or (name[0] != "_" and re.search(rf"[`.]{name}[`(\s),]", manual))
    ]


def entry(name, value, manual):
    """The directive that documents one name."""
    if not inspect.isclass(value):
        return f".. autofunction:: qmlinfer.{name}\n"
    kind = "exception" if issubclass(value, Exception) else "class"
    lines = [f".. auto{kind}:: qmlinfer.{name}"]
    if kind == "exception":
        lines.append("   :show-inheritance:")
    if members := described_members(value, manual):
        lines += [f"   :members: {', '.join(members)}", "   :undoc-members:"]
    return "\n".join(lines) + "\n"


def write_reference(app):
    """Write a page of docstrings for each group of api.md."""
    manual = "\n".join(page.read_text() for page in DOCS.glob("*.md"))
    folder = DOCS / "reference"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    left = set(public_names(None))
    for title, packages in GROUP.findall((DOCS / "api.md").read_text()):
        names = public_names(packages.split())
        entries = [entry(name, value, manual) for name, value in names.items()]
        text = "\n".join([title, "=" * len(title), "", *entries])
        (folder / f"{packages.split()[0]}.rst").write_text(text)
        left -= set(names)
    if left:
        raise ExtensionError(f"No group of docs/api.md lists the package of {sorted(left)}")


def contents(pages, caption=""):
    """A part of the sidebar."""
    options = f":caption: {caption}\n" if caption else ""
    return "\n```{toctree}\n:hidden:\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def summary(group):
    """A table of a group's names, each with the first sentence of its docstring."""
    packages = group[2].split()
    rows = "".join(f"   {name}\n" for name in public_names(packages))
    table = f".. currentmodule:: qmlinfer\n.. autosummary::\n   :nosignatures:\n\n{rows}"
    return "```{eval-rst}\n" + table + "```\n"


def complete_page(app, page, source):
    """Give the reference its tables, and make the sidebar from the links in the index's tables."""
    text = source[0]
    if page == "api":
        pages = [f"reference/{packages.split()[0]}" for _, packages in GROUP.findall(text)]
        source[0] = GROUP.sub(summary, text) + contents(pages)
    if page == "index":
        for section in text.split("\n## ")[1:]:
            if pages := re.findall(r"^\| \[.*?\]\((\S+)\.md\)", section, re.MULTILINE):
                source[0] += contents(pages, caption=section.splitlines()[0])


def keep_bars(app, what, name, value, options, lines):
    """In our docstrings |x| is a modulus, which reStructuredText would take for a macro."""
    lines[:] = [re.sub(r"(`+[^`]*`+)|\|", lambda m: m[1] or r"\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("builder-inited", write_reference)
    app.connect("source-read", complete_page)
