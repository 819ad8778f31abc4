"""The paper's time-delay estimator: the last increment of s gives the disturbance, one sample late.

    s[k+1] = F s[k] + G u[k] + g[k]                  g holds the disturbance and the rest of the state
    gamma[k+1] = J gamma[k] + L (g[k] - g_hat[k])    the predictor; g_hat is the first block of gamma

g[k] is known only once s[k+1] is, so the state stores gamma[k+1] without the term ``L s[k+1]``.
"""

import numpy as np

from ...numerics.block_matrices import build_block_diagonal
from ...numerics.discretization import compute_hold_moments, discretise_zero_order_hold
from ...plant.scaling.scaled_plant import ScaledPlant
from ...surface.design_data import OutputSurfaceForm
from ...type_aliases import Array
from ..signals import create_signals
from .estimator import Estimator, design_predictor


def build_time_delay_estimator(
    form: OutputSurfaceForm, scaled: ScaledPlant, period: float, order: int, bandwidth: float | None
) -> tuple[Estimator, Array]:
    """Return the estimator of ``x_hat = [s; gamma; y]``, and the gain from x_hat to s without the z term."""
    _, B, C, _ = scaled.system
    Phi, Gamma = discretise_zero_order_hold(scaled.system, period)
    channel_count, p, m = len(form.Hy), len(C), B.shape[1]
    Phi_c, B_current, B_next = _discretize_compensator(form, period, scaled.system.dt)
    output_gain = form.Hy + form.Hc @ B_next
    F = (output_gain @ C @ Phi + form.Hc @ B_current @ C) @ B @ scaled.directions
    G = output_gain @ C @ Gamma
    J, L = design_predictor(
        order, np.full(channel_count, 1.0 if bandwidth is None else -np.expm1(-bandwidth * period))
    )

    g_selector = np.eye(channel_count, len(J))  # This selects g_hat from gamma.

    compensator_state, predictor_state, y, u = create_signals(len(Phi_c), len(J), p, m)
    compensator = compensator_state + B_next @ y
    s = form.Hy @ y + form.Hc @ compensator
    gamma = predictor_state + L @ s
    update = np.vstack(
        [Phi_c @ compensator + B_current @ y, J @ gamma - L @ (g_selector @ gamma + F @ s + G @ u)]
    )

    model = build_block_diagonal(F, J, np.eye(p))
    model[:channel_count, channel_count : channel_count + len(J)] = g_selector
    # This maps g to the input with the same effect on s.
    equivalent_input = scaled.directions @ np.linalg.inv(G @ scaled.directions)
    identity = np.eye(len(model))
    estimator = Estimator(
        update=update,
        estimate=np.vstack([s, gamma, y]),
        # The initial gamma is 0.
        initial_gain=np.vstack(
            [form.initial_state_map - B_next, -L @ (form.Hy + form.Hc @ form.initial_state_map)]
        ),
        Phi=model,
        Gamma=identity[:, :channel_count] @ G,
        C=identity[-p:],
        D=np.zeros((p, m)),
        disturbance=equivalent_input @ identity[channel_count : 2 * channel_count] if order else None,
    )
    return estimator, identity[:channel_count]


def _discretize_compensator(
    form: OutputSurfaceForm, period: float, plant_dt: float
) -> tuple[Array, Array, Array]:
    """Return ``xc+ = Phi xc + B_current y + B_next y+``. The first-order hold has an O(dt^2) error."""
    if plant_dt or not len(form.Ac):
        return np.eye(len(form.Ac)) + period * form.Ac, period * form.Bc, 0 * form.Bc
    Phi, (constant, ramp) = compute_hold_moments(form.Ac, form.Bc, period, 2)
    return Phi, constant - ramp, ramp
