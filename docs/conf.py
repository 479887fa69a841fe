"""Settings for `make docs`, which builds the manual as a site.

The source folder is the repository's root, so that a link means the same in the Markdown as on the site. The README is
the front page, and its table of pages is the navigation. Configs and notebooks become pages as they are read.
"""

import json
import re
import shutil
import sys
from pathlib import Path

from pygments.lexers.shell import BashLexer

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from patchsim_bayes.version import VERSION  # noqa: E402

project = html_title = "patchsim-bayes"
release = VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc"]

root_doc = "README"
source_suffix = {".md": "markdown", ".yaml": "markdown", ".ipynb": "markdown"}
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "configs/*.yaml"]
include_patterns += ["configs/published/*.yaml", "docs/*.md", "notebooks/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "output"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False


def navigation(readme, pages):
    """A bold row of the README's table starts a section. A page that the table lacks goes under "More"."""
    sections, placed = {}, {root_doc}
    for row in readme.partition("\n## Manual\n")[2].splitlines():
        if caption := re.match(r"\| \*\*(.+?)\*\*", row):
            section = sections[caption[1]] = []
        elif row.startswith("| ["):
            linked = [name for name in re.findall(r"\]\(([^)#]+)\.md\)", row) if name not in placed]
            section += linked
            placed.update(linked)
    sections["More"] = sorted(name for name in pages - placed if name.startswith("docs/"))
    return "".join(toctree(names, f":caption: {caption}") for caption, names in sections.items() if names)


def toctree(names, option=""):
    return "\n".join(["", "```{toctree}", ":hidden:", option, "", *names, "```", ""])


def config_page(name, config):
    return f"---\norphan: true\nnosearch: true\n---\n# {name}.yaml\n\n```yaml\n{config}```\n"


def notebook_page(notebook):
    """Shows the stored outputs, and runs nothing."""
    parts = []
    for cell in json.loads(notebook)["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        parts += [shown(output["data"]) for output in cell.get("outputs", ()) if "data" in output]
    return "\n\n".join(parts) + "\n"


def shown(data):
    if "image/png" in data:
        markup = f'<img alt="The plot of the code above" src="data:image/png;base64,{"".join(data["image/png"])}">'
    elif "text/html" in data:
        markup = "".join(data["text/html"])
    else:
        return f"```text\n{''.join(data['text/plain'])}\n```"
    return f'```{{raw}} html\n<div class="cell-output">{markup}</div>\n```'


def as_markdown(app, name, source):
    pages, suffix = app.env.found_docs, app.env.doc2path(name).suffix
    if suffix == ".yaml":
        source[0] = config_page(name, source[0])
    elif suffix == ".ipynb":
        source[0] = notebook_page(source[0])
    elif name == root_doc:
        source[0] += navigation(source[0], pages)
    elif name == "notebooks/README":
        source[0] += toctree(sorted(f"/{page}" for page in pages - {name} if page.startswith("notebooks/")))


def without_constructor(app, kind, name, target, options, signature, returns):
    """Users get these objects from functions, and never build them."""
    return ("", returns) if kind in ("class", "exception") else None


def write_index(app, error):
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.add_lexer("console", BashLexer)  # these blocks hold commands, with no prompts
    app.connect("source-read", as_markdown)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("build-finished", write_index)
