"""Sphinx's settings for the manual."""

import re
from functools import cached_property

import nsctrl
from nsctrl.cli.process import prepare_for_firedrake

# PETSc would warn about Sphinx's flags.
prepare_for_firedrake()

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

# Quoted messages must be found as the run prints them.
smartquotes_action = "D"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings put code in single backticks, which reads well in help() too.
default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
python_maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nsctrl {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def public_signature(app, what, name, thing, options, signature, returned):
    """Drop private arguments, and write each default as a user would."""
    if signature is not None:
        signature = re.sub(r", _\w+=\w+", "", signature).replace("<factory>", "{}")
        return re.sub(r"<mpi4py[^>]*>", "COMM_WORLD", signature), returned


def only_properties(app, what, name, member, is_skipped, options):
    """Leave out a result's methods, which are private. Its docstring lists its fields."""
    is_named = isinstance(options.get("members"), list)
    return is_skipped or not (is_named or isinstance(member, property | cached_property))


def by_last_name(app, environment, node, text):
    """Find a name in any module, since a docstring names a result's class without its own."""
    if node["refdomain"] != "py":
        return None
    python, kind, name = environment.get_domain("py"), node["reftype"], node["reftarget"]
    node["refspecific"] = True
    return python.resolve_xref(environment, node["refdoc"], app.builder, kind, name, node, text)


def setup(app):
    app.connect("missing-reference", by_last_name)
    app.connect("autodoc-process-signature", public_signature)
    app.connect("autodoc-skip-member", only_properties)
