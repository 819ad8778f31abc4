"""The reference governor stage, which plans a trajectory towards r and computes the error from it."""

from typing import NamedTuple

import numpy as np

from ...tracing.differentiation import compute_directional_derivative
from ...tracing.graph import (
    Value,
    Values,
    clip,
    less,
    make_vector,
    map_elementwise,
    select,
)
from ...tracing.program_builder import ProgramBuilder
from .constraint_prediction import PredictionStart
from .law_builder import LawBuilder
from .model import InversionDesign
from .observer import StateEstimate
from .output_correction import emit_output_correction
from .reference_trajectory import (
    add_transient,
    build_taylor_shift,
    build_transient_transition,
    rescale_time,
)
from .reference_update import ReferenceUpdate
from .steady_motion import compute_cruise_rates


class InverseStates(NamedTuple):
    """The states that the inverse stage updates."""

    extension: Values
    W: Values
    u: Values
    transient: Values
    chain_disturbance: Values
    is_saturated: Value  # This is 1 if the last input was clipped.


class GovernorOutput(NamedTuple):
    error: Values  # The tracking error in the rows that the linear law reads.
    feedforward: Values  # The planned highest derivative of each chain, at mid-sample plus the lead time.
    planned_rows: Values  # The planned rows at the same time, if the design retains dynamics.
    governed_reference: Values
    unwrapped_reference: Values  # This is r, shifted by whole periods.
    inverse_states: InverseStates


def add_governor_stage(
    builder: LawBuilder,
    design: InversionDesign,
    estimate: StateEstimate,
    inverse_states: InverseStates,
    *,
    r: Values,
    actuator_error: Values,
) -> GovernorOutput:
    form, T = design.form, design.settling_time
    code, m = ProgramBuilder(builder.graph), len(form.track)
    order = len(inverse_states.transient)
    relative_dt = design.dt / T
    feedback_rows = list(design.feedback_rows)
    row_count = order if design.constraints.reference_order else 1
    extension, W, transient, chain_disturbance, governed, last_reference, delayed_plans = code.store_values(
        inverse_states.extension,
        inverse_states.W,
        inverse_states.transient,
        inverse_states.chain_disturbance,
        builder.add_state("governed_reference", row_count, m),
        builder.add_state("last_reference", m),
        builder.add_state("delayed_trajectory", design.delay, len(feedback_rows) + len(form.extension)),
    )
    y_tracked, bias = estimate.y[list(form.track)], estimate.bias

    def compute_measured_rows(extension: Values) -> Values:
        rows = form.evaluate_at(form.rows, make_vector(estimate.x, extension), W, estimate.theta, bias)
        table = form.build_table(rows)
        table[0] = y_tracked
        return form.select_chain_rows(table)

    def compute_planned_rows() -> Values:
        table = rescale_time(add_transient(governed, transient), 1 / T)
        return make_vector(form.select_chain_rows(table)[feedback_rows], extension)

    # The planned trajectory starts from the measured outputs and derivatives.
    with code.emit_if(estimate.is_first_sample):
        effective_u = inverse_states.u + form.get_input_disturbance(bias)
        code.assign_values(*zip((extension, W), form.compute_steady_extension(effective_u), strict=True))
        measured_rows = compute_measured_rows(extension) * np.isin(range(len(form.rows)), feedback_rows)
        measured_table = rescale_time(form.build_table(measured_rows), T)
        code.assign_values(
            (governed[0], y_tracked), (last_reference, y_tracked), (transient[1:], measured_table[1:])
        )
        if compute_cruise_rates(form.plant, form.track).any():
            # A vehicle keeps its initial velocity, instead of returning to its initial position.
            rates = compute_directional_derivative(form.plant.h[list(form.track)], form.X, form.F)
            rates = form.evaluate_at(rates, make_vector(estimate.x, extension), W, estimate.theta, bias)
            code.assign_values((governed[1], T * rates), (transient[1], 0))
        code.assign_values((delayed_plans, compute_planned_rows()))

    # The planned trajectory absorbs the actuator error, which prevents windup.
    X = make_vector(estimate.x_after_delay, extension)
    with code.emit_if(sum(abs(actuator_error))):
        gain = form.evaluate_at(form.gain, X, W, estimate.theta, bias)
        u = inverse_states.u
        effort_error = form.compute_efforts(u + actuator_error) - form.compute_efforts(u)
        code.assign_values(
            (transient, transient + compute_hold_response(design, gain @ (effort_error * form.direct)))
        )

    desired = np.zeros((row_count, m), object)
    reference_table = rescale_time(r.reshape(-1, m), T)[:row_count]
    desired[: len(reference_table)] = reference_table
    desired = build_taylor_shift(row_count, design.delay * relative_dt) @ desired
    if design.constraints.wrap:
        desired[0] = map_elementwise(
            select,
            np.isin(form.track, list(design.constraints.wrap)),
            last_reference + design.wrap_differences(desired[0] - last_reference, form.track),
            desired[0],
        )
    (desired,) = code.store_values(desired)
    (unwrapped_reference,) = code.store_values(desired[0])
    code.assign_values((desired, _bound_reference(design, desired)))

    start = PredictionStart(
        X,
        W,
        inverse_states.u,
        estimate.theta,
        estimate.steady_bias,
        chain_disturbance,
        estimate.output_offset,
    )
    is_saturated = inverse_states.is_saturated + sum(abs(actuator_error))
    correction, correction_states = emit_output_correction(
        builder, code, design, estimate, X=X, W=W, is_saturated=is_saturated
    )
    next_governed, governor_states = ReferenceUpdate(builder, code, design, start, governed, transient).emit(
        desired,
        reference_change=unwrapped_reference - last_reference,
        is_saturated=is_saturated + sum(abs(correction)),
    )

    plan_history = np.vstack([delayed_plans, [compute_planned_rows()]])
    row_errors = compute_measured_rows(plan_history[0, len(feedback_rows) :])
    row_errors[feedback_rows] -= plan_history[0, : len(feedback_rows)]
    error_table = form.build_table(row_errors)
    error_table[0] = design.wrap_differences(error_table[0], form.track)
    lead = relative_dt / 2 + design.lead_time / T
    lead_table = add_transient(
        build_taylor_shift(row_count, lead) @ governed, build_transient_transition(order, lead) @ transient
    )
    lead_table = rescale_time(lead_table, 1 / T)
    y0_tracked = form.plant.y0[list(form.track)]
    next_states = governor_states | correction_states
    next_states |= {"governed_reference": next_governed, "last_reference": unwrapped_reference}
    reported_origin = y0_tracked
    if design.constraints.wrap and not design.for_analysis:
        reported_origin = y0_tracked - _remove_revolutions(builder, design, next_states)
    signals = builder.add_stage(
        "govern",
        code,
        form.select_chain_rows(error_table)[feedback_rows],
        form.select_top_row(lead_table) + correction,
        form.select_chain_rows(lead_table) if design.retained_dynamics.any() else make_vector(),
        governed[0] - reported_origin,
        unwrapped_reference - reported_origin,
        extension,
        W,
        build_transient_transition(order, relative_dt) @ transient
        + compute_hold_response(design, correction),
        chain_disturbance,
        delayed_trajectory=plan_history[1:],
        **next_states,
    )
    error, feedforward, planned_rows, governed_deviation = signals[:4]
    reference_deviation, extension, W, transient, chain_disturbance = signals[4:]
    inverse_states = inverse_states._replace(
        extension=extension, W=W, transient=transient, chain_disturbance=chain_disturbance
    )
    return GovernorOutput(
        error, feedforward, planned_rows, governed_deviation, reference_deviation, inverse_states
    )


