"""The governor for the derivatives of a reference trajectory.

Accepted derivatives are stored in derivative states. In the free response each state decays with its own
braking time constant, g integrates their sum, and the model reaches an equilibrium within all limits. A slow
trajectory is admissible with a short braking time. A faster one requires a longer braking time and distance.

That is safe, but a model that lags the trajectory would continue to accept its derivatives and overshoot its
end. While the derivatives are inadmissible, an attenuation therefore grows and scales them down. The command
lags then cover the remaining distance, as for a step.
"""

from dataclasses import dataclass

import numpy as np

from ....type_aliases import Array
from ...assembly.reference_model import is_unstable
from ...element import Region
from .admissible_set import TRAJECTORY_SLACK_FRACTION, AdmissibleSet, concatenate_tables
from .prediction import (
    BRAKING_TIMES,
    PREDICTED_ENTRIES,
    GovernorPrediction,
    GovernorProblem,
    GovernorUpdate,
    compute_decay_factor,
)
from .ratio_test import Slack, TableConstrainedElement

# Time constant of the attenuation of inadmissible derivatives, in mean response times. With a longer one the
# model gains speed in the slowest states, and overshoots the end of the trajectory.
ATTENUATION_TIME = 0.1
# For a stable plant, the rate rises from that of this time constant to the full rate as the rejected fraction
# of the speed rises to `FULL_RATE_DEFICIT`. A marginal rejection then does not interrupt a trajectory. An
# unstable plant always has the full rate, because with a weak actuator it could otherwise fail to brake.
SLOW_ATTENUATION_TIME = 3.0
FULL_RATE_DEFICIT = 0.05
RECOVERY_TIME = 6.0  # Time in which the attenuation returns to zero, in mean response times.
# The same in multiples of the admissible braking time. The longer of the two applies.
RECOVERY_BRAKING_TIMES = 6.0


@dataclass(frozen=True, eq=False)
class DerivativeGovernor(TableConstrainedElement):
    """Map ``[z; derivatives; attenuation]`` to the new derivative states and attenuation.

    z ends with those states.
    """

    # The minimum and maximum fraction of ``1 - attenuation`` lost per sample if no state is admissible.
    attenuation_rate: Array
    # The decrease of the attenuation per sample, by the index of the first admissible state.
    recovery_rate: Array
    state_count: int
    derivative_count: int
    tracked_count: int

    C_FUNCTION = "apply_derivative_governor"
    full_rate_deficit = FULL_RATE_DEFICIT

    def apply(self, argument: Array, out: Array) -> None:
        width, slack = self.state_count * self.derivative_count, self.compute_slack(argument)
        effect, states = (
            self.table[:, -width:],
            argument[self.column_count - width : self.column_count].copy(),
        )
        requested, attenuation = argument[self.column_count : -1], argument[-1]
        # Each candidate assigns all derivatives to one state.
        candidates = np.eye(self.state_count)[:, :, None] * ((1 - attenuation) * requested)
        candidates = candidates.reshape(self.state_count, width)
        for candidate, recovery_rate in zip(candidates, self.recovery_rate, strict=True):
            if slack.compute_step_fraction(effect, candidate - states) == 1:
                out[:-1], out[-1] = candidate, max(attenuation - recovery_rate, 0)
                return

        for candidate in candidates:
            states += _apply_admissible_step(slack, effect, candidate - states)
        # Shorten the braking time where the slack permits.
        for slower in reversed(range(1, self.state_count)):
            step = np.zeros((self.state_count, self.derivative_count))
            step[slower - 1] = states.reshape(step.shape)[slower]
            step[slower] = -step[slower - 1]
            states += _apply_admissible_step(slack, effect, step.ravel())
        speeds = (1 - attenuation) * requested[: self.tracked_count]
        differences = speeds - states.reshape(self.state_count, -1).sum(axis=0)[: self.tracked_count]
        deficit = abs(differences[differences * speeds > 0]).sum()
        severity = deficit / max(self.full_rate_deficit * abs(speeds).sum(), deficit) if deficit else 0
        rate = np.interp(severity, [0, 1], self.attenuation_rate)
        out[:-1], out[-1] = states, attenuation + rate * (1 - attenuation)

    def compute_jacobian(self, region: Region, size: int) -> Array:
        """Return the Jacobian with no active constraint, where the fastest state takes all derivatives."""
        matrix = np.zeros((self.state_count * self.derivative_count + 1, size))
        matrix[: self.derivative_count, self.column_count : -1] = np.eye(self.derivative_count)
        return matrix


def _apply_admissible_step(slack: Slack, effect: Array, step: Array) -> Array:
    step = slack.compute_step_fraction(effect, step) * step
    slack.consume(effect @ step)
    return step


def build_derivative_update(
    problem: GovernorProblem, prediction: GovernorPrediction, admissible: AdmissibleSet
) -> GovernorUpdate:
    table, mean_time = (
        concatenate_tables(
            [admissible.transient.with_slack_fraction(TRAJECTORY_SLACK_FRACTION), admissible.steady_state]
        ),
        problem.mean_time,
    )
    read_entries = [*(name for name in PREDICTED_ENTRIES if name != "derivative_states"), "derivative_states"]
    rows = table.rows[:, prediction.get_indices(*read_entries)]
    slow_time = ATTENUATION_TIME if is_unstable(problem.model) else SLOW_ATTENUATION_TIME
    element = DerivativeGovernor(
        rows,
        table.lower,
        table.upper,
        row_count=len(rows),
        column_count=rows.shape[1],
        attenuation_rate=np.array(
            [1 - compute_decay_factor(time * mean_time) for time in (slow_time, ATTENUATION_TIME)]
        ),
        recovery_rate=1
        / (mean_time * np.maximum(RECOVERY_TIME, RECOVERY_BRAKING_TIMES * np.array(BRAKING_TIMES))),
        state_count=len(BRAKING_TIMES),
        derivative_count=len(prediction.z["derivatives"]),
        tracked_count=len(problem.law.track),
    )
    reads, writes = (
        prediction.get_rows(*read_entries, "derivatives", "attenuation"),
        prediction.get_rows("derivative_states", "attenuation").T,
    )
    return GovernorUpdate(
        "derivative_update", element, reads, writes, replaces=("derivative_states", "attenuation")
    )
