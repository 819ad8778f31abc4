"""Exact pole placement by static output feedback: direct where it is linear, by Newton's method otherwise."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg, optimize, signal

from ..numerics import slicot
from ..numerics.delta_operator import DeltaSystem
from ..numerics.lbfgs import DifferentiableObjective, EvaluationBudget
from ..plant.structure.decomposition import split_range
from ..type_aliases import Array
from ..warning_filters import suppress_warnings

PLACEMENT_TOLERANCE = 1e-5


def compute_placement_error(requested: Array, actual_poles: Array) -> float:
    """Return the largest relative error between the ``requested`` poles and their ``actual_poles`` matches.

    Round-off splits a k-fold pole by its k-th root, so clustered poles are compared as one polynomial.
    """
    if not np.isfinite(actual_poles).all() or len(actual_poles) < len(requested):
        return np.inf
    matched = actual_poles[optimize.linear_sum_assignment(abs(requested[:, None] - actual_poles) ** 2)[1]]
    max_error = 0.0
    for pole in requested:
        near = abs(requested - pole) <= 0.02 * abs(pole)
        target, actual = (np.poly((roots[near] - pole) / abs(pole)) for roots in (requested, matched))
        max_error = max(max_error, abs(target - actual).max())
    return max_error


def has_poles(system: DeltaSystem, K: Array, poles: Array) -> bool:
    A_closed = system.A - system.B @ K @ system.C
    return (
        bool(np.isfinite(A_closed).all())
        and compute_placement_error(poles, np.linalg.eigvals(A_closed)) <= PLACEMENT_TOLERANCE
    )


def generate_state_feedbacks(A: Array, B: Array, poles: Array) -> Iterator[Array]:
    """Yield unverified gains K that place the eigenvalues of ``A - BK`` at ``poles``."""
    directions = split_range(B.T, 1e-10 * linalg.norm(B))[0]
    B = B @ directions
    with suppress(ValueError):
        yield directions @ slicot.place_poles_schur(A, B, poles)
    # Robust eigenstructure assignment (Tits and Yang) takes minutes beyond this order.
    if len(A) <= 40:
        try:
            with suppress_warnings():
                gain = signal.place_poles(A, B, poles, maxiter=10).gain_matrix
        except ValueError:
            return
        yield directions @ gain


def generate_direct_gains(system: DeltaSystem, poles: Array) -> Iterator[Array]:
    """Yield unverified output feedback gains if C has full column rank or B has full row rank."""
    A, B, C, _ = system
    if np.linalg.matrix_rank(C) == len(A):
        yield from (gain @ np.linalg.pinv(C) for gain in generate_state_feedbacks(A, B, poles))
    elif np.linalg.matrix_rank(B) == len(A):
        yield from (np.linalg.pinv(B) @ gain.T for gain in generate_state_feedbacks(A.T, C.T, poles))


class PolePlacement:
    """The equations ``det(sI - A + BKC) = prod(s - poles)`` at one point near each pole."""

    def __init__(self, system: DeltaSystem, poles: Array, budget: EvaluationBudget) -> None:
        self.system, self.poles, self.budget = system, poles, budget
        points = []
        for index, pole in enumerate(poles):
            near = abs(poles - pole) <= 0.02 * abs(pole)
            gap = abs(poles[~near] - pole).min(initial=abs(pole))
            angle_fraction = near[:index].sum() / near.sum()
            points.append(pole + 0.37 * min(gap, abs(pole)) * np.exp(2j * np.pi * (angle_fraction + 0.04)))
        self._points = np.array(points)
        self._log_target = np.log(self._points[:, None] - poles).sum(axis=1)

    def _evaluate_equations(self, K: Array) -> tuple[Array, Array]:
        A, B, C, _ = self.system
        pencils = self._points[:, None, None] * np.eye(len(A)) - (A - B @ K @ C)
        sign, log_size = np.linalg.slogdet(pencils)
        ratio = sign * np.exp(np.minimum(log_size - self._log_target.real, 150) - 1j * self._log_target.imag)
        jacobian = (C @ np.linalg.solve(pencils, B[None])).transpose(0, 2, 1).reshape(len(A), -1) * ratio[
            :, None
        ]
        return np.r_[ratio.real - 1, ratio.imag], np.vstack([jacobian.real, jacobian.imag])

    def _linearise_equations(self, K: Array) -> tuple[Array, Array, Array]:
        """Return the residual, its Jacobian's pseudo-inverse, and the directions in K that move the poles."""
        residual, jacobian = self._evaluate_equations(K)
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        rank = min(len(self.poles), int((values > 1e-14 * values[0]).sum()))
        return residual, right[:rank].T / values[:rank] @ left[:, :rank].T, right[:rank]

    def solve(self, K: Array, steps: int = 60) -> Array | None:
        """Return a verified solution reached from ``K`` by damped minimum-norm Newton steps, or None."""
        with suppress(linalg.LinAlgError):
            for _ in range(steps):
                if not self.budget.consume_evaluation():
                    break
                residual, inverse, _ = self._linearise_equations(K)
                step = (inverse @ residual).reshape(K.shape)
                length, size = linalg.norm(step), 1 + linalg.norm(K)
                # Capping the step, without demanding descent, lets the iteration leave local minima.
                K = K - step * min(1, 0.5 * size / max(length, 1e-300)) if min(K.shape) > 1 else K - step
                if length < 1e-10 * size or size > 1e10:
                    break
        return K if has_poles(self.system, K, self.poles) else None

    def minimise_objective(self, K: Array, objective: DifferentiableObjective) -> tuple[Array, float]:
        """Minimise ``objective`` on the solution manifold by projected gradient (Barzilai-Borwein) steps."""
        value, gradient = objective(K)
        previous: tuple[Array, Array] | None = None
        for _ in range(25 if K.size > len(self.poles) and np.isfinite(value) else 0):
            constrained_directions = self._linearise_equations(K)[2]
            projected_gradient = gradient - (
                constrained_directions.T @ (constrained_directions @ gradient.ravel())
            ).reshape(K.shape)
            gradient_norm, size = linalg.norm(projected_gradient), 1 + linalg.norm(K)
            if gradient_norm * size < 1e-2:
                break
            length = 0.3 * size / gradient_norm
            if (
                previous is not None
                and (curvature := np.vdot(K - previous[0], projected_gradient - previous[1])) > 0
            ):
                length = min(length, np.vdot(K - previous[0], K - previous[0]) / curvature)
            for fraction in (1, 0.25, 0.05, 0.01):
                trial = self.solve(K - fraction * length * projected_gradient, steps=8)
                if trial is not None and (outcome := objective(trial))[0] < value:
                    break
            else:
                break
            previous, K, (value, gradient) = (K, projected_gradient), trial, outcome
        return K, value

    def find_best_gain(
        self, starts: Iterable[Array], objective: DifferentiableObjective, solution_count: int
    ) -> Array | None:
        """Return the best of the first ``solution_count`` solutions reached from ``starts``."""
        solutions = []
        for start in starts:
            K = start if has_poles(self.system, start, self.poles) else self.solve(start)
            if K is not None:
                solutions.append(
                    self.minimise_objective(K, objective) if self.budget.remaining_count > 0 else (K, np.inf)
                )
            if len(solutions) == solution_count:
                break
        # Round-off must not decide between two starts that reached the same minimum.
        return min(solutions, key=lambda entry: round(entry[1], 1))[0] if solutions else None
