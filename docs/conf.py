"""Build the site from the root of a checkout: sphinx-build -W -c docs . site

The source folder is the root, so that a link which works on a code host works on the site too.
What only Sphinx understands is added here, and the Markdown files stay plain.
"""

import re
import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

project = "jaxpso"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]
exclude_patterns = [".*", "site"]

myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "jaxpso"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

SIDEBAR = {
    "Solving": [
        "docs/guide",
        "docs/objectives",
        "docs/fitting",
        "docs/pareto",
        "docs/examples",
        "docs/trust",
    ],
    "Methods": ["docs/auto", "docs/width", "docs/adaptive", "docs/algorithm"],
    "Experiments": ["docs/own", "docs/studies", "docs/sweeps", "docs/tuning", "docs/analysis"],
    "Reference": ["docs/api", "docs/reference/index", "docs/stored", "docs/performance"],
    "Development": ["CONTRIBUTING", "docs/architecture"],
}
LISTING = r"""<details><summary>Show the program</summary>

```{literalinclude} /\1
```

</details>"""


def add_directives(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the front page the sidebar, and turn `<!-- listing: FILE -->` into that file's code."""
    source[0] = re.sub(r"<!-- listing: (\S+) -->", LISTING, source[0])
    if page == root_doc:
        for caption, pages in SIDEBAR.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def allow_plurals(
    app: Sphinx, kind: str, name: str, target: object, options: object, lines: list[str]
) -> None:
    """Docstrings may say `Problem`s, where reStructuredText wants an escaped space before the s."""
    lines[:] = [re.sub(r"(`\w+`)s\b", r"\1\\ s", line) for line in lines]


def write_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_directives)
    app.connect("autodoc-process-docstring", allow_plurals)
    app.connect("build-finished", write_index)
