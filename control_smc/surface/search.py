"""Seeded multi-start search for a stabilising static output feedback."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..numerics.delta_operator import DeltaSystem, compute_slowest_decay_rate, select_unstable_poles
from ..numerics.lbfgs import EvaluationBudget, minimise_lbfgs
from ..type_aliases import Array
from .canonical_form import SlidingMotion
from .objectives import QuadraticCost, evaluate_default_objective
from .regulator import LQGSolution, compute_state_covariance, compute_state_estimator


def generate_random_gains(motion: SlidingMotion) -> Iterator[Array]:
    """Yield random gains of many magnitudes, sampled in output space to be independent of the bases."""
    generator = np.random.default_rng(0)
    output_count = motion.N.shape[1]
    while True:
        K = motion.U @ generator.standard_normal((output_count, output_count)) @ motion.N.T
        K *= 10 ** generator.uniform(-1.5, 2) / np.linalg.norm(K)
        yield K
        yield -K


def approximate_state_feedback(system: DeltaSystem, design: LQGSolution) -> Array:
    """Return the output feedback closest to ``design.K`` under its closed-loop state covariance."""
    return design.K @ compute_state_estimator(compute_state_covariance(system, design.K), system.C)


def generate_stabilising_gains(
    motion: SlidingMotion, cost: QuadraticCost, first: Array, budget: EvaluationBudget
) -> Iterator[Array]:
    """Yield stabilising gains, one for each start that leads to one, until the budget is spent."""
    A, B, C, dt = cost.system
    random_samples = generate_random_gains(motion)
    pool = [next(random_samples) for _ in range(min(60, budget.total_count // 5))]
    rates = [compute_slowest_decay_rate(np.linalg.eigvals(A - B @ K @ C), dt) for K in pool]
    ranked = [pool[index] for index in np.argsort(-np.array(rates), kind="stable")]
    # Nearly stable starts often share one local minimum, so they alternate with new random samples.
    starts = [first, ranked[0], 0 * first]
    for K in ranked[1 : 1 + min(2 * first.size, 12)]:
        starts += [K, next(random_samples)]
    for K in starts:
        stable_gain = _stabilise_gain(cost, K, budget)
        if stable_gain is not None:
            yield stable_gain
        if budget.remaining_count <= 0:
            return


def _stabilise_gain(cost: QuadraticCost, K: Array, budget: EvaluationBudget) -> Array | None:
    """Stabilise by continuation: minimise a shifted objective, and reduce the shift as poles move left."""
    A, B, C, dt = cost.system
    shift, previous_rate = None, -np.inf
    for stage in range(25):
        poles = np.linalg.eigvals(A - B @ K @ C)
        if not len(select_unstable_poles(poles, dt)):
            return K
        rate = compute_slowest_decay_rate(poles, dt)
        if shift is None:
            shift = rate - max(0.5 * abs(rate), 1e-3)
        elif stage > 2 and rate - shift < 0.02 * -rate and rate - previous_rate < 0.02 * -rate:
            break  # The iteration has stalled at a local minimum.
        else:
            shift = rate - 0.25 * (rate - shift)
        if budget.remaining_count <= 0:
            break
        objective = partial(evaluate_default_objective, cost.shift(shift))
        K, _ = minimise_lbfgs(objective, K, budget, max_iterations=6 + 2 * min(K.size, 12), gtol=1e-2)
        previous_rate = rate
    return None
