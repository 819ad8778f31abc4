"""Build the site's table of contents from index.md, and bring in the pages at the top of the repository."""

import os
import re
from pathlib import Path

from pages import ROOT
from sphinx.application import Sphinx

DOCS = ROOT / "docs"
PLACEHOLDER_PAGES = {
    ROOT / f"{name}.md": DOCS / "site" / f"{name.lower()}.md"
    for name in ("README", "CONTRIBUTING", "CHANGELOG")
}
LOCAL_LINK = re.compile(r"(?<=\]\()(?!https?:)[\w./-]+\.\w+(?=[#)])")


def rewrite_links(text: str, origin: Path, page: Path) -> str:
    """Return the text of the file ``origin``, with links that work from ``page`` on the site."""

    def rewrite_link(link: re.Match) -> str:
        target = (origin.parent / link[0]).resolve()
        return Path(os.path.relpath(PLACEHOLDER_PAGES.get(target, target), page.parent)).as_posix()

    return LOCAL_LINK.sub(rewrite_link, text)


def format_toctrees(index: str) -> str:
    """Return a toctree for each section of `index`, with the page to which each table row links."""
    trees = []
    for section in index.split("\n## ")[1:]:
        rows = re.findall(r"^\|.*\[([^]]+)\]\(([^)#]+)\.md\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{page}>\n" for title, page in rows)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}```\n")
    return "".join(trees)


def preprocess_source(app: Sphinx, name: str, source: list[str]) -> None:
    page = origin = DOCS / f"{name}.md"
    for source_file, placeholder in PLACEHOLDER_PAGES.items():
        if page == placeholder:
            origin, source[0] = source_file, source_file.read_text("utf-8")
            app.env.note_dependency(source_file)
    source[0] = rewrite_links(source[0], origin, page)
    if name == "index":
        source[0] += format_toctrees(source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", preprocess_source)
