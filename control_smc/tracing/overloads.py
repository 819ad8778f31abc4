"""The scalars and arrays that a traced function computes with, and the dispatch of library calls on them.

They reproduce the type rules that change a result: NumPy's booleans differ from Python's (``a + b`` is a
logical or, ``~a`` a logical not), an array has one element type, and a view shares its memory with its base.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np

from .array_functions import ARRAY_FORMULAS
from .elementwise import BOOLEAN_FORMULAS, FORMULAS, PREDICATES, convert_to_boolean
from .graph import (
    Node,
    UntraceableError,
    Value,
    get_negated_condition,
    map_elementwise,
    maximum,
    minimum,
)
from .lookup_tables import INTERPOLATOR_OVERLOADS

BITWISE_UFUNCS = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)


def _make_operator(ufunc: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    def apply_operator(*operands: Any) -> Any:
        operands = operands[::-1] if is_reflected else operands
        is_numpy = False
        for operand in operands:
            if type(operand) is SymbolicScalar:
                is_numpy |= operand.is_numpy
            elif isinstance(operand, np.generic):
                is_numpy = True
            elif isinstance(operand, np.ndarray | list | tuple):
                return call_overload(ufunc, *operands)
            elif not isinstance(operand, float | int):
                return NotImplemented
        return _apply_formula(ufunc, is_numpy, *operands)

    return apply_operator


def _make_operator_pair(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _make_operator(ufunc), _make_operator(ufunc, is_reflected=True)


class _NumpyDispatch:
    """NumPy's dispatch protocols, which also intercept calls from code that was not rebound."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            (options["out"],) = options["out"]
        return call_overload(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_overload(function, *arguments, **options)

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return call_overload(np.clip, self, min, max, **options)

    def round(self, decimals: int = 0) -> Any:
        return call_overload(np.round, self, decimals)


class SymbolicScalar(_NumpyDispatch):
    """An expression with the type that the value has in the untraced function."""

    __slots__ = ("is_boolean", "is_numpy", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, node: Node, is_boolean: bool, is_numpy: bool) -> None:
        self.node = node
        self.is_boolean = is_boolean
        self.is_numpy = is_numpy

    __add__, __radd__ = _make_operator_pair(np.add)
    __sub__, __rsub__ = _make_operator_pair(np.subtract)
    __mul__, __rmul__ = _make_operator_pair(np.multiply)
    __truediv__, __rtruediv__ = _make_operator_pair(np.divide)
    __floordiv__, __rfloordiv__ = _make_operator_pair(np.floor_divide)
    __mod__, __rmod__ = _make_operator_pair(np.mod)
    __pow__, __rpow__ = _make_operator_pair(np.power)
    __and__, __rand__ = _make_operator_pair(np.bitwise_and)
    __or__, __ror__ = _make_operator_pair(np.bitwise_or)
    __xor__, __rxor__ = _make_operator_pair(np.bitwise_xor)
    __lt__, __gt__ = _make_operator_pair(np.less)
    __le__, __ge__ = _make_operator_pair(np.less_equal)
    __eq__ = _make_operator(np.equal)
    __ne__ = _make_operator(np.not_equal)
    __neg__ = _make_operator(np.negative)
    __pos__ = conjugate = _make_operator(np.positive)
    __abs__ = _make_operator(np.absolute)
    __invert__ = _make_operator(np.invert)

    def __divmod__(self, divisor: Any) -> tuple[Any, Any]:
        return self // divisor, self % divisor

    def __round__(self, digits: int | None = None) -> Any:
        return _apply_formula(np.round, self.is_numpy and digits is not None, self, decimals=digits or 0)

    def __bool__(self) -> bool:
        negated_condition = get_negated_condition(self.node)
        condition = self.node if negated_condition is None else negated_condition
        if condition.graph.decide_branch is None:
            raise TypeError("a signal has no truth value outside a trace")
        # A condition and its negation share one branch decision.
        return condition.graph.decide_branch(condition) == (negated_condition is None)

    def __float__(self) -> float:
        raise UntraceableError(
            "it passes a signal to code that requires a numeric value; use arithmetic and the functions of "
            "numpy or math, and store signals only in arrays of dtype float"
        )

    def __index__(self) -> int:
        if self.is_boolean or self.node.operation in ("less", "equal"):
            return int(bool(self))
        raise UntraceableError("it uses a signal as an integer; use numpy.interp for table lookup")

    __int__ = __index__

    def __hash__(self) -> int:
        raise UntraceableError("it uses a signal as a dictionary key; use numpy.interp for table lookup")

    def __format__(self, format_spec: str) -> str:
        return "<signal>"

    def copy(self, memo: object = None) -> SymbolicScalar:
        return self

    __copy__ = __deepcopy__ = squeeze = copy
    real = T = property(copy)

    def item(self) -> Any:
        return _make_scalar(self.node, self.is_boolean, False)

    def astype(self, dtype: Any) -> Any:
        return wrap_arrays(np.array([self], object)).astype(dtype)[0]


# On a plain object array, which library code may create, the ufunc np.sin calls each entry's method sin.
for _ufunc in FORMULAS:
    if isinstance(_ufunc, np.ufunc) and not hasattr(SymbolicScalar, _ufunc.__name__):
        setattr(SymbolicScalar, _ufunc.__name__, _make_operator(_ufunc))


class SymbolicArray(_NumpyDispatch, np.ndarray):  # type: ignore[misc]
    """An object array that replaces a float or boolean array. Its entries are all real or all boolean."""

    def __getitem__(self, index: Any) -> Any:
        entry = super().__getitem__(_resolve_mask(index))
        return np.float64(entry) if type(entry) is float else entry

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __setitem__(self, index: Any, value: Any) -> None:
        is_boolean = _is_boolean(self)
        super().__setitem__(_resolve_mask(index), _convert_entries(value, is_boolean))

    def fill(self, value: Any) -> None:
        self[...] = value

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        copy = options.pop("copy", True)
        if not _is_float_type(dtype):
            return np.asarray(self).astype(dtype, *arguments, **options)
        return wrap_arrays(_create_array(self, float, copy=copy or None))

    def dot(self, other: Any, out: Any = None) -> Any:
        return call_overload(np.dot, self, other, out=out)

    def mean(self, *arguments: Any, **options: Any) -> Any:
        return call_overload(np.mean, self, *arguments, **options)

    def item(self, *index: Any) -> Any:
        return _convert_to_python(super().item(*index))

    def tolist(self) -> Any:
        return map_elementwise(_convert_to_python, self).tolist()


class _FloatMetaclass(type):
    def __instancecheck__(cls, value: object) -> bool:
        if type(value) is SymbolicScalar:
            return not value.is_boolean and (value.is_numpy or cls is SymbolicFloat)
        return isinstance(value, float if cls is SymbolicFloat else np.float64)


class SymbolicFloat(float, metaclass=_FloatMetaclass):
    """The replacement for ``float``, which also converts a `SymbolicScalar`."""

    dtype = np.dtype(float)  # np.finfo reads this attribute.

    def __new__(cls, value: Any = 0.0) -> Any:
        if not has_symbols(value):
            return float(value)
        return _make_scalar(get_expressions(np.asarray(value, object).item()), False, False)


class SymbolicFloat64(SymbolicFloat):
    """The replacement for ``np.float64``."""

    def __new__(cls, value: Any = 0.0) -> Any:
        return call_overload(np.array, value, float)


def has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return type(value) is SymbolicScalar


def get_expressions(value: Any) -> Any:
    """Return `value` with each `SymbolicScalar` replaced by its node, in a copy of any array or sequence."""
    if type(value) is SymbolicScalar:
        return value.node
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(get_expressions, value))
    if isinstance(value, np.ndarray) and value.dtype in (object, bool):
        return map_elementwise(get_expressions, value)
    return float(value) if isinstance(value, np.bool) else value


