"""Replace a default surface whose loop has too little margin on the plant instances, or at the user's dt."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ..errors import DesignError, DesignWarning
from ..numerics.delta_operator import compute_slowest_decay_rate
from ..plant.uncertainty.instances import PlantSet
from ..surface.design_data import Surface
from ..surface.request import InfeasibleError, SurfaceRequest
from ..warning_filters import suppress_warnings
from .assessment import Assessment
from .candidate_selection import select_candidate
from .candidates import MARGIN_VARIANTS, SurfaceCandidate, expand_kind, list_variants
from .findings import select_verified
from .margin_verification import verify_feedback, verify_margin
from .options import ControllerArguments, assess_feedback
from .reference_model import attach_reference_model, finalize_design
from .robustness import assess_on_instance
from .surface_selection import assess_candidate
from .thresholds import (
    DEFAULT_DISK_MARGIN,
    MARGIN_IMPROVEMENT_FACTOR,
    MAX_SEARCH_STATE_COUNT,
    MIN_DISK_MARGIN,
    MIN_SLIDING_POLE_RATE,
    TARGET_DISK_MARGIN,
)


def select_robust_design(
    request: SurfaceRequest, kind: str, design: Assessment, instances: PlantSet | None
) -> Assessment:
    """Return the first design with `MIN_DISK_MARGIN` on the corners of the ranges, or else the best one."""
    if (
        instances is None
        or request.is_explicit
        or design.law is None
        or len(request.scaled.system.A) > MAX_SEARCH_STATE_COUNT
    ):
        return design
    try:
        corners = instances.build_initial_instances()
        best_margin = min(assess_on_instance(design, instance).margin for instance in corners)
    except DesignError:  # The controller reports this, once its dt and delay are known.
        return design

    def generate_improvements() -> Iterator[tuple[Assessment, float]]:
        yield design, best_margin
        required_margin = MARGIN_IMPROVEMENT_FACTOR * best_margin
        for method in dict.fromkeys([design.surface.design.kind, expand_kind(kind)[-1]]):
            for candidate in list_variants(method, design.surface.bandwidth, MARGIN_VARIANTS):
                with suppress(DesignError):
                    feedback = assess_candidate(request, candidate)
                    margin = min(assess_on_instance(feedback, instance).margin for instance in corners)
                    if margin > required_margin:
                        yield finalize_design(request, feedback), margin
                        required_margin = MARGIN_IMPROVEMENT_FACTOR * margin

    return select_verified(generate_improvements(), lambda trial: verify_margin(trial[1]))[0][0]


def select_controller_surface(arguments: ControllerArguments) -> Surface:
    """Return the arguments' surface, or an observer surface if only that passes `verify_feedback`.

    ``kind="auto"`` selects a surface before dt and the delay are known. Every kind scales s so that its
    derivative has unit gain from u, so the reaching options keep their units.
    """
    surface, scaled = arguments.surface, arguments.surface.scaled
    if (
        not surface.is_automatic
        or surface.design.kind == "observer"
        or (arguments.dt is None and not arguments.actuator_options.delay)
        or len(scaled.system.A) > MAX_SEARCH_STATE_COUNT
    ):
        return surface
    settling_time = surface.specification.settling_time if surface.specification else None
    request = SurfaceRequest(scaled, surface.tracking, settling_time=settling_time)
    target_margin = DEFAULT_DISK_MARGIN if settling_time is None else TARGET_DISK_MARGIN

    def evaluate_candidate(candidate: SurfaceCandidate) -> Assessment:
        replacement = finalize_design(request, assess_candidate(request, candidate)).surface
        rate = compute_slowest_decay_rate(replacement.design.movable_poles, replacement.scaled.system.dt)
        if replacement.scaled.units.unscale_frequency(rate) < MIN_SLIDING_POLE_RATE * surface.bandwidth:
            raise InfeasibleError("the sliding motion is too slow to reject disturbances")
        feedback = assess_feedback(arguments._replace(surface=replacement))
        if feedback is None or feedback.margin < MIN_DISK_MARGIN:
            raise InfeasibleError("the disk margin is too small at the controller's dt and delay")
        if has_min_margin and verify_feedback(feedback):
            raise InfeasibleError("the loop is unstable with an actuator gain error too")
        corners = surface.instances.build_initial_instances() if surface.instances else ()
        if not all(assess_on_instance(feedback, corner).margin for corner in corners):
            raise InfeasibleError("the loop is unstable on a plant instance")
        if (error := attach_reference_model(feedback)[1]) is not None:
            raise error
        return feedback

    with suppress_warnings(DesignWarning):  # The verification of the selected surface issues them.
        current = assess_feedback(arguments)
        # Without a law the options are invalid, which the verification reports.
        if current is None or current.law is None or not verify_feedback(current):
            return surface
        has_min_margin = current.margin >= MIN_DISK_MARGIN
        # Margin is scarce at this dt, so below the target any increase is accepted.
        best = select_candidate(
            [SurfaceCandidate("observer"), *list_variants("observer", surface.bandwidth, MARGIN_VARIANTS)],
            evaluate_candidate,
            lambda design: design.margin >= target_margin,
            improvement_factor=1,
        ).best
    if best is None:
        return surface
    return replace(best.surface, instances=surface.instances, nonlinear=surface.nonlinear)
