"""The reductions and linear algebra of NumPy, SciPy and `math`, as formulas on arrays of expressions."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg

from .elementwise import Formula, build_overload_table
from .graph import UntraceableError, Value, apply_operation, map_elementwise, maximum, minimum, select
from .linear_solver import solve_model_equations
from .lookup_tables import interpolate_table


def _make_reduction(binary_function: Formula) -> Formula:
    def reduce_array(a: Value, axis: Any = None, *, keepdims: bool = False) -> Value:
        array = np.asarray(a, object)
        return np.frompyfunc(binary_function, 2, 1, identity=None).reduce(array, axis, keepdims=keepdims)

    return reduce_array


_reduce_maximum, _reduce_minimum = _make_reduction(maximum), _make_reduction(minimum)


def _compute_norm(a: Value, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Value:
    a = np.asarray(a, object)
    is_matrix_norm = np.size(axis) == 2 or (axis is None and a.ndim > 1)
    if ord in (None, "fro") or (ord == 2 and not is_matrix_norm):
        return map_elementwise(partial(apply_operation, "sqrt"), np.sum(a * a, axis, keepdims=keepdims))
    if is_matrix_norm or not ord > 0:
        raise UntraceableError(f"norm with ord={ord!r} is not supported here; write it with abs, sum and max")
    if ord == math.inf:
        return _reduce_maximum(abs(a), axis, keepdims=keepdims)
    return np.sum(abs(a) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _select_first_true(condlist: Any, choicelist: Any, default: Value = 0) -> Value:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = map_elementwise(select, condition, choice, default)
    return default


def _compute_mean(a: Value, axis: Any = None, *, keepdims: Any = False) -> Value:
    return np.sum(a, axis, keepdims=keepdims) / np.size(a, axis)


def _multiply_matrix_vector(matrix: Value, vector: Value) -> Value:
    return np.sum(np.asarray(matrix, object) * np.asarray(vector, object)[..., None, :], axis=-1)


# The results of these functions are real even if the arguments are booleans.
ARRAY_FORMULAS = build_overload_table(
    {
        "sum": np.sum,
        "cumsum": np.cumsum,
        "trace": np.trace,
        "count_nonzero": lambda a, axis=None: np.sum(map_elementwise(select, a, 1, 0), axis),
        "max amax": _reduce_maximum,
        "min amin": _reduce_minimum,
        "mean": _compute_mean,
        "interp": interpolate_table,
        "polyval": lambda p, x: reduce(lambda total, term: total * np.asarray(x, object) + term, p, 0.0),
        "select": _select_first_true,
        "vecdot": lambda a, b, axis=-1: np.sum(np.asarray(a, object) * np.asarray(b, object), axis),
        "matvec": _multiply_matrix_vector,
        "vecmat": lambda vector, matrix: _multiply_matrix_vector(np.swapaxes(matrix, -1, -2), vector),
        "fsum": sum,
        "dist": lambda p, q: _compute_norm(np.asarray(p, object) - np.asarray(q, object)),
        "norm": _compute_norm,
        "solve": lambda a, b, assume_a=None, check_finite=True: solve_model_equations(a, b)[0],
        "inv": lambda a: solve_model_equations(a, np.eye(len(a)))[0],
        "det": lambda a: solve_model_equations(a, np.zeros(len(a)))[1],
    },
    np,
    np.linalg,
    linalg,
    math,
)
del ARRAY_FORMULAS[np.linalg.trace]  # It sums over other axes than np.trace does.
