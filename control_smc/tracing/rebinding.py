"""Copy a user's function so that its references to NumPy and `math` resolve to symbolic overloads.

The copy has its own globals, closure, builtins, classes and objects, so tracing changes no state that other
code can observe.
"""

import builtins
import contextlib
import enum
import functools
import sys
import types
from abc import ABCMeta
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .graph import Node, UntraceableError, map_elementwise
from .overloads import (
    BUILTIN_OVERLOADS,
    SymbolicArray,
    SymbolicFloat64,
    SymbolicScalar,
    call_overload,
    wrap_arrays,
)

# The functions of these packages require arrays of a numeric dtype.
NUMERICAL_LIBRARIES = {"numpy", "scipy", "control", "pandas", "math"}
# The code of these packages is never copied.
LIBRARIES = {*NUMERICAL_LIBRARIES, "matplotlib", "sympy", *sys.stdlib_module_names}
NONDETERMINISTIC_MODULES = ("random", "_random", "numpy.random", "time")
IMMUTABLE_TYPE_FLAG = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which compiled classes have.
# A copy must not release the original's resources, or repeat the side effects of defining a subclass.
OMITTED_CLASS_ATTRIBUTES = ("__del__", "__init_subclass__", "_abc_impl")


def _get_module_name(value: Any) -> str:
    """Return the name of the module that defines the function or class `value`, or else its class."""
    if isinstance(value, types.BuiltinMethodType) and not isinstance(value.__self__, types.ModuleType | None):
        value = value.__self__
    if isinstance(value, types.FunctionType | types.MethodType | type):
        is_from_exec = value.__module__ in ("builtins", None) and not (
            isinstance(value, type) and value.__flags__ & IMMUTABLE_TYPE_FLAG
        )
        return "__main__" if is_from_exec else value.__module__
    return getattr(value, "__module__", None) or type(value).__module__


def _get_package_name(value: Any) -> str:
    return _get_module_name(value).partition(".")[0]


def _is_copyable_class(cls: type) -> bool:
    """Return whether `cls` is a user's class that is written entirely in Python."""
    return (
        type(cls) in (type, ABCMeta)
        and _get_package_name(cls) not in LIBRARIES
        and all(
            base in (object, tuple) or base.__module__ == "typing" or not base.__flags__ & IMMUTABLE_TYPE_FLAG
            for base in cls.__mro__
        )
    )


def _vectorize_function(function: Any, otypes: object = None) -> Any:
    return lambda *arguments: wrap_arrays(map_elementwise(function, *arguments))


def _reject_nondeterministic_call(*_: object, **__: object) -> None:
    raise UntraceableError("it draws random numbers or reads a clock; pass noise to the simulation instead")


