"""The governor's QP solver, compared with SciPy's non-negative least squares."""

import numpy as np
import pytest
from scipy.optimize import brentq, nnls

from control_smc.law.constraints.governor.active_set_qp import (
    NormConstraints,
    ScalarConstraints,
    build_projection,
)


def solve_least_distance(effect, lower, upper, desired):
    """Solve min |x - desired| within the bounds by Lawson and Hanson's reduction to non-negative least
    squares.
    """
    G, h = np.r_[-effect, effect], np.r_[effect @ desired - upper, lower - effect @ desired]
    rows, right_hand_side = np.vstack([G.T, h]), np.eye(len(desired) + 1)[-1]
    residual = rows @ nnls(rows, right_hand_side, maxiter=9999)[0] - right_hand_side
    return desired - residual[:-1] / residual[-1]


def compute_step(projection, state, desired, sample_count=1):
    """Return the step after `sample_count` warm-started solves of the same problem."""
    element, memory_size = projection
    out = np.zeros(len(desired) + memory_size)
    for _ in range(sample_count):
        element.apply(np.r_[state, desired, out[len(desired) :]], out)
    return out[: len(desired)]


def generate_problem(seed):
    generator = np.random.default_rng(seed)
    width, row_count = 1 + seed % 7, 40
    effect = generator.normal(size=(row_count, width)) * 10 ** generator.uniform(-1, 1, width)
    lower, upper = -generator.uniform(0.01, 1, row_count), generator.uniform(0.01, 1, row_count)
    return ScalarConstraints(np.zeros((row_count, 1)), effect, lower, upper), generator.normal(size=width)


@pytest.mark.parametrize("max_scans, sample_count", [(None, 1), (3, 20)])
@pytest.mark.parametrize("seed", range(21))
def test_solution_matches_nonnegative_least_squares(seed, max_scans, sample_count):
    constraints, desired = generate_problem(seed)
    step = compute_step(build_projection(constraints, max_scans=max_scans), 0, desired, sample_count)
    expected = solve_least_distance(*constraints[1:4], desired)
    np.testing.assert_allclose(step, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("max_scans", [1, 2, 4])
@pytest.mark.parametrize("distance", [1, 1e12])
def test_unfinished_solve_preserves_feasibility(max_scans, distance):
    constraints, desired = generate_problem(6)
    step = compute_step(build_projection(constraints, max_scans=max_scans), 0, distance * desired)
    change = constraints.effect @ step
    assert np.maximum(change - constraints.upper, constraints.lower - change).max() < 2e-3


@pytest.mark.parametrize("dimension", [2, 5])
def test_projection_onto_ellipsoid_matches_secular_equation(dimension):
    gains, desired = np.linspace(1, 3, dimension), np.linspace(4, -2, dimension)
    norms = NormConstraints(
        np.zeros((1, dimension, 1)), np.diag(gains)[None], np.zeros((1, dimension)), np.ones(1)
    )
    no_scalars = ScalarConstraints(np.zeros((0, 1)), np.zeros((0, dimension)), np.zeros(0), np.zeros(0))
    projection = build_projection(no_scalars, norms, max_scans=2)
    multiplier = brentq(lambda value: np.linalg.norm(gains * desired / (1 + value * gains**2)) - 1, 0, 99)
    assert np.linalg.norm(gains * compute_step(projection, 0, desired)) < 1.002
    np.testing.assert_allclose(
        compute_step(projection, 0, desired, 60), desired / (1 + multiplier * gains**2), atol=5e-3
    )


def test_violation_is_reduced_if_feasible_and_never_increased():
    """Both rows violate their bounds by 2. In the last problem their normals are opposite."""
    independent, opposed = np.eye(2), np.array([[1.0, 0], [-1, 0]])
    cases = (independent, 0.5, [-1, -1]), (independent, 0, [0, 0]), (opposed, 0.5, [0, 5])
    for effect, recovery_fraction, expected in cases:
        constraints = ScalarConstraints(np.ones((2, 1)), effect, -np.ones(2), np.ones(2), recovery_fraction)
        step = compute_step(build_projection(constraints), 3, np.array([5.0, 5]))
        np.testing.assert_allclose(step, expected, atol=1e-9)
