"""Run the code of a manual page, block by block, as its reader would."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

from control_smc import DesignWarning

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Code, then the output shown for it, then its figure.
EXAMPLE = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?(?:\n!\[[^]]*\]\((?:docs/)?figures/(\w+\.png)\))?",
    re.DOTALL,
)
DPI = 90


class Example(NamedTuple):
    printed: str
    shown: str
    figure: str


def _print_warning(message: object, category: type, *_: object) -> None:
    """The reader sees our warnings, so the manual shows them among the output."""
    if category is DesignWarning:
        print(f"DesignWarning: {message}")


def run_page(page: Path, figure_directory: Path) -> Iterator[Example]:
    """Run the page's code, and save figures in `figure_directory`. Other output files are discarded."""
    namespace: dict[str, object] = {}
    figure_directory = figure_directory.resolve()
    with tempfile.TemporaryDirectory() as working_directory:
        for code, shown, figure in EXAMPLE.findall(page.read_text("utf-8")):
            output = io.StringIO()
            with (
                contextlib.chdir(working_directory),
                contextlib.redirect_stdout(output),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("always", DesignWarning)
                warnings.showwarning = _print_warning
                exec(code, namespace)
            if figure:
                plt.figure(plt.get_fignums()[-1]).savefig(figure_directory / figure, dpi=DPI)
            plt.close("all")
            yield Example(output.getvalue(), shown, figure)
