"""The observer's stages: correct the estimates with y and predict across the delay, then predict a sample."""

from typing import NamedTuple

import numpy as np

from ...tracing.differentiation import compute_symbolic_jacobian, substitute_nodes
from ...tracing.graph import (
    Value,
    Values,
    clip,
    less,
    logical_not,
    make_vector,
    map_elementwise,
    maximum,
    select,
)
from ...tracing.program_builder import ProgramBuilder
from .chain_observer import ChainObserver
from .kalman_observer import KalmanObserver
from .law_builder import LawBuilder
from .model import InversionDesign
from .observer_base import Observer
from .parameter_estimation import ParameterEstimator, fit_parameters
from .periodic_states import find_state_periods, wrap_state_deviations
from .quaternions import align_quaternions

# The bandwidth of the low-pass filters that separate a steady-state error from noise, per settling time.
STEADY_FILTER_BANDWIDTH = 4
INITIAL_FIT_ITERATION_COUNT = 4
# An innovation is clipped at this multiple of the previous one, or of the recent peak if that is larger.
OUTLIER_THRESHOLD = 10
PEAK_FORGETTING = 0.98  # Per sample.
# A measurement within this relative distance of its prediction is the substitute for a missing one.
DROPOUT_TOLERANCE = 1e-6


class InitialStates(NamedTuple):
    """The states that initialisation sets. All others start at 0."""

    x: Values  # The state predicted for this sample, as a deviation from the operating point.
    u: Values  # The last command, as a deviation from the operating point.
    is_at_equilibrium: Value  # This is 1 if the plant started at equilibrium under that command.


class StateEstimate(NamedTuple):
    is_first_sample: Value
    y: Values  # The outputs to feed back.
    x: Values  # The state of ``form.plant``.
    x_after_delay: Values  # That state, predicted for when this sample's command takes effect.
    theta: Values
    bias: Values  # The ``form.bias`` that the inverse cancels.
    steady_bias: Values  # The low-pass filtered ``form.bias``, including what the linear law rejects.
    output_offset: Values  # The low-pass filtered innovation of each output.
    state: Values  # The observer's whole state.
    S: Values  # Its Jacobian with respect to theta.


def create_observer(design: InversionDesign) -> Observer:
    return ChainObserver(design) if design.noise is None else KalmanObserver(design, design.noise)


def compute_steady_filter_gain(design: InversionDesign) -> float:
    return min(STEADY_FILTER_BANDWIDTH * design.dt / design.settling_time, 1)


def add_observer_stage(
    builder: LawBuilder,
    observer: Observer,
    initial: InitialStates,
    *,
    y: Values,
    queue: Values,
    actuator_error: Values,
) -> StateEstimate:
    """Add the correction. `actuator_error` is the applied input minus the command over the last sample."""
    design, model = observer.design, observer.design.model
    code = ProgramBuilder(builder.graph)
    is_first_sample = logical_not(builder.add_state("has_started"))
    state, last_u, theta, steady_b, output_offset = code.store_values(
        make_vector(initial.x + model.x0, builder.add_state("sensor_bias", observer.bias_count)),
        initial.u + model.u0,
        builder.add_state("parameters", len(model.theta)),
        builder.add_state("steady_bias", observer.bias_count),
        builder.add_state("output_offset", len(y)),
    )
    x, b = observer.split_state(state)
    observer.add_gain_states(builder, code, is_first_sample)
    estimator = ParameterEstimator(builder, code, observer, is_first_sample)

    with code.emit_if(is_first_sample * initial.is_at_equilibrium):
        _fit_initial_equilibrium(code, observer, state, last_u, theta)
        code.assign_values((steady_b, b))
    with code.emit_if(is_first_sample):
        code.assign_values((x[~design.is_slow], observer.settle_fast_states(state, last_u, theta)))
    with code.emit_if(sum(abs(actuator_error))):
        code.assign_values((x, x + observer.compute_input_response(state, last_u, theta, actuator_error)))

    (predicted_y,) = code.store_values(observer.compute_outputs(state, theta))
    (y,) = code.store_values(align_quaternions(design.quaternions, y, predicted_y))
    (innovation,) = code.store_values(design.wrap_differences(y - predicted_y, range(len(y))))
    outlier_states: dict[str, Values] = {}
    is_clipped = np.zeros(len(y))
    if not design.for_analysis:
        is_missing = map_elementwise(
            less,
            abs(innovation - output_offset),
            DROPOUT_TOLERANCE * (abs(y) + abs(model.y0) + abs(output_offset)),
        )
        clipped, outlier_states = _clip_outliers(
            builder, code, design, innovation, is_missing + is_first_sample
        )
        (is_clipped,) = code.store_values(map_elementwise(less, abs(clipped), abs(innovation)))
        code.assign_values(
            (y, map_elementwise(select, is_clipped, predicted_y + clipped, y)), (innovation, clipped)
        )

    used_innovation = innovation[observer.output_indices]
    posterior, new_theta = estimator.update_estimates(
        prior=state,
        posterior=observer.correct_state(code, state, theta=theta, last_u=last_u, innovation=used_innovation),
        theta=theta,
        innovation=used_innovation,
        y=y,
        is_clipped=is_clipped[observer.output_indices],
    )
    filter_gain = compute_steady_filter_gain(design)
    code.assign_values(
        (state, posterior),
        (theta, new_theta),
        (steady_b, steady_b + filter_gain * (posterior[len(x) :] - steady_b)),
        (output_offset, output_offset + filter_gain * (innovation - output_offset)),
    )

    delayed_state, pending_inputs = code.store_values(state, queue + model.u0)
    if design.delay:
        with code.emit_loop(design.delay):
            next_state, _ = observer.predict_state(code, delayed_state, pending_inputs[0], theta)
            code.assign_values((delayed_state, next_state), (pending_inputs[:-1], pending_inputs[1:]))
    estimate = StateEstimate(
        is_first_sample=is_first_sample,
        y=observer.select_feedback_outputs(y, predicted_y + output_offset),
        x=make_vector(),
        x_after_delay=delayed_state[: len(x)][design.is_slow],
        theta=theta,
        bias=make_vector(),
        steady_bias=steady_b,
        output_offset=output_offset,
        state=state,
        S=estimator.S,
    )
    next_states = estimator.next_states | observer.next_states | outlier_states
    estimate = StateEstimate(*builder.add_stage("observe", code, *estimate, has_started=1.0, **next_states))
    builder.next_states |= {
        "parameters": estimate.theta,
        "steady_bias": estimate.steady_bias,
        "output_offset": estimate.output_offset,
    }
    # These are selections of the stage's outputs, so that later stages see which biases are always 0.
    x, b = observer.split_state(estimate.state)
    return estimate._replace(
        x=x[design.is_slow],
        bias=observer.convert_bias(b, is_complete=False),
        steady_bias=observer.convert_bias(estimate.steady_bias, is_complete=True),
    )


