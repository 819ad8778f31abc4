"""A register program stored as arrays, which runs in Python and in C."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..type_aliases import Array
from .graph import OPERATIONS, SCALAR_OPERATIONS

OPCODES = (*OPERATIONS, "copy", "when", "again")
# The operations that are functions of math.h.
MATH_FUNCTIONS = OPCODES[OPCODES.index("fabs") : OPCODES.index("copy")]

C_FORMS = {
    **{name: f"${name}({{a}})" for name in MATH_FUNCTIONS},
    "add": "{a} + {b}",
    "subtract": "{a} - {b}",
    "multiply": "{a} * {b}",
    "divide": "{a} / {b}",
    "negative": "-{a}",
    "less": "{a} < {b} ? 1 : 0",
    "equal": "{a} == {b} ? 1 : 0",
    "select": "{a} != 0 ? {b} : {c}",
    "pow": "$pow({a}, {b})",
    "atan2": "$atan2({a}, {b})",
    "copy": "{a}",
}
PYTHON_FORMS = {name: form.replace("$", "") for name, form in C_FORMS.items()} | {
    "divide": "{a} / {b} if {b} else divide({a}, {b})",
    "less": "1.0 if {a} < {b} else 0.0",
    "equal": "1.0 if {a} == {b} else 0.0",
    "select": "{b} if {a} else {c}",
}


@dataclass(frozen=True, eq=False)
class TracedProgram:
    """A function from `input_count` numbers to ``len(results)`` numbers.

    Its memory has `slot_count` slots: the inputs, the constants, and uninitialised scratch slots. A row of
    `code` is ``[operation, target, a, b, c]``, where the operation is an index into `OPCODES` and the other
    entries are slots. In the two jump instructions, which only controllers use, c is a row index:

    ===== ================================================================================
    when  Jump to row c if a is 0.
    again Decrement the target, and jump back to row c if it is positive and a is not 0.
    ===== ================================================================================

    As in C, an argument outside a function's domain results in NaN or infinity, never in an exception.
    """

    input_count: int
    constants: Array
    code: np.ndarray
    results: np.ndarray  # The slot of each result.
    slot_count: int

    def __call__(self, argument: Any) -> Array:
        return np.array(self._function(*np.asarray(argument, float).tolist()))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def iterate_statements(self) -> Iterator[tuple[str, int, int, int, int]]:
        """Yield the named rows, with "do" at the start of each loop and "end" after each "when" block."""
        rows = [(OPCODES[operation], target, a, b, c) for operation, target, a, b, c in self.code.tolist()]
        loop_starts = {c for name, *_, c in rows if name == "again"}
        block_ends = []
        for row_index, row in enumerate(rows):
            if row_index in loop_starts:
                yield "do", 0, 0, 0, 0
            yield row
            if row[0] == "when":
                block_ends.append(row[4])
            while block_ends and block_ends[-1] == row_index + 1:
                yield "end", 0, 0, 0, block_ends.pop()

    def count_operations(self) -> int:
        """Return a bound on the operations of one run: every branch is taken, and every loop runs in full."""
        operations, targets, sources, _, jump_rows = self.code.T
        is_copy = operations == OPCODES.index("copy")
        counts = np.where(is_copy, 0, 1)
        loop_ends = np.flatnonzero(operations == OPCODES.index("again"))
        counts[loop_ends] = 3  # One decrement and two comparisons.
        for end in loop_ends:
            first = jump_rows[end]
            # The last copy into the counter before the loop loads the iteration limit, which is a constant.
            initializer = np.flatnonzero(is_copy[:first] & (targets[:first] == targets[end]))[-1]
            counts[first : end + 1] *= int(self.constants[sources[initializer] - self.input_count])
        return int(counts.sum())

    def _list_slot_names(self, format_constant: Callable[[float], str]) -> list[str]:
        names = [f"v{slot}" for slot in range(self.slot_count)]
        names[self.input_count : self.input_count + len(self.constants)] = [
            f"({format_constant(value)})" if value < 0 else format_constant(value)
            for value in self.constants.tolist()
        ]
        return names

    @cached_property
    def _function(self) -> Callable[..., list[float]]:
        names, depth = self._list_slot_names(repr), 1
        lines = [f"def run({', '.join(names[: self.input_count])}):"]
        for operation, target, a, b, c in self.iterate_statements():
            indent = " " * depth
            if operation in ("do", "when"):
                lines.append(indent + ("while True:" if operation == "do" else f"if {names[a]}:"))
                depth += 1
            elif operation == "again":
                lines.append(f"{indent}{names[target]} -= 1")
                lines.append(f"{indent}if not ({names[target]} > 0 and {names[a]}): break")
                depth -= 1
            elif operation == "end":
                lines.append(indent + "pass")
                depth -= 1
            else:
                value = PYTHON_FORMS[operation].format(a=names[a], b=names[b], c=names[c])
                lines.append(f"{indent}{names[target]} = {value}")
        lines.append(f" return [{', '.join(names[slot] for slot in self.results)}]")
        scope: dict[str, Any] = SCALAR_OPERATIONS | {"inf": math.inf, "nan": math.nan}
        exec("\n".join(lines), scope)
        return scope["run"]

    def generate_c_source(self, format_constant: Callable[[float], str]) -> str:
        """Return C statements that compute the array ``out`` from the array ``a``."""
        names, depth = self._list_slot_names(format_constant), 1
        names[: self.input_count] = [f"a[{slot}]" for slot in range(self.input_count)]
        scratch = [names[slot] for slot in np.unique(self.code[self.code[:, 0] != OPCODES.index("when"), 1])]
        lines = [
            f"    $real {', '.join(f'{name} = 0' for name in scratch[offset : offset + 8])};"
            for offset in range(0, len(scratch), 8)
        ]
        for operation, target, a, b, c in self.iterate_statements():
            depth -= operation in ("again", "end")
            if operation == "do":
                text = "do {"
            elif operation == "when":
                text = f"if ({names[a]} != 0) {{"
            elif operation == "again":
                text = f"}} while (--{names[target]} > 0 && {names[a]} != 0);"
            elif operation == "end":
                text = "}"
            else:
                text = f"{names[target]} = {C_FORMS[operation].format(a=names[a], b=names[b], c=names[c])};"
            lines.append("    " * depth + text)
            depth += operation in ("do", "when")
        lines += [f"    out[{index}] = {names[slot]};" for index, slot in enumerate(self.results)]
        return "\n".join(lines)
