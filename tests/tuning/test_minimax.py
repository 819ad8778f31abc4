"""The minimax solver, tested on problems with analytic solutions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from control_smc.tuning.minimax import MinimaxComponents, solve_minimax, solve_quadratic_program

CORNERS = np.array([[0, 0], [2, 0], [0, 2]])


def compute_corner_distances(point):
    return np.linalg.norm(point - CORNERS, axis=1)


@dataclass
class ExampleProblem:
    compute_violations: Callable = lambda point: [-1.0]
    compute_objective: Callable = compute_corner_distances
    is_defined: Callable = lambda point: True

    def evaluate_point(self, point):
        objective, violations = self.compute_objective(point), self.compute_violations(point)
        groups = np.repeat([0, 1], [len(objective), len(violations)])
        return MinimaxComponents(np.r_[objective, violations], groups) if self.is_defined(point) else None

    def compute_jacobian(self, point, components, indices):
        neighbours = [self.evaluate_point(point + step) or components for step in 1e-6 * np.eye(len(point))]
        return np.transpose([neighbour.values - components.values for neighbour in neighbours]) / 1e-6


def solve_problem(problem, start=(-1.0, 3.0), upper_bounds=(4, 4), iteration_count=50):
    bounds = np.full(2, -4.0), np.array(upper_bounds, float)
    return solve_minimax(problem, np.array(start), bounds, penalty_weight=12, iteration_count=iteration_count)


def test_minimax_finds_constrained_minimum_enclosing_circle():
    assert solve_problem(ExampleProblem(lambda point: [point[0] - 0.5])) == pytest.approx(
        [0.5, 0.5], abs=0.01
    )


def test_conflicting_bounds_are_violated_equally():
    problem = ExampleProblem(lambda point: [point[0] + 1, 2 - point[0]])
    assert solve_problem(problem)[0] == pytest.approx(0.5, abs=0.01)


def test_solution_stays_in_function_domain():
    assert 2 < solve_problem(ExampleProblem(is_defined=lambda point: point[1] > 2))[1] < 2.1


def test_variable_with_equal_bounds_is_fixed():
    assert solve_problem(ExampleProblem(), upper_bounds=(-4, 4)) == pytest.approx([-4, 0], abs=0.1)


def test_solver_follows_curved_constraint_in_few_iterations():
    # This is Powell's example of the Maratos effect: without a correction, the merit rejects tangent steps.
    problem = ExampleProblem(lambda point: [point @ point - 1, 1 - point @ point], lambda point: [-point[0]])
    assert solve_problem(problem, (0.0, 1.0), iteration_count=6) == pytest.approx([1, 0], abs=0.03)


def test_quadratic_program_satisfies_optimality_conditions():
    generator = np.random.default_rng(0)
    factor, G, g = generator.normal(size=(6, 6)), generator.normal(size=(40, 6)), generator.normal(size=6)
    H, h = factor @ factor.T + 0.01 * np.eye(6), -generator.random(40)
    x, multipliers = solve_quadratic_program(H, g, G, h)
    assert H @ x + g == pytest.approx(G.T @ multipliers, abs=1e-9)
    assert np.minimum(G @ x - h, multipliers) == pytest.approx(np.zeros(40), abs=1e-9)
    assert multipliers.any()
