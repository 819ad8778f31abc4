"""Predict the constraint violations of a planned trajectory by simulation (Bemporad, 1998).

At each prediction time, Newton's method solves for the state and the input that put the chains on the
trajectory. The zero dynamics take a backward Euler step, so only the trajectory limits the step size.

A prediction advances by one Newton iteration at a time, and all its variables are in a `PredictionState`. The
governor can therefore spread it over several samples.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...numerics.balance import equilibrate_matrix
from ...tracing.differentiation import (
    compute_directional_derivative,
    compute_symbolic_jacobian,
    find_dependencies,
    substitute_nodes,
)
from ...tracing.graph import (
    Graph,
    Node,
    Value,
    Values,
    apply_operation,
    less,
    logical_not,
    make_vector,
    map_elementwise,
    maximum,
    minimum,
    select,
)
from ...tracing.linear_solver import solve_linear_system
from ...tracing.program_builder import ProgramBuilder
from ...type_aliases import Array
from .model import FINITE_BOUND, InversionDesign
from .normal_form import NormalForm, select_pivot_columns
from .reference_trajectory import (
    add_transient,
    build_reference_transition,
    build_transient_transition,
    list_braking_times,
    rescale_time,
)
from .steady_motion import compute_cruise_rates, find_drift_directions, select_drifting_states

# The prediction takes uniform steps of TIME_STEP settling times, then doubling steps, and covers 13 in all.
TIME_STEP = 1 / 20
UNIFORM_STEP_COUNT = 14
DOUBLING_STEP_COUNT = 7
# If a state must drift to hold the outputs, the model is valid for a limited time: a braking wheel stops.
DRIFTING_DOUBLING_STEP_COUNT = 2
MAX_NEWTON_ITERATIONS = 8
MAX_NEWTON_STEP = 1e12  # A larger step counts as divergence. Its square is finite in single precision.
NEWTON_TOLERANCE = 0.005
TIME_CONSTANTS_PER_SETTLING_TIME = 5
INPUT_FRACTION = 0.9  # The fraction of the slack between an input's final value and its limit that is usable.
# An unstable plant diverges once it saturates, so it keeps a reserve for an actuator that is 20% weak.
UNSTABLE_INPUT_FRACTION = 0.75
MIN_UNSTABLE_GROWTH_RATE = 0.1  # Per settling time.
UNTRACKED_OUTPUT_MARGIN = 0.01  # A fraction of the range, since an untracked output is predicted less well.
STEADY_INPUT_RESERVE = 0.02  # The fraction of an input's range that is reserved for feedback at equilibrium.
# Lower bounds on the decoupling matrix's determinant, relative to the operating point's. A single input's
# gain can span decades, as a valve's does. With several inputs a small determinant means near collinearity.
MIN_RELATIVE_GAIN = 1e-3
MIN_RELATIVE_DETERMINANT = 0.03
# A dynamic extension has singularities away from equilibrium, such as free fall. Near them the inputs can
# spike between prediction times, so their rate is limited to this many input ranges per settling time.
MAX_RANGES_PER_SETTLING_TIME = 4
SINGULARITY_THRESHOLD = 1e-3  # A state whose regularity is below this is treated as exactly singular.
# A vehicle that is singular at standstill is not predicted below this fraction of its cruise speed. There any
# lateral motion exceeds the steering limit, so the prediction would never let it stop on a curve.
STANDSTILL_SPEED_FRACTION = 0.5
UNLIMITED_STEP_FRACTION = 1 / 8
# A cruising vehicle's steps are at most this fraction of the distance that it covers in a settling time.
CRUISE_STEP_FRACTION = 0.07


class PredictionStart(NamedTuple):
    """The initial condition of a prediction."""

    X: Values
    W: Values
    u: Values
    theta: Values
    bias: Values  # The model error in the derivative of each state.
    chain_disturbance: Values  # The low-pass filtered difference of the highest derivatives from the plan.
    output_offset: Values  # The low-pass filtered difference of each output from the model's.


class PredictionState(NamedTuple):
    """The variables of a prediction in progress."""

    unknowns: Values  # The states that affect a constraint, followed by W.
    governed: Values
    transient: Values
    reference_transition: Values
    transient_transition: Values
    time_step: Value
    point_count: Value  # The number of prediction times that have been started.
    iteration_count: Value  # The number of Newton iterations at the current time.
    determinant_sign: Value  # This is 0 until the first time has been solved.
    branch_sign: Value  # The side of the singularity on which the plant started.
    initial_y: Values
    last_internal: Values
    last_values: Values  # The inputs and the limited outputs at the last time that was solved.
    minima: Values
    maxima: Values
    max_rates: Values
    max_input_norm: Values  # This is empty without a norm limit.
    singularity_violation: Value


def compute_regularity(form: NormalForm) -> Value:
    """Return the decoupling matrix's determinant over its lower bound. It is negative past a singularity."""
    row_scale, column_scale = equilibrate_matrix(form.gain0)
    determinant = solve_linear_system(
        row_scale[:, None] * form.gain * column_scale, np.zeros(len(row_scale))
    )[1]
    X0 = np.r_[form.plant.x0, form.extension0]
    (nominal,) = form.evaluate_at(
        make_vector(determinant), X0, form.W0, form.plant.theta, np.zeros(len(form.bias))
    )
    if not find_dependencies(determinant, make_vector(form.X, form.W)).any():
        return np.inf
    return determinant / nominal / (MIN_RELATIVE_GAIN if len(row_scale) == 1 else MIN_RELATIVE_DETERMINANT)


