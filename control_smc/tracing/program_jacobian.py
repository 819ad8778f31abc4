"""The exact Jacobian of a program at one point, along the execution path taken at that point."""

from functools import cache

import numpy as np

from ..type_aliases import Array
from .differentiation import compute_symbolic_jacobian
from .graph import Graph, apply_operation
from .program import OPCODES, PYTHON_FORMS, TracedProgram
from .program_builder import compile_expressions


@cache
def _build_partials_program(operation: str) -> TracedProgram:
    """Return a program from two operands to the value of `operation` and its two partial derivatives."""
    operands = Graph().create_symbols(2)
    value = apply_operation(operation, *operands[: 1 + ("{b}" in PYTHON_FORMS[operation])])
    return compile_expressions(operands, value, compute_symbolic_jacobian(value, operands))


def compute_program_jacobian(program: TracedProgram, argument: Array) -> Array:
    """Return the Jacobian of `program` at `argument`, by forward-mode automatic differentiation."""
    values = [*argument.tolist(), *program.constants.tolist()]
    values += [0.0] * (program.slot_count - len(values))
    zero_gradient = np.zeros(program.input_count)
    gradients = [*np.eye(program.input_count), *[zero_gradient] * (program.slot_count - program.input_count)]
    code, row = program.code.tolist(), 0
    while row < len(code):
        (opcode, target, a, b, c), row = code[row], row + 1
        operation = OPCODES[opcode]
        if operation == "when":
            row = row if values[a] else c
        elif operation == "again":
            values[target] -= 1
            row = c if values[target] > 0 and values[a] else row
        elif operation in ("copy", "select"):
            source = a if operation == "copy" else b if values[a] else c
            values[target], gradients[target] = values[source], gradients[source]
        else:
            left, right = values[a], values[b]
            if operation == "multiply":  # The three most frequent operations avoid a function call.
                value, left_partial, right_partial = left * right, right, left
            elif operation == "add":
                value, left_partial, right_partial = left + right, 1.0, 1.0
            elif operation == "subtract":
                value, left_partial, right_partial = left - right, 1.0, -1.0
            else:
                value, left_partial, right_partial = _build_partials_program(operation)(
                    [left, right]
                ).tolist()
            gradient = zero_gradient
            for partial, term in ((left_partial, gradients[a]), (right_partial, gradients[b])):
                if partial and term is not zero_gradient:
                    term = term if partial == 1 else partial * term
                    gradient = term if gradient is zero_gradient else gradient + term
            values[target], gradients[target] = value, gradient
    return np.array([gradients[slot] for slot in program.results])
