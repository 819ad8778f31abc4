"""Generate notebooks: one for each worked example, and one for any other page with code."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from pages import EXAMPLE

if TYPE_CHECKING:  # The tests check the notebooks without Sphinx.
    from sphinx.application import Sphinx

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
IMPORT = re.compile(r"^(?:import|from) \w.*\n", re.MULTILINE)


def split_page(name: str, text: str) -> Iterator[tuple[str, str]]:
    """Yield the file name and the text of each notebook of a page."""
    if name == "examples":
        for example in re.split(r"^(?=## )", text, flags=re.MULTILINE):
            if EXAMPLE.search(example):
                yield "-".join(re.findall(r"\w+", example.splitlines()[0].lower())), example
    elif EXAMPLE.search(text):
        yield name, text


def build_notebook(text: str, page: str) -> nbformat.NotebookNode:
    """Return a notebook with the prose and code of ``text``, after the imports of its whole page."""
    imports = dict.fromkeys(IMPORT.findall("".join(code for code, _, _ in EXAMPLE.findall(page))))
    segments = EXAMPLE.split(text)  # prose, code, output, figure, prose, ...
    codes = [IMPORT.sub("", code).strip() for code in segments[1::4]]
    codes[0] = "".join(imports) + "\n" + codes[0]
    cells = []
    for prose, code in zip(segments[::4], [*codes, ""], strict=True):
        # A downloaded notebook has no pages or pictures beside it to link to.
        prose = re.sub(r"!\[[^]]*\]\([^)]*\)", "", prose)
        prose = re.sub(r"\[([^]]*)\]\((?!http)[^)]*\)", r"\1", prose)
        prose = re.sub(r"```math\n(.*?)```", r"$$\n\1$$", prose, flags=re.DOTALL).strip()
        if prose:
            cells.append(new_markdown_cell(prose))
        if code:
            cells.append(new_code_cell(code))
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def add_download_links(app: Sphinx, name: str, source: list[str]) -> None:
    if "/" in name:
        return
    page = source[0]
    for file, text in split_page(name, page):
        path = app.srcdir / "generated" / f"{file}.ipynb"
        path.parent.mkdir(exist_ok=True)
        nbformat.write(build_notebook(text, page), path)
        heading, _, body = text.partition("\n")
        link = f"{{download}}`Download as a notebook <generated/{path.name}>`"
        source[0] = source[0].replace(text, f"{heading}\n\n{link}\n{body}")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_download_links)
