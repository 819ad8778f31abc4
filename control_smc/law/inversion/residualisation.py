"""The singular perturbation approximation: fast stable states are replaced by their quasi-steady values."""

from dataclasses import replace

import numpy as np

from ...plant.traced import TracedPlant
from ...tracing.differentiation import compute_symbolic_jacobian, find_dependencies, substitute_nodes
from ...tracing.graph import Values, list_ancestors, make_vector
from ...tracing.linear_solver import solve_linear_system
from ...type_aliases import Array

NEWTON_ITERATION_COUNT = 3


def is_smooth_subsystem(plant: TracedPlant, is_fast: Array) -> bool:
    """Return whether no branch in the derivatives of the states in the mask `is_fast` depends on them.

    Such a branch, like an actuator's rate limit, can make the subsystem slow.
    """
    tests = [node for node in list_ancestors(plant.f[is_fast]) if node.operation == "less"]
    return not find_dependencies(tests, plant.x[is_fast]).any()


def solve_fast_states(plant: TracedPlant, is_fast: Array) -> Values:
    """Return the equilibrium of the states in `is_fast`, as an expression in the other states and u.

    It is exact for an affine subsystem. Otherwise it is a few Newton iterations from the operating point.
    """
    if not is_fast.any():
        return make_vector()
    x, rate = plant.x[is_fast], plant.f[is_fast]
    jacobian = compute_symbolic_jacobian(rate, x)
    is_affine = not find_dependencies(jacobian, x).any()
    solution = make_vector(np.zeros(len(x)) if is_affine else plant.x0[is_fast])
    for _ in range(1 if is_affine else NEWTON_ITERATION_COUNT):
        solution = (
            solution
            - solve_linear_system(
                substitute_nodes(jacobian, x, solution), substitute_nodes(rate, x, solution)
            )[0]
        )
    return solution


def residualise_states(plant: TracedPlant, is_fast: Array) -> TracedPlant:
    if not is_fast.any():
        return plant
    quasi_steady_state = solve_fast_states(plant, is_fast)
    f, h = (
        substitute_nodes(values, plant.x[is_fast], quasi_steady_state)
        for values in (plant.f[~is_fast], plant.h)
    )
    return replace(
        plant,
        x=plant.x[~is_fast],
        f=f,
        h=h,
        x0=plant.x0[~is_fast],
        drifting=plant.drifting[~is_fast],
        full_order=plant.full_order or plant,
    )
