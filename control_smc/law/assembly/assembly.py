"""Assemble a law from an estimator, a feedback, an internal model, a reference model, limits and a delay.

Each function writes one of the law's equations on signals (see `law.signals`), in scaled units. There are two
anti-windup schemes:

- Without a reference model, the command is the feedback b. The estimator receives the applied input, and
  back-calculation removes the saturated part of b from the internal model.
- With one, the command is b plus the model's input, and the feedback acts on the difference between plant
  and model. The model receives the applied input minus b, so the feedback loop never saturates.
"""

from typing import NamedTuple

import numpy as np

from ...memory_limits import require_memory
from ...numerics.matrix_equations import compute_kalman_gain
from ...plant.model import OperatingValues
from ...plant.scaling.units import Units
from ...plant.tracking.internal_model import Tracking
from ...type_aliases import Array
from ..element import Stage
from ..estimators.estimator import Estimator
from ..law import Initialization, Law
from ..limits import ActuatorOptions
from ..reaching.reaching import Reaching
from ..signals import create_named_signals
from .reference_model import SampledModel

ANTI_WINDUP_REGULARIZATION = 1e-6  # This relative process noise excites every oscillator mode.


class ReachingTerm(NamedTuple):
    """A nonlinear reaching law, with the gains between an increment of the user's s and u."""

    reaching: Reaching
    alpha: Array
    to_input: Array
    from_input: Array


class Feedback(NamedTuple):
    """``b = -K [x_hat; z] - feedforward @ r``, plus the increment of any nonlinear reaching law."""

    K: Array
    feedforward: Array
    # The fraction of the saturation error that is removed from the internal model per sample.
    anti_windup_gain: float
    sliding: Array | None = None  # The user's s is sliding @ [x_hat; z].
    # If set, the reported s uses this gain on y instead of the gain on x_hat.
    on_outputs: Array | None = None
    reaching_term: ReachingTerm | None = None
    startup_samples: int = 0


class LawComponents(NamedTuple):
    """The components from which a law is assembled."""

    estimator: Estimator
    feedback: Feedback
    actuator: ActuatorOptions
    tracking: Tracking
    dt: float
    units: Units
    operating_point: OperatingValues
    model: SampledModel | None = None
    # The surface's bandwidth, if the estimator has no plant model to predict a missing measurement.
    dropout_bandwidth: float | None = None


class FeedbackInputs(NamedTuple):
    """The feedback's inputs: the plant's signals, or their deviations from the reference model."""

    y: Array
    r: Array
    inputs: list[Array]  # The queued inputs, from the current sample on.


def assemble_law(parts: LawComponents) -> Law:
    z, layout = _allocate_signals(parts)
    units, model, feedback = parts.units, parts.model, parts.feedback
    m, delay = len(units.inputs), parts.actuator.delay
    command, actuator_error = (
        units.scale_input_rows(z["command"]),
        units.scale_input_rows(z["actuator_error"]),
    )
    queue = [units.scale_input_rows(z["queue"][k * m : (k + 1) * m]) for k in range(delay)]
    commands = [*queue, command]

    feedback_inputs = _build_feedback_inputs(parts, z, queue, actuator_error)
    x_hat = _estimate_state(parts, z, feedback_inputs)
    b, stages, increment = _build_feedback(parts, z, _predict_across_delay(parts, z, feedback_inputs, x_hat))
    outputs: dict[str, Array] = {}
    model_update: list[Array] = []
    if model is None:
        demand = b
        saturation_error = command + actuator_error - b
        inputs = [commands[0] + actuator_error, *commands[1:]]
    else:
        inputs, saturation_error = [*feedback_inputs.inputs, b], 0 * b
        outputs, model_update = _build_model_following(parts, z, commands, inputs, actuator_error)
        demand = b + outputs.pop("model_input")
        outputs |= {"feedback": b, "model_error": feedback_inputs.y}

    estimator, reaching_term = parts.estimator, feedback.reaching_term
    if estimator.band is not None:
        stages.insert(
            0,
            estimator.band.with_rows(estimator.band.rows @ np.vstack([z["q"], feedback_inputs.y, inputs[0]])),
        )
    stages.append(Stage(units.unscale_input_rows(demand), parts.actuator.element, is_constraint=True))
    next_q = estimator.update @ np.vstack([z["q"], feedback_inputs.y, inputs[0], z["band"]])
    update = [next_q, _update_internal_model(parts, z, feedback_inputs, saturation_error)]
    if reaching_term is not None:
        achieved_increment = increment + reaching_term.from_input @ saturation_error
        update += reaching_term.reaching.update_memory(
            *_split_reaching_signals(reaching_term, z), achieved_increment, parts.dt
        )

    outputs |= _build_reported_outputs(parts, z, feedback_inputs, x_hat)
    prediction = _predict_next_measurement(parts, x_hat, inputs) + outputs.pop("model_prediction", 0)
    outputs["predicted_y"] = units.unscale_output_rows(prediction)
    point, initial_state = parts.operating_point, _build_initial_state(parts, z, layout)
    origin = np.r_[point.y, point.y[list(parts.tracking.outputs)]]
    return Law(
        layout=layout,
        stages=tuple(stages),
        update=np.vstack(update + model_update),
        initialization=Initialization(initial_state, initial_state),
        dt=parts.dt,
        origin=np.pad(origin, (0, len(z["y"]) + len(z["r"]) - len(origin))),
        equilibrium_input=point.u,
        outputs=outputs,
        limits=parts.actuator.limits,
        startup_samples=feedback.startup_samples,
        track=parts.tracking.outputs,
    )


