"""The governor's state vector z and its free response.

All signals are scaled, T is the reference model's mean response time, and w is ``sum(derivative_states)``::

    u                  = -K x + F prefilter + D [g; w] + null_space_input g_null
                         + transfer_offset + corrective_input
    y                  = C x + D_model u
    x+                 = Phi x + Gamma u
    prefilter+         = A prefilter + B [g; w]
    g+                 = g + sum(decay_rate * command_lags) + advance w
    command_lags+      = (1 - decay_rate) * command_lags
    derivative_states+ = braking derivative_states
    previous_input+    = u

The transfer offset and the corrective input decay exponentially. The constraints apply to
``y + output_bias``, and to the command that an actuator with the gain ``input_gain`` would require::

    command        = u / input_gain + steady_disturbance
    command_change = u - previous_input + (1 / input_gain - 1) (filtered_input+ - filtered_input)

``filtered_input`` is u, low-pass filtered as the feedback would compensate for that actuator.
``steady_disturbance`` converges to ``command - u / input_gain``. The predicted command is therefore exact at
equilibrium for any actuator, so the reserve slows a transient but does not reduce the range.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ....plant.scaling.units import Units
from ....type_aliases import Array
from ...assembly.reference_model import SampledModel, is_unstable
from ...element import Element
from ...law import Law
from ...loop import SampledPlant
from ...signals import create_named_signals

# Time constants, in units of T, which is about 0.4 of the reference model's settling time.
MAX_REMAINDER_TIME = 1e4
BRAKING_TIMES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
CORRECTIVE_INPUT_TIME = 0.5
COMPENSATION_TIME = 0.1  # The time in which the feedback compensates for a weak actuator.
BUMPLESS_TRANSFER_TIME = 3.0
# Maximum angle of the braking poles from the real axis, in radians. Real poles give a longer braking
# distance.
BRAKING_POLE_ANGLE = 0.9

# The entries of z that the prediction reads, in the order of the tables' columns.
PREDICTED_ENTRIES = (
    "x",
    "prefilter",
    "transfer_offset",
    "steady_disturbance",
    "output_bias",
    "holding_input",
    "previous_input",
    "filtered_input",
    "corrective_input",
    "attenuation",
    "derivative_states",
    "g",
    "command_lags",
)


class GovernorProblem(NamedTuple):
    """The inputs of the governor design."""

    law: Law
    plant: SampledPlant
    model: SampledModel
    units: Units
    mean_time: float  # T, in samples.
    null_space_input: Array  # The model input per unit of each null-space direction, one per column.
    # With direct control allocation, the input combinations that are constrained.
    bounded_combinations: Array | None
    input_gain: Array  # The gain of each actuator, relative to the model, for which the governor plans.


class GovernorPrediction(NamedTuple):
    """The free response ``z+ = A z``. The values of ``z``, and the signals, are rows on z."""

    z: dict[str, Array]
    at: dict[str, slice]
    A: Array
    u: Array
    y: Array
    command: Array
    command_change: Array
    lag_times: tuple[float, ...]  # The time constants of the command lags, in mean response times.
    # The remainder does not decay, so the vector governor's cost assigns it this time constant.
    remainder_time: float = MAX_REMAINDER_TIME

    def get_indices(self, *names: str) -> Array:
        """Return the indices in z of the named entries."""
        slices: Any = tuple(self.at[name] for name in names)  # NumPy's stubs reject a tuple of slices.
        return np.r_[slices].astype(int)

    def get_rows(self, *names: str) -> Array:
        return np.vstack([self.z[name] for name in names])

    def find_used_columns(self, rows: Array) -> Array:
        """Return the indices of the predicted entries on which `rows` depend, ending with g and the lags."""
        indices = self.get_indices(*PREDICTED_ENTRIES)
        return indices[rows[:, indices].any(axis=0) | (indices >= self.at["g"].start)]

    @property
    def channel_count(self) -> int:
        """The number of tracked outputs plus the number of null-space directions."""
        return len(self.z["g"])


class GovernorUpdate(NamedTuple):
    """One update of z: zero the entries in ``replaces``, then add ``writes @ element(reads @ z)``.

    The element's argument and value end with `memory_size` further entries, which persist between samples.
    """

    name: str
    element: Element
    reads: Array
    writes: Array
    replaces: tuple[str, ...] = ()
    memory_size: int = 0

    def apply_result(self, prediction: GovernorPrediction, z: Array, value: Array) -> Array:
        """Return z after the update, for the element's output `value`."""
        kept = np.ones((len(z), 1))
        for name in self.replaces:
            kept[prediction.at[name]] = 0
        return kept * z + self.writes @ value


def compute_decay_factor(time_constant: float) -> float:
    """Return the per-sample decay factor ``exp(-1 / time_constant)``, for `time_constant` in samples."""
    return float(np.exp(-1 / time_constant))


