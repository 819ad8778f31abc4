"""Plants whose task is a steady motion and not an equilibrium.

A vehicle at cruise has tracked outputs that drift at a constant rate. A braking wheel has a constant slip
only while an untracked state, its speed, drifts.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...numerics.balance import equilibrate_matrix
from ...plant.traced import TracedPlant
from ...tracing.differentiation import compute_directional_derivative, compute_symbolic_jacobian
from ...tracing.linear_solver import solve_linear_system
from ...type_aliases import Array
from .normal_form import RANK_TOLERANCE, select_pivot_columns


def compute_cruise_rates(plant: TracedPlant, track: Sequence[int]) -> Array:
    """Return the rate of each tracked output at the operating point, which is 0 at an equilibrium."""
    if not plant.drifting.any():
        return np.zeros(len(track))
    rates = compute_directional_derivative(plant.h[list(track)], plant.x, plant.f * plant.drifting)
    return plant.evaluate_at_operating_point(rates)


def find_drift_directions(plant: TracedPlant, track: Sequence[int]) -> Array:
    """Return, as columns, the state directions that must drift to hold the tracked outputs at a new value.

    There are none if every nearby value has an equilibrium. Otherwise they span the equilibria that share the
    operating point's tracked outputs, such as the speeds of a freely rolling wheel.
    """
    A, B, C = plant.matrices
    states = [index for index in plant.find_upstream_states(track) if not plant.drifting[index]]
    directions = np.zeros((len(A), 0))
    if compute_cruise_rates(plant, track).any():
        return directions
    system_matrix = np.block(
        [[A[np.ix_(states, states)], B[states]], [C[np.ix_(track, states)], np.zeros((len(track), len(B.T)))]]
    )
    row_scale, column_scale = equilibrate_matrix(system_matrix)
    scaled = row_scale[:, None] * system_matrix * column_scale
    # A left null vector with an output component is a linear relation that pins the outputs at equilibrium.
    output_relations = linalg.null_space(scaled.T, RANK_TOLERANCE)[len(states) :]
    if abs(output_relations).max(initial=0) < np.sqrt(RANK_TOLERANCE):
        return directions
    # Only state directions count, since redundant inputs have a null space of their own.
    null_vectors = linalg.null_space(scaled[:, : len(states)], RANK_TOLERANCE)
    null_vectors[abs(null_vectors) < RANK_TOLERANCE] = 0
    null_vectors *= column_scale[: len(states), None]
    directions = np.zeros((len(A), null_vectors.shape[1]))
    directions[states] = null_vectors
    return directions


def has_drift(plant: TracedPlant, track: Sequence[int]) -> bool:
    return bool(compute_cruise_rates(plant, track).any() or find_drift_directions(plant, track).size)


def select_drifting_states(plant: TracedPlant, directions: Array) -> Array:
    """Return a mask of one state per column of `directions`: those whose rates are least sensitive."""
    if not directions.size:
        return np.zeros(len(plant.x), bool)
    sensitivities = np.linalg.norm(np.hstack(plant.matrices[:2]), axis=1)
    weighted = directions.T / np.where(sensitivities > 0, sensitivities, np.inf)
    return np.isin(range(len(plant.x)), linalg.qr(weighted, pivoting=True)[2][: len(weighted)])


def remove_drift(plant: TracedPlant, nominal: TracedPlant, track: Sequence[int]) -> TracedPlant:
    """Return a plant whose equilibria are the steady motions of `plant`, for the scan and the verification.

    A vehicle is taken relative to the cruise of `nominal`. A state that must drift is held constant.
    """
    if compute_cruise_rates(nominal, track).any():
        frame_rates = nominal.evaluate_at_operating_point(nominal.f) * nominal.drifting
        return replace(plant, f=plant.f - frame_rates, drifting=np.zeros(len(plant.x), bool))
    directions = find_drift_directions(plant, track)
    if not directions.size:
        return plant
    is_held, C = select_drifting_states(plant, directions), plant.matrices[2]
    # Other states compensate the removed motion, so that the tracked outputs keep their rates.
    pivots = select_pivot_columns(C[list(track)] * ~is_held, np.zeros(len(plant.x)))
    removed = directions @ np.linalg.inv(directions[is_held]) @ plant.f[is_held]
    output_jacobian = compute_symbolic_jacobian(plant.h[list(track)], plant.x)
    removed[pivots] -= solve_linear_system(output_jacobian[:, pivots], output_jacobian @ removed)[0]
    f = np.where(is_held, 0.0, plant.f - removed)
    return replace(plant, f=f, drifting=plant.drifting | is_held)
