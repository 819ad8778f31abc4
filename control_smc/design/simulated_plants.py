"""Plants as engine operations over one sampling period, for the verification's step simulations.

The operations read "x" and "u" from the memory, and write "y" and the next "x". All values are absolute.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..engine.memory_layout import MemoryLayout
from ..engine.program import Callback, IntegrationOperation, Operation
from ..engine.traced_function import can_trace, trace_plant_function
from ..errors import DesignError
from ..law.element import Element
from ..numerics.ode import OdeIntegrator
from ..plant.model import AnyModel, LinearModel, NonlinearModel
from ..type_aliases import Array

type PlantOperations = list[Operation | Callback]


class SimulatedPlant(ABC):
    state_count: int
    workspace_size = 0
    is_compiled = True  # False if each sample calls Python, which is about a hundred times slower.

    @abstractmethod
    def build_output(self, layout: MemoryLayout) -> PlantOperations: ...

    @abstractmethod
    def build_update(self, layout: MemoryLayout) -> PlantOperations: ...

    def get_replacement(self, states: Array, inputs: Array) -> SimulatedPlant | None:
        """Return the plant on which to repeat a simulation, if this one was inaccurate along it."""
        return None


class ElementPlant(SimulatedPlant):
    """A plant whose ``output`` maps x to y, and whose ``update`` maps ``[x; u]`` to the next x."""

    def __init__(self, state_count: int, output: Element, update: Element) -> None:
        self.state_count = state_count
        self._output = output
        self._update = update

    def build_output(self, layout: MemoryLayout) -> PlantOperations:
        return [Operation(layout.select_signal("x"), layout.get_offset("y"), self._output)]

    def build_update(self, layout: MemoryLayout) -> PlantOperations:
        argument = np.vstack([layout.select_signal("x"), layout.select_signal("u")])
        return [Operation(argument, layout.get_offset("x"), self._update)]


def build_simulated_plant(model: AnyModel, dt: float) -> SimulatedPlant:
    """Return the user's ``model`` behind a zero-order hold, without disturbances and at the time t = 0."""
    model = model.with_period(dt)
    if isinstance(model, LinearModel):
        return _LinearPlant(model, dt)
    if can_trace(model):
        try:
            return _TracedPlant(model, dt)
        except DesignError:
            pass
    return _CallbackPlant(model, dt)


class _LinearPlant(SimulatedPlant):
    def __init__(self, model: LinearModel, dt: float) -> None:
        self.state_count = len(model.A)
        self._model = model
        self._Phi, self._Gamma = model.discretise_matrices(dt)

    def _build_affine_rows(self, layout: MemoryLayout, on_x: Array, on_u: Array, origin: Array) -> Array:
        x0, u0, _ = self._model.origin
        constant = layout.build_constant_rows(origin - on_x @ x0 - on_u @ u0)
        return layout.multiply_signal("x", on_x) + layout.multiply_signal("u", on_u) + constant

    def build_output(self, layout: MemoryLayout) -> PlantOperations:
        model = self._model
        rows = self._build_affine_rows(layout, model.C, model.D * model.feedthrough, model.origin.y)
        return [Operation(rows, layout.get_offset("y"))]

    def build_update(self, layout: MemoryLayout) -> PlantOperations:
        rows = self._build_affine_rows(layout, self._Phi, self._Gamma, self._model.origin.x)
        return [Operation(rows, layout.get_offset("x"))]


class _CallbackPlant(SimulatedPlant):
    is_compiled = False

    def __init__(self, model: NonlinearModel, dt: float) -> None:
        self.state_count = len(model.state_labels)
        self._model = model
        self._dt = dt

    def _build_callback(
        self, layout: MemoryLayout, name: str, function: Callable[[Array, Array], Array]
    ) -> PlantOperations:
        x, u, result = (layout.slices[key] for key in ("x", "u", name))

        def call_function(memory: Array) -> None:
            try:
                memory[result] = function(memory[x].copy(), self._model.assemble_inputs(memory[u]))
            except Exception:  # A model can reject a state outside its domain with any exception.
                memory[result] = np.nan

        return [Callback(call_function)]

    def build_output(self, layout: MemoryLayout) -> PlantOperations:
        return self._build_callback(layout, "y", lambda x, v: self._model.output(0.0, x, v))

    def build_update(self, layout: MemoryLayout) -> PlantOperations:
        update, integrator = self._model.update, OdeIntegrator(self.state_count)

        def compute_next_state(x: Array, v: Array) -> Array:
            if self._model.dt:
                return update(0.0, x, v)
            return integrator.integrate_interval(lambda t, x: update(t, x, v), 0.0, self._dt, x)

        return self._build_callback(layout, "x", compute_next_state)


class _TracedPlant(SimulatedPlant):
    def __init__(self, model: NonlinearModel, dt: float) -> None:
        self.state_count = n = len(model.state_labels)
        self.workspace_size = 3 * n + 2  # The integrator's solution, followed by its own state.
        self._model = model
        self._dt = dt
        input_count = len(model.operating_input)
        self._update = trace_plant_function(model.update, n, input_count, n)
        self._output = trace_plant_function(model.output, n, input_count, len(model.output_labels))

    def _build_arguments(self, layout: MemoryLayout) -> tuple[Array, Array, Array]:
        """Return the rows of t, x and the input vector v."""
        v = layout.build_constant_rows(self._model.operating_input)
        v[self._model.actuators] = layout.select_signal("u")
        return layout.build_constant_rows(np.zeros(1)), layout.select_signal("x"), v

    def build_output(self, layout: MemoryLayout) -> PlantOperations:
        argument = np.vstack(self._build_arguments(layout))
        return [Operation(argument, layout.get_offset("y"), self._output.routine)]

    def build_update(self, layout: MemoryLayout) -> PlantOperations:
        t, x, v = self._build_arguments(layout)
        if self._model.dt:
            return [Operation(np.vstack([t, x, v]), layout.get_offset("x"), self._update.routine)]
        n, workspace = self.state_count, layout.select_signal("workspace")
        interval = layout.build_constant_rows(np.array([0.0, self._dt]))
        rows = np.vstack([x, workspace[n:], interval, v])
        return [
            IntegrationOperation(rows, layout.get_offset("workspace"), self._update.routine, n, 1),
            Operation(workspace[:n], layout.get_offset("x")),
        ]

    def get_replacement(self, states: Array, inputs: Array) -> SimulatedPlant | None:
        extrema = np.unique(np.r_[0, states.argmin(axis=1), states.argmax(axis=1)])
        points = np.transpose(
            [np.r_[0, states[:, k], self._model.assemble_inputs(inputs[:, k])] for k in extrema]
        )
        if self._update.matches_function(points) and self._output.matches_function(points):
            return None
        return _CallbackPlant(self._model, self._dt)
