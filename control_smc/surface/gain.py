"""The gain K of a sliding motion: by the default rule, by pole placement, or for a quadratic cost."""

from functools import partial
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arguments import normalise_diagonal
from ..errors import DesignError
from ..formatting import format_count
from ..numerics.delta_operator import DeltaSystem, select_unstable_poles
from ..numerics.lbfgs import EvaluationBudget, minimise_lbfgs
from ..type_aliases import Array
from .canonical_form import SlidingMotion
from .objectives import QuadraticCost, build_output_cost, compute_gain_penalty, evaluate_default_objective
from .placement import PolePlacement, generate_direct_gains, has_poles
from .regulator import compute_state_covariance, solve_lqg, solve_shifted_lqg
from .request import InfeasibleError, SurfaceRequest
from .search import approximate_state_feedback, generate_random_gains, generate_stabilising_gains

# A decoupled gain is preferred unless its norm is larger by more than this factor.
MAX_DECOUPLING_GAIN_RATIO = 10.0


class SlidingGain(NamedTuple):
    K: Array
    poles: Array  # The movable poles only.
    cost: float | None = None
    cost_bound: float | None = None


def design_sliding_gain(
    motion: SlidingMotion,
    request: SurfaceRequest,
    estimate: Array | None = None,
    decoupled_surface: Array | None = None,
) -> SlidingGain:
    """Design K for ``v = -K c``, or for ``v = -K estimate @ x1`` if a compensator supplies the states.

    ``decoupled_surface`` is a full-state surface that has the requested poles and decouples the axes.
    """
    system = motion.minimal
    full_system = motion.system if estimate is None else motion.system._replace(C=estimate)
    feedback_system = full_system.project_states(motion.basis)
    order = len(system.A)
    request.check_pole_count(order, motion.fixed_poles)
    costs: tuple[float, ...] = ()
    budget = EvaluationBudget(len(full_system.A) if request.Q is not None else order)
    if request.Q is not None:
        K, *cost_values = _minimise_quadratic_cost(motion, full_system, request, budget)
        costs = tuple(cost_values)
    elif order == 0:
        K = np.zeros((system.B.shape[1], len(feedback_system.C)))
    elif request.poles is not None:
        K = _place_poles(motion, feedback_system, request.poles, budget, estimate is None, decoupled_surface)
    else:
        K = _design_default_gain(motion, feedback_system, budget)
    return SlidingGain(
        K, np.linalg.eigvals(feedback_system.A - feedback_system.B @ K @ feedback_system.C), *costs
    )


def compute_whitening_transform(system: DeltaSystem) -> Array:
    """Return the state transformation that whitens a minimal system's closed-loop covariance."""
    values, vectors = np.linalg.eigh(compute_state_covariance(system, solve_lqg(system).K))
    return (vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1]))).T


def _has_full_state_output(system: DeltaSystem) -> bool:
    return bool(system.C.size and np.linalg.matrix_rank(system.C, rtol=1e-8) == len(system.A))


def _design_default_gain(
    motion: SlidingMotion, feedback_system: DeltaSystem, budget: EvaluationBudget
) -> Array:
    if _has_full_state_output(feedback_system):
        return solve_shifted_lqg(motion.minimal).K @ np.linalg.pinv(feedback_system.C)
    starts, cost = _find_stabilising_starts(motion, feedback_system, budget, extra_count=1)
    objective = partial(evaluate_default_objective, cost)
    # A coarse search ranks the starts, and only the best one is refined to its local minimum.
    results = [minimise_lbfgs(objective, K, budget, max_iterations=10, gtol=0.1) for K in starts]
    best_start = min(results, key=lambda result: round(result[1], 4))[0]
    return _select_stable_gain(
        feedback_system,
        [minimise_lbfgs(objective, best_start, budget, max_iterations=150, gtol=1e-6), *results],
    )


