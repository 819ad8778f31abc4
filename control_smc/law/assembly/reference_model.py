"""The reference model of a law, discretised at the law's sampling period."""

from math import factorial
from typing import NamedTuple

import numpy as np

from ...numerics.discretization import discretise_zero_order_hold
from ...numerics.step_response import compute_mean_response_time
from ...plant.scaling.scaled_plant import ScaledPlant
from ...plant.tracking.internal_model import Tracking
from ...surface.design_data import ModelWeights
from ...surface.reference_model import TrackedPlant, compute_right_inverse
from ...surface.regulator import get_estimator_structure
from ...surface.user_reference_model import ReferenceModel, compute_user_model_gains
from ...type_aliases import Array
from ..loop import has_growing_mode


class TrajectoryFeedforward(NamedTuple):
    """The feedforward of r's derivatives, as gains on ``[r; r'; ...]``. The columns for r are zero."""

    advance: Array  # The gain to the increment of r over one sample.
    x: Array  # The gain to the state that tracks r exactly, at the end of the delay.
    u: Array  # The gain to the corresponding input.


class SampledModel(NamedTuple):
    """``x+ = Phi x + Gamma u`` and ``y = C x + D u``, under the control ``u = -K x + prefilter(r)``."""

    Phi: Array
    Gamma: Array
    C: Array
    D: Array
    K: Array
    prefilter: tuple[Array, Array, Array, Array]
    initial_gain: Array  # The gain from y(0) to the initial x and prefilter state.
    trajectory: TrajectoryFeedforward
    headroom: float = 0.0  # The fraction of an untracked output's constraint slack that is kept in reserve.


def build_reference_model(
    scaled: ScaledPlant,
    tracking: Tracking,
    weights: ModelWeights | ReferenceModel,
    dt: float,
    delay: int,
    order: int = 0,
) -> SampledModel:
    """Return the sampled reference model. `order` is the highest derivative of r that it receives."""
    plant = TrackedPlant(scaled, tracking, scaled.units.scale_time(dt))
    if isinstance(weights, ReferenceModel):
        model = build_model_with_gain(
            scaled, plant, *compute_user_model_gains(weights, scaled, plant), delay, order
        )
        return model._replace(headroom=weights.headroom)
    return build_model_with_gain(
        scaled, plant, plant.compute_feedback_gain(weights), weights.lags, delay, order
    )


def build_model_with_gain(
    scaled: ScaledPlant, plant: TrackedPlant, K: Array, lags: Array, delay: int, order: int
) -> SampledModel:
    period, tracking, M = plant.system.dt, plant.tracking, plant.compute_prefilter_gain(lags)
    S, E = plant.build_exosystem()
    advance, residual_gain = np.eye(len(S)) + period * S, np.eye(len(S)) - M @ E
    # The input takes effect after the delay, so the reference is advanced by that time.
    F = plant.solve_regulator_equations(K)[1] @ np.linalg.matrix_power(advance, delay)
    trajectory = _solve_trajectory_feedforward(plant, K, delay, order)
    reference_selector = np.eye(len(E), len(E) * (order + 1))
    # The prefilter lags only the part of r that the derivatives do not predict, so it does not delay a
    # trajectory.
    B = advance @ M @ reference_selector + np.eye(len(S), len(E)) @ trajectory.advance
    D = F @ M @ reference_selector + trajectory.u + K @ trajectory.x

    # The model is initialised from the first measurement, so that it starts at the plant's state.
    prefilter_initial_gain = np.zeros((len(S), len(scaled.D)))
    if tracking.frequencies[0] == 0:
        prefilter_initial_gain[range(len(E)), tracking.outputs] = 1
    system, feedthrough = scaled.by_actuator  # Limits apply to individual actuators.
    return SampledModel(
        *discretise_zero_order_hold(system, period),
        system.C,
        feedthrough,
        scaled.directions @ K,
        (advance @ residual_gain, B, scaled.directions @ F @ residual_gain, scaled.directions @ D),
        np.vstack([get_estimator_structure(scaled).initial_state_map, prefilter_initial_gain]),
        trajectory._replace(u=scaled.directions @ trajectory.u),
    )


