"""Signals as matrices, so that a controller's equations can be written as they are in the paper.

A signal is the block of rows that computes it from a stack of variables. With ``x, u = create_signals(n,
m)``,
``Phi @ x + Gamma @ u`` is the signal x+, and its value is the matrix ``[Phi, Gamma]``.
"""

from collections.abc import Mapping

import numpy as np

from ..type_aliases import Array

# Every name that a law's signals and outputs can have. "Scaled" means in the units of `plant.units`.
SIGNAL_DESCRIPTIONS = {
    # A law's inputs and its command.
    "y": "the measurements",
    "r": "the references, followed by the other inputs listed in the header",
    "feedforward": "the measured disturbances",
    "schedule": "the scheduling variable",
    "actuator_error": "the applied input minus u",
    "command": "the saturated input computed at this sample",
    "queue": "the delayed commands, oldest first",
    "w": "all states except the queue",
    # The feedback and the reference model.
    "q": "the state of the observer or predictor",
    "z": "the state of the references' internal model",
    "memory": "the state of the reaching law",
    "band": "the part of the innovation outside the noise band",
    "reaching": "the nonlinear term of the reaching law",
    "x_model": "the state of the reference model",
    "prefilter": "the state of the reference prefilter",
    "feedback_queue": "the feedback's part of each queued command",
    "transfer_offset": "the decaying input offset of a bumpless transfer",
    "initial_derivatives": "the derivatives of r that the plant is tracking at initialisation",
    "dropout_observer": "the state of the observer that predicts missing measurements",
    "reference_history": "the path length of each reference in the current move, and its peak displacements",
    "confirmed_derivatives": "the derivatives of r that the plant was tracking, for one sample after a start",
    "derivative_weights": "the next reference history, and the withheld parts of the derivatives of r",
    "withheld_speed": "the speed of r that the first sample does not confirm",
    "expected_speed": "the withheld speed, at the second sample",
    "expected_position": "the tracked outputs that the first sample predicts",
    "confirmed_speed": "the part of the withheld speed that the second sample confirms",
    "feedforward_state": "the state of the disturbance feedforward model",
    "feedforward_queue": "the disturbance feedforward's part of each queued command",
    # The governor's states.
    "g": "the governed reference, followed by the null-space inputs",
    "command_lags": "the accepted setpoint changes that have not yet decayed into g",
    "derivative_states": "the accepted derivatives of r",
    "attenuation": "the fraction of the derivatives of r that is withheld",
    "steady_disturbance": "the steady-state part of the feedback's input",
    "output_bias": "the steady-state deviation of each limited output from the reference model",
    "filtered_input": "the reference model's input, low-pass filtered",
    "previous_input": "the reference model's previous input",
    "corrective_input": "the input that keeps an output within its limit",
    "allocation_offset": "the change of the model's state due to control allocation",
    "scalar_update_memory": "the phase in the rotation of the transfers between the command lags",
    "target_update_memory": "the active constraints of the steady-state target's QP",
    "vector_update_memory": "the active constraints of the vector governor's QP",
    # The governor's stages.
    "holding_update": "the steady-state input that holds the current outputs",
    "derivative_update": "the updated derivative states and attenuation",
    "target_update": "the step to the nearest admissible equilibrium",
    "allocation_update": "the redundant inputs' step, and the retained fraction of their reserve",
    "scalar_update": "the updated g, command lag states and rotation phase",
    "vector_update": "the weighted change of the command lag states, and the remainder",
    "requested_correction": "the increment of the corrective input that the output limits require",
    "correction_update": "the increment of the corrective input",
    "steady_state_violation": "the violation of each limit at the accepted equilibrium",
    # Limits, rates and angles.
    "setpoint": "the references within their limits, followed by their derivatives",
    "allocation_integrator": "the integrator that redistributes saturated inputs",
    "bounded_integrator": "the allocation integrator after saturation",
    "limited": "the demand after saturation",
    "last": "the previous command",
    "change": "the command's increment after the rate limit",
    "revolutions": "the whole revolutions in each measured angle",
    "wrap_jump": "the revolution that an angle has wrapped by since the previous sample",
    "previous_angle": "the previous angle, wrapped to half a revolution",
    "previous_target": "the previous reference of that angle",
    "accumulated_error": "the reference's accumulated motion minus the angle's",
    "wrap_direction": "the revolutions subtracted from r, and the new accumulated angle error",
    # Schedules. The states and stages of local controller i are "w" and "v", followed by i.
    "interpolation": "the interpolation between the schedule's local controllers",
    "one": "the constant 1",
    # A nonlinear design's states.
    "linear": "the state and the queue of the linear law for the integrator chains",
    "estimate": "the predicted plant state for this sample",
    "last_command": "the previous command",
    "previous_actuator_error": "the previous actuator error",
    "has_started": "1 after the first sample",
    "started_at_equilibrium": "1 if the plant started in equilibrium under a known input",
    "sensor_bias": "the model error in the rate of each sensor's highest derivative",
    "steady_bias": "the steady-state part of the sensor bias",
    "output_offset": "the steady-state part of y minus its prediction",
    "parameters": "the estimated parameters minus their nominal values",
    "sensitivity": "the Jacobian of the estimate and the biases with respect to the parameters",
    "covariance": "the covariance of the parameter estimate",
    "peak_squared_innovation": "the recent peak of each squared innovation",
    "mean_squared_innovation": "the moving average of each squared innovation",
    "extension": "the input integrators of the dynamic extension",
    "inverse_solution": "the previous solution of the model inversion",
    "governed_reference": "the accepted reference and its derivatives",
    "transient": "the planned trajectory minus the governed reference",
    "delayed_trajectory": "the planned trajectory and the extension at each sample of the delay",
    "last_reference": "the previous reference, shifted by whole revolutions",
    "revolution_offset": "the whole periods that have been subtracted from the wrapped references",
    "chain_disturbance": "the filtered input disturbance of the integrator chains",
    "was_saturated": "1 if the previous command was saturated",
    "step_fraction": "the fraction of the reference change that the governor tries next",
    "derivative_fraction_complement": "1 minus that fraction for the reference's derivatives",
    "candidate_reference": "the governed reference that the current prediction tests",
    "candidate_fraction": "the fraction of the reference change that the candidate covers",
    "provisional_reference": "the part of the governed reference that no prediction has tested",
    "coasting_countdown": "the number of samples until the governed reference starts to brake",
    "check_countdown": "the number of predictions until the planned trajectory is checked again",
    "is_predicting": "1 if a prediction continues in the next sample",
    "prediction_mode": "the kind of trajectory that the current prediction tests",
    "prediction": "the variables of the current prediction",
    "allowed_violations": "the planned trajectory's violation of each constraint",
    "current_violation": "the largest of those violations",
    "steady_violation": "the largest violation at the end of the planned trajectory",
    "output_was_inside": "1 if each limited output has been within its bounds",
    "last_reference_derivatives": "the reference's scaled derivatives at the previous sample",
    "follows_corner": "1 if a derivative of the reference jumped at the previous sample",
    "output_correction_integrals": "the integral of each output limit's violation",
    "other_braking_time_index": "the index of the braking time constant to try next",
    "is_feasible": "1 if the planned trajectory is known to satisfy every limit",
    "braking_time_index": "the index of the governed reference's braking time constant",
    # A nonlinear design's stages.
    "observe": "the corrected state and parameter estimates",
    "govern": "the planned trajectory, and the chains' tracking error",
    "bumpless_transfer": "the linear law's output that reproduces the initial input",
    "linear_stages": "the stage outputs of the linear law",
    "linear_output": "the linear law's correction to the planned highest derivative",
    "invert": "the plant input from the model inversion, and the model's next state",
    # Outputs.
    "sliding": "the sliding variable s",
    "disturbance": "the estimate of the matched disturbance",
    "governed": "the reference that the governor has accepted",
    "target": "the reference, shifted by whole revolutions to the law's wrap direction",
    "predicted_y": "the predicted next y, without the contribution of the next r",
    "predicted_y_on_r": "the contribution of r to the predicted y",
    "feedback": "the scaled feedback that is added to the reference model's input",
    "model_error": "the scaled deviation of y from the reference model's output",
    "model_state": "the reference model's state at the end of the delay, followed by the prefilter's",
}


def create_signals(*sizes: int) -> list[Array]:
    """Return independent signals of these `sizes`, stacked in order."""
    identity, signals, offset = np.eye(sum(sizes)), [], 0
    for size in sizes:
        signals.append(identity[offset : offset + size])
        offset += size
    return signals


def create_named_signals(sizes: Mapping[str, int]) -> tuple[dict[str, Array], dict[str, slice]]:
    """Return independent signals by name, stacked in order, and the slice of each in the stack."""
    ends = np.cumsum(list(sizes.values())).tolist()
    layout = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
    return dict(zip(sizes, create_signals(*sizes.values()), strict=True)), layout
