"""`compare`: several controllers on one scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..analysis.instance_scenarios import Study
from ..analysis.worst_case import WorstCaseSearch, describe_search
from ..arguments import parse_indices
from ..blocks.wiring import ControllerLike, Wiring
from ..errors import DesignError, warn
from ..formatting import format_html_table, format_single_line, format_text_table
from ..plant.description import System, get_simulation_model
from ..plant.uncertainty.instances import PlantInstance, PlantSet, format_parameter_values
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..plotting.summaries import EnvelopeCurves, plot_envelopes
from ..plotting.time_responses import ResponseCurves, plot_time_responses
from ..simulation.operating_point_check import check_operating_points
from ..simulation.response import SampledResponse
from ..simulation.run import simulate_cases
from ..simulation.scenario import Scenario, build_grid, parse_scenario
from ..simulation.simulation_record import SimulationTrace
from ..type_aliases import Channels, Signal
from .envelope import ResponseEnvelope
from .limit_violations import VIOLATION_HEADING, LimitMonitor, has_output_limits
from .metrics import (
    Metrics,
    build_data_frame,
    compute_chatter,
    compute_error_norm,
    compute_metrics,
    compute_overall_error,
    compute_step_metrics,
    format_cell,
    format_cells,
    format_headings,
    parse_window,
    resolve_tracked_outputs,
    wire_controllers,
)

if TYPE_CHECKING:
    from pandas import DataFrame

# A search evaluates (base + per_parameter * parameter count) plant instances beyond the initial ones.
PRIMARY_BUDGET = 12
PRIMARY_BUDGET_PER_PARAMETER = 6
SECONDARY_BUDGET = 4
SECONDARY_BUDGET_PER_PARAMETER = 2


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    For an `UncertainPlant` each metric is the maximum over the evaluated plant instances, and the response is
    that of the worst instance.

    Attributes
    ----------
    metrics : dict
        For each name: ``peak_effort``, ``rms_effort``, ``error``, ``settling_time``, ``layer``, ``jitter``.
    figures : dict
        For each name, a dict of those and of ``chatter``, with ``rise_time`` and ``overshoot`` (in percent)
        when the reference is a step. The table shows chatter when a controller is nonlinear. If any
        controller has ``output_limits``, ``limit_excess`` is their largest violation, in percent of the
        distance from the operating point to the limit.
    responses : dict of SampledResponse
    window : (float, float)
        The times over which error, layer and jitter are measured.
    worst : dict or None
        For each name, the parameters of the instance that diverged, or else had the largest RMS error over
        the whole run. None for a single plant.

    See Also
    --------
    compare, SampledResponse
    """

    metrics: dict[Any, Metrics]
    responses: dict[Any, SampledResponse]
    window: tuple[float, float]
    figures: dict[Any, dict[str, float]] = field(default_factory=dict)
    worst: dict[Any, dict[str, float]] | None = None
    _headings: tuple[str, ...] = Metrics._fields
    # This maps each additional metric in the table to its heading.
    _extra_headings: Mapping[str, str] = field(default_factory=dict)
    _time_unit: str = "s"
    _bands: Mapping[str, EnvelopeCurves] = field(default_factory=dict)
    _search_description: str = ""
    _violation_notes: tuple[str, ...] = ()

    def _format_rows(self) -> list[list[str]]:
        rows = [["controller", *self._headings, *self._extra_headings.values()]]
        for name, metrics in self.metrics.items():
            response = self.responses[name]
            if response.success:
                extra = [self.figures[name][metric] for metric in self._extra_headings]
                row_cells = [
                    *format_cells(metrics),
                    *("never" if np.isinf(value) else format_cell(value) for value in extra),
                ]
            else:
                row_cells = [
                    "diverged" if response.diverged else "solver failed",
                    *["-"] * (len(rows[0]) - 2),
                ]
            rows.append([str(name), *row_cells])
        return rows

    def _format_notes(self) -> list[str]:
        notes = [f"error, layer and jitter from t = {self.window[0]:g} to {self.window[1]:g}"]
        if self.worst is not None:
            notes.append(f"the worst metrics of {self._search_description}")
            notes += [
                f"worst instance for {name}: {format_parameter_values(values)}"
                for name, values in self.worst.items()
            ]
        return [*notes, *self._violation_notes]

    def __repr__(self) -> str:
        return "\n".join(
            [
                format_text_table(self._format_rows()),
                *(f"({format_single_line(note)})" for note in self._format_notes()),
            ]
        )

    def _repr_html_(self) -> str:
        return format_html_table(self._format_rows(), "; ".join(self._format_notes()))

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame with one row per controller. This requires pandas."""
        frame = build_data_frame(list(self.metrics.values()), index=list(self.metrics))
        extra = {
            metric: [values[metric] for values in self.figures.values()] for metric in self._extra_headings
        }
        return frame.assign(diverged=[response.diverged for response in self.responses.values()], **extra)

    def plot(
        self,
        *fmt: str,
        title: str = "Controllers on one scenario",
        error: bool = False,
        units: Mapping[str, str] | None = None,
        **style: Any,
    ) -> ct.ControlPlot:
        """Plot all runs together. Diverged runs are omitted, to keep the axis scale, unless all diverged.

        For an `UncertainPlant`, plot the envelope of its instances, with any specification and limits.
        For a single plant, ``error`` adds a panel for y - r of each tracked output. ``units`` adds a unit
        to the axis of each signal that it names, as in ``{"angle": "rad"}``.
        """
        first_response = next(iter(self.responses.values()))
        outputs = first_response.output_labels
        inputs = first_response.input_labels
        if self._bands:
            if error:
                raise DesignError(
                    "error=True is not supported for an UncertainPlant's envelope; use "
                    "responses[name].plot(error=True)"
                )
            return plot_envelopes(self._bands, outputs, inputs, title, self._time_unit, fmt, style, units)
        runs = [response._build_curves(str(name)) for name, response in self.responses.items()]
        responses = list(self.responses.values())
        if not all(response.diverged for response in responses):
            for index, (run, response) in enumerate(zip(runs, responses, strict=True)):
                if response.diverged:
                    hidden = ResponseCurves(
                        run.name, run.time, run.outputs * np.nan, run.inputs * np.nan, None
                    )
                    runs[index] = hidden._replace(time_unit=run.time_unit)
        return plot_time_responses(
            runs, outputs, inputs, first_response._references, title, fmt, style, error, units
        )


def compare(
    sys: System,
    controllers: Mapping[Any, ControllerLike],
    timepts: ArrayLike,
    initial_state: ArrayLike | None = None,
    *,
    disturbance: Signal | None = None,
    noise: Signal | None = None,
    reference: Signal | None = None,
    disturbance_matrix: ArrayLike | None = None,
    window: ArrayLike | None = None,
    track: Channels | None = None,
    schedule: Signal | None = None,
    lost: Signal | None = None,
) -> Comparison:
    """Run named controllers on the same plant and the same signals, and measure each run.

    Parameters
    ----------
    sys, timepts, initial_state, disturbance, noise, reference, disturbance_matrix, schedule, lost
        As in `sampled_response`. The controllers may differ in period if ``timepts`` holds all their samples.
        An `UncertainPlant` is searched for each controller's worst instance.
    controllers : dict
        Controllers of this package, or any discrete LTI or nonlinear blocks from y (and ``r[i]``) to u.
        An array is the K of `control.lqr` or `control.dlqr`, applied as ``u = -K x`` at the period of a
        discrete plant, or else at the shortest period of the other controllers.
    window : (start, end), optional
        When error, layer and jitter are measured; by default the second half of the run.
    track : sequence of int or str, optional
        The outputs that the reference is for; needed only if no controller declares them.

    Returns
    -------
    Comparison

    Warns
    -----
    DesignWarning
        If a run violates its controller's ``output_limits`` by more than 3%.

    See Also
    --------
    monte_carlo : The same over random draws.
    sampled_response, matched_baseline

    Examples
    --------
    >>> import control_smc as smc
    >>> plant = smc.examples.aircraft()
    >>> ours = smc.sliding_mode_controller(smc.output_sliding_surface(plant), 0.01)
    >>> controllers = {"SMC": ours, "LQR": smc.lqr_baseline(plant, 0.01)}
    >>> result = smc.compare(plant, controllers, 10, disturbance=[1, 0])
    >>> result.metrics["SMC"].error < result.metrics["LQR"].error / 100
    True
    """
    plant = get_simulation_model(sys)
    wiring_by_name = wire_controllers(plant, controllers, timepts)
    wirings = list(wiring_by_name.values())
    grid = build_grid(plant, wirings, timepts)
    scenario = parse_scenario(
        plant,
        wirings,
        grid,
        initial_state,
        disturbance=disturbance,
        noise=noise,
        reference=reference,
        disturbance_matrix=disturbance_matrix,
        schedule=schedule,
        lost=lost,
    )
    tracked = resolve_tracked_outputs(
        wirings, scenario, parse_indices(plant.output_labels, track, "track", "output")
    )
    window_slice = parse_window(window, grid)
    instances, runs, searches = get_plant_set(sys), {}, {}
    monitors = {name: LimitMonitor(name, plant.output_labels) for name in wiring_by_name}
    for name, wiring in wiring_by_name.items():
        check_operating_points(plant, wiring, scenario.initial_state)
        if instances is None:
            runs[name] = _measure_run(wiring, scenario, tracked, window_slice, monitors[name])
        else:
            study = Study({name: wiring}, scenario, initial_state, disturbance)
            searches[name] = _find_worst_run(instances, study, tracked, window_slice, monitors[name])
            runs[name] = searches[name].run
        if runs[name].trace.solver_failed:
            warn(f"controller {name!r}: {runs[name].trace.failure}")
        monitors[name].warn_if_violated()

    extra_headings = {
        "chatter": "chatter",
        "rise_time": f"rise ({plant.time_unit})",
        "overshoot": "overshoot (%)",
    }
    if all(wiring.law is not None and wiring.law.is_linear for wiring in wirings):
        del extra_headings["chatter"]
    if any(map(has_output_limits, wirings)):
        extra_headings["limit_excess"] = VIOLATION_HEADING
    else:
        for run in runs.values():
            del run.metrics["limit_excess"]
    result = Comparison(
        {name: Metrics(*(run.metrics[metric] for metric in Metrics._fields)) for name, run in runs.items()},
        {
            name: SampledResponse(run.trace, run.scenario, wiring_by_name[name], tracked)
            for name, run in runs.items()
        },
        (float(grid.time[window_slice][0]), float(grid.time[window_slice][-1])),
        {name: run.metrics for name, run in runs.items()},
        _headings=format_headings(plant),
        _extra_headings={
            metric: heading
            for metric, heading in extra_headings.items()
            if all(metric in run.metrics for run in runs.values())
        },
        _time_unit=plant.time_unit,
        _violation_notes=tuple(note for monitor in monitors.values() for note in monitor.format_notes()),
    )
    if instances is None:
        return result
    return replace(
        result,
        worst={name: search.instance.values.copy() for name, search in searches.items()},
        _bands={
            search.envelope.format_label(name): search.envelope.build_band()
            for name, search in searches.items()
        },
        _search_description=describe_search(
            instances, *(search.evaluation_count for search in searches.values())
        ),
    )


class _MeasuredRun(NamedTuple):
    trace: SimulationTrace
    scenario: Scenario
    metrics: dict[str, float]
    rms_error: float


def _measure_run(
    wiring: Wiring,
    scenario: Scenario,
    tracked: tuple[int, ...],
    window_slice: slice,
    monitor: LimitMonitor,
    run_description: str = "",
) -> _MeasuredRun:
    """Simulate one controller and compute all its metrics."""
    result = simulate_cases([(wiring, scenario)], with_noise_free=True)[0]
    error = compute_error_norm(result.trace, scenario, tracked)
    metrics = compute_metrics(result, scenario, error, window_slice)._asdict()
    metrics["chatter"] = compute_chatter(result, scenario.grid.count_substeps(wiring.dt), window_slice)
    metrics |= compute_step_metrics(result.trace, scenario, tracked)
    metrics["limit_excess"] = monitor.record_run(result.trace, wiring, run_description)
    return _MeasuredRun(result.trace, scenario, metrics, compute_overall_error(result.trace, error))


class _WorstRun(NamedTuple):
    instance: PlantInstance
    # This is the worst instance's run, with each metric maximised over all instances.
    run: _MeasuredRun
    envelope: ResponseEnvelope
    evaluation_count: int


def _find_worst_run(
    instances: PlantSet, study: Study, tracked: tuple[int, ...], window_slice: slice, monitor: LimitMonitor
) -> _WorstRun:
    """Search `instances` for the worst run of the single controller in `study`."""
    ((name, wiring),) = study.wirings.items()
    envelope = ResponseEnvelope(wiring, study.scenario, tracked)
    worst = None

    def evaluate_instance(instance: PlantInstance) -> dict[str, float]:
        nonlocal worst
        instance_study = study.with_instance(instance)
        run = _measure_run(
            instance_study.wirings[name],
            instance_study.scenario,
            tracked,
            window_slice,
            monitor,
            f" on the instance with {instance.description}",
        )
        envelope.add_run(run.trace, run.rms_error)
        if worst is None or run.rms_error > worst[1].rms_error:
            worst = instance, run  # Only one trace is kept, to bound memory.
        return run.metrics | {"overall": run.rms_error}

    primary_budget = PRIMARY_BUDGET + PRIMARY_BUDGET_PER_PARAMETER * instances.dimension
    secondary_budget = SECONDARY_BUDGET + SECONDARY_BUDGET_PER_PARAMETER * instances.dimension
    search = WorstCaseSearch(instances, evaluate_instance)
    search.maximize(itemgetter("overall"), primary_budget)
    assert worst is not None
    if not worst[1].trace.failure:
        for metric in ("peak_effort", "error"):
            search.maximize(itemgetter(metric), secondary_budget)
        if has_output_limits(wiring):
            search.maximize(itemgetter("limit_excess"), primary_budget)
    instance, run = worst
    if not run.trace.failure:
        all_metrics = [metrics for _, metrics in search.results.values()]
        max_metrics = {
            key: max(metrics[key] for metrics in all_metrics if key in metrics) for key in run.metrics
        }
        run = run._replace(metrics=max_metrics)
    return _WorstRun(instance, run, envelope, len(search.results))
