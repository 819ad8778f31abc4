"""Objectives of the searches for K, with exact gradients. Values are logarithms, infinite if unstable."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..numerics.block_matrices import build_block_diagonal
from ..numerics.delta_operator import DeltaSystem, compute_slowest_decay_rate
from ..numerics.matrix_equations import LyapunovSolver, solve_riccati
from ..type_aliases import Array
from .regulator import TARGET_RATE

GAIN_PENALTY_SCALE = 10.0


@dataclass(frozen=True, eq=False)
class QuadraticCost:
    """The integral of ``[x; v]' weight [x; v]`` under ``v = -K C x``, averaged over x(0).

    This is the optimal output feedback cost of Levine and Athans (1970).
    """

    system: DeltaSystem
    weight: Array
    initial_covariance: Array

    def __call__(self, K: Array, solver: LyapunovSolver | None = None) -> tuple[float, Array]:
        A, B, C, dt = self.system
        n = len(A)
        gain = K @ C
        try:
            solver = solver or LyapunovSolver(A - B @ gain, dt)
        except ValueError:
            return np.inf, K
        weighted = self.weight[:, :n] - self.weight[:, n:] @ gain
        P = solver.solve_cost(weighted[:n] - gain.T @ weighted[n:])
        cost = float(np.vdot(P, self.initial_covariance))
        if not 0 < cost < np.inf:
            return np.inf, K
        gradient_factor = weighted[n:] + B.T @ P
        if dt:
            gradient_factor += dt * B.T @ P @ (A - B @ gain)
        return np.log(cost), gradient_factor @ solver.solve_covariance(self.initial_covariance) @ C.T * (
            -2 / cost
        )

    def shift(self, rate: float) -> QuadraticCost:
        return replace(self, system=self.system.shift_spectrum(rate))

    def solve_state_feedback(self) -> tuple[float, Array]:
        """Return the minimum cost under full-state feedback, a lower bound for every K, and that gain."""
        A, B, _, dt = self.system
        n = len(A)
        root = np.linalg.inv(np.linalg.cholesky(self.weight[n:, n:])).T
        cross = root @ root.T @ self.weight[n:, :n]
        P, gain = solve_riccati(
            A - B @ cross, B @ root, self.weight[:n, :n] - self.weight[:n, n:] @ cross, dt
        )
        return float(np.vdot(P, self.initial_covariance)), cross + root @ gain


def build_output_cost(system: DeltaSystem, initial_covariance: Array) -> QuadraticCost:
    """Return the integral of the squared scaled outputs, which the canonical form splits into c and v."""
    return QuadraticCost(
        system, build_block_diagonal(system.C.T @ system.C, np.eye(system.B.shape[1])), initial_covariance
    )


def compute_slow_mode_penalty(system: DeltaSystem, K: Array, solver: LyapunovSolver) -> tuple[float, Array]:
    """Return a smooth approximation of ``log(1 + TARGET_RATE / rate)`` of the slowest mode, and its gradient.

    It sums ``1 / (p + q)^2`` over all pairs of poles. Unlike a quadratic cost, it penalises a slow mode even
    if that mode is weakly observable.
    """
    _, B, C, dt = system
    try:
        poles, vectors = solver.compute_eigenpairs()
        if compute_slowest_decay_rate(poles, dt) <= 0:
            return np.inf, K
        modal_inputs = np.linalg.solve(vectors, B)
    except linalg.LinAlgError:
        return np.inf, K
    z = 1 + dt * poles
    pairs = 1 / (poles[:, None] * z + poles)
    weight, squares = 4 * TARGET_RATE**2, pairs * pairs
    total = 1 + weight * max(squares.sum().real, 0)
    per_pole = (squares * pairs) @ z
    return np.log(total) / 2, ((C @ vectors * per_pole) @ modal_inputs).T.real * (2 * weight / total)


def compute_gain_penalty(K: Array, scale: float = GAIN_PENALTY_SCALE) -> tuple[float, Array]:
    total = scale**2 + np.vdot(K, K)
    return np.log(total / scale**2) / 2, K / total


def evaluate_default_objective(cost: QuadraticCost, K: Array) -> tuple[float, Array]:
    """Return the logarithm of output energy times slow-mode penalty times gain, and its gradient."""
    system = cost.system
    try:
        solver = LyapunovSolver(system.A - system.B @ K @ system.C, system.dt)
    except ValueError:
        return np.inf, K
    slow_penalty, slow_gradient = compute_slow_mode_penalty(system, K, solver)
    if slow_penalty == np.inf:
        return slow_penalty, K
    energy, energy_gradient = cost(K, solver)
    gain, gain_gradient = compute_gain_penalty(K)
    return slow_penalty + energy + gain, slow_gradient + energy_gradient + gain_gradient
