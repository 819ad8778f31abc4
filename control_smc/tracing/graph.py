"""An expression graph with hash consing: equal expressions share one node, and constants are floats."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from ..errors import DesignError

type Value = Any  # A Node or a number.
type Values = np.ndarray  # An object array of Value.

# The vectorised implementation of each operation. From fabs on, the names are those of C's math.h.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negative": np.negative,
    "less": np.less,
    "equal": np.equal,
    "select": np.where,
    "fabs": np.fabs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": special.erf,
    "erfc": special.erfc,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "cbrt": np.cbrt,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
}
MAX_NODE_COUNT = 400_000


def _make_total_function(name: str) -> Callable[..., float]:
    """Return the `math` function `name`, extended with NumPy's NaN or infinity where it would raise."""
    math_function = operator.truediv if name == "divide" else getattr(math, name)

    def evaluate_function(*operands: float) -> float:
        try:
            return math_function(*operands)
        except ArithmeticError, ValueError:
            with np.errstate(all="ignore"):
                return float(OPERATIONS[name](*operands))

    return evaluate_function


# The implementation of each operation on Python floats, which is much faster than NumPy's.
SCALAR_OPERATIONS: dict[str, Callable[..., float]] = {
    name: _make_total_function(name) for name in OPERATIONS if name == "divide" or hasattr(math, name)
} | {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "less": lambda a, b: float(a < b),
    "equal": lambda a, b: float(a == b),
    "select": lambda a, b, c: b if a else c,
    "floor": lambda a: a // 1.0 if math.isfinite(a) else a,
}


class UntraceableError(BaseException):
    """The function uses a construct that the graph cannot represent. The message gives the cause and a fix.

    This is no `Exception`, so that an ``except Exception`` in the traced function cannot suppress it.
    """


class Graph:
    """The nodes of a set of related expressions."""

    def __init__(self) -> None:
        self.nodes: dict[object, Node] = {}
        # During a trace, this selects the branch of each conditional.
        self.decide_branch: Callable[[Node], bool] | None = None

    def create_symbols(self, *shape: int) -> Values:
        symbols = np.empty(shape, object)
        for index in np.ndindex(shape):
            symbols[index] = self.nodes[len(self.nodes)] = Node(self, "symbol", ())
        return symbols

    def intern_node(self, operation: str, a: Value, b: Value = None, c: Value = None) -> Node:
        """Return the unique node that applies `operation` to the operands that are not None."""
        key = (
            operation,
            a.key if type(a) is Node else a,
            b.key if type(b) is Node else b,
            c.key if type(c) is Node else c,
        )
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) > MAX_NODE_COUNT:
                raise DesignError(f"the model requires more than {MAX_NODE_COUNT} operations; simplify it")
            operands = (a,) if b is None else (a, b) if c is None else (a, b, c)
            node = self.nodes[key] = Node(self, operation, operands)
        return node


def _make_operator(function: Callable[[Value, Value], Value]) -> Callable[[Node, Value], Value]:
    def apply_operator(self: Node, other: Value) -> Value:
        if type(other) is Node or type(other) is float:
            return function(self, other)
        if isinstance(other, list | tuple):
            return map_elementwise(apply_operator, self, other)
        if isinstance(other, np.ndarray | str | None):
            return NotImplemented
        return function(self, float(other))

    return apply_operator


def _is_negative(value: Value) -> bool:
    return type(value) is Node and value.operation == "negative"


# The arithmetic below moves each negation outwards until a sum or a constant absorbs it. This is exact, and
# lets terms that differ only in sign share one node. Each operand is a Node or a float.
def _add(a: Value, b: Value) -> Value:
    if type(a) is not Node:
        return _add(b, a) if type(b) is Node else a + b
    if type(b) is not Node:
        if b == 0:
            return a
    elif b.operation == "negative":
        return _subtract(a, b.operands[0])
    elif a.node_id > b.node_id and a.operation != "negative":
        a, b = b, a
    return _subtract(b, a.operands[0]) if a.operation == "negative" else a.graph.intern_node("add", a, b)


