"""Attach a reference model to a surface, and verify the settling time on the sampled loop."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..formatting import format_count, round_up
from ..plant.structure.bandwidth_limits import describe_bandwidth_limits
from ..surface.design_data import ModelWeights, Surface
from ..surface.reference_model import TrackedPlant, find_weights
from ..surface.request import InfeasibleError, SurfaceRequest
from .assessment import Assessment, assess_design
from .candidates import compute_default_bandwidth
from .thresholds import MAX_DEFAULT_OVERSHOOT, MAX_OVERSHOOT, MAX_UNDERSHOOT

DEFAULT_SETTLING_TIME_CONSTANTS = 4.5  # The default settling time multiplied by the design bandwidth.
MODEL_REDUCTION_STATE_COUNT = (
    60  # With more states, weights are searched on a reduced model and verified on the full one.
)


def search_model_weights(surface: Surface, time: float, dt: float = 0.0) -> ModelWeights | None:
    """Return weights for the settling time ``time``, or else for the shortest feasible one found.

    ``dt=0`` selects the plant's own timebase.
    """
    scaled, tracking, is_specified = surface.scaled, surface.tracking, surface.specification is not None
    if len(scaled.minimal.A) > MODEL_REDUCTION_STATE_COUNT:
        with suppress(linalg.LinAlgError):
            scaled = scaled.truncate_states(1e-6)

    def search_at(time: float) -> ModelWeights | None:
        period = dt
        if not dt and not tracking.is_integrator_only:
            period = min(time / 200, 0.1 / max(tracking.frequencies[-1], 1e-300))
        plant = TrackedPlant(scaled, tracking, scaled.units.scale_time(period))
        return find_weights(plant, scaled.units.scale_time(time), np.inf if is_specified else MAX_UNDERSHOOT)

    infeasible_time, max_time = 0.0, 2**24 * time
    while (weights := search_at(time)) is None and time < max_time:
        infeasible_time, time = time, round_up(2 * time)
    if weights is None or not infeasible_time:
        return weights
    for _ in range(3 if is_specified else 1):
        middle = round_up((infeasible_time * time) ** 0.5)
        if (faster_weights := search_at(middle)) is None:
            infeasible_time = middle
        else:
            time, weights = middle, faster_weights
    return weights


def _suggest_settling_time(surface: Surface, weights: ModelWeights | None, latency: float) -> float | None:
    return weights and round_up(1.03 * surface.scaled.units.unscale_time(weights.time) + latency)


def build_settling_time_error(
    source: SurfaceRequest | Surface, time: float, feasible_time: float | None, causes: Sequence[str] = ()
) -> InfeasibleError:
    causes = [*causes, *describe_bandwidth_limits(source.scaled, source.tracking)]
    explanation = " and ".join(causes) or "weakly controllable modes"
    suggestion = (
        "omit settling_time" if feasible_time is None else f"settling_time={feasible_time:g} can be met"
    )
    return InfeasibleError(f"settling_time={time:g} cannot be met, because of {explanation}; {suggestion}")


def _describe_timing(design: Assessment) -> list[str]:
    dt, delay = design.dt, design.settings.actuator.delay
    return [f"dt = {dt:g}", f"a delay of {format_count(delay, 'sample')}"] if delay else [f"dt = {dt:g}"]


def check_regulator_settling(design: Assessment) -> InfeasibleError | None:
    """Return an error if the regulator's outputs violate the specified settling time, else None."""
    specification = design.surface.specification
    if (
        specification is None
        or (achieved_time := design.compute_response_metrics(10 * specification.settling_time).settling_time)
        <= specification.settling_time
    ):
        return None
    outcome = f"take {achieved_time:.4g}" if achieved_time < np.inf else "do not settle within ten times that"
    timing = " and ".join(_describe_timing(design))
    return InfeasibleError(
        f"settling_time={specification.settling_time:g} is missed: with {timing} the outputs {outcome}"
    )


def attach_reference_model(feedback: Assessment) -> tuple[Assessment, InfeasibleError | None]:
    """Return the stable ``feedback`` with its reference model, and an error if it settles too late."""
    surface, dt, specification = feedback.surface, feedback.dt, feedback.surface.specification
    if surface.reference is None:
        return feedback, check_regulator_settling(feedback)
    latency = (feedback.loop[1].delay + feedback.loop[1].startup_samples) * dt
    time = (
        specification.settling_time
        if specification
        else surface.scaled.units.unscale_time(surface.reference.time) + latency
    )
    max_time, overshoot = (time, MAX_OVERSHOOT) if specification else (2 * time, MAX_DEFAULT_OVERSHOOT)

    def meets_specification(design: Assessment) -> bool:
        step = design.law and design.compute_response_metrics(4 * time)
        return bool(step and step.settling_time <= max_time and step.overshoot <= overshoot)

    if meets_specification(design := assess_design(feedback.settings, dt, surface.reference)):
        return design, None
    weights, error = search_model_weights(surface, max(time - latency, dt), dt), None
    design = assess_design(feedback.settings, dt, weights or surface.reference)
    if specification and not meets_specification(design):
        error = build_settling_time_error(
            surface, time, _suggest_settling_time(surface, weights, latency + dt), _describe_timing(feedback)
        )
    return design if design.law else feedback, error


def finalize_design(request: SurfaceRequest, feedback: Assessment) -> Assessment:
    """Return the default loop, with a surface that has its reference model and meets any settling time."""
    surface, time, sample_time = feedback.surface, request.settling_time, request.scaled.plant.dt
    if request.tracking.outputs and time is not None:
        # A discrete plant's start-up takes a sample.
        weights = search_model_weights(surface, max(time - sample_time, sample_time))
        if weights is None or weights.time > surface.scaled.units.scale_time(time) or time <= 2 * sample_time:
            raise build_settling_time_error(
                surface, time, _suggest_settling_time(surface, weights, 2 * sample_time)
            )
        surface = replace(surface, reference=weights)
    elif request.tracking.outputs and not request.is_explicit:
        surface = replace(
            surface,
            reference=search_model_weights(
                surface, DEFAULT_SETTLING_TIME_CONSTANTS / compute_default_bandwidth(request)
            ),
        )
    design = feedback.with_surface(replace(surface, period=feedback.dt if feedback.decay_rate > 0 else None))
    if time is not None and design.decay_rate <= 0:
        raise InfeasibleError("the loop is unstable with the default options; omit settling_time")
    if time is None or (error := attach_reference_model(design)[1]) is None:
        return design
    if request.tracking.outputs:
        raise error
    achieved_time = round_up(1.03 * design.compute_response_metrics(30 / design.decay_rate).settling_time)
    raise InfeasibleError(
        f"{error}, since without track, poles or Q alone set how fast the outputs decay. Omit them; with "
        f"them settling_time={achieved_time:g} can be met"
    )
