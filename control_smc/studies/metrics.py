"""The metrics by which simulation runs are compared."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arguments import parse_vector
from ..blocks.state_feedback import convert_gain_matrix, is_gain_matrix
from ..blocks.wiring import Wiring, connect_controller
from ..errors import DesignError
from ..numerics.step_response import find_decay_index
from ..plant.model import AnyModel
from ..simulation.grid import Grid
from ..simulation.quadrature import DisturbanceQuadrature
from ..simulation.run import SimulationResult
from ..simulation.scenario import Scenario
from ..simulation.simulation_record import SimulationTrace
from ..simulation.step_info import compute_step_info, find_step_index
from ..type_aliases import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# A change of the disturbance that exceeds all earlier changes by this factor is a new event.
EVENT_JUMP_FACTOR = 10
# A run has settled only if it does so within this fraction of its duration.
MAX_SETTLING_FRACTION = 0.95
RISE_FRACTION = 0.9
WINDOW_TOLERANCE = 1e-6  # It is relative to the step of the grid.
MIN_RELATIVE_STEP_HEIGHT = 1e-9


class Metrics(NamedTuple):
    """The metrics of one run. The error is x, or ``y - r`` when tracking.

    x and u are deviations from the operating point. The metrics are infinite if the run diverged, and NaN if
    the solver failed.
    """

    peak_effort: float  # largest |u| on any input
    rms_effort: float  # RMS of the norm of u
    error: float  # RMS of the norm of the error, in the window
    settling_time: float  # until that norm stays within 2% of its peak; infinite if it never does
    layer: float  # largest |s| in the window; NaN without a surface
    jitter: float  # RMS, over inputs and the window, of the part of u that the noise causes


SETTLING_INDEX = Metrics._fields.index("settling_time")


def format_headings(plant: AnyModel) -> tuple[str, ...]:
    """Return the table headings of `Metrics`. Efforts are labelled as deviations if u0 is nonzero."""
    efforts = ("peak |u - u0|", "RMS u - u0") if plant.origin.u.any() else ("peak |u|", "RMS u")
    return (*efforts, "error", f"settling ({plant.time_unit})", "layer of s", "jitter")


def wire_controllers(plant: AnyModel, controllers: object, timepts: object = None) -> dict[Any, Wiring]:
    """Validate the dict `controllers`, and connect each entry to `plant`.

    A gain matrix is sampled at the shortest period of the other controllers, so it is connected last.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise DesignError(
            f"controllers must be a dict from names to controllers, such as {{'MM1': controller}}, and "
            f"not empty; got {type(controllers).__name__}"
        )
    wirings: dict[Any, Wiring] = {}
    for name, controller in sorted(controllers.items(), key=lambda item: is_gain_matrix(item[1])):
        try:
            if is_gain_matrix(controller):
                period = min((wiring.dt for wiring in wirings.values()), default=None)
                controller = convert_gain_matrix(plant, controller, timepts, period)
            wirings[name] = connect_controller(plant, controller)
        except DesignError as error:
            raise DesignError(f"controller {name!r}: {error}") from None
    return {name: wirings[name] for name in controllers}


