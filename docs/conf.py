"""Sphinx's settings. `scripts/docs` builds the site, with the repository as its source folder."""

import torch_plr

project = "torch_plr"
release = torch_plr.__version__

# From the repository's root, a link to the README or to an example works as it does in Markdown.
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "py:obj"  # `fit` in a docstring links to that function.
autodoc_inherit_docstrings = False
# scikit-learn adds these methods to an estimator, with links into its own manual.
autodoc_default_options = {
    "exclude-members": "set_fit_request, set_score_request, set_transform_request"
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give types in words, with their shapes.
napoleon_use_ivar = True  # Lists a class's attributes compactly, as its arguments are.
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torch_plr {release}"
html_show_copyright = False
