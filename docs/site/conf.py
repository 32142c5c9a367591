"""Sphinx's settings. `build.py` gathers the pages that they apply to."""

import mlproj

project = "mlproj"
release = mlproj.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

# The notebooks are stored with their output, and the tests run them.
nb_execution_mode = "off"
myst_heading_anchors = 3

default_role = "py:obj"
# The Parameters sections give the types in words.
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"mlproj {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]
html_sidebars = {"index": []}
html_theme_options = {"show_toc_level": 2}


def setup(app):
    """Point links to the README at the front page, which it becomes."""

    def relink(app, name, source):
        source[0] = source[0].replace("](../README.md", "](../index.md")

    app.connect("source-read", relink)