def wrap_arrays(value: Any) -> Any:
    """Return `value` with its float and object arrays as `SymbolicArray`. An object array is not copied."""
    if type(value) in (list, tuple):
        return type(value)(map(wrap_arrays, value))
    if type(value) is not np.ndarray or value.dtype not in (float, object):
        return value
    if value.dtype == float:
        value = value.astype(object)
    elif value.flags.writeable:
        value[...] = _convert_entries(value, _is_boolean(value))
    array = value.view(SymbolicArray)
    return array if array.ndim else array[()]


def call_overload(function: Any, *arguments: Any, **options: Any) -> Any:
    """Call a function of a numerical library on arguments that may be symbolic."""
    arguments = tuple(float if type(value) is _FloatMetaclass else value for value in arguments)
    options = {name: float if type(value) is _FloatMetaclass else value for name, value in options.items()}
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        arguments, options["out"] = arguments[:-1], arguments[-1]
    out = options.pop("out", None)
    if out is not None:
        mask = options.pop("where", True) if isinstance(function, np.ufunc) else True
        result = call_overload(function, *arguments, **options)
        out[...] = result if mask is True else call_overload(np.where, mask, result, out)
        return out
    if not has_symbols([*arguments, *options.values()]):
        # A numeric call works on float copies, so it is only valid if it neither aliases nor modifies them.
        copies: list[tuple[np.ndarray, np.ndarray]] = []
        numeric_options = {name: _convert_to_numeric(value, copies) for name, value in options.items()}
        result = function(*_convert_to_numeric(arguments, copies), **numeric_options)
        if not any(_is_aliased_or_modified(original, copy, result) for original, copy in copies):
            return wrap_arrays(result)
    return _call_symbolically(function, arguments, options)


