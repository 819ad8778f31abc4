"""A program gives the same numbers in Python, in the interpreter and as plain C."""

import ctypes
import subprocess
from string import Template

import numpy as np
import pytest

from control_smc.law.c_library import PACKAGE_DIRECTORY
from control_smc.tracing.graph import OPERATIONS, Graph, apply_operation
from control_smc.tracing.program import MATH_FUNCTIONS
from control_smc.tracing.program_builder import ProgramBuilder

OPERAND_COUNTS = dict.fromkeys(["add", "subtract", "multiply", "divide", "less", "equal", "pow", "atan2"], 2)
POINTS = [[0.3, 0.7, 2], [-4, 0, 1], [0, 0, 0], [900, -1.5, 3], [5, 5, -1]]


def build_example_program():
    """Return a program of each operation, the Fibonacci numbers up to z[0], and a count of those above 2."""
    z = Graph().create_symbols(3)
    code = ProgramBuilder(z[0].graph, z)
    a, b, count = code.store_values(0.0, 1.0, 0.0)
    with code.emit_loop(9) as loop:
        code.assign_values((a, b), (b, a + b))
        with code.emit_if(b > 2), code.emit_loop(2):
            code.assign_values((count, count + 0.5))
        loop.should_continue = b < z[0]
    all_operations = [
        apply_operation(name, *z[: 3 if name == "select" else OPERAND_COUNTS.get(name, 1)])
        for name in OPERATIONS
    ]
    return code.build_program(b, count, all_operations)


def test_loop_ends_on_condition_or_iteration_limit():
    assert [build_example_program()([bound, 1, 1])[:2].tolist() for bound in (0, 6, 1e9)] == [
        [1, 0],
        [8, 3],
        [55, 7],
    ]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    directory = tmp_path_factory.mktemp("program")
    source = f"""#include "{PACKAGE_DIRECTORY / "law" / "element.h"}"
    #include "{PACKAGE_DIRECTORY / "tracing" / "interpreter.h"}"
    void interpret(const int *code, int steps, double *work, int slots) {{
        interpret_program(code, steps, work, slots);
    }}
    void plain(const double *a, double *out) {{ {build_example_program().generate_c_source(repr)} }}
    """
    (directory / "p.c").write_text(
        Template(source).substitute({name: name for name in MATH_FUNCTIONS}, real="double")
    )
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "p.c", "-lm", "-o", "p.so"], cwd=directory, check=True)
    return ctypes.CDLL(str(directory / "p.so"))


@pytest.mark.parametrize("point", POINTS)
def test_c_matches_python_inside_and_outside_domains(library, point):
    program = build_example_program()
    work, out = np.zeros(program.slot_count), np.zeros(len(program.results))
    work[: 3 + len(program.constants)] = [*point, *program.constants]
    library.plain(work.ctypes, out.ctypes)
    library.interpret(program.code.astype(np.intc).ctypes, len(program.code), work.ctypes, program.slot_count)
    np.testing.assert_allclose(out, program(point), 1e-14)
    np.testing.assert_allclose(work[program.results], program(point), 1e-14)


@pytest.mark.parametrize("column", range(5))
@pytest.mark.parametrize("invalid_value", [-1, 99])
def test_interpreter_stops_at_out_of_bounds_instruction(library, column, invalid_value):
    code, work = np.zeros((2, 5), np.intc), np.ones(200)
    code[0, 0] = 7  # The instruction "select" reads every operand.
    code[0, column] = invalid_value
    library.interpret(code.ctypes, 2, work[50:].ctypes, 3)
    assert (work == 1).all()
