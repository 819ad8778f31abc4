"""Input selection: independent inputs, fixed-ratio allocation of similar inputs, or a subset."""

from dataclasses import replace
from itertools import chain

from ..errors import DesignError
from ..plant.structure.preconditions import require_stabilisable
from ..surface.fixed_allocation import apply_allocation, list_allocations
from ..surface.request import InfeasibleError, SurfaceRequest
from ..type_aliases import Array
from . import thresholds
from .assessment import Assessment, assess_design
from .candidate_selection import select_candidate
from .reference_model import attach_reference_model, finalize_design
from .sampling import compute_period_upper_bound
from .surface_selection import select_surface

NOISE_PERIOD_FRACTION = 0.1  # Noise gains are compared at this fraction of the maximum sampling period.


def select_inputs(request: SurfaceRequest, kind: str, independent: Assessment | None) -> Assessment | None:
    """Return ``independent``, unless it is None or a design with fewer independent inputs is better."""
    scaled, settling_time = request.scaled, request.settling_time
    is_fixed = (
        request.is_explicit or request.user_observer_poles is not None or kind not in ("auto", "observer")
    )
    is_output_regulator = (
        independent
        and independent.surface.design.kind != "observer"
        and not (request.tracking.outputs or settling_time)
    )
    if (
        is_fixed
        or is_output_regulator
        or scaled.directions.shape[1] < 2
        or len(scaled.system.A) > thresholds.MAX_SEARCH_STATE_COUNT
    ):
        return independent
    allocations = list_allocations(scaled, len(request.tracking.outputs))
    if not allocations:
        return independent
    if not settling_time and (independent is None or independent.surface.design.kind == "observer"):
        kind = "observer"  # This is the kind that check_plant lists.

    def evaluate_allocation(allocation: Array) -> Assessment:
        return _design_with_allocation(request, kind, allocation, independent)

    # Lazy: a subset is designed only if it is reached.
    reduced_designs = (select_candidate([allocation], evaluate_allocation).best for allocation in allocations)
    allocated, uses_all_inputs = next(reduced_designs), allocations[0].any(axis=1).all()
    preferred = [independent, allocated]
    if independent and allocated and uses_all_inputs and _is_clearly_better(allocated, independent):
        preferred = [allocated]
    designs = filter(None, chain(preferred, reduced_designs))
    return select_candidate(
        designs,
        lambda design: design,
        lambda design: design.margin >= thresholds.TARGET_DISK_MARGIN,
        thresholds.INPUT_REDUCTION_MARGIN_FACTOR,
    ).best


def _design_with_allocation(
    request: SurfaceRequest, kind: str, allocation: Array, independent: Assessment | None
) -> Assessment:
    """Design for ``u = allocation @ v``; raise InfeasibleError unless that can replace ``independent``."""
    try:
        request = replace(request, scaled=apply_allocation(request.scaled, allocation))
        require_stabilisable(request.scaled)
    except DesignError as error:
        raise InfeasibleError(str(error)) from None
    feedback, settling_time = select_surface(request, kind).best, request.settling_time
    if feedback is None or not feedback.margin:
        raise InfeasibleError("the selected inputs yield no stable closed loop")
    if independent is None or not independent.margin:
        return finalize_design(request, feedback)
    if feedback.margin < min(independent.margin, thresholds.TARGET_DISK_MARGIN):
        raise InfeasibleError("the allocation reduces the disk margin")
    is_slower = (
        not settling_time
        and independent.decay_rate > thresholds.SIGNIFICANT_BANDWIDTH_RATIO * feedback.decay_rate
    )
    if is_slower and independent.margin > thresholds.MIN_DISK_MARGIN:
        raise InfeasibleError("the allocation reduces the decay rate too far")
    design = finalize_design(request, feedback)
    at_common_period = assess_design(design.settings, independent.dt)
    if at_common_period.decay_rate <= 0 or (settling_time and attach_reference_model(at_common_period)[1]):
        raise InfeasibleError("the allocation fails at the sampling period of the independent-input design")
    return design


def _is_clearly_better(allocated: Assessment, independent: Assessment) -> bool:
    """Return whether ``independent`` has a needlessly high bandwidth or a much higher noise gain."""
    if (
        independent.surface.specification
        and independent.surface.bandwidth
        > thresholds.SIGNIFICANT_BANDWIDTH_RATIO * allocated.surface.bandwidth
    ):
        return True
    # A rounded period would make the result depend on the time unit.
    units, dt = (
        independent.scaled.units,
        independent.scaled.plant.dt
        or NOISE_PERIOD_FRACTION * compute_period_upper_bound(independent.settings),
    )
    independent_noise, allocated_noise = (
        assess_design(design.settings, dt).compute_jitter(units.outputs, units)
        for design in (independent, allocated)
    )
    return independent_noise > thresholds.SIGNIFICANT_NOISE_RATIO * allocated_noise