def compute_range_widths(lower: Array, upper: Array, nominal: Array) -> Array:
    """Return ``upper - lower``, or a typical magnitude based on `nominal` where a bound is infinite."""
    slack = np.where(np.isfinite(lower), nominal - lower, np.where(np.isfinite(upper), upper - nominal, 0))
    magnitude = np.where(slack > 0, slack, np.where(nominal != 0, abs(nominal), 1))
    return np.where(np.isfinite(upper - lower), upper - lower, magnitude)


def compute_steady_input_bounds(lower: Array, upper: Array, nominal: Array) -> tuple[Array, Array]:
    """Return the bounds on the equilibrium input at the end of a planned trajectory."""
    reserve = STEADY_INPUT_RESERVE * compute_range_widths(lower, upper, nominal)
    return np.minimum(lower + reserve, nominal), np.maximum(upper - reserve, nominal)


def compute_steady_norm_bound(design: InversionDesign) -> float:
    """Return the bound on the norm of the equilibrium input."""
    if design.norm_limit is None:
        return np.inf
    return max(
        (1 - 2 * STEADY_INPUT_RESERVE) * design.norm_limit, float(np.linalg.norm(design.form.plant.u0))
    )


def _compute_norm(values: Values) -> Value:
    return apply_operation("sqrt", values @ values)


def estimate_step_sizes(design: InversionDesign) -> Array:
    """Estimate the step in each tracked output that the input limits allow within the settling time."""
    form = design.form
    effort_jacobian = form.plant.evaluate_at_operating_point(
        compute_symbolic_jacobian(form.compute_efforts(form.plant.u), form.plant.u)
    )
    input_widths = compute_range_widths(design.lower, design.upper, form.plant.u0)
    max_top = abs(form.gain0 @ effort_jacobian) @ input_widths / 2
    return max_top * (design.settling_time / TIME_CONSTANTS_PER_SETTLING_TIME) ** np.array(form.degrees)


