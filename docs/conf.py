"""Settings for Sphinx. The contents are in contents.rst. The site needs no network."""

import inspect
import pkgutil

from pygments.lexers import TextLexer

import hybridctl

project = "hybridctl"
release = hybridctl.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "contents.rst", "**/.ipynb_checkpoints"]

smartquotes_action = "D"  # dashes alone: a prime is a transpose, and quotes mark names to type
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebook, and redraw.py stores its outputs

default_role = "py:obj"
autosummary_ignore_module_all = False
# For what is neither a class nor a function, which autodoc shows without its docstring.
autosummary_context = {
    "docstring": lambda *path: inspect.getdoc(pkgutil.resolve_name(":".join(path)))
}
suppress_warnings = ["config.cache"]  # that function cannot be pickled
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def add_contents(app, page, source):
    """Give the first page the table of contents, so that its file stays plain Markdown."""
    if page == "index":
        source[0] += "\n```{eval-rst}\n.. include:: contents.rst\n```\n"


def skip_tuple_fields(app, what, name, member, skip, options):
    """Leave out a named tuple's fields, whose docstrings give only their numbers."""
    return str(member.__doc__).startswith("Alias for field number") or None


def setup(app):
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("source-read", add_contents)
    app.add_lexer("csv", TextLexer)
