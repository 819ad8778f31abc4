"""Correct a predicted limit violation that a disturbance or a model error causes.

The other updates only prevent a violation from growing. These two reduce it:

- The corrective input is added to the model's input, and returns the prediction of each limited output to its
  bounds. It reads the unfiltered measurement, so it acts within one or two samples.
- The command rollback reduces the accepted reference if its equilibrium is no longer admissible.
"""

from dataclasses import dataclass

import numpy as np

from ....type_aliases import Array
from ...assembly.reference_model import is_unstable
from ...box_saturation import DeadZone
from ...element import Element, Region
from .active_set_qp import ScalarConstraints, build_projection
from .admissible_set import TRAJECTORY_SLACK_FRACTION, AdmissibleSet, LinearConstraint
from .correction_stability import CorrectionLoops
from .prediction import (
    PREDICTED_ENTRIES,
    GovernorPrediction,
    GovernorProblem,
    GovernorUpdate,
    compute_decay_factor,
)

HORIZON_COUNT = 10  # Number of prediction horizons, up to the mean response time.
# Minimum effect of the corrective input on a prediction, relative to the maximum. A shorter horizon would
# require too large an input.
MIN_RELATIVE_EFFECT = 0.1
# Fraction of a limit by which a prediction may exceed it, so that motion along the limit is not corrected.
VIOLATION_TOLERANCE = 0.005
ROLLBACK_TOLERANCE = 1e-8  # A smaller violation is round-off.
ROLLBACK_TIME = 1.0  # In mean response times.


@dataclass(frozen=True, eq=False)
class OutputCorrection(Element):
    """Sequential projection: for each row of ``table @ argument``, add the smallest input that satisfies its
    bounds.
    """

    table: Array
    effect: Array  # The effect of the corrective input on each row.
    lower: Array
    upper: Array
    row_count: int
    input_count: int

    C_FUNCTION = "apply_output_correction"

    def apply(self, argument: Array, out: Array) -> None:
        values, correction = self.table @ argument, np.zeros(self.input_count)
        if (values > self.upper).any() or (values < self.lower).any():
            for value, effect, lower, upper in zip(values, self.effect, self.lower, self.upper, strict=True):
                value += effect @ correction
                correction -= (value - min(max(value, lower), upper)) / (effect @ effect) * effect
        out[:] = correction

    def get_linearised_gain(self, region: Region) -> float:
        return 0.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        return np.zeros((self.input_count, size))


def build_correction_updates(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> list[GovernorUpdate]:
    """Return the updates that compute the required corrective input, and add its admissible part."""
    if not admissible.outputs:
        return []
    loops = CorrectionLoops(problem, prediction)
    predictions = [
        constraint
        for output in admissible.outputs
        for constraint in _build_output_predictions(problem, prediction, output, loops)
    ]
    if not predictions:
        return []
    rows, lower, upper = map(np.array, zip(*(constraint[:3] for constraint in predictions), strict=True))
    z, predicted, correction_slice = (
        prediction.z,
        prediction.get_indices(*PREDICTED_ENTRIES),
        prediction.at["corrective_input"],
    )
    element = OutputCorrection(
        rows[:, predicted], rows[:, correction_slice], lower, upper, len(rows), problem.law.input_count
    )
    unfiltered = prediction.get_rows(
        *("output_error" if name == "output_bias" else name for name in PREDICTED_ENTRIES)
    )

    inputs = admissible.transient.select_rows(~admissible.transient.is_output).with_slack_fraction(
        TRAJECTORY_SLACK_FRACTION
    )
    if not len(inputs.rows):
        return [GovernorUpdate("correction_update", element, unfiltered, z["corrective_input"].T)]
    projection, _ = build_projection(
        ScalarConstraints(
            inputs.rows[:, predicted], inputs.rows[:, correction_slice], inputs.lower, inputs.upper
        )
    )
    return [
        GovernorUpdate("requested_correction", element, unfiltered, z["correction_request"].T),
        GovernorUpdate(
            "correction_update",
            projection,
            prediction.get_rows(*PREDICTED_ENTRIES, "correction_request"),
            z["corrective_input"].T,
        ),
    ]


def _build_output_predictions(
    problem: GovernorProblem, prediction: GovernorPrediction, output: LinearConstraint, loops: CorrectionLoops
) -> list[LinearConstraint]:
    """Return the closed-loop predictions of `output` that can be held on a bound, longest horizon first."""
    max_horizon = max(problem.mean_time, len(prediction.get_indices("x", "corrective_input")))
    horizons = np.unique(np.geomspace(1, max_horizon, HORIZON_COUNT).round().astype(int))[::-1]
    rows = np.array([output.rows @ np.linalg.matrix_power(prediction.A, int(count)) for count in horizons])
    effects = np.linalg.norm(rows[:, prediction.at["corrective_input"]], axis=1)
    bounds = np.array([output.lower, output.upper])
    margin = VIOLATION_TOLERANCE * abs(bounds[np.isfinite(bounds)]).max()
    return [
        LinearConstraint(row, output.lower - margin, output.upper + margin)
        for row in rows[effects > MIN_RELATIVE_EFFECT * effects.max()]
        if loops.is_stable(row)
    ]


def build_rollback_updates(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> list[GovernorUpdate]:
    """Return the command rollback update.

    A stable plant's input needs no rollback: it saturates, and back-calculation reduces g.
    """
    table = admissible.steady_state.select_rows(
        admissible.steady_state.is_output | is_unstable(problem.model)
    )
    if not len(table.rows):
        return []
    effects = table.rows[:, prediction.at["g"]].T
    # During a transient, a model error resembles a disturbance. If the steady-state effect of g is small, as
    # for a near-integrator, full compensation would displace the reference by a large amount.
    rollback_fraction = (
        1 - compute_decay_factor(ROLLBACK_TIME * problem.mean_time)
    ) * table.steady_state_ratio
    slowest_lag = prediction.z["command_lags"][-prediction.channel_count :]
    writes = -slowest_lag.T @ (rollback_fraction * effects / (effects**2).sum(axis=0))
    return [
        GovernorUpdate(
            "steady_state_violation",
            DeadZone(table.lower - ROLLBACK_TOLERANCE, table.upper + ROLLBACK_TOLERANCE),
            table.rows,
            writes,
        )
    ]
