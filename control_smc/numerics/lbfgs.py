"""Limited-memory BFGS for objectives that are infinite outside the set of stabilising gains.

See Nocedal and Wright, Numerical Optimization, 2006, sections 3.1 (Wolfe conditions) and 7.2 (L-BFGS).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from ..type_aliases import Array

type DifferentiableObjective = Callable[[Array], tuple[float, Array]]
HISTORY_LENGTH = 30  # The number of curvature pairs that define the inverse Hessian.
ARMIJO_COEFFICIENT = 1e-4
CURVATURE_COEFFICIENT = 0.9
MAX_LINE_SEARCH_EVALUATIONS = 30
MIN_PREDICTED_DECREASE = 1e-14
MIN_BRACKET_RATIO = 1.2
STEP_LENGTH_FACTOR = 4  # The step length changes by this factor until it is bracketed.
# Bounds on the norm of a search direction, relative to 1 + norm(K).
MAX_GRADIENT_STEP = 0.3
MAX_QUASI_NEWTON_STEP = 2


class EvaluationBudget:
    """A limit on objective evaluations. Unlike a timeout, it keeps a search deterministic."""

    def __init__(self, order: int) -> None:
        self.total_count = self.remaining_count = int(min(6000, 1.2e9 / (order + 10) ** 3 + 10))

    def consume_evaluation(self) -> bool:
        self.remaining_count -= 1
        return self.remaining_count >= 0


def minimise_lbfgs(
    objective: DifferentiableObjective,
    K: Array,
    budget: EvaluationBudget,
    max_iterations: int,
    gtol: float = 1e-7,
) -> tuple[Array, float]:
    """Return a local minimiser that is reached from K, and its objective value.

    The weak Wolfe line search uses bisection, because SciPy's cannot backtrack from an infinite value.
    """
    value, gradient = objective(K)
    if not np.isfinite(value):
        return K, value
    S = Y = np.zeros((0, K.size))  # Rows are past steps, and the corresponding changes of the gradient.
    for _ in range(max_iterations):
        scale = 1 + np.linalg.norm(K)
        if np.linalg.norm(gradient) * scale < gtol:
            break
        direction = -_apply_inverse_hessian(gradient.ravel(), S, Y).reshape(K.shape)
        direction *= min(
            1, (MAX_QUASI_NEWTON_STEP if len(S) else MAX_GRADIENT_STEP) * scale / np.linalg.norm(direction)
        )
        directional_derivative = float(np.vdot(gradient, direction))
        low, high, step_length, accepted = 0.0, np.inf, 1.0, None
        for _ in range(MAX_LINE_SEARCH_EVALUATIONS):
            if (
                -directional_derivative * step_length < MIN_PREDICTED_DECREASE
                or not budget.consume_evaluation()
            ):
                break
            trial_value, trial_gradient = objective(K + step_length * direction)
            if trial_value <= value + ARMIJO_COEFFICIENT * step_length * directional_derivative:
                low, accepted = step_length, (step_length * direction, trial_value, trial_gradient)
                if (
                    np.vdot(trial_gradient, direction) >= CURVATURE_COEFFICIENT * directional_derivative
                    or high < MIN_BRACKET_RATIO * low
                ):
                    break
            else:
                high = step_length
            if high == np.inf:
                step_length = STEP_LENGTH_FACTOR * low
            else:
                step_length = (low + high) / 2 if low else high / STEP_LENGTH_FACTOR
        if accepted is None:
            break
        step, value, new_gradient = accepted
        gradient_change = new_gradient - gradient
        if np.vdot(step, gradient_change) > 0:
            S = np.concatenate([S[1 - HISTORY_LENGTH :], step.reshape(1, -1)])
            Y = np.concatenate([Y[1 - HISTORY_LENGTH :], gradient_change.reshape(1, -1)])
        K, gradient = K + step, new_gradient
    return K, value


def _apply_inverse_hessian(gradient: Array, S: Array, Y: Array) -> Array:
    """Apply the L-BFGS two-loop recursion, which needs no square matrix for a gain with many entries.

    Each of the two loops is one solve with the upper triangle of S Y'.
    """
    if not len(S):
        return gradient
    R = S @ Y.T
    weights = blas.dtrsv(R, S @ gradient)
    initial_direction = (gradient - weights @ Y) * (R[-1, -1] / (Y[-1] @ Y[-1]))
    return initial_direction + blas.dtrsv(R, R.diagonal() * weights - Y @ initial_direction, trans=1) @ S
