"""Operations that are applied in order to one vector, the memory, at each step of a run."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..law.box_saturation import is_unbounded
from ..law.element import Element
from ..law.law import MAX_DENSE_SIGNAL_COUNT
from ..type_aliases import Array
from . import extension_loader

INITIAL_BATCH_STEPS = 32
BATCH_SECONDS = 0.02  # Ctrl-C is handled between batches, so each batch is sized to take this long.
SLOW_RUN_WARNING_SECONDS = 2.0  # After this long in Python, a warning says why the engine is missing.

type SignalBindings = Sequence[tuple[int, Array]]  # Memory offsets, and arrays with one column per step.
type Action = Callable[[], object]
_python_seconds = 0.0


class Operation:
    """``memory[offset:] = element(rows @ memory)``. `rows` may be narrower than the memory."""

    def __init__(self, rows: Array, offset: int, element: Element | None = None) -> None:
        self.offset = offset
        self.element = None if element is None or is_unbounded(element) else element
        self.native = extension_loader.compile_operation(rows, offset, self.element)
        if self.native is None:
            self._column_count = rows.shape[1]
            self._matrix = sparse.csr_array(rows) if self._column_count > MAX_DENSE_SIGNAL_COUNT else rows
            self._size = len(rows) if element is None else element.get_array_length("out", len(rows))

    def bind_memory(self, memory: Array) -> Action:
        """Return a function that applies this operation to `memory` in Python, if it is not compiled."""
        multiply, element, source = self._matrix.dot, self.element, memory[: self._column_count]
        out = memory[self.offset : self.offset + self._size]
        if element is None:
            return lambda: out.__setitem__(..., multiply(source))
        return lambda: element.apply(multiply(source), out)


class IntegrationOperation(Operation):
    """Integrate ``x' = element([t; x; v])``, for a polynomial v; native/integrate.c lists the rows.

    It is implemented only in C. Without the engine, a simulation calls the original model instead.
    """

    def __init__(self, rows: Array, offset: int, element: Element, state_count: int, term_count: int) -> None:
        self.native = extension_loader.compile_operation(rows, offset, element, state_count, term_count)


class Callback(NamedTuple):
    """A Python call ``function(memory)`` between operations, for example to evaluate a user's model."""

    function: Callable[[Array], object]
    native: None = None

    def bind_memory(self, memory: Array) -> Action:
        return partial(self.function, memory)


class OperationList:
    """A list of operations. Each runs at the steps whose index its period divides; by default, at all."""

    def __init__(self, operations: Sequence[Operation | Callback], periods: Sequence[int] = ()) -> None:
        self._operations, self._periods = operations, tuple(periods) or (1,) * len(operations)
        self._native = tuple(operation.native for operation in operations)

    def apply(self, memory: Array) -> bool:
        """Apply every operation once, and return whether the memory is finite."""
        if None not in self._native:
            return extension_loader.native.apply_operations(self._native, memory)
        with np.errstate(all="ignore"):
            for action, _ in self._build_actions(memory):
                action()
        return bool(np.isfinite(memory).all())

    def run(
        self, memory: Array, inputs: SignalBindings, records: SignalBindings, first: int, last: int
    ) -> int:
        """Run the steps in ``range(first, last)``, and return the index of the next step.

        A step reads its column of the inputs, applies the operations and writes its column of the records.
        The run ends early once the memory is no longer finite.
        """
        run_batch: Callable[[int, int], int]
        if None in self._native:
            run_batch = partial(self._run_in_python, self._build_actions(memory), memory, inputs, records)
        else:
            signals = tuple(inputs), tuple(records)
            run_batch = partial(
                extension_loader.native.run_steps, self._native, self._periods, memory, *signals
            )
        batch_steps = INITIAL_BATCH_STEPS
        while first < last:
            start_time, end = time.perf_counter(), min(first + batch_steps, last)
            first = run_batch(first, end)
            if first < end or not np.isfinite(memory).all():
                break
            batch_steps = math.ceil(
                batch_steps * BATCH_SECONDS / max(time.perf_counter() - start_time, BATCH_SECONDS / 100)
            )
        return first

    def _build_actions(self, memory: Array) -> list[tuple[Action, int]]:
        """Return the actions with their periods. Consecutive compiled operations merge into one action."""
        actions: list[tuple[Action, int]] = []
        pairs = zip(self._operations, self._periods, strict=True)
        for (is_python, period), group in groupby(pairs, lambda pair: (pair[0].native is None, pair[1])):
            operations = [operation for operation, _ in group]
            if is_python:
                actions += [(operation.bind_memory(memory), period) for operation in operations]
            else:
                native = tuple(operation.native for operation in operations)
                actions.append((partial(extension_loader.native.apply_operations, native, memory), period))
        return actions

    def _run_in_python(
        self,
        actions: list[tuple[Action, int]],
        memory: Array,
        inputs: SignalBindings,
        records: SignalBindings,
        first: int,
        last: int,
    ) -> int:
        global _python_seconds
        start_time = time.perf_counter()
        input_views, record_views = (
            [(memory[offset : offset + len(array)], array.T) for offset, array in signals if len(array)]
            for signals in (inputs, records)
        )
        # A user's function is never called with non-finite values.
        has_callbacks = any(isinstance(operation, Callback) for operation in self._operations)
        for step in range(first, last):
            for destination, columns in input_views:
                destination[...] = columns[step]
            for action, period in actions:
                if period == 1 or step % period == 0:
                    action()
            for destination, columns in record_views:
                columns[step] = destination
            if has_callbacks and not np.isfinite(memory).all():
                return step + 1
        python_operations = [
            operation
            for operation in self._operations
            if isinstance(operation, Operation) and not operation.native
        ]
        if python_operations and not has_callbacks:  # Otherwise the user's functions dominate the time.
            _python_seconds += time.perf_counter() - start_time
            if _python_seconds > SLOW_RUN_WARNING_SECONDS:
                extension_loader.warn_engine_unavailable()
        return last