def _compute_entry_sizes(problem: GovernorProblem, lag_count: int) -> dict[str, int]:
    law, machine = problem.law, problem.law.constraint_options
    tracked_count, limited_count = len(law.track), len(machine.output_limits)
    channel_count = tracked_count + problem.null_space_input.shape[1]
    derivatives = tracked_count * machine.reference_order
    has_holding_input = channel_count > 1 and law.is_limited and is_unstable(problem.model)
    return {
        "x": len(problem.model.Phi),  # The model's state after the input delay.
        "prefilter": tracked_count,  # The filter between g and the model.
        "transfer_offset": law.get_size("transfer_offset"),  # See `with_bumpless_transfer`.
        "steady_disturbance": law.input_count,  # The low-pass filtered feedback input.
        "output_bias": limited_count,  # The low-pass filtered model error of each limited output.
        "holding_input": law.input_count if has_holding_input else 0,  # See `build_holding_updates`.
        "previous_input": law.input_count if machine.rate_limit else 0,  # The model's previous input.
        "filtered_input": law.input_count if (problem.input_gain < 1).any() else 0,
        # The input that corrects an output limit violation.
        "corrective_input": law.input_count if limited_count else 0,
        "derivative_states": len(BRAKING_TIMES) * derivatives,  # The accepted derivatives of r.
        "g": channel_count,  # The governed reference.
        # The accepted setpoint change that has not yet reached g.
        "command_lags": lag_count * channel_count,
        "remainder": channel_count,  # The setpoint change that is not yet accepted.
        "derivatives": derivatives,  # The derivatives of r.
        "attenuation": min(derivatives, 1),  # The fraction by which they are attenuated.
        "output_error": limited_count,  # The unfiltered model error of each limited output.
        # The requested increment of the corrective input.
        "correction_request": law.input_count if limited_count else 0,
    }


def build_prediction(problem: GovernorProblem, lag_times: tuple[float, ...]) -> GovernorPrediction:
    law, model, mean_time = problem.law, problem.model, problem.mean_time
    z, at = create_named_signals(_compute_entry_sizes(problem, len(lag_times)))
    A, B, F, D = model.prefilter
    tracked_count, channel_count, input_count = len(law.track), len(z["g"]), law.input_count

    reference = stack_model_reference(z["g"][:tracked_count], z["derivative_states"])
    u = (
        -model.K @ z["x"]
        + F @ z["prefilter"]
        + D @ reference
        + problem.null_space_input @ z["g"][tracked_count:]
    )
    for added in (z["transfer_offset"], z["corrective_input"]):
        u = u + np.eye(input_count, len(added)) @ added

    decay_rate = np.repeat(
        [1 - compute_decay_factor(lag_time * mean_time) for lag_time in lag_times],
        channel_count,
    )
    released = decay_rate[:, None] * z["command_lags"]
    advance = np.eye(channel_count, tracked_count) @ model.trajectory.advance @ reference
    filter_rate = 1 - compute_decay_factor(COMPENSATION_TIME * mean_time)
    filter_change = filter_rate * (u[: len(z["filtered_input"])] - z["filtered_input"])
    next_values = {
        "filtered_input": z["filtered_input"] + filter_change,
        "x": model.Phi @ z["x"] + model.Gamma @ u,
        "prefilter": A @ z["prefilter"] + B @ reference,
        "transfer_offset": compute_decay_factor(BUMPLESS_TRANSFER_TIME * mean_time) * z["transfer_offset"],
        "previous_input": u[: len(z["previous_input"])],
        "corrective_input": compute_decay_factor(CORRECTIVE_INPUT_TIME * mean_time) * z["corrective_input"],
        "derivative_states": _build_braking_matrix(
            law.constraint_options.reference_order, tracked_count, mean_time, law.dt
        )
        @ z["derivative_states"],
        "g": z["g"] + sum_command_lags(released, channel_count) + advance,
        "command_lags": z["command_lags"] - released,
    }
    transition = np.vstack([next_values.get(name, rows) for name, rows in z.items()])
    command = u / problem.input_gain[:, None] + z["steady_disturbance"]
    command_change = u - np.eye(input_count, len(z["previous_input"])) @ z["previous_input"]
    command_change += (
        (1 / problem.input_gain[:, None] - 1) * np.eye(input_count, len(filter_change)) @ filter_change
    )
    return GovernorPrediction(
        z, at, transition, u, model.C @ z["x"] + model.D @ u, command, command_change, lag_times
    )


def sum_command_lags(command_lags: Array, channel_count: int) -> Array:
    """Return the sum of the command lag states of each channel."""
    return np.sum(np.split(command_lags, len(command_lags) // channel_count), axis=0)


def stack_model_reference(g: Array, derivative_states: Array) -> Array:
    """Return ``[g; w]``, which the reference model reads instead of r and its derivatives."""
    return np.vstack([g, np.sum(np.split(derivative_states, len(BRAKING_TIMES)), axis=0)])


def _build_braking_matrix(order: int, tracked_count: int, mean_time: float, dt: float) -> Array:
    """Return the transition matrix of the derivative states.

    In each block, r' obeys a differential equation of this `order` with poles on an arc of radius ``1 /
    tau``.
    """
    if not order:
        return np.zeros((0, 0))
    angles = np.linspace(-BRAKING_POLE_ANGLE, BRAKING_POLE_ANGLE, order) if order > 1 else np.zeros(1)
    companion = linalg.companion(np.poly(-np.exp(1j * angles)).real)[::-1, ::-1]
    blocks = []
    for tau in mean_time * np.array(BRAKING_TIMES):
        # This scales the derivatives to the time unit tau.
        per_tau = (tau * dt) ** np.arange(order)
        blocks.append(
            np.kron(linalg.expm(companion / tau) * per_tau / per_tau[:, None], np.eye(tracked_count))
        )
    return linalg.block_diag(*blocks)
