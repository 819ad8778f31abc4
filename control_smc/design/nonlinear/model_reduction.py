"""Find the parts of a model that are too fast to invert: actuator dynamics and hard stops."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...law.inversion.residualisation import is_smooth_subsystem
from ...numerics.balance import balance_matrix
from ...plant.traced import TracedPlant
from ...tracing.differentiation import find_dependencies, substitute_nodes
from ...tracing.graph import list_ancestors
from ...type_aliases import Array

# Rates are in units of 1 / settling time. The planned trajectory has poles of about this magnitude, so a
# slower mode is part of the motion that the inverse must produce.
LOOP_BANDWIDTH = 10
MIN_RATE_RATIO = 1.5  # Modes whose decay rates differ by less are not separated.
HARD_STOP_RATE_RATIO = 10  # A branch is a hard stop if it makes the model this much faster than the loop.


def compute_model_bandwidth(plant: TracedPlant) -> float:
    return float(abs(np.linalg.eigvals(plant.matrices[0])).max())


def list_fast_state_sets(
    plant: TracedPlant, track: tuple[int, ...], settling_time: float
) -> list[tuple[int, ...]]:
    """Return the sets of states that can be residualised, largest first. The last set is empty.

    For each gap between the decay rates, the set holds the states that participate most in the faster modes.
    """
    A = balance_matrix(plant.matrices[0] * settling_time)[0]
    rates = np.r_[np.sort(-np.linalg.eigvals(A).real)[::-1], 0]
    is_tracked = find_dependencies(plant.h[list(track)], plant.x)
    state_sets: list[tuple[int, ...]] = [()]
    for count in range(1, len(A)):
        if rates[count - 1] < max(LOOP_BANDWIDTH, MIN_RATE_RATIO * rates[count]):
            continue
        participation = _compute_participation(A, 0.9 * rates[count - 1])
        is_fast = np.isin(range(len(A)), np.argsort(-participation)[:count]) & ~is_tracked
        states = tuple(np.flatnonzero(is_fast).tolist())
        if (
            states not in state_sets
            and np.linalg.eigvals(A[np.ix_(states, states)]).real.max() < -LOOP_BANDWIDTH
            and is_smooth_subsystem(plant, is_fast)
        ):
            state_sets.append(states)
    return state_sets[::-1]


def _compute_participation(A: Array, min_rate: float) -> Array:
    """Return the diagonal of the spectral projector onto the modes that decay faster than `min_rate`."""
    T, Z, count = linalg.schur(A, sort=lambda real, imaginary: real < -min_rate)
    coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    return np.diag(Z[:, :count] @ np.hstack([np.eye(count), coupling]) @ Z.T)


def remove_hard_stops(plant: TracedPlant, settling_time: float) -> TracedPlant:
    """Fix each branch at the operating point's side, if its other side is a stiff contact such as a floor.

    The contact force is then a disturbance. Cancelling it would take unbounded inputs.
    """
    tests = [node for node in list_ancestors(plant.f) if node.operation == "less"]
    max_rate = HARD_STOP_RATE_RATIO * max(LOOP_BANDWIDTH / settling_time, compute_model_bandwidth(plant))
    f = plant.f
    for test in tests:
        if not find_dependencies(test, plant.x).any():
            continue
        (outcome,) = plant.evaluate_at_operating_point([test])
        flipped = replace(plant, f=substitute_nodes(plant.f, [test], [1 - outcome]))
        margin = plant.evaluate_at_operating_point([test.operands[0] - test.operands[1]])[0]
        if margin and np.isfinite(flipped.matrices[0]).all() and compute_model_bandwidth(flipped) > max_rate:
            f = substitute_nodes(f, [test], [outcome])
    return plant if f is plant.f else replace(plant, f=f, full_order=plant)