def parse_window(window: object, grid: Grid) -> slice:
    """Return the slice of the grid in which steady-state metrics are measured; by default the second half."""
    time = grid.time
    if window is None:
        return slice(len(time) // 2, len(time))
    start, end = parse_vector(window, 2, "window (start, end)", finite=False)
    first_index, stop_index = np.searchsorted(
        time, [start - WINDOW_TOLERANCE * grid.step, end + WINDOW_TOLERANCE * grid.step]
    )
    if first_index >= stop_index:
        raise DesignError(
            f"window=({start:g}, {end:g}) contains none of the times; pass (start, end) within "
            f"{time[0]:g} to {time[-1]:g}"
        )
    return slice(int(first_index), int(stop_index))


def resolve_tracked_outputs(
    wirings: Sequence[Wiring], scenario: Scenario, requested: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the indices of the outputs that the reference applies to.

    A user-defined block does not declare them, so they come from `requested` or from another controller.
    """
    if scenario.reference is None:
        return ()
    declared = next((wiring.tracked_indices for wiring in wirings if wiring.tracked_indices), ())
    output_count = len(scenario.plant.output_labels)
    tracked = requested or declared or tuple(range(output_count))
    if len(tracked) != len(scenario.reference) or (declared and tracked != declared):
        raise DesignError(
            f"it is unclear which outputs the reference is for: it has {len(scenario.reference)} "
            f"channels, and track resolves to {list(tracked)}; specify the controllers' tracked "
            "outputs with track=[...]"
        )
    return tracked


def get_effective_reference(trace: SimulationTrace, scenario: Scenario) -> Array | None:
    """Return the reference; for a wrapped angle, in the revolution that the controller selected."""
    return scenario.reference if trace.target is None or scenario.reference is None else trace.target


def compute_error_norm(trace: SimulationTrace, scenario: Scenario, tracked: tuple[int, ...]) -> Array:
    """Return the Euclidean norm of the error at each time: of ``y - r`` when tracking, and otherwise of x."""
    plant = scenario.plant
    if (reference := get_effective_reference(trace, scenario)) is not None:
        error = trace.y[list(tracked)] - reference
    else:
        error = trace.x[: plant.physical_state_count or None]
        if plant.point is not None:
            error = error - plant.point.x[: len(error), None]
    return np.sqrt(np.einsum("it,it->t", error, error))


def compute_overall_error(trace: SimulationTrace, error: Array) -> float:
    """Return the RMS error over the whole run, by which runs are ranked."""
    return np.inf if trace.failure else float(np.linalg.norm(error) / np.sqrt(len(error)))


def compute_input_deviation(trace: SimulationTrace, scenario: Scenario) -> Array:
    point = scenario.plant.point
    return trace.u if point is None else trace.u - point.u[:, None]


def compute_metrics(result: SimulationResult, scenario: Scenario, error: Array, window: slice) -> Metrics:
    """Return the metrics of `result`, given the norm `error` at each time and the steady-state `window`."""
    (trace, noise_free_trace), time = result, scenario.grid.time
    if trace.solver_failed:
        return Metrics(*[np.nan] * len(Metrics._fields))
    if trace.failure:
        return Metrics(np.inf, np.inf, np.inf, np.inf, np.nan if trace.s is None else np.inf, np.inf)
    settled_index = find_decay_index(error)
    # An oscillation that happens to end near zero has not settled.
    has_settled = settled_index <= MAX_SETTLING_FRACTION * (len(time) - 1)
    noise_response = (
        np.zeros(1) if noise_free_trace is None else trace.u[:, window] - noise_free_trace.u[:, window]
    )
    u = compute_input_deviation(trace, scenario)
    return Metrics(
        peak_effort=float(abs(u).max()),
        rms_effort=float(np.linalg.norm(u) / np.sqrt(len(time))),
        error=float(np.linalg.norm(error[window]) / np.sqrt(len(error[window]))),
        settling_time=float(time[int(settled_index)] - time[0]) if has_settled else np.inf,
        layer=np.nan if trace.s is None else float(abs(trace.s[:, window]).max()),
        jitter=float(np.linalg.norm(noise_response) / np.sqrt(noise_response.size)),
    )


def compute_chatter(result: SimulationResult, substep_count: int, window: slice) -> float:
    """Return the chattering amplitude of the noise-free u: a quarter of the RMS of its second difference."""
    trace = result.noise_free_trace or result.trace
    if trace.failure:
        return np.nan if trace.solver_failed else np.inf
    second_difference = np.diff(trace.u[:, window][:, ::substep_count], 2) / 4
    return float(np.linalg.norm(second_difference) / np.sqrt(max(second_difference.size, 1)))


def find_stepped_outputs(scenario: Scenario, tracked: tuple[int, ...]) -> list[tuple[int, Array]]:
    """Return the index and reference of each output with a nonzero step; none unless all are steps."""
    references = scenario.reference
    equilibrium_output = scenario.plant.origin.y
    if references is None or any(find_step_index(row) is None for row in references):
        return []
    pairs = zip(tracked, references, strict=True)
    return [
        (row, r)
        for row, r in pairs
        if r[-1] != r[0] or abs(r[0] - equilibrium_output[row]) > MIN_RELATIVE_STEP_HEIGHT * abs(r[0])
    ]


def _find_disturbance_events(scenario: Scenario) -> Array:
    """Return the time indices at which a disturbance starts or jumps."""
    f = scenario.disturbance
    if f is None:
        return np.zeros(0, int)
    changes = abs(np.diff(f.grid_values if isinstance(f, DisturbanceQuadrature) else f))
    running_max = np.maximum.accumulate(changes, axis=1)
    return np.flatnonzero((changes[:, 1:] > EVENT_JUMP_FACTOR * running_max[:, :-1]).any(axis=0)) + 2


def _find_step_end(y: Array, reference: Array, events: Array) -> int:
    """Return the index of the first disturbance event after the step response, or else ``len(y)``.

    An event before the response could have peaked counts as part of the step response.
    """
    first_index = find_step_index(reference) or 0
    height = reference[-1] - y[first_index]
    risen_indices = np.flatnonzero(
        (y[first_index:] - y[first_index]) * np.sign(height) >= RISE_FRACTION * abs(height)
    )
    later_events = events[events > first_index + 2 * risen_indices[0]] if len(risen_indices) else events[:0]
    return int(later_events[0]) if len(later_events) else len(y)


def compute_step_metrics(
    trace: SimulationTrace, scenario: Scenario, tracked: tuple[int, ...]
) -> dict[str, float]:
    """Return the largest rise time and percent overshoot of the stepped outputs; empty if there are none."""
    if not trace.failure:
        scenario = replace(scenario, reference=get_effective_reference(trace, scenario))
    stepped = find_stepped_outputs(scenario, tracked)
    if not stepped:
        return {}
    if trace.failure:
        return dict.fromkeys(("rise_time", "overshoot"), np.nan if trace.solver_failed else np.inf)
    step_infos = []
    time = scenario.grid.time
    events = _find_disturbance_events(scenario)
    for row, r in stepped:
        end = _find_step_end(trace.y[row], r, events)
        step_infos.append(compute_step_info(time[:end], trace.y[row, :end], r[:end]))
    step_infos = [info for info in step_infos if not np.isnan(info["Overshoot"])]
    return {
        "rise_time": max((np.nan_to_num(info["RiseTime"], nan=np.inf) for info in step_infos), default=0.0),
        "overshoot": max((info["Overshoot"] for info in step_infos), default=0.0),
    }


def format_cell(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3g}"


def format_cells(values: Sequence[float] | Array) -> list[str]:
    """Format `values`, which begin with the fields of `Metrics`, as table cells."""
    texts = [format_cell(value) for value in values]
    texts[SETTLING_INDEX] = "never" if np.isinf(values[SETTLING_INDEX]) else texts[SETTLING_INDEX]
    return texts


def build_data_frame(data: Sequence[Sequence[object]], **labels: Sequence[object]) -> DataFrame:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pandas.DataFrame(data, **labels)