class ConstraintPredictor:
    """Emits the code that starts, advances and evaluates a prediction."""

    def __init__(self, design: InversionDesign) -> None:
        form, constraints = design.form, design.constraints
        plant, self._design = form.plant, design
        self._limited_outputs = list(constraints.output_limits)
        upstream_states = plant.find_upstream_states([*form.track, *self._limited_outputs])
        self._states = np.array([*upstream_states, *range(len(plant.x), len(form.X))])
        is_driven = np.array([find_dependencies([rate], form.W).any() for rate in form.F[self._states]])
        chain_jacobian = compute_symbolic_jacobian(form.rows, form.X[self._states])
        # The chains determine a state whose Jacobian column is constant everywhere, and not only locally.
        is_constant = np.array([not find_dependencies(column, form.X).any() for column in chain_jacobian.T])
        is_drifting = select_drifting_states(plant, find_drift_directions(plant, form.track))
        priority = np.where(
            np.isin(self._states, np.flatnonzero(is_drifting)), -2, 2 * is_constant + is_driven
        )
        chain_states = select_pivot_columns(form.evaluate_nominal(chain_jacobian), priority)
        self._internal_states = np.delete(self._states, chain_states)

        # One iteration is exact if the chains are linear in the state and the model is affine in W.
        is_affine = not find_dependencies(form.gain, form.W).any()
        self.is_solved_directly = bool(is_affine and is_constant.all()) and not len(self._internal_states)

        cruise_rates = compute_cruise_rates(plant, form.track)
        self.is_cruising = bool(cruise_rates.any())
        self.braking_times = list_braking_times(is_cruising=self.is_cruising)
        self.point_count = UNIFORM_STEP_COUNT + (
            DRIFTING_DOUBLING_STEP_COUNT if is_drifting.any() else DOUBLING_STEP_COUNT
        )

        output_bounds = np.reshape(list(constraints.output_limits.values()), (-1, 2)).T
        self._lower = np.r_[design.lower, output_bounds[0]]
        self._upper = np.r_[design.upper, output_bounds[1]]
        self._rate_limits = np.array(constraints.rate_limit or np.full(len(plant.u), np.inf))
        self._is_rate_limited = np.isfinite(self._rate_limits)
        if len(form.extension) and not self.is_cruising:
            max_rates = MAX_RANGES_PER_SETTLING_TIME * (design.upper - design.lower) / design.settling_time
            self._rate_limits = np.minimum(self._rate_limits, max_rates)
        growth_rate = np.linalg.eigvals(plant.matrices[0]).real.max() * design.settling_time
        self._input_fraction = (
            UNSTABLE_INPUT_FRACTION if growth_rate > MIN_UNSTABLE_GROWTH_RATE else INPUT_FRACTION
        )
        self._regularity = compute_regularity(form)
        self._standstill_speed = 0.0
        if is_singular_at_standstill(form):
            # Such a vehicle may stop and reverse, so its singularity is not a constraint.
            self._standstill_speed = STANDSTILL_SPEED_FRACTION * float(np.linalg.norm(cruise_rates))
            self._regularity = np.inf
        is_input = np.arange(len(self._lower)) < len(plant.u)
        is_finite = np.isfinite(np.r_[self._lower, self._upper, self._rate_limits])
        self._is_input_constraint = np.r_[is_input, is_input, is_input[: len(plant.u)]][is_finite]
        if design.norm_limit is not None:
            self._is_input_constraint = np.append(self._is_input_constraint, True)
        if type(self._regularity) is Node:
            self._is_input_constraint = np.append(self._is_input_constraint, False)
        self.constraint_count = len(self._is_input_constraint)

    def create_state(self, graph: Graph, row_count: int, order: int) -> PredictionState:
        """Return new, unassigned variables.

        `row_count` and `order` are the numbers of rows of the governed reference and of the transient.
        """
        form, value_count = self._design.form, len(self._lower)
        m = len(form.track)
        shapes = {
            "unknowns": (len(self._states) + len(form.W),),
            "governed": (row_count, m),
            "transient": (order, m),
            "reference_transition": (row_count, row_count),
            "transient_transition": (order, order),
            "initial_y": (m,),
            "last_internal": (len(self._internal_states),),
            "last_values": (value_count,),
            "minima": (value_count,),
            "maxima": (value_count,),
            "max_rates": (len(form.plant.u),),
            "max_input_norm": (int(self._design.norm_limit is not None),),
        }
        variables = [graph.create_symbols(*shapes.get(name, ())) for name in PredictionState._fields]
        return PredictionState(*(variable if variable.ndim else variable.item() for variable in variables))

    def emit_start(
        self,
        code: ProgramBuilder,
        state: PredictionState,
        start: PredictionStart,
        *,
        governed: Values,
        transient: Values,
        braking_index: Value,
    ) -> None:
        """Initialise `state` for the trajectory that consists of `governed` and `transient`."""
        design, form = self._design, self._design.form

        def evaluate_initial(values: Value) -> Values:
            return form.evaluate_at(values, start.X, start.W, start.theta, start.bias)

        regularity = evaluate_initial(self._regularity).item()
        # Newton's method cannot start at a singularity, such as a stopped fan.
        unknowns = map_elementwise(
            select,
            less(abs(regularity), SINGULARITY_THRESHOLD),
            np.r_[np.r_[form.plant.x0, form.extension0][self._states], form.W0],
            make_vector(start.X[self._states], start.W),
        )
        initial_state = PredictionState(
            unknowns=unknowns,
            governed=governed,
            transient=transient,
            reference_transition=build_reference_transition(
                len(governed), TIME_STEP, self.braking_times, braking_index
            ),
            transient_transition=build_transient_transition(len(transient), TIME_STEP),
            time_step=TIME_STEP * design.settling_time,
            point_count=0,
            iteration_count=0,
            determinant_sign=0,
            # The plant may start on either side of a singularity, as an arm does with its elbow up or down.
            branch_sign=select(less(regularity, -SINGULARITY_THRESHOLD), -1, 1),
            initial_y=evaluate_initial(form.plant.h[list(form.track)]),
            last_internal=start.X[self._internal_states],
            last_values=make_vector(start.u, form.plant.y0[self._limited_outputs]),
            minima=np.zeros(np.shape(state.minima)),
            maxima=np.zeros(np.shape(state.maxima)),
            max_rates=np.zeros(np.shape(state.max_rates)),
            max_input_norm=np.zeros(np.shape(state.max_input_norm)),
            singularity_violation=-1,
        )
        code.assign_values(*zip(state, initial_state, strict=True))

    def emit_iteration(
        self, code: ProgramBuilder, state: PredictionState, start: PredictionStart, *, exit_early: Value
    ) -> tuple[Value, Value]:
        """Take one Newton iteration. Return whether the prediction has ended, and whether it has failed.

        It fails if the model cannot follow the trajectory. With `exit_early` it ends at the first input
        violation, which makes a rejection cheap.
        """
        design, form = self._design, self._design.form
        X = make_vector(start.X)
        X[self._states] = state.unknowns[: len(self._states)]
        W = state.unknowns[len(self._states) :]

        def evaluate_current(values: Value) -> Values:
            return form.evaluate_at(values, X, W, start.theta, start.bias)

        with code.emit_if(logical_not(state.iteration_count)):
            _emit_time_step(code, state)
        target = rescale_time(add_transient(state.governed, state.transient), 1 / design.settling_time)
        newton_step, determinant, is_close = self._compute_newton_step(
            state, start, X, evaluate_current, target
        )
        is_skipped: Value = 0.0
        if self._standstill_speed:
            is_skipped = less(target[1] @ target[1], self._standstill_speed**2)
        is_finite = less(sum(abs(newton_step)), MAX_NEWTON_STEP)
        newton_step, determinant, is_finite, has_converged, is_skipped = code.store_values(
            newton_step, determinant, is_finite, is_close * is_finite, is_skipped
        )
        with code.emit_if(is_finite * logical_not(is_skipped)):
            code.assign_values((state.unknowns, state.unknowns - newton_step))
        if self._standstill_speed:
            # Newton's method cannot start at standstill, so it restarts from the cruise speed.
            with code.emit_if(is_skipped):
                extension = X[len(form.plant.x) :]
                code.assign_values((extension, form.extension0), (W, form.W0), (has_converged, 0))
        is_point_done = has_converged + is_skipped
        is_exhausted = logical_not(is_finite * less(state.iteration_count, MAX_NEWTON_ITERATIONS - 1.5))
        has_failed, is_violated = code.store_values(logical_not(is_point_done) * is_exhausted, 0)
        code.assign_values((state.iteration_count, select(is_point_done, 0, state.iteration_count + 1)))

        with code.emit_if(has_converged):
            if not self._standstill_speed:
                # The determinant changes sign where the chains no longer determine the state, or where a
                # zero becomes unstable.
                code.assign_values((has_failed, less(state.determinant_sign * determinant, 0)))
            self._emit_point_record(code, state, start, evaluate_current, determinant)
            u = state.last_values[: len(start.u)]
            is_outside = make_vector(
                map_elementwise(less, u, design.lower),
                map_elementwise(less, design.upper, u),
                map_elementwise(less, self._rate_limits, state.max_rates),
                [less(design.norm_limit, norm) for norm in state.max_input_norm],
            )
            code.assign_values(
                (state.last_internal, X[self._internal_states]), (is_violated, sum(is_outside))
            )
        is_last_point = is_point_done * less(self.point_count - 0.5, state.point_count)
        (has_ended,) = code.store_values(has_failed + is_last_point + exit_early * is_violated)
        return has_ended, has_failed

    def compute_violations(self, state: PredictionState) -> Values:
        """Return each violation of a prediction that has ended, as a fraction of the constraint's range."""
        violations = [
            self._compute_bound_violations(state.minima, state.maxima, state.last_values),
            (state.max_rates / self._rate_limits)[self._rate_limits < np.inf] - INPUT_FRACTION,
        ]
        if (radius := self._design.norm_limit) is not None:
            # The reserves are those of a single input whose range is the diameter.
            final_norm = _compute_norm(state.last_values[: len(state.max_rates)])
            peak_violation = (
                state.max_input_norm[0] - final_norm - self._input_fraction * (radius - final_norm)
            )
            steady_violation = final_norm - compute_steady_norm_bound(self._design)
            violations.append(maximum(peak_violation, steady_violation) / (2 * radius))
        if type(self._regularity) is Node:
            violations.append(state.singularity_violation)
        # A trajectory that remains at standstill has no solved point, and so no violation.
        return map_elementwise(select, state.determinant_sign, make_vector(*violations), -1)

    def compute_steady_violation(self, state: PredictionState) -> Value:
        """Return the largest violation of a bound at the last time of a prediction that has ended."""
        final = state.last_values
        violations = self._compute_bound_violations(final, final, final)
        return reduce(maximum, violations, -1.0)

    def has_only_input_violations(self, violations: Values, allowed_violations: Values) -> Value:
        """Return whether every constraint other than those on u is satisfied."""
        return logical_not(
            sum(map_elementwise(less, allowed_violations, violations)[~self._is_input_constraint])
        )

    def _emit_point_record(
        self,
        code: ProgramBuilder,
        state: PredictionState,
        start: PredictionStart,
        evaluate_current: Callable[[Value], Values],
        determinant: Value,
    ) -> None:
        """Update the extrema in `state` with the point that has just been solved."""
        form, m = self._design.form, len(start.u)
        outputs = substitute_nodes(form.plant.h[self._limited_outputs], form.plant.u, form.effective_u)
        offsets = make_vector(np.zeros(m), start.output_offset[self._limited_outputs])
        values = evaluate_current(make_vector(form.u, outputs)) + offsets
        values = map_elementwise(
            select, map_elementwise(less, abs(values), FINITE_BOUND), values, MAX_NEWTON_STEP
        )
        minima, maxima = (
            map_elementwise(
                select, state.determinant_sign, map_elementwise(reduction, extrema, values), values
            )
            for reduction, extrema in ((minimum, state.minima), (maximum, state.maxima))
        )
        rates = abs(values[:m] - state.last_values[:m]) / state.time_step
        # The first interval starts at the noisy current input, so it counts only for the user's rate_limit.
        rates = np.where(self._is_rate_limited, rates, abs(state.determinant_sign) * rates)
        regularity = state.branch_sign * evaluate_current(self._regularity).item()
        code.assign_values(
            (state.determinant_sign, select(less(determinant, 0), -1, 1)),
            (state.minima, minima),
            (state.maxima, maxima),
            (state.max_rates, map_elementwise(maximum, state.max_rates, rates)),
            (
                state.max_input_norm,
                [maximum(norm, _compute_norm(values[:m])) for norm in state.max_input_norm],
            ),
            (state.last_values, values),
        )
        if type(self._regularity) is Node:
            violation = minimum(maximum(state.singularity_violation, 1 - regularity), MAX_NEWTON_STEP)
            code.assign_values((state.singularity_violation, violation))

    def _compute_newton_step(
        self,
        state: PredictionState,
        start: PredictionStart,
        X: Values,
        evaluate_current: Callable[[Value], Values],
        target: Values,
    ) -> tuple[Values, Value, Value]:
        """Return the Newton step towards `target`, the Jacobian's determinant and the convergence flag."""
        design, form, unknowns = self._design, self._design.form, state.unknowns
        error_table = form.build_table(evaluate_current(form.rows) - form.select_chain_rows(target))
        error_table[0] = design.wrap_differences(error_table[0], form.track)
        internal = self._internal_states
        residual = make_vector(
            form.select_chain_rows(error_table),
            evaluate_current(form.top) - form.select_top_row(target) - start.chain_disturbance,
            (X[internal] - state.last_internal) / state.time_step - evaluate_current(form.F[internal]),
        )
        if len(internal):
            newton_step, determinant = solve_linear_system(
                compute_symbolic_jacobian(residual, unknowns), residual
            )
        else:
            newton_step, determinant = _solve_triangular_step(residual, unknowns, len(form.rows))
        if self.is_solved_directly:
            return newton_step, determinant, 1.0

        step_sizes = estimate_step_sizes(design)
        time_constant = design.settling_time / TIME_CONSTANTS_PER_SETTLING_TIME
        distance = abs(target[0] - state.initial_y) + 1e-3 * (abs(target[0]) + step_sizes)
        max_error = reduce(maximum, (abs(rescale_time(error_table, time_constant)) / step_sizes).ravel())
        input_widths = design.upper - design.lower
        is_limited = np.isfinite(input_widths)
        input_steps = abs(compute_directional_derivative(evaluate_current(form.u), unknowns, newton_step))
        is_close = less(max_error, NEWTON_TOLERANCE * reduce(maximum, distance / step_sizes))
        for input_step, width in zip(input_steps[is_limited], input_widths[is_limited], strict=True):
            is_close = is_close * less(input_step, NEWTON_TOLERANCE * width)

        return newton_step, determinant, is_close

    def _compute_bound_violations(self, minima: Values, maxima: Values, final: Values) -> Values:
        design, plant = self._design, self._design.form.plant
        lower, upper, m = self._lower, self._upper, len(plant.u)
        widths = compute_range_widths(lower, upper, np.r_[plant.u0, plant.y0[self._limited_outputs]])
        steady_lower, steady_upper = compute_steady_input_bounds(design.lower, design.upper, plant.u0)
        violations = []
        for sign, bounds, steady_bounds, extremes in (
            (-1, lower, steady_lower, minima),
            (1, upper, steady_upper, maxima),
        ):
            for j in np.flatnonzero(np.isfinite(bounds)):
                if j < m:
                    # The operating point's input is always admissible, so that a trajectory can leave a limit
                    # on which it starts.
                    usable_bound = final[j] + self._input_fraction * (bounds[j] - final[j])
                    peak_violation = minimum(
                        sign * (extremes[j] - usable_bound), sign * (extremes[j] - plant.u0[j])
                    )
                    violations.append(
                        maximum(peak_violation, sign * (final[j] - steady_bounds[j])) / widths[j]
                    )
                else:
                    is_tracked = self._limited_outputs[j - m] in design.form.track
                    margin = 0 if is_tracked else UNTRACKED_OUTPUT_MARGIN
                    violations.append(sign * (extremes[j] - bounds[j]) / widths[j] + margin)
        return make_vector(violations)