def add_prediction_stage(
    builder: LawBuilder, observer: Observer, estimate: StateEstimate, u: Values
) -> Values:
    """Predict the observer's next state under u, and return the next y as a deviation."""
    design, model = observer.design, observer.design.model
    code, theta = ProgramBuilder(builder.graph), estimate.theta
    (u,) = code.store_values(u)
    tangents = None
    if not design.for_analysis:
        tangents = np.vstack([estimate.S, np.zeros((len(u), len(theta))), np.eye(len(theta))])
    state, S = code.store_values(*observer.predict_state(code, estimate.state, u, theta, tangents))
    x, b = observer.split_state(state)
    # A float would lose the accuracy of an angle that grew with the revolutions.
    state_periods = {} if design.for_analysis else find_state_periods(model, design.constraints.wrap)
    (y,) = builder.add_stage(
        "predict",
        code,
        observer.compute_outputs(state, theta) + estimate.output_offset - model.y0,
        estimate=wrap_state_deviations(x - model.x0, state_periods),
        sensor_bias=b,
        sensitivity=estimate.S if design.for_analysis else S,
    )
    return y


def _clip_outliers(
    builder: LawBuilder, code: ProgramBuilder, design: InversionDesign, innovation: Values, is_exempt: Values
) -> tuple[Values, dict[str, Values]]:
    """Return the clipped innovation, and the next states of its bound.

    One outlier is clipped to the order of the noise. A real change persists, so it passes a sample later.
    """
    peak = builder.add_state("peak_innovation", len(innovation))
    previous = builder.add_state("previous_innovation", len(innovation))
    # No innovation is clipped that a disturbance as large as the input range can cause in one sample.
    bound = design.input_effect + OUTLIER_THRESHOLD * map_elementwise(maximum, peak, previous)
    clipped = map_elementwise(select, is_exempt, innovation, map_elementwise(clip, innovation, -bound, bound))
    clipped, peak, previous = code.store_values(
        clipped,
        map_elementwise(
            select, is_exempt, peak, map_elementwise(maximum, PEAK_FORGETTING * peak, abs(clipped))
        ),
        map_elementwise(select, is_exempt, previous, abs(innovation)),
    )
    return clipped, {"peak_innovation": peak, "previous_innovation": previous}


def _fit_initial_equilibrium(
    code: ProgramBuilder, observer: Observer, state: Values, u: Values, theta: Values
) -> None:
    """Fit the variables theta, and then the biases, so that `state` and u are an equilibrium of the model."""
    design = observer.design
    plant, rates = design.form.plant, design.sensors.rates
    x, b = observer.split_state(state)
    effective_u = u + design.form.get_input_disturbance(observer.convert_bias(b, is_complete=False))
    residual = substitute_nodes(
        rates, make_vector(plant.x, plant.u, plant.theta), make_vector(x[design.is_slow], effective_u, theta)
    ) - plant.evaluate_at_operating_point(rates)
    if len(theta) and not design.for_analysis:
        with code.emit_loop(INITIAL_FIT_ITERATION_COUNT):
            jacobian = compute_symbolic_jacobian(residual, theta)
            code.assign_values((theta, fit_parameters(plant, theta, jacobian, -residual)))
    with code.emit_loop(INITIAL_FIT_ITERATION_COUNT):
        code.assign_values((b, observer.fit_bias(b, residual)))
