"""Substitution and forward-mode automatic differentiation, which add nodes to the same graph."""

import math
from collections.abc import Callable

import numpy as np

from .graph import (
    ARITHMETIC,
    Node,
    Value,
    Values,
    apply_operation,
    divide,
    is_number,
    less,
    list_ancestors,
    make_vector,
    select,
)

type Tangents = dict[int, Value]  # The nonzero directional derivatives, by the index of their direction.

# The derivative of each unary function, given its operand a and its value v. An infinite derivative at
# a = 0 is replaced by 0, which gives products such as |v| v their correct derivative there.
UNARY_DERIVATIVES: dict[str, Callable[[Value, Value], Value]] = {
    "fabs": lambda a, v: select(less(a, 0), -1, 1),
    "sqrt": lambda a, v: select(a, 0.5 / v, 0),
    "exp": lambda a, v: v,
    "log": lambda a, v: 1 / a,
    "sin": lambda a, v: apply_operation("cos", a),
    "cos": lambda a, v: -apply_operation("sin", a),
    "tan": lambda a, v: 1 + v * v,
    "asin": lambda a, v: 1 / apply_operation("sqrt", 1 - a * a),
    "acos": lambda a, v: -1 / apply_operation("sqrt", 1 - a * a),
    "atan": lambda a, v: 1 / (1 + a * a),
    "sinh": lambda a, v: apply_operation("cosh", a),
    "cosh": lambda a, v: apply_operation("sinh", a),
    "tanh": lambda a, v: 1 - v * v,
    "erf": lambda a, v: 2 / math.sqrt(math.pi) * apply_operation("exp", -a * a),
    "erfc": lambda a, v: -2 / math.sqrt(math.pi) * apply_operation("exp", -a * a),
    "expm1": lambda a, v: apply_operation("exp", a),
    "log1p": lambda a, v: 1 / (1 + a),
    "cbrt": lambda a, v: select(a, 1 / (3 * v * v), 0),
    "asinh": lambda a, v: 1 / apply_operation("sqrt", a * a + 1),
    "acosh": lambda a, v: 1 / apply_operation("sqrt", (a - 1) * (a + 1)),
    "atanh": lambda a, v: 1 / ((1 - a) * (1 + a)),
}


def find_dependencies(outputs: Value, symbols: Values) -> np.ndarray:
    """Return, for each of `symbols`, whether any of `outputs` depends on it."""
    needed = {node.node_id for node in list_ancestors(make_vector(outputs))}
    return np.array([symbol.node_id in needed for symbol in symbols], bool)


def substitute_nodes(outputs: Value, nodes: Value, values: Value) -> Values:
    """Return `outputs` with `nodes` replaced by `values`."""
    replacements = {
        node.node_id: value if type(value) is Node else float(value)
        for node, value in zip(make_vector(nodes), make_vector(values), strict=True)
        if value is not node
    }
    flat_outputs = make_vector(outputs)
    for node in list_ancestors(flat_outputs) if replacements else ():
        operands, is_changed = [], False
        for operand in node.operands:
            if type(operand) is Node and operand.node_id in replacements:
                operand, is_changed = replacements[operand.node_id], True
            operands.append(operand)
        if is_changed and node.node_id not in replacements:
            function = ARITHMETIC.get(node.operation)
            replacements[node.node_id] = (
                function(*operands) if function else apply_operation(node.operation, *operands)
            )
    results = [
        replacements.get(value.node_id, value) if type(value) is Node else value for value in flat_outputs
    ]
    return make_vector(results).reshape(np.shape(outputs))


def compute_directional_derivative(outputs: Value, symbols: Value, direction: Value) -> Values:
    """Return the directional (Lie) derivative of `outputs` when `symbols` change at the rates `direction`."""
    seeds = [{} if is_number(rate, 0) else {0: rate} for rate in make_vector(direction)]
    return _propagate_tangents(make_vector(outputs), make_vector(symbols), seeds, 1)[:, 0]


def compute_symbolic_jacobian(outputs: Value, symbols: Values) -> Values:
    seeds: list[Tangents] = [{column: 1.0} for column in range(len(symbols))]
    return _propagate_tangents(make_vector(outputs), symbols, seeds, len(symbols))


def _propagate_tangents(outputs: Values, symbols: Values, seeds: list[Tangents], column_count: int) -> Values:
    """Return the tangents of `outputs` as rows, by sparse vector forward mode."""
    tangents = {symbol.node_id: seed for symbol, seed in zip(symbols, seeds, strict=True)}
    zero: Tangents = {}
    for node in list_ancestors(outputs):
        operand_tangents = [
            tangents.get(operand.node_id, zero) if type(operand) is Node else zero
            for operand in node.operands
        ]
        if any(operand_tangents):
            tangents[node.node_id] = _apply_chain_rule(node, *operand_tangents)
    result = np.full((len(outputs), column_count), 0.0, object)
    for row, output in enumerate(outputs):
        for column, tangent in (tangents.get(output.node_id, zero) if type(output) is Node else zero).items():
            result[row, column] = tangent
    return result


def _apply_chain_rule(node: Node, *tangents: Tangents) -> Tangents:
    operation, a, b = node.operation, node.operands[0], node.operands[-1]
    da, db = tangents[0], tangents[-1]
    if operation == "multiply":
        return _combine_tangents(b, da, a, db)
    if operation in ("add", "subtract"):
        return _combine_tangents(1.0, da, 1.0 if operation == "add" else -1.0, db)
    if operation == "negative":
        return {column: -tangent for column, tangent in da.items()}
    if operation == "divide":
        numerators = _combine_tangents(1.0, da, -node if db else 0.0, db)
        return {column: divide(numerator, b) for column, numerator in numerators.items()}
    if operation == "select":
        _, if_true, if_false = tangents
        return {
            column: select(a, if_true.get(column, 0.0), if_false.get(column, 0.0))
            for column in if_true | if_false
        }
    if operation in UNARY_DERIVATIVES:
        return _combine_tangents(UNARY_DERIVATIVES[operation](a, node), da, 0.0, {})
    if operation == "atan2":
        squared_radius = a * a + b * b
        return _combine_tangents(b / squared_radius, da, -a / squared_radius, db)
    if operation == "pow":
        # At a = 0, only an exponent below 1 makes the derivative infinite.
        is_finite = select(less(b, 1), a, 1.0)
        base_derivative = select(is_finite, b * apply_operation("pow", a, b - 1), 0) if da else 0.0
        exponent_derivative = select(a, node * apply_operation("log", a), 0) if db else 0.0
        return _combine_tangents(base_derivative, da, exponent_derivative, db)
    return {}  # Comparisons and floor are piecewise constant.


def _combine_tangents(weight_a: Value, da: Tangents, weight_b: Value, db: Tangents) -> Tangents:
    """Return ``weight_a da + weight_b db`` without its zero entries."""
    result = (
        dict(da) if is_number(weight_a, 1) else {column: weight_a * value for column, value in da.items()}
    )
    for column, value in db.items():
        term = weight_b * value
        result[column] = total = result[column] + term if column in result else term
        if type(total) is not Node and total == 0:
            del result[column]
    return result
