"""The elements' C files are registered, compile without warnings, and are parsed strictly."""

import shutil
import subprocess

import pytest
from engines import find_element_classes, needs_engine

from control_smc.law import c_library
from control_smc.law.c_library import C_FILES, PACKAGE_DIRECTORY, evaluate_length, load_c_functions

WARNING_FLAGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]


def test_registry_lists_every_element_file():
    paths = {path.relative_to(PACKAGE_DIRECTORY).as_posix() for path in PACKAGE_DIRECTORY.rglob("*.[ch]")}
    assert {path for path in paths if not path.startswith("engine/native/")} == set(C_FILES)


def test_element_classes_and_c_functions_correspond_one_to_one():
    names = [element_class.C_FUNCTION for element_class in find_element_classes().values()]
    assert sorted(names) == sorted(name for name in load_c_functions() if name.startswith("apply_"))


@needs_engine
def test_each_c_file_compiles_with_warnings_as_errors(tmp_path):
    sources = [PACKAGE_DIRECTORY / filename for filename in C_FILES if filename.endswith(".c")]
    command = [shutil.which("cc"), "-std=c99", *WARNING_FLAGS, "-Wno-unused-function", "-c", *sources]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("static void apply_x(const real *a)\n{\n}\n", "has the parameter 'const real .a'"),
        ("static void swap(int n)\n{\n}\n" * 2, "defines swap a second time"),
    ],
)
def test_invalid_c_function_raises(source, message, tmp_path, monkeypatch):
    (tmp_path / "element.c").write_text(source)
    monkeypatch.setattr(c_library, "C_FILES", [tmp_path / "element.c"])
    with pytest.raises(ValueError, match=message):
        load_c_functions.__wrapped__()


def test_length_expression_allows_only_sums_and_products():
    assert evaluate_length("1 + (rows + 2) * n", {"rows": 3, "n": 4}) == 21
    with pytest.raises(ValueError, match="only sums and products"):
        evaluate_length("n / 2", {"n": 4})
