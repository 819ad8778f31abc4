"""The governor for several channels, an extended command governor (Kolmanovsky and others, 2014).

Governed sequentially by `scalar_governor`, the channels would block each other, and their final values would
depend on rounding. They are therefore optimised together at each sample. Among the admissible distributions
of the setpoint change over g, the command lags and the remainder, the solution minimises the integral of
``|target - g|^2`` over the free response. If no constraint is active, g takes the whole change. With a cost
that is not such an integral, each new solution could postpone the control effort again.
"""

from math import ceil

import numpy as np

from ....type_aliases import Array
from .active_set_qp import NormConstraints, ScalarConstraints, build_projection
from .admissible_set import (
    STEP_SLACK_FRACTION,
    AdmissibleSet,
    ConstraintTable,
    build_step_table,
    concatenate_tables,
)
from .prediction import (
    GovernorPrediction,
    GovernorProblem,
    GovernorUpdate,
    compute_decay_factor,
)
from .steady_state_target import NULL_SPACE_WEIGHT

# Weight of a scaled steady-state input in a null-space direction, relative to a scaled output.
NULL_SPACE_TRANSIENT_WEIGHT = 0.1
# The holding input stays within this fraction of the limits, so that a reserve always remains.
HOLDING_INPUT_FRACTION = 0.8
# Fraction of a violation that is removed per sample. Removing all of it may be infeasible.
FAST_RECOVERY_FRACTION = 0.5
# Predicted input violations up to this time, in mean response times, are removed at the fast rate.
FAST_RECOVERY_HORIZON = 0.5
# Scans of the constraint table per mean response time, per squared number of variables. With fewer, the
# solver cannot follow the active set of an ill-conditioned plant.
SCAN_RATE = 2.5


def build_vector_update(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> GovernorUpdate:
    """Return the QP update.

    Its variables are the changes of the lags and the remainder, scaled to a unit Hessian.
    """
    tracked_count = len(problem.law.track)
    channel_weights = [1.0] * tracked_count + [NULL_SPACE_TRANSIENT_WEIGHT / NULL_SPACE_WEIGHT] * (
        prediction.channel_count - tracked_count
    )
    times = np.array([*prediction.lag_times, prediction.remainder_time])
    # These are the integrals of exp(-t / a - t / b).
    gramian = np.outer(times, times) / np.add.outer(times, times)
    weights: Array = np.kron(np.linalg.cholesky(gramian).T, np.diag(channel_weights))

    pending = prediction.get_rows("command_lags", "remainder")
    # Whatever leaves the lags and the remainder is added to g.
    into_g = np.tile(prediction.z["g"].T, len(times))
    writes = (pending.T - into_g) @ np.linalg.inv(weights)

    table, recovery_fraction = _build_recovery_table(problem, prediction, admissible, writes)
    norm = None if admissible.norm is None else admissible.norm.with_slack_fraction(STEP_SLACK_FRACTION)
    columns = prediction.find_used_columns(np.vstack([table.rows, *([] if norm is None else norm.rows)]))
    scalars = ScalarConstraints(
        table.rows[:, columns], table.rows @ writes, table.lower, table.upper, recovery_fraction
    )
    norms = None
    if norm is not None:
        norm_recovery = _compute_input_recovery(problem, norm.times, norm.steady_state_ratio)
        norms = NormConstraints(
            norm.rows[:, :, columns], norm.rows @ writes, norm.center, norm.radius, norm_recovery
        )
    max_scans = max(ceil(SCAN_RATE * len(weights) ** 2 / problem.mean_time), 2)
    element, memory_size = build_projection(scalars, norms, max_scans=max_scans)
    reads = np.vstack([np.eye(len(writes))[columns], -weights @ pending])
    return GovernorUpdate("vector_update", element, reads, writes, memory_size=memory_size)


def _build_recovery_table(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet, writes: Array
) -> tuple[ConstraintTable, Array]:
    """Return the table of the scalar constraints, and the fraction of each violation to remove per sample.

    Without recovery, a violation could grow without bound: each solution may exceed a limit slightly between
    two rows, and that becomes the next solution's bound.
    """
    transient = admissible.transient
    table = concatenate_tables([build_step_table(problem, prediction, admissible), admissible.steady_state])
    is_recovered = ~table.is_output
    if problem.law.constraint_options.reference_order:
        # A trajectory may use more slack than a step, so only a violation of the limit itself is removed.
        inputs = transient.select_rows(~transient.is_output)
        is_recovered = np.r_[is_recovered & np.isinf(table.times), np.ones(len(inputs.rows), bool)]
        table = concatenate_tables([table, inputs])
    recovery = _compute_input_recovery(problem, table.times, table.steady_state_ratio) * is_recovered
    if table.is_output.any():
        # An output recovers at the times at which a step has the most effect on it.
        authority = np.linalg.norm(table.rows @ writes, axis=1) * table.is_output
        recovery += FAST_RECOVERY_FRACTION * (authority / authority.max()) ** 2
    return table.select_rows(~table.is_norm_facet), recovery[~table.is_norm_facet]


def _compute_input_recovery(
    problem: GovernorProblem, times: Array, steady_state_ratio: Array | float
) -> Array:
    """Return the fraction of an input's predicted violation to remove per sample, for each of `times`.

    A saturated reference model can lock up, so an imminent violation is removed quickly. A later one may be a
    gain error that resembles a disturbance. It is removed slowly, and almost not at all for a
    near-integrator, where that would displace the reference by a large amount.
    """
    slow_fraction = (1 - compute_decay_factor(problem.mean_time)) * steady_state_ratio**2
    return np.where(times <= FAST_RECOVERY_HORIZON * problem.mean_time, FAST_RECOVERY_FRACTION, slow_fraction)


def build_holding_updates(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> list[GovernorUpdate]:
    """For an unstable plant, return the update that computes the holding input, clipped to the limits.

    The holding input is the steady-state input for the current outputs. To leave an equilibrium, an unstable
    plant must first increase its input in the same direction. Slack measured from a distant target's
    steady-state input would not permit that, so the slack of a transient is measured from the holding input.
    """
    z, law, units = prediction.z, problem.law, problem.units
    if not len(z["holding_input"]):
        return []
    current_reference = np.vstack([problem.model.C[list(law.track)] @ z["x"], z["g"][len(law.track) :]])
    gain = (prediction.command @ admissible.steady_state_map)[:, prediction.at["g"]]
    steady_input = gain @ current_reference + z["steady_disturbance"]
    writes = HOLDING_INPUT_FRACTION * units.unscale_input_columns(z["holding_input"].T)
    return [
        GovernorUpdate(
            "holding_update",
            law.limit_element,
            units.unscale_input_rows(steady_input) / HOLDING_INPUT_FRACTION,
            writes,
        )
    ]
