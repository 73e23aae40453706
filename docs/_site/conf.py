"""Sphinx's settings. Its source folder is the repository, so that links work as they do there."""

import sys
from pathlib import Path

from finsec_sionna import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, release = "finsec-sionna", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
extensions += ["navigation", "reference"]  # in this folder

root_doc = "docs/index"
include_patterns = ["docs/**.md", "examples/tutorial.ipynb", "CONTRIBUTING.md"]
exclude_patterns = [".*", "docs/_build", "layers", "results"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tutorial is stored with its outputs, and a test runs it
nb_merge_streams = True
smartquotes_action = "D"  # dashes only, since quotes in docstrings are those of Python

default_role = "code"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Call arguments", "params_style"), ("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_extra_path = ["index.html"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".gp, .go"  # the prompts and outputs of examples
