"""The manual as a site. Its pages are the repository's Markdown files, which hold nothing only for Sphinx."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import itokit

project, release = "itokit", itokit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["*.md", "docs/**"]
myst_heading_anchors, myst_fence_as_directive = 3, ["math"]
default_role = "literal"
# A shape such as (time, state) in a type is no reference to an attribute of that name.
suppress_warnings = ["ref.python"]
autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple"}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
html_theme, html_math_renderer = "furo", "mathml"
html_copy_source = html_show_copyright = False


def add_contents(app, name, source):
    """The README's table of pages gives their order."""
    if name == root_doc:
        pages = re.findall(r"(?m)^\| \[.*?\]\(([\w/-]+)\.md\) \|", source[0])
        pages.insert(pages.index("docs/api") + 1, "docs/site/reference")
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def write_formula(translator, node):
    """Browsers show MathML by themselves, so the site loads nothing from elsewhere."""
    formula = convert(node.astext(), display="block")
    translator.body.append(f'<div style="overflow-x: auto; margin: 1em 0; font-size: 115%">{formula}</div>')
    raise nodes.SkipNode


def add_index(app, failure):
    """A server looks for index.html."""
    if not failure:
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
