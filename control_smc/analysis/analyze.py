"""`analyze`, for one plant, for the worst instances of an uncertain plant, or along a schedule."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments import parse_signal_values
from ..blas_threads import limit_blas_threads
from ..blocks.block import resolve_region
from ..blocks.scheduled import ScheduledController
from ..blocks.wiring import ControllerLike, Wiring, connect_controller
from ..errors import DesignError
from ..law.element import Region
from ..law.inversion.law import InvertingLaw
from ..law.law import Law
from ..law.loop import UNSTABLE_RADIUS
from ..plant.description import System, get_description, get_linear_model
from ..plant.model import LinearModel
from ..plant.uncertainty.instances import PlantInstance, PlantSet, annotate_instance_errors
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..type_aliases import Array
from .instance_scenarios import rewire_controller
from .loop_analysis import (
    GAINS,
    MARGINS,
    LoopAnalysis,
    analyze_linear_loop,
    build_analysis_loop,
    compute_sorted_poles,
)
from .measurement_dropout import analyze_periodic_loop, compute_periodic_poles, parse_dropout_pattern
from .neutral_modes import deflate_neutral_modes
from .schedule_analysis import SchedulingSource, add_schedule_sweep
from .worst_case import WorstCaseSearch, describe_search

# Up to this many parameters, the printout names the worst plant instance of each metric.
MAX_PRINTED_PARAMETER_COUNT = 3
# A search evaluates (base + per_parameter * parameter count) instances beyond the initial ones.
DISK_MARGIN_BUDGET = 20
DISK_MARGIN_BUDGET_PER_PARAMETER = 10
METRIC_BUDGET = 8
METRIC_BUDGET_PER_PARAMETER = 2

type LoopFactory = Callable[[PlantInstance], tuple[LinearModel, Wiring, Law]]


class _AnalysisOptions(NamedTuple):
    """The options of `analyze` that apply to every loop."""

    region: Region
    disturbance_rates: Array | None  # These bound abs(df/dt) of each disturbance.
    dropout_pattern: Array | None  # This is one period of the dropout pattern.
    allows_neutral_modes: bool

    def compute_spectral_radius(self, plant: LinearModel, wiring: Wiring, law: Law) -> float:
        if self.dropout_pattern is None:
            loop = build_analysis_loop(plant, wiring, law)
            if self.allows_neutral_modes:
                loop = deflate_neutral_modes(loop, self.region)[0]
            return abs(compute_sorted_poles(loop, self.region)[0])
        return abs(compute_periodic_poles(plant, wiring, law, self.region, self.dropout_pattern)[0])

    def analyze_loop(self, plant: LinearModel, wiring: Wiring, law: Law) -> LoopAnalysis:
        if self.dropout_pattern is None:
            return analyze_linear_loop(
                plant,
                wiring,
                law,
                self.region,
                self.disturbance_rates,
                allows_neutral_modes=self.allows_neutral_modes,
            )
        return analyze_periodic_loop(plant, wiring, law, self.region, self.dropout_pattern)


@limit_blas_threads()
def analyze(
    sys: System,
    controller: ControllerLike,
    *,
    disturbance_rate: ArrayLike | None = None,
    region: Region | None = None,
    schedule: float | str | None = None,
    lost: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> LoopAnalysis:
    """Compute the stability, margins and gains of a sampled loop, ignoring its limits.

    Parameters
    ----------
    sys : Plant or system
        It need not be the plant designed for. A nonlinear one is linearised at its operating point, and
        so is a controller of ``kind="nonlinear"``, with its estimates held at the plant's values.
        An `UncertainPlant` is searched for the worst value of each metric, inside its ranges too.
    controller : discrete python-control system
        A controller of this package, or any LTI block from y to u, sign included.
    disturbance_rate : float or array_like, optional
        A bound on ``|df/dt|`` at each input, to bound the layer of s.
    region : {"near", "far"}, optional
        A nonlinear law is linear only near s = 0 and within its noise band, or far from both. By default the
        first is analysed, with a warning.
    schedule : float or str, optional
        For a `scheduled_controller` on an external signal: its value, or the parameter of an `UncertainPlant`
        that it equals; by default the only one. With ``by``, the value is that output at the operating
        point. Either way it is frozen, so nothing is proved about fast changes.
    lost : array_like or dict, optional
        One period of a pattern in which measurements go missing, true at each sample that is lost. Pass one
        row for all outputs, a row for each, or ``{label: row}``. A sensor that is read at every tenth sample
        is ``{"level": np.arange(10) > 0}``. Stability and gains are then exact, and margins lower bounds.

    Returns
    -------
    LoopAnalysis

    Raises
    ------
    DesignError
        If the controller is a user-defined nonlinear block, or does not fit the plant.

    See Also
    --------
    sampled_response : Simulate the loop, with its limits.
    max_sampling_period, control.disk_margins

    Examples
    --------
    >>> import control_smc as smc
    >>> plant = smc.examples.aircraft()
    >>> controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant, [-2]), 0.01, beta=3)
    >>> round(smc.analyze(plant, controller).disk_margin, 3)
    0.655
    """
    plant = get_linear_model(sys)
    instances = get_plant_set(sys)
    wiring = connect_controller(plant, controller)
    scheduling = None
    if isinstance(controller, ScheduledController):
        scheduling = SchedulingSource(controller, instances, schedule)
        wiring = scheduling.wire_frozen(plant, {} if instances is None else instances.nominal_values)
    elif schedule is not None:
        raise DesignError(
            f"schedule={schedule!r} was passed, but the controller is not scheduled; omit schedule"
        )
    law = wiring.law and _linearise_law(wiring, sys, has_dropouts=lost is not None)
    if law is None:
        raise DesignError(f"a nonlinear block has no margins; {_suggest_linearisation(wiring.block)}")
    selected_region, rates = resolve_region(law, region, "analyze"), None
    if disturbance_rate is not None:
        rates = parse_signal_values(
            disturbance_rate, plant.disturbance_labels or plant.input_labels, "disturbance_rate", 0
        )
        if (rates < 0).any():
            raise DesignError(f"disturbance_rate is negative ({rates.tolist()}); pass a bound on abs(df/dt)")
        if law.sliding is None or scheduling is not None:
            raise DesignError("the controller has no sliding variable to bound; omit disturbance_rate")
        if not law.is_linear:
            raise DesignError(
                "layer_bound is valid only for a linear law; omit disturbance_rate, and use sampled_response"
            )
    options = _AnalysisOptions(
        selected_region,
        rates,
        parse_dropout_pattern(lost, plant, wiring),
        isinstance(wiring.law, InvertingLaw),
    )
    if rates is not None and options.dropout_pattern is not None:
        raise DesignError("layer_bound needs every sample; omit disturbance_rate or lost")
    if instances is None:
        return options.analyze_loop(plant, wiring, law)

    def connect_instance(instance: PlantInstance) -> tuple[LinearModel, Wiring, Law]:
        instance_plant = instance.linear
        with annotate_instance_errors(instance.values):
            instance_wiring = (
                rewire_controller(instance_plant, wiring)
                if scheduling is None
                else scheduling.wire_frozen(instance_plant, instance.values)
            )
        return (
            instance_plant,
            instance_wiring,
            _linearise_law(instance_wiring, instance.plant, instance.values, has_dropouts=lost is not None),
        )

    sweep_instances = [] if scheduling is None else scheduling.list_sweep_instances()
    worst_case = _analyze_worst_case(instances, connect_instance, options, sweep_instances)
    if scheduling is None or options.dropout_pattern is not None:
        return worst_case
    return add_schedule_sweep(
        worst_case,
        scheduling,
        [(instance, *connect_instance(instance)) for instance in sweep_instances],
        selected_region,
    )


def _linearise_law(
    wiring: Wiring, sys: System, values: Mapping[str, float] | None = None, *, has_dropouts: bool
) -> Law:
    """Return the law without constraints; an inverting law is linearised at the operating point of `sys`."""
    law = cast(Law, wiring.law)
    if not isinstance(law, InvertingLaw):
        return (law.core or law) if has_dropouts else law.unconstrained
    point = get_linear_model(sys).origin
    params = getattr(get_description(sys).source.sys, "params", {})
    return law.linearise_at(
        point.y[wiring.measurement_indices], point.u[wiring.actuator_indices], params | dict(values or {})
    )


def _analyze_worst_case(
    instances: PlantSet,
    connect_instance: LoopFactory,
    options: _AnalysisOptions,
    required_instances: list[PlantInstance],
) -> LoopAnalysis:
    """Search `instances` for the worst value of each metric. `required_instances` are always evaluated."""
    # Poles cost far less than margins, so most evaluations go to the search for an unstable instance.
    radius_search = WorstCaseSearch(
        instances, lambda instance: options.compute_spectral_radius(*connect_instance(instance))
    )
    radius_search.maximize(float, None, *required_instances)
    metric_search = WorstCaseSearch(
        instances, lambda instance: options.analyze_loop(*connect_instance(instance))
    )
    slowest_instance, radius = radius_search.get_worst(float)
    metrics = [*MARGINS, *GAINS, *([] if options.disturbance_rates is None else ["layer_bound"])]
    if radius >= UNSTABLE_RADIUS:
        metric_search.evaluate(slowest_instance)
    else:
        budget = DISK_MARGIN_BUDGET + DISK_MARGIN_BUDGET_PER_PARAMETER * instances.dimension
        metric_search.maximize(_make_objective("disk_margin"), budget, slowest_instance, *required_instances)
        for metric in metrics[1:]:
            if metric_search.get_worst(_make_objective("poles"))[1].stable:
                metric_search.maximize(
                    _make_objective(metric), METRIC_BUDGET + METRIC_BUDGET_PER_PARAMETER * instances.dimension
                )

    worst_by_metric = {
        metric: metric_search.get_worst(_make_objective(metric)) for metric in ("poles", *metrics)
    }
    instance, worst_case = (
        worst_by_metric["disk_margin"] if worst_by_metric["poles"][1].stable else worst_by_metric["poles"]
    )
    worst_case = replace(
        worst_case,
        **{metric: getattr(analysis, metric) for metric, (_, analysis) in worst_by_metric.items()},
        worst=instance.values.copy(),
        _time_unit=instances.nominal.linear.time_unit,
        _worst_instances={
            metric: worst_instance.description
            for metric, (worst_instance, _) in worst_by_metric.items()
            if instances.dimension <= MAX_PRINTED_PARAMETER_COUNT
        },
        _search_description=describe_search(instances, len({*radius_search.results, *metric_search.results})),
    )
    if not worst_case.stable or options.dropout_pattern is not None:
        return worst_case
    return _with_gain_envelope(
        worst_case, [analysis._gains for _, analysis in metric_search.results.values()]
    )


def _make_objective(metric: str) -> Callable[[LoopAnalysis], float]:
    """Return a function of an analysis that increases as `metric` gets worse."""

    def evaluate_objective(analysis: LoopAnalysis) -> float:
        if metric == "poles":
            return float(abs(analysis.poles[0]))
        if not analysis.stable:
            return np.inf
        return float(getattr(analysis, metric) * (-1 if metric in MARGINS else 1))

    return evaluate_objective


def _with_gain_envelope(worst_case: LoopAnalysis, gain_curves: list[Array]) -> LoopAnalysis:
    """Add the envelope of `gain_curves`, each of which has its own frequency grid, to `worst_case`.

    The common grid consists of the worst instance's frequencies and the frequencies of all peaks.
    """
    peak_frequencies = [gains[0, gains[1:].argmax(axis=1)] for gains in gain_curves]
    frequency = np.unique(np.concatenate([worst_case._gains[0], *peak_frequencies]))
    frequency = frequency[frequency >= max(gains[0, 0] for gains in gain_curves)]

    def resample_gains(gains: Array) -> Array:
        logs = np.log(np.maximum(gains, 1e-300))
        return np.exp([np.interp(np.log(frequency), logs[0], row) for row in logs[1:]])

    resampled_gains = np.array([resample_gains(gains) for gains in gain_curves])
    envelope = np.stack([resampled_gains.min(axis=0), resampled_gains.max(axis=0)], axis=1)
    return replace(
        worst_case, _gains=np.vstack([frequency, resample_gains(worst_case._gains)]), _gain_envelope=envelope
    )


def _suggest_linearisation(block: ct.NonlinearIOSystem) -> str:
    """Return a suggestion for obtaining a linear model of `block`."""
    if isinstance(block, ct.InterconnectedSystem):
        # Linearising the interconnection would evaluate this package's controllers before start-up, where
        # their gain is zero.
        return (
            "build the same interconnection from linear blocks, with to_ss() for each controller of "
            "this package, or simulate it"
        )
    return (
        "pass its linearisation about a state at which it is running, from control.linearize, or simulate it"
    )
