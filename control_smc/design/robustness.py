"""Robustness checks: evaluate a design on plants other than its nominal model."""

from itertools import compress

import numpy as np

from ..errors import DesignError, warn
from ..law.law import Law
from ..plant.description import get_linear_model
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.uncertainty.instances import PlantInstance, PlantSet
from ..plant.uncertainty.worst_case_search import find_worst_instance
from .assessment import Assessment, ResponseMetrics
from .operating_points import (
    compute_first_step_time,
    describe_equilibrium_mismatch,
    describe_infeasible_instance,
    has_distinct_equilibria,
)
from .thresholds import ACTUATOR_GAIN_ERROR, HORIZON_FACTOR, MAX_OVERSHOOT, MAX_PERTURBED_COUPLING

TUNE_SUGGESTION = "This design is for the nominal plant only; tune designs for all instances"


def assess_on_instance(design: Assessment, instance: PlantInstance) -> Assessment:
    try:
        model = get_linear_model(instance.plant).with_period(design.dt)
    except DesignError as error:
        raise DesignError(f"for the plant instance with {instance.description}: {error}") from None
    if model.feedthrough.any() and not design.settings.actuator.delay:
        raise DesignError(f"the plant instance with {instance.description} has D != 0, which needs delay=1")
    return design.with_plant(scale_plant(model))


def describe_unstable_instance(instances: PlantSet, feedback: Assessment) -> str | None:
    """Return the error message for an instance with an unstable loop; None if none is found."""

    def compute_growth_rate(instance: PlantInstance) -> float:
        rate = assess_on_instance(feedback, instance).decay_rate
        return -rate if rate > 0 else np.inf

    worst = find_worst_instance(instances, compute_growth_rate)
    if worst.value < 0:
        return None
    return f"the loop is unstable on the plant instance with {worst.instance.description}. {TUNE_SUGGESTION}"


def warn_about_instances(instances: PlantSet, design: Assessment) -> None:
    """Warn about the instance that most violates the settling time, overshoot or coupling limit."""
    if design.surface.specification is None:
        return
    time, unit = design.surface.specification.settling_time, design.scaled.plant.time_unit
    bounds = np.array([time, MAX_OVERSHOOT, MAX_PERTURBED_COUPLING])

    def compute_metrics(instance: PlantInstance) -> ResponseMetrics:
        return assess_on_instance(design, instance).compute_response_metrics(HORIZON_FACTOR * time)

    worst = find_worst_instance(instances, lambda instance: (compute_metrics(instance) / bounds).max())
    if worst.value > 1:
        metrics = compute_metrics(worst.instance)
        time_text = (
            f"{metrics.settling_time:.3g}"
            if metrics.settling_time < np.inf
            else f"over {HORIZON_FACTOR * time:g}"
        )
        violations = [
            f"takes {time_text} {unit} to settle",
            f"overshoots by {metrics.overshoot:.1%}",
            f"moves another tracked output by {metrics.coupling:.0%} of its scale",
        ]
        description = " and ".join(compress(violations, metrics > bounds))
        warn(
            f"settling_time={time:g} is missed: the plant instance with {worst.instance.description} "
            f"{description}. {TUNE_SUGGESTION}"
        )


def warn_about_first_steps(instances: PlantSet, design: Assessment) -> None:
    """Warn about the instance whose operating point most delays the first step."""
    specification, tracking = design.surface.specification, design.surface.tracking
    if (
        specification is None
        or not tracking.outputs
        or not tracking.is_integrator_only
        or not has_distinct_equilibria(instances)
    ):
        return
    time, law, scales = specification.settling_time, design.loop[1], design.surface.scaled.units.outputs

    def compute_settling_time(instance: PlantInstance) -> float:
        plant = assess_on_instance(design, instance).loop[0]
        return compute_first_step_time(
            plant, instance.linear.origin, law, design.regions[0], HORIZON_FACTOR * time, scales
        )

    worst = find_worst_instance(instances, compute_settling_time)
    # An instance that violates the settling time for every step has already caused a warning.
    if worst.value > max(
        time,
        assess_on_instance(design, worst.instance)
        .compute_response_metrics(HORIZON_FACTOR * time)
        .settling_time,
    ):
        description = f"{worst.value:.3g}" if worst.value < np.inf else f"over {HORIZON_FACTOR * time:g}"
        warn(
            f"settling_time={time:g} is missed at the start: "
            f"the plant instance with {worst.instance.description} takes "
            f"{description} {design.scaled.plant.time_unit} to settle, since "
            f"{describe_equilibrium_mismatch(worst.instance.linear.origin, law)}. {TUNE_SUGGESTION}"
        )


def warn_about_infeasible_instance(instances: PlantSet | None, law: Law) -> None:
    """Warn about an instance whose equilibrium input lies outside the law's limits."""
    if instances is not None and (message := describe_infeasible_instance(instances, law.limits)):
        warn(message)


def warn_about_actuator_errors(design: Assessment) -> None:
    """Warn if decoupling relies on nearly cancelling inputs, which no disk margin reveals."""
    surface, inputs = design.surface, design.loop[1].input_count
    if len(surface.tracking.outputs) < 2 or not surface.tracking.is_integrator_only or design.weights is None:
        return
    horizon = 2 * surface.scaled.units.unscale_time(design.weights.time)
    # Each actuator in turn has a high gain while the others have a low gain.
    perturbed_designs = [
        design.with_plant(gains=1 + ACTUATOR_GAIN_ERROR * signs) for signs in 2 * np.eye(inputs) - 1
    ]
    worst = max(perturbed.compute_response_metrics(horizon).coupling for perturbed in perturbed_designs)
    if worst > design.compute_response_metrics(horizon).coupling + MAX_PERTURBED_COUPLING:
        effect = f"a step moves another tracked output by {worst:.0%} of its scale"
        if any(perturbed.decay_rate <= 0 for perturbed in perturbed_designs):
            effect = "the loop is unstable"
        warn(
            f"the design relies on exact actuator gains: with errors of {ACTUATOR_GAIN_ERROR:.0%}, "
            f"{effect}. Use "
            f"tune with UncertainPlant(plant, input_gain=({1 - ACTUATOR_GAIN_ERROR:g}, "
            f"{1 + ACTUATOR_GAIN_ERROR:g}))"
        )
