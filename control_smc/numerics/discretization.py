"""The zero-order hold, and the response to polynomial inputs within a sample."""

import numpy as np
from scipy import linalg

from ..type_aliases import Array
from .balance import balance_matrix
from .delta_operator import DeltaSystem


def compute_hold_moments(A: Array, B: Array, period: float, term_count: int) -> tuple[Array, list[Array]]:
    """Return ``exp(AT)`` and the zero-state response at T to ``(t/T)^j / j!``, for each j < `term_count`.

    One matrix exponential gives all of them (Van Loan, 1978).
    """
    n, m = B.shape
    # The exponential is accurate only relative to its norm, so states and inputs are scaled first.
    A, scale = balance_matrix(A)
    B = B / scale[:, None]
    input_scale = abs(B).max(axis=0, initial=0)
    input_scale[input_scale == 0] = 1
    generator = np.eye(n + term_count * m, k=m)
    generator[:n] = 0
    generator[:n, :n], generator[:n, n : n + m] = A * period, B / input_scale
    with np.errstate(all="ignore"):
        top = linalg.expm(generator)[:n] * scale[:, None]
        moments = [top[:, n + j * m : n + (j + 1) * m] * (input_scale * period) for j in range(term_count)]
        return top[:, :n] / scale, moments


def discretise_zero_order_hold(system: DeltaSystem, period: float) -> tuple[Array, Array]:
    """Return Phi and Gamma for a zero-order hold. A discrete system keeps its period and ignores `period`."""
    A, B, _, dt = system
    if dt:
        return np.eye(len(A)) + dt * A, dt * B
    Phi, (Gamma,) = compute_hold_moments(A, B, period, 1)
    return Phi, Gamma
