"""The manual's code runs, prints what the manual shows, and draws its figures."""

import re
import subprocess
import sys

import figures
import nbformat
import notebooks
import pages
import pytest
from pages import PAGES, ROOT

import control_smc as smc

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_example_output_matches_manual(page, tmp_path):
    for printed, shown, figure in pages.run_page(page, tmp_path):
        assert not figure or (tmp_path / figure).is_file()
        if shown.endswith(
            "\n...\n"
        ):  # A search's numbers differ between machines, so only words are compared.
            words = NUMBER.sub(" ", shown).split()[:-1]
            assert NUMBER.sub(" ", printed).split()[: len(words)] == words
            continue
        assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
        actual, expected = ([float(number) for number in NUMBER.findall(text)] for text in (printed, shown))
        # The last printed digit can differ between machines.
        assert actual == pytest.approx(expected, rel=0.01)


def test_links_resolve_to_files_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.is_file()
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name} links to {path}#{anchor}"


def test_every_figure_is_generated_and_referenced():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    drawn = {figure for _, _, figure in pages.EXAMPLE.findall(text) if figure}
    drawn |= {"study.png", *figures.SWEEPS}
    assert drawn == set(re.findall(r"figures/(\w+\.png)", text))
    assert drawn == {path.name for path in (ROOT / "docs" / "figures").glob("*.png")}


def test_notebooks_have_no_undefined_names(tmp_path):
    """The examples share a page, where one could depend on another's variables unnoticed."""
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text("utf-8")
        for name, part in notebooks.split_page(page.stem, text):
            notebook = notebooks.build_notebook(part, text)
            nbformat.validate(notebook)
            nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    assert (tmp_path / "a-motor-drive.ipynb").is_file()
    undefined = [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F821", tmp_path]
    actual = subprocess.run(undefined, capture_output=True, text=True)
    assert actual.returncode == 0, actual.stdout


def test_paths_in_internals_page_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs" / "internals.md").read_text("utf-8"))
    assert paths and [path for path in paths if not (ROOT / "control_smc" / path).exists()] == []


def test_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(smc.__all__) - listed == set()


@pytest.mark.parametrize("file_name", figures.SWEEPS)
def test_sweep_figure_has_two_curves_in_three_subplots(file_name):
    assert [len(axes.lines) for axes in figures.SWEEPS[file_name]().axes] == [2, 2, 2]


def test_study_benchmark_prints_summary_and_saves_figure(tmp_path):
    quick_options = ["--budget", "20", "--seed", "0", "--plant", "aircraft", "--family", "sliding"]
    study = [
        sys.executable,
        ROOT / "benchmarks" / "study.py",
        *quick_options,
        "--figure",
        tmp_path / "study.png",
    ]
    assert "geometric mean" in subprocess.run(study, check=True, capture_output=True, text=True).stdout
    assert (tmp_path / "study.png").is_file()
