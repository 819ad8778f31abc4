"""One sample of a law as engine operations. The stepper, the block and the simulator all run these."""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..law.element import Element, Region
from ..law.law import Law
from ..type_aliases import Array
from .memory_layout import MemoryLayout
from .program import Operation


@dataclass(frozen=True, eq=False)
class SignalSelection(Element):
    """Map ``[flags; first; second]`` to `first` where the flag is 1, and to `second` elsewhere."""

    count: int

    C_FUNCTION = "apply_selection"

    def apply(self, argument: Array, out: Array) -> None:
        flags, first, second = argument.reshape(3, self.count)
        out[:] = np.where(flags > 0.5, first, second)

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0


def build_selection(flags: Array, first: Array, second: Array, offset: int) -> Operation:
    """Return the operation that stores `first` where `flags` is 1, and `second` elsewhere."""
    return Operation(np.vstack([flags, first, second]), offset, SignalSelection(len(flags)))


class LawOperations(NamedTuple):
    """The operations that are the same in any memory that starts with the law's signals."""

    stages: list[Operation]
    startup_hold: Operation  # During start-up, it follows the stages and overrides the command.
    update: Operation  # It replaces w and the queue by their next values.


_operation_cache: WeakKeyDictionary[Law, LawOperations] = WeakKeyDictionary()


def get_law_operations(law: Law) -> LawOperations:
    """Return the law's operations. They are cached, because a study runs one law on many plants."""
    if law not in _operation_cache:
        recursion = law.to_recursion()  # It omits the actuator error, which is known only after the sample.
        stages = [
            Operation(stage.rows, signal_slice.start, stage.element)
            for stage, signal_slice in zip(recursion.stages, law.stage_slices, strict=True)
        ]
        command = law.layout["command"]
        held_command = law.get_signal("last") if "last" in law.layout else 0 * law.get_signal("command")
        startup_hold = Operation(held_command, command.start)
        _operation_cache[law] = LawOperations(stages, startup_hold, Operation(recursion.transition, 0))
    return _operation_cache[law]


def build_input_operations(
    law: Law, layout: MemoryLayout, *, y: Array, r: Array, missing: Array | None
) -> list[Operation]:
    """Return the operations that load the law's inputs from the absolute signals `y` and `r`.

    Where the signal `missing` is 1, the layout's "prediction" replaces the measurement.
    """
    y = y - layout.build_constant_rows(law.origin[: law.measurement_count])
    r = r - layout.build_constant_rows(law.origin[law.measurement_count :])
    if missing is None:
        return [Operation(np.vstack([y, r]), law.external_slice.start)]
    prediction = layout.select_signal("prediction") + law.prediction_on_r[:, law.layout["r"]] @ r
    return [
        Operation(
            np.vstack([missing, prediction, y]),
            law.external_slice.start,
            law.completion or SignalSelection(len(y)),
        ),
        Operation(r, law.layout["r"].start),
    ]


def build_prediction_operation(law: Law, layout: MemoryLayout) -> Operation:
    """Return the operation that predicts the next measurement from the signals of one sample."""
    return Operation(
        law.outputs["predicted_y"][:, : law.external_slice.stop], layout.get_offset("prediction")
    )


def build_output_rows(law: Law, layout: MemoryLayout) -> Array:
    """Return the rows that compute the absolute u, once the stages have run."""
    deviation = np.eye(law.input_count, layout.length, k=law.applied_slice.start)
    return deviation + layout.build_constant_rows(law.equilibrium_input)
