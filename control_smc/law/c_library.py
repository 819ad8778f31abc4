"""The registry of the elements' C files, and the signatures of their functions.

The engine compiles these files, and `export_c` copies functions from them. An element's function is::

    /* Clip each entry of a to [lower, upper]. */
    static void apply_box(const real a[LENGTH(n)], real out[LENGTH(n)], int n,
        const real lower[LENGTH(n)], const real upper[LENGTH(n)])
    {
        ...
    }

- Its name starts with ``apply_``. Any other function is a helper, which is exported with its callers.
- Parameters are bound by name: ``a`` is the argument, ``n`` its length, ``out`` the value and ``work``
  uninitialised scratch. Any other is the element's attribute of that name: an ``int``, a ``real``, or an
  array of either, flattened by rows.
- ``LENGTH`` bounds every access to an array, as sums and products of the ``int`` parameters and ``n``.
- ``MAX_OPERATIONS(expression);``, in the same notation, bounds its floating-point operations: arithmetic,
  comparisons and calls of math.h, including those of its helpers.
- ``static INLINED`` and ``UNROLLED for`` let an exported function specialise on its constant sizes.
- Only functions are exported, so a file defines no macros, types or variables.

The build loads this module without the package, so it uses only the standard library.
"""

import ast
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

PACKAGE_DIRECTORY = Path(__file__).parents[1]
C_FILES = (
    "law/element.h",
    "law/box_saturation.c",
    "law/norm_saturation.c",
    "law/measurement_completion.c",
    "law/assembly/derivative_weighting.c",
    "law/assembly/initialization.c",
    "law/assembly/schedule_interpolation.c",
    "law/assembly/trajectory_initialization.c",
    "law/reaching/power_rate.c",
    "law/reaching/super_twisting.c",
    "law/reaching/switching.c",
    "law/reaching/unit_vector.c",
    "law/constraints/angle_wrapping.c",
    "law/constraints/coupled_limits.c",
    "law/constraints/rate_limit.c",
    "law/constraints/setpoint_limits.c",
    "law/constraints/governor/ratio_test.h",
    "law/constraints/governor/ratio_test.c",
    "law/constraints/governor/active_set_qp.c",
    "law/constraints/governor/derivative_governor.c",
    "law/constraints/governor/disturbance_compensation.c",
    "law/constraints/governor/scalar_governor.c",
    "tracing/interpreter.h",
    "law/inversion/program_element.c",
    "engine/law_operations.c",
)
STANDARD_PARAMETERS = ("a", "out", "work", "n")  # supplied by the caller, not by the element

_FUNCTION = re.compile(
    r"^(?:/\*(?:(?!\*/).)*\*/\n)?static [\w *]+?(?P<name>\w+)\((?P<parameters>[^{]*)\)\n\{\n.*?^\}$",
    re.MULTILINE | re.DOTALL,
)
_PARAMETER = re.compile(r"(?:const )?(?P<type>int|real) (?P<name>\w+)(?:\[LENGTH\((?P<length>.+)\)\])?")


class CParameter(NamedTuple):
    """A parameter of an element's C function."""

    name: str
    c_type: str  # "int" or "real"
    length: str | None  # the LENGTH expression of an array; None for a scalar

    @property
    def is_count(self) -> bool:
        """Whether it is a scalar ``int``, which lengths may depend on."""
        return self.c_type == "int" and self.length is None


class CFunction(NamedTuple):
    """A function of the registered files."""

    name: str
    source: str  # the definition, with the comment above it
    parameters: tuple[CParameter, ...]  # empty for a helper

    @property
    def attributes(self) -> list[CParameter]:
        """The parameters that the element's attributes supply."""
        return [parameter for parameter in self.parameters if parameter.name not in STANDARD_PARAMETERS]

    def get_length_expression(self, array_name: str) -> str:
        """Return the declared length of an array parameter, or "0" if the function has no such array."""
        return next((length for name, _, length in self.parameters if name == array_name and length), "0")


@cache
def load_c_functions() -> dict[str, CFunction]:
    """Return the functions of `C_FILES` by name, in the order of their definitions."""
    functions: dict[str, CFunction] = {}
    for filename in C_FILES:
        for match in _FUNCTION.finditer((PACKAGE_DIRECTORY / filename).read_text("utf-8")):
            name = match["name"]
            if name in functions:
                raise ValueError(f"{filename} defines {name} a second time; rename one of the functions")
            declarations = match["parameters"].split(",") if name.startswith("apply_") else []
            parameters = tuple(_parse_parameter(declaration, name) for declaration in declarations)
            functions[name] = CFunction(name, match[0], parameters)
    return functions


def _parse_parameter(declaration: str, function_name: str) -> CParameter:
    match = _PARAMETER.fullmatch(" ".join(declaration.split()))
    if match is None:
        raise ValueError(
            f"{function_name} has the parameter {declaration.strip()!r}; declare it as 'int name', "
            "'real name' or 'const real name[LENGTH(expression)]'"
        )
    return CParameter(match["name"], match["type"], match["length"])


def evaluate_length(expression: str, counts: Mapping[str, int]) -> int:
    """Return the value of a ``LENGTH`` expression, given the values of the integers that it names."""

    def evaluate_node(node: ast.expr) -> int:
        match node:
            case ast.Constant(int(value)):
                return value
            case ast.Name(name):
                return counts[name]
            case ast.BinOp(left, ast.Add(), right):
                return evaluate_node(left) + evaluate_node(right)
            case ast.BinOp(left, ast.Mult(), right):
                return evaluate_node(left) * evaluate_node(right)
        raise ValueError(f"LENGTH({expression}) is invalid; use only sums and products of integers")

    return evaluate_node(_parse_length(expression))


@cache
def _parse_length(expression: str) -> ast.expr:
    return ast.parse(expression, mode="eval").body
