"""A plant behind a zero-order hold, as engine operations that advance it by one step of the grid.

The operations read "x" and "u" from the memory, and write "y" and "next x". All values are absolute, except
that the state is relative to ``x_origin``.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Set

import numpy as np

from ..engine.memory_layout import MemoryLayout
from ..engine.program import Callback, Operation
from ..numerics.ode import OdeIntegrator, SolverFailure, StateDerivative
from ..plant.model import LinearModel, NonlinearModel
from ..type_aliases import Array
from .quadrature import DisturbanceQuadrature, PolynomialSegment
from .scenario import Scenario
from .simulation_record import OVERFLOW_THRESHOLD

type Operations = list[Operation | Callback]


class PlantOperations(ABC):
    """Builds the operations that evaluate a plant's output and advance its state."""

    x_origin: Array  # The state in the memory is relative to this.
    # The signals that the operations read, keyed by their names in the memory.
    inputs: dict[str, Array]
    sizes: Mapping[str, int] = {}  # The sizes of additional memory blocks.
    # The indices of the steps that need `build_nonsmooth_update`.
    nonsmooth_steps: Set[int] = frozenset()
    failure: SolverFailure | None = None

    @abstractmethod
    def build_output(self, layout: MemoryLayout) -> Operations: ...

    @abstractmethod
    def build_update(self, layout: MemoryLayout) -> Operations: ...

    def build_nonsmooth_update(self, layout: MemoryLayout) -> Operations:
        """Return the operations for a step that contains a discontinuity of the disturbance."""
        return self.build_update(layout)


class LinearPlantOperations(PlantOperations):
    """A linear plant, discretised exactly at the step of the grid."""

    def __init__(self, plant: LinearModel, scenario: Scenario) -> None:
        self._plant = plant
        self._step_matrices = plant.discretise_matrices(scenario.grid.step)
        self.x_origin = plant.origin.x
        self._forcing_matrix, forcing = scenario.compute_forcing(plant, self._step_matrices[1])
        self.inputs = {"forcing": forcing}
        if plant.F.any() and (direct_disturbance := scenario.get_input_disturbance()) is not None:
            self.inputs["direct"] = direct_disturbance

    def build_output(self, layout: MemoryLayout) -> Operations:
        plant, (_, u0, y0) = self._plant, self._plant.origin
        y = (
            layout.multiply_signal("x", plant.C)
            + layout.multiply_signal("u", plant.D)
            + layout.build_constant_rows(y0 - plant.D @ u0)
        )
        if "direct" in self.inputs:
            y += layout.multiply_signal("direct", plant.F)
        return [Operation(y, layout.get_offset("y"))]

    def build_update(self, layout: MemoryLayout) -> Operations:
        Phi, Gamma = self._step_matrices
        x = (
            layout.multiply_signal("x", Phi)
            + layout.multiply_signal("u - u0", Gamma)
            + layout.multiply_signal("forcing", self._forcing_matrix)
        )
        return [Operation(x, layout.get_offset("next x"))]


class NonlinearPlantOperations(PlantOperations):
    """A nonlinear plant, simulated by calling the user's functions. On failure the next state is NaN."""

    def __init__(self, plant: NonlinearModel, scenario: Scenario) -> None:
        self._plant, self._scenario = plant, scenario
        self._time = scenario.grid.time
        self._solver = OdeIntegrator(len(plant.state_labels))
        self._direct_disturbance = (
            scenario.get_input_disturbance() if plant.disturbance_labels or plant.feedthrough.any() else None
        )
        # In this case the plant's input vector v equals u.
        self._all_inputs_actuated = plant.actuators == list(range(len(plant.operating_input)))
        self.x_origin = np.zeros(len(plant.state_labels))
        self.inputs = {"index": np.arange(len(self._time), dtype=float)[None]}

    def build_output(self, layout: MemoryLayout) -> Operations:
        x = layout.slices["x"]
        u = layout.slices["u"]
        y = layout.slices["y"]
        index = layout.get_offset("index")

        def write_output(memory: Array) -> None:
            memory[y] = self._evaluate_output(int(memory[index]), memory[x].copy(), memory[u])

        return [Callback(write_output)]

    def build_update(self, layout: MemoryLayout) -> Operations:
        x = layout.slices["x"]
        u = layout.slices["u"]
        next_x = layout.slices["next x"]
        index = layout.get_offset("index")

        def write_next_state(memory: Array) -> None:
            memory[next_x] = np.nan
            if abs(memory[u]).max() < OVERFLOW_THRESHOLD:
                try:
                    state = self._integrate_step(int(memory[index]), memory[x].copy(), memory[u])
                except SolverFailure as error:
                    self.failure = error
                    return
                if abs(state).max() < OVERFLOW_THRESHOLD:
                    memory[next_x] = state

        return [Callback(write_next_state)]

    def _assemble_inputs(self, u: Array, f: Array | None) -> Array:
        """Return the plant's full input vector for the command `u` and the disturbance `f`."""
        if self._all_inputs_actuated:
            return u.copy() if f is None else u + f
        return self._plant.assemble_inputs(u, f)

    def _evaluate_output(self, index: int, x: Array, u: Array) -> Array:
        f = None if self._direct_disturbance is None else self._direct_disturbance[:, index]
        return self._plant.output(self._time[index], x, self._assemble_inputs(u, f))

    def _integrate_step(self, index: int, x: Array, u: Array) -> Array:
        f, start = self._scenario.disturbance, float(self._time[index])
        if isinstance(f, DisturbanceQuadrature):
            for segment in f.get_segments(index):
                is_constant = segment.coefficients.shape[1] == 1
                rates = (
                    self._bind_constant_inputs(u, segment.coefficients[:, 0])
                    if is_constant
                    else self._bind_polynomial_inputs(u, segment)
                )
                x = self._solver.integrate_interval(rates, segment.start, segment.width, x)
            return x
        rates = self._bind_constant_inputs(u, None if f is None else f[:, index])
        return (
            rates(start, x)
            if self._plant.dt
            else self._solver.integrate_interval(rates, start, self._scenario.grid.step, x)
        )

    def _bind_constant_inputs(self, u: Array, f: Array | None) -> StateDerivative:
        """Return the plant's right-hand side for constant `u` and `f`."""
        update, E = self._plant.update, self._scenario.disturbance_matrix
        if f is None or E is None:
            v = self._assemble_inputs(u, f)
            return lambda t, x: update(t, x, v)
        v, forcing = self._assemble_inputs(u, None), E @ f
        return lambda t, x: update(t, x, v) + forcing

    def _bind_polynomial_inputs(self, u: Array, segment: PolynomialSegment) -> StateDerivative:
        """Return the plant's right-hand side for constant `u` and the polynomial disturbance of `segment`."""
        update = self._plant.update
        E = self._scenario.disturbance_matrix
        (start, width, coefficients) = segment
        v = self._assemble_inputs(u, None)
        powers = np.arange(float(coefficients.shape[1]))
        if E is not None:
            return lambda t, x: update(t, x, v) + E @ coefficients.dot(((t - start) / width) ** powers)
        inputs = np.zeros((len(v), len(powers)))
        inputs[self._plant.disturbance_indices] = coefficients
        inputs[:, 0] += v
        return lambda t, x: update(t, x, inputs.dot(((t - start) / width) ** powers))