def _solve_triangular_step(residual: Values, unknowns: Values, state_count: int) -> tuple[Values, Value]:
    """Return a Newton step and the determinant, if the first `state_count` equations do not depend on W.

    The state's step comes first, and W's is taken at the new state (block Gauss-Seidel). This avoids the
    Jacobian of the highest derivatives with respect to the state, which is the most expensive block.
    """
    (row_errors, top_errors), (x, W) = (np.split(values, [state_count]) for values in (residual, unknowns))
    x_step, row_determinant = solve_linear_system(compute_symbolic_jacobian(row_errors, x), row_errors)
    W_step, gain_determinant = solve_linear_system(compute_symbolic_jacobian(top_errors, W), top_errors)
    input_block = substitute_nodes(make_vector(W_step, gain_determinant), x, x - x_step)
    return make_vector(x_step, input_block[:-1]), row_determinant * input_block[-1]


def _emit_time_step(code: ProgramBuilder, state: PredictionState) -> None:
    """Advance the trajectory in `state` to the next prediction time."""
    with code.emit_if(less(UNIFORM_STEP_COUNT - 0.5, state.point_count)):
        code.assign_values(
            (state.time_step, 2 * state.time_step),
            (state.reference_transition, state.reference_transition @ state.reference_transition),
            (state.transient_transition, state.transient_transition @ state.transient_transition),
        )
    code.assign_values(
        (state.governed, state.reference_transition @ state.governed),
        (state.transient, state.transient_transition @ state.transient),
        (state.point_count, state.point_count + 1),
    )


