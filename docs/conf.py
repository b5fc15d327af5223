"""Sphinx settings."""

import sklearn_gof

project = "sklearn_gof"
release = sklearn_gof.__version__
author = "the sklearn_gof developers"
copyright = f"2026, {author}"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
exclude_patterns = ["_build", "tables", "gallery"]
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,_MetadataRequester,object",
}
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1150px"}


def _skip_routing_methods(app, what, name, member, skip, options):
    """scikit-learn generates these, with references into its own manual."""
    return True if name.endswith("_request") or name == "set_output" else None


def _unlink_inherited_reference(app, env, node, text):
    """The inherited ``score`` methods point into scikit-learn's manual too."""
    return text if node["reftarget"] in ("accuracy_score", "r2_score") else None


def setup(app):
    app.connect("missing-reference", _unlink_inherited_reference)
    app.connect("autodoc-skip-member", _skip_routing_methods)
