"""The elementwise functions of NumPy, `math` and `scipy.special`, as formulas on expressions."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from scipy import special

from .graph import (
    OPERATIONS,
    Value,
    apply_operation,
    clip,
    divide,
    less,
    logical_not,
    maximum,
    minimum,
    round_half_even,
    select,
)

type Formula = Callable[..., Value]

# Below this |pi a|, sinc uses its Taylor series, whose derivatives have no cancellation.
SINC_SERIES_RADIUS = 0.03


def build_overload_table(rows: dict[str, Formula], *modules: ModuleType) -> dict[object, Formula]:
    """Map each function of `modules` that a key of `rows` names to its formula."""
    return {
        getattr(module, name): formula
        for names, formula in rows.items()
        for name in names.split()
        for module in modules
        if hasattr(module, name)
    }


def _make_formula(operation: str) -> Formula:
    return partial(apply_operation, operation)


floor, exp, log, log1p, equal = map(_make_formula, ("floor", "exp", "log", "log1p", "equal"))


def convert_to_boolean(a: Value) -> Value:
    return logical_not(logical_not(a))


def logical_or(a: Value, b: Value) -> Value:
    return select(a, 1, convert_to_boolean(b))


def logical_and(a: Value, b: Value) -> Value:
    return select(a, convert_to_boolean(b), 0)


def _compute_sign(a: Value) -> Value:
    return less(0, a) - less(a, 0)


def _truncate_value(a: Value) -> Value:
    return _compute_sign(a) * floor(abs(a))


def _compute_modulus(a: Value, b: Value) -> Value:
    return a - b * floor(divide(a, b))


def _compute_logistic(a: Value) -> Value:
    decay = exp(-abs(a))
    return select(less(a, 0), decay, 1) / (1 + decay)


def _compute_log_sum_exp(a: Value, b: Value) -> Value:
    # The sign convention of abs at 0 matches the branch taken at a tie, so the derivative is exact there.
    return select(less(a - b, 0), b, a) + log1p(exp(-abs(a - b)))


def _compute_sinc(a: Value) -> Value:
    angle = math.pi * a
    square = angle * angle
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return select(less(abs(angle), SINC_SERIES_RADIUS), series, divide(apply_operation("sin", angle), angle))


def _clip_value(
    a: Value, a_min: Value = None, a_max: Value = None, *, min: Value = None, max: Value = None
) -> Value:
    lower = next(bound for bound in (a_min, min, -math.inf) if bound is not None)
    upper = next(bound for bound in (a_max, max, math.inf) if bound is not None)
    return clip(a, lower, upper)


def _replace_non_finite(
    a: Value, copy: bool = True, nan: Value = 0.0, posinf: Value = None, neginf: Value = None
) -> Value:
    max_float = np.finfo(float).max
    a = select(equal(a, math.inf), max_float if posinf is None else posinf, a)
    a = select(equal(a, -math.inf), -max_float if neginf is None else neginf, a)
    return select(equal(a, a), a, nan)


def _is_close_in_math(a: Value, b: Value, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Value:
    return logical_not(less(maximum(rel_tol * maximum(abs(a), abs(b)), abs_tol), abs(a - b)))


# The functions whose result is a boolean.
PREDICATES = build_overload_table(
    {
        "less": less,
        "equal": equal,
        "greater": lambda a, b: less(b, a),
        "less_equal": lambda a, b: logical_not(less(b, a)),
        "greater_equal": lambda a, b: logical_not(less(a, b)),
        "not_equal": lambda a, b: logical_not(equal(a, b)),
        "logical_and": logical_and,
        "logical_or": logical_or,
        "logical_xor": lambda a, b: select(a, logical_not(b), convert_to_boolean(b)),
        "logical_not": logical_not,
        "isnan": lambda a: logical_not(equal(a, a)),
        "isinf": lambda a: equal(abs(a), math.inf),
        "isfinite": lambda a: less(abs(a), math.inf),
        "signbit": lambda a: less(a, 0),
        "isclose": lambda a, b, rtol=1e-5, atol=1e-8: logical_not(less(atol + rtol * abs(b), abs(a - b))),
    },
    np,
    math,
) | {math.isclose: _is_close_in_math}

# The functions that NumPy evaluates as logical operations if every argument is a boolean.
BOOLEAN_FORMULAS = build_overload_table(
    {
        "add maximum fmax bitwise_or": logical_or,
        "multiply minimum fmin bitwise_and": logical_and,
        "bitwise_xor": PREDICATES[np.logical_xor],
        "invert": logical_not,
        "absolute": convert_to_boolean,
    },
    np,
)

FORMULAS = build_overload_table(
    {
        **{name: _make_formula(name) for name in OPERATIONS if name != "select"},
        "absolute": abs,
        "power float_power": _make_formula("pow"),
        "square": lambda a: a * a,
        "reciprocal": lambda a: divide(1, a),
        "positive conjugate": lambda a: a,
        "fma": lambda a, b, c: a * b + c,
        "ldexp": lambda a, exponent: a * apply_operation("pow", 2, exponent),
        "where": select,
        "clip": _clip_value,
        "nan_to_num": _replace_non_finite,
        "maximum fmax": maximum,
        "minimum fmin": minimum,
        "sign": _compute_sign,
        "copysign": lambda a, b: select(less(b, 0), -abs(a), abs(a)),
        "heaviside": lambda a, value_at_zero: select(a, less(0, a), value_at_zero),
        "ceil": lambda a: -floor(-a),
        "trunc fix": _truncate_value,
        "rint": round_half_even,
        "round around": lambda a, decimals=0: round_half_even(a * 10.0**decimals) / 10.0**decimals,
        "floor_divide": lambda a, b: floor(divide(a, b)),
        "mod": _compute_modulus,
        "fmod": lambda a, b: a - b * _truncate_value(divide(a, b)),
        "hypot": lambda *sides: apply_operation("sqrt", sum(side * side for side in sides)),
        "radians deg2rad": lambda a: a * (math.pi / 180),
        "degrees rad2deg": lambda a: a * (180 / math.pi),
        "log": lambda a, base=math.e: divide(log(a), log(base)),
        "log10": lambda a: log(a) / math.log(10),
        "log2": lambda a: log(a) / math.log(2),
        "exp2": lambda a: apply_operation("pow", 2, a),
        "exp10": lambda a: apply_operation("pow", 10, a),
        "logaddexp": _compute_log_sum_exp,
        "logaddexp2": lambda a, b: _compute_log_sum_exp(a * math.log(2), b * math.log(2)) / math.log(2),
        "softplus": lambda a: _compute_log_sum_exp(a, 0.0),
        "expit": _compute_logistic,
        "log_expit": lambda a: -_compute_log_sum_exp(-a, 0.0),
        "logit": lambda a: log(divide(a, 1 - a)),
        "ndtr": lambda a: apply_operation("erfc", -a / math.sqrt(2)) / 2,
        "sinc": _compute_sinc,
    },
    np,
    math,
    special,
) | {
    **PREDICATES,
    # np.remainder is np.mod, whereas math.remainder is the IEEE 754 remainder.
    math.remainder: lambda a, b: a - b * round_half_even(divide(a, b)),
}