def _subtract(a: Value, b: Value) -> Value:
    if type(b) is not Node:
        return _add(a, -b)
    if b.operation == "negative":
        return _add(a, b.operands[0])
    if type(a) is not Node:
        return _negate(b) if a == 0 else b.graph.intern_node("subtract", a, b)
    if a.operation == "negative":
        return _negate(_add(a.operands[0], b))
    if a.node_id > b.node_id:
        return _negate(a.graph.intern_node("subtract", b, a))
    return 0.0 if a is b else a.graph.intern_node("subtract", a, b)


def _multiply(a: Value, b: Value) -> Value:
    if type(a) is not Node:
        return _multiply(b, a) if type(b) is Node else a * b
    if type(b) is not Node:
        if a.operation == "negative":
            a, b = a.operands[0], -b
        if b < 0:
            return _negate(_multiply(a, -b))
        return 0.0 if b == 0 else a if b == 1 else a.graph.intern_node("multiply", a, b)
    if a.operation == "negative":
        return _negate(_multiply(a.operands[0], b))
    if b.operation == "negative":
        return _negate(_multiply(a, b.operands[0]))
    return a.graph.intern_node("multiply", *((a, b) if a.node_id < b.node_id else (b, a)))


def _divide(a: Value, b: Value) -> Value:
    if _is_negative(a):
        return _negate(_divide(a.operands[0], b))
    if _is_negative(b):
        return _negate(_divide(a, b.operands[0]))
    if type(b) is Node:
        return 0.0 if is_number(a, 0) else b.graph.intern_node("divide", a, b)
    if type(a) is not Node:
        return SCALAR_OPERATIONS["divide"](a, b)
    if abs(math.frexp(b)[0]) == 0.5:  # The reciprocal of a power of two is exact.
        return _multiply(a, 1 / b)
    return a.graph.intern_node("divide", a, b)


def _negate(a: Value) -> Value:
    if type(a) is not Node:
        return -a
    return a.operands[0] if a.operation == "negative" else a.graph.intern_node("negative", a)


ARITHMETIC: dict[str, Callable[..., Value]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "negative": _negate,
}


class Node:
    """A scalar expression that depends on symbols. A comparison evaluates to 1 or 0."""

    __slots__ = ("graph", "key", "node_id", "operands", "operation")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, operation: str, operands: tuple[Value, ...]) -> None:
        self.graph = graph
        self.operation = operation
        self.operands = operands
        # This exceeds the operands' identifiers, so sorting by it gives a topological order.
        self.node_id = len(graph.nodes)
        self.key = (self.node_id,)  # Unlike an int, this never equals a constant operand.

    __add__ = __radd__ = _make_operator(_add)
    __mul__ = __rmul__ = __and__ = __rand__ = _make_operator(_multiply)
    __or__ = __ror__ = _make_operator(lambda a, b: select(a, 1.0, b))
    __sub__ = _make_operator(_subtract)
    __rsub__ = _make_operator(lambda a, b: _subtract(b, a))
    __truediv__ = _make_operator(_divide)
    __rtruediv__ = _make_operator(lambda a, b: _divide(b, a))
    __floordiv__ = _make_operator(lambda a, b: apply_operation("floor", a / b))
    __mod__ = _make_operator(lambda a, b: a - b * apply_operation("floor", a / b))
    __pow__ = _make_operator(lambda a, b: apply_operation("pow", a, b))
    __rpow__ = _make_operator(lambda a, b: apply_operation("pow", b, a))
    __lt__ = _make_operator(lambda a, b: less(a, b))
    __gt__ = _make_operator(lambda a, b: less(b, a))
    __le__ = _make_operator(lambda a, b: logical_not(less(b, a)))
    __ge__ = _make_operator(lambda a, b: logical_not(less(a, b)))
    __eq__ = _make_operator(lambda a, b: apply_operation("equal", a, b))
    __ne__ = _make_operator(lambda a, b: logical_not(apply_operation("equal", a, b)))
    __neg__ = _negate

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Value:
        return apply_operation("fabs", self)

    def __invert__(self) -> Value:
        return logical_not(self)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")

    def __round__(self, digits: int = 0) -> Value:
        return round_half_even(self * 10.0**digits) / 10.0**digits

    def __deepcopy__(self, memo: object = None) -> Node:
        return self

    item = __pos__


def is_number(value: Value, number: float) -> bool:
    return type(value) is not Node and value == number


