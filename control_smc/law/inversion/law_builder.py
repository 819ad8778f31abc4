"""Collect the states and stages of a law, with a symbol for each signal."""

from typing import NamedTuple

import numpy as np

from ...tracing.graph import Graph, Value, Values, make_vector
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .program_element import ProgramElement


class SymbolicStage(NamedTuple):
    element: ProgramElement
    inputs: Values
    outputs: Values


class LawBuilder:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.states: dict[str, Values] = {}
        # The signal that becomes each state's next value. A state without an entry is constant.
        self.next_states: dict[str, Values] = {}
        self.stages: dict[str, SymbolicStage] = {}

    def add_state(self, name: str, *shape: int) -> Value:
        """Add a state whose initial value is 0, and return its symbols."""
        self.states[name] = self.graph.create_symbols(*shape)
        return self.states[name] if shape else self.states[name].item()

    def add_stage(
        self, name: str, code: ProgramBuilder, *results: Value, **next_states: Value
    ) -> list[Value]:
        """Add a stage that computes `results` and `next_states`, and return the signals of `results`."""
        values = [*next_states.values(), *results]
        signals = [self.graph.create_symbols(*np.shape(value)) for value in values]
        element = ProgramElement.from_program(name, code.build_program(*values))
        self.stages[name] = SymbolicStage(element, make_vector(code.inputs), make_vector(*signals))
        self.next_states |= dict(zip(next_states, signals, strict=False))
        return [signal if signal.ndim else signal.item() for signal in signals[len(next_states) :]]


class SymbolLayout:
    """The index of each symbol in a law's signal vector."""

    def __init__(self, groups: dict[str, Value]) -> None:
        symbols = make_vector(*groups.values())
        self._indices = {symbol.node_id: index for index, symbol in enumerate(symbols)}
        offsets = np.cumsum([0, *map(np.size, groups.values())]).tolist()
        self.slices = {name: slice(*offsets[k : k + 2]) for k, name in enumerate(groups)}

    def select_rows(self, *symbols: Value) -> Array:
        """Return the matrix that selects `symbols` from the signal vector."""
        indices = [self._indices[symbol.node_id] for symbol in make_vector(*symbols)]
        rows = np.zeros((len(indices), len(self._indices)))
        rows[range(len(indices)), indices] = 1
        return rows
