"""A nonlinear plant whose functions can be traced, as operations that run entirely in the engine.

The user's functions remain authoritative. A run is accepted only if it succeeds and the traced programs match
the functions along it; otherwise it is repeated with callbacks.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from ..engine.memory_layout import MemoryLayout
from ..engine.program import IntegrationOperation, Operation
from ..engine.traced_function import PlantFunction, can_trace, trace_plant_function
from ..errors import DesignError
from ..plant.model import NonlinearModel
from ..plant.sampling.dead_time import DelayedFunctions
from ..type_aliases import Array
from .plant_operations import NonlinearPlantOperations, Operations
from .quadrature import DisturbanceQuadrature
from .scenario import Scenario
from .simulation_record import SimulationTrace

MIN_STEP_COUNT = 100  # In a shorter run, tracing costs more time than it saves.
# The trace is checked at this many uniformly spaced times, and at the extrema of each state.
CHECK_TIME_COUNT = 6


def try_trace_plant(plant: NonlinearModel, scenario: Scenario) -> TracedPlantOperations | None:
    """Return the operations of the traced plant, or None if tracing is impossible or not worthwhile."""
    if not can_trace(plant) or len(scenario.grid.time) < MIN_STEP_COUNT:
        return None
    try:
        return TracedPlantOperations(plant, scenario)
    except DesignError:
        return None


class TracedPlantOperations(NonlinearPlantOperations):
    """A traced plant. Its update reads v, followed by any f that enters through ``disturbance_matrix``."""

    def __init__(self, plant: NonlinearModel, scenario: Scenario) -> None:
        super().__init__(plant, scenario)
        owner = getattr(plant.update, "__self__", None)
        self._delayed = owner if isinstance(owner, DelayedFunctions) and not owner.is_discrete else None
        self._state_count = plant.physical_state_count if self._delayed else len(plant.state_labels)
        E = scenario.disturbance_matrix
        m = len(plant.operating_input)
        input_count = len(plant.operating_input)
        update = self._delayed.inner_update if self._delayed else plant.update
        if E is not None:
            update = partial(_add_disturbance, update, E)
            input_count = m + E.shape[1]
        self._traced_update = trace_plant_function(update, self._state_count, input_count, self._state_count)
        self._traced_output = trace_plant_function(
            plant.output, len(plant.state_labels), m, len(plant.output_labels)
        )

        # This matrix maps f to the inputs of the traced update.
        self._disturbance_to_inputs = np.eye(input_count)[
            :, plant.disturbance_indices if E is None else slice(m, None)
        ]
        f = scenario.disturbance
        if isinstance(f, DisturbanceQuadrature):
            self._disturbance_coefficients, nonsmooth_steps = f.compute_coefficients()
            self.nonsmooth_steps = set(nonsmooth_steps.tolist())
        else:
            self._disturbance_coefficients = (
                np.zeros((1, self._disturbance_to_inputs.shape[1], len(self._time))) if f is None else f[None]
            )
        self.inputs |= {
            "time": self._time[None],
            "f": self._disturbance_coefficients.reshape(-1, len(self._time)),
        }
        if self._direct_disturbance is not None:
            self.inputs["direct"] = self._direct_disturbance
        self.sizes = {"solution": 3 * self._state_count + 2}

    def _build_input_rows(self, layout: MemoryLayout) -> Array:
        """Return the rows that compute the plant's input vector v, without the disturbance."""
        v = layout.build_constant_rows(self._plant.operating_input)
        v[self._plant.actuators] = layout.select_signal("u")
        return v

    def build_output(self, layout: MemoryLayout) -> Operations:
        v = self._build_input_rows(layout)
        if self._direct_disturbance is not None:
            v[self._plant.disturbance_indices] += layout.select_signal("direct")
        argument = np.vstack([layout.select_signal("time"), layout.select_signal("x"), v])
        return [Operation(argument, layout.get_offset("y"), self._traced_output.routine)]

    def build_update(self, layout: MemoryLayout) -> Operations:
        t = layout.select_signal("time")
        x = layout.select_signal("x")
        n = self._state_count
        terms = self._disturbance_to_inputs @ layout.select_signal("f").reshape(
            len(self._disturbance_coefficients), -1, layout.length
        )
        terms[0, : len(self._plant.operating_input)] += self._build_input_rows(layout)
        solution = layout.select_signal("solution")
        step = self._scenario.grid.step

        def build_integration(x: Array, start: float, length: float, terms: Array) -> Operation:
            interval = np.vstack([t, 0 * t]) + layout.build_constant_rows(np.array([start, length]))
            rows = np.vstack([x, solution[n:], interval, *terms])
            return IntegrationOperation(
                rows, layout.get_offset("solution"), self._traced_update.routine, n, len(terms)
            )

        if self._delayed is not None:
            # Each input changes once within a step, when its delayed value arrives.
            delay_samples = self._delayed.delay_samples
            register = self._delayed.register
            history = np.vstack([x[n:], terms[0]])
            operations: Operations = []
            for start, end in pairwise(sorted({0.0, *(delay_samples % 1), 1.0})):
                delayed_inputs = history[
                    register.get_tap_indices(np.floor(delay_samples) + (delay_samples % 1 > start))
                ]
                state = solution[:n] if operations else x[:n]
                operations.append(
                    build_integration(state, start * step, (end - start) * step, delayed_inputs[None])
                )
            next_state = np.vstack([solution[:n], history[register.next_indices]])
            return [*operations, Operation(next_state, layout.get_offset("next x"))]
        if self._plant.dt:
            return [
                Operation(
                    np.vstack([t, x, terms[0]]), layout.get_offset("next x"), self._traced_update.routine
                )
            ]
        return [build_integration(x, 0, step, terms), Operation(solution[:n], layout.get_offset("next x"))]

    def build_nonsmooth_update(self, layout: MemoryLayout) -> Operations:
        return super().build_update(layout)

    def matches_model(self, run: SimulationTrace) -> bool:
        """Return whether the user's functions match their traced programs along `run`."""
        extremum_steps = np.r_[run.x.argmin(axis=1), run.x.argmax(axis=1)]
        steps = np.union1d(np.linspace(0, len(self._time) - 1, CHECK_TIME_COUNT).astype(int), extremum_steps)
        t = self._time[steps]
        x = run.x[:, steps]
        v = np.outer(self._plant.operating_input, np.ones(len(steps)))
        v[self._plant.actuators] = run.u[:, steps]
        disturbed_inputs = self._disturbance_to_inputs @ self._disturbance_coefficients[0][:, steps]
        disturbed_inputs[: len(v)] += v
        return self._traced_update.matches_function(
            np.vstack([t, x[: self._state_count], disturbed_inputs])
        ) and self._traced_output.matches_function(np.vstack([t, x, disturbed_inputs[: len(v)]]))


def _add_disturbance(update: PlantFunction, E: Array, t: float, x: Array, v: Array) -> Array:
    disturbance_count = E.shape[1]
    return update(t, x, v[:-disturbance_count]) + E @ v[-disturbance_count:]
