"""A law as a pure function of its state and its inputs, which is how python-control calls a block."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..law.law import Law
from ..type_aliases import Array
from .law_operations import build_input_operations, build_output_rows, get_law_operations
from .memory_layout import MemoryLayout
from .program import Operation, OperationList

# An interconnection evaluates a block about seven times per sample, with a few distinct arguments.
CACHE_SIZE = 4


class SampleResult(NamedTuple):
    """The result of one sample. The arrays are shared with the cache, so callers must copy them."""

    next_state: Array
    u: Array
    is_finite: bool  # Whether every signal is finite, including the intermediate ones.


class LawFunction:
    """One sample of a law. Each evaluation has its own memory, so threads may share an instance."""

    def __init__(self, law: Law) -> None:
        self._law = law
        sizes = {"signals": law.update.shape[1], "e": len(law.origin), "u": law.input_count}
        self._layout = layout = MemoryLayout(sizes | {"next state": law.order, "sample count": 1})
        self._initial_memory = layout.allocate_memory()
        y, r = np.split(layout.select_signal("e"), [law.measurement_count])
        evaluate = [
            *build_input_operations(law, layout, y=y, r=r, missing=None),
            *get_law_operations(law).stages,
        ]
        update = [
            Operation(build_output_rows(law, layout), layout.get_offset("u")),
            Operation(law.to_recursion().transition, layout.get_offset("next state")),
        ]
        self._operations = OperationList([*evaluate, *update])
        self._startup_operations = OperationList([*evaluate, get_law_operations(law).startup_hold, *update])
        self._next_state_slice = slice(layout.get_offset("next state"), layout.slices["sample count"].stop)
        self._evaluate_cached = lru_cache(CACHE_SIZE)(self._evaluate_bytes)

    def evaluate(self, state: Array, e: Array) -> SampleResult:
        """Return the result of one sample. `state` is w, the queue and the sample count; `e` is [y; r]."""
        return self._evaluate_cached(np.asarray(state, float).tobytes(), np.asarray(e, float).tobytes())

    def _evaluate_bytes(self, state_bytes: bytes, input_bytes: bytes) -> SampleResult:
        law, slices, memory = self._law, self._layout.slices, self._initial_memory.copy()
        state, e = np.frombuffer(state_bytes), np.frombuffer(input_bytes)
        sample_count = float(state[-1])
        if sample_count > 0.5:
            memory[: law.order] = state[:-1]
        else:
            with np.errstate(all="ignore"):
                memory[: law.order] = law.compute_initial_signals(e)[: law.order]
        memory[slices["e"]] = e
        memory[slices["sample count"]] = min(sample_count + 1, law.max_sample_count)
        is_startup = sample_count < law.startup_samples - 0.5
        is_finite = (self._startup_operations if is_startup else self._operations).apply(memory)
        return SampleResult(memory[self._next_state_slice], memory[slices["u"]], is_finite)
