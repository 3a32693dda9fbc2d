"""Sphinx's settings. `make docs` builds the site into build/docs."""

import pathlib
import sys

import torchsa

DOCS = pathlib.Path(__file__).parent
sys.path += [str(DOCS), str(DOCS / "sphinx")]

project = "torchsa"
release = torchsa.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "docstrings",
    "pages",
]
myst_heading_anchors = 3
smartquotes = False  # it would turn --flag into a dash
highlight_language = "none"

default_role = "py:obj"  # in a docstring, `name` is a link if it is public
add_module_names = False
autodoc_inherit_docstrings = False  # or torch's own would stand in
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchsa {release}"
html_static_path = ["sphinx/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