def is_unstable(model: SampledModel) -> bool:
    """Return whether the open-loop plant has an exponentially growing mode."""
    return has_growing_mode(model.Phi)


def compute_steady_state_gain(model: SampledModel) -> Array:
    """Return the DC gain from an offset on the model's input to its state, under the model's feedback."""
    closed_loop = model.Phi - model.Gamma @ model.K
    return np.linalg.solve(np.eye(len(closed_loop)) - closed_loop, model.Gamma)


def compute_dc_gain(model: SampledModel, track: tuple[int, ...]) -> Array:
    """Return the DC gain from an offset on the model's input to its tracked outputs."""
    rows = list(track)
    return (model.C - model.D @ model.K)[rows] @ compute_steady_state_gain(model) + model.D[rows]


def close_model_loop(model: SampledModel, track: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the model and its prefilter, from ``[r; r'; ...]`` to the tracked outputs."""
    (A, B, C, D), rows, n = model.prefilter, list(track), len(model.Phi)
    u = np.hstack([-model.K, C])
    closed_loop = np.block([[model.Phi, np.zeros((n, len(A)))], [np.zeros((len(A), n)), A]])
    closed_loop[:n] += model.Gamma @ u
    y = model.C @ np.eye(n, len(closed_loop)) + model.D @ u
    return closed_loop, np.vstack([model.Gamma @ D, B]), y[rows], model.D[rows] @ D


def compute_model_response_time(model: SampledModel, track: tuple[int, ...]) -> float:
    """Return the mean response time of the model and its prefilter, in samples."""
    A, B, C, _ = close_model_loop(model, track)
    return compute_mean_response_time(A, C, np.linalg.solve(np.eye(len(A)) - A, B[:, : len(track)]))


def _solve_trajectory_feedforward(
    plant: TrackedPlant, K: Array, delay: int, order: int
) -> TrajectoryFeedforward:
    """Solve the regulator equations (Francis, 1977) for ``w = [r; r'; ...]``, one derivative at a time::

    X S = A X + B F,    C X + D F = [I, 0, ...],    u = F w - K X w
    """
    (A, B, C, period), tracked_count = plant.close_loop(K), len(plant.rows)
    if not order:
        return TrajectoryFeedforward(
            np.zeros((tracked_count, tracked_count)),
            np.zeros((len(A), tracked_count)),
            np.zeros((B.shape[1], tracked_count)),
        )
    taylor = sum(np.eye(order + 1, k=j) * period**j / factorial(j) for j in range(order + 1))
    S = (taylor - np.eye(order + 1)) / period
    steady_state_gain = -np.linalg.solve(A, B)
    inverse = compute_right_inverse(C @ steady_state_gain + plant.D[plant.rows], K @ steady_state_gain)
    F, X = [inverse], [steady_state_gain @ inverse]
    for j in range(1, order + 1):
        derivative_term = np.linalg.solve(A, np.tensordot(S[:j, j], X, 1))
        F.append(-inverse @ C @ derivative_term)
        X.append(steady_state_gain @ F[j] + derivative_term)

    # r itself passes through the prefilter. The derivatives are converted from the user's time unit.
    derivatives = np.diag(np.r_[0, plant.rate ** -np.arange(1.0, order + 1)])
    delay_advance = np.kron(np.linalg.matrix_power(taylor, delay) @ derivatives, np.eye(tracked_count))
    x = np.hstack(X) @ delay_advance
    return TrajectoryFeedforward(
        np.kron(period * S[:1] @ derivatives, np.eye(tracked_count)), x, np.hstack(F) @ delay_advance - K @ x
    )
