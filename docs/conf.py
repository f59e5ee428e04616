"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they read well as files. What only a site needs is added here.
"""

import re
from importlib import metadata
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

project = html_title = "commonack"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The source folder is the repository's root, since the manual includes two files from there.
root_doc = "docs/index"
include_patterns = ["docs/**.md", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "site"]
myst_heading_anchors = 3
# Otherwise the two hyphens of an option in a docstring would become a dash.
smartquotes = False
default_role = "code"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = html_copy_source = False

_PUBLIC = (
    "commonack",
    "commonack_basestation",
    "commonack_device",
    "commonack_lab",
    "commonack_lab.theory",
)


def _contents(index: str) -> str:
    """A table of contents for each section of the index, with the pages that it lists."""
    trees = ""
    for section in re.split(r"^#{2,} ", index, flags=re.MULTILINE)[1:]:
        pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\)", section, re.MULTILINE))
        trees += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```\n"
    return trees


def _docstrings() -> str:
    return "".join(
        f"\n## `{name}`\n\n```{{eval-rst}}\n.. automodule:: {name}\n   :members:\n```\n"
        for name in _PUBLIC
    )


def _extend_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _contents(source[0])
    elif name == "docs/library":
        source[0] += _docstrings()


def _write_front_page(app: Sphinx, error: Exception | None) -> None:
    redirect = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _extend_page)
    app.connect("build-finished", _write_front_page)