class Rebinder:
    """A memoised mapping from the objects that a user's function references to their traceable copies."""

    def __init__(self) -> None:
        # Each entry keeps the original alive, so that its id is not reused.
        self._copies: dict[int, tuple[object, Any]] = {}
        self._builtins = vars(builtins) | BUILTIN_OVERLOADS | {"__import__": self._import_module}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._copies:
            self._register_copy(value, self._copy_value(value))
        return self._copies[id(value)][1]

    def _register_copy[T](self, original: object, copy: T) -> T:
        """A copy is registered before its contents are copied, because they may refer back to it."""
        self._copies[id(original)] = original, copy
        return copy

    def _import_module(self, *arguments: Any, **options: Any) -> Any:
        return self(builtins.__import__(*arguments, **options))

    def _copy_value(self, value: Any) -> Any:
        if isinstance(value, types.LazyImportType):
            try:
                return self(value.resolve())
            except ImportError:  # The import raises again if the traced code uses the name.
                return value
        if type(value) is Node:  # This is an estimated parameter, which is otherwise a Python float.
            return SymbolicScalar(value, False, False)
        if type(value) is dict:
            entries: dict[object, object] = self._register_copy(value, {})
            entries.update({key: self(entry) for key, entry in value.items()})
            return entries
        if type(value) is list:
            items: list[object] = self._register_copy(value, [])
            items.extend(map(self, value))
            return items
        if type(value) is tuple:
            return tuple(map(self, value))
        if isinstance(value, np.ndarray):
            return self._copy_array(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, types.ModuleType | types.SimpleNamespace) or value is np.r_ or value is np.c_:
            return ObjectProxy(value, self)
        if isinstance(value, np.vectorize):
            return _vectorize_function(self(value.pyfunc))
        if value is np.vectorize:
            return _vectorize_function
        if isinstance(value, type):
            if _is_copyable_class(value):
                return self._copy_class(value)
            return SymbolicFloat64 if value is np.float64 else value
        if isinstance(value, enum.Enum):
            return value
        module_name, package_name = _get_module_name(value), _get_package_name(value)
        if any(
            module_name == name or module_name.startswith(name + ".") for name in NONDETERMINISTIC_MODULES
        ):
            return _reject_nondeterministic_call if callable(value) else ObjectProxy(value, self)
        if _is_copyable_class(type(value)):
            return self._copy_instance(value)
        if package_name in NUMERICAL_LIBRARIES and callable(value):
            is_function = isinstance(value, types.FunctionType | types.BuiltinFunctionType)
            return functools.partial(call_overload, value) if is_function else ObjectProxy(value, self)
        if package_name in LIBRARIES:
            return value
        if isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, types.FunctionType):
            return self._copy_function(value)
        # A proxy would hide these special methods.
        has_operators = hasattr(value, "__mul__") or hasattr(value, "__iter__")
        return value if has_operators else ObjectProxy(value, self)

    def _copy_array(self, array: np.ndarray) -> Any:
        """Arrays that are views of one base remain so."""
        if type(array) is not np.ndarray or array.dtype != float:
            return array
        base = array.base
        if (
            type(base) is not np.ndarray
            or base.dtype != float
            or not (base.flags.forc and array.size * array.ndim)
        ):
            return wrap_arrays(array)
        memory = np.asarray(self(base)).ravel("K")
        offset = (array.ctypes.data - base.ctypes.data) // array.itemsize
        strides = [stride // array.itemsize * memory.itemsize for stride in array.strides]
        return as_strided(memory[offset:], array.shape, strides).view(SymbolicArray)

    def _copy_function(self, original: types.FunctionType) -> types.FunctionType:
        cells = tuple(types.CellType() for _ in original.__closure__ or ())
        scope = {"__builtins__": self._builtins, "__name__": original.__module__}
        copy = types.FunctionType(original.__code__, scope, original.__name__, None, cells)
        self._register_copy(original, copy)
        copy.__defaults__ = self(original.__defaults__)
        copy.__kwdefaults__ = self(original.__kwdefaults__)
        copy.__dict__ = self(original.__dict__)
        codes = [original.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
            for name in original.__globals__.keys() & set(code.co_names):
                scope[name] = self(original.__globals__[name])
        for cell, original_cell in zip(cells, original.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # An empty cell raises ValueError.
                cell.cell_contents = self(original_cell.cell_contents)
        return copy

    def _copy_class(self, original: type) -> type:
        namespace = {
            name: attribute if _is_class_metadata(original, name) else _LazyAttribute(attribute, self)
            for name, attribute in vars(original).items()
            if not isinstance(attribute, types.MemberDescriptorType | types.GetSetDescriptorType)
            and name not in OMITTED_CLASS_ATTRIBUTES
        }
        return type(original)(original.__name__, tuple(map(self, original.__bases__)), namespace)

    def _copy_instance(self, original: Any) -> Any:
        cls = self(type(original))
        copy = tuple.__new__(cls, map(self, original)) if isinstance(original, tuple) else object.__new__(cls)
        self._register_copy(original, copy)
        state: Any = object.__getstate__(original)
        for attributes in state if isinstance(state, tuple) else [state]:  # The dictionary and the slots.
            for name, attribute in (attributes or {}).items():
                object.__setattr__(copy, name, self(attribute))
        return copy


def _is_class_metadata(cls: type, name: str) -> bool:
    """Return whether the attribute `name` must be copied unchanged."""
    attribute = vars(cls)[name]
    if name.startswith("__") and name.endswith("__"):
        return not isinstance(attribute, types.FunctionType | staticmethod | classmethod)
    # Other data descriptors, such as the fields of a named tuple, intercept assignments to the instance.
    return hasattr(type(attribute), "__set__") and not isinstance(attribute, property)


class _LazyAttribute:
    """A class attribute that is rebound on first use, so that unused methods cost nothing."""

    def __new__(cls, attribute: Any, rebind: Rebinder) -> Any:
        if isinstance(attribute, property):

            def make_accessor(function: Any) -> Any:
                return function and (lambda *arguments: rebind(function)(*arguments))

            return property(*map(make_accessor, (attribute.fget, attribute.fset, attribute.fdel)))
        if isinstance(attribute, functools.cached_property):
            return functools.cached_property(lambda instance: rebind(attribute.func)(instance))
        return super().__new__(cls)

    def __init__(self, attribute: Any, rebind: Rebinder) -> None:
        self._attribute = attribute
        self._rebind = rebind

    def __get__(self, instance: object, owner: type) -> Any:
        if isinstance(self._attribute, classmethod | staticmethod):
            attribute = type(self._attribute)(self._rebind(self._attribute.__func__))
        else:
            attribute = self._rebind(self._attribute)
        # Only what was a descriptor is bound: the overload of a library function is a partial, which is one.
        return attribute.__get__(instance, owner) if hasattr(type(self._attribute), "__get__") else attribute


class ObjectProxy:
    """A proxy that rebinds the attributes of a module or of an object that cannot be copied.

    Assignments modify only the proxy.
    """

    def __init__(self, target: Any, rebind: Rebinder) -> None:
        self._target = target
        self._rebind = rebind
        self._is_user_defined = _get_package_name(target) not in LIBRARIES

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The target's class, so that ``isinstance`` works on the proxy."""
        return type(self._target)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(type(self._target), name, None)
        if self._is_user_defined and isinstance(attribute, property):
            return self._rebind(attribute.fget)(self)
        return self._rebind(getattr(self._target, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._is_user_defined and isinstance(type(self._target).__call__, types.FunctionType):
            return self._rebind(self._target.__call__)(*arguments, **options)
        return call_overload(self._target, *arguments, **options)

    def __getitem__(self, index: Any) -> Any:
        return call_overload(self._target.__getitem__, index)
