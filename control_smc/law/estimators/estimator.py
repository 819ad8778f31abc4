"""The estimator interface, and the polynomial disturbance predictor that the estimators share."""

from math import comb
from typing import NamedTuple

import numpy as np

from ...numerics.block_matrices import build_block_diagonal
from ...plant.tracking.internal_model import Tracking
from ...type_aliases import Array
from ..element import Stage

MAX_PREDICTOR_ORDER = 10  # The maximum predictor_order.


class Estimator(NamedTuple):
    """A filter with the state q, its estimate x_hat, and a model that predicts x_hat::

        q+     = update @ [q; y; u; w]            q(0) = initial_gain @ y(0)
        x_hat  = estimate @ [q; y; u; w]
        x_hat+ = Phi x_hat + Gamma u              y = C x_hat + D u

    w is the output of the ``band`` stage, which reads ``[q; y; u]``; a linear filter has none.
    """

    update: Array
    estimate: Array
    initial_gain: Array
    Phi: Array
    Gamma: Array
    C: Array
    D: Array
    disturbance: Array | None = None  # The matched disturbance f is disturbance @ x_hat.
    band: Stage | None = None

    def build_augmented_model(
        self, tracking: Tracking, rate: float, period: float
    ) -> tuple[Array, Array, Array]:
        """Return Phi, Gamma and the reference gain of x_hat augmented with the internal model's state z."""
        Az, Bz = tracking.build_matrices(rate, period)
        size, rows = len(self.Phi), list(tracking.outputs)
        Phi = build_block_diagonal(self.Phi, np.eye(len(Az)) + period * Az)
        Phi[size:, :size] = period * Bz @ self.C[rows]
        Gamma = np.vstack([self.Gamma, period * Bz @ self.D[rows]])
        return Phi, Gamma, np.vstack([np.zeros((size, len(rows))), -period * Bz])


def build_polynomial_model(order: int, channel_count: int, step: float) -> Array:
    """Return J of ``gamma+ = J gamma``; gamma is a disturbance and its differences over powers of `step`."""
    return np.eye(order * channel_count) + step * np.eye(order * channel_count, k=channel_count)


def design_predictor(order: int, steps: Array) -> tuple[Array, Array]:
    """Return J and L of ``gamma+ = J gamma + L (g - g_hat)``, where g_hat is the first block of gamma.

    In channel i the error is ``g - g_hat = ((z - 1) / (z - 1 + steps[i]))^order g``. A step of 1 is the
    paper's extrapolation from the last ``order`` samples.
    """
    max_step = steps.max(initial=0) or 1.0
    gains = [
        np.diag(comb(order, power) * max_step * (steps / max_step) ** power) for power in range(1, order + 1)
    ]
    return build_polynomial_model(order, len(steps), max_step), np.vstack([np.zeros((0, len(steps))), *gains])
