"""Steady-state target selection: the nearest feasible equilibrium and its inputs, as in predictive control.

With more inputs than tracked outputs this is also control allocation: steady-state inputs in the null space
of the DC gain do not change the tracked outputs. Each null-space direction is an additional channel of g.
"""

import numpy as np
from scipy import linalg

from ....type_aliases import Array
from ...assembly.reference_model import SampledModel, compute_dc_gain, compute_steady_state_gain
from .active_set_qp import NormConstraints, ScalarConstraints, build_projection
from .admissible_set import AdmissibleSet, ConstraintTable
from .prediction import GovernorPrediction, GovernorProblem, GovernorUpdate, compute_decay_factor

# Weight of a scaled steady-state input in a null-space direction, relative to a scaled output.
NULL_SPACE_WEIGHT = 0.03
# Fraction of the distance from the operating point to a limit that the allocation leaves unused if possible.
RESERVE_FRACTION = 0.2
NORM_SCAN_COUNT = 2  # Tangent planes that are added to a norm limit per sample.


def compute_null_space_input(model: SampledModel, track: tuple[int, ...]) -> Array:
    """Return the model's scaled input per unit of each null-space direction, one per column."""
    null_basis = linalg.null_space(compute_dc_gain(model, track))
    # This includes the model's feedback.
    steady_input = null_basis - model.K @ compute_steady_state_gain(model) @ null_basis
    _, singular_values, right = np.linalg.svd(steady_input, full_matrices=False)
    # An untracked integrator absorbs a direction without any steady-state input.
    kept = singular_values > 1e-6
    return null_basis @ right[kept].T / singular_values[kept] / NULL_SPACE_WEIGHT


def build_target_updates(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> list[GovernorUpdate]:
    """Return the updates that replace the remainder by the distance to the feasible target."""
    table, z = admissible.steady_state_fine, prediction.z
    if not len(table.rows):
        return []
    # The steady state depends only on the input disturbance, the output bias and the final value of g.
    equilibrium = np.vstack([z["steady_disturbance"], z["output_bias"], z["g"] @ admissible.steady_state_map])
    columns, g = prediction.get_indices("steady_disturbance", "output_bias", "g"), prediction.at["g"]
    # The target must also be feasible with zero derivative states. Otherwise they could never be reduced to
    # zero.
    equilibria = [equilibrium]
    if len(z["derivative_states"]):
        equilibria.append(equilibrium - equilibrium @ z["derivative_states"].T @ z["derivative_states"])
    count, norms, max_scans = len(equilibria), None, None
    scalar_table = table
    if admissible.norm is not None and prediction.channel_count > 1:
        norm, scalar_table = admissible.norm, table.select_rows(~table.is_norm_facet)
        norms = NormConstraints(
            np.kron(np.eye(count), norm.rows[-1][:, columns]).reshape(count, problem.law.input_count, -1),
            np.repeat(norm.rows[-1:, :, g], count, axis=0),
            np.repeat(norm.center[-1:], count, axis=0),
            np.repeat(norm.radius[-1], count),
            (1 - compute_decay_factor(problem.mean_time)) * norm.steady_state_ratio**2,
        )
        max_scans = NORM_SCAN_COUNT + len(scalar_table.rows)
    scalars = ScalarConstraints(
        np.kron(np.eye(count), scalar_table.rows[:, columns]),
        np.tile(scalar_table.rows[:, g], (count, 1)),
        np.tile(scalar_table.lower, count),
        np.tile(scalar_table.upper, count),
    )
    projection, memory_size = build_projection(scalars, norms, max_scans=max_scans)
    reads = np.vstack([*equilibria, z["remainder"]])
    updates = [
        GovernorUpdate("target_update", projection, reads, z["remainder"].T, ("remainder",), memory_size)
    ]

    tracked_count = len(problem.law.track)
    if prediction.channel_count > tracked_count:
        equilibrium[-prediction.channel_count :] += z["remainder"]
        effect = table.rows[:, g][:, tracked_count:]
        updates.append(
            _build_allocation_update(
                table, table.rows[:, columns], effect, equilibrium, z["remainder"][tracked_count:]
            )
        )
    return updates


def _build_allocation_update(
    table: ConstraintTable, rows: Array, effect: Array, target: Array, remainder: Array
) -> GovernorUpdate:
    """Return the allocation update, which leaves the target's outputs unchanged.

    The first priority is a reserve from the limits, and the second is the model's own allocation. The
    variables are a step in the null-space directions and the fraction of the reserve that is kept.
    """
    null_space_size = len(remainder)
    # Each side of a constraint becomes a separate row.
    bounds = np.r_[table.upper, -table.lower]
    is_finite = np.isfinite(bounds)
    reserve = RESERVE_FRACTION * np.maximum(bounds[is_finite], 0) * ~np.tile(table.is_output, 2)[is_finite]
    effect = np.c_[np.r_[effect, -effect][is_finite], reserve]
    # An additional row keeps the reserve fraction non-negative.
    rows = np.vstack([np.r_[rows, -rows][is_finite], np.zeros(rows.shape[1])])
    reserve_fraction = np.eye(null_space_size + 1)[-1]
    upper = np.append(bounds[is_finite], 0)
    scalars = ScalarConstraints(
        rows, np.vstack([effect, -reserve_fraction]), np.full(len(upper), -np.inf), upper
    )
    element, _ = build_projection(scalars, offset=reserve_fraction)
    desired_step = np.vstack([-target[-null_space_size:], 0 * target[:1]])
    return GovernorUpdate(
        "allocation_update",
        element,
        np.vstack([target, desired_step]),
        remainder.T @ np.eye(null_space_size, null_space_size + 1),
    )
