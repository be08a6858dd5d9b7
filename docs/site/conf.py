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
autodoc_default_options = {"members": True, "special-members": "__call__", "inherited-members": "BaseException, tuple"}
autodoc_member_order, autodoc_typehints = "bysource", "none"
# As plain lists, several names may share a line, and a shape such as (time, state) is taken for no reference.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme, html_math_renderer = "furo", "mathml"
html_copy_source = html_show_copyright = False


def add_contents(app, name, source):
    """The README's table of pages gives their order."""
    if name == root_doc:
        pages = re.findall(r"(?m)^\| \[.*?\]\(([\w/-]+)\.md\) \|", source[0])
        pages.insert(pages.index("docs/api") + 1, "docs/site/reference")
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def is_internal(app, what, name, member, skip, options):
    """A member whose help says that it may change is no part of the API."""
    return skip or (not isinstance(member, type) and "may change" in " ".join((member.__doc__ or "").split()))


def write_formula(translator, node):
    """Browsers show MathML by themselves, so the site loads nothing from elsewhere."""
    formula = convert(node.astext(), display="block")
    translator.body.append(f'<div style="overflow: auto hidden; padding: 0.8em 0; font-size: 115%">{formula}</div>')
    raise nodes.SkipNode


def add_index(app, failure):
    """A server looks for index.html."""
    if not failure:
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("build-finished", add_index)
