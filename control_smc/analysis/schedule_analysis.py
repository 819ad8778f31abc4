"""Frozen-parameter analysis of a gain-scheduled controller along its scheduling variable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import control as ct
import numpy as np

from ..arguments import copy_read_only, parse_number
from ..blocks.scheduled import ScheduledController
from ..blocks.wiring import Wiring, connect_controller
from ..errors import DesignError
from ..formatting import format_single_line
from ..law.element import Region
from ..law.law import Law
from ..law.loop import close_loop, compute_spectral_radius
from ..law.responses import compute_unit_step_metrics
from ..numerics.step_response import SETTLING_BAND, compute_prediction_rows
from ..plant.model import LinearModel
from ..plant.uncertainty.instances import PlantInstance, PlantSet
from ..plotting.subplot_grid import format_axis_label, validate_units
from ..plotting.summaries import plot_schedule
from ..type_aliases import Array
from .loop_analysis import LoopAnalysis, analyze_linear_loop

SWEEP_POINT_COUNT = 33
# A positive range whose ends differ by more than this factor is swept geometrically.
MAX_LINEAR_SWEEP_RATIO = 4
MIN_HORIZON_SAMPLES = 1000


class SchedulingSource:
    """Determines the scheduling value of a plant, or of an instance of an uncertain plant."""

    def __init__(self, controller: ScheduledController, instances: PlantSet | None, schedule: object) -> None:
        self.controller = controller
        self.instances = instances
        self._fixed_value = None
        names = (
            []
            if instances is None
            else [name for name in instances.ranges if name not in instances.gain_names]
        )
        self.parameter = next(iter(names), None)  # The sweep varies this parameter.
        if isinstance(schedule, str):
            if schedule not in names:
                raise DesignError(f"schedule names {schedule!r}, which is not among the parameters {names}")
            self.parameter = schedule
        elif schedule is not None:
            self._fixed_value = parse_number(schedule, "schedule")
        elif controller.by is None and (len(names) != 1 or instances is None or instances.list_length):
            raise DesignError(
                "the controller is scheduled on an external signal; pass its value as schedule=..., "
                "or the name of the UncertainPlant's parameter that it equals"
            )

    def get_value(self, plant: LinearModel, parameters: Mapping[str, float]) -> float:
        if self._fixed_value is not None:
            return self._fixed_value
        if self.controller.by is None:
            return parameters[str(self.parameter)]
        if plant.point is None:
            raise DesignError(
                f"the scheduling value is {self.controller.by!r} at the operating point, and sys has "
                "none; pass Plant(sys, operating_point=...), or the value as schedule=..."
            )
        measured = connect_controller(plant, self.controller).select_measurements(
            plant.point.y, plant.point.x
        )
        return float(measured[self.controller.input_labels.index(self.controller.by)])

    def wire_frozen(self, plant: LinearModel, parameters: Mapping[str, float]) -> Wiring:
        """Connect `plant` to the controller, frozen at that plant's scheduling value."""
        return connect_controller(plant, self.controller.frozen(self.get_value(plant, parameters)))

    def list_sweep_instances(self) -> list[PlantInstance]:
        """Return plant instances across the scheduling parameter's range; other parameters are nominal."""
        instances = self.instances
        if instances is None or self.parameter is None or self._fixed_value is not None:
            return []
        low, high = instances.ranges[self.parameter]
        if 0 < MAX_LINEAR_SWEEP_RATIO * low < high:
            values = np.geomspace(low, high, SWEEP_POINT_COUNT).tolist()
        else:
            values = np.linspace(low, high, SWEEP_POINT_COUNT).tolist()
        if instances.list_length:
            values = list(range(instances.list_length))
        return [
            instances.build_instance({**instances.nominal_values, self.parameter: value}) for value in values
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleAnalysis(LoopAnalysis):
    """The worst-case metrics of a scheduled controller, and two metrics along the scheduling variable.

    Attributes
    ----------
    values, disk_margins, settling_times : ndarray
        The settling time is that of a step, to 2%; without tracking, four times the slowest time constant.
    """

    values: Array = field(default_factory=lambda: np.zeros(0))
    disk_margins: Array = field(default_factory=lambda: np.zeros(0))
    settling_times: Array = field(default_factory=lambda: np.zeros(0))
    _points: Array = field(default_factory=lambda: np.zeros(0))
    _variable: str = ""

    def __repr__(self) -> str:
        lines = super().__repr__().split("\n  ")
        slowest_index = self.settling_times.argmax()
        if self.stable:
            location = f"{self._time_unit} at {self._variable} = {self.values[slowest_index]:.4g}"
            lines.insert(-1, f"settling time     {self.settling_times[slowest_index]:.3g} {location}")
        return "\n  ".join(
            [*lines, "the scheduling value is frozen, so this proves nothing about fast changes"]
        )

    def plot(
        self, *, title: str = "Frozen loops along the schedule", units: Mapping[str, str] | None = None
    ) -> ct.ControlPlot:
        """Plot the disk margin and the settling time against the scheduling variable.

        The design points are marked. ``units`` specifies that variable's unit, as in ``{"speed": "m/s"}``.
        """
        variable = format_axis_label(self._variable, validate_units(units, [self._variable]))
        panels = {"disk margin": self.disk_margins, f"settling time ({self._time_unit})": self.settling_times}
        return plot_schedule(self.values, panels, self._points, variable, title)


def add_schedule_sweep(
    worst_case: LoopAnalysis,
    scheduling: SchedulingSource,
    loops: Sequence[tuple[PlantInstance, LinearModel, Wiring, Law]],
    region: Region,
) -> LoopAnalysis:
    """Return `worst_case` extended by the disk margin and the settling time of each of `loops`."""
    if not loops:
        return worst_case
    rows = []
    for instance, plant, wiring, law in loops:
        analysis = analyze_linear_loop(plant, wiring, law, region)
        time = _compute_settling_time(plant, wiring, law, region) if analysis.stable else np.inf
        rows.append((scheduling.get_value(plant, instance.values), analysis.disk_margin, time))
    values, margins, times = map(copy_read_only, np.array(sorted(rows)).T)
    return ScheduleAnalysis(
        **{attribute.name: getattr(worst_case, attribute.name) for attribute in fields(worst_case)},
        values=values,
        disk_margins=margins,
        settling_times=times,
        _points=scheduling.controller.points,
        _variable=format_single_line(scheduling.controller.by or scheduling.parameter),
    )


def _compute_settling_time(plant: LinearModel, wiring: Wiring, law: Law, region: Region) -> float:
    """Return the 2% settling time of a step, or four times the slowest time constant for a regulator."""
    sampled, track = wiring.sample_plant(plant), list(law.track)
    loop = close_loop(sampled, law, "r")
    A, B, C, _ = loop.to_state_space(loop.y[track], region)
    if not track:
        return float(-4 * law.dt / np.log(max(compute_spectral_radius(A), 1e-16)))
    # Sparse prediction times give a coarse settling time, which sets the horizon of the exact measurement.
    steady_states = np.linalg.solve(np.eye(len(A)) - A, B[:, : len(track)])
    times, rows = compute_prediction_rows(A, C, compute_spectral_radius(A) ** 0.25)
    is_unsettled = abs(np.einsum("tij,ji->ti", rows, steady_states)).max(axis=1) > SETTLING_BAND
    horizon = max(2 * times[is_unsettled].max(initial=0), MIN_HORIZON_SAMPLES) * law.dt
    return float(compute_unit_step_metrics(sampled, law, region, horizon).settling.max())
