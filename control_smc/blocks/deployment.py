"""A plain record of a controller, for code generation."""

from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..law.law import Law, build_linear_law
from ..law.loop import SampledPlant, discretize_plant
from ..plant.scaling.units import Units
from ..type_aliases import Array
from .block import LawBlock, get_block_record
from .scheduled import ScheduledController
from .state_feedback import StateFeedback


class Deployment(NamedTuple):
    """A law with the labels, the description and the design model that an export needs."""

    law: Law
    measurement_labels: list[str]
    actuator_labels: list[str]
    description: list[str]  # The title, followed by one line per setting.
    plant: SampledPlant | None = None  # The sampled design model.
    units: Units | None = None  # The typical magnitudes of that model's signals.
    local_controllers: tuple[Deployment, ...] = ()  # The local controllers of a gain schedule.
    scheduling_grid: tuple[int, Array] | None = (
        None  # The scheduling value's index in [y; r], and the points.
    )


def build_deployment(controller: object) -> Deployment:
    """Return the record of `controller`, or raise `DesignError` if it has no law to export."""
    if isinstance(controller, StateFeedback):
        (m, p), dt = controller.shape, controller.dt
        law = build_linear_law(
            controller.A, controller.B, controller.C, controller.D, dt, np.zeros(p), np.zeros(m), 0
        )
        description = ["lqr baseline: a gain on the plant's states", f"dt = {dt:g}"]
        return Deployment(law, controller.input_labels, controller.output_labels, description)
    if not isinstance(controller, LawBlock):
        raise DesignError(
            f"controller is a {type(controller).__name__}; pass one from sliding_mode_controller or "
            "lqr_baseline, the .controller of a tuning, or your own LTI system through classical_baseline"
        )
    block_data = get_block_record(controller)
    law, scaled = block_data.law, block_data.scaled_plant
    measured = controller.input_labels[: law.measurement_count]
    record = Deployment(law, measured, controller.output_labels, controller._describe(include_design=True))
    if isinstance(controller, ScheduledController):
        schedule, local_records = controller._schedule, tuple(map(build_deployment, controller.controllers))
        scheduling = len(law.origin) - 1 if schedule.by is None else schedule.by, schedule.points
        base = local_records[schedule.base_index]
        return record._replace(
            plant=base.plant, units=base.units, local_controllers=local_records, scheduling_grid=scheduling
        )
    if scaled is None:
        return record
    units = scaled.units.with_state_measurement() if law.reads_state else scaled.units
    return record._replace(plant=discretize_plant(scaled, law.dt, law.reads_state), units=units)
