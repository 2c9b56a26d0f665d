"""Sphinx settings. `make docs` builds the site into build/html.

The source folder is the repository's root, so that one relative link works both there and on the
site. The README is the front page.
"""

import re
import shutil
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS))

from generate import expand  # noqa: E402

import covlike_cobaya  # noqa: E402
from covlike_cobaya.likelihoods.metadata import bibtex  # noqa: E402

project = "covlike-cobaya"
release = covlike_cobaya.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "numpydoc",
    "sphinx-mathjax-offline",  # a copy of MathJax in the site, so formulas need no network
]

myst_enable_extensions = ["dollarmath", "deflist", "html_image"]
smartquotes = False  # readers copy quotes and dashes into run files and commands
myst_heading_anchors = 4
nb_execution_mode = "off"  # the stored outputs; `make notebooks` renews them
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
autodoc_preserve_defaults = True
add_module_names = False
default_role = "code"
numpydoc_show_class_members = False  # autodoc lists them
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False

#: The sidebar: each part's folder and the order of its pages. Pages not named here come last.
PARTS = {
    "Why": ("docs", "why"),
    "Tutorials": (
        "notebooks",
        "mocks_to_contours sellentin_heavens_2016 percival_2022",
    ),
    "How-to": (
        "docs/how-to",
        "choose model switch check too-few-mocks mocks jackknife forecast camb-class weights "
        "emulator python cluster",
    ),
    "Reference": (
        "docs/reference",
        "options commands formats formulas calibration check emulator api glossary releases",
    ),
    "Reference: measured figures": ("docs/reference/measured", "coverage calibration"),
}


def _sidebar() -> str:
    text = ""
    for caption, (folder, order) in PARTS.items():
        files = (DOCS.parent / folder).iterdir()
        stems = sorted(file.stem for file in files if file.suffix in (".md", ".ipynb"))
        pages = [f"{folder}/{s}" for s in dict.fromkeys([*order.split(), *stems]) if s in stems]
        if caption == "Reference":
            pages.append("CONTRIBUTING")
        text += (
            f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"
        )
    return text


def _read_page(app, name, source):
    source[0] = expand(source[0]) + (_sidebar() if name == root_doc else "")


def _read_docstring(app, what, name, thing, options, lines):
    """cobaya-bib wants LaTeX's cite command in a class's first line; readers want the paper."""
    lines[:] = [re.sub(r"\\cite\{(\w+)\}", lambda key: _paper(key[1]), line) for line in lines]


def _paper(key: str) -> str:
    fields = dict(reversed(re.findall(r'(\w+) = "(.*)"', bibtex([key]))))
    names = [author.split(",")[0] for author in fields["author"].split(" and ")]
    few = len(names) < 3 and "others" not in names
    return f"{' & '.join(names) if few else names[0] + ' et al.'} {fields['year']}"


def _add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _read_page)
    app.connect("autodoc-process-docstring", _read_docstring)
    app.connect("build-finished", _add_index)