def _find_stabilising_starts(
    motion: SlidingMotion, feedback_system: DeltaSystem, budget: EvaluationBudget, extra_count: int = 2
) -> tuple[list[Array], QuadraticCost]:
    """Return up to ``1 + extra_count`` stabilising gains, and the default cost."""
    A, B, C, dt = feedback_system
    if not dt and linalg.norm(C @ B) <= 1e-12 * linalg.norm(C) * linalg.norm(B) and np.trace(A) >= 0:
        raise InfeasibleError(
            "a static H is impossible: no H changes the sum of the sliding poles, which is not negative"
        )
    design = solve_lqg(feedback_system)
    cost = build_output_cost(feedback_system, design.Z + B @ B.T)
    gains = generate_stabilising_gains(
        motion, cost, approximate_state_feedback(feedback_system, design), budget
    )
    starts = list(islice(gains, 1))
    if not starts:
        raise InfeasibleError("a static H with a stable sliding motion was not found, though one may exist")
    # Extra starts guard against a poor local minimum, but part of the budget is reserved for the descent.
    reserve = (
        max(budget.remaining_count - budget.total_count // 20, 0)
        if budget.total_count > 500
        else budget.remaining_count
    )
    budget.remaining_count -= reserve
    if budget.remaining_count:
        starts.extend(islice(gains, extra_count))
    budget.remaining_count = max(budget.remaining_count, 0) + reserve
    return starts, cost


def _select_stable_gain(feedback_system: DeltaSystem, results: list[tuple[Array, float]]) -> Array:
    for K, _ in sorted(results, key=lambda result: round(result[1], 4)):
        if not len(
            select_unstable_poles(
                np.linalg.eigvals(feedback_system.A - feedback_system.B @ K @ feedback_system.C),
                feedback_system.dt,
            )
        ):
            return K
    raise InfeasibleError("a static H whose best sliding motion is clearly stable was not found")


def _minimise_quadratic_cost(
    motion: SlidingMotion, full_system: DeltaSystem, request: SurfaceRequest, budget: EvaluationBudget
) -> tuple[Array, float, float]:
    order, m = full_system.B.shape
    Q = request.Q
    assert Q is not None
    weight = motion.lift.T @ Q @ motion.lift
    if np.linalg.eigvalsh(normalise_diagonal(weight[order:, order:]))[0] < 1e-12:
        raise DesignError(
            "Q gives no weight to a direction that the inputs drive (B'QB is singular), so the best surface "
            "has infinite gain; add a small weight on every state"
        )
    if order == 0:
        return np.zeros((m, len(full_system.C))), 0.0, 0.0
    covariance_factor = motion.M * request.scaled.units.compute_unit_deviations(request.tracking)
    cost = QuadraticCost(full_system, weight, covariance_factor @ covariance_factor.T)
    try:
        bound, feedback = cost.solve_state_feedback()
        marginal = select_unstable_poles(
            np.linalg.eigvals(full_system.A - full_system.B @ feedback), full_system.dt
        )
    except linalg.LinAlgError:
        marginal = np.zeros(1)
    if len(marginal):
        raise DesignError(
            "Q gives no weight to an undamped mode, so the best surface leaves it undamped; "
            "add a small weight on every state"
        )
    feedback_system = full_system.project_states(motion.basis)
    if _has_full_state_output(full_system):
        K = feedback @ np.linalg.pinv(full_system.C)
    elif not len(feedback_system.A):
        K = np.zeros((m, len(full_system.C)))
    else:
        starts = (
            [_design_default_gain(motion, feedback_system, budget)]
            if _has_full_state_output(feedback_system)
            else _find_stabilising_starts(motion, feedback_system, budget)[0]
        )
        starts.append(feedback @ np.linalg.pinv(full_system.C))
        K = _select_stable_gain(
            feedback_system, [minimise_lbfgs(cost, start, budget, max_iterations=400) for start in starts]
        )
    return K, float(np.exp(cost(K)[0])) if bound else 0.0, bound


def _place_poles(
    motion: SlidingMotion,
    feedback_system: DeltaSystem,
    poles: Array,
    budget: EvaluationBudget,
    is_output_feedback: bool,
    decoupled_surface: Array | None,
) -> Array:
    order = len(feedback_system.A)
    ranks = [
        int(np.linalg.matrix_rank(matrix, rtol=1e-10)) for matrix in (feedback_system.B, feedback_system.C)
    ]
    design = solve_lqg(motion.minimal)
    cost = QuadraticCost(feedback_system, build_output_cost(motion.minimal, design.Z).weight, design.Z)

    def evaluate_objective(K: Array) -> tuple[float, Array]:
        # With the poles fixed, output energy measures how far the eigenvectors are from orthogonal.
        (energy, first), (gain, gain_gradient) = cost(K), compute_gain_penalty(K, 1.0)
        return energy + 2 * gain, first + 2 * gain_gradient

    if order > 40:  # Newton's method costs order^4 and rarely converges in double precision.
        K = next(
            (
                K
                for K in generate_direct_gains(feedback_system, poles)
                if has_poles(feedback_system, K, poles)
            ),
            None,
        )
    else:
        first = approximate_state_feedback(feedback_system, design)
        starts = chain([first], generate_direct_gains(feedback_system, poles))
        if is_output_feedback and min(ranks) > 1:
            start_count = 200 if ranks[0] * ranks[1] >= order else 10
            starts = chain(
                starts,
                takewhile(
                    lambda _: budget.remaining_count > 0, islice(generate_random_gains(motion), start_count)
                ),
            )
        placement = PolePlacement(feedback_system, poles, budget)
        K = placement.find_best_gain(
            starts, evaluate_objective, 1 if order in ranks or min(ranks) == 1 else 3
        )
        if decoupled_surface is not None:
            on_x1, on_v = np.split(decoupled_surface @ motion.lift, [len(motion.basis)], axis=1)
            decoupled_gain = np.linalg.solve(on_v, on_x1) @ motion.basis @ np.linalg.pinv(feedback_system.C)
            refined_gain = (
                decoupled_gain
                if has_poles(feedback_system, decoupled_gain, poles)
                else PolePlacement(feedback_system, poles, EvaluationBudget(order)).solve(decoupled_gain)
            )
            if refined_gain is not None and (
                K is None or linalg.norm(refined_gain) <= MAX_DECOUPLING_GAIN_RATIO * linalg.norm(K)
            ):
                K = refined_gain
    if K is not None:
        return K
    if order in ranks:
        raise InfeasibleError(
            "a surface with these poles was not found: they are too sensitive to place in double precision. "
            "Separate the poles, keep them nearer the plant's, increase tol, or specify Q instead"
        )
    freedom = f"H has {format_count(ranks[0] * ranks[1], 'free parameter')} for {format_count(order, 'pole')}"
    if min(ranks) == 1:
        raise InfeasibleError(
            f"a static H with these poles is impossible: {freedom}, and its linear equations conflict"
        )
    raise InfeasibleError(f"a static H with these poles was not found ({freedom})")