def apply_operation(operation: str, *arguments: Value) -> Value:
    """Apply `operation` to nodes and numbers, with constant folding and algebraic simplification."""
    operands = [value if type(value) is Node else float(value) for value in arguments]
    if operation in ARITHMETIC:
        return ARITHMETIC[operation](*operands)
    nodes = [value for value in operands if type(value) is Node]
    if not nodes:
        return SCALAR_OPERATIONS[operation](*operands)
    if operation == "equal" and (operands[0] is not nodes[0] or nodes[0].node_id > nodes[-1].node_id):
        operands.reverse()  # Order the operands canonically, with a constant last.
    simplified = _simplify_operation(operation, *operands)
    return nodes[0].graph.intern_node(operation, *operands) if simplified is None else simplified


def get_negated_condition(condition: Value) -> Node | None:
    """Return c if `condition` is ``logical_not(c)``, and otherwise None."""
    is_negation = (
        type(condition) is Node and condition.operation == "equal" and is_number(condition.operands[1], 0)
    )
    return condition.operands[0] if is_negation else None


def _simplify_operation(operation: str, a: Value, b: Value = None, c: Value = None) -> Value | None:
    if operation == "select":
        if type(a) is not Node:
            return b if a else c
        if b is c or (type(c) is not Node and is_number(b, c)):
            return b
        if (condition := get_negated_condition(a)) is not None:
            return select(condition, c, b)
    elif operation == "equal" and is_number(b, 0):
        condition = get_negated_condition(a)
        if condition is not None and condition.operation in ("less", "equal"):
            return condition
    elif operation in ("fabs", "cos", "cosh") and _is_negative(a):
        # For fabs this also flips the one-sided derivative at 0, so it is left as it is.
        return None if operation == "fabs" else apply_operation(operation, a.operands[0])
    elif operation == "less" and (is_number(a, math.inf) or is_number(b, -math.inf)):
        return 0.0
    elif operation == "pow" and type(b) is not Node and b in (-2, -1, 0, 1, 2, 3, 4, 0.5):
        if b == 0.5:
            return apply_operation("sqrt", a)
        product = math.prod([a] * int(abs(b)), start=1.0)
        return 1 / product if b < 0 else product
    return None


def divide(a: Value, b: Value) -> Value:
    """Unlike ``a / b``, this never raises `ZeroDivisionError` for two numbers."""
    return apply_operation("divide", a, b)


def less(a: Value, b: Value) -> Value:
    return apply_operation("less", a, b)


def logical_not(a: Value) -> Value:
    return apply_operation("equal", a, 0.0)


def select(condition: Value, if_true: Value, if_false: Value) -> Value:
    return apply_operation("select", condition, if_true, if_false)


def maximum(a: Value, b: Value) -> Value:
    """Return the maximum. A tie takes the derivative of the first non-constant operand.

    The derivative of `clip` at a bound is therefore that of its argument.
    """
    if type(a) is not Node:
        a, b = b, a
    return select(less(a, b), b, a)


def minimum(a: Value, b: Value) -> Value:
    if type(a) is not Node:
        a, b = b, a
    return select(less(b, a), b, a)


def clip(a: Value, lower: Value, upper: Value) -> Value:
    return minimum(maximum(a, lower), upper)


def round_half_even(a: Value) -> Value:
    """Round to the nearest integer, with ties to even as in NumPy."""
    rounded_up = apply_operation("floor", a + 0.5)
    is_tie = apply_operation("equal", rounded_up - a, 0.5)
    return select(is_tie, 2 * apply_operation("floor", rounded_up / 2), rounded_up)


def map_elementwise(function: Callable[..., Value], *arguments: Value) -> Any:
    """Apply the scalar `function` elementwise, with NumPy's broadcasting."""
    return np.frompyfunc(function, len(arguments), 1)(*[np.asarray(value, object) for value in arguments])


def make_vector(*parts: Value) -> Values:
    """Flatten and concatenate scalars, arrays and lists into one object vector."""
    return np.concatenate([np.zeros(0, object), *[np.asarray(part, object).ravel() for part in parts]])


def list_ancestors(outputs: Iterable[Value]) -> list[Node]:
    """Return the nodes on which `outputs` depend, in topological order."""
    visited: dict[int, Node] = {}
    queue = list(outputs)
    for node in queue:
        if type(node) is Node and node.node_id not in visited:
            visited[node.node_id] = node
            queue += node.operands
    return [visited[node_id] for node_id in sorted(visited)]
