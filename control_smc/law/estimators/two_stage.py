"""The estimator of an observer surface: a state observer, then a disturbance predictor on its innovation.

    e      = y - C x - D u
    x+     = Phi x + Gamma u + L e                      stage 1 is a disturbance-free observer
    gamma+ = J gamma + gain (innovation_map e - f_hat)  stage 2 estimates f from the innovation
    x_hat  = x + offsets gamma                          and corrects stage 1

In this two-stage form (Friedland, 1969) each stage keeps its poles, so the observer is independent of the
predictor.
"""

import numpy as np

from ...numerics.block_matrices import build_block_diagonal
from ...numerics.delta_operator import DeltaSystem, convert_to_delta_form
from ...numerics.discretization import discretise_zero_order_hold
from ...numerics.matrix_equations import compute_kalman_gain, decorrelate_noise
from ...plant.scaling.scaled_plant import ScaledPlant
from ...surface.design_data import ObserverSurfaceForm
from ...surface.observer import place_observer_poles
from ...surface.regulator import get_estimator_structure
from ...type_aliases import Array
from ..signals import create_signals
from .estimator import Estimator, design_predictor

RELATIVE_TEST_FREQUENCIES = np.geomspace(0.01, 10, 7)  # These are multiples of the predictor's bandwidth.


def build_two_stage_estimator(
    form: ObserverSurfaceForm, scaled: ScaledPlant, period: float, order: int, bandwidth: float | None
) -> tuple[Estimator, Array]:
    """Return the estimator of ``x_hat = [x; gamma]``, and the gain from x_hat to s without the z term."""
    C, D = scaled.minimal.C, scaled.D
    Phi, Gamma = discretise_zero_order_hold(scaled.minimal, period)
    L, M = _compute_observer_gains(
        form, convert_to_delta_form(Phi, Gamma, C, period), D, Phi, bool(scaled.minimal.dt)
    )
    (n, m), p = Gamma.shape, len(C)
    initial_gain, steady_directions = get_estimator_structure(scaled)
    if not order:
        steady_directions = steady_directions[:, :0]

    # A constant disturbance f gives stage 1 the steady-state error ``offset @ f``.
    error_dynamics, error_input = np.eye(n) - Phi + L @ C, Gamma - L @ D
    offset = np.linalg.solve(error_dynamics, error_input @ steady_directions)
    left, singular_values, right = np.linalg.svd(C @ offset + D @ steady_directions, full_matrices=False)
    directions = steady_directions @ right.T
    innovation_map = left.T / singular_values[:, None]
    channel_count = len(singular_values)
    if bandwidth is None:
        # A slow zero attenuates the disturbance at DC, so a fast estimate would need a very high gain.
        angles = np.minimum(form.bandwidth * period * RELATIVE_TEST_FREQUENCIES, np.pi)
        pencils = error_dynamics + np.expm1(1j * angles)[:, None, None] * np.eye(n)
        responses = innovation_map @ (C @ np.linalg.solve(pencils, error_input) + D) @ directions
        bandwidths = form.bandwidth / np.maximum(np.linalg.norm(responses, axis=2).max(axis=0), 1)
    else:
        bandwidths = np.full(channel_count, bandwidth)
    steps = -np.expm1(-bandwidths * period)
    J, gain = design_predictor(order, steps)

    offsets = [offset @ right.T]
    for _ in range(order - 1):
        offsets.append(-steps.max(initial=0) * np.linalg.solve(error_dynamics, offsets[-1]))
    # The innovation is a linear combination of the disturbance and its differences, which obeys the same
    # model.
    mixing = build_block_diagonal(*[innovation_map @ D @ directions] * order)
    for row in range(order):
        coupling = innovation_map @ C @ np.hstack(offsets[: order - row])
        mixing[row * channel_count : (row + 1) * channel_count, row * channel_count :] += coupling

    x, mixed, y, u = create_signals(n, len(J), p, m)
    innovation = y - C @ x - D @ u
    next_mixed = J @ mixed + gain @ (innovation_map @ innovation - mixed[:channel_count])
    gamma = np.linalg.solve(J @ mixing, next_mixed)
    corrected = x + np.hstack(offsets) @ gamma
    update = np.vstack([Phi @ x + Gamma @ u + L @ innovation, next_mixed])

    model = build_block_diagonal(Phi, J)
    states, disturbance_states = create_signals(n, len(J))
    disturbance = directions @ disturbance_states[:channel_count]
    model[:n] += Gamma @ disturbance
    residual = y - C @ corrected - D @ (u + directions @ gamma[:channel_count])
    estimator = Estimator(
        update=update,
        estimate=np.vstack([corrected + M @ residual, gamma]),
        initial_gain=states.T @ initial_gain,
        Phi=model,
        Gamma=states.T @ Gamma,
        C=C @ states + D @ disturbance,
        D=D,
        disturbance=disturbance if order else None,
    )
    return estimator, form.Hx @ states


def _compute_observer_gains(
    form: ObserverSurfaceForm, sampled: DeltaSystem, D: Array, Phi: Array, is_discrete: bool
) -> tuple[Array, Array]:
    """Return the predictor gain L, for the next state, and the filter gain M, for the current one."""
    period = sampled.dt
    if form.poles is None:
        noisy, whiten, cross = decorrelate_noise(
            sampled._replace(B=form.noise_gain * sampled.B), form.noise_gain * D
        )
        A, B, C, _ = noisy.shift_spectrum(form.shift)
        M = compute_kalman_gain(A, C, B @ B.T, period) @ whiten
        return period * cross + (Phi - period * cross @ sampled.C) @ M, M
    poles = form.poles if is_discrete else np.expm1(form.poles * period) / period
    L = period * place_observer_poles(sampled.A, sampled.C, poles)
    return L, np.linalg.lstsq(Phi, L, rcond=1e-3)[0]