def _allocate_signals(parts: LawComponents) -> tuple[dict[str, Array], dict[str, slice]]:
    m = len(parts.units.inputs)
    p = len(parts.units.outputs)
    delay = parts.actuator.delay
    reaching_term, model = parts.feedback.reaching_term, parts.model
    sizes = {
        "q": len(parts.estimator.update),
        "z": parts.tracking.state_count,
        "memory": 0
        if reaching_term is None
        else reaching_term.reaching.MEMORY_COUNT * len(reaching_term.alpha),
        "x_model": 0 if model is None else len(model.Phi),
        "prefilter": 0 if model is None else len(model.prefilter[0]),
        "feedback_queue": 0 if model is None else delay * m,
        "queue": delay * m,
        "band": 0 if parts.estimator.band is None else p,
        "reaching": 0
        if reaching_term is None
        else reaching_term.reaching.STAGE_COUNT * len(reaching_term.alpha),
        "command": m,
        "y": p,
        "r": len(parts.tracking.outputs) if model is None else model.prefilter[1].shape[1],
        "actuator_error": m,
    }
    require_memory(4 * sum(sizes.values()) ** 2, "shorten the delay, or reduce the model")
    z, layout = create_named_signals(sizes)
    return z, layout | {"w": slice(0, layout["queue"].start)}


