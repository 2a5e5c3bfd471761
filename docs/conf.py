"""The site: `sphinx-build -W -c docs . site`, from the root. The README is its home page."""

import re
import shutil
from pathlib import Path

project = html_title = "jel"
root_doc = "README"
include_patterns = ["README.md", "docs/*/*.md", "notebooks/*.ipynb", "jel/datasets/SOURCES.md"]
exclude_patterns = [".*", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are saved with their output


def _toctree(row, caption=""):
    """A hidden list of the pages that some rows of a table link to."""
    pages = re.findall(r"\]\(([^)#]+)\)", row)
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def add_contents(app, name, source):
    """The sidebar has a section for each row of the README's last table, and the notebooks."""
    last_section = source[0].rpartition("\n## ")[2]
    rows = re.findall(r"^\|.*\]\(.*", last_section, re.MULTILINE)
    if name == "README":
        source[0] += "".join(_toctree(row, row.split("|")[1].strip(" *")) for row in rows)
    elif name == "docs/learn/notebooks":
        source[0] += _toctree("".join(rows))


def finish(app, error):
    """Add the page that a browser opens, and refuse one that loads anything from elsewhere."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))
        for page in Path(app.outdir).rglob("*.html"):
            if re.search(r'(src|<link[^>]*href)="(https?:)?//', page.read_text("utf-8")):
                raise RuntimeError(f"{page} loads something from the network")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", finish)
