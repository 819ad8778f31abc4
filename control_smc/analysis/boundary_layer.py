"""The worst-case boundary layer of s under a disturbance of bounded rate."""

import numpy as np
from scipy import linalg

from ..numerics.balance import balance_matrix
from ..numerics.matrix_equations import LyapunovSolver
from ..plant.model import LinearModel
from ..type_aliases import Array

INTERVAL_COUNT = 16  # The trapezoidal rule divides one sample into this many intervals.
# The step response is summed in blocks, which double until they reach one of these sizes.
MAX_BLOCK_SIZE = 2**19
MAX_BLOCK_ROWS = 2**12
MAX_BLOCK_COUNT = 50
CONVERGENCE_TOLERANCE = 1e-9
# A steady-state value of s above this fraction of its peak counts as nonzero.
OFFSET_TOLERANCE = 1e-5


def compute_layer_bound(
    plant: LinearModel, dt: float, A: Array, B: Array, C: Array, D: Array, rates: Array
) -> float:
    """Return the steady-state bound on ``s = C @ state + D @ f`` at the samples, for ``|f'| <= rates``.

    The closed loop is ``next_state = A @ state + B @ f`` for a constant f. A rate-bounded f is a sum of
    infinitesimal steps, so the bound is the L1 norm of the step response, integrated over the instants at
    which a step can occur within a sample. The worst-case disturbance attains it.
    """
    A, scale = balance_matrix(A)
    C, order = C * scale, len(A)
    durations = [dt] if plant.dt else np.linspace(0, dt, INTERVAL_COUNT + 1)
    weights = [dt] if plant.dt else dt / INTERVAL_COUNT * np.r_[0.5, np.ones(INTERVAL_COUNT - 1), 0.5]
    partial_steps = [
        np.pad(plant.discretise_matrices(duration, plant.E)[1] * rates, ((0, order - len(plant.A)), (0, 0)))
        / scale[:, None]
        for duration in durations
    ]
    steady_state = np.linalg.solve(np.eye(order) - A, B * rates / scale[:, None])
    deviations = np.hstack(
        [weight * (start - steady_state) for weight, start in zip(weights, partial_steps, strict=True)]
    )

    # To sum many samples at once, `block` stacks C @ A^k and `block_transition` is the next power of A.
    block, block_transition = C, A
    while block.size < MAX_BLOCK_SIZE and len(block) < MAX_BLOCK_ROWS:
        block = np.vstack([block, block @ block_transition])
        block_transition = block_transition @ block_transition
    area, peak = np.zeros(len(C)), np.zeros(len(C))
    for _ in range(MAX_BLOCK_COUNT):
        magnitudes = abs(block @ deviations).sum(axis=1).reshape(-1, len(C))
        area = area + magnitudes.sum(axis=0)
        peak = np.maximum(peak, magnitudes.max(axis=0))
        deviations = block_transition @ deviations
        if (magnitudes[len(magnitudes) // 2 :].sum(axis=0) <= CONVERGENCE_TOLERANCE * area).all():
            break
    if dt * abs(C @ steady_state + D * rates).max() > OFFSET_TOLERANCE * peak.max():
        # A constant disturbance leaves an offset in s, so a rate bound does not bound s.
        return np.inf
    return float((area + _bound_tail(A, C, deviations)).max())


def _bound_tail(A: Array, C: Array, initial_states: Array) -> Array:
    """Bound the remaining terms of the sum, by the Cauchy-Schwarz inequality with geometric weights."""
    decay = (1 + abs(np.linalg.eigvals(A)).max()) / 2
    try:
        solver = LyapunovSolver(A / decay - np.eye(len(A)), 1.0)
    except linalg.LinAlgError:
        return np.full(len(C), np.inf)
    energies = [
        (initial_states * (solver.solve_cost(np.outer(row, row)) @ initial_states)).sum(axis=0) for row in C
    ]
    return np.sqrt(np.abs(energies) / (1 - decay**2)).sum(axis=1)
