"""The inverse stage: solve the model for the input that the chains require."""

import numpy as np

from ...tracing.differentiation import (
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ...tracing.graph import (
    Value,
    Values,
    apply_operation,
    clip,
    less,
    logical_not,
    make_vector,
    map_elementwise,
    maximum,
    select,
)
from ...tracing.linear_solver import solve_linear_system
from ...tracing.program_builder import ProgramBuilder
from .constraint_prediction import compute_range_widths, is_singular_at_standstill
from .governor import GovernorOutput, compute_hold_response
from .law_builder import LawBuilder
from .model import FINITE_BOUND, InversionDesign, integrate_midpoint, propagate_tangents
from .observer import StateEstimate, compute_steady_filter_gain
from .reference_trajectory import rescale_time

# Newton's method uses the operating point's Jacobian where the determinant is below this fraction of the
# operating point's.
MIN_RELATIVE_DETERMINANT = 1e-4
# A vehicle that is singular at standstill uses damped least squares below this relative determinant.
DAMPED_DETERMINANT = 0.15
DAMPING = 0.03
AFFINE_ITERATION_COUNT = 2
MAX_NEWTON_ITERATIONS = 10
# The first bound on a Newton step and the convergence tolerance are fractions of the input's range.
INITIAL_TRUST_RADIUS = 0.5
TRUST_RADIUS_DECAY = 0.6
INPUT_TOLERANCE = 1e-6
NORM_TOLERANCE = 1e-6

# The equilibrium solver takes continuation steps from the operating point, and then iterates to converge.
CONTINUATION_STEP_COUNT = 12
EQUILIBRIUM_ITERATION_COUNT = 20
# This pseudo-time step, in settling times, regularises the Jacobian of states with no unique equilibrium.
PSEUDO_TIME_STEP = 1e3


def _solve_decoupling(
    code: ProgramBuilder,
    design: InversionDesign,
    *,
    X: Values,
    W: Values,
    theta: Values,
    bias: Values,
    target: Values,
    planned_rows: Values,
    bounds: Values,
) -> tuple[Values, Values]:
    """Update the variables W by Newton's method until the chains' highest derivatives equal `target`.

    The input is held over the sample, so the equation is solved at mid-sample plus the lead time. `bounds`
    apply to the entries of W that are plant inputs. Return X at that time, and the change that `bounds` cause
    in the derivatives.
    """
    form, m = design.form, len(W)
    lower, upper, widths = np.outer([-np.inf, np.inf, np.inf], np.ones(m)).astype(object)
    input_scale = compute_range_widths(design.lower, design.upper, form.plant.u0)
    if form.is_mixed:
        input_scale = abs(form.allocation.unmixing) @ input_scale ** (2 if form.is_squared else 1)
    else:
        lower[form.direct], upper[form.direct] = bounds[:, form.direct]
        widths[form.direct] = (design.upper - design.lower)[form.direct]
    can_stop = is_singular_at_standstill(form)
    is_affine = not find_dependencies(form.gain, form.W).any()
    X_ahead, saturation_error, trust_radius, has_changed = code.store_values(
        X, np.zeros(m), INITIAL_TRUST_RADIUS, 0
    )
    with code.emit_loop(AFFINE_ITERATION_COUNT if is_affine else MAX_NEWTON_ITERATIONS) as loop:
        X_predicted, sensitivity = code.store_values(
            *integrate_midpoint(
                code,
                form.evaluate_at(form.F, X, W, theta, bias),
                X,
                duration=design.dt / 2 + design.lead_time,
                step_count=(design.substep_count + 1) // 2,
                constants=W,
                tangents=np.eye(len(X) + m, m, k=-len(X)),
            )
        )
        top = form.evaluate_at(form.top, X_predicted, W, theta, bias)
        if design.retained_dynamics.any():
            rows = form.evaluate_at(form.rows, X_predicted, W, theta, bias)
            errors = form.build_table(rows - planned_rows)
            errors[0] = design.wrap_differences(errors[0], form.track)
            top = top - design.retained_dynamics @ form.select_chain_rows(errors)
        G = propagate_tangents(top, make_vector(X_predicted, W), np.vstack([sensitivity, np.eye(m)]))
        G, residual = code.store_values(G, target - top)

        # G is singular on a flat segment of a lookup table, and where a squared input is 0.
        row_scale = 1 / abs(form.gain0).max(axis=1)
        nominal_determinant = np.linalg.det(row_scale[:, None] * form.gain0)
        step, determinant = solve_linear_system(row_scale[:, None] * G, row_scale * residual)
        is_regular = less(MIN_RELATIVE_DETERMINANT, abs(determinant / nominal_determinant))
        step = map_elementwise(select, is_regular, step, np.linalg.inv(form.gain0) @ residual)
        W_bounded = map_elementwise(clip, W + step, lower, upper)
        clipped_part = map_elementwise(select, is_regular, G, form.gain0) @ (W_bounded - (W + step))
        if can_stop:
            W_bounded, clipped_part = (
                map_elementwise(
                    select, less(abs(determinant / nominal_determinant), DAMPED_DETERMINANT), damped, exact
                )
                for damped, exact in zip(
                    _take_damped_step(design, W, G=G, residual=residual, lower=lower, upper=upper),
                    (W_bounded, clipped_part),
                    strict=True,
                )
            )
        if not is_affine:
            # Full Newton steps can cycle on a saturating curve, and a shrinking trust region prevents that.
            max_step = make_vector([trust_radius * width if width < np.inf else np.inf for width in widths])
            W_bounded = map_elementwise(
                clip, map_elementwise(clip, W_bounded, W - max_step, W + max_step), lower, upper
            )
            loop.should_continue = has_changed
        code.assign_values(
            (W, W_bounded),
            (X_ahead, X_predicted + sensitivity @ (W_bounded - W)),
            (saturation_error, clipped_part),
            (trust_radius, TRUST_RADIUS_DECAY * trust_radius),
            (has_changed, sum(map_elementwise(less, INPUT_TOLERANCE * input_scale, abs(W_bounded - W)))),
        )
    return X_ahead, saturation_error


def _take_damped_step(
    design: InversionDesign, W: Values, *, G: Values, residual: Values, lower: Values, upper: Values
) -> tuple[Values, Values]:
    """Return W after a damped least-squares step (Wampler, 1986), and the error that it leaves.

    An input that has lost its effect, such as the steering of a stationary car, returns to its nominal value.
    """
    form = design.form
    column_scale = 1 / np.linalg.norm(form.gain0, axis=0)
    J = G * column_scale
    right_side = J.T @ residual - DAMPING**2 * (W - form.W0) / column_scale
    step = column_scale * solve_linear_system(J.T @ J + DAMPING**2 * np.eye(len(W)), right_side)[0]
    next_W = map_elementwise(clip, W + step, lower, upper)
    return next_W, G @ (next_W - W) - residual


def add_inverse_stage(
    builder: LawBuilder,
    design: InversionDesign,
    estimate: StateEstimate,
    plan: GovernorOutput,
    *,
    feedback: Values,
) -> Values:
    """Return the command, as a deviation from the operating point."""
    form, dt = design.form, design.dt
    plant, code, states = form.plant, ProgramBuilder(builder.graph), plan.inverse_states
    theta, bias, n = estimate.theta, estimate.bias, len(plant.x)
    input_disturbance = form.get_input_disturbance(bias)
    lower, upper = make_vector(design.lower), make_vector(design.upper)
    for j, rate in enumerate(design.constraints.rate_limit or ()):
        if rate < np.inf:
            lower[j], upper[j] = (
                clip(states.u[j] + sign * rate * dt, lower[j], upper[j]) for sign in (-1, 1)
            )

    X, W = code.store_values(make_vector(estimate.x_after_delay, states.extension), states.W)
    X_ahead, box_error = _solve_decoupling(
        code,
        design,
        X=X,
        W=W,
        theta=theta,
        bias=bias,
        target=plan.feedforward + feedback,
        planned_rows=plan.planned_rows,
        bounds=np.array([lower, upper]) + input_disturbance,
    )
    demand = form.evaluate_at(form.u, X_ahead, W, theta, bias)
    (u,) = code.store_values(_saturate_input(design, demand, lower=lower, upper=upper, last_u=states.u))

    # Pseudo-control hedging: the planned trajectory absorbs the saturation error, so the linear law never
    # sees the limits and cannot wind up.
    extension_rate = substitute_nodes(form.F[n:], make_vector(form.extension, form.W), make_vector(X[n:], W))
    unsaturated_extension = X[n:] + dt * substitute_nodes(
        extension_rate, X[n:], X[n:] + dt / 2 * extension_rate
    )
    extension = unsaturated_extension.copy()
    effort_errors = form.compute_efforts(u + input_disturbance) - form.compute_efforts(
        demand + input_disturbance
    )
    saturation_error = box_error
    if form.is_mixed or design.norm_limit is not None:
        gain = form.evaluate_at(form.gain, X_ahead, W, theta, bias)
        saturation_error = box_error + gain @ (effort_errors * form.direct)
    for effort, effort_error in zip(form.efforts, effort_errors, strict=True):
        # An effort that is a state of the dynamic extension stops at the limit, and its rate becomes 0.
        for index in np.flatnonzero(find_dependencies(effort, form.extension)):
            extension[index] = unsaturated_extension[index] + effort_error
            is_rate = find_dependencies(form.F[n + index], form.extension)
            extension[is_rate] = map_elementwise(select, effort_error, 0, unsaturated_extension[is_rate])
    saturated_rows, unsaturated_rows = (
        form.evaluate_at(form.rows, make_vector(X_ahead[:n], values), W, theta, bias)
        for values in (extension, unsaturated_extension)
    )
    transient = (
        states.transient
        + compute_hold_response(design, saturation_error)
        + rescale_time(form.build_table(saturated_rows - unsaturated_rows), design.settling_time)
    )
    is_saturated = logical_not(logical_not(sum(abs(saturation_error)) + sum(abs(u - demand))))

    disturbance = (
        form.evaluate_at(form.top, X_ahead, W, theta, estimate.steady_bias) - plan.feedforward - box_error
    )
    chain_disturbance = states.chain_disturbance + compute_steady_filter_gain(design) * (
        disturbance - states.chain_disturbance
    )

    (command,) = builder.add_stage(
        "invert",
        code,
        u - plant.u0,
        extension=extension,
        inverse_solution=W,
        transient=transient,
        chain_disturbance=chain_disturbance,
        was_saturated=is_saturated,
    )
    return command


def _saturate_input(
    design: InversionDesign, demand: Values, *, lower: Values, upper: Values, last_u: Values
) -> Values:
    """Return `demand` within the box from `lower` to `upper` and the norm limit, which both hold `last_u`."""
    if (radius := design.norm_limit) is None:
        return map_elementwise(clip, demand, lower, upper)
    norm = apply_operation("sqrt", demand @ demand)
    u = map_elementwise(clip, demand * select(less(radius, norm), radius / norm, 1), lower, upper)
    if not design.constraints.rate_limit and (design.lower <= 0).all() and (design.upper >= 0).all():
        return u
    # A box that excludes 0 can move u out of the ball, so the step from last_u ends at the ball's surface.
    step = u - last_u
    a, b, c = step @ step, step @ last_u, last_u @ last_u - radius**2
    fraction = (apply_operation("sqrt", maximum(b * b - a * c, 0.0)) - b) / a
    is_outside = less(radius**2 * (1 + NORM_TOLERANCE), u @ u) * less(0, a)
    return map_elementwise(select, is_outside, last_u + clip(fraction, 0, 1) * step, u)


def solve_equilibrium(code: ProgramBuilder, design: InversionDesign, y: Values) -> tuple[Values, Value]:
    """Return the model's equilibrium state and input for the measurement y, by Newton continuation."""
    form, sensors = design.form, design.sensors
    plant, n = form.plant, len(form.plant.x)
    theta, bias = np.zeros(len(plant.theta)), np.zeros(len(form.bias))
    X, W = code.store_values(np.r_[plant.x0, form.extension0], form.W0)
    x = X[:n]
    unmeasured = np.setdiff1d(plant.find_upstream_states(range(len(y))), sensors.determined_states)
    nominal_rows = plant.evaluate_at_operating_point(sensors.rows)
    chain_starts = np.cumsum([0, *map(len, sensors.chains)])[:-1]
    displacement = design.wrap_differences(y - plant.y0, range(len(y)))[sensors.output_indices]
    (fraction,) = code.store_values(0)
    with code.emit_loop(EQUILIBRIUM_ITERATION_COUNT):
        code.assign_values((fraction, clip(fraction + 1 / CONTINUATION_STEP_COUNT, 0, 1)))
        row_errors = nominal_rows - form.evaluate_at(sensors.rows, X, W, theta, bias)
        row_errors[chain_starts] = design.wrap_differences(
            row_errors[chain_starts] + fraction * displacement, sensors.output_indices
        )
        code.assign_values((x, sensors.correct_state(x, theta, row_errors)))
        residual = form.evaluate_at(make_vector(form.F[unmeasured], form.top), X, W, theta, bias)
        unknowns = make_vector(x[unmeasured], W)
        is_state = np.arange(len(unknowns)) < len(unmeasured)
        damping = np.diag(is_state) / (PSEUDO_TIME_STEP * design.settling_time)
        step = solve_linear_system(damping - compute_symbolic_jacobian(residual, unknowns), residual)[0]
        code.assign_values(
            (unknowns, map_elementwise(select, less(sum(abs(step)), FINITE_BOUND), unknowns + step, unknowns))
        )
    return x, map_elementwise(clip, form.evaluate_at(form.u, X, W, theta, bias), design.lower, design.upper)