def _call_symbolically(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    arguments = _view_as_object_arrays(arguments)
    options = {name: _view_as_object_arrays(value) for name, value in options.items()}
    if isinstance(function, np.poly1d | np.polynomial.Polynomial):  # These are not hashable.
        return wrap_arrays(function(*arguments))
    if function in ARRAY_CONSTRUCTORS:
        return wrap_arrays(ARRAY_CONSTRUCTORS[function](*arguments, **options))
    if _is_float_type(options.get("dtype")):
        arguments = tuple(_create_array(value, float) if _is_boolean(value) else value for value in arguments)
    if options.get("dtype") is None or _is_float_type(options["dtype"]):
        options.pop("dtype", None)
    if function in FORMULAS or function in BOOLEAN_FORMULAS:
        return _call_elementwise(function, arguments, options)
    if getattr(function, "__self__", None) in tuple(UFUNCS_WITH_METHODS):
        return _call_ufunc_method(function.__self__, function.__name__, arguments, options)
    formula = ARRAY_FORMULAS.get(function)
    if type(function) in INTERPOLATOR_OVERLOADS:
        formula = partial(INTERPOLATOR_OVERLOADS[type(function)], function)
    if formula is not None:
        options = {name: get_expressions(value) for name, value in options.items()}
        result = _convert_entries(formula(*get_expressions(arguments), **options), False)
        return _convert_to_python(result) if _is_math_function(function) else wrap_arrays(np.asarray(result))
    if isinstance(function, np.ufunc) and function is not np.matmul:
        raise UntraceableError(f"{function.__name__} is not supported; write it with elementary functions")
    # NumPy's own implementation works on object arrays. __wrapped__ bypasses __array_function__.
    result = getattr(function, "__wrapped__", function)(*arguments, **options)
    return np.float64(result) if type(result) is float else wrap_arrays(result)


def _call_elementwise(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if _is_math_function(function):
        scalars = [np.asarray(value, object).item() for value in arguments]
        return _apply_formula(function, False, *scalars, **options)
    if function is np.where and len(arguments) == 1:
        return np.nonzero(_resolve_mask(np.asarray(arguments[0], object)))
    # A list is converted first, because its entries are promoted to a common type.
    arrays = [
        wrap_arrays(np.array(value, object)) if type(value) in (list, tuple) else value for value in arguments
    ]

    def apply_to_entries(*entries: Any) -> Any:
        keywords = dict(zip(options, entries[len(arrays) :], strict=True))
        return _apply_formula(function, True, *entries[: len(arrays)], **keywords)

    result = map_elementwise(apply_to_entries, *arrays, *options.values())
    return wrap_arrays(result)


def _call_ufunc_method(ufunc: np.ufunc, method: str, arguments: Any, options: dict[str, Any]) -> Any:
    """Evaluate ``reduce``, ``accumulate``, ``outer`` or ``at`` of a binary `ufunc`."""
    options.pop("dtype", None)
    if options.get("where") is True:
        del options["where"]
    first = np.asarray(arguments[0], object)
    if method in ("reduce", "accumulate"):  # NumPy sums booleans as integers.
        is_boolean = ufunc in PREDICATES or (_is_boolean(first) and ufunc not in (np.add, np.multiply))
        first = _convert_entries(first, is_boolean)
    function = np.frompyfunc(partial(_apply_formula, ufunc, True), 2, 1, identity=None)
    others = [_as_object_array(value) if type(value) is SymbolicScalar else value for value in arguments[1:]]
    return wrap_arrays(getattr(function, method)(first, *others, **options))


def _apply_formula(function: Any, is_numpy: bool, *operands: Any, **options: Any) -> Any:
    """Apply an elementwise `function` to scalars, by NumPy's type rules or else by Python's."""
    values = [operand.node if type(operand) is SymbolicScalar else _as_float(operand) for operand in operands]
    options = options and {name: get_expressions(value) for name, value in options.items()}
    if function in BOOLEAN_FORMULAS and all(map(_is_boolean, operands)):
        if is_numpy or function in BITWISE_UFUNCS:
            return _make_scalar(BOOLEAN_FORMULAS[function](*values), True, is_numpy)
        if function is np.invert:
            return _make_scalar(FORMULAS[np.subtract](-1, *values), False, False)
    if function not in FORMULAS:
        raise UntraceableError(f"it applies {function.__name__} to a number; apply it only to comparisons")
    is_boolean = function in PREDICATES or (function is np.where and all(map(_is_boolean, operands[1:])))
    return _make_scalar(FORMULAS[function](*values, **options), is_boolean, is_numpy)


def _as_float(value: Any) -> float | None:
    return None if value is None else float(value)


def _as_object_array(value: Any) -> np.ndarray:
    return np.asarray(value, object)


def _make_scalar(value: Value, is_boolean: bool, is_numpy: bool) -> Any:
    if type(value) is Node:
        return SymbolicScalar(value, is_boolean, is_numpy)
    if is_numpy:
        return np.bool(value) if is_boolean else np.float64(value)
    return bool(value) if is_boolean else float(value)


def _convert_to_python(entry: Any) -> Any:
    return entry.item() if isinstance(entry, SymbolicScalar | np.generic) else entry


def _is_boolean(value: object) -> bool:
    if type(value) is SymbolicScalar:
        return value.is_boolean
    if isinstance(value, np.ndarray):
        return value.size > 0 and all(map(_is_boolean, value.flat))
    return isinstance(value, bool | np.bool)


def _is_float_type(dtype: object) -> bool:
    return dtype is not None and np.dtype(dtype) == float  # type: ignore[call-overload]


def _is_math_function(function: object) -> bool:
    return getattr(function, "__self__", None) is math


def _convert_entries(value: Any, is_boolean: bool) -> Any:
    """Return the scalars in `value` as they are stored in a boolean or real `SymbolicArray`."""

    def convert_entry(entry: Any) -> Any:
        if type(entry) is SymbolicScalar:
            if entry.is_numpy and entry.is_boolean == is_boolean:
                return entry
            entry = entry.node
        if type(entry) is Node:
            return _make_scalar(convert_to_boolean(entry) if is_boolean else entry, is_boolean, True)
        if isinstance(entry, np.ndarray) and entry.size == 1:
            return convert_entry(entry.flat[0])
        if isinstance(entry, float | np.bool | Real):
            return np.bool(entry) if is_boolean else float(entry)
        return entry

    return map_elementwise(convert_entry, value)


def _convert_to_numeric(value: Any, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """Return `value` with numeric copies of its object arrays, and append each pair to `copies`."""
    if type(value) in (list, tuple):
        return type(value)(_convert_to_numeric(entry, copies) for entry in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        original = np.asarray(value)
        copies.append((original, original.astype(bool if _is_boolean(original) else float)))
        return copies[-1][1]
    return value


def _is_aliased_or_modified(original: np.ndarray, copy: np.ndarray, result: object) -> bool:
    results = result if isinstance(result, list | tuple) else [result]
    if any(isinstance(part, np.ndarray) and np.may_share_memory(part, copy) for part in results):
        return True
    return copy.tobytes() != original.astype(copy.dtype).tobytes()


def _view_as_object_arrays(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_view_as_object_arrays, value))
    return np.asarray(value) if type(value) is SymbolicArray else value


def _resolve_mask(index: Any) -> Any:
    """Convert the symbolic comparisons in `index` to booleans, with one branch decision for each."""
    if type(index) is tuple:
        return tuple(map(_resolve_mask, index))
    if type(index) is SymbolicScalar and index.is_boolean:
        return bool(index)
    if isinstance(index, np.ndarray) and index.dtype == object:
        return np.asarray(index).astype(bool)
    return index


def _create_array(object: Any, dtype: Any = None, **options: Any) -> Any:
    array = np.array(object, np.object_, **options)
    if dtype is None or np.dtype(dtype) == np.object_:
        return array
    if np.dtype(dtype) not in (float, bool):
        raise UntraceableError(f"it converts a signal to {np.dtype(dtype)}; compute with dtype float")
    is_boolean = np.dtype(dtype) == np.bool
    if _is_boolean(array) == is_boolean:
        return array
    return np.asarray(_convert_entries(array, is_boolean), np.object_)


def _create_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    if dtype is None:
        dtype = bool if _is_boolean(np.asarray(a, object)) else float
    return _create_full(np.shape(np.asarray(a, object)) if shape is None else shape, fill_value, dtype)


def _create_full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if not has_symbols(fill_value):
        return np.full(shape, fill_value, dtype)
    return _create_array(np.broadcast_to(np.asarray(fill_value, object), shape), dtype)


def _convert_to_array(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> Any:
    return _create_array(a, dtype, order=order or "K", copy=copy)


# These functions preserve the element type, and the conversions among them return views where NumPy does.
ARRAY_CONSTRUCTORS: dict[object, Callable[..., Any]] = {
    np.array: _create_array,
    np.asarray: _convert_to_array,
    np.asanyarray: _convert_to_array,
    np.ascontiguousarray: lambda a, dtype=None: _create_array(a, dtype, copy=None, order="C", ndmin=1),
    np.fromiter: lambda entries, dtype, count=-1: _create_array(list(entries), dtype),
    np.real: _convert_to_array,
    np.full: _create_full,
    np.full_like: _create_like,
    np.zeros_like: lambda a, dtype=None, shape=None: _create_like(a, 0, dtype, shape),
    np.empty_like: lambda a, dtype=None, shape=None: _create_like(a, 0, dtype, shape),
    np.ones_like: lambda a, dtype=None, shape=None: _create_like(a, 1, dtype, shape),
    np.isscalar: lambda a: type(a) is SymbolicScalar,
    np.any: lambda a, axis=None: call_overload(np.logical_or.reduce, a, axis),
    np.all: lambda a, axis=None: call_overload(np.logical_and.reduce, a, axis),
}
UFUNCS_WITH_METHODS = [
    function for function in FORMULAS | BOOLEAN_FORMULAS if getattr(function, "nin", 0) == 2
]


def _make_builtin_overload(builtin: Callable[..., Any], formula: Callable[..., Value]) -> Callable[..., Any]:
    """Return an overload of the builtin ``max`` or ``min`` that does not branch."""

    def reduce_arguments(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if options or not has_symbols(values) or any(map(_is_boolean, values)):
            return builtin(values, **options)
        if any(isinstance(value, list | tuple) for value in values):  # Sequences compare lexicographically.
            return builtin(values)
        result = reduce(partial(map_elementwise, formula), get_expressions(values))
        if isinstance(result, np.ndarray):
            return wrap_arrays(result)
        is_numpy = any(getattr(value, "is_numpy", isinstance(value, np.generic)) for value in values)
        return _make_scalar(result, False, is_numpy)

    return reduce_arguments


BUILTIN_OVERLOADS = {
    "max": _make_builtin_overload(max, maximum),
    "min": _make_builtin_overload(min, minimum),
    "float": SymbolicFloat,
}
