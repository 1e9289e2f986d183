"""Sphinx's settings. Build with `python -m sphinx -W docs docs/_build`."""

import sys
from pathlib import Path

from sphinx.application import Sphinx

import ssjax

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "ssjax"
release = ssjax.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "reference",
]
exclude_patterns = ["_build"]

myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: a prime means a transpose, and is no quote.
highlight_language = "text"

autodoc_typehints = "none"  # The shapes of results are in their tables.
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ssjax {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def _link_to_benchmarks(app: Sphinx, page: str, source: list[str]) -> None:
    """Point links to the benchmarks' README at the page that includes it."""
    source[0] = source[0].replace("](../examples/benchmarks/README.md", "](benchmarks.md")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _link_to_benchmarks)
