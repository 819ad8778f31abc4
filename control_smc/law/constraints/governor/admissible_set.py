"""The maximal output admissible set (Gilbert and Tan, 1991), as tables small enough for embedded targets.

z is admissible if its free response satisfies every constraint at every later sample. Each constraint and
sample k contributes the row ``rows A^k``. Only the samples needed to interpolate the responses are kept.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....numerics.step_response import compute_prediction_rows
from ....type_aliases import Array
from ...assembly.reference_model import is_unstable
from ...loop import compute_spectral_radius
from ...norm_saturation import Ball
from .input_polytope import generate_facets
from .prediction import GovernorPrediction, GovernorProblem

# Fractions of the slack between the steady-state input and its limit that a transient may use. The remainder
# is reserved for the feedback. A trajectory has the larger fraction, so that it can be rejoined during a
# step.
STEP_SLACK_FRACTION, TRAJECTORY_SLACK_FRACTION = 0.85, 0.95
# Fraction of an unstable plant's input bounds that steps lose at the full attenuation of r's derivatives.
INFEASIBLE_TRAJECTORY_RESERVE = 0.45
# Fraction of the input range by which a transient may exceed a limit, so that it can start on that limit.
# The vector governor's optimiser relies on that input although it is clipped, which invalidates its
# prediction.
SCALAR_RELAXATION, VECTOR_RELAXATION = 0.01, 0.0002
# The same for a stable plant's steady-state input. It only absorbs rounding errors.
STEADY_STATE_RELAXATION = 1e-6
# Fraction of an input limit that an unstable plant may use at equilibrium. On the limit it would diverge.
UNSTABLE_INPUT_FRACTION = 0.9
# Maximum steady-state distance of an output from its limit, as a fraction of the limit.
MAX_CLEARANCE = 0.005
# Interpolation error of a response between the kept samples, relative to its peak.
COARSE_ACCURACY, FINE_ACCURACY = 0.03, 0.01
# Side counts of the polygon that approximates a norm limit, for transients and for the target.
COARSE_SIDE_COUNT, FINE_SIDE_COUNT = 12, 240
# Entries below this fraction of a response's peak are round-off. They would block a transfer at a limit.
ROUNDOFF_THRESHOLD = 1e-7
STEADY_STATE_HORIZON = 8  # The steady state is evaluated at this multiple of the prediction horizon.


class LinearConstraint(NamedTuple):
    """``lower <= rows @ z <= upper``."""

    rows: Array
    lower: float
    upper: float
    is_output: bool = False
    anchor: Array | None = None  # The origin of the slack. None selects the steady-state value.
    is_norm_facet: bool = False  # Whether it belongs to the polytope that approximates a norm limit.


class ConstraintTable(NamedTuple):
    """``lower <= rows @ z <= upper``, with each row scaled so that its larger bound is 1."""

    rows: Array
    anchor: Array  # The origin of the slack, by default the steady-state value of the same row.
    lower: Array
    upper: Array
    is_output: NDArray[np.bool_]
    times: Array  # The prediction time of each row, in samples.
    # The steady-state effect of a transfer on the constraint, relative to its peak effect.
    steady_state_ratio: Array
    is_norm_facet: NDArray[np.bool_]

    def select_rows(self, mask: NDArray[np.bool_]) -> ConstraintTable:
        return ConstraintTable(*(column[mask] for column in self))

    def with_slack_fraction(self, fraction: float) -> ConstraintTable:
        """Return the table whose input and rate rows may use `fraction` of the slack from their anchors."""
        fractions = np.where(self.is_output, 1, fraction)[:, None]
        return self._replace(rows=self.anchor + (self.rows - self.anchor) / fractions)


class NormTable(NamedTuple):
    """A norm limit as ``|rows[j] @ z - center[j]| <= radius[j]``. The last j is the steady state."""

    rows: Array
    anchor: Array
    center: Array
    radius: Array
    times: Array
    steady_state_ratio: float

    def with_slack_fraction(self, fraction: float) -> NormTable:
        """Return the table whose transient may use `fraction` of the slack from the anchor."""
        fractions = np.where(np.isinf(self.times), 1, fraction)[:, None, None]
        return self._replace(rows=self.anchor + (self.rows - self.anchor) / fractions)


class AdmissibleSet(NamedTuple):
    transient: ConstraintTable
    steady_state: ConstraintTable
    steady_state_fine: ConstraintTable
    outputs: list[LinearConstraint]
    steady_state_map: Array  # The map from z to its steady state.
    norm: NormTable | None  # The exact form of a norm limit, which may replace the rows `is_norm_facet`.


def concatenate_tables(tables: Iterable[ConstraintTable]) -> ConstraintTable:
    return ConstraintTable(*map(np.concatenate, zip(*tables, strict=True)))


def build_step_table(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> ConstraintTable:
    """Return the transient constraints of a step.

    An infeasible trajectory is followed as a sequence of steps, whose reversals can excite the feedback's
    resonance. An unstable plant's input bounds therefore shrink with the attenuation, in one row per side.
    """
    table = admissible.transient.with_slack_fraction(STEP_SLACK_FRACTION)
    if not (len(prediction.z["attenuation"]) and is_unstable(problem.model)):
        return table
    inputs, tables = table.select_rows(~table.is_output), [table.select_rows(table.is_output)]
    unbounded = np.full(len(inputs.rows), np.inf)
    for side in (inputs._replace(upper=unbounded), inputs._replace(lower=-unbounded)):
        bounds = np.where(np.isfinite(side.lower), side.lower, side.upper)
        bounded = side.select_rows(np.isfinite(bounds))
        reserve = INFEASIBLE_TRAJECTORY_RESERVE * np.outer(
            bounds[np.isfinite(bounds)], prediction.z["attenuation"]
        )
        tables.append(bounded._replace(rows=bounded.rows + reserve))
    return concatenate_tables(tables)


def compute_transfer_effects(prediction: GovernorPrediction, rows: Array) -> Array:
    """Return the effect of a unit transfer towards g on each row, indexed as (transfer, row, channel).

    The first transfer ends in g, and the last one starts from the remainder.
    """
    columns = rows[:, prediction.get_indices("g", "command_lags", "remainder")]
    columns = columns.reshape(len(rows), -1, prediction.channel_count).swapaxes(0, 1)
    return columns[:-1] - columns[1:]


def compute_admissible_set(problem: GovernorProblem, prediction: GovernorPrediction) -> AdmissibleSet | None:
    """Return the admissible set, or None if no constraint depends on the reference."""
    outputs = _build_output_constraints(problem, prediction)
    transient_constraints = [
        *_build_input_constraints(problem, prediction),
        *_build_rate_constraints(problem, prediction),
        *outputs,
    ]
    if not transient_constraints:  # Inputs with one-sided limits may have an unbounded combined effect.
        return None
    radius = _compute_decay_radius(prediction)
    times, responses = compute_prediction_rows(
        prediction.A, np.array([constraint.rows for constraint in transient_constraints]), radius
    )
    steady_state_map = np.linalg.matrix_power(prediction.A, STEADY_STATE_HORIZON * int(times[-1]))
    transient = concatenate_tables(
        _build_transient_table(constraint, prediction, times, response, steady_state_map)
        for constraint, response in zip(transient_constraints, responses.swapaxes(0, 1), strict=True)
    )
    if not len(transient.rows):
        return None

    def build_steady_state_table(side_count: int) -> ConstraintTable:
        steady_state_constraints = [
            *_build_input_constraints(problem, prediction, side_count, is_steady_state=True),
            *outputs,
        ]
        if not steady_state_constraints:
            return transient.select_rows(np.zeros(len(transient.rows), bool))
        responses = compute_prediction_rows(
            prediction.A, np.array([constraint.rows for constraint in steady_state_constraints]), radius
        )[1]
        unstable = is_unstable(problem.model)
        return concatenate_tables(
            _build_steady_state_rows(constraint, prediction, response, steady_state_map, unstable)
            for constraint, response in zip(steady_state_constraints, responses.swapaxes(0, 1), strict=True)
        )

    coarse = build_steady_state_table(COARSE_SIDE_COUNT)
    fine = (
        build_steady_state_table(FINE_SIDE_COUNT) if isinstance(problem.law.limit_element, Ball) else coarse
    )
    norm = _build_norm_table(problem, prediction, steady_state_map)
    return AdmissibleSet(transient, coarse, fine, outputs, steady_state_map, norm)


def compute_constraint_responses(
    problem: GovernorProblem, prediction: GovernorPrediction
) -> tuple[Array, Array, Array]:
    """Return the free responses of the constrained signals, their steady states, and the responses of g.

    All are rows on z, and each constrained signal is relative to its bound.
    """
    constraints = [
        *_build_input_constraints(problem, prediction),
        *_build_rate_constraints(problem, prediction),
        *_build_output_constraints(problem, prediction),
    ]
    rows = [constraint.rows / (_get_bound_magnitude(constraint) or 1) for constraint in constraints]
    stacked = np.vstack([*rows, prediction.z["g"]])
    times, responses = compute_prediction_rows(prediction.A, stacked, _compute_decay_radius(prediction))
    steady_state = stacked @ np.linalg.matrix_power(prediction.A, STEADY_STATE_HORIZON * int(times[-1]))
    return responses[:, : len(rows)], steady_state[: len(rows)], responses[:, len(rows) :]


def _get_bound_magnitude(constraint: LinearConstraint) -> float:
    return max(abs(bound) for bound in (constraint.lower, constraint.upper) if np.isfinite(bound))


def _compute_decay_radius(prediction: GovernorPrediction) -> float:
    decaying = prediction.get_indices(
        "x",
        "prefilter",
        "transfer_offset",
        "filtered_input",
        "corrective_input",
        "derivative_states",
        "command_lags",
    )
    return compute_spectral_radius(prediction.A[np.ix_(decaying, decaying)])


def _build_norm_table(
    problem: GovernorProblem, prediction: GovernorPrediction, steady_state_map: Array
) -> NormTable | None:
    limit = problem.law.limit_element
    if not isinstance(limit, Ball):
        return None
    scales = problem.units.inputs[:, None] / limit.radius[0]
    rows = scales * prediction.command
    times, responses = compute_prediction_rows(prediction.A, rows, _compute_decay_radius(prediction))
    responses = np.concatenate([responses, [rows @ steady_state_map]])
    responses = _remove_roundoff(prediction, np.vstack(list(responses))).reshape(responses.shape)
    governed = np.stack(
        [_select_governed_responses(prediction, response) for response in responses[:-1].swapaxes(0, 1)],
        axis=1,
    )
    kept = np.append(_select_breakpoints(times, governed, COARSE_ACCURACY), -1)
    center, radius = np.tile(limit.centre / limit.radius[0], (len(kept), 1)), np.ones(len(kept))
    if is_unstable(problem.model):
        center[-1] *= UNSTABLE_INPUT_FRACTION
        radius[-1] *= UNSTABLE_INPUT_FRACTION
    else:
        radius += 2 * np.where(kept < 0, STEADY_STATE_RELAXATION, VECTOR_RELAXATION)
    holding_input, step_response = prediction.z["holding_input"], abs(responses[:, :, prediction.at["g"]])
    return NormTable(
        rows=responses[kept],
        anchor=scales * holding_input if len(holding_input) else responses[-1],
        center=center,
        radius=radius,
        times=np.append(times, np.inf)[kept],
        steady_state_ratio=step_response[-1].max() / (step_response.max() or 1.0),
    )


def _build_input_constraints(
    problem: GovernorProblem,
    prediction: GovernorPrediction,
    side_count: int = COARSE_SIDE_COUNT,
    is_steady_state: bool = False,
) -> list[LinearConstraint]:
    constraints, unstable = [], is_unstable(problem.model)
    for normal, lower, upper in generate_facets(
        problem.law.limit_element, problem.units, problem.bounded_combinations, side_count
    ):
        if unstable:  # An unstable plant's demand must never exceed the limit.
            fraction = UNSTABLE_INPUT_FRACTION if is_steady_state else 1.0
            lower, upper = fraction * lower, fraction * upper
        elif np.isfinite(upper - lower):
            fraction = SCALAR_RELAXATION if prediction.channel_count == 1 else VECTOR_RELAXATION
            relaxation = (upper - lower) * (STEADY_STATE_RELAXATION if is_steady_state else fraction)
            lower, upper = lower - relaxation, upper + relaxation
        anchor = normal @ prediction.z["holding_input"] if len(prediction.z["holding_input"]) else None
        rows = normal @ prediction.command
        constraints.append(
            LinearConstraint(
                rows, lower, upper, anchor=anchor, is_norm_facet=isinstance(problem.law.limit_element, Ball)
            )
        )
    return constraints


def _build_rate_constraints(
    problem: GovernorProblem, prediction: GovernorPrediction
) -> list[LinearConstraint]:
    law, constraints = problem.law, []
    for index, rate in enumerate(law.constraint_options.rate_limit or ()):
        max_change = rate * law.dt / problem.units.inputs[index]
        if np.isfinite(max_change):
            constraints.append(LinearConstraint(prediction.command_change[index], -max_change, max_change))
    return constraints


def _build_output_constraints(
    problem: GovernorProblem, prediction: GovernorPrediction
) -> list[LinearConstraint]:
    law, constraints = problem.law, []
    for bias, (index, bounds) in zip(
        prediction.z["output_bias"], law.constraint_options.output_limits.items(), strict=True
    ):
        lower, upper = (np.array(bounds) - law.origin[index]) / problem.units.outputs[index]
        if index not in law.track:
            usable_fraction = 1 - problem.model.headroom
            lower, upper = max(lower, usable_fraction * lower), min(upper, usable_fraction * upper)
        constraints.append(LinearConstraint(prediction.y[index] + bias, lower, upper, is_output=True))
    return constraints


def _select_governed_responses(prediction: GovernorPrediction, response: Array) -> Array:
    """Return the responses to every entry of z that the governor can change, indexed as (time, entry)."""
    transfer_responses = np.hstack(list(compute_transfer_effects(prediction, response)))
    return np.hstack(
        [transfer_responses, response[:, prediction.get_indices("derivative_states", "corrective_input")]]
    )


def _remove_roundoff(prediction: GovernorPrediction, response: Array) -> Array:
    """Zero the round-off entries, relative to each column's peak.

    The columns of g and the lags share one peak.
    """
    response = response.copy()
    lag_columns, other_columns = (
        prediction.get_indices("g", "command_lags"),
        prediction.get_indices("derivative_states", "corrective_input"),
    )
    response[:, lag_columns] *= (
        abs(response[:, lag_columns]) > ROUNDOFF_THRESHOLD * abs(response[:, lag_columns]).max()
    )
    response[:, other_columns] *= abs(response[:, other_columns]) > ROUNDOFF_THRESHOLD * abs(
        response[:, other_columns]
    ).max(axis=0)
    return response


def _build_table(
    constraint: LinearConstraint, prediction: GovernorPrediction, response: Array, kept: Array, times: Array
) -> ConstraintTable:
    """Return the table for the rows `kept` of `response`, whose last row is the steady state."""
    step_response, bounds = response[:, prediction.at["g"]], np.array([constraint.lower, constraint.upper])
    size = _get_bound_magnitude(constraint) or abs(step_response).max() or 1.0
    steady_state_ratio = abs(step_response[-1]).max() / (abs(step_response).max() or 1.0)
    anchor = response[-1] if constraint.anchor is None else constraint.anchor
    row_values = (anchor / size, *(bounds / size), constraint.is_output, steady_state_ratio)
    anchors, lower, upper, is_output, steady_state_ratios = (
        np.repeat([value], len(kept), axis=0) for value in row_values
    )
    return ConstraintTable(
        response[kept] / size,
        anchors,
        lower,
        upper,
        is_output,
        times[kept],
        steady_state_ratios,
        np.full(len(kept), constraint.is_norm_facet),
    )


def _build_transient_table(
    constraint: LinearConstraint,
    prediction: GovernorPrediction,
    times: Array,
    response: Array,
    steady_state_map: Array,
) -> ConstraintTable:
    response = _remove_roundoff(prediction, np.vstack([response, constraint.rows @ steady_state_map]))
    responses = _select_governed_responses(prediction, response[:-1])
    # The vector governor's optimiser exploits any gap between the kept samples.
    is_fine = constraint.is_output or prediction.channel_count > 1
    kept = _select_breakpoints(times, responses[:, None], FINE_ACCURACY if is_fine else COARSE_ACCURACY)
    return _build_table(constraint, prediction, response, kept[responses[kept].any(axis=1)], times)


def _build_steady_state_rows(
    constraint: LinearConstraint,
    prediction: GovernorPrediction,
    response: Array,
    steady_state_map: Array,
    unstable: bool,
) -> ConstraintTable:
    response = _remove_roundoff(prediction, np.vstack([response, constraint.rows @ steady_state_map]))
    step_response = response[:, prediction.at["g"]]
    table = _build_table(
        constraint,
        prediction,
        response,
        np.array([-1] if step_response[-1].any() else [], int),
        np.array([np.inf]),
    )
    if not (constraint.is_output or unstable):
        return table
    clearance = min(_compute_undershoot(step_response), MAX_CLEARANCE) * np.minimum(
        table.upper - table.lower, 1
    )
    return table._replace(lower=table.lower + clearance, upper=table.upper - clearance)


def _compute_undershoot(step_response: Array) -> float:
    """Return the largest undershoot of the step responses (columns), relative to the largest final value.

    A signal with undershoot cannot leave a limit without violating it, so its equilibrium needs a clearance.
    """
    final_values = step_response[-1]
    return float(
        abs(step_response[step_response * final_values <= 0]).max(initial=0)
        / max(abs(final_values).max(), 1e-300)
    )


def _select_breakpoints(times: Array, responses: Array, accuracy: float) -> Array:
    """Return the indices of samples whose linear interpolation is within `accuracy` of every response.

    `responses` is indexed as (time, component, response). This is the Ramer-Douglas-Peucker algorithm.
    """
    peaks = abs(responses).max(axis=(0, 1))
    responses = (responses / np.where(peaks > 0, peaks, 1)).reshape(len(times), -1)
    kept, spans = {0, len(times) - 1}, [(0, len(times) - 1)]
    while spans:
        first, last = spans.pop()
        position = (times[first : last + 1, None] - times[first]) / max(times[last] - times[first], 1)
        line = responses[first] + position * (responses[last] - responses[first])
        errors = abs(responses[first : last + 1] - line).max(axis=1)
        if errors.max() > accuracy:
            middle = first + int(errors.argmax())
            kept.add(middle)
            spans += [(first, middle), (middle, last)]
    return np.array(sorted(kept))
