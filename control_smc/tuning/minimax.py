"""Constrained minimax optimisation by trust-region sequential quadratic programming (SQP).

A problem has smooth components ``c[j](x)`` in numbered groups. Group 0 is the objective, and each other
group is a constraint that is violated where it is positive. The solver minimises the exact penalty function::

    merit(x) = max(group 0) + penalty_weight * sum(max(group i, 0) for i > 0)

This is Fletcher's Sl1QP method with second-order corrections and damped BFGS updates (Nocedal and Wright,
Numerical Optimization, 2006, sections 18.3 and 18.5). Each step is the exact solution of a strictly convex
subproblem within a trust region, so it is continuous in the problem's data, and round-off stays small.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize

from ..type_aliases import Array

INITIAL_RADIUS, MAX_RADIUS = 1.0, 2.0  # The trust region bounds the change of each variable.
INITIAL_CURVATURE = 0.3  # The Hessian estimate starts as this multiple of the identity.
# Its eigenvalues are clipped to this range, because a kink in a component resembles infinite curvature.
CURVATURE_RANGE = 1e-3, 1e2
MIN_CURVATURE_RATIO = 0.2  # Powell's damping keeps this fraction of the curvature along a step.
ELASTIC_CURVATURE = 0.01  # This relative curvature of the penalty makes the subproblem strictly convex.
MAX_RADIUS_REDUCTIONS = 5  # After this many rejected steps with one Jacobian, the solver stops.
MAX_CORRECTION_COUNT = 2  # A step gets at most this many second-order corrections.
# These are ratios of the actual to the predicted decrease of the merit. Above the first, the trust region
# grows and the step needs no correction. Below the second, it shrinks.
GOOD_RATIO, POOR_RATIO = 0.5, 0.2
MIN_PREDICTED_DECREASE = 1e-4
# The solver stops once this many iterations decrease the merit by less than the tolerance.
STALL_TOLERANCE, STALL_ITERATION_COUNT = 0.005, 4


class MinimaxComponents(NamedTuple):
    values: Array  # The last axis has the same length as ``groups``.
    groups: Array  # Each entry is the group index of one component.

    def compute_merit(self, penalty_weight: float) -> float:
        maxima = np.full(self.groups.max() + 1, -np.inf)
        np.maximum.at(maxima, self.groups, self.values.reshape(-1, len(self.groups)).max(axis=0))
        return float(maxima[0] + penalty_weight * np.maximum(maxima[1:], 0).sum())


class MinimaxProblem(Protocol):
    def evaluate_point(self, point: Array) -> MinimaxComponents | None:
        """Return the components at ``point``, or None where they are undefined."""

    def compute_jacobian(self, point: Array, components: MinimaxComponents, indices: Array) -> Array:
        """Return the derivatives of ``components.values``, with the variables on a new last axis.

        Only the variables in ``indices`` are free, so the other derivatives may be 0.
        """


class _TrialStep(NamedTuple):
    merit: float
    step: Array
    multipliers: Array
    components: MinimaxComponents


def solve_minimax(
    problem: MinimaxProblem,
    start: Array,
    bounds: tuple[Array, Array],
    *,
    penalty_weight: float,
    iteration_count: int,
) -> Array:
    """Return the last iterate, which has the minimum merit. ``bounds`` holds the lower and upper bounds."""
    point = np.clip(start, *bounds)
    components = problem.evaluate_point(point)
    if components is None:
        return point
    merits, radius = [components.compute_merit(penalty_weight)], INITIAL_RADIUS
    hessian = INITIAL_CURVATURE * np.eye(len(point))
    trial: _TrialStep | None = None
    jacobian: Array = np.zeros(0)
    free_indices = np.flatnonzero(bounds[0] < bounds[1])
    for _ in range(iteration_count):
        previous_jacobian = jacobian
        jacobian = problem.compute_jacobian(point, components, free_indices).reshape(-1, len(point))
        if trial is not None:
            hessian = _update_hessian(hessian, trial.step, trial.multipliers @ (jacobian - previous_jacobian))
        model = _QuadraticModel(components, jacobian, hessian, penalty_weight)
        trial, radius = _find_step(problem, model, point, bounds, radius)
        if trial is None:
            break
        point, components = point + trial.step, trial.components
        merits.append(trial.merit)
        recent_merits = merits[-1 - STALL_ITERATION_COUNT :]
        if len(merits) > STALL_ITERATION_COUNT and recent_merits[0] - trial.merit < STALL_TOLERANCE:
            break
    return point


class _QuadraticModel(NamedTuple):
    """The model of the merit about one iterate: linearised components, plus a quadratic term."""

    components: MinimaxComponents
    jacobian: Array
    hessian: Array
    penalty_weight: float

    def predict_components(self, step: Array) -> MinimaxComponents:
        values, groups = self.components
        return MinimaxComponents(values + (self.jacobian @ step).reshape(values.shape), groups)

    def correct_values(self, step: Array, actual: MinimaxComponents) -> _QuadraticModel:
        """Return the model shifted to match ``actual`` at ``step``: the second-order correction."""
        values = self.components.values + actual.values - self.predict_components(step).values
        return self._replace(components=MinimaxComponents(values, actual.groups))

    def minimise_step(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the optimal step within the bounds, and the Lagrange multiplier of each component.

        The unknowns are the step and an upper bound on each group, which is the epigraph form.
        """
        groups = np.broadcast_to(self.components.groups, self.components.values.shape).ravel()
        values = self.components.values.ravel()
        values = values - (groups == 0) * values[groups == 0].max()
        n, group_count = len(lower), groups.max() + 1
        group_costs = np.r_[1, np.full(group_count - 1, self.penalty_weight)]
        identity = np.eye(n + group_count)
        epigraph_rows = np.hstack([-self.jacobian, np.eye(group_count)[groups]])
        solution, multipliers = solve_quadratic_program(
            linalg.block_diag(self.hessian, np.diag(ELASTIC_CURVATURE * group_costs)),
            np.r_[np.zeros(n), group_costs],
            np.vstack([epigraph_rows, identity[:n], -identity[:n], identity[n + 1 :]]),
            np.r_[values, lower, -upper, np.zeros(group_count - 1)],
        )
        return np.clip(solution[:n], lower, upper), multipliers[: len(values)]


