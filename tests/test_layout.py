"""Imports point one way, and python-control and slycot are confined to their subpackages."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import control_smc

ROOT = Path(control_smc.__file__).parent
SUBPACKAGES = [
    "numerics",
    "tracing",
    "plant",
    "surface",
    "law",
    "engine",
    "blocks",
    "design",
    "baselines",
    "simulation",
    "analysis",
    "studies",
    "tuning",
    "export",
]
ENTRY_MODULES = ("__init__", "__main__")


def iterate_imports(path):
    """Yield the top-level name of each import, or its subpackage for an import from this package."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif (
            isinstance(node, ast.ImportFrom)
            and node.module
            and node.level in (0, len(path.relative_to(ROOT).parts))
        ):
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("subpackage", SUBPACKAGES)
def test_subpackage_imports_only_lower_layers(subpackage):
    used = {name for path in (ROOT / subpackage).rglob("*.py") for name in iterate_imports(path)}
    assert "numpy" in used and not used & set(SUBPACKAGES[SUBPACKAGES.index(subpackage) + 1 :])
    assert ("slycot" in used) == (subpackage == "numerics")
    assert "control" not in used or subpackage not in ("numerics", "surface", "law")


def test_utility_modules_import_no_subpackage():
    used = {
        name
        for path in [*ROOT.glob("*.py"), *ROOT.glob("plotting/*.py")]
        if path.stem not in ENTRY_MODULES
        for name in iterate_imports(path)
    }
    assert "errors" in used and not used & set(SUBPACKAGES)


@pytest.mark.parametrize("subpackage", ["simulation", "export"])
def test_simulation_and_export_do_not_import_design(subpackage):
    used = {name for path in (ROOT / subpackage).rglob("*.py") for name in iterate_imports(path)}
    assert "blocks" in used and not used & {"design", "baselines"}


def test_subpackages_have_no_import_cycles():
    for subpackage in SUBPACKAGES:
        siblings = {
            path.stem: [
                node.module
                for node in ast.walk(ast.parse(path.read_text("utf-8")))
                if isinstance(node, ast.ImportFrom) and node.level == 1
            ]
            for path in (ROOT / subpackage).glob("*.py")
        }
        assert any(siblings.values())
        TopologicalSorter(siblings).prepare()  # Raises CycleError.


def iterate_private_accesses(path):
    """Yield each access to another object's private member. A named tuple's methods are public."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Attribute):
            owner, name = node.value, node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
            owner, name = node.args[0], ast.unparse(node.args[1]).strip("'")
        else:
            continue
        private = name.startswith("_") and not name.endswith("__")
        is_own_member = ast.unparse(owner) in ("self", "cls", "super()")
        if private and not is_own_member and name not in ("_replace", "_asdict", "_fields", "_make"):
            yield f"{path.relative_to(ROOT)}:{node.lineno} {name}"


def test_private_member_access_count_is_bounded():
    accesses = [access for path in sorted(ROOT.rglob("*.py")) for access in iterate_private_accesses(path)]
    assert 0 < len(accesses) <= 15, "\n".join(accesses)