def _scale_references(parts: LawComponents, z: dict[str, Array]) -> Array:
    """Return r and its derivatives, each in the scaled unit of its output."""
    track = parts.tracking.outputs
    return parts.units.scale_output_rows(z["r"], track * (len(z["r"]) // max(len(track), 1)))


def _build_feedback_inputs(
    parts: LawComponents, z: dict[str, Array], queue: list[Array], actuator_error: Array
) -> FeedbackInputs:
    """With a reference model, the feedback reads ``y - C x_model - D (applied - b)`` and r = 0."""
    y, r, model = parts.units.scale_output_rows(z["y"]), _scale_references(parts, z), parts.model
    if model is None:
        return FeedbackInputs(y, r, queue)
    y, r = y - model.C @ z["x_model"], 0 * r[: len(parts.tracking.outputs)]
    if not queue:  # Without a delay, D is zero.
        return FeedbackInputs(y, r, [])
    queued_feedback = np.split(z["feedback_queue"], len(queue))
    return FeedbackInputs(y - model.D @ (queue[0] + actuator_error - queued_feedback[0]), r, queued_feedback)


def _estimate_state(parts: LawComponents, z: dict[str, Array], feedback_inputs: FeedbackInputs) -> Array:
    """Return ``x_hat = estimate @ [q; y; u; band]``. u enters only through D, which implies a delay."""
    u = feedback_inputs.inputs[0] if feedback_inputs.inputs else 0 * z["command"]
    if parts.model is None and feedback_inputs.inputs:
        u = u + parts.units.scale_input_rows(z["actuator_error"])
    return parts.estimator.estimate @ np.vstack([z["q"], feedback_inputs.y, u, z["band"]])


def _build_prediction_model(parts: LawComponents) -> tuple[Array, Array, Array]:
    return parts.estimator.build_augmented_model(
        parts.tracking, parts.units.rate, parts.units.scale_time(parts.dt)
    )


def _predict_across_delay(
    parts: LawComponents, z: dict[str, Array], feedback_inputs: FeedbackInputs, x_hat: Array
) -> tuple[Array, Array]:
    """Iterate ``[x_hat; z]+ = Phi [x_hat; z] + Gamma u + E r`` over the delay. Return that and r."""
    predicted = np.vstack([x_hat, z["z"]])
    if feedback_inputs.inputs:
        Phi, Gamma, E = _build_prediction_model(parts)
        for u in feedback_inputs.inputs:
            predicted = Phi @ predicted + Gamma @ u + E @ feedback_inputs.r
    return predicted, feedback_inputs.r


def _split_reaching_signals(
    reaching_term: ReachingTerm, z: dict[str, Array]
) -> tuple[list[Array], list[Array]]:
    reaching = reaching_term.reaching
    memory = np.split(z["memory"], reaching.MEMORY_COUNT) if reaching.MEMORY_COUNT else []
    return np.split(z["reaching"], reaching.STAGE_COUNT), memory


def _build_feedback(
    parts: LawComponents, z: dict[str, Array], prediction: tuple[Array, Array]
) -> tuple[Array, list[Stage], Array]:
    """Return ``b = -K predicted - feedforward r + to_input increment``, its stages and the increment."""
    feedback = parts.feedback
    reaching_term = parts.feedback.reaching_term
    predicted, r = prediction
    b = -feedback.K @ predicted - feedback.feedforward @ r
    if reaching_term is None or feedback.sliding is None:
        return b, [], b[:0]
    s = feedback.sliding @ predicted
    stages, increment = reaching_term.reaching.build_increment(
        s, *_split_reaching_signals(reaching_term, z), reaching_term.alpha, parts.dt
    )
    return b + reaching_term.to_input @ increment, stages, increment


def _update_internal_model(
    parts: LawComponents, z: dict[str, Array], feedback_inputs: FeedbackInputs, saturation_error: Array
) -> Array:
    """Return ``z+ = Phi_z z + E_z (y - r) - anti_windup saturation_error``."""
    period = parts.units.scale_time(parts.dt)
    Az, Bz = parts.tracking.build_matrices(parts.units.rate, period)
    Phi_z = np.eye(len(Az)) + period * Az
    error = feedback_inputs.y[list(parts.tracking.outputs)] - feedback_inputs.r
    next_z = Phi_z @ z["z"] + period * Bz @ error
    if parts.model is not None or not len(Az):
        return next_z
    K_z = parts.feedback.K[:, -len(Az) :]
    return next_z - _compute_anti_windup_gain(Phi_z, K_z, parts.feedback.anti_windup_gain) @ saturation_error


def _compute_anti_windup_gain(Phi_z: Array, K_z: Array, gain: float) -> Array:
    """Return ``gain pinv(K_z)`` for integrators, or a filter gain of that size for oscillators."""
    integrator_gain, identity = gain * np.linalg.pinv(K_z), np.eye(len(Phi_z))
    if (Phi_z == identity).all():
        return integrator_gain
    noise = (
        integrator_gain @ integrator_gain.T
        + ANTI_WINDUP_REGULARIZATION * (integrator_gain**2).sum() * identity
    )
    return Phi_z @ compute_kalman_gain(Phi_z - identity, K_z, noise, 1.0)


def _build_model_following(
    parts: LawComponents, z: dict[str, Array], commands: list[Array], b: list[Array], actuator_error: Array
) -> tuple[dict[str, Array], list[Array]]:
    """Return the reference model's signals and its next states::

    x_model+    = Phi x_model + Gamma (applied - b)
    model_input = -K predicted_x + prefilter(r)        predicted_x is x_model at the end of the delay
    """
    model, r = parts.model, _scale_references(parts, z)
    assert model is not None
    inputs = [command - feedback for command, feedback in zip(commands, b, strict=True)]
    predicted_x = z["x_model"]
    for u in inputs[:-1]:
        predicted_x = model.Phi @ predicted_x + model.Gamma @ u

    A, B, C, D = model.prefilter
    next_x = model.Phi @ z["x_model"] + model.Gamma @ (inputs[0] + actuator_error)
    signals = {
        "model_input": -model.K @ predicted_x + C @ z["prefilter"] + D @ r,
        "model_state": np.vstack([predicted_x, z["prefilter"]]),
        "model_prediction": model.C @ next_x + model.D @ inputs[:2][-1],
    }
    return signals, [next_x, A @ z["prefilter"] + B @ r, *b[1:]]


def _build_reported_outputs(
    parts: LawComponents, z: dict[str, Array], feedback_inputs: FeedbackInputs, x_hat: Array
) -> dict[str, Array]:
    """Return s and the disturbance estimate, in the user's units."""
    feedback, outputs = parts.feedback, {}
    if feedback.sliding is not None:
        on_estimate, on_z = np.split(feedback.sliding, [len(x_hat)], axis=1)
        plant_term = (
            on_estimate @ x_hat if feedback.on_outputs is None else feedback.on_outputs @ feedback_inputs.y
        )
        outputs["sliding"] = plant_term + on_z @ z["z"]
    if parts.estimator.disturbance is not None:
        outputs["disturbance"] = parts.units.unscale_input_rows(parts.estimator.disturbance @ x_hat)
    return outputs


def _predict_next_measurement(parts: LawComponents, x_hat: Array, inputs: list[Array]) -> Array:
    """Return the estimator's prediction of the next y, ``C (Phi x_hat + Gamma u) + D u+``."""
    estimator = parts.estimator
    return estimator.C @ (estimator.Phi @ x_hat + estimator.Gamma @ inputs[0]) + estimator.D @ inputs[:2][-1]


def _build_initial_state(parts: LawComponents, z: dict[str, Array], layout: dict[str, slice]) -> Array:
    """Return ``x_model = initial_gain y``, and ``q = initial_gain (y - C x_model)`` for the residual."""
    y, model = parts.units.scale_output_rows(z["y"]), parts.model
    initial_state = np.zeros((layout["queue"].stop, y.shape[1]))
    if model is not None:
        initial_state[layout["x_model"].start : layout["prefilter"].stop] = model.initial_gain @ y
        y = y - model.C @ initial_state[layout["x_model"]]
    initial_state[layout["q"]] = parts.estimator.initial_gain @ y
    return initial_state
