"""Sphinx's settings for the manual."""

import nsctrl

project = "nsctrl"
author = "The nsctrl developers"
copyright = author
release = nsctrl.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings put code in single backticks, which reads well in help() too.
default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nsctrl {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
