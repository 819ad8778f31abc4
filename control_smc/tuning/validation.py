"""Validate the arguments of `tune`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..analysis.instance_scenarios import Study
from ..arguments import (
    broadcast_to_channels,
    order_by_label,
    parse_integer,
    parse_magnitudes,
    parse_positive_number,
)
from ..baselines.lq import BASELINE_KINDS
from ..blocks.block import to_port_labels
from ..blocks.wiring import Wiring, match_labels
from ..design.operating_points import has_distinct_equilibria
from ..errors import DesignError
from ..law.constraint_options import SignalLabels, parse_constraint_options
from ..law.constraints.pipeline import check_constraint_options
from ..law.limit_violation import VIOLATION_WARNING_PERCENT
from ..law.limits import MAX_DELAY, parse_actuator_options
from ..law.loop import SampledPlant
from ..plant.description import Plant, System, get_linear_model, get_simulation_model
from ..plant.model import LinearModel
from ..plant.sampling.period import validate_period
from ..plant.scaling.negligible_channels import warn_of_negligible_channels
from ..plant.scaling.scaled_plant import ScaledPlant, scale_plant
from ..plant.structure.preconditions import require_stabilisable
from ..plant.tracking.internal_model import Tracking
from ..plant.tracking.tracked_outputs import validate_tracking
from ..plant.uncertainty.instances import PlantSet
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..simulation.scenario import build_grid, parse_scenario
from ..simulation.trajectories import parse_trajectory
from ..studies.metrics import find_stepped_outputs, parse_window
from ..type_aliases import Array
from .candidates import TuningConstraints
from .design_models import build_design_model
from .evaluation import Evaluator
from .families import FAMILIES, REACHING_LAWS
from .metrics import (
    DEFAULT_BOUNDS,
    EXTRA_PLANTS_MARGIN,
    GAIN_METRICS,
    MARGIN_METRICS,
    SCENARIO_STEP_METRICS,
    UNIT_STEP_METRICS,
    Metric,
    get_metric_name,
    validate_bounds,
    validate_metric,
)
from .request import TuningRequest
from .unit_steps import UnitStepEvaluator

MAX_STATE_COUNT = 60
MAX_SAMPLE_COUNT = 1_000_000
MAX_SETTLING_SAMPLES = 1e8  # Slower poles are numerically indistinguishable from the unit circle.
MIN_EXTRA_PLANT_MARGIN = 0.05  # This disk margin is required on each of ``plants``.


class ScenarioArguments(NamedTuple):
    """The scenario arguments of `tune`, before validation."""

    timepts: object = None
    initial_state: object = None
    disturbance: object = None
    reference: object = None
    window: object = None


class ValidatedPlant(NamedTuple):
    """The validated plant, in each form that the request needs."""

    plant: Plant  # This is the nominal plant.
    instances: PlantSet | None
    linear: LinearModel  # This model is valid at the sampling period.
    scaled: ScaledPlant
    dt: float
    feedthrough: bool  # This is true if D != 0 for the measurements of any initial plant instance.


def validate_tuning_request(
    sys: System,
    dt: object,
    arguments: ScenarioArguments,
    *,
    require: object = None,
    minimize: object = None,
    family: object = "sliding",
    plants: object = (),
    track: object = None,
    limits: object = None,
    delay: object = 0,
    noise_level: object = 0,
    band: object = None,
    seed: object = 0,
    settling_time: object = None,
    **constraint_options: object,
) -> TuningRequest:
    """Validate the arguments of `tune`; ``constraint_options`` has ``rate_limit``, ``wrap`` etc."""
    if not isinstance(family, str) or family not in FAMILIES:
        raise DesignError(f"family is {family!r}; specify one of {FAMILIES}")
    if family == "lqr" and track is not None:
        raise DesignError(
            f"family='lqr' has no integrators, so it cannot serve track={track!r}; use family='lqi'"
        )
    user_bounds = validate_bounds(require)
    deadline = None if settling_time is None else parse_positive_number(settling_time, "settling_time")
    validated = _validate_plant(sys, dt, family, deadline)
    plant, instances, linear, scaled, period, _ = validated
    level, has_band = _validate_noise(noise_level, band, linear, family, deadline)
    tracking = validate_tracking(scaled, slice(None) if family == "lqi" and track is None else track)
    constraints = _validate_constraints(validated, family, tracking, limits, delay, constraint_options)

    tracked, reads_state = tracking.outputs, family == "lqr"
    scales = scaled.units.states if reads_state else scaled.units.outputs
    reads, drives = list(range(len(scales))), list(range(len(linear.input_labels)))
    template = Wiring(None, None, period, reads_state, reads, drives, len(tracked))
    study = _validate_scenario(
        plant, template, arguments, constraints.constraint_options.reference_order, deadline
    )
    has_step = study is not None and bool(find_stepped_outputs(study.scenario, tracked))

    objective = _validate_objective(minimize, family, deadline, level, user_bounds)
    if deadline is None:
        _check_scenario_metrics([objective, *user_bounds], has_step)
        bounds, unit_steps = user_bounds, UnitStepEvaluator(scales)
    else:
        _check_settling_metrics(
            objective,
            user_bounds,
            family,
            has_band=has_band,
            tracked_count=len(tracked),
            has_scenario=study is not None,
            has_step=has_step,
        )
        bounds = _get_default_bounds(len(tracked)) | user_bounds
        recovery = bounds["recovery"] if objective == "settling_time" else None
        has_first_step = "first_step" in user_bounds or (
            bool(tracked) and instances is not None and has_distinct_equilibria(instances)
        )
        unit_steps = UnitStepEvaluator(scales, recovery, has_first_step, user_bounds.get("first_step"))
    if constraints.constraint_options.output_limits:
        bounds.setdefault("limit_excess", VIOLATION_WARNING_PERCENT)
    elif "limit_excess" in (objective, *bounds):
        raise DesignError(
            "limit_excess measures the violation of output_limits, which is None; specify output_limits, "
            "or omit limit_excess"
        )
    extra_plants = [
        _sample_extra_plant(extra_plant, linear, template) for extra_plant in _list_plants(plants)
    ]
    if extra_plants:
        bounds[EXTRA_PLANTS_MARGIN] = MIN_EXTRA_PLANT_MARGIN

    window = None if study is None else parse_window(arguments.window, study.scenario.grid)
    metrics = tuple(dict.fromkeys([objective, *bounds]))
    evaluator = Evaluator(
        template=template,
        metrics=metrics,
        angles=np.zeros(0),
        noise_level=level,
        steps=unit_steps,
        extra_plants=extra_plants,
        study=study,
        window=window,
        has_scenario_step=has_step,
    )
    nominal, seed = build_design_model(plant, period, tracked), parse_integer(seed, "seed", 0, 2**53)
    return TuningRequest(
        family=family,
        nominal=nominal,
        instances=instances,
        constraints=constraints,
        evaluator=evaluator,
        minimize=objective,
        bounds=bounds,
        settling_time=deadline,
        band=has_band,
        seed=seed,
    )


def _validate_plant(sys: System, dt: object, family: str, settling_time: float | None) -> ValidatedPlant:
    instances, plant = get_plant_set(sys), sys if isinstance(sys, Plant) else Plant(sys)
    if instances is not None:
        plant = instances.nominal.plant
    period = validate_period(get_linear_model(plant), dt)
    if settling_time is not None and settling_time > MAX_SETTLING_SAMPLES * period:
        raise DesignError(
            f"settling_time={settling_time:g} spans {settling_time / period:.3g} samples, and tune "
            "supports at most "
            f"{MAX_SETTLING_SAMPLES:.0e}; increase dt"
        )
    linear = get_linear_model(plant).with_period(period)
    models = (
        [linear]
        if instances is None
        else [instance.linear for instance in instances.build_initial_instances()]
    )
    if (state_count := max(len(model.A) for model in models)) > MAX_STATE_COUNT:
        raise DesignError(
            f"sys has {state_count} states, and tune supports at most {MAX_STATE_COUNT}; reduce the "
            "model order, or "
            "pass settling_time to output_sliding_surface"
        )
    if family == "lqr" and any(len(model.A) != len(linear.A) for model in models):
        raise DesignError(
            "family='lqr' requires full state feedback, but the plant instances of sys differ in order; "
            "use family='lqg'"
        )
    scaled = scale_plant(linear)
    require_stabilisable(scaled, from_outputs=family != "lqr")
    warn_of_negligible_channels(linear)
    feedthrough = family != "lqr" and any(model.D.any() for model in models)
    return ValidatedPlant(plant, instances, linear, scaled, period, feedthrough)


def _validate_noise(
    noise_level: object, band: object, linear: LinearModel, family: str, settling_time: float | None
) -> tuple[Array, bool]:
    """Return the noise level of each output, and whether the filter has a noise band."""
    noise_level = order_by_label(noise_level, linear.output_labels, "noise_level", 0)
    level = broadcast_to_channels(
        parse_magnitudes(noise_level, "noise_level", allow_zero=True), len(linear.C), "noise_level"
    )
    if band and (family == "lqr" or not level.any()):
        raise DesignError(
            "band=True requires a nonzero noise_level and a family with a filter "
            f"(noise_level={level.tolist()}, family={family!r}); omit band"
        )
    if band is None:
        return level, family == "sliding" and bool(level.any()) and settling_time is None
    return level, bool(band)


def _validate_constraints(
    validated: ValidatedPlant,
    family: str,
    tracking: Tracking,
    limits: object,
    delay: object,
    options: Mapping[str, Any],
) -> TuningConstraints:
    linear = validated.linear
    labels = to_port_labels(linear.state_labels) if family == "lqr" else linear.output_labels
    constraint_options = parse_constraint_options(
        SignalLabels(linear.input_labels, labels, linear.disturbance_labels), **options
    )
    check_constraint_options(constraint_options, validated.scaled, tracking)
    samples = parse_integer(delay, "delay (in samples)", 0, MAX_DELAY)
    return TuningConstraints(
        parse_actuator_options(limits, samples or None, linear.origin.u, validated.feedthrough),
        constraint_options,
    )


def _validate_objective(
    minimize: object, family: str, settling_time: float | None, level: Array, bounds: Mapping[Metric, float]
) -> Metric:
    """Return the metric to minimise."""
    if minimize is None and settling_time is None:
        minimize = "error"
    elif minimize is None:
        minimize = "jitter" if level.any() else "noise_gain"
    objective = validate_metric(minimize, "minimize")
    if objective == "jitter" and settling_time is not None and not level.any():
        raise DesignError("minimize='jitter' requires noise, but noise_level is 0; specify noise_level")
    if "layer" in (objective, *bounds) and family in BASELINE_KINDS:
        raise DesignError(
            f"family={family!r} has no sliding variable, so the metric 'layer' is undefined; specify "
            "another metric in require or minimize"
        )
    if objective == "first_step":
        raise DesignError(
            "minimize='first_step' is not supported; use minimize='settling_time', which also minimises "
            "first_step"
        )
    return objective


def _get_default_bounds(tracked_count: int) -> dict[Metric, float]:
    min_tracked_counts = {
        "overshoot": 1,
        "coupling": 2,
    }  # These metrics need at least this many tracked outputs.
    return {
        name: bound
        for name, bound in DEFAULT_BOUNDS.items()
        if tracked_count >= min_tracked_counts.get(name, 0)
    }


def _validate_scenario(
    plant: Plant,
    template: Wiring,
    arguments: ScenarioArguments,
    reference_order: int,
    settling_time: float | None,
) -> Study | None:
    """Return the scenario, or None; the reference may have derivatives up to ``reference_order``."""
    if arguments.timepts is None:
        if settling_time is None:
            raise DesignError(
                "settling_time and timepts are both None; specify settling_time, or timepts and a scenario"
            )
        if specified := [name for name, value in arguments._asdict().items() if value is not None]:
            raise DesignError(
                f"{specified[0]} is a scenario argument, but timepts is None; specify timepts, or omit "
                f"{specified[0]}"
            )
        return None
    grid = build_grid(get_linear_model(plant).with_period(template.dt), [template], arguments.timepts)
    if len(grid.time) > MAX_SAMPLE_COUNT:
        raise DesignError(
            f"timepts has {len(grid.time)} time points, and tune supports at most {MAX_SAMPLE_COUNT}"
            "; shorten "
            "timepts or increase dt"
        )
    start, disturbance, reference = arguments.initial_state, arguments.disturbance, arguments.reference
    scenario = parse_scenario(
        get_simulation_model(plant),
        [template],
        grid,
        start,
        disturbance=disturbance,
        reference=None if reference_order else reference,
    )
    if (
        reference_order
        and (rows := parse_trajectory(reference, template.reference_count, reference_order, grid)) is not None
    ):
        scenario = replace(scenario, reference=rows[0], derivatives=rows[1:])
    return Study({"": template}, scenario, start, disturbance)


def _check_scenario_metrics(metrics: list[Metric], has_step: bool) -> None:
    if set(SCENARIO_STEP_METRICS) & set(metrics) and not has_step:
        raise DesignError(
            "the metrics rise_time and overshoot require a reference step; specify track and a reference "
            "with exactly one step"
        )
    if {"coupling", "recovery", "first_step"} & set(metrics):
        raise DesignError(
            "the metrics coupling, recovery and first_step are undefined when settling_time is None; "
            "specify settling_time"
        )


def _check_settling_metrics(
    objective: Metric,
    bounds: dict[Metric, float],
    family: str,
    *,
    has_band: bool,
    tracked_count: int,
    has_scenario: bool,
    has_step: bool,
) -> None:
    if family in REACHING_LAWS or has_band:
        raise DesignError(
            f"with {'band=True' if has_band else f'family={family!r}'} the step response depends on the step "
            "size, so no settling_time holds for all steps; omit it, and specify timepts, a reference with "
            'one step, and require={"settling_time": ...}'
        )
    if family == "lqr":
        raise DesignError(
            "family='lqr' neither tracks a reference nor rejects a step disturbance; with settling_time, "
            "use family='lqi' or 'lqg-dob'"
        )
    if "settling_time" in bounds:
        raise DesignError(
            "settling_time is specified twice; omit it from require. To also bound the settling time of "
            "the scenario, require a function such as lambda response: "
            "response.step_info()['SettlingTime']"
        )
    # Large-signal steps provide limit_excess without a scenario.
    for metric in (objective, *(name for name in bounds if name != "limit_excess")):
        if metric in ("overshoot", "coupling", "first_step") and not tracked_count:
            raise DesignError(f"{metric} is a metric of a reference step, but track is None; specify track")
        if not has_scenario and metric not in (*UNIT_STEP_METRICS, *MARGIN_METRICS, *GAIN_METRICS, "jitter"):
            raise DesignError(
                f"{get_metric_name(metric)} is a metric of a simulation, but timepts is None; "
                "specify timepts "
                "and a scenario, or omit the metric"
            )
        if metric == "rise_time" and not has_step:
            raise DesignError(
                "rise_time requires a reference step; specify track and a reference with exactly one step"
            )


def _list_plants(plants: object) -> list[System]:
    if isinstance(plants, Plant | ct.InputOutputSystem):
        return [plants]
    if not isinstance(plants, Iterable) or isinstance(plants, str):
        raise DesignError(f"plants must be a list of plants, not {plants!r:.40}")
    return list(plants.values() if isinstance(plants, Mapping) else plants)


def _sample_extra_plant(sys: System, nominal: LinearModel, template: Wiring) -> SampledPlant:
    """Sample one of ``plants``, with its signals in the order of the nominal plant."""
    other = get_linear_model(sys)
    measurement_count = len(other.A) if template.reads_state else len(other.C)
    if (other.B.shape[1], measurement_count) != (
        len(template.actuator_indices),
        len(template.measurement_indices),
    ):
        raise DesignError(
            f"one of plants has {other.B.shape[1]} inputs and {measurement_count} measurements, but sys has "
            f"{len(template.actuator_indices)} and {len(template.measurement_indices)}; specify plants with "
            "the same signals as sys"
        )
    validate_period(other, template.dt)
    if other.D.any() and not nominal.D.any() and not template.reads_state:
        raise DesignError(
            "one of plants has D != 0, but sys has D = 0; specify sys with the same feedthrough"
        )
    reads = (
        template.measurement_indices
        if template.reads_state
        else match_labels(nominal.output_labels, other.output_labels)
    )
    return replace(
        template,
        measurement_indices=reads,
        actuator_indices=match_labels(nominal.input_labels, other.input_labels),
    ).sample_plant(other)
