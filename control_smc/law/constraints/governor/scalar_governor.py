"""The governor for one channel, after the reference governor of Gilbert, Kolmanovsky and Tan (1995).

A standard governor predicts with a constant output, so the model must be able to stop within its own settling
time, and large setpoint changes are slow. Here the accepted change is stored in command lag states::

    g                    |   lag 1   ...   lag L                 |   remainder
    the model's reference    decay into g, each more slowly          not yet accepted

The free response satisfies every constraint. At each sample, from right to left, the largest admissible
amount is transferred to the next state on the left. A fast transient can therefore always brake along the
exponential of a slow lag.

An amount that states further right will cancel is not transferred. Otherwise a cancelled setpoint change
would consume all the slack and continue.

Omitting a transfer is always safe. At a high sampling rate the slow transfers therefore run in rotation, and
only the transfer into g runs at every sample.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ....type_aliases import Array
from ...element import Element, Region
from .admissible_set import ROUNDOFF_THRESHOLD, AdmissibleSet, build_step_table, compute_transfer_effects
from .prediction import GovernorPrediction, GovernorProblem, GovernorUpdate
from .ratio_test import ABSOLUTE_TOLERANCE

# Constraint violation that an inverse response may add during recovery, as a fraction of the limit per mean
# response time.
MAX_RECOVERY_VIOLATION_RATE = 0.002
MIN_TRANSFER_RATE = 20  # Each transfer runs at every sample, or this many times per mean response time.


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarGovernor(Element):
    """Transfer a scalar reference through the command lags, keeping ``lower <= table @ z <= upper``.

    It maps ``[z; remainder; phase]``, where z ends with g and the lags, to ``[g; lags; phase]``. The phase is
    the position in the rotation of the slow transfers.
    """

    table: Array
    lower: Array
    upper: Array
    # The effect of a unit transfer, indexed as (transfer, row). The first transfer ends in g.
    effects: Array
    # The minimum slack of each row for the remainder's transfer. It is positive for a row with an inverse
    # response, which would otherwise block the recovery from a violation that a disturbance has caused.
    recovery_slack: Array
    row_count: int
    leading_count: int  # The number of entries of z before g.
    lag_count: int
    transfers_per_sample: int  # The number of slow transfers per sample.

    C_FUNCTION = "apply_scalar_governor"
    absolute_tolerance = ABSOLUTE_TOLERANCE

    def apply(self, argument: Array, out: Array) -> None:
        values, states = self.table @ argument[:-2], argument[self.leading_count : -1].copy()
        phase = int(argument[-1] + 0.5) if 0 < argument[-1] < self.lag_count - 0.5 else 0
        out[-1] = (phase + self.transfers_per_sample) % self.lag_count
        pending = states[:0:-1].cumsum()[::-1]
        direct = values + pending @ self.effects
        if (direct <= self.upper).all() and (direct >= self.lower).all():
            out[:-1] = 0
            out[0] = states[0] + pending[0]
            return

        rotation = self.lag_count - (phase + np.arange(self.transfers_per_sample)) % self.lag_count
        for transfer in [*rotation, 0]:
            net = states[transfer + 1 :].sum()
            step = np.clip(states[transfer + 1], min(net, 0), max(net, 0))
            change = self.effects[transfer] * step
            distance = np.where(change > 0, self.upper - values, values - self.lower)
            slack = ABSOLUTE_TOLERANCE + np.maximum(
                distance, self.recovery_slack * (transfer == self.lag_count)
            )
            is_binding = abs(change) > slack
            step *= (slack[is_binding] / abs(change[is_binding])).min(initial=1)
            values += self.effects[transfer] * step
            states[transfer] += step
            states[transfer + 1] -= step
        out[:-1] = states[:-1]

    def get_linearised_gain(self, region: Region) -> float:
        return 1.0

    def compute_jacobian(self, region: Region, size: int) -> Array:
        """Return the Jacobian with no active constraint, where g takes the whole setpoint change."""
        matrix = np.zeros((self.lag_count + 2, size))
        matrix[0, self.leading_count : -1] = 1
        return matrix


def build_scalar_update(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> GovernorUpdate:
    table = build_step_table(problem, prediction, admissible)
    effects = compute_transfer_effects(prediction, table.rows)[:, :, 0]
    effects[abs(effects) < ROUNDOFF_THRESHOLD * abs(effects).max(axis=0)] = 0
    lag_count = len(effects) - 1
    transfers_per_sample = min(ceil(lag_count * MIN_TRANSFER_RATE / problem.mean_time), lag_count)
    has_inverse_response = (table.anchor[:, prediction.at["g"]].ravel() + effects[-1]) * effects[-1] < 0
    recovery_rate = MAX_RECOVERY_VIOLATION_RATE / problem.mean_time * lag_count / transfers_per_sample
    columns = prediction.find_used_columns(table.rows)
    element = ScalarGovernor(
        table=table.rows[:, columns],
        lower=table.lower,
        upper=table.upper,
        effects=effects,
        recovery_slack=recovery_rate * has_inverse_response,
        row_count=len(table.rows),
        leading_count=len(columns) - lag_count - 1,
        lag_count=lag_count,
        transfers_per_sample=transfers_per_sample,
    )
    reads = np.vstack([np.eye(len(prediction.A))[columns], prediction.z["remainder"]])
    writes = prediction.get_rows("g", "command_lags").T
    return GovernorUpdate(
        "scalar_update", element, reads, writes, replaces=("g", "command_lags"), memory_size=1
    )