def _remove_revolutions(
    builder: LawBuilder, design: InversionDesign, next_states: dict[str, Values]
) -> Values:
    """Shift the references in `next_states` by whole periods, and return the sum of all earlier shifts.

    A float would lose the accuracy of an angle that grew with the revolutions. Only reported signals read
    the sum, because the tracking errors are wrapped.
    """
    track = design.form.track
    deviation = next_states["governed_reference"][0] - design.form.plant.y0[list(track)]
    shift = deviation - design.wrap_differences(deviation, track)
    for name in ("governed_reference", "candidate_reference"):
        if name in next_states:
            next_states[name] = np.vstack([next_states[name][:1] - shift, next_states[name][1:]])
    next_states["last_reference"] = next_states["last_reference"] - shift
    total_shift = builder.add_state("revolution_offset", len(track))
    next_states["revolution_offset"] = total_shift + shift
    return total_shift


def _bound_reference(design: InversionDesign, desired: Values) -> Values:
    """Clip the table `desired` to the reference bounds. A clipped reference has zero derivatives."""
    lower, upper = design.reference_bounds.copy()
    if len(desired) > 1:
        # A trajectory beyond an output limit would keep driving the plan towards that limit.
        for column, index in enumerate(design.form.track):
            low, high = design.constraints.output_limits.get(index, (-np.inf, np.inf))
            lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
    is_outside = map_elementwise(less, desired[0], lower) + map_elementwise(less, upper, desired[0])
    bounded = map_elementwise(select, is_outside, 0, desired)
    bounded[0] = map_elementwise(clip, desired[0], lower, upper)
    return bounded


def compute_hold_response(design: InversionDesign, top_change: Values) -> Values:
    """Return the change of the transient when the highest derivatives change by `top_change` for a sample."""
    form = design.form
    rows = [
        build_taylor_shift(degree + 1, design.dt)[:-1, -1] * change
        for degree, change in zip(form.degrees, top_change, strict=True)
    ]
    return rescale_time(form.build_table(make_vector(*rows)), design.settling_time)