def is_singular_at_standstill(form: NormalForm) -> bool:
    """Return whether the tracked outputs drift, and the decoupling matrix is singular where they stop."""
    rate_table = np.zeros((max(form.degrees) + 1, len(form.track)))
    rate_table[1] = compute_cruise_rates(form.plant, form.track)
    if not rate_table.any():
        return False
    regularity = compute_regularity(form)
    row_jacobian = form.evaluate_nominal(compute_symbolic_jacobian(form.rows, form.X))
    step = np.linalg.lstsq(row_jacobian, form.select_chain_rows(rate_table).astype(float))[0]
    X = np.r_[form.plant.x0, form.extension0] - step
    (value,) = form.evaluate_at(make_vector(regularity), X, form.W0, 0 * form.plant.theta, 0 * form.bias)
    return not value >= 1


def find_admissible_steps(design: InversionDesign) -> Array:
    """Return the largest step from the operating point in each tracked output that the governor accepts.

    Without limits there is no largest step, so a fraction of the output's nominal value is returned.
    """
    form = design.form
    plant, m, order = form.plant, len(form.track), max(form.degrees) + 1
    y0 = plant.y0[list(form.track)]
    cruise_rates = compute_cruise_rates(plant, form.track)
    max_step = CRUISE_STEP_FRACTION * design.settling_time * np.linalg.norm(cruise_rates) or np.inf
    if not (np.isfinite(design.upper - design.lower).any() or design.constraints.rate_limit):
        return np.minimum(np.where(y0 == 0, 1, abs(y0)) * UNLIMITED_STEP_FRACTION, max_step)
    step = plant.graph.create_symbols(m)
    code, predictor = ProgramBuilder(plant.graph, step), ConstraintPredictor(design)
    governed = np.zeros((order if cruise_rates.any() else 1, m), object)
    governed[0] = y0 + step
    governed[1:2] = cruise_rates * design.settling_time
    transient = np.zeros((order, m), object)
    transient[0] = -step
    X0 = np.r_[plant.x0, form.extension0]
    start = PredictionStart(X0, form.W0, plant.u0, 0 * plant.theta, 0 * form.bias, 0 * step, 0 * plant.y0)
    state = predictor.create_state(plant.graph, len(governed), order)
    predictor.emit_start(code, state, start, governed=governed, transient=transient, braking_index=0.0)
    with code.emit_loop(predictor.point_count * MAX_NEWTON_ITERATIONS) as loop:
        has_ended, has_failed = predictor.emit_iteration(code, state, start, exit_early=1.0)
        loop.should_continue = logical_not(has_ended)
    prediction = code.build_program(predictor.compute_violations(state), has_failed)

    def is_admissible(step: Array) -> bool:
        *violations, has_failed = prediction(step)
        return not has_failed and max(violations) <= 1e-9

    def generate_admissible_factors(step: Array) -> Iterator[float]:
        factors = (2.0**exponent for exponent in range(4, -14, -1))
        return (factor for factor in factors if is_admissible(factor * step) or is_admissible(-factor * step))

    guesses = np.diag(estimate_step_sizes(design))
    steps = [abs(guess).max() * next(generate_admissible_factors(guess), 1.0) for guess in guesses]
    return np.minimum(steps, max_step)
