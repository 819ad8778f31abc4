"""Run a user's function on symbols, once per execution path, and verify the resulting expressions."""

import dis
import linecache
import math
import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DesignError
from ..type_aliases import Array
from .graph import Graph, Node, UntraceableError, Value, Values, make_vector, map_elementwise, select
from .overloads import get_expressions, wrap_arrays
from .program import TracedProgram
from .program_builder import compile_expressions
from .rebinding import LIBRARIES, Rebinder
from .verification import list_conditions, verify_expressions

type ModelFunction = Callable[[Any, Any, Any, Any], Any]  # The arguments are t, x, u and params.

MAX_PATH_COUNT = 1024
MAX_BRANCH_DEPTH = 64  # The maximum number of branch decisions on one execution path.
TRACE_TOLERANCE = 1e-7  # The allowed error of a trace, relative to the largest magnitude of each result.


def trace_function(
    function: ModelFunction,
    t: Node,
    x: Values,
    u: Values,
    params: Mapping[str, Any],
    size: int,
    *,
    max_path_count: int = MAX_PATH_COUNT,
) -> Values:
    """Return the `size` results of `function` as expressions.

    Any entry of x, u and params may be symbolic.
    """
    graph, path_count = t.graph, 0

    def trace_paths(prefix: list[bool]) -> Values:
        """Return the results on all paths whose first branch outcomes are `prefix`."""
        nonlocal path_count
        path_count += 1
        taken: dict[int, tuple[Node, bool]] = {}

        def decide_branch(condition: Node) -> bool:
            if condition.node_id not in taken:
                if path_count > max_path_count or len(taken) > MAX_BRANCH_DEPTH:
                    raise UntraceableError(
                        "it has too many branches, or a loop whose condition depends on a signal; use "
                        "numpy.where, numpy.clip and loops of a fixed length"
                    )
                taken[condition.node_id] = condition, prefix[len(taken)] if len(taken) < len(prefix) else True
            return taken[condition.node_id][1]

        graph.decide_branch = decide_branch
        try:
            rebind = Rebinder()
            result = _flatten_result(
                get_expressions(
                    rebind(function)(
                        rebind(t), wrap_arrays(x.copy()), wrap_arrays(u.copy()), rebind(dict(params))
                    )
                )
            )
        except (Exception, UntraceableError) as error:
            if not (taken and _is_domain_error(error)):
                raise DesignError(_format_trace_error(error)) from error
            result = make_vector([math.nan] * size)
        finally:
            graph.decide_branch = None
        if len(result) != size:
            raise DesignError(f"the model returns {len(result)} values on one of its branches, not {size}")
        decisions = list(taken.values())
        for depth in reversed(range(len(prefix), len(decisions))):
            false_result = trace_paths([*[outcome for _, outcome in decisions[:depth]], False])
            result = map_elementwise(select, decisions[depth][0], result, false_result)
        return result

    with np.errstate(all="ignore"):
        return trace_paths([])


def trace_program(
    function: ModelFunction,
    state_count: int,
    input_count: int,
    params: Mapping[str, Any],
    size: int,
    near: Array,
    *,
    max_path_count: int = MAX_PATH_COUNT,
) -> TracedProgram:
    """Return `function` as a program on ``[t; x; u]``, verified around the point `near`.

    If the function cannot be traced, raise a `DesignError` that gives the source line and a fix.
    """
    symbols = Graph().create_symbols(1 + state_count + input_count)
    t, x, u = symbols[0], symbols[1 : 1 + state_count], symbols[1 + state_count :]
    expressions = trace_function(function, t, x, u, params, size, max_path_count=max_path_count)

    def evaluate_function(z: Array) -> Array:
        return flatten_numbers(function(z[0], z[1 : 1 + state_count], z[1 + state_count :], params))

    verify_expressions(symbols, expressions, evaluate_function, near, list_conditions(t.graph))
    return compile_expressions(symbols, expressions)


def sample_points_around(point: Array) -> list[Array]:
    """Return `point` and seeded random points at increasing distances from it."""
    generator = np.random.default_rng(0)
    scale = np.where(point == 0, 1, abs(point))
    distances = (0, 1e-3, 0.03, 0.03, 0.3, 0.3, 1, 3)
    return [point + size * scale * generator.uniform(-1, 1, len(point)) for size in distances]


def verify_trace(program: TracedProgram, function: Callable[[Array], Any], points: Iterable[Array]) -> None:
    """Raise `DesignError` unless `program` equals `function` at all `points` where the function is finite.

    This is the fast check of a simulation's own points; `verify_expressions` also searches for branches.
    """
    pairs = []
    for point in points:
        try:
            with np.errstate(all="ignore"):
                expected = flatten_numbers(function(point.copy()))
        except Exception:  # The point is outside the model's domain.
            continue
        pairs.append((program(point), expected))
    if not pairs:
        return
    actual, expected = np.array(pairs).swapaxes(0, 1)
    is_finite = np.isfinite(expected)
    expected = np.where(is_finite, expected, 0)
    scale = np.maximum(np.maximum.accumulate(abs(expected)), 1e-6 * abs(expected[:4]).max(axis=0))
    if not (abs(actual - expected) <= TRACE_TOLERANCE * scale)[is_finite].all():
        raise DesignError(
            "the model cannot be traced: the trace and the function return different values. The function "
            "must depend only on t, x, u and params, keep no state between calls, and compute in double "
            "precision"
        )


def flatten_numbers(result: object) -> Array:
    if isinstance(result, np.ndarray) and result.dtype == float:
        return result.flatten()
    return _flatten_result(result).astype(float)


def _flatten_result(result: Value) -> Values:
    if isinstance(result, list | tuple):
        return make_vector(*map(_flatten_result, result))
    return make_vector([entry if type(entry) is Node else float(entry) for entry in make_vector(result)])


def _is_user_frame(frame: Any) -> bool:
    package = frame.f_globals.get("__name__") or ""
    return package.partition(".")[0] not in LIBRARIES and not package.startswith(__package__)


def _is_domain_error(error: BaseException) -> bool:
    """Return whether the model itself is undefined on this path, as after ``if level < 0: raise``."""
    innermost: Any = error.__traceback__
    while innermost.tb_next:
        innermost = innermost.tb_next
    raised = dis.opname[innermost.tb_frame.f_code.co_code[innermost.tb_lasti]] == "RAISE_VARARGS"
    return _is_user_frame(innermost.tb_frame) and (
        raised or isinstance(error, UnboundLocalError | ZeroDivisionError)
    )


def _format_trace_error(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, UntraceableError):
        cause = cause.__cause__ or cause.__context__
    reason = str(cause or "") or (
        f"it uses an operation that requires numeric values ({type(error).__name__}); write that line with "
        "arithmetic, elementary functions of numpy or math, numpy.interp and numpy.linalg.solve"
    )
    frames = [
        (frame, line) for frame, line in traceback.walk_tb(error.__traceback__) if _is_user_frame(frame)
    ]
    if not frames:
        return f"the model cannot be traced: {reason}"
    file, line = frames[-1][0].f_code.co_filename, frames[-1][1]
    text = linecache.getline(file, line).strip()
    quoted = f" (`{text:.80}`)" if text else ""
    return f"the model cannot be traced at line {line} of {Path(file).name}{quoted}: {reason}"
