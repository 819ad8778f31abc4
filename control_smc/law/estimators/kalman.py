"""A current-form Kalman filter on the state and the matched disturbance, with an optional noise band.

    e     = y - C q - D u                 q = [x; gamma], and gamma holds f and its differences
    w     = e - clip(e, +/- band)
    x_hat = q + M_inside (e - w) + M_outside w

Noise within the band passes through the low gain only, and a large disturbance through the high gain.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from ...numerics.block_matrices import build_block_diagonal
from ...numerics.delta_operator import DeltaSystem, convert_to_delta_form
from ...numerics.discretization import discretise_zero_order_hold
from ...numerics.frequency import FrequencySweep
from ...numerics.matrix_equations import compute_kalman_gain, decorrelate_noise, factor_semidefinite
from ...type_aliases import Array
from ..box_saturation import DeadZone
from ..element import Stage
from ..signals import create_signals
from .estimator import Estimator, build_polynomial_model


class NoiseCovariances(NamedTuple):
    """Covariances over one sample, in scaled units."""

    measurement: Array
    process: Array
    inputs: Array  # The covariance of white noise added to u.
    drifts: tuple[Array, ...]  # The covariances of the increments of f, of its first difference, and so on.


class InnovationBand(NamedTuple):
    width: Array  # The half-width for each output.
    outside: NoiseCovariances


class KalmanModel:
    """The sampled plant, augmented with a polynomial disturbance of `order` along the input `directions`."""

    def __init__(self, system: DeltaSystem, D: Array, period: float, directions: Array, order: int) -> None:
        Phi, Gamma = discretise_zero_order_hold(system, period)
        channel_count = directions.shape[1]
        self.states, gamma = create_signals(len(Phi), order * channel_count)
        self.disturbance = directions @ np.eye(channel_count, len(gamma)) @ gamma
        self.Phi = build_block_diagonal(Phi, build_polynomial_model(order, channel_count, period))
        self.Phi[: len(Phi)] += Gamma @ self.disturbance
        self.Gamma = self.states.T @ Gamma
        self.C = system.C @ self.states + D @ self.disturbance
        self.D, self.period, self.directions, self.order = D, period, directions, order

    def compute_gains(self, covariances: NoiseCovariances) -> tuple[Array, Array]:
        """Return the predictor gain L, which corrects the next q, and the filter gain M for the current q."""
        period, directions = self.period, self.directions
        drifts = [
            directions.T @ drift @ directions / period ** (2 * k)
            for k, drift in enumerate(covariances.drifts)
        ]
        noise_whitening = np.linalg.inv(np.linalg.cholesky(covariances.measurement * period))
        input_noise_root = factor_semidefinite(covariances.inputs * period)
        system = convert_to_delta_form(
            self.Phi, self.Gamma @ input_noise_root, noise_whitening @ self.C, period
        )
        (A, B, C, _), residual_whitening, cross = decorrelate_noise(
            system, noise_whitening @ self.D @ input_noise_root
        )
        W = B @ B.T + build_block_diagonal(covariances.process, *drifts) / period
        M = compute_kalman_gain(A, C, W, period) @ residual_whitening @ noise_whitening
        cross = period * cross @ noise_whitening
        return cross + (self.Phi - cross @ self.C) @ M, M

    def build_estimator(
        self, covariances: NoiseCovariances, initial_gain: Array, band: InnovationBand | None = None
    ) -> Estimator:
        """Return the estimator of ``x_hat = [x; gamma]``, with ``x(0) = initial_gain @ y(0)``."""
        p, m = self.D.shape
        q, y, u, w = create_signals(len(self.Phi), p, m, 0 if band is None else p)
        e = y - self.C @ q - self.D @ u
        L, M = self.compute_gains(covariances)
        update = self.Phi @ q + self.Gamma @ u + L @ e
        estimate = q + M @ e
        stage = None
        if band is not None:
            outside_L, outside_M = self.compute_gains(band.outside)
            update = update + (outside_L - L) @ w
            estimate = estimate + (outside_M - M) @ w
            stage = Stage(e[:, :-p], DeadZone(-band.width, band.width))
        disturbance = self.disturbance if self.order else None
        return Estimator(
            update,
            estimate,
            self.states.T @ initial_gain,
            self.Phi,
            self.Gamma,
            self.C,
            self.D,
            disturbance,
            stage,
        )


def meets_circle_criterion(estimator: Estimator) -> bool:
    """Return whether the circle criterion proves that the estimation error converges for any dead zone.

    With G the response from w to e, the condition is that ``D (I - G)`` is positive real for a diagonal D >
    0.
    """
    assert estimator.band is not None
    order, p = len(estimator.update), len(estimator.C)
    A = estimator.update[:, :order]
    B = estimator.update[:, -p:]
    C = estimator.band.rows[:, :order]
    return_difference = (
        np.eye(p) - FrequencySweep(A, B, C, np.zeros((p, p)), np.linalg.eigvals(A + B @ C)).values
    )
    widths = cast(DeadZone, estimator.band.element).upper

    def compute_passivity_violation(log_scales: Array) -> float:
        scale = np.exp(np.clip(log_scales, -10, 10)) / widths
        scaled = return_difference * scale[:, None] / scale
        return -float(np.linalg.eigvalsh(scaled + scaled.conj().transpose(0, 2, 1)).min())

    if compute_passivity_violation(np.zeros(p)) < 0 or p == 1:
        return compute_passivity_violation(np.zeros(p)) < 0
    options = {"maxfev": 40 * min(p, 5), "initial_simplex": np.vstack([np.zeros(p), np.eye(p)])}
    return bool(
        optimize.minimize(compute_passivity_violation, np.zeros(p), method="Nelder-Mead", options=options).fun
        < 0
    )
