"""Compile expressions into a program with assignments, conditionals and bounded loops."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress

import numpy as np

from .graph import Graph, Node, Value, list_ancestors, make_vector
from .program import OPCODES, TracedProgram

# While a program is built, a slot is the integer SLOT_KIND_COUNT * index + kind. The kinds are in memory
# order.
SLOT_KIND_COUNT = 4
INPUT, CONSTANT, VARIABLE, SCRATCH = range(SLOT_KIND_COUNT)
OPCODE_BY_NAME = {name: opcode for opcode, name in enumerate(OPCODES)}
COPY, WHEN, AGAIN = (OPCODE_BY_NAME[name] for name in ("copy", "when", "again"))


@dataclass
class LoopCondition:
    """The continuation condition of a loop under construction."""

    should_continue: Value = 1.0  # This is evaluated after each iteration; 0 ends the loop early.


class ProgramBuilder:
    """A builder of programs whose variables are symbols.

    An expression is evaluated at its assignment, with the variables' current values. Common subexpressions
    are shared within one assignment only; use `store_values` for those that several assignments need. A
    symbol that is read before it is assigned is appended to `inputs`.
    """

    def __init__(self, graph: Graph, inputs: Value = ()) -> None:
        self.graph = graph
        self.inputs = list(make_vector(inputs))
        self._slot_counts = [0] * SLOT_KIND_COUNT
        self._slots = {symbol.node_id: self._allocate_slot(INPUT) for symbol in self.inputs}
        self._constants: dict[float, int] = {}
        # Each row is an opcode, its target slot and its operand slots.
        self._rows: list[list[int]] = []
        self._jump_targets: dict[int, int] = {}  # By the index of the jumping row.

    def store_values(self, *values: Value) -> list[Value]:
        """Assign each array of `values` to new variables, and return those variables."""
        variables = [self.graph.create_symbols(*np.shape(value)) for value in values]
        self.assign_values(*zip(variables, values, strict=True))
        return [variable if variable.ndim else variable.item() for variable in variables]

    def assign_values(self, *pairs: tuple[Value, Value]) -> None:
        """Assign new values to variables simultaneously. Each pair is ``(variables, values)``."""
        targets = make_vector(*[variables for variables, _ in pairs])
        values = make_vector(*[np.broadcast_to(np.asarray(new, object), np.shape(old)) for old, new in pairs])
        changes = [(old, new) for old, new in zip(targets, values, strict=True) if old is not new]
        for target, _ in changes:
            if target.node_id not in self._slots:
                self._slots[target.node_id] = self._allocate_slot(VARIABLE)
            assert self._slots[target.node_id] % SLOT_KIND_COUNT == VARIABLE
        target_slots = [self._slots[target.node_id] for target, _ in changes]
        sources = self._emit_expressions([new for _, new in changes], target_slots)
        self._rows += [
            [COPY, target, source]
            for target, source in zip(target_slots, sources, strict=True)
            if target != source
        ]

    @contextmanager
    def emit_if(self, condition: Value) -> Iterator[None]:
        """Execute the enclosed block only if `condition` is nonzero."""
        (slot,) = self._emit_expressions(make_vector(condition))
        first_row = len(self._rows)
        self._rows.append([WHEN, slot, slot])
        yield
        self._jump_targets[first_row] = len(self._rows)

    @contextmanager
    def emit_loop(self, max_iterations: int) -> Iterator[LoopCondition]:
        """Execute the enclosed block at least once and at most `max_iterations` times."""
        (counter,), loop = self.store_values(float(max_iterations)), LoopCondition()
        first_row = len(self._rows)
        yield loop
        slots = self._emit_expressions(make_vector(counter, loop.should_continue))
        self._jump_targets[len(self._rows)] = first_row
        self._rows.append([AGAIN, *slots])

    def build_program(self, *results: Value) -> TracedProgram:
        result_slots = self._emit_expressions(make_vector(*results))
        is_live = self._find_live_rows(result_slots)
        offsets = np.cumsum([0, *self._slot_counts])

        def compute_addresses(slots: object) -> np.ndarray:
            indices, kinds = np.divmod(np.array(slots, np.int32), SLOT_KIND_COUNT)
            return (offsets[kinds] + indices).astype(np.int32)

        padded_rows = [(*row, 0, 0)[:5] for row in compress(self._rows, is_live)]
        code = np.array(padded_rows, np.int32).reshape(-1, 5)
        code[:, 1:] = compute_addresses(code[:, 1:])
        new_row_indices = np.cumsum([0, *is_live])
        for row_index, target_index in self._jump_targets.items():
            code[new_row_indices[row_index], 4] = new_row_indices[target_index]
        constants = np.array(list(self._constants), float)
        return TracedProgram(
            self._slot_counts[INPUT], constants, code, compute_addresses(result_slots), int(offsets[-1])
        )

    def _find_live_rows(self, result_slots: list[int]) -> list[bool]:
        """Return whether the results depend on each row.

        A variable that is read at all is live everywhere.
        """
        variables: set[int] = set()
        while True:
            live_slots, is_live = variables | set(result_slots), []
            for row in reversed(self._rows):
                opcode, target = row[0], row[1]
                is_live.append(opcode >= WHEN or target in live_slots)
                if is_live[-1]:
                    if opcode == AGAIN:
                        live_slots.add(target)
                    elif target % SLOT_KIND_COUNT == SCRATCH:
                        live_slots.discard(target)
                    live_slots.update(row[2:])
            live_variables = {slot for slot in live_slots if slot % SLOT_KIND_COUNT == VARIABLE}
            if live_variables == variables:
                return is_live[::-1]
            variables = live_variables

    def _allocate_slot(self, kind: int) -> int:
        self._slot_counts[kind] += 1
        return SLOT_KIND_COUNT * (self._slot_counts[kind] - 1) + kind

    def _get_constant_slot(self, value: float) -> int:
        value = float(value) + 0.0 if value == value else math.nan  # One key for both zeros, and one for NaN.
        if value not in self._constants:
            self._constants[value] = self._allocate_slot(CONSTANT)
        return self._constants[value]

    def _emit_expressions(self, values: Iterable[Value], target_slots: Sequence[int] = ()) -> list[int]:
        """Emit the rows that compute `values`, and return slots that writing `target_slots` preserves.

        A scratch slot is reused after its last use. A value goes directly to its target if nothing reads
        that.
        """
        values = list(values)
        nodes, slots = [], {}
        for node in list_ancestors(values):
            if node.operation != "symbol":
                nodes.append(node)
                continue
            if node.node_id not in self._slots:
                self.inputs.append(node)
                self._slots[node.node_id] = self._allocate_slot(INPUT)
            slots[node.node_id] = self._slots[node.node_id]
        read_slots = set(slots.values())
        direct_targets = {
            value.node_id: slot
            for value, slot in zip(values, target_slots, strict=False)
            if type(value) is Node and slot not in read_slots
        }
        last_users = {
            operand.node_id: node for node in nodes for operand in node.operands if type(operand) is Node
        }
        for node_id in [*slots, *(value.node_id for value in values if type(value) is Node)]:
            last_users.pop(node_id, None)
        free_slots = [
            SLOT_KIND_COUNT * index + SCRATCH for index in reversed(range(self._slot_counts[SCRATCH]))
        ]

        for node in nodes:
            row = [OPCODE_BY_NAME[node.operation], 0]
            for operand in node.operands:
                if type(operand) is not Node:
                    row.append(self._get_constant_slot(operand))
                    continue
                row.append(slots[operand.node_id])
                if last_users.get(operand.node_id) is node:
                    del last_users[operand.node_id]
                    free_slots.append(row[-1])
            if node.node_id in direct_targets:
                row[1] = direct_targets[node.node_id]
            else:
                row[1] = free_slots.pop() if free_slots else self._allocate_slot(SCRATCH)
            slots[node.node_id] = row[1]
            self._rows.append(row)

        overwritten_slots = read_slots.intersection(target_slots)
        for value in values:
            if type(value) is Node and slots[value.node_id] in overwritten_slots:
                saved_slot = free_slots.pop() if free_slots else self._allocate_slot(SCRATCH)
                self._rows.append([COPY, saved_slot, slots[value.node_id]])
                slots[value.node_id] = saved_slot
        return [
            slots[value.node_id] if type(value) is Node else self._get_constant_slot(value)
            for value in values
        ]


def compile_expressions(inputs: Value, *results: Value) -> TracedProgram:
    """Return the straight-line program from the symbols `inputs` to `results`."""
    symbols = make_vector(inputs)
    return ProgramBuilder(symbols[0].graph, symbols).build_program(*results)
