"""Sphinx's settings. The source folder is the project's root, so links work as on GitHub."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from sbi_signature import __version__

project = "sbi_signature"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.rst", "*.md", "docs/*", "notebooks/*.ipynb"]
exclude_patterns = [".venv", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

smartquotes = False  # Quotes in the docstrings are Python's.
html_title = f"sbi_signature {release}"
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"


def write_mathml(writer, node):
    """Browsers typeset MathML themselves, whereas MathJax would need the network."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="math">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
