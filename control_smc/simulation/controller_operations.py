"""The engine operations for one sample of a controller in a simulation.

They read the plant's "x" or "y" and the signals in `inputs`, and write "u" and "u - u0" in the order of the
plant's inputs. The output operations change no state, so they can be repeated once u has reached y.
"""

import numpy as np

from ..blocks.wiring import ALGEBRAIC_LOOP_MESSAGE, Wiring
from ..engine.law_operations import (
    build_input_operations,
    build_output_rows,
    build_prediction_operation,
    get_law_operations,
)
from ..engine.memory_layout import MemoryLayout
from ..engine.program import Callback, Operation
from ..errors import DesignError
from ..law.law import Law
from ..plant.validation.system_functions import validate_result_size
from ..type_aliases import Array
from .plant_operations import Operations
from .scenario import Scenario


class ControllerOperations:
    """The wiring that a law and a user-supplied block have in common."""

    def __init__(self, wiring: Wiring, scenario: Scenario, x_origin: Array) -> None:
        self.wiring, self._scenario, self._x_origin = wiring, scenario, x_origin
        self.inputs = {"r": _build_reference_signal(wiring, scenario)}
        if scenario.noise is not None and not wiring.reads_state:
            self.inputs["noise"] = scenario.noise[wiring.measurement_indices]

    def _build_measurement_rows(self, layout: MemoryLayout) -> Array:
        x = layout.select_signal("x") + layout.build_constant_rows(self._x_origin)
        measured = self.wiring.select_measurements(layout.select_signal("y"), x)
        return measured + layout.select_signal("noise") if "noise" in self.inputs else measured

    def _build_drive_operation(self, layout: MemoryLayout, u: Array) -> Operation:
        u = u[np.argsort(self.wiring.actuator_indices)]
        return Operation(
            np.vstack([u, u - layout.build_constant_rows(self._scenario.plant.origin.u)]),
            layout.get_offset("u"),
        )


class LawControllerOperations(ControllerOperations):
    def __init__(self, law: Law, wiring: Wiring, scenario: Scenario, x_origin: Array) -> None:
        super().__init__(wiring, scenario, x_origin)
        self.law, self.startup_samples = (
            law,
            law.max_sample_count,
        )  # Each start-up sample has its own operations.
        self.sizes = {"signals": law.update.shape[1]}
        if scenario.dropouts is not None:
            self.inputs["lost"] = scenario.get_dropout_mask(wiring)
            self.sizes["prediction"] = law.measurement_count

    def get_state_indices(self, layout: MemoryLayout) -> Array:
        """Return the memory indices of the controller's state."""
        return np.r_[: self.law.order, layout.slices.get("prediction", slice(0))]

    def build_output_operations(self, layout: MemoryLayout, sample: int) -> Operations:
        law = self.law
        missing = layout.select_signal("lost") if "lost" in self.inputs else None
        y, r = self._build_measurement_rows(layout), layout.select_signal("r")
        operations: Operations = [*build_input_operations(law, layout, y=y, r=r, missing=missing)]

        def initialize_state(memory: Array) -> None:
            signals = law.compute_initial_signals(memory[law.external_slice] + law.origin)
            memory[: law.order] = signals[: law.order]

        if sample == 0:
            operations.append(Callback(initialize_state))
        operations += get_law_operations(law).stages
        if sample < law.startup_samples:
            operations.append(get_law_operations(law).startup_hold)
        return [*operations, self._build_drive_operation(layout, build_output_rows(law, layout))]

    def build_feedthrough_operations(self, layout: MemoryLayout, sample: int) -> Operations:
        # The wiring has already rejected any algebraic loop.
        return self.build_output_operations(layout, sample)

    def build_update_operations(self, layout: MemoryLayout) -> Operations:
        operations: Operations = [get_law_operations(self.law).update]
        if "lost" in self.inputs:
            operations.insert(0, build_prediction_operation(self.law, layout))
        return operations


class BlockControllerOperations(ControllerOperations):
    """A user-supplied nonlinear block, which is evaluated through Python callbacks."""

    def __init__(self, wiring: Wiring, scenario: Scenario, x_origin: Array) -> None:
        super().__init__(wiring, scenario, x_origin)
        self.inputs["time"], self.startup_samples = scenario.grid.time[None], 0
        self.sizes = {"state": wiring.block.nstates or 0, "block input": wiring.block.ninputs}
        self.sizes["block output"] = len(wiring.actuator_indices)

    def get_state_indices(self, layout: MemoryLayout) -> Array:
        return np.r_[layout.slices["state"]]

    def _call_block(self, layout: MemoryLayout, memory: Array, *, is_update: bool = False) -> Array:
        block, at = self.wiring.block, layout.slices
        arguments = (
            memory[layout.get_offset("time")],
            memory[at["state"]].copy(),
            memory[at["block input"]].copy(),
        )
        if is_update:
            return validate_result_size(
                block.dynamics(*arguments), self.sizes["state"], "the controller's update function"
            )
        return validate_result_size(
            block.output(*arguments), self.sizes["block output"], "the controller's output function"
        )

    def _build_read_operation(self, layout: MemoryLayout) -> Operation:
        return Operation(
            np.vstack([self._build_measurement_rows(layout), layout.select_signal("r")]),
            layout.get_offset("block input"),
        )

    def build_output_operations(self, layout: MemoryLayout, sample: int) -> Operations:
        def compute_output(memory: Array) -> None:
            memory[layout.slices["block output"]] = self._call_block(layout, memory)

        return [
            self._build_read_operation(layout),
            Callback(compute_output),
            self._build_drive_operation(layout, layout.select_signal("block output")),
        ]

    def build_feedthrough_operations(self, layout: MemoryLayout, sample: int) -> Operations:
        def check_no_feedthrough(memory: Array) -> None:
            u = memory[layout.slices["block output"]]
            if np.isfinite(u).all() and not np.array_equal(u, self._call_block(layout, memory)):
                raise DesignError(ALGEBRAIC_LOOP_MESSAGE)

        return [self._build_read_operation(layout), Callback(check_no_feedthrough)]

    def build_update_operations(self, layout: MemoryLayout) -> Operations:
        def update_state(memory: Array) -> None:
            memory[layout.slices["state"]] = self._call_block(layout, memory, is_update=True)

        return [Callback(update_state)]


def _build_reference_signal(wiring: Wiring, scenario: Scenario) -> Array:
    """Return the controller's inputs that follow y, with one column per time point."""
    operating_values = (
        np.zeros(wiring.reference_count)
        if wiring.law is None
        else wiring.law.origin[len(wiring.measurement_indices) :]
    )
    rows = np.repeat(operating_values[:, None], len(scenario.grid.time), axis=1)
    for first, block in scenario.get_exogenous_inputs(wiring).items():
        rows[first : first + len(block)] = block
    return rows