def solve_quadratic_program(H: Array, g: Array, G: Array, h: Array) -> tuple[Array, Array]:
    """Minimise ``x'Hx / 2 + g'x`` subject to ``G x >= h``; return x and the Lagrange multipliers.

    H must be positive definite, g nonzero and the constraints feasible. The problem is reduced to
    non-negative least squares (Lawson and Hanson, Solving Least Squares Problems, 1974, chapter 23).
    """
    inverse_factor = np.linalg.inv(linalg.cholesky(H))
    gradient = inverse_factor.T @ g
    rows = G @ inverse_factor
    scale = np.linalg.norm(gradient)  # The reduction is most accurate for a solution of unit norm.
    A = np.vstack([rows.T, (h + rows @ gradient) / scale])
    column_norms = np.linalg.norm(A, axis=0)
    weights = optimize.nnls(A / column_norms, np.eye(len(A))[-1], maxiter=20 * len(h))[0] / column_norms
    multipliers = scale * weights / (1 - A[-1] @ weights)
    return inverse_factor @ (rows.T @ multipliers - gradient), multipliers


def _find_step(
    problem: MinimaxProblem, model: _QuadraticModel, point: Array, bounds: tuple[Array, Array], radius: float
) -> tuple[_TrialStep | None, float]:
    """Return a step that decreases the merit, or None at a local minimum, and the next trust radius."""
    weight = model.penalty_weight
    merit = model.components.compute_merit(weight)
    for _ in range(MAX_RADIUS_REDUCTIONS + 1):
        lower, upper = np.maximum(bounds[0] - point, -radius), np.minimum(bounds[1] - point, radius)
        step, multipliers = model.minimise_step(lower, upper)
        predicted_decrease = merit - model.predict_components(step).compute_merit(weight)
        if not predicted_decrease > MIN_PREDICTED_DECREASE:
            break
        length, best = float(abs(step).max()), None
        for _ in range(MAX_CORRECTION_COUNT + 1):
            if best is not None:
                step, _ = model.correct_values(step, best.components).minimise_step(lower, upper)
            components = problem.evaluate_point(point + step)
            if components is None or (best is not None and components.compute_merit(weight) >= best.merit):
                break
            best = _TrialStep(components.compute_merit(weight), step, multipliers, components)
            if merit - best.merit > GOOD_RATIO * predicted_decrease:
                return best, min(max(radius, 2 * length), MAX_RADIUS)
        if best is not None and best.merit < merit:
            return best, length if merit - best.merit > POOR_RATIO * predicted_decrease else length / 2
        radius = length / 3
    return None, radius


def _update_hessian(hessian: Array, step: Array, gradient_change: Array) -> Array:
    """Apply the BFGS update with Powell's damping, which keeps the estimate positive definite."""
    predicted_change = hessian @ step
    curvature, measured_curvature = step @ predicted_change, step @ gradient_change
    if measured_curvature < MIN_CURVATURE_RATIO * curvature:
        fraction = (1 - MIN_CURVATURE_RATIO) * curvature / (curvature - measured_curvature)
        gradient_change = fraction * gradient_change + (1 - fraction) * predicted_change
    hessian = (
        hessian
        - np.outer(predicted_change, predicted_change) / curvature
        + np.outer(gradient_change, gradient_change) / (step @ gradient_change)
    )
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    return eigenvectors * np.clip(eigenvalues, *CURVATURE_RANGE) @ eigenvectors.T
