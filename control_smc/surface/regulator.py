"""The default full-state design: LQ with a prescribed degree of stability (Anderson and Moore)."""

from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from ..numerics.delta_operator import DeltaSystem, compute_slowest_decay_rate
from ..numerics.matrix_equations import LyapunovSolver, solve_riccati
from ..plant.scaling.scaled_plant import ScaledPlant
from ..plant.structure.decomposition import split_range
from ..type_aliases import Array

TARGET_RATE = 0.25  # Relative to the plant's natural frequency.
MAX_MARGIN_LOSS_FACTOR = 3.0
MIN_DECAY_RATE = 1e-8  # A slower decay is numerically zero, so this rate is enforced at any loss of margin.


class LQGSolution(NamedTuple):
    """The LQ feedback and Kalman filter for unit weights on u and y, of the system shifted by ``shift``."""

    P: Array
    K: Array
    Z: Array
    L: Array
    shift: float

    @property
    def inverse_coprime_margin(self) -> float:
        """The reciprocal of the best scaled coprime stability margin (Glover and McFarlane)."""
        return float(np.sqrt(1 + abs(np.linalg.eigvals(self.P @ self.Z)).max(initial=0)))


def solve_lqg(system: DeltaSystem, shift: float = 0.0) -> LQGSolution:
    A, B, C, dt = system.shift_spectrum(shift)
    P, K = solve_riccati(A, B, C.T @ C, dt)
    Z, L = solve_riccati(A.T, C.T, B @ B.T, dt)
    return LQGSolution(P, K, Z, L.T / np.exp(shift * dt), shift)


def solve_shifted_lqg(system: DeltaSystem, target: float = TARGET_RATE) -> LQGSolution:
    """Maximise the guaranteed decay rate up to ``target``, with a bounded loss of coprime margin.

    A weakly controllable or observable mode needs a very high gain to move, so it remains slow.
    """
    A, B, C, dt = system
    best = solve_lqg(system)
    rate = compute_slowest_decay_rate(
        np.r_[np.linalg.eigvals(A - B @ best.K), np.linalg.eigvals(A - best.L @ C)], dt
    )
    if rate < MIN_DECAY_RATE:
        with suppress(linalg.LinAlgError):
            best = solve_lqg(system, MIN_DECAY_RATE)
    max_inverse_margin = MAX_MARGIN_LOSS_FACTOR * best.inverse_coprime_margin
    low, high = max(rate / 2, MIN_DECAY_RATE), target
    shift = high
    for _ in range(6 if len(A) <= 150 else 2):
        if high < 1.5 * low:
            break
        try:
            trial = solve_lqg(system, shift)
        except linalg.LinAlgError:
            trial = None
        if trial is not None and trial.inverse_coprime_margin <= max_inverse_margin:
            best, low = trial, shift
        else:
            high = shift
        shift = float(np.sqrt(low * high))
    return best


def compute_state_covariance(system: DeltaSystem, K: Array) -> Array:
    """Return the state covariance under feedback ``K`` with unit white noise at the inputs."""
    A, B, _, dt = system
    return LyapunovSolver(A - B @ K, dt).solve_covariance(B @ B.T)


def find_observable_disturbances(system: DeltaSystem, D: Array, L: Array) -> Array:
    """Return the input directions of observable constant disturbances; the others meet a zero at 0.

    With the L of `solve_lqg` the tested gain is at most one in any coordinates, even for a stiff plant.
    """
    A, B, C, _ = system
    return split_range((C @ np.linalg.solve(A - L @ C, B - L @ D) - D).T, 1e-8)[0]


def compute_state_estimator(covariance: Array, C: Array) -> Array:
    """Return the minimum-variance map from a first measurement to the state."""
    output_covariance = C @ covariance @ C.T
    # Regularisation keeps a low-variance combination of outputs from implying a very large state.
    regularisation = (
        1e-4 * np.diag(output_covariance) + 1e-10 * np.trace(output_covariance) + np.finfo(float).tiny
    )
    return np.linalg.solve(output_covariance + np.diag(regularisation), C @ covariance).T


class EstimatorStructure(NamedTuple):
    """The gain-independent data that every estimator of a plant's minimal state needs."""

    initial_state_map: Array  # The first estimate is initial_state_map @ y(0).
    disturbance_directions: Array  # The input directions in which a constant disturbance is observable.


_structure_cache: WeakKeyDictionary[ScaledPlant, EstimatorStructure] = WeakKeyDictionary()


def get_estimator_structure(scaled: ScaledPlant) -> EstimatorStructure:
    """Return the plant's `EstimatorStructure`, cached for the lifetime of ``scaled``."""
    if scaled not in _structure_cache:
        _structure_cache[scaled] = _compute_estimator_structure(scaled)
    return _structure_cache[scaled]


def _compute_estimator_structure(scaled: ScaledPlant) -> EstimatorStructure:
    model = scaled.minimal
    try:
        _, K, _, L, _ = solve_lqg(model)
    # A stable plant needs no feedback; for any other, the next statement also fails.
    except linalg.LinAlgError:
        K, L = 0 * model.B.T, 0 * model.C.T
    start = compute_state_estimator(compute_state_covariance(model, K), model.C)
    return EstimatorStructure(start, find_observable_disturbances(model, scaled.D, L))
